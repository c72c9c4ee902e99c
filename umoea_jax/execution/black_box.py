"""Runs of a black box: its functions are called on the host, here or in worker processes."""

from __future__ import annotations

import copy
import traceback
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import joblib
import numpy as np

from problems_jax import Problem
from umoea_jax.execution import memory
from umoea_jax.execution.clock import Clock
from umoea_jax.execution.dialogue import Dialogue
from umoea_jax.execution.fingerprint import fingerprint
from umoea_jax.execution.interrupt import Interrupt
from umoea_jax.execution.job import Job, Progress

Values = tuple[np.ndarray, np.ndarray, np.ndarray]


class BlackBoxRunner:
    """Advances one run at a time, in the caller's thread, so that the functions may keep state."""

    threads = 0
    group_size = 1
    least_chunk = 1

    def __init__(self, job: Job, interrupt: Interrupt, clock: Clock) -> None:
        self._job = job
        self._interrupt = interrupt
        self._clock = clock
        memory.check_memory(job.request.machine(0, 0), len(job), 1)

    @property
    def fingerprint(self) -> str:
        problem = self._job.request.problem
        return fingerprint(
            [problem.objective, problem.ineq, problem.eq, [p.args for p in self._job.instances]]
        )

    def setting(self) -> AbstractContextManager[None]:
        return nullcontext()

    def prepare(self) -> None:
        """Nothing can be compiled before the first answer shows how many constraints there are."""

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Run:
        dialogue = Dialogue(self._job.request, self._job.inputs(runs[0]), saved[0], self._clock)
        return _Run(runs, self._job.problem(runs[0]), dialogue, self._interrupt)


class _Run:
    def __init__(self, runs: list[int], problem: Problem, dialogue: Dialogue, interrupt: Interrupt) -> None:
        self.runs = runs
        self._problem = problem
        self._dialogue = dialogue
        self._interrupt = interrupt

    @property
    def evals(self) -> np.ndarray:
        return np.array([self._dialogue.evals])

    @property
    def finished(self) -> bool:
        return self._dialogue.finished

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        """Evaluate until `stop` says so; a slow function makes the clock a better guide than `evals`."""
        dialogue = self._dialogue
        calling = self._problem.calling
        assert calling is not None
        while not dialogue.finished:
            points = dialogue.points
            if calling.workers == 1:
                dialogue.answer(*self._interrupt.during(evaluate, self._problem, points))
            else:
                self._answer_in_parallel(points, calling.vectorized, calling.workers)
            if stop():
                return

    def progress(self, with_state: bool) -> dict[int, Progress]:
        progress = self._dialogue.progress(with_state)
        return {self.runs[0]: progress} if progress else {}

    def _answer_in_parallel(self, points: np.ndarray, vectorized: bool, workers: int) -> None:
        parts = min(len(points), joblib.effective_n_jobs(workers)) if vectorized else len(points)
        calls = (joblib.delayed(_attempt)(self._problem, part) for part in np.array_split(points, parts))
        answers = joblib.Parallel(workers, return_as="generator")(calls)
        try:
            while (answer := self._interrupt.during(next, answers, None)) is not None:
                if isinstance(answer, Exception):
                    raise answer
                self._dialogue.answer(*answer)
        finally:
            with warnings.catch_warnings(action="ignore"):  # of the calls that a failure cancels
                answers.close()


def evaluate(problem: Problem, points: np.ndarray) -> Values:
    """The values at all rows of an (n, D) array if the problem is vectorised, else at the first."""
    assert problem.calling is not None
    given = np.asarray(points if problem.calling.vectorized else points[0], np.float64)
    try:
        f, g, h = problem.evaluate_flat(given)
    except Exception as error:
        x = problem.variables.unflatten(given.copy())
        with np.printoptions(floatmode="unique"):
            attach(error, f"The black box was called at x = {x!r}", x=x)
        raise
    return (f, g, h) if problem.calling.vectorized else (f[None], g[None], h[None])


def attach(error: Exception, note: str, **attributes: object) -> None:
    error.add_note(note)
    vars(error).update(attributes)


def _attempt(problem: Problem, points: np.ndarray) -> Values | Exception:
    """A failure comes back in its turn, after the values before it, and brings its traceback as text."""
    try:
        return evaluate(problem, points)
    except Exception as error:
        attach(error, "In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
        try:
            return copy.copy(error)
        except Exception:  # its class cannot be rebuilt from its arguments, as the parent would have to
            stand_in = RuntimeError(f"{type(error).__name__}: {error}")
            vars(stand_in).update(vars(error))
            return stand_in
