"""Several algorithms over a set of problems, in one figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from umoea_jax.results import drawing
from umoea_jax.studies.statistics.cells import Results, with_histories
from umoea_jax.studies.statistics.comparison import rank_algorithms
from umoea_jax.studies.statistics.convergence import arrivals, scores
from umoea_jax.studies.statistics.inference import check_alpha, nemenyi
from umoea_jax.studies.statistics.published import Cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRECISIONS = np.logspace(2, -8, 51)  # COCO's (Hansen et al., 2021)
_INCHES_A_LINE = 0.19


def ecdf(
    results: Results,
    *,
    optima: Mapping[Cell, float] | None = None,
    precisions: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of targets reached, against evaluations, over the problems that all algorithms have.

    A run reaches a target when it holds a feasible point that is so near the optimum in f. Each problem
    weighs the same.

    Args:
        results: `{algorithm: {(problem, dim): Result}}`, such as a study's.
        optima: by `(problem, dim)`; by default the best feasible f of any run.
        precisions: the targets' distances from the optimum; by default 51 from 100 down to 1e-8.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: if an entry is not a `Result`.
        ValueError: if no problem is shared, or `optima` or `precisions` do not fit.
    """
    table = with_histories(results)
    gaps = _PRECISIONS if precisions is None else np.asarray(precisions, float)
    if gaps.ndim != 1 or not gaps.size or not np.all(np.isfinite(gaps) & (gaps >= 0)):
        raise ValueError(f"precisions must be a list of numbers from 0 up, not {precisions!r}")
    if unknown := [cell for cell, f in (optima or {}).items() if cell not in table or not np.isfinite(f)]:
        raise ValueError(f"optima needs a finite f by one of {list(table)}, and has {unknown[0]!r}")
    shared = {cell: row for cell, row in table.items() if len(row) == len(results)}
    if not shared:
        raise ValueError("the algorithms share no (problem, dim)")
    times: dict[str, list[np.ndarray]] = {name: [] for name in results}
    for cell, row in shared.items():
        sign = -1 if any(result.maximize for result in row.values()) else 1
        optimum = (optima or {}).get(cell, sign * min(scores(result).min() for result in row.values()))
        for name, result in row.items():
            times[name].append(np.concatenate([arrivals(result, optimum + sign * gap) for gap in gaps]))
    everything = [result for row in shared.values() for result in row.values()]
    start = max(1, min(result.history.evals.min() for result in everything))
    ax = drawing.axes(ax)
    for name, own in times.items():
        weights = np.concatenate([np.full(len(part), 1 / len(part)) for part in own])
        drawing.staircase(ax, np.concatenate(own), start, max(r.max_evals for r in everything), name, weights)
    ax.set_title(
        f"{len(shared)} problem{'s' * (len(shared) > 1)}, {len(gaps)} target{'s' * (len(gaps) > 1)} each"
    )
    return drawing.against_evaluations(ax, "share of targets reached")


def critical_difference(
    results: Results, *, alpha: float = 0.05, atol: float | None = None, ax: Axes | None = None
) -> Axes:
    """Demšar's diagram (JMLR 7, 2006): mean ranks, with a bar over those that Nemenyi's test cannot part.

    The ranks are those of `rank_algorithms`. If Friedman's test finds no difference, one bar joins all.

    Args:
        results: `{algorithm: {(problem, dim): runs or Figures}}`, such as a study's.
        alpha: the tests' level.
        atol: runs so near a problem's best f tie. By default it is 1e-8 on CEC's problems, and on others a
            margin for rounding that scales with f.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: for fewer than two algorithms, or if they share no problem.
    """
    check_alpha(alpha)
    table = rank_algorithms(results, atol=atol)
    ranks, count = np.array(table["mean_rank"]), len(table)
    problems, p = table["problems"][0], table["p"][0]
    distance = nemenyi(count, problems, alpha)
    groups = _groups(ranks, distance) if p is not None and p <= alpha else [(0, count - 1)]
    labels = [
        drawing.wrapped(f"{name} ({rank:.2f})") for name, rank in zip(table["algorithm"], ranks, strict=True)
    ]
    is_new = ax is None
    ax = drawing.axes(ax)
    # y counts lines of text, down from the axis of ranks.
    for row, (first, last) in enumerate(groups):
        ax.plot(ranks[[first, last]], [0.7 + row / 2] * 2, "k", linewidth=3.5, solid_capstyle="round")
    half, margin, bottom = (count + 1) // 2, (count - 1) / 20, 0.0
    for places, edge, side in (
        (range(half), 1 - margin, "right"),
        (range(count - 1, half - 1, -1), count + margin, "left"),
    ):
        y = 0.8 + len(groups) / 2
        for place in places:
            height = labels[place].count("\n") + 1.3
            ax.plot(
                [ranks[place], ranks[place], edge], [0, y + height / 2, y + height / 2], "0.3", linewidth=0.8
            )
            ax.text(
                edge + np.sign(edge - 1) * margin / 3,
                y + height / 2,
                labels[place],
                ha=side,
                va="center",
                fontsize="small",
            )
            y += height
        bottom = max(bottom, y)
    if distance <= count - 1:
        ax.errorbar(1 + distance / 2, bottom + 0.5, xerr=distance / 2, color="k", capsize=3)
        ax.text(1 + distance / 2, bottom + 0.8, "CD", ha="center", va="top", fontsize="small")
    ax.set(xlim=(1 - margin, count + margin), ylim=(bottom + 2, 0), xticks=range(1, count + 1), yticks=[])
    ax.xaxis.tick_top()
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    ax.spines["top"].set_bounds(1, count)
    test = "" if p is None else f", Friedman's p = {p:.2g}"
    ax.set_title(
        f"Mean rank on {problems} problem{'s' * (problems > 1)}{test}\nCD = {distance:.2f} at α = {alpha:g}",
        fontsize="medium",
    )
    if is_new:
        ax.figure.set_size_inches(9, 1 + _INCHES_A_LINE * (bottom + 2))  # type: ignore[union-attr]
    return ax


def _groups(ranks: np.ndarray, distance: float) -> list[tuple[int, int]]:
    """The first and last place of each longest stretch of the ascending ranks that is within the distance."""
    lasts = np.searchsorted(ranks, ranks + distance) - 1
    return [(i, last) for i, last in enumerate(lasts.tolist()) if last > i and (not i or last > lasts[i - 1])]
