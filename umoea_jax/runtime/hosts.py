"""Several machines under `jax.distributed`: each takes its share of the runs, and all get every outcome."""

import io
import itertools

import jax
import numpy as np

from umoea_jax.results import storage
from umoea_jax.results.progress import Progress
from umoea_jax.runtime.checkpoint import pack_progress, unpack_progress
from umoea_jax.search.job import Job
from umoea_jax.support.jax_internals import KeyValueStore, coordinator_store, gather_by_collective

_PIECE_BYTES = 2**21  # under gRPC's limit on a message
_WAIT_MS = 2**31 - 1  # hosts may finish days apart; JAX's heartbeat, not this, notices a lost one
_calls = itertools.count()


def own_runs(job: Job) -> list[int]:
    return list(range(jax.process_index(), len(job), jax.process_count()))


def gather(job: Job, known: dict[int, Progress]) -> dict[int, Progress]:
    """Add the other hosts' outcomes. Every host must make the same calls in the same order."""
    if jax.process_count() == 1:
        return known
    mine = {run: known[run]._replace(state=None) for run in own_runs(job) if run in known}
    message = pack_progress(job, mine, {}) if mine else b""
    store = coordinator_store()
    received = _through_store(store, message) if store else _through_devices(message)
    everything = dict(known)
    for data in filter(None, received):
        everything |= unpack_progress(*storage.unpack(io.BytesIO(data)))
    return everything


def _through_store(store: KeyValueStore, message: bytes) -> list[bytes]:
    """The other hosts' messages, by the coordinator's key-value store."""
    call = f"umoea-jax/{next(_calls)}"
    me = jax.process_index()
    starts = range(0, len(message), _PIECE_BYTES)
    for piece, start in enumerate(starts):
        store.key_value_set_bytes(f"{call}/{me}/{piece}", message[start : start + _PIECE_BYTES])
    store.key_value_set(f"{call}/{me}/pieces", str(len(starts)))

    def read(host: int) -> bytes:
        pieces = range(int(store.blocking_key_value_get(f"{call}/{host}/pieces", _WAIT_MS)))
        return b"".join(store.blocking_key_value_get_bytes(f"{call}/{host}/{k}", _WAIT_MS) for k in pieces)

    received = [read(host) for host in _other_hosts()]
    store.wait_at_barrier(f"{call}/read", _WAIT_MS)
    store.key_value_delete(f"{call}/{me}")
    return received


def _through_devices(message: bytes) -> list[bytes]:
    """The same by a collective. It ties up the devices, and may time out while the slowest host works."""
    sizes = gather_by_collective(np.array(len(message), np.int32))
    padded = np.frombuffer(message.ljust(max(1, sizes.max())), np.uint8)
    messages = gather_by_collective(padded)
    return [messages[host, : sizes[host]].tobytes() for host in _other_hosts()]


def _other_hosts() -> list[int]:
    return [host for host in range(jax.process_count()) if host != jax.process_index()]
