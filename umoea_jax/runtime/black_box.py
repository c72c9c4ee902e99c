"""Runs of a black box: the loop that hands their calls to the evaluator, and watches the clock."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from queue import Empty, SimpleQueue

import numpy as np

from problems_jax import Problem
from umoea_jax.backend import memory
from umoea_jax.backend.clock import Clock
from umoea_jax.evaluation.calls import Call, Finished, call_here
from umoea_jax.evaluation.evaluator import Caller, Evaluator
from umoea_jax.evaluation.journal import Journal
from umoea_jax.evaluation.pools import Submission
from umoea_jax.evaluation.verification import HostRow, gives_stored_values, stored_calls
from umoea_jax.evaluation.worker import Returned
from umoea_jax.results.progress import Progress, Save
from umoea_jax.results.record import check_size
from umoea_jax.runtime import continuation
from umoea_jax.runtime.checkpoint import Checkpoint
from umoea_jax.runtime.inherited import with_calls
from umoea_jax.runtime.interrupt import Interrupt
from umoea_jax.search.job import Job

_CHECKS = 3  # stored points that are called again before a checkpoint is trusted
_GRACE_SECONDS = 1.0  # past the time limit, for a call under way
_FIRST_GRACE_SECONDS = 5.0  # for a run's first
_RUNS_AT_ONCE = 32
_POLL_SECONDS = 0.05
_HANDOVER_SECONDS = 0.003  # for the pool's threads to send their calls, which thinking would hold up


class _OutOfTime(BaseException):
    """Breaks off a call in this process."""


class BlackBoxRunner:
    """It runs in the caller's thread, so that functions that are called here may keep state."""

    threads = 0
    least_chunk = 1
    fingerprint = None

    def __init__(self, job: Job, interrupt: Interrupt, clock: Clock, deadline: float = math.inf) -> None:
        self.job = job
        self.evaluator = Evaluator(job)
        self.interrupt = interrupt
        self.clock = clock
        self.deadline = deadline
        self.has_alarm = False
        self.group_size = _RUNS_AT_ONCE if self.evaluator.uses_pool else 1
        memory.check_memory(job.outline(), len(job), 1)
        check_size(job.recorded_calls, job.request.problem.dim)

    def resume(self, file: Checkpoint) -> tuple[dict[int, Progress], Save]:
        """From now on each call is noted as it ends."""
        known = file.load()
        journal = Journal(file.own_path, self.job, file.identity)
        noted = journal.stored_calls()
        stored = stored_calls(known)
        # A journal is left by a kill, after which the call that was under way is made again as well.
        with self.setting():
            if not gives_stored_values(self._trial, stored[:1] + noted + stored[1:], _CHECKS - bool(noted)):
                raise file.refusal("functions") if known else journal.refusal("functions")
        self.evaluator.journal = journal

        def trim(known: dict[int, Progress]) -> None:
            for run, progress in known.items():
                for finished in journal.recall(run) if progress.outcome.finished else ():
                    journal.entered(finished.call)
            journal.trim()

        def save(known: dict[int, Progress]) -> None:
            if file.save(known):
                trim(known)

        for run in {finished.call.run for finished in journal.foreign}:
            if run not in known or not known[run].outcome.finished:
                calls = [finished for finished in journal.foreign if finished.call.run == run]
                known[run] = continuation.begin(
                    self.job, run, with_calls(self.job, run, known.get(run), calls)
                )
        (save if journal.foreign else trim)(known)
        if any(np.isfinite(progress.outcome.f) for progress in known.values()):
            self.evaluator.failed = None
        return known, save

    def _trial(self, run: int, point: np.ndarray) -> HostRow | None:
        values = self.interrupt.during(self.evaluator.call, run, point).values
        return values and np.hstack([part[0] for part in values])

    @contextmanager
    def setting(self) -> Iterator[None]:
        with ExitStack() as undo:
            undo.callback(self.evaluator.close)
            if not self.evaluator.uses_pool and self.deadline < math.inf and _alarm_is_free():
                undo.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, _break_off))
                self.has_alarm = True
            yield

    def prepare(self) -> None:
        """Nothing can be compiled before the first answer shows how many constraints there are."""

    def open(self, runs: list[int], saved: list[Progress | None]) -> _BlackBoxGroup:
        opened = [
            Caller(self.evaluator, run, progress, self.clock)
            for run, progress in zip(runs, saved, strict=True)
        ]
        return (_InPool if self.evaluator.uses_pool else _InProcess)(self, opened)


