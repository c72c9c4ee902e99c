"""`minimize` and `minimize_batch`: from a call to its results."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import takewhile
from operator import itemgetter
from os import PathLike
from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from problems_jax import Problem, naming
from umoea_jax.execution import hosts
from umoea_jax.execution.batched import BatchedRunner
from umoea_jax.execution.black_box import BlackBoxRunner
from umoea_jax.execution.clock import Clock
from umoea_jax.execution.interrupt import Interrupt, sigterm_heeded
from umoea_jax.execution.job import Job, Progress
from umoea_jax.execution.progress_bar import progress_bar
from umoea_jax.execution.scheduler import Runner, Scheduler
from umoea_jax.execution.simulators.calls import attach
from umoea_jax.execution.threaded import ThreadedRunner
from umoea_jax.execution.traced import TracedRunner, raising_model_explained
from umoea_jax.execution.verification import check_reach, doubt_about
from umoea_jax.results.result import Result, Setup
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.request import Request, as_seeds
from umoea_jax.sensitivity.optimality import optimality
from umoea_jax.support.jax_internals import is_key, without_mesh

T = TypeVar("T")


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
    patience: int | None = None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Solve a problem in independent runs, one for each seed.

    Args:
        seeds: a count n (seeds 0 … n−1) or a sequence; by default 8, or 1 for a black box.
        max_evals: a hard cap on each run's evaluations; by default 20,000 for each variable.
        algorithm: "united" (the default), "paper", or an `Algorithm`.
        x0: a point or several, to evaluate first; or an earlier `Result`, whose runs then each continue
            from their own best point and population, as when `args` have changed.
        target: a run stops once it holds a feasible point with f ≤ target (≥ if it is maximised).
        gradients: "auto" (autodiff where JAX can, else finite differences), "finite" or "off".
        checkpoint: a file that keeps the progress. The same call again continues from it.
        progress: whether to show a bar; by default, in a terminal and for long work.
        time_limit: seconds of search for the whole call, shared among the runs. Compiling does not count.
        dtype: "float64" or "float32". JAX's global setting is left as it is.
        execution: "threads" (the default on a CPU) or "vmap" (the default on accelerators).
        patience: a run stops, as "converged", after so many evaluations without real progress.
        callback: is given the runs so far as a `Result`, at least once a second of search. If it returns a
            true value or raises StopIteration, the call ends.

    Ctrl-C returns the runs so far, with the status "interrupted". An exception from a black box passes
    through, with the point as its attribute `x` and the runs so far as `result`.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, dtype, patience)
    job = _job(request, [problem], seeds, x0)
    with sigterm_heeded():
        return _solve(job, itemgetter(0), checkpoint, progress, time_limit, execution, callback)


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
    patience: int | None = None,
    callback: Callable[[list[Result]], object] | None = None,
) -> list[Result]:
    """Solve the problem for many values of its `args` with one compilation; one `Result` for each.

    `args` is a list of values, or one pytree whose arrays have the instances along their first axis. The
    other arguments are `minimize`'s. After Ctrl-C, and for `callback`, the list ends with the last instance
    that was begun.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, dtype, patience)
    job = _job(request, _instances(problem, args), seeds, x0)
    with sigterm_heeded():
        return _solve(job, list, checkpoint, progress, time_limit, execution, callback)


def _job(
    request: Request, instances: list[Problem], seeds: int | Sequence[int] | np.ndarray | None, x0: PyTree
) -> Job:
    if request.problem.calling and request.problem.calling.vectorized:
        request = _in_wide_batches(request)
    if seeds is None:
        seeds = x0.seeds if isinstance(x0, Result) else 1 if request.problem.calling else 8
    seeds = as_seeds(seeds, len(instances))
    guesses = _continued(request, x0, len(seeds)) if isinstance(x0, Result) else request.starting_points(x0)
    return Job(request, instances, seeds, guesses)


