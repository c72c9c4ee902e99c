"""Runs of a black box: its functions are called on the host, here or in worker processes."""

from __future__ import annotations

import math
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pickle import PicklingError
from queue import Empty, SimpleQueue

import cloudpickle
import jax
import numpy as np

from problems_jax import Problem
from umoea_jax.backend import memory
from umoea_jax.backend.clock import Clock
from umoea_jax.evaluation.calls import Call, Finished, Values, call_here, flat_argument, with_point
from umoea_jax.evaluation.dialogue import Dialogue
from umoea_jax.evaluation.journal import Journal
from umoea_jax.evaluation.pools import Errand, Pool, is_guarded, open_pool
from umoea_jax.evaluation.verification import Row, gives_stored_values, stored_calls
from umoea_jax.evaluation.worker import LOST, Model, Returned
from umoea_jax.results.progress import Progress, Save
from umoea_jax.runtime import sequel
from umoea_jax.runtime.checkpoint import Checkpoint
from umoea_jax.runtime.inherited import with_calls
from umoea_jax.runtime.interrupt import Interrupt
from umoea_jax.search.job import Job

FIRST_CALLS = 30  # if so many fail before any succeeds, the fault is not the region's
_CHECKS = 3  # stored points that are called again before a checkpoint is trusted
_GRACE_SECONDS = 1.0  # past the time limit, for a call under way
_FIRST_GRACE_SECONDS = 5.0  # for a run's first
_RUNS_AT_ONCE = 32
_POLL_SECONDS = 0.05
_HANDOVER_SECONDS = 0.003  # for the pool's threads to send their calls, which thinking would hold up
_ADVICE = 'To record such a call and go on, pass on_error="skip" to Problem.black_box.'
_OWN_POOL = (
    "In a worker, multiprocessing cannot find the functions of your script. Move them to a module that it "
    "imports, or use joblib there, or leave workers, timeout and on_error out of Problem.black_box."
)


class _OutOfTime(BaseException):
    """Breaks off a call in this process."""


