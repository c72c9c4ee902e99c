"""How the evaluations needed to reach a target grow with the dimension: section IV-B of the paper."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

import problems_jax
from problems_jax import Problem
from umoea_jax.results import drawing
from umoea_jax.results.table import Table, Value
from umoea_jax.studies.experiments.experiment import Experiment, StudyOptions
from umoea_jax.studies.experiments.problem_selection import as_dims, select
from umoea_jax.studies.experiments.study import Study, conclude

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAPER_CASE = ("cec2010/C07", 1e-4)
_PAPER_COEFFICIENTS = (139.2, 7820.0, -2017.0)
_PAPER_FIT = ("published", *_PAPER_COEFFICIENTS, 0.9968)


def scaling_study(
    problem: str | Callable[[int], Problem] = "cec2010/C07",
    *,
    dims: Sequence[int] = (5, 10, 15, 20, 25, 30),
    target: float = 1e-4,
    **options: Unpack[StudyOptions],
) -> Study:
    """How the evaluations that a target needs grow with the dimension, by default in 50 runs.

    The fit is the least-squares quadratic through the mean evaluations, beside the paper's on C07. That mean
    is over the runs that arrived, so it flatters an algorithm that often fails; `expected_evals` charges the
    others' cost to the arrivals.

    Args:
        problem: the name of a scalable one, or a function from a dimension to a `Problem`.
        dims: the dimensions.
        target: a run arrives at a feasible f as good as this.
        **options: those of every study; see `StudyOptions`.

    Returns:
        A `Study` with the tables `results`, `fit` and `runs`.

    Raises:
        ValueError: for a bad problem or option, or if `out` holds the study with other settings.
        TypeError: if `problem` is neither of those.
    """
    if not (isinstance(problem, str) or callable(problem)):
        raise TypeError(
            "scaling needs a scalable problem's name, or a function from a dimension to a Problem"
        )
    if not math.isfinite(target):
        raise ValueError(f"target must be a finite number, not {target}")
    make = partial(problems_jax.load, problem) if isinstance(problem, str) else problem
    cells = select([make(dim) for dim in sorted(as_dims(dims))], None)
    (name, _), first = next(iter(cells.items()))
    options.setdefault("runs", 50)
    experiment = Experiment(f"scaling-{name}", len(cells), **options)
    rows: list[list[float | None]] = []
    means: list[tuple[float, float]] = []
    for (_, dim), sized in cells.items():
        result = experiment.solve(sized, target=float(target))
        arrived = result.status == "target"
        count = arrived.sum()
        median = np.median(np.where(arrived, result.evals, np.inf))
        mean = result.evals[arrived].mean() if count else None
        expected = result.evals.sum() / count if count else None
        if mean is not None:
            means.append((dim, mean))
        rows.append([dim, len(result), len(result) - count, mean, median, expected])

    fits = quadratic_fit(experiment.algorithm.name, means)
    columns = ["dim", "runs", "never_arrived", "mean_evals", "median_evals", "expected_evals"]
    if (first.name, target) == _PAPER_CASE:
        fits.append(_PAPER_FIT)
        columns = [*columns, "paper_fit"]
        rows = [
            [*row, float(np.polyval(_PAPER_COEFFICIENTS, dim))]
            for row, (_, dim) in zip(rows, cells, strict=True)
        ]
    table = Table(
        columns,
        rows,
        f"{name}: evaluations to reach f {'≥' if first.maximize else '≤'} {target:g}",
        "The mean is over the runs that arrived. The median counts the others as inf, and the expected "
        "number divides all evaluations spent by the arrivals.",
    )
    note = "A fit needs arrivals at three dimensions, and R² at four."
    fit = Table(["algorithm", "a", "b", "c", "r_squared"], fits, "Mean evaluations ≈ a·D² + b·D + c", note)
    return conclude(experiment, {"results": table, "fit": fit}, partial(_draw, table, fit))


def quadratic_fit(label: str, points: Sequence[tuple[float, float]]) -> list[Sequence[Value]]:
    """The row of the least-squares fit, or none for too few points."""
    if len(points) < 3:
        return []
    x, y = np.array(points, float).T
    coefficients = np.polyfit(x, y, 2)
    unexplained = np.sum((y - np.polyval(coefficients, x)) ** 2)
    total = np.sum((y - y.mean()) ** 2)
    return [(label, *coefficients, 1 - unexplained / total if len(x) > 3 and total else None)]


def _draw(table: Table, fit: Table, ax: Axes) -> None:
    dims = table["dim"]
    means = np.array(table["mean_evals"], float)
    (dots,) = ax.plot(dims, means, "o", label="mean of the runs that arrived")
    grid = np.linspace(min(dims), max(dims), 100)
    for row in fit.rows:
        label, *coefficients, r_squared = row
        colour = "0.4" if row == _PAPER_FIT else dots.get_color()
        dashes = "--" if row == _PAPER_FIT else "-"
        name = drawing.literal(label) + ("" if r_squared is None else f", R² = {r_squared:.4f}")
        ax.plot(grid, np.polyval(np.array(coefficients), grid), label=name, color=colour, linestyle=dashes)
    # Under the dimension, because where no run arrived there is no point to label.
    missed = [
        f"\n{n} of {runs}" * (n > 0) for n, runs in zip(table["never_arrived"], table["runs"], strict=True)
    ]
    ax.set_xticks(dims, [f"{dim}{note}" for dim, note in zip(dims, missed, strict=True)])
    ax.set_xlabel("dimension" + ", and the runs that never arrived" * any(missed))
    ax.set(ylabel="evaluations", title=drawing.literal(table.title), ylim=(0, None))
    ax.legend()