def _in_wide_batches(request: Request) -> Request:
    """A generation costs the host the same whatever its size, so a large budget is spent in large ones."""
    algorithm = request.algorithm
    wide = min(128, request.max_evals // 250)
    if algorithm.batch_size or wide <= request.batch:
        return request
    return replace(request, algorithm=replace(algorithm, batch_size=wide))


def _solve(
    job: Job,
    present: Callable[[list[Result]], T],
    checkpoint: str | PathLike[str] | None,
    progress: bool | None,
    time_limit: float | None,
    execution: str | None,
    callback: Callable[[T], object] | None,
) -> T:
    """`present` turns the results of the instances into what the caller gets."""
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if execution not in (None, "threads", "vmap"):
        raise ValueError(f"execution must be None, 'threads' or 'vmap', not {execution!r}")
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback must be a function of the runs so far, not {callback!r}")
    clock = Clock()
    deadline = time_limit or math.inf
    request = job.request
    runs = hosts.own_runs(job)
    black_box = request.problem.calling is not None
    stopped = "time limit"
    interrupt = Interrupt(saves=checkpoint is not None)

    callers_mode = jax.enable_x64.value

    def watch(known: dict[int, Progress]) -> bool:
        results = _results(runner, known, "unfinished")
        try:
            with jax.enable_x64(callers_mode):
                return bool(callback and results and callback(present(results)))
        except StopIteration:
            return True

    # A black box's functions run in the caller's own JAX mode.
    with without_mesh(), nullcontext() if black_box else jax.enable_x64(request.dtype == np.float64):
        with clock.stopped():
            runner = _runner(job, execution, len(runs), interrupt, clock, deadline)
        known, save = ({}, None) if checkpoint is None else runner.resume(checkpoint)
        try:
            with (
                interrupt,
                runner.setting(),
                nullcontext() if black_box else raising_model_explained(),
                progress_bar(request.problem.name or "solving", progress) as report,
            ):
                scheduler = Scheduler(
                    runner, known, clock, deadline, report, save, request.max_evals, interrupt
                )
                if scheduler.run(runs, watch if callback else None):
                    stopped = "callback"
                interrupt.check()
        except KeyboardInterrupt:
            if not known:
                raise
            stopped = "interrupted"
            warnings.warn(f"interrupted: the result holds {len(known)} of {len(job)} runs", stacklevel=3)
        except Exception as error:
            if results := _results(runner, known, "error"):
                attach(error, "The runs so far are in this exception's `result`.", result=present(results))
            raise
    everything = hosts.gather(job, known)
    if save and everything is not known:
        save(everything)
    if not (results := _results(runner, everything, stopped)):
        raise TimeoutError(
            f"the first call of the black box had not ended when time_limit={time_limit} was over"
        )
    try:
        for instance in {0, len(results) - 1}:
            _verify(runner, instance, results[instance])
    except (RuntimeError, ValueError) as error:
        attach(error, "The runs are in this exception's `result`.", result=present(results))
        raise
    return present(results)


def _verify(runner: Runner, instance: int, result: Result) -> None:
    check_reach(runner.job.request.problem, result._best_outcome)
    if isinstance(runner, TracedRunner):
        with without_mesh(), runner.precision():
            result._doubt = doubt_about(runner.model, runner.data(instance), result._best_outcome)
        if result._doubt:
            warnings.warn(result._doubt, stacklevel=4)


def _runner(
    job: Job, execution: str | None, local_runs: int, interrupt: Interrupt, clock: Clock, deadline: float
) -> Runner:
    if job.request.problem.calling:
        return BlackBoxRunner(job, interrupt, clock, deadline)
    if execution == "vmap" or (execution is None and jax.default_backend() != "cpu"):
        return BatchedRunner(job, local_runs)
    return ThreadedRunner(job, local_runs)


def _results(runner: Runner, known: dict[int, Progress], stopped: str) -> list[Result]:
    """One for each instance, up to the first that no run has begun."""
    job = runner.job
    setup = Setup.of(job.request)
    count = len(job.seeds)
    begun = (
        [run for run in range(start, start + count) if run in known] for start in range(0, len(job), count)
    )
    return [
        Result._of_runs(
            setup,
            job.seeds[np.array(runs) % count],
            [known[run].outcome for run in runs],
            stopped,
            partial(optimality, runner.model, runner.data(instance))
            if isinstance(runner, TracedRunner)
            else None,
        )._with_calls([known[run].calls for run in runs])
        for instance, runs in enumerate(takewhile(len, begun))
    ]


def _continued(request: Request, earlier: Result, count: int) -> np.ndarray:
    """For each run, the best point and the population of the run in the same row of an earlier result."""
    dim = request.problem.dim
    if earlier.population.shape[::2] != (count, dim):
        raise ValueError(
            f"x0 is a result of {len(earlier)} runs with {earlier.population.shape[2]} variables, "
            f"but this call has {count} runs with {dim}; x0=result.best.x starts any number from one point"
        )
    setup = Setup.of(request)
    batch = request.batch
    points = np.concatenate([earlier._outcome.x[:, None], earlier.population], axis=1)[:, :batch]
    return np.clip(points, setup.lower, setup.upper)


def _instances(problem: Problem, args: PyTree) -> list[Problem]:
    values = args if isinstance(args, list) else _rows(args)
    if not values:
        raise ValueError("args holds no instance")
    instances = list(map(problem.with_args(values[0]).with_args, values))
    if problem.calling:
        return instances
    layouts = [(jax.tree.structure(p), list(map(np.shape, jax.tree.leaves(p)))) for p in instances]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError("every instance in args must have the same structure and shapes")
    # A list such as [0, 0.5] mixes integers and floats; one compilation needs one type.
    columns = [c if is_key(c[0]) else np.stack(c) for c in zip(*map(jax.tree.leaves, instances), strict=True)]
    instances = [jax.tree.unflatten(layouts[0][0], leaves) for leaves in zip(*columns, strict=True)]
    instances[0].constraint_names = problem.constraint_names  # it is the one that is traced
    return instances


def _rows(args: PyTree) -> list[PyTree]:
    """The instances along the first axis of a pytree's arrays."""
    columns, structure = jax.tree.flatten(args, is_leaf=lambda node: isinstance(node, list))
    columns = [column if is_key(column) else np.asarray(column) for column in columns]
    sizes = {column.shape[:1] for column in columns}
    if len(sizes) != 1 or sizes == {()}:
        raise ValueError(
            "args must be a list of instances, or arrays that share the length of their first axis"
        )
    orders = naming.key_orders(args)
    return [naming.in_order(jax.tree.unflatten(structure, row), orders) for row in zip(*columns, strict=True)]
