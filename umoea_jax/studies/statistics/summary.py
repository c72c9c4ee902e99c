"""What a set of runs came to, with confidence intervals."""

import math
import statistics
from dataclasses import asdict, dataclass, fields

import numpy as np

from umoea_jax.results.table import Table
from umoea_jax.studies.statistics.cells import Results, by_cell
from umoea_jax.studies.statistics.inference import check_alpha, median_interval, share_interval
from umoea_jax.studies.statistics.published import Figures
from umoea_jax.studies.statistics.runs import Runs, RunsLike


@dataclass(frozen=True)
class Summary:
    """Statistics of f. An infeasible run is infinitely bad; `_low` and `_high` bound an interval."""

    runs: int
    feasible_share: float
    feasible_low: float
    feasible_high: float
    best: float
    median: float
    median_low: float
    median_high: float
    worst: float
    mean: float
    std: float
    feasible_mean: float  # this and the next are over the feasible runs alone
    feasible_std: float


def summarize(runs: RunsLike, *, alpha: float = 0.05) -> Summary:
    """Summarise one set of runs, with intervals at confidence 1 − `alpha`."""
    check_alpha(alpha)
    runs = Runs.of(runs)
    scores = runs.sign * runs.scores
    figures = Figures.of(runs)
    feasible = runs.f[runs.feasible].tolist()
    low, high = sorted(runs.sign * end for end in median_interval(runs.scores, alpha))
    return Summary(
        len(scores),
        len(feasible) / len(scores),
        *share_interval(len(feasible), len(scores), alpha),
        figures.best,
        float(np.median(scores)),
        low,
        high,
        worst=scores[-1],
        mean=figures.mean,
        std=figures.std,
        feasible_mean=statistics.mean(feasible) if feasible else math.nan,
        feasible_std=statistics.stdev(feasible) if len(feasible) > 1 else math.nan,
    )


def summary_table(results: Results, *, alpha: float = 0.05) -> Table:
    """Best, median, worst, mean, deviation and feasible share, with their intervals.

    Args:
        results: `{algorithm: {(problem, dim): runs or Figures}}`, such as a study's.
        alpha: intervals have confidence 1 − alpha.

    Returns:
        A `Table` with a row for each problem and algorithm.

    Raises:
        TypeError: if `results` has another form.
        ValueError: if `alpha` is out of range.
    """
    check_alpha(alpha)
    names = [field.name for field in fields(Summary)]
    rows = [
        [
            *cell,
            algorithm,
            *map(asdict(e if isinstance(e, Figures) else summarize(e, alpha=alpha)).get, names),
        ]
        for cell, entries in by_cell(results).items()
        for algorithm, e in entries.items()
    ]
    note = (
        "An infeasible run counts as inf, except in feasible_mean and feasible_std, which leave it out. "
        f"Low and high bound {100 * (1 - alpha):g}% confidence intervals."
    )
    return Table(["problem", "dim", "algorithm", *names], rows, "Summary of runs", note)
