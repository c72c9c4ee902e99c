"""Several machines under `jax.distributed`: each takes its share of the runs, and all get every outcome."""

import io
import itertools

import jax

from umoea_jax import storage
from umoea_jax.execution.checkpoint import pack_progress, unpack_progress
from umoea_jax.execution.job import Job, Progress

_PIECE_BYTES = 2**21  # under gRPC's limit on a message
_WAIT_MS = 2**31 - 1  # hosts may finish days apart; JAX's heartbeat, not this, notices a lost one
_calls = itertools.count()


def own_runs(job: Job) -> list[int]:
    return list(range(jax.process_index(), len(job), jax.process_count()))


def gather(job: Job, known: dict[int, Progress]) -> dict[int, Progress]:
    """Add the other hosts' outcomes. Every host must make the same calls in the same order.

    They travel through the coordinator's key-value store. A collective would tie up the devices, and time
    out while the slowest host is still at work.
    """
    if jax.process_count() == 1:
        return known
    from jax._src.distributed import global_state  # JAX has no public name for this client

    store, call, me = global_state.client, f"umoea-jax/{next(_calls)}", jax.process_index()
    assert store is not None
    mine = {run: known[run]._replace(state=None) for run in own_runs(job) if run in known}
    data = pack_progress(job, mine, {}) if mine else b""
    starts = range(0, len(data), _PIECE_BYTES)
    for piece, start in enumerate(starts):
        store.key_value_set_bytes(f"{call}/{me}/{piece}", data[start : start + _PIECE_BYTES])
    store.key_value_set(f"{call}/{me}/pieces", str(len(starts)))

    everything = dict(known)
    for host in set(range(jax.process_count())) - {me}:
        pieces = range(int(store.blocking_key_value_get(f"{call}/{host}/pieces", _WAIT_MS)))
        data = b"".join(store.blocking_key_value_get_bytes(f"{call}/{host}/{k}", _WAIT_MS) for k in pieces)
        everything |= unpack_progress(storage.unpack(io.BytesIO(data))[1]) if data else {}
    store.wait_at_barrier(f"{call}/read", _WAIT_MS)
    store.key_value_delete(f"{call}/{me}")
    return everything
