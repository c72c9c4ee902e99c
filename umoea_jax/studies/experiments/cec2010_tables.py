"""The tables of the CEC 2010 protocol, and our figures beside the published ones."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Float

from problems_jax import Problem
from umoea_jax import Result
from umoea_jax.studies.statistics.published import Cell, best_published_means, published_figures, reaches
from umoea_jax.studies.statistics.runs import Runs, deb_levels
from umoea_jax.studies.statistics.summary import Summary, summarize
from umoea_jax.support.table import Table

_STAGES = (10, 50, 100)  # percent of the budget
_LEVELS = (1, 0.01, 0.0001)
_REACHED_BY = {(True, True): "both", (True, False): "median", (False, True): "mean", (False, False): "no"}
_RULE = "A statistic reaches v when it is at most v + max(1e-6, 1e-3·|v|); an infeasible run counts as inf."


def paper_means() -> dict[Cell, float]:
    return {cell: figures.mean for cell, figures in published_figures()["UMOEAs"].items()}


def reached(summary: Summary, published: float) -> tuple[bool, bool]:
    """By the median, and by the mean."""
    return reaches(summary.median, published), reaches(summary.mean, published)


def tables(name: str, problems: Mapping[Cell, Problem], results: Mapping[Cell, Result]) -> dict[str, Table]:
    summaries = {cell: summarize(result) for cell, result in results.items()}
    stages = [[*cell, *row] for cell, result in results.items() for row in _stages(problems[cell], result)]
    return {
        "results": _beside_published(name, summaries),
        "summary": _cells_reached(summaries),
        "stages": Table(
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
        ),
    }


def _beside_published(name: str, summaries: dict[Cell, Summary]) -> Table:
    paper = paper_means()
    best = best_published_means()
    rows = [
        [
            *(*cell, s.feasible_share, s.best, s.median, s.mean, s.std, paper[cell], best[cell]),
            *(_REACHED_BY[reached(s, published[cell])] for published in (paper, best)),
        ]
        for cell, s in summaries.items()
    ]
    ours = ("problem", "dim", "feasible", "best", "median", "mean", "std")
    return Table(
        [*ours, "paper_mean", "best_published", "reaches_paper", "reaches_best"],
        rows,
        f"CEC 2010: {name}, {next(iter(summaries.values())).runs} runs a problem",
        "The last two columns say whether our median, our mean or both reach the UMOEAs paper's mean, and "
        "the best published mean.",
    )


def _cells_reached(summaries: dict[Cell, Summary]) -> Table:
    paper = paper_means()
    best = best_published_means()
    dims = list(dict.fromkeys(dim for _, dim in summaries))
    rows = []
    for dim in [*dims, "all"] if len(dims) > 1 else dims:
        cells = {cell: s for cell, s in summaries.items() if dim in (cell[1], "all")}
        counts = np.sum([reached(s, paper[c]) + reached(s, best[c]) for c, s in cells.items()], axis=0)
        rows.append([dim, len(cells), np.mean([s.feasible_share for s in cells.values()]), *counts])
    counted = ("paper_by_median", "paper_by_mean", "best_by_median", "best_by_mean")
    return Table(["dim", "cells", "feasible_share", *counted], rows, "Cells reached", _RULE)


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
        excess = np.zeros(1) if runs.feasible[median] else _excess(problem, history.x[median, marks[median]])
        yield [
            *(percent, f[order[0]], f[median], f[order[-1]], s.mean, s.std, s.feasible_mean),
            *(s.feasible_share, excess.mean(), *(np.sum(excess > level) for level in _LEVELS)),
        ]


def _excess(problem: Problem, x: Float[np.ndarray, " D"]) -> Float[np.ndarray, " m"]:
    with jax.enable_x64(True):
        _, g, h = map(np.asarray, jax.jit(problem.evaluate)(x))
    return np.concatenate([np.maximum(g, 0), np.where(np.abs(h) > problem.eq_tol, np.abs(h), 0)])
