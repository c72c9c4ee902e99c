"""`pareto_front`: the trade-off between two or three objectives, as batches of problems with one.

Each instance minimises one objective with the others held below a bound: the ε-constraint method, which
reaches the concave parts of a front too. The batches find its ends, with four runs a seed. They then explore
where known points lie furthest apart, which also finds the breaks. Last they put points at even steps over
the pieces, with each objective scaled to its range; on a surface, where they give up least against the rest.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path

import numpy as np
from jax.typing import DTypeLike

from problems_jax import Problem
from problems_jax.variables import PyTree
from umoea_jax.api.ending import to_the_end
from umoea_jax.api.fronts.notes import Notes
from umoea_jax.api.fronts.objectives import Scalarisation, probe_of, single_objective
from umoea_jax.api.fronts.search import FrontSearch
from umoea_jax.api.minimize import batch_job
from umoea_jax.api.solve import RunOptions, Solve
from umoea_jax.evaluation.probe import Probe
from umoea_jax.results.calls import failures_table
from umoea_jax.results.front import Front
from umoea_jax.results.identity import digest
from umoea_jax.results.result import Result
from umoea_jax.runtime.interrupt import Interrupt
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.patience import PatienceOption
from umoea_jax.search.request import Request, as_seeds
from umoea_jax.support.checks import is_whole

MAX_POINTS = 1000
_EVALS_PER_VARIABLE = 1000
_NOISY = "pareto_front cannot tell which noisy point dominates; average inside the function, or seed it"
_RUNS_AT_AN_END = 4  # for each seed: all else is found between the ends, and they have no good start


def pareto_front(
    problem: Problem,
    *,
    points: int = 30,
    seeds: int | Sequence[int] | np.ndarray | None = None,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    x0: PyTree = None,
    gradients: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    dtype: DTypeLike = "float64",
    execution: str | None = None,
    patience: PatienceOption = None,
    callback: Callable[[Front], object] | None = None,
) -> Front:
    """The best trade-offs between two or three objectives.

    It solves about 2.2 instances for each point, or 3 for three objectives, besides the front's ends.

    Args:
        problem: one whose objective returns an array of two or three values.
        points: how many are wanted, from 2 to 1,000. There are fewer if the front has no more.
        seeds: the runs of each instance; by default 2, or 1 for a black box.
        max_evals: a hard cap on each run; by default 1,000 for each variable.
        checkpoint: a folder, which gets a file for each batch and one for their plans. Resumed after a time
            limit, a front finishes the instances that it had begun.
        time_limit: seconds of search for the whole call.
        callback: is given the `Front` so far, and ends the call by returning a true value.
        algorithm, x0, gradients, progress, dtype, execution, patience: as for `minimize`.

    Returns:
        A `Front`, which has no point if nothing feasible was found.

    Raises:
        ValueError: for a noisy or unbounded problem, another number of objectives, or a bad option.

    Examples:
        >>> from umoea_jax import Problem, pareto_front
        >>> front = pareto_front(Problem(lambda x: x, [0, 0], [2, 2], ineq=lambda x: 1 - x.sum()), points=3)
        >>> print(front.f.sum(1).round(4))
        [1. 1. 1.]
    """
    request = Request.of(problem, algorithm, max_evals, gradients, None, dtype, patience)
    if not (is_whole(points) and 2 <= points <= MAX_POINTS):
        raise ValueError(f"points must be a whole number from 2 to {MAX_POINTS:,}, not {points!r}")
    if request.max_evals < 2:
        raise ValueError("max_evals must be at least 2 for a front")
    run_options = RunOptions(checkpoint, progress, time_limit, execution, callback)
    if problem.noisy:
        raise ValueError(_NOISY)
    budget = _EVALS_PER_VARIABLE * problem.dim if max_evals is None else request.max_evals
    seeds = as_seeds((1 if problem.calling else 2) if seeds is None else seeds)
    single = Request.of(single_objective(problem), algorithm, budget - 1, gradients, None, dtype, patience)
    batches = _Batches(FrontSearch(problem, int(points), request.dtype), single, seeds, x0, run_options)
    return to_the_end(batches)


class _Batches:
    """Solves what the search asks for. Each instance's last evaluation reads the objectives at its answer."""

    def __init__(
        self, search: FrontSearch, single: Request, seeds: np.ndarray, x0: PyTree, run_options: RunOptions
    ) -> None:
        self._search = search
        self._single = single
        self._seeds = seeds
        self._x0 = x0
        self._run_options = run_options
        self._folder = None if run_options.checkpoint is None else Path(run_options.checkpoint)
        self._notes = Notes(self._folder)
        self._solves: dict[str, Solve[list[Result]]] = {}  # by the name of the checkpoint
        self._results: list[Result] = []
        self._read: set[bytes] = set()  # the points whose objectives have been read
        self._status = "budget"

    @property
    def unsaved_seconds(self) -> float:
        return sum(solve.unsaved_seconds for solve in self._solves.values())

    def run(self, interrupt: Interrupt) -> Front:
        for number, goals in enumerate(self._search.batches()):
            try:
                self._enter(self._plan(number, goals).run(interrupt), interrupt)
            finally:
                if self._results:  # the first checkpoint has then shown that the folder is this problem's
                    self._notes.save()
            if self._status == "callback":
                break
        return self._front(self._status)

    def so_far(self, status: str) -> Front | None:
        return self._front(status) if any(solve.so_far(status) for solve in self._solves.values()) else None

    def leave(self, path: Path) -> None:
        path.mkdir(mode=0o700)
        self._notes.write(path, private=True)
        for name, solve in self._solves.items():
            solve.leave(path / name)

    def _plan(self, number: int, goals: list[Scalarisation]) -> Solve[list[Result]]:
        search, run_options = self._search, self._run_options
        name = f"{search.points} points, batch {number}"
        goals = [
            Scalarisation(*goal) for goal in self._notes.recall(f"goals for {name}", lambda: np.array(goals))
        ]
        x0 = self._x0
        if number >= 2:
            starts = self._notes.recall(f"starts for {name}", partial(search.starts, self._single.batch))
            x0 = search.problem.variables.unflatten(starts)
            self._notes.save()
        seeds = self._seeds
        if number < 3:
            seeds = (seeds ^ np.arange(_RUNS_AT_AN_END)[:, None] << 32).ravel()
        file = f"{number}-{hashlib.sha256(np.array(goals).tobytes()).hexdigest()[:8]}.npz"
        run_options = replace(
            run_options,
            checkpoint=self._folder and self._folder / file,
            time_limit=run_options.time_limit and run_options.time_limit * len(goals) / search.most_instances,
            callback=run_options.callback and self._watch,
        )
        self._solves[file] = Solve(batch_job(self._single, goals, seeds, x0), run_options, list)
        return self._solves[file]

    def _watch(self, _: list[Result]) -> bool:
        callback = self._run_options.callback
        with suppress(StopIteration):
            if not (callback and len(self._search.f) and callback(self._front("unfinished"))):
                return False
        self._status = "callback"
        return True

    def _enter(self, results: list[Result], interrupt: Interrupt) -> None:
        statuses = {status for result in results for status in result.status.tolist()}
        if "unbounded" in statuses:
            raise ValueError("an objective improves without end; a bound or a constraint is lacking")
        if any(calls.averaged is not None for result in results for calls in result._calls):
            raise ValueError(f"two calls at one point gave different values, and {_NOISY}")
        if self._status == "budget" and "time limit" in statuses:
            self._status = "time limit"
        self._results += results
        with closing(self._probe):
            for x in (result._best_outcome.x for result in results if result.best.feasible):
                f = self._notes.recall(
                    f"objectives at {digest(x)}", partial(interrupt.during, self._objectives, x)
                )
                self._read.add(x.tobytes())
                self._search.add(x, f)
        self._search.keep_undominated()

    def _objectives(self, x: np.ndarray) -> np.ndarray:
        """Empty if the call has failed."""
        f = self._probe.values(x)[1:]
        return f if np.isfinite(f).all() else f[:0]

    @cached_property
    def _probe(self) -> Probe:
        return probe_of(self._search.problem, self._single)

    def _front(self, status: str) -> Front:
        search = self._search
        x, f = search.chosen()
        calls = [run for result in self._results for run in result._calls]
        seeds = np.array([seed for result in self._results for seed in result.seeds])
        failures = failures_table(calls, seeds, search.problem.variables)
        evals = sum(int(result.evals.sum()) for result in self._results) + len(self._read)
        return Front(search.problem, x, search.problem.signed(f), evals, status, failures)
