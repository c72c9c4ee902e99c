"""A problem that changes over time: runs that continue, beside runs that start afresh."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from problems_jax import Problem
from problems_jax.variables import PyTree
from umoea_jax.results import drawing
from umoea_jax.results.table import Table
from umoea_jax.studies.experiments.experiment import Experiment, StudyOptions, whole
from umoea_jax.studies.experiments.parameters import our_own
from umoea_jax.studies.experiments.problem_selection import protocol_gradients, select
from umoea_jax.studies.experiments.study import Study, conclude
from umoea_jax.studies.statistics.comparison import compare_runs
from umoea_jax.studies.statistics.published import Cell
from umoea_jax.studies.statistics.runs import Runs
from umoea_jax.support.types import Numbers, Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVALS_PER_VARIABLE = 1_000


def tracking_study(
    problem: str | Problem = "cec2010/C07",
    args: Sequence[PyTree] | None = None,
    *,
    dim: int | None = None,
    steps: int = 10,
    drift: float = 0.002,
    **options: Unpack[StudyOptions],
) -> Study:
    """Solve a problem that changes, at each step both from the previous result and afresh.

    `max_evals` is for one step, and by default 1,000 for each variable.

    Args:
        problem: a full name or a `Problem`.
        args: its data at each step. Without them, a continuous JAX problem is evaluated at x − offset while
            the box stays, and the offset takes a fixed random walk.
        dim: of a scalable problem.
        steps, drift: of that walk: its positions, and the deviation of a move as a share of the box.
        **options: those of every study; see `StudyOptions`.

    Returns:
        A `Study` with the tables `results`, `tests` and `runs`.

    Raises:
        ValueError: for a bad problem or option, or if `out` holds the study with other settings.
    """
    our_own(options.get("algorithm"), "cannot continue from an earlier result")
    if len(cells := select(problem, dim)) > 1:
        raise ValueError("tracking takes one problem, not a suite")
    (((name, size), moving),) = cells.items()
    options["max_evals"] = (
        _EVALS_PER_VARIABLE * size if options.get("max_evals") is None else options["max_evals"]
    )
    options["gradients"] = options.get("gradients") or protocol_gradients(moving)
    if args is None:
        moving, args = _drifting(moving, whole("steps", steps, 2), drift)
    elif moving.args is None or len(args) < 2:
        raise ValueError("tracking needs a problem that has args, and two or more values for them")
    experiment = Experiment(f"tracking-{name}-D{size}", 2 * len(args), **options)
    runs: dict[str, dict[Cell, Runs]] = {"continued": {}, "afresh": {}}
    previous = None
    for step, value in enumerate(args):
        cell = (f"{name} step {step}", size)
        now = moving.with_args(value)
        previous = experiment.solve(now, "continued", cell=cell, x0=previous)
        runs["continued"][cell] = Runs.of(previous)
        runs["afresh"][cell] = Runs.of(experiment.solve(now, "afresh", cell=cell))

    tests = compare_runs(runs, atol=None)
    medians = [[r.sign * np.median(r.scores) for r in cells.values()] for cells in runs.values()]
    shares = [[r.feasible.mean() for r in cells.values()] for cells in runs.values()]
    table = Table(
        ["step", *(f"{way}_{what}" for what in ("median", "feasible") for way in runs), "continuing_is"],
        zip(range(len(args)), *medians, *shares, tests["verdict"], strict=True),
        f"{name} on the move: {experiment.algorithm.name}, {experiment.max_evals:,} evaluations a step",
        "An infeasible run counts as inf. Verdicts are by rank-sum tests with Holm's correction.",
    )
    return conclude(experiment, {"results": table, "tests": tests}, partial(_draw, runs, table.title))


def _drifting(problem: Problem, steps: int, drift: float) -> tuple[Problem, list[np.ndarray]]:
    """The problem at x − offset, and the offsets."""
    if problem.calling or problem.variables.discrete.any():
        raise ValueError("a black box or a problem with integers cannot be made to drift; give its args")
    if not 0 < drift <= 1:
        raise ValueError(f"drift is a share of the box, above 0 and at most 1, not {drift}")
    lower, upper = problem.flat_bounds
    if not np.isfinite(upper - lower).all():
        raise ValueError("drift is a share of the box, so it needs finite bounds; give the problem's args")
    moves = np.random.default_rng(0).normal(size=(steps, problem.dim)) * drift * (upper - lower)
    offsets = np.cumsum(moves, axis=0) - moves[0]

    def shifted(x: Point, offset: Point) -> tuple[Numbers, Numbers, Numbers]:
        f, g, h = problem.evaluate_flat(x - offset)
        return problem.signed(f), g, h

    name = f"{problem.name or 'problem'} drifting by {drift}"
    eq_tol = None if problem.exact else problem.eq_tol
    moving = Problem(
        shifted, lower, upper, args=offsets[0], eq_tol=eq_tol, name=name, maximize=problem.maximize
    )
    return moving, list(offsets)


def _draw(runs: dict[str, dict[Cell, Runs]], title: str, ax: Axes) -> None:
    for way, cells in runs.items():
        scores = np.array([entry.sign * entry.scores for entry in cells.values()]).T
        drawing.band(ax, np.arange(len(cells)), scores, way, marker="o")
    drawing.fit_scale(ax)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="f: median, and 10% to 90% of runs", title=drawing.literal(title))
    ax.legend()
