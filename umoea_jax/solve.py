"""`minimize` and `minimize_batch`: from a call to its results."""

from __future__ import annotations

import math
import numbers
import time
import warnings
from collections.abc import Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np

from problems_jax import Problem
from umoea_jax.algorithm import Algorithm
from umoea_jax.execution import hosts
from umoea_jax.execution.black_box import BlackBoxRunner
from umoea_jax.execution.checkpoint import Checkpoint
from umoea_jax.execution.job import Job, Progress
from umoea_jax.execution.progress_bar import progress_bar
from umoea_jax.execution.scheduler import Runner, Scheduler
from umoea_jax.execution.traced import TracedRunner
from umoea_jax.request import Request, as_seeds
from umoea_jax.result import Result, Setup


def minimize(
    problem: Problem,
    *,
    seeds: int | Sequence[int] | np.ndarray | None = None,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    x0: Any = None,
    target: float | None = None,
    gradients: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    dtype: Any = "float64",
    execution: str | None = None,
) -> Result:
    """Solve a problem in independent runs, one for each seed.

    Args:
        seeds: a count n (seeds 0 … n−1) or a sequence; by default 8, or 1 for a black box.
        max_evals: a hard cap on each run's evaluations; by default 20,000 for each variable.
        algorithm: "united" (the default), "paper", or an `Algorithm`.
        x0: a point or several, to evaluate first; or an earlier `Result`, whose runs then each continue
            from their own best point and population, as when `args` have changed.
        target: a run stops once it holds a feasible point with f ≤ target.
        gradients: "auto" (autodiff where JAX can, else finite differences), "finite" or "off".
        checkpoint: a file that keeps the progress. The same call again continues from it.
        progress: whether to show a bar; by default, in a terminal and for long work.
        time_limit: seconds for the whole call, shared among the runs. Compiling counts, but is never cut.
        dtype: "float64" or "float32". JAX's global setting is left as it is.
        execution: "threads" (the default on a CPU) or "vmap" (the default on accelerators).

    Ctrl-C returns the runs so far, with the status "interrupted". An exception from a black box passes
    through, with the point as its attribute `x` and the runs so far as `result`.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, dtype)
    (result,) = _solve(request, [problem], seeds, x0, checkpoint, progress, time_limit, execution)
    assert result is not None
    return result


def minimize_batch(
    problem: Problem,
    args: Any,
    *,
    seeds: int | Sequence[int] | np.ndarray | None = None,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    x0: Any = None,
    target: float | None = None,
    gradients: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    dtype: Any = "float64",
    execution: str | None = None,
) -> list[Result]:
    """Solve the problem for many values of its `args` with one compilation; one `Result` for each.

    `args` is a list of values, or one pytree whose arrays have the instances along their first axis. The
    other arguments are `minimize`'s. After Ctrl-C the list ends with the last instance that was begun.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, dtype)
    instances = [problem.with_args(value) for value in _instances(args)]
    shapes = [jax.tree.map(np.shape, instance._args) for instance in instances] if not problem.calling else []
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError("every instance in args must have the same structure and shapes")
    results = _solve(
        request, _common_dtypes(instances), seeds, x0, checkpoint, progress, time_limit, execution
    )
    begun = next((i for i, result in enumerate(results) if result is None), len(results))
    return results[:begun]  # type: ignore[return-value]


def _solve(
    request: Request,
    instances: list[Problem],
    seeds: Any,
    x0: Any,
    checkpoint: str | PathLike[str] | None,
    progress: bool | None,
    time_limit: float | None,
    execution: str | None,
) -> list[Result | None]:
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    deadline = time.monotonic() + (time_limit or math.inf)
    if seeds is None:
        seeds = x0.seeds if isinstance(x0, Result) else 1 if request.problem.calling else 8
    seeds = as_seeds(seeds, len(instances))
    guesses = _continued(request, x0, len(seeds)) if isinstance(x0, Result) else request.starting_points(x0)
    job = Job(request, instances, seeds, guesses)
    runs, black_box = hosts.own_runs(job), request.problem.calling is not None

    # A black box's functions run in the caller's own JAX mode.
    with jax.enable_x64(jax.enable_x64.value if black_box else request.dtype == np.float64):
        runner: Runner = BlackBoxRunner(job) if black_box else TracedRunner(job, execution, len(runs))
        file = None if checkpoint is None else Checkpoint(checkpoint, job, runner.fingerprint)
        known, stopped = file.load() if file else {}, "time limit"
        try:
            with progress_bar(request.problem.name or "solving", progress) as report:
                Scheduler(runner, known, deadline, report, file and file.save, request.max_evals).run(runs)
        except KeyboardInterrupt:
            if not known:
                raise
            stopped = "interrupted"
            warnings.warn(
                f"interrupted: the result holds the {len(known)} of {len(job)} runs begun", stacklevel=3
            )
        except Exception as error:
            if known:
                results = _results(job, known, "error")
                error.result = results[0] if len(results) == 1 else results  # type: ignore[attr-defined]
                error.add_note("The runs so far are in this exception's attribute `result`.")
            raise
    everything = hosts.gather(job, known)
    if file and everything is not known:
        file.save(everything)
    return _results(job, everything, stopped)


def _results(job: Job, known: dict[int, Progress], stopped: str) -> list[Result | None]:
    setup, count = Setup.of(job.request), len(job.seeds)
    results: list[Result | None] = []
    for index, problem in enumerate(job.instances):
        begun = [k for k in range(count) if index * count + k in known]
        outcomes = [known[index * count + k].outcome for k in begun]
        results.append(
            Result._of_runs(setup, job.seeds[begun], outcomes, stopped, problem) if begun else None
        )
    return results


def _continued(request: Request, earlier: Result, count: int) -> np.ndarray:
    """For each run, the best point and the population of the run in the same row of an earlier result."""
    dim = request.problem.dim
    if earlier.population.shape[::2] != (count, dim):
        raise ValueError(
            f"x0 is a result of {len(earlier)} runs with {earlier.population.shape[2]} variables, "
            f"but this call has {count} runs with {dim}"
        )
    setup, batch = Setup.of(request), request.machine(0, 0).batch
    points = np.concatenate([earlier._outcome.x[:, None], earlier.population], axis=1)[:, :batch]
    return np.clip(points, setup.lower, setup.upper)


def _instances(args: Any) -> list[Any]:
    if not isinstance(args, list):
        sizes = {
            np.shape(leaf)[:1] for leaf in jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, list))
        }
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(
                "args must be a list of instances, or arrays that share the length of their first axis"
            )
        arrays = jax.tree.map(np.asarray, args, is_leaf=lambda node: isinstance(node, list))
        args = [jax.tree.map(lambda a, i=i: a[i], arrays) for i in range(sizes.pop()[0])]
    if not args:
        raise ValueError("args holds no instance")
    return args


def _common_dtypes(instances: list[Problem]) -> list[Problem]:
    """A list such as [0, 0.5] mixes integers and floats; one compilation needs one type."""
    if instances[0].calling:
        return instances
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *instances)
    return [jax.tree.map(lambda a, i=i: a[i, ...], stacked) for i in range(len(instances))]
