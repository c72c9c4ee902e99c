"""The figures that papers print for a problem, and the rules for setting one against another."""

import math
import statistics
from dataclasses import dataclass
from decimal import Decimal

import problems_jax
from umoea_jax.studies.statistics.runs import Runs

Cell = tuple[str, int]  # a problem's name and its dimension

# The fewest significant digits in the UMOEAs paper's appendix. A float forgets its trailing zeros.
MIN_DIGITS = 5


@dataclass(frozen=True)
class Figures:
    """An algorithm's f on one problem. NaN is a missing figure, and +∞ one that infeasible runs spoil.

    Attributes:
        best, mean, std: over its runs, as a paper prints them.
    """

    best: float
    mean: float
    std: float = math.nan

    @classmethod
    def of(cls, runs: Runs) -> "Figures":
        scores = runs.scores.tolist()
        # Exact arithmetic: equal runs have their own value as the mean, and no spread.
        std = statistics.stdev(scores) if len(scores) > 1 and runs.feasible.all() else math.nan
        return cls(runs.sign * scores[0], runs.sign * statistics.mean(scores), std)


def published_figures() -> dict[str, dict[Cell, Figures]]:
    """The CEC 2010 figures of UMOEAs, eDEag and jDEsoco.

    Returns:
        `Figures` by algorithm and then by (problem, dim), as the comparisons take them.
    """
    figures: dict[str, dict[Cell, Figures]] = {}
    for row in problems_jax.published():
        mean, std = (math.inf, math.nan) if row.includes_infeasible else (row.mean, row.std)
        figures.setdefault(row.algorithm, {})[row.problem, row.dim] = Figures(row.best, mean, std)
    return figures


def best_published_means() -> dict[Cell, float]:
    """For each CEC 2010 cell, the lowest published mean that is readable and free of infeasible runs."""
    best: dict[Cell, float] = {}
    for cells in published_figures().values():
        for cell, figures in cells.items():
            if math.isfinite(figures.mean):
                best[cell] = min(figures.mean, best.get(cell, math.inf))
    return best


def reach_limit(published: float) -> float:
    """The highest value that reaches a published one."""
    return published + max(1e-6, 1e-3 * abs(published))


def reaches(value: float, published: float) -> bool:
    """Whether a figure is as good as a published one.

    Args:
        value, published: values of a minimised f.

    Returns:
        Whether both are finite, and value ≤ published + max(1e-6, 1e-3·|published|).
    """
    return bool(-math.inf < value <= reach_limit(published) < math.inf)


def difference(a: float, b: float, atol: float = 0.0) -> float:
    """a − b, or 0 when they are within `atol` or agree to the last digit of the shorter."""
    if a == b or math.isinf(a) or math.isinf(b):
        return 0.0 if a == b else a - b
    # In decimal, so that a gap of exactly half a digit, or two equal gaps, are seen as such.
    x = Decimal(repr(float(a)))
    y = Decimal(repr(float(b)))
    return 0.0 if abs(x - y) <= max(_rounding(x), _rounding(y), Decimal(repr(float(atol)))) else float(x - y)


def _rounding(figure: Decimal) -> Decimal:
    """Half a unit of the figure's last digit. Zero is exact."""
    digits = max(len(figure.normalize().as_tuple().digits), MIN_DIGITS)
    return Decimal(5).scaleb(figure.adjusted() - digits) if figure else figure