class _BlackBoxGroup:
    def __init__(self, runner: BlackBoxRunner, runs: list[Caller]) -> None:
        self.runs = [run.number for run in runs]
        self._runner = runner
        self._evaluator = runner.evaluator
        self._runs = runs

    @property
    def evals(self) -> np.ndarray:
        return np.array([run.ask_tell.evals for run in self._runs])

    @property
    def finished(self) -> bool:
        return all(run.ask_tell.finished for run in self._runs)

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        """Evaluate until `stop` says so; a slow function makes the clock a better guide than `evals`."""
        raise NotImplementedError

    def progress(self, with_state: bool) -> dict[int, Progress]:
        found = {run.number: run.ask_tell.progress(with_state) for run in self._runs}
        return {run: progress for run, progress in found.items() if progress}

    def _grace(self) -> float:
        return _GRACE_SECONDS if self.evals.all() else _FIRST_GRACE_SECONDS


class _InProcess(_BlackBoxGroup):
    """One run, whose calls are made in this process."""

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        runner = self._runner
        (run,) = self._runs
        problem = runner.job.problem(run.number)
        make = self._call_in_time if runner.has_alarm else call_here
        while call := run.next_call():
            try:
                finished = self._evaluator.finish(call, runner.interrupt.during(make, problem, call.points))
            except _OutOfTime:
                return
            if self._evaluator.is_fatal(finished):
                raise self._evaluator.explained(finished)
            run.enter(finished)
            if stop():
                return

    def _call_in_time(self, problem: Problem, points: np.ndarray) -> Returned:
        left = max(0, self._runner.deadline - self._runner.clock.now())
        signal.setitimer(signal.ITIMER_REAL, min(left + self._grace(), 1e8))
        try:
            return call_here(problem, points)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)


class _InPool(_BlackBoxGroup):
    """Runs that share a pool, so that one's calls fill the gaps in another's."""

    def __init__(self, runner: BlackBoxRunner, runs: list[Caller]) -> None:
        super().__init__(runner, runs)
        self._by_number = {run.number: run for run in runs}
        self._ended: SimpleQueue[tuple[Finished, float]] = SimpleQueue()  # with the seconds that each took
        self._fatal: list[Finished] = []
        self._slowest = 0.0

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        runner = self._runner
        self._feed(self._runs)
        while self._under_way and not (self._fatal or self.finished):
            if not self._collect(_HANDOVER_SECONDS):
                self._think_ahead()
                self._collect(_POLL_SECONDS)
            if runner.clock.now() >= runner.deadline:
                self._wind_down(self._grace(), [run for run in self._runs if not run.begun])
                break
            if not self._fatal:
                self._feed(self._runs)
            if stop() and not (self._fatal or self.finished):
                return
        else:
            # Calls that are under way have been paid for.
            left = runner.deadline - runner.clock.now()
            self._wind_down(_GRACE_SECONDS + max(0, min(2 * self._slowest, left)), [])
        if self._fatal:
            raise self._evaluator.explained(min(self._fatal, key=lambda failed: failed.call.numbers[0]))

    @property
    def _under_way(self) -> int:
        return sum(run.under_way for run in self._runs)

    def _feed(self, runs: list[Caller]) -> None:
        """The runs take turns."""
        pool = self._evaluator.pool
        room = pool.capacity - self._under_way
        submissions: list[Submission] = []
        ready = list(runs)
        while ready and len(submissions) < room:
            run = min(ready, key=lambda run: run.begun)
            if call := run.next_call(pool.workers):
                submissions.append(
                    self._evaluator.submission(call, partial(self._report, call, time.monotonic()))
                )
            else:
                ready.remove(run)
        if submissions:
            pool.submit(submissions)

    def _report(self, call: Call, began: float, returned: Returned) -> None:
        self._ended.put((self._evaluator.finish(call, returned), time.monotonic() - began))

    def _think_ahead(self) -> None:
        for run in self._runs:
            if run.under_way and self._ended.empty():
                run.ask_tell.think_ahead()

    def _collect(self, wait: float) -> bool:
        """Enter a call, if one ends within so many seconds."""
        self._runner.interrupt.check()
        try:
            finished, seconds = self._ended.get(timeout=wait)
        except Empty:
            return False
        self._slowest = max(self._slowest, seconds)
        run = self._by_number[finished.call.run]
        if self._evaluator.is_fatal(finished):
            run.under_way -= 1
            self._fatal.append(finished)
        else:
            run.enter(finished)
        return True

    def _wind_down(self, seconds: float, unbegun: list[Caller]) -> None:
        """Wait so long for the calls under way, and for the first of each run that has had none."""
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self._feed([run for run in unbegun if not run.begun][:1])
            if not self._under_way:
                return
            self._collect(_POLL_SECONDS)


def _alarm_is_free() -> bool:
    in_main_thread = threading.current_thread() is threading.main_thread()
    return (
        hasattr(signal, "SIGALRM") and in_main_thread and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
    )


def _break_off(*_: object) -> None:
    raise _OutOfTime
