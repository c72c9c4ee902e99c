"""The landscape of a problem with two variables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from problems_jax import Problem
from umoea_jax import Result
from umoea_jax.results import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def landscape(
    problem: Problem, result: Result | None = None, *, resolution: int = 200, ax: Axes | None = None
) -> Axes:
    """f over the box of a problem with two variables. The infeasible region is veiled, and equalities are
    red.

    Args:
        problem: one with finite bounds.
        result: adds its best run's last population and best point.
        resolution: points along each axis; the plot costs its square in evaluations.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: for another number of variables, or a box without a finite width.
    """
    if problem.dim != 2 or (result is not None and result.population.shape[2] != 2):
        raise ValueError("a landscape needs a problem, and a result, with 2 variables")
    lower, upper = problem.flat_bounds
    if np.any(lower == upper) or not np.isfinite(upper - lower).all() or resolution < 2:
        raise ValueError("a landscape needs a finite box with some width both ways, and a resolution from 2")
    ax = drawing.axes(ax)
    x, y = np.meshgrid(*np.linspace(lower, upper, resolution).T)
    f, g, h = (v.reshape(*x.shape, v.size // x.size) for v in _values(problem, np.c_[x.ravel(), y.ravel()]))
    _shade(ax, x, y, f[..., 0])
    worst = np.nan_to_num(g.max(axis=-1, initial=-1e300), nan=1.0, posinf=1e300)
    if (worst > 0).any():
        ax.contourf(x, y, worst, [0, np.inf], colors="white", alpha=0.65)
        ax.fill([], [], facecolor="0.92", edgecolor="black", linewidth=0.8, label="infeasible")
    for values, colour in [(worst, "black"), *((h[..., k], "red") for k in range(h.shape[-1]))]:
        if (values > 0).any() and (values < 0).any():
            ax.contour(x, y, values, [0], colors=colour, linewidths=1)
    if h.size:
        ax.plot([], [], color="red", linewidth=1, label="equality")
    if result is not None:
        last = result.population[np.argmax(result.seeds == result.best.seed)].T
        ax.scatter(last[0], last[1], s=14, c="orange", edgecolors="black", linewidths=0.4, label="population")
        best = np.asarray(problem.variables.flatten(result.best.x))
        ax.scatter(best[0], best[1], s=130, marker="*", c="red", edgecolors="white", zorder=3, label="best")
    names = [drawing.literal(name) for name in problem.variables.names]
    ax.set(xlabel=names[0], ylabel=names[1], xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    ax.set_title(drawing.literal(problem.name or ""))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _shade(ax: Axes, x: np.ndarray, y: np.ndarray, f: np.ndarray) -> None:
    """Bands of equal area, so that a pole in one corner does not flatten the rest."""
    finite = f[np.isfinite(f)]
    levels = np.quantile(finite, np.linspace(0, 1, 17)) if finite.size else np.zeros(1)
    levels = np.unique(np.where(abs(levels) < 1e-12 * np.median(abs(levels)), 0, levels))  # 0, not 1e-18
    if len(levels) > 1:
        from matplotlib.colors import BoundaryNorm

        bands = ax.contourf(x, y, np.ma.masked_invalid(f), levels, norm=BoundaryNorm(levels, 256))
        ax.figure.colorbar(bands, ax=ax, label="f", format="%.3g")


def _values(problem: Problem, points: np.ndarray) -> list[np.ndarray]:
    if problem.calling:
        rows = [problem.evaluate(problem.variables.completed(point)) for point in points]
        return [np.array(column) for column in zip(*rows, strict=True)]
    key = jax.random.key(0)  # a noisy problem shows one draw
    with jax.enable_x64(True):
        f, g, h = map(np.asarray, jax.jit(jax.vmap(problem.evaluate_flat, (0, None)))(points, key))
    return [problem.signed(f), g, h]
