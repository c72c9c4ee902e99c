"""Runs of a black box: its functions are called on the host, here or in worker processes."""

from __future__ import annotations

import hashlib
import traceback
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import joblib
import numpy as np

from problems_jax import Problem
from umoea_jax.execution import memory
from umoea_jax.execution.dialogue import Dialogue
from umoea_jax.execution.job import Job, Progress

Values = tuple[np.ndarray, np.ndarray, np.ndarray]


class BlackBoxRunner:
    """Advances one run at a time, in the caller's thread, so that the functions may keep state."""

    threads, group_size, least_chunk = 0, 1, 1

    def __init__(self, job: Job) -> None:
        self.job = job
        memory.check_memory(job.request.machine(0, 0), len(job), 1)

    @property
    def fingerprint(self) -> str:
        """A hash of the functions' code and the numbers that they close over."""
        problem, digest = self.job.request.problem, hashlib.sha256()
        for function in (problem.objective, *problem.ineq, *problem.eq):
            digest.update(b"".join(_identity(function)))
        return digest.hexdigest()

    def prepare(self) -> None:
        """Nothing can be compiled before the first answer shows how many constraints there are."""

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Run:
        return _Run(
            runs, self.job.problem(runs[0]), Dialogue(self.job.request, self.job.inputs(runs[0]), saved[0])
        )


class _Run:
    def __init__(self, runs: list[int], problem: Problem, dialogue: Dialogue) -> None:
        self.runs, self._problem, self._dialogue = runs, problem, dialogue

    @property
    def evals(self) -> np.ndarray:
        return np.array([self._dialogue.evals])

    @property
    def finished(self) -> bool:
        return self._dialogue.finished

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        """Evaluate until `stop` says so; a slow function makes the clock a better guide than `evals`."""
        dialogue, calling = self._dialogue, self._problem.calling
        assert calling is not None
        while not dialogue.finished:
            points = dialogue.points
            if calling.workers == 1:
                dialogue.answer(*evaluate(self._problem, points if calling.vectorized else points[:1]))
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
        for answer in joblib.Parallel(workers, return_as="generator")(calls):
            if isinstance(answer, Exception):
                raise answer
            self._dialogue.answer(*answer)


def evaluate(problem: Problem, points: np.ndarray) -> Values:
    """The values at an (n, D) array, or at its one row unless the problem is vectorised."""
    assert problem.calling is not None
    given = np.asarray(points if problem.calling.vectorized else points[0], np.float64)
    try:
        f, g, h = problem.evaluate_flat(given)
    except Exception as error:
        with np.printoptions(floatmode="unique"):
            error.add_note(f"The black box was called at x = {problem.variables.unflatten(given)!r}")
        error.x = problem.variables.unflatten(given.copy())  # type: ignore[attr-defined]
        raise
    return (f, g, h) if problem.calling.vectorized else (f[None], g[None], h[None])


def _attempt(problem: Problem, points: np.ndarray) -> Values | Exception:
    """A failure comes back in its turn, after the values before it, and brings its traceback as text."""
    try:
        return evaluate(problem, points)
    except Exception as error:
        error.add_note("In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
        return error


def _identity(item: Any, depth: int = 0) -> Iterator[bytes]:
    if isinstance(item, CodeType):
        yield item.co_code + repr(item.co_names).encode()
        parts = list(item.co_consts)
    elif hasattr(item, "__code__") and depth < 4:
        known = getattr(item, "__globals__", {})
        parts = [
            item.__code__,
            *(item.__defaults__ or ()),
            *(c.cell_contents for c in item.__closure__ or ()),
        ]
        parts += [known[name] for name in item.__code__.co_names if name in known]
    elif isinstance(item, int | float | str | np.ndarray):
        yield np.asarray(item).tobytes()
        return
    else:
        # An object's state is out of sight. At the top, its id makes a checkpoint test the function instead.
        yield b"" if depth else str(id(item)).encode()
        return
    for part in parts:
        yield from _identity(part, depth + 1)
