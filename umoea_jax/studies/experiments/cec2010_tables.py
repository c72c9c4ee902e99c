"""The tables of the CEC 2010 protocol, and our figures beside the published ones."""

from collections.abc import Mapping

import numpy as np

from problems_jax import Problem
from umoea_jax import Result
from umoea_jax.results.table import Table
from umoea_jax.studies.experiments.stages import stage_table
from umoea_jax.studies.statistics.published import Cell, best_published_means, published_figures, reaches
from umoea_jax.studies.statistics.summary import Summary, summarize

_REACHED_BY = {(True, True): "both", (True, False): "median", (False, True): "mean", (False, False): "no"}
_RULE = "A statistic reaches v when it is at most v + max(1e-6, 1e-3·|v|); an infeasible run counts as inf."


def paper_means() -> dict[Cell, float]:
    return {cell: figures.mean for cell, figures in published_figures()["UMOEAs"].items()}


def reached(summary: Summary, published: float) -> tuple[bool, bool]:
    """By the median, and by the mean."""
    return reaches(summary.median, published), reaches(summary.mean, published)


def tables(name: str, problems: Mapping[Cell, Problem], results: Mapping[Cell, Result]) -> dict[str, Table]:
    summaries = {cell: summarize(result) for cell, result in results.items()}
    return {
        "results": _beside_published(name, summaries),
        "summary": _cells_reached(summaries),
        "stages": stage_table(problems, results),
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
