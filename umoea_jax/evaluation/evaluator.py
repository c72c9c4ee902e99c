"""Every call of a black box: here or in a worker, alone or in a batch, and into the journal as it ends."""

from __future__ import annotations

import math
import warnings
from collections import deque
from collections.abc import Callable
from functools import lru_cache
from pickle import PicklingError
from queue import SimpleQueue

import cloudpickle
import jax
import numpy as np

from problems_jax import Problem
from umoea_jax.backend.clock import Clock
from umoea_jax.evaluation.ask_tell import AskTell
from umoea_jax.evaluation.calls import BatchValues, Call, Finished, call_here, flat_argument, with_point
from umoea_jax.evaluation.journal import Journal
from umoea_jax.evaluation.pools import Pool, Submission, is_guarded, open_pool
from umoea_jax.evaluation.worker import LOST, Payload, Returned
from umoea_jax.results.progress import Progress
from umoea_jax.search.job import Job

FIRST_CALLS = 30  # if so many fail before any succeeds, the fault is not the region's
_ADVICE = 'To record such a call and go on, pass on_error="skip" to Problem.black_box.'
_OWN_POOL = (
    "In a worker, multiprocessing cannot find the functions of your script. Move them to a module that it "
    "imports, or use joblib there, or leave workers, timeout and on_error out of Problem.black_box."
)
_MODELS_KEPT = 32


class Evaluator:
    """`failed` holds the calls so far, for as long as all have failed."""

    def __init__(self, job: Job) -> None:
        assert job.request.problem.calling is not None
        self.job = job
        self.calling = job.request.problem.calling
        self.journal: Journal | None = None
        self.failed: list[Finished] | None = []
        self.model = lru_cache(maxsize=_MODELS_KEPT)(self._model)
        self.uses_pool = self._needs_pool()
        self._pool: Pool | None = None

    def call(self, run: int, point: np.ndarray) -> Finished:
        """One call outside any run, as safely as those within."""
        problem = self.job.problem(run)
        call = Call(run, np.zeros(1, int), point[None])
        if self.uses_pool:
            replies: SimpleQueue[Returned] = SimpleQueue()
            self.pool.submit([self.submission(call, replies.put)])
            returned = replies.get()
        else:
            returned = call_here(problem, call.points)
        finished = Finished.of(problem, call, returned)
        if self.is_fatal(finished):
            raise self.explained(finished)
        return finished

    @property
    def pool(self) -> Pool:
        self._pool = self._pool or open_pool(self.calling)
        return self._pool

    def submission(self, call: Call, report: Callable[[Returned], None]) -> Submission:
        problem = self.job.problem(call.run)
        flat = flat_argument(problem, call.points)
        arguments = cloudpickle.dumps([problem.argument(flat) for _ in problem.functions])
        return Submission(self.model(self.job.instance(call.run)), arguments, report)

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
            advice = "The call could not be made, and is not charged."
        elif isinstance(error, PicklingError) and self.uses_pool:
            advice = _OWN_POOL
        with_point(error, problem, finished.call.points).add_note(advice)
        return error

    def watch_first_calls(self, finished: Finished, is_last: bool) -> None:
        if self.failed is None or self.calling.on_error == "raise":
            return
        if finished.values is not None and not np.isnan(finished.values[0]).all():
            self.failed = None
            return
        self.failed.append(finished)
        if is_last or len(self.failed) >= FIRST_CALLS:
            first = min(self.failed, key=lambda failed: failed.call.numbers[0])
            raise self.explained(
                first, f"All {len(self.failed)} calls so far have failed. This is the first."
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
            warnings.warn(f"{cause}, so a call that ends its process will end the solve", stacklevel=7)
            return False
        return True

    def _model(self, instance: int) -> bytes:
        problem = self.job.instances[instance]
        return Payload(
            problem.functions, problem.extra_arguments, jax.enable_x64.value, dict(np.geterr())
        ).pack()

    def close(self) -> None:
        if self.journal:
            self.journal.close()
        if self._pool:
            self._pool.close()
            self._pool = None


class Caller:
    """A run's `AskTell`, cut into calls."""

    def __init__(self, evaluator: Evaluator, run: int, saved: Progress | None, clock: Clock) -> None:
        self.number = run
        self.ask_tell = AskTell(evaluator.job, run, saved, clock)
        self.begun = 0  # calls, since it was opened
        self.under_way = 0
        self._evaluator = evaluator
        self._waiting: deque[Call] = deque()
        self._recalled = evaluator.journal.recall(run) if evaluator.journal else []

    def next_call(self, workers: int = 1) -> Call | None:
        """None at the end, and while the search waits for calls that are under way."""
        if not (self._waiting or self.under_way):
            self._catch_up()
            if not self.ask_tell.finished:
                self._waiting = deque(self._calls(workers))
        if not self._waiting or self.ask_tell.finished:
            return None
        self.begun += 1
        self.under_way += 1
        return self._waiting.popleft()

    def enter(self, finished: Finished) -> None:
        ask_tell = self.ask_tell
        self.under_way -= 1
        if self._evaluator.journal:
            self._evaluator.journal.entered(finished.call)
        if finished.values is None:
            ask_tell.fail(finished.call.numbers, finished.kind, finished.message)
        else:
            ask_tell.answer(*finished.values, finished.call.numbers)
        self._evaluator.watch_first_calls(finished, not ask_tell.has_values and ask_tell.finished)

    def _calls(self, workers: int) -> list[Call]:
        """A vectorised call fails as a whole, so one that may be skipped gets a single point."""
        calling = self._evaluator.calling
        numbers = self.ask_tell.wanted
        points = self.ask_tell.points_of(numbers)
        size = math.ceil(len(numbers) / workers) if calling.vectorized and calling.on_error == "raise" else 1
        return [
            Call(self.number, numbers[i : i + size], points[i : i + size])
            for i in range(0, len(numbers), size)
        ]

    def _catch_up(self) -> None:
        """Give the search what the journal has of the calls that it wants."""
        ask_tell = self.ask_tell
        self._recalled.sort(key=lambda finished: -finished.call.numbers[0])
        while self._recalled and not ask_tell.finished:
            wanted = ask_tell.wanted
            _, numbers, points = self._recalled[-1].call
            if numbers[0] > wanted[-1]:
                return
            finished = self._recalled.pop()
            fits = np.isin(numbers, wanted).all() and np.array_equal(points, ask_tell.points_of(numbers))
            if fits and not self._evaluator.is_fatal(finished):
                self.under_way += 1
                self.enter(finished)


def evaluate(problem: Problem, points: np.ndarray) -> BatchValues:
    """The values at all rows of an (n, D) array if the problem is vectorised, else at the first."""
    finished = Finished.of(problem, Call(0, np.zeros(1, int), points), call_here(problem, points))
    if finished.values is None:
        assert finished.error is not None
        raise with_point(finished.error, problem, points)
    return finished.values