class BlackBoxRunner:
    """It runs in the caller's thread, so that functions that are called here may keep state."""

    threads = 0
    least_chunk = 1
    fingerprint = None

    def __init__(self, job: Job, interrupt: Interrupt, clock: Clock, deadline: float = math.inf) -> None:
        assert job.request.problem.calling is not None
        self.job = job
        self.calling = job.request.problem.calling
        self.interrupt = interrupt
        self.clock = clock
        self.deadline = deadline
        self.journal: Journal | None = None
        self.has_alarm = False
        self.model = lru_cache(maxsize=_RUNS_AT_ONCE)(self._model)
        self._uses_pool = self._needs_pool()
        self._pool: Pool | None = None
        self._failed: list[Finished] | None = []  # until a call succeeds
        self.group_size = _RUNS_AT_ONCE if self._uses_pool else 1
        memory.check_memory(job.request.outline(), len(job), 1)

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
        self.journal = journal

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
                known[run] = sequel.begin(self.job, run, with_calls(self.job, run, known.get(run), calls))
        (save if journal.foreign else trim)(known)
        if any(np.isfinite(progress.outcome.f) for progress in known.values()):
            self._failed = None
        return known, save

    def call(self, run: int, point: np.ndarray) -> Finished:
        """One call outside any run, as safely as those within."""
        problem = self.job.problem(run)
        call = Call(run, np.zeros(1, int), point[None])
        if self._uses_pool:
            replies: SimpleQueue[Returned] = SimpleQueue()
            self.pool.submit([self.errand(call, replies.put)])
            returned = replies.get()
        else:
            returned = call_here(problem, call.points)
        finished = Finished.of(problem, call, returned)
        if self.is_fatal(finished):
            raise self.explained(finished)
        return finished

    def _trial(self, run: int, point: np.ndarray) -> Row | None:
        values = self.interrupt.during(self.call, run, point).values
        return values and np.hstack([part[0] for part in values])

    @contextmanager
    def setting(self) -> Iterator[None]:
        with ExitStack() as undo:
            if self.journal:
                undo.callback(self.journal.close)
            undo.callback(self._close_pool)
            if not self._uses_pool and self.deadline < math.inf and _alarm_is_free():
                undo.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, _break_off))
                self.has_alarm = True
            yield

    @property
    def pool(self) -> Pool:
        self._pool = self._pool or open_pool(self.calling)
        return self._pool

    def prepare(self) -> None:
        """Nothing can be compiled before the first answer shows how many constraints there are."""

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Group:
        opened = [_Run(self, run, progress) for run, progress in zip(runs, saved, strict=True)]
        return (_Elsewhere if self._uses_pool else _Here)(self, opened)

    def errand(self, call: Call, report: Callable[[Returned], None]) -> Errand:
        problem = self.job.problem(call.run)
        flat = flat_argument(problem, call.points)
        arguments = cloudpickle.dumps([problem.argument(flat) for _ in problem.functions])
        return Errand(self.model(self.job.instance(call.run)), arguments, report)

    def finish(self, call: Call, returned: Returned) -> Finished:
        """Read a reply, and write it down unless it ends the solve. Any thread may."""
        finished = Finished.of(self.job.problem(call.run), call, returned)
        if self.journal and not self.is_fatal(finished):
            self.journal.write(finished)
        return finished

    def is_fatal(self, finished: Finished) -> bool:
        return finished.values is None and (self.calling.on_error == "raise" or finished.kind == LOST)

    def explained(self, finished: Finished, advice: str = _ADVICE) -> BaseException:
        problem = self.job.problem(finished.call.run)
        error = finished.error or RuntimeError(finished.message or "the objective returned NaN")
        if finished.kind == LOST:
            advice = "The call could not be made, and is not charged. Try again when its workers are back."
        elif isinstance(error, PicklingError) and self._uses_pool:
            advice = _OWN_POOL
        with_point(error, problem, finished.call.points).add_note(advice)
        return error

    def watch_first_calls(self, finished: Finished, is_last: bool) -> None:
        if self._failed is None or self.calling.on_error == "raise":
            return
        if finished.values is not None and not np.isnan(finished.values[0]).all():
            self._failed = None
            return
        self._failed.append(finished)
        if is_last or len(self._failed) >= FIRST_CALLS:
            first = min(self._failed, key=lambda failed: failed.call.numbers[0])
            raise self.explained(
                first, f"All {len(self._failed)} calls so far have failed. This is the first."
            )

    def _needs_pool(self) -> bool:
        calling = self.calling
        if calling.workers == 1 and not is_guarded(calling):
            return False
        try:
            self.model(0)
        except Exception as error:  # pickling may raise anything
            cause = f"the black box cannot be sent to a worker process ({error})"
            if calling.workers != 1 or calling.timeout:
                cure = "workers and timeout need one; make such objects inside the function"
                raise TypeError(f"{cause}, but {cure}") from error
            warnings.warn(f"{cause}, so a call that ends its process will end the solve", stacklevel=6)
            return False
        return True

    def _model(self, instance: int) -> bytes:
        problem = self.job.instances[instance]
        return Model(
            problem.functions, problem.extra_arguments, jax.enable_x64.value, dict(np.geterr())
        ).pack()

    def _close_pool(self) -> None:
        if self._pool:
            self._pool.close()
            self._pool = None


class _Run:
    """A dialogue, cut into calls."""

    def __init__(self, runner: BlackBoxRunner, run: int, saved: Progress | None) -> None:
        self.number = run
        self.dialogue = Dialogue(runner.job, run, saved, runner.clock)
        self.begun = 0  # calls, since it was opened
        self.under_way = 0
        self._runner = runner
        self._waiting: deque[Call] = deque()
        self._recalled = runner.journal.recall(run) if runner.journal else []

    def next_call(self, workers: int = 1) -> Call | None:
        """None at the end, and while the search waits for calls that are under way."""
        if not (self._waiting or self.under_way):
            self._catch_up()
            if not self.dialogue.finished:
                self._waiting = deque(self._calls(workers))
        if not self._waiting or self.dialogue.finished:
            return None
        self.begun += 1
        self.under_way += 1
        return self._waiting.popleft()

    def enter(self, finished: Finished) -> None:
        dialogue = self.dialogue
        self.under_way -= 1
        if self._runner.journal:
            self._runner.journal.entered(finished.call)
        if finished.values is None:
            dialogue.fail(finished.call.numbers, finished.kind, finished.message)
        else:
            dialogue.answer(*finished.values, finished.call.numbers)
        self._runner.watch_first_calls(finished, not dialogue.has_values and dialogue.finished)

    def _calls(self, workers: int) -> list[Call]:
        """A vectorised call fails as a whole, so one that may be skipped gets a single point."""
        calling = self._runner.calling
        numbers = self.dialogue.wanted
        points = self.dialogue.points_of(numbers)
        size = math.ceil(len(numbers) / workers) if calling.vectorized and calling.on_error == "raise" else 1
        return [
            Call(self.number, numbers[i : i + size], points[i : i + size])
            for i in range(0, len(numbers), size)
        ]

    def _catch_up(self) -> None:
        """Give the search what the journal has of the calls that it wants."""
        dialogue = self.dialogue
        self._recalled.sort(key=lambda finished: -finished.call.numbers[0])
        while self._recalled and not dialogue.finished:
            wanted = dialogue.wanted
            _, numbers, points = self._recalled[-1].call
            if numbers[0] > wanted[-1]:
                return
            finished = self._recalled.pop()
            fits = np.isin(numbers, wanted).all() and np.array_equal(points, dialogue.points_of(numbers))
            if fits and not self._runner.is_fatal(finished):
                self.under_way += 1
                self.enter(finished)


