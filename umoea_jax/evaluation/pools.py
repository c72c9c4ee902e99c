"""Calls made elsewhere: in processes of the solve's own, or on the cluster that joblib has been given.

Threads wait on the calls and report each as it ends, whatever the search is doing.
"""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import NamedTuple, Protocol

import joblib
from joblib.parallel import LokyBackend, ParallelBackendBase, get_active_backend

from problems_jax.problem import BlackBox
from umoea_jax.evaluation.dask import DaskWorker
from umoea_jax.evaluation.processes import Supervisor
from umoea_jax.evaluation.worker import LOST, Returned, Worker, call_anywhere, read_reply

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


class Submission(NamedTuple):
    model: bytes
    arguments: bytes
    report: Callable[[Returned], None]


class Pool(Protocol):
    workers: int
    capacity: int  # how many submissions it wants at a time

    def submit(self, submissions: list[Submission]) -> None: ...
    def close(self) -> None:
        """Calls that are under way are not reported."""


def is_guarded(calling: BlackBox) -> bool:
    """Whether a call needs a process that can be lost."""
    return calling.on_error == "skip" or calling.timeout is not None


def open_pool(calling: BlackBox) -> Pool:
    backend, _ = get_active_backend()
    if calling.workers == 1 or isinstance(backend, LokyBackend) or backend.nesting_level:
        count = joblib.cpu_count() if calling.workers == -1 else calling.workers
        # The workers share the cores, unless the user has said how.
        share = str(max(1, joblib.cpu_count() // count))
        environment = {name: os.environ.get(name, share) for name in _THREAD_COUNTS if count > 1}
        # JAX would take three quarters of a GPU's memory in each.
        environment[_PREALLOCATE] = os.environ.get(_PREALLOCATE, "false")
        supervisor = Supervisor()
        return WorkerPool(
            [Worker(supervisor, environment) for _ in range(count)], calling.timeout, supervisor
        )
    # joblib's way to Dask has no limit on the calls at once, and never hears of one that killed a worker.
    if client := getattr(backend, "client", None) if type(backend).__module__ == "joblib._dask" else None:
        count = max(1, sum(client.nthreads().values())) if calling.workers == -1 else calling.workers
        return WorkerPool([DaskWorker(client, is_guarded(calling)) for _ in range(count)], calling.timeout)
    return ClusterPool(backend, calling)


class WorkerPool:
    """A death or a timeout costs one worker, and names its call; an executor would lose all its calls."""

    def __init__(
        self,
        workers: Sequence[Worker | DaskWorker],
        timeout: float | None,
        supervisor: Supervisor | None = None,
    ) -> None:
        self.workers = self.capacity = len(workers)
        self._timeout = timeout
        self._submissions: SimpleQueue[Submission | None] = SimpleQueue()
        self._supervisor = supervisor
        self._workers = workers
        self._threads = [threading.Thread(target=self._serve, args=[w], daemon=True) for w in workers]
        for thread in self._threads:
            thread.start()

    def submit(self, submissions: list[Submission]) -> None:
        for submission in submissions:
            self._submissions.put(submission)

    def close(self) -> None:
        for worker in self._workers:
            worker.is_cancelled = True
            self._submissions.put(None)
        for thread in self._threads:
            thread.join()
        if self._supervisor:
            self._supervisor.close()

    def _serve(self, worker: Worker | DaskWorker) -> None:
        while (submission := self._submissions.get()) and not worker.is_cancelled:
            try:
                returned = worker.call(submission.model, submission.arguments, self._timeout)
            except Exception as error:  # as when no process can be started
                returned = Returned(None, LOST, error)
            if not (worker.is_cancelled and returned.outputs is None):
                submission.report(returned)
        worker.close()


class ClusterPool:
    """For joblib's other backends. It takes a list at a time, so submissions go out in waves."""

    def __init__(self, backend: ParallelBackendBase, calling: BlackBox) -> None:
        self.workers = joblib.effective_n_jobs(calling.workers)
        self.capacity = 8 * self.workers
        self._backend = backend
        self._calling = calling
        self._waves: SimpleQueue[list[Submission] | None] = SimpleQueue()
        self._is_closed = False
        threading.Thread(target=self._serve, daemon=True).start()

    def submit(self, submissions: list[Submission]) -> None:
        self._waves.put(submissions)

    def close(self) -> None:
        self._is_closed = True
        self._waves.put(None)

    def _serve(self) -> None:
        while (wave := self._waves.get()) and not self._is_closed:
            while not self._waves.empty():
                wave += self._waves.get() or []
            waiting = dict(enumerate(wave))
            try:
                self._run(waiting)
            except Exception as error:  # the cluster's own
                for submission in waiting.values():
                    submission.report(Returned(None, LOST, error))

    def _run(self, waiting: dict[int, Submission]) -> None:
        calling = self._calling
        streams = self._backend.supports_return_generator
        parallel = joblib.Parallel(
            calling.workers,
            self._backend,
            return_as="generator_unordered" if streams else "list",
            batch_size=1,
            pre_dispatch="all",
        )
        remote = joblib.delayed(call_anywhere)
        replies = parallel(
            [
                remote(task, *submission[:2], calling.timeout, is_guarded(calling))
                for task, submission in waiting.items()
            ]
        )
        for task, reply in replies:
            waiting.pop(task).report(read_reply(reply))
            if self._is_closed and streams:
                with warnings.catch_warnings(action="ignore"):  # of the calls that this cancels
                    replies.close()
                return
