"""`minimize` and `minimize_batch`: from a call to its results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from os import PathLike
from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from problems_jax import Problem, naming
from umoea_jax.api.ending import to_the_end
from umoea_jax.api.solve import RunOptions, Solve
from umoea_jax.results.result import Result, Setup
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.job import Job
from umoea_jax.search.patience import PatienceOption
from umoea_jax.search.request import Request, as_seeds
from umoea_jax.support.jax_internals import is_key

_WIDEST, _LEAST_GENERATIONS = 128, 250  # of a vectorised black box's batches

T = TypeVar("T")
Seeds = int | Sequence[int] | np.ndarray | None


def minimize(
    problem: Problem,
    *,
    seeds: int | Sequence[int] | np.ndarray | None = None,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    x0: PyTree = None,
    target: float | None = None,
    gradients: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    dtype: DTypeLike = "float64",
    execution: str | None = None,
    patience: PatienceOption = None,
    callback: Callable[[Result], object] | None = None,
    record: bool = False,
) -> Result:
    """Solve a problem in independent runs, one for each seed.

    Any exception, Ctrl-C's too, has the runs so far as its attribute `result`, and one from a black box has
    the point as `x`. In a notebook or at a prompt, Ctrl-C returns the runs, with the status "interrupted".

    Args:
        problem: a `Problem`, or a `Problem.black_box`.
        seeds: a count n (seeds 0 … n−1) or a sequence; by default 8, or 1 for a black box, or for
            "local" one for each point of `x0`.
        max_evals: a hard cap on each run's evaluations; by default 20,000 for each variable.
        algorithm: "united" (the default), "paper", "local" (one descent in each run), or an `Algorithm`.
        x0: a point or several, to evaluate first; or an earlier `Result`, whose runs then each continue
            from their own best point and population, as when `args` have changed.
        target: a run stops once it holds a feasible point with f ≤ target (≥ if it is maximised).
        gradients: "auto" (autodiff where JAX can, else finite differences), "finite" or "off".
        checkpoint: a file that keeps the progress. The same call again continues from it, also
            with a larger `max_evals` or more `seeds`.
        progress: whether to show a bar; by default, in a terminal and for long work.
        time_limit: seconds of search for the whole call, shared among the runs. Compiling does not count.
        dtype: "float64" or "float32". JAX's global setting is left as it is.
        execution: "threads" on the CPU, or "vmap" on JAX's default devices. By default an accelerator gets
            the jobs that can fill it; `result.plan` says what was chosen.
        patience: a run stops, as "converged", after so many evaluations without real progress. "auto" stops
            it the sooner, the more of its searches have arrived at its best value.
        callback: is given the runs so far as a `Result`, at least once a second of search. If it returns a
            true value or raises StopIteration, the call ends.
        record: whether to keep every call in `result.evaluations`.

    Returns:
        A `Result` with a row for each run. Print it; `best` is the best run.

    Raises:
        ValueError: for a bad option, a job past a limit, or the checkpoint of another call.
        TypeError: if JAX cannot trace the functions.
        BlockingIOError: if another job is using the checkpoint.

    Examples:
        >>> from umoea_jax import Problem, minimize
        >>> problem = Problem(lambda x: ((x - 2) ** 2).sum(), [-4, -4], [4, 4], ineq=lambda x: x.sum() - 2)
        >>> best = minimize(problem, seeds=4, max_evals=3000).best
        >>> print(best.x.round(4), round(best.f, 6), best.feasible)
        [1. 1.] 2.0 True
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, dtype, patience, record)
    run_options = RunOptions(checkpoint, progress, time_limit, execution, callback)
    return _solve(_job(request, [problem], seeds, x0), run_options, itemgetter(0))


