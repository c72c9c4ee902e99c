"""Plots of the runs' histories, against evaluations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from umoea_jax import Result
from umoea_jax.results import drawing
from umoea_jax.studies.statistics.convergence import arrivals, scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Labelled = Result | Mapping[str, Result]


def convergence(results: Labelled, *, optimum: float | None = None, ax: Axes | None = None) -> Axes:
    """The best feasible f against evaluations: the runs' median, in a band from 10% to 90%.

    The line begins once most of the runs are feasible.

    Args:
        results: a `Result`, or a dict of them by label.
        optimum: with it, the plot shows how far short of it f is.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: if `results` is neither.
    """
    labelled = _labelled(results)
    ax = drawing.axes(ax)
    for label, result in labelled.items():
        sign = -1 if result.maximize else 1
        f = sign * scores(result) if optimum is None else np.maximum(scores(result) - sign * optimum, 0)
        drawing.band(ax, _evals(result), f, label)
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.text(0.5, 0.5, "most runs found no feasible point", ha="center", transform=ax.transAxes)
    drawing.fit_scale(ax)
    gap = "optimum − best feasible f" if _is_maximised(labelled) else "best feasible f − optimum"
    return drawing.against_evaluations(ax, "best feasible f" if optimum is None else gap)


def violation(results: Labelled, *, ax: Axes | None = None) -> Axes:
    """The best point's violation against evaluations: the runs' median, in a band from 10% to 90%.

    Args:
        results: a `Result`, or a dict of them by label.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: if `results` is neither.
    """
    labelled = _labelled(results)
    ax = drawing.axes(ax)
    for label, result in labelled.items():
        values = result.history.violation
        drawing.band(ax, _evals(result), np.where(np.isnan(values), np.inf, values), label)
    drawing.fit_scale(ax, floor=1e-6)
    return drawing.against_evaluations(ax, "violation")


def success(results: Labelled, target: float, *, ax: Axes | None = None) -> Axes:
    """The share of runs that hold a feasible point with f as good as `target`, against evaluations.

    Args:
        results: a `Result`, or a dict of them by label.
        target: in the problem's own sign.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: if `results` is neither.
    """
    labelled = _labelled(results)
    ax = drawing.axes(ax)
    for label, result in labelled.items():
        start = max(1, result.history.evals.min())
        drawing.staircase(ax, arrivals(result, target), start, result.max_evals, label)
    return drawing.against_evaluations(
        ax, f"share of runs with f {'≥' if _is_maximised(labelled) else '≤'} {target:.7g}"
    )


def leaders(result: Result, *, ax: Axes | None = None) -> Axes:
    """The share of the runs that each member leads. Until a contest is decided, that is the first member.

    Args:
        result: of one solve.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    ax = drawing.axes(ax)
    shares = [np.mean(result.history.leader == index, axis=0) for index in range(len(result.members))]
    ax.stackplot(_evals(result), shares, labels=map(drawing.literal, result.members), step="pre", alpha=0.8)
    ax.margins(0)
    return drawing.against_evaluations(ax, "share of runs led")


def operators(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each operator's probability within its member, averaged over the runs, against evaluations.

    Args:
        result: of one solve.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if its members name no operators.
    """
    if not result.operators:
        raise ValueError("this algorithm's members name no operators")
    ax = drawing.axes(ax)
    for name, chance in zip(result.operators, result.history.probabilities.mean(axis=0).T, strict=True):
        ax.plot(_evals(result), chance, label=drawing.literal(name))
    ax.set_ylim(-0.03, 1.03)
    return drawing.against_evaluations(ax, "probability")


def _labelled(results: Labelled) -> Mapping[str, Result]:
    if isinstance(results, Result):
        return {results.algorithm: results}
    if not (
        isinstance(results, Mapping) and results and all(isinstance(r, Result) for r in results.values())
    ):
        raise TypeError("give a Result, or a dict of them by label")
    return results


def _is_maximised(labelled: Mapping[str, Result]) -> bool:
    return all(result.maximize for result in labelled.values())


def _evals(result: Result) -> np.ndarray:
    return result.history.evals.max(axis=0)
