"""The table that the CEC protocols ask for: how the runs stand at three shares of the budget."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Float

from problems_jax import Problem
from umoea_jax import Result
from umoea_jax.results.table import Table
from umoea_jax.studies.statistics.published import Cell
from umoea_jax.studies.statistics.runs import Runs, deb_levels
from umoea_jax.studies.statistics.summary import summarize

_STAGES = (10, 50, 100)  # percent of the budget
_LEVELS = (1, 0.01, 0.0001)


def stage_table(problems: Mapping[Cell, Problem], results: Mapping[Cell, Result]) -> Table:
    stages = [[*cell, *row] for cell, result in results.items() for row in _stages(problems[cell], result)]
    return Table(
        [
            *("problem", "dim", "budget_percent", "best", "median", "worst", "mean", "std"),
            *("feasible_mean", "feasible_share", "median_violation"),
            *(f"violated_over_{level}" for level in _LEVELS),
        ],
        stages,
        "The protocol's statistics at 10%, 50% and 100% of the budget",
        "Best, median and worst are the f of those runs, ordered feasible first and then by violation. "
        "An infeasible run makes the mean inf. The last four columns are the median run's: the mean of "
        "g or |h| over all constraints, with 0 for those met, and how many exceed each level.",
    )


def _stages(problem: Problem, result: Result) -> Iterator[list[object]]:
    history = result.history
    rows = np.arange(len(result))
    for percent in _STAGES:
        marks = np.sum(history.evals <= percent * result.max_evals // 100, axis=1) - 1
        if marks.min() < 0:  # the first generation is larger than this share of the budget
            continue
        f = history.f[rows, marks]
        violation = history.violation[rows, marks]
        runs = Runs.of(Runs(f, violation, violation == 0))
        order = np.argsort(deb_levels([runs])[0], kind="stable")
        median = order[(len(order) - 1) // 2]
        s = summarize(runs)
        excess = np.zeros(1)
        if not runs.feasible[median]:
            excess = _excess(problem, history.x[median, marks[median]], result._outcome.eq_tol[median])
        yield [
            *(percent, f[order[0]], f[median], f[order[-1]], s.mean, s.std, s.feasible_mean),
            *(s.feasible_share, excess.mean(), *(np.sum(excess > level) for level in _LEVELS)),
        ]


def _excess(problem: Problem, x: Float[np.ndarray, " D"], eq_tol: np.ndarray) -> Float[np.ndarray, " m"]:
    with jax.enable_x64(True):
        _, g, h = map(np.asarray, jax.jit(problem.evaluate)(x))
    return np.concatenate([np.maximum(g, 0), np.where(np.abs(h) > eq_tol, np.abs(h), 0)])
