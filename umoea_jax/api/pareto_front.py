"""`pareto_front`: the trade-off between two or three objectives, as batches of problems with one.

Each instance minimises one objective with the others held below a bound: the ε-constraint method, which
reaches the concave parts of a front too. The batches find its ends, with four runs a seed. They then explore
where known points lie furthest apart, which also finds the breaks. Last they put points at even steps over
the pieces, with each objective scaled to its range; on a surface, where they give up least against the rest.
"""

from __future__ import annotations

import hashlib
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from problems_jax import Problem, outputs
from problems_jax.problem import Function
from problems_jax.variables import Numbers, PyTree
from umoea_jax.api import spacing
from umoea_jax.api.minimize import minimize_batch
from umoea_jax.api.spacing import Targets
from umoea_jax.results.front import Front
from umoea_jax.results.result import Result
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.request import Request, as_seeds
from umoea_jax.support.checks import is_whole

MAX_POINTS = 1000
_MOST_OBJECTIVES = 3
_EVALS_PER_VARIABLE = 1000
_NOISY = "pareto_front cannot tell which noisy point dominates; average inside the function, or seed it"
_RUNS_AT_AN_END = 4  # for each seed: all else is found between the ends, and they have no good start
_EXPLORING = {2: (0.2, 0.4, 0.6), 3: (0.3, 0.5, 0.6, 0.6)}  # each batch's instances, as a share of the points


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
    patience: int | None = None,
    callback: Callable[[Front], object] | None = None,
) -> Front:
    """The best trade-offs of a problem whose objective returns an array of two or three values.

    It solves about 2.2 instances for each point, or 3 for three objectives, besides the front's ends.
    The other arguments are `minimize`'s, but for these.

    Args:
        points: how many are wanted. There are fewer if the front has no more.
        seeds: the runs of each instance; by default 2, or 1 for a black box.
        max_evals: a hard cap on each run; by default 1,000 for each variable.
        checkpoint: a folder, which gets a file for each batch.
        callback: is given the `Front` so far.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, None, dtype, patience)
    if not (is_whole(points) and 2 <= points <= MAX_POINTS):
        raise ValueError(f"points must be a whole number from 2 to {MAX_POINTS:,}, not {points!r}")
    if request.max_evals < 2:
        raise ValueError("max_evals must be at least 2 for a front")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback must be a function of the front so far, not {callback!r}")
    if problem.calling and problem.calling.noisy:
        raise ValueError(_NOISY)
    budget = _EVALS_PER_VARIABLE * problem.dim if max_evals is None else request.max_evals
    seeds = as_seeds((1 if problem.calling else 2) if seeds is None else seeds)
    more_seeds = (seeds ^ np.arange(_RUNS_AT_AN_END)[:, None] << 32).ravel()
    search = _Search(problem, int(points), request.dtype)
    single = _single_objective(problem)
    batch = request.algorithm.batch_for(problem.dim, budget - 1)
    solve = partial(
        minimize_batch,
        single,
        max_evals=budget - 1,  # the last evaluation reads the objectives at the answer
        algorithm=algorithm,
        gradients=gradients,
        progress=progress,
        dtype=dtype,
        execution=execution,
        patience=patience,
    )

    def watch(_: list[Result]) -> bool:
        with suppress(StopIteration):
            if not (callback and len(search.f) and callback(search.front("unfinished"))):
                return False
        search.status = "callback"
        return True

    try:
        for number, goals in enumerate(search.batches()):
            results = solve(
                goals,
                seeds=more_seeds if number < 3 else seeds,
                x0=x0 if number < 2 else search.starts(batch),
                checkpoint=checkpoint and Path(checkpoint, f"{number}-{_digest(goals)}.npz"),
                time_limit=time_limit and time_limit * len(goals) / search.most_instances,
                callback=watch if callback else None,
            )
            search.enter(results, len(goals))
            if search.status in ("callback", "interrupted"):
                break
    except KeyboardInterrupt:
        if not len(search.f):
            raise
        search.status = "interrupted"
    except Exception as error:
        vars(error).pop("result", None)  # of instances that the user never sees
        if len(search.f):
            vars(error)["result"] = search.front("error")
        raise
    return search.front(search.status)


class _Goal(NamedTuple):
    """An instance: minimise weights·f, with each f below its bound. A missing third objective is 0."""

    weights: Float[np.ndarray, " 3"]
    bounds: Float[np.ndarray, " 3"]  # +∞ for none
    spans: Float[np.ndarray, " 3"]


class _Search:
    """The undominated points so far, with the f that is minimised, and the batches that add to them."""

    def __init__(self, problem: Problem, points: int, dtype: np.dtype) -> None:
        self._problem = problem
        self._points = points
        self._dtype = dtype
        self._read = partial(_objectives_at, problem)
        if not problem.calling:
            self._read = jax.jit(self._read)  # type: ignore[assignment]
        self._wanted = np.empty((0, 2))
        self.x = np.empty((0, problem.dim), dtype)
        self.f = np.empty((0, 2))
        self.evals = 0
        self.status = "budget"

    @property
    def most_instances(self) -> int:
        count = self.f.shape[1]
        return count**2 + self._points + sum(math.ceil(s * self._points) for s in _EXPLORING[count])

    def batches(self) -> Iterator[list[_Goal]]:
        """Each depends on the answers to those before it. The first shows how many objectives there are."""
        free = np.full(_MOST_OBJECTIVES, np.inf)
        alone = [_Goal(weights, free, np.ones_like(free)) for weights in np.eye(_MOST_OBJECTIVES)]
        yield alone[:1]
        count = self.f.shape[1]
        yield alone[1:count]
        if not len(self.f):
            return
        # An objective's own minimum may leave the others worse than they need be. A corner of a surface
        # may be where two are least.
        ends = np.unique(np.concatenate([np.eye(count), 1 - np.eye(count)]), axis=0) > 0
        yield [self._goal(is_free, np.full(count, np.inf)) for is_free in ends]
        tried = self.f[:0]
        for share in _EXPLORING[count]:
            if len(self.f) < 2:
                return
            instances = math.ceil(share * self._points)
            targets = spacing.unexplored(self._scaled(self.f), self._scaled(tried), instances)
            tried = np.concatenate([tried, self._unscaled(targets.places)])
            yield self._goals(targets)
        if len(self.f) > 1:
            targets = spacing.even(self._scaled(self.f), self._scaled(tried), self._points)
            self._wanted = self._unscaled(targets.places)
            yield self._goals(targets)

    def starts(self, count: int) -> PyTree:
        """Known points from all over the front."""
        known = self._scaled(self.f)
        return self._problem.variables.unflatten(self.x[spacing.nearest(known, known[:0], count)])

    def enter(self, results: list[Result], expected: int) -> None:
        statuses = {status for result in results for status in result.status.tolist()}
        if self.status != "callback" and ("interrupted" in statuses or len(results) < expected):
            self.status = "interrupted"
        elif self.status == "budget" and "time limit" in statuses:
            self.status = "time limit"
        for result in results:
            self.evals += int(result.evals.sum())
            if any(calls.averaged is not None for calls in result._calls):
                raise ValueError(f"two calls at one point gave different values, and {_NOISY}")
            if "unbounded" in statuses:
                raise ValueError("an objective improves without end; a bound or a constraint is lacking")
            if result.best.feasible:
                self._add(result._outcome.x[result._best_index])
        if len(self.f):
            kept = spacing.undominated(self._scaled(self.f))
            self.x = self.x[kept]
            self.f = self.f[kept]

    def front(self, status: str) -> Front:
        chosen = np.zeros(0, int)
        if len(self.f):
            wanted = self._scaled(self._wanted) if len(self._wanted) else self.f[:0]
            chosen = spacing.nearest(self._scaled(self.f), wanted, self._points)
        return Front(self._problem, self.x[chosen], self._problem.signed(self.f[chosen]), self.evals, status)

    def _add(self, x: Float[np.ndarray, " D"]) -> None:
        in_its_own_mode = jax.enable_x64.value if self._problem.calling else self._dtype == np.float64
        with jax.enable_x64(in_its_own_mode):
            f = np.asarray(self._read(x), np.float64)
        self.evals += 1
        self.x = np.concatenate([self.x, x[None]])
        self.f = np.concatenate([self.f.reshape(-1, len(f)), f[None]])

    def _goals(self, targets: Targets) -> list[_Goal]:
        places = self._unscaled(targets.places + 1e-9)  # so that rounding does not shut out a known point
        return list(map(self._goal, np.eye(places.shape[1], dtype=bool)[targets.free], places))

    def _goal(
        self, is_free: Bool[np.ndarray, " objectives"], place: Float[np.ndarray, " objectives"]
    ) -> _Goal:
        padding = (0, _MOST_OBJECTIVES - len(place))
        return _Goal(
            weights=np.pad((is_free + spacing.TRADE) / self._spans, padding),
            bounds=np.pad(np.where(is_free, np.inf, place), padding, constant_values=np.inf),
            spans=np.pad(self._spans, padding, constant_values=1),
        )

    @property
    def _spans(self) -> Float[np.ndarray, " objectives"]:
        """An objective that differs only by rounding is measured by its size."""
        spans = np.ptp(self.f, axis=0)
        sizes = np.abs(self.f).max(0)
        is_real = spans > np.maximum(1e3 * np.finfo(self._dtype).eps * sizes, 1e-14 * spans.max())
        return np.where(is_real, spans, np.maximum(sizes, 1))

    def _scaled(self, f: spacing.Places) -> spacing.Places:
        return (f - self.f.min(0)) / self._spans

    def _unscaled(self, places: spacing.Places) -> spacing.Places:
        return self.f.min(0) + places * self._spans


def _single_objective(problem: Problem) -> Problem:
    """The problem whose `args` are a `_Goal`."""
    xp: ModuleType = np if problem.calling else jnp

    def objective(x: PyTree, goal: _Goal) -> tuple[Numbers, list[object], object]:
        f, g, h = outputs.split(_call(problem, problem.objective, x))
        f = _objectives(problem, f)
        f = xp.concatenate([f, xp.zeros((*f.shape[:-1], _MOST_OBJECTIVES - f.shape[-1]), f.dtype)], axis=-1)
        is_bounded = xp.isfinite(goal.bounds)
        excess = xp.where(is_bounded, (f - xp.where(is_bounded, goal.bounds, 0)) / goal.spans, -1)
        return (goal.weights * f).sum(-1), [excess] if g is None else [excess, g], h

    def without_goal(function: Function) -> Function:
        return lambda x, _: _call(problem, function, x)

    return problem.with_functions(
        objective, *(list(map(without_goal, c)) for c in (problem.ineq, problem.eq))
    )


def _call(problem: Problem, function: Function, x: PyTree) -> object:
    if not problem.calling:  # a NumPy array cannot be indexed by a traced value
        on_device = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, problem.args)
        problem = problem.with_args(on_device)
    return function(x, *problem.extra_arguments)


def _objectives(problem: Problem, returned: Any) -> Float[Numbers, "... objectives"]:
    xp: ModuleType = np if problem.calling else jnp
    axes = 2 if problem.calling and problem.calling.vectorized else 1
    f = outputs.real_array(xp, returned, "the objective")
    f = f.T if isinstance(returned, list | tuple) and axes == 2 else f  # one objective in each item
    if f.ndim != axes or not 2 <= f.shape[-1] <= _MOST_OBJECTIVES:
        raise ValueError(
            f"for pareto_front the objective must return {'rows' if axes == 2 else 'an array'} "
            "of two or three values, "
            f"not shape {f.shape}; a tuple of three is read as (f, g, h), and one objective is for minimize"
        )
    return problem.signed(f * 1.0)


def _objectives_at(problem: Problem, x: Float[Numbers, " D"]) -> Float[Numbers, " objectives"]:
    is_vectorized = problem.calling and problem.calling.vectorized
    x = x.astype(np.float64) if problem.calling else x
    returned = _call(problem, problem.objective, problem.argument(x[None] if is_vectorized else x))
    return _objectives(problem, outputs.split(returned)[0]).ravel()


def _digest(goals: list[_Goal]) -> str:
    """After a time limit, a resumed batch may lead to other goals than before."""
    return hashlib.sha256(np.array(goals).tobytes()).hexdigest()[:8]
