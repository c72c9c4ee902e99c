"""The calls that have finished since the checkpoint was last written, a line each, in a file beside it."""

from __future__ import annotations

import base64
import json
import os
import threading
import time
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from umoea_jax.evaluation.calls import Call, Finished
from umoea_jax.evaluation.verification import StoredCall
from umoea_jax.results.files import check_regular, write_atomically
from umoea_jax.results.identity import Identity, refusal
from umoea_jax.search.job import Job

# With the version of the checkpoint that each goes with. The lines of the first have no checksum.
_FORMATS = {"umoea-jax calls 1": 2, (_FORMAT := "umoea-jax calls 2"): 3}
_SYNC_SECONDS = 1.0  # a line outlasts a kill at once, and a power cut once it is synced


class Journal:
    """It exists only while it holds a call that the checkpoint lacks. Any thread may write to it.

    Attributes:
        foreign: calls that a search of another release or budget made, and this one will not ask for. They
            are numbered from the start of their runs, as all are in the file.
    """

    def __init__(self, checkpoint: Path, job: Job, identity: Identity) -> None:
        self._checkpoint = checkpoint
        self._path = checkpoint.with_name(checkpoint.name + ".calls")
        self._job = job
        self._identity = identity
        self.foreign: list[Finished] = []
        self._lock = threading.Lock()
        self._unentered: dict[tuple[int, int], Finished] = {}  # by run and first number
        self._descriptor: int | None = None
        self._synced = time.monotonic()
        self._has_warned = False
        if self._path.exists():
            self._read()

    def stored_calls(self) -> list[StoredCall]:
        """The last call that gave values, and the first."""
        calls = [
            (call.run, call.points[0], np.hstack([part[0] for part in values]))
            for call, values, *_ in [*self.foreign, *self._unentered.values()]
            if values and np.isfinite(values[0][0])
        ]
        ends = calls[-1:] + calls[:-1][:1]
        sizes = np.max([np.abs(values) for *_, values in ends], axis=0) if ends else np.empty(0)
        return [StoredCall(*call, sizes) for call in ends]

    def refusal(self, *differing: str) -> ValueError:
        return refusal(self._path, "holds the calls", list(differing))

    def write(self, finished: Finished) -> None:
        with self._lock:
            self._unentered[_key(finished.call)] = finished
            try:
                if self._descriptor is None:
                    self._rewrite()
                    return
                os.write(self._descriptor, self._line(finished))
                if time.monotonic() - self._synced > _SYNC_SECONDS:
                    os.fsync(self._descriptor)
                    self._synced = time.monotonic()
            except OSError as error:
                self._warn(error)

    def recall(self, run: int) -> list[Finished]:
        """The calls that the run has not been given."""
        with self._lock:
            return [finished for (own, _), finished in self._unentered.items() if own == run]

    def entered(self, call: Call) -> None:
        """The next checkpoint will have it."""
        with self._lock:
            self._unentered.pop(_key(call), None)

    def trim(self) -> None:
        """Call it once the checkpoint is written."""
        with self._lock:
            try:
                self._rewrite()
            except OSError as error:
                self._warn(error)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _rewrite(self) -> None:
        self.close()
        if not self._unentered:
            self._path.unlink(missing_ok=True)
            return
        header = {"format": _FORMAT, **self._identity.header, "follows": self._checkpoint.exists()}
        lines = b"".join(map(self._line, self._unentered.values()))
        # It holds what the checkpoint will, so it is no more open than that.
        is_private = self._checkpoint.exists() and not self._checkpoint.stat().st_mode & 0o077
        write_atomically(self._path, json.dumps(header).encode() + lines, is_private)
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND)

    def _line(self, finished: Finished) -> bytes:
        """It starts with the line break, so that it is whole even after one that is not."""
        run, numbers, points = finished.call
        arrays = [
            [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]
            for array in (numbers + self._job.spent(run), points, *(finished.values or ()))
        ]
        fields = [run, finished.kind, finished.message, arrays]
        return b"\n" + json.dumps([*fields, _checksum(fields)]).encode()

    def _read(self) -> None:
        check_regular(self._path)
        first, *lines = self._path.read_bytes().split(b"\n")
        if not first.startswith(b'{"format": "umoea-jax calls'):
            raise ValueError(f"{self._path} is in the way of the checkpoint's journal; choose another path")
        try:
            header = json.loads(first)
            if header["follows"] and not self._checkpoint.exists():  # whoever deleted it starts afresh
                return
            version = _FORMATS[header["format"]]
            differing = self._identity.differences(header, version)
            is_foreign = header["engine"] != self._identity.header["engine"]
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"{self._path} is damaged, or from a later release; delete it to make its calls again"
            ) from error
        if differing:
            raise self.refusal(*differing)
        places = self._identity.places(header) or []
        for line in lines:
            with suppress(ValueError, TypeError, IndexError):  # a kill has cut it short, or it is damaged
                finished = _parsed(line, has_checksum=version > 2)
                call = finished.call._replace(run=places[finished.call.run])
                if is_foreign:
                    self.foreign.append(finished._replace(call=call))
                else:
                    call = call._replace(numbers=call.numbers - self._job.spent(call.run))
                    self._unentered[_key(call)] = finished._replace(call=call)

    def _warn(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"cannot write {self._path} ({error.strerror or error}); "
                "a kill would lose the calls since the last checkpoint",
                stacklevel=2,
            )


def _key(call: Call) -> tuple[int, int]:
    return call.run, int(call.numbers[0])


def _checksum(fields: list[object]) -> int:
    return zlib.crc32(json.dumps(fields).encode())


def _parsed(line: bytes, has_checksum: bool) -> Finished:
    fields = json.loads(line)
    if has_checksum and fields[4:] != [_checksum(fields[:4])]:
        raise ValueError("the line is damaged")
    run, kind, message, arrays = fields[:4]
    numbers, points, *values = (
        np.frombuffer(base64.b64decode(data), dtype).reshape(shape) for dtype, shape, data in arrays
    )
    return Finished(
        Call(run, numbers, points), (values[0], values[1], values[2]) if values else None, kind, message
    )