def minimize_batch(
    problem: Problem,
    args: PyTree,
    *,
    seeds: int | Sequence[int] | np.ndarray | None = None,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    x0: PyTree = None,
    target: float | None = None,
    gradients: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    dtype: DTypeLike = "float64",
    execution: str | None = None,
    patience: PatienceOption = None,
    callback: Callable[[list[Result]], object] | None = None,
    record: bool = False,
) -> list[Result]:
    """Solve the problem for many values of its `args`, with one compilation.

    Args:
        problem: one whose functions take `args`.
        args: a list of values, or one pytree whose arrays have the instances along their first axis.
        x0: as for `minimize`, or a list with a `Result` for each instance, such as this function returned.
        callback: is given the list of results so far, which ends with the last that was begun.
        seeds, max_evals, algorithm, target, gradients, patience, record: as for `minimize`, for each
            instance.
        checkpoint, progress, time_limit, dtype, execution: as for `minimize`, for the whole call.

    Returns:
        A `Result` for each instance. One that was never begun has `evals` 0 and f NaN.

    Raises:
        ValueError: if the instances differ in structure or shape, or as `minimize` does.

    Examples:
        >>> from umoea_jax import Problem, minimize_batch
        >>> problem = Problem(lambda x, p: ((x - p) ** 2).sum(), [-4, -4], [4, 4], args=0.0)
        >>> results = minimize_batch(problem, [1.0, 5.0], seeds=2, max_evals=3000)
        >>> [round(float(result.best.f), 6) for result in results]
        [0.0, 2.0]
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, dtype, patience, record)
    run_options = RunOptions(checkpoint, progress, time_limit, execution, callback)
    return _solve(batch_job(request, args, seeds, x0), run_options, list)


def batch_job(request: Request, args: PyTree, seeds: Seeds, x0: PyTree) -> Job:
    count = len(args) if isinstance(args, list) else _columns(args)[0][0].shape[0]
    as_seeds(_seeds_or_default(request, seeds, x0), count)  # too many are refused before they are made
    return _job(request, _instances(request.problem, args), seeds, x0)


def _solve(job: Job, run_options: RunOptions, present: Callable[[list[Result]], T]) -> T:
    return to_the_end(Solve(job, run_options, present))


def _seeds_or_default(request: Request, seeds: Seeds, x0: PyTree) -> Seeds:
    if seeds is not None:
        return seeds
    if earlier := _results_in(x0):
        return earlier[0].seeds
    if request.is_local and (points := request.starting_points(x0)) is not None:
        return len(points)
    return 1 if request.problem.calling else 8


def _results_in(x0: PyTree) -> list[Result]:
    items = list(x0) if isinstance(x0, list | tuple) else [x0]
    return items if all(isinstance(item, Result) for item in items) else []


def _job(request: Request, instances: list[Problem], seeds: Seeds, x0: PyTree) -> Job:
    if request.problem.calling and request.problem.calling.vectorized:
        request = _in_wide_batches(request)
    seeds = as_seeds(_seeds_or_default(request, seeds, x0), len(instances))
    return Job(request, instances, seeds, _guesses(request, x0, len(instances), len(seeds)))


def _guesses(request: Request, x0: PyTree, instances: int, seeds: int) -> np.ndarray | None:
    """As `Job` holds them."""
    if isinstance(x0, Result):
        if len(x0) != seeds:
            raise ValueError(
                f"x0 is a result of {len(x0)} runs, but this call has {seeds} runs; "
                "x0=result.best.x starts any number from one point"
            )
        return _continued(request, [x0], seeds)
    if earlier := _results_in(x0):
        if len(earlier) != instances:
            raise ValueError(
                f"x0 has {len(earlier)} results, but there must be one for each of {instances} instances"
            )
        return _continued(request, earlier, seeds)
    points = request.starting_points(x0)
    if points is None or not request.is_local or len(points) == 1:
        return points
    if len(points) > seeds:
        raise ValueError(
            f"x0 has {len(points)} points, and each descent starts from one; raise seeds from {seeds}"
        )
    return points[np.arange(seeds) % len(points), None]


def _in_wide_batches(request: Request) -> Request:
    """A generation costs the host the same whatever its size, so a large budget is spent in large ones."""
    wide = min(_WIDEST, request.max_evals // _LEAST_GENERATIONS)
    is_settled = request.algorithm.batch_size or wide <= request.batch
    return request if is_settled else replace(request, batch_size=wide)


def _continued(request: Request, earlier: list[Result], seeds: int) -> np.ndarray:
    """For each run, the best point and the population of the run in its row, or else of the best run."""
    dim = request.problem.dim
    rows = []
    for result in earlier:
        if result.population.shape[2] != dim:
            raise ValueError(
                f"x0 is a result with {result.population.shape[2]} variables, but this call has {dim}"
            )
        points = np.concatenate([result._outcome.x[:, None], result.population], axis=1)
        rows.append(points if len(result) == seeds else points[[result._best_index] * seeds])
    setup = Setup.of(request)
    width = min(points.shape[1] for points in rows)
    return np.clip(np.concatenate([points[:, :width] for points in rows]), setup.lower, setup.upper)


def _instances(problem: Problem, args: PyTree) -> list[Problem]:
    values = args if isinstance(args, list) else _rows(args)
    if not values:
        raise ValueError("args holds no instance")
    instances = list(map(problem.with_args(values[0]).with_args, values))
    if problem.calling:
        return instances
    flat = list(map(jax.tree.flatten, instances))
    layouts = [(structure, list(map(np.shape, leaves))) for leaves, structure in flat]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError("every instance in args must have the same structure and shapes")
    # A list such as [0, 0.5] mixes integers and floats; one compilation needs one type.
    columns = [c if is_key(c[0]) else np.stack(c) for c in zip(*(leaves for leaves, _ in flat), strict=True)]
    instances = [jax.tree.unflatten(layouts[0][0], leaves) for leaves in zip(*columns, strict=True)]
    instances[0].constraint_names = problem.constraint_names  # it is the one that is traced
    return instances


def _rows(args: PyTree) -> list[PyTree]:
    """The instances along the first axis of a pytree's arrays."""
    columns, structure = _columns(args)
    orders = naming.key_orders(args)
    return [naming.in_order(jax.tree.unflatten(structure, row), orders) for row in zip(*columns, strict=True)]


def _columns(args: PyTree) -> tuple[list[np.ndarray], PyTree]:
    columns, structure = jax.tree.flatten(args, is_leaf=lambda node: isinstance(node, list))
    columns = [column if is_key(column) else np.asarray(column) for column in columns]
    sizes = {column.shape[:1] for column in columns}
    if len(sizes) != 1 or sizes == {()}:
        raise ValueError(
            "args must be a list of instances, or arrays that share the length of their first axis"
        )
    return columns, structure
