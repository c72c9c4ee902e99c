"""One call at a time on a Dask cluster, wherever its scheduler puts it."""

import threading
from typing import Any

from umoea_jax.evaluation.worker import LOST, Returned, call_anywhere, read_reply

_POLL_SECONDS = 0.2


class DaskWorker:
    """It has the methods of a `Worker`. A `guarded` call gets a process of its own there."""

    def __init__(self, client: Any, guarded: bool) -> None:
        self._client = client
        self._guarded = guarded
        self.is_cancelled = False

    def call(self, model: bytes, arguments: bytes, timeout: float | None) -> Returned:
        from distributed import KilledWorker

        client = self._client
        has_ended = threading.Event()
        future = None
        try:
            future = client.submit(call_anywhere, 0, model, arguments, timeout, self._guarded, pure=False)
            future.add_done_callback(lambda _: has_ended.set())
            while client.status == "running" and not self.is_cancelled:
                # The threads of one client share a gather, and a `result` that timed out would cancel it.
                if has_ended.wait(_POLL_SECONDS):
                    return read_reply(future.result()[1])
            cause = f"its client is {client.status}"
        except KilledWorker:
            if not self._guarded:
                return Returned(None, "died", RuntimeError("the call ended its process (a Dask worker)"))
            cause = "its workers keep dying"
        except Exception as error:
            # Dask cancels the calls of a scheduler that has gone. Any other error is the task's own.
            if future is not None and future.status == "error" and client.status == "running":
                return Returned(None, LOST, error)
            cause = repr(error)
        gone = ConnectionError(f"the cluster has gone away ({cause}); try again when its workers are back")
        return Returned(None, LOST, gone)

    def close(self) -> None:
        """The cluster is the user's."""