class _Group:
    def __init__(self, runner: BlackBoxRunner, runs: list[_Run]) -> None:
        self.runs = [run.number for run in runs]
        self._runner = runner
        self._runs = runs

    @property
    def evals(self) -> np.ndarray:
        return np.array([run.dialogue.evals for run in self._runs])

    @property
    def finished(self) -> bool:
        return all(run.dialogue.finished for run in self._runs)

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        """Evaluate until `stop` says so; a slow function makes the clock a better guide than `evals`."""
        raise NotImplementedError

    def progress(self, with_state: bool) -> dict[int, Progress]:
        found = {run.number: run.dialogue.progress(with_state) for run in self._runs}
        return {run: progress for run, progress in found.items() if progress}

    def _grace(self) -> float:
        return _GRACE_SECONDS if self.evals.all() else _FIRST_GRACE_SECONDS


class _Here(_Group):
    """One run, whose calls are made in this process."""

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        runner = self._runner
        (run,) = self._runs
        problem = runner.job.problem(run.number)
        make = self._call_in_time if runner.has_alarm else call_here
        while call := run.next_call():
            try:
                finished = runner.finish(call, runner.interrupt.during(make, problem, call.points))
            except _OutOfTime:
                return
            if runner.is_fatal(finished):
                raise runner.explained(finished)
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


class _Elsewhere(_Group):
    """Runs that share a pool, so that one's calls fill the gaps in another's."""

    def __init__(self, runner: BlackBoxRunner, runs: list[_Run]) -> None:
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
            raise runner.explained(min(self._fatal, key=lambda failed: failed.call.numbers[0]))

    @property
    def _under_way(self) -> int:
        return sum(run.under_way for run in self._runs)

    def _feed(self, runs: list[_Run]) -> None:
        """The runs take turns."""
        pool = self._runner.pool
        room = pool.capacity - self._under_way
        errands: list[Errand] = []
        ready = list(runs)
        while ready and len(errands) < room:
            run = min(ready, key=lambda run: run.begun)
            if call := run.next_call(pool.workers):
                errands.append(self._runner.errand(call, partial(self._report, call, time.monotonic())))
            else:
                ready.remove(run)
        if errands:
            pool.submit(errands)

    def _report(self, call: Call, began: float, returned: Returned) -> None:
        self._ended.put((self._runner.finish(call, returned), time.monotonic() - began))

    def _think_ahead(self) -> None:
        for run in self._runs:
            if run.under_way and self._ended.empty():
                run.dialogue.think_ahead()

    def _collect(self, wait: float) -> bool:
        """Enter a call, if one ends within so many seconds."""
        self._runner.interrupt.check()
        try:
            finished, seconds = self._ended.get(timeout=wait)
        except Empty:
            return False
        self._slowest = max(self._slowest, seconds)
        run = self._by_number[finished.call.run]
        if self._runner.is_fatal(finished):
            run.under_way -= 1
            self._fatal.append(finished)
        else:
            run.enter(finished)
        return True

    def _wind_down(self, seconds: float, unbegun: list[_Run]) -> None:
        """Wait so long for the calls under way, and for the first of each run that has had none."""
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self._feed([run for run in unbegun if not run.begun][:1])
            if not self._under_way:
                return
            self._collect(_POLL_SECONDS)


def evaluate(problem: Problem, points: np.ndarray) -> Values:
    """The values at all rows of an (n, D) array if the problem is vectorised, else at the first."""
    finished = Finished.of(problem, Call(0, np.zeros(1, int), points), call_here(problem, points))
    if finished.values is None:
        assert finished.error is not None
        raise with_point(finished.error, problem, points)
    return finished.values


def _alarm_is_free() -> bool:
    in_main_thread = threading.current_thread() is threading.main_thread()
    return (
        hasattr(signal, "SIGALRM") and in_main_thread and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
    )


def _break_off(*_: object) -> None:
    raise _OutOfTime
