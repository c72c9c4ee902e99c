"""The tables of suites with best known values: how often, and how soon, a run finds them."""

from collections.abc import Mapping

import jax
import numpy as np

import problems_jax
from problems_jax import Problem
from umoea_jax import Result
from umoea_jax.results.table import Table
from umoea_jax.studies.experiments.problem_selection import suite_of
from umoea_jax.studies.statistics.convergence import arrivals
from umoea_jax.studies.statistics.published import Cell
from umoea_jax.studies.statistics.summary import summarize

# g20 has no known feasible point, and g22 is rarely made feasible at all.
APART = ("g20", "g22")
_TITLES = {"cec2006": "CEC 2006", "engineering": "Engineering designs"}
_RULES = {
    "cec2006": "A success is feasible, and at most 1e-4 above the best known value.",
    "engineering": "A success is feasible, and at most 1e-6 of the best known value above it, or eq_tol if "
    "there are equalities and that is more.",
}


def best_known(problem: Problem) -> float | None:
    return next(entry.best_known for entry in problems_jax.catalogue() if entry.name == problem.name)


def success_target(problem: Problem) -> float:
    """The highest f that is a success; NaN if no value is known."""
    if (best := best_known(problem)) is None:
        return np.nan
    if suite_of(problem) == "cec2006":
        return best + 1e-4
    has_equalities = jax.eval_shape(problem.evaluate, problem.lower)[2].size > 0
    return best + max(1e-6 * abs(best), np.max(problem.eq_tol) * has_equalities)


def tables(
    suite: str, name: str, problems: Mapping[Cell, Problem], results: Mapping[Cell, Result]
) -> dict[str, Table]:
    rows = []
    for cell, result in results.items():
        s = summarize(result)
        known = best_known(problems[cell])
        target = success_target(problems[cell])
        successes = None if known is None else np.sum(result.feasible & (result.f <= target))
        times = arrivals(result, target)
        soon = int(np.median(times[np.isfinite(times)])) if np.isfinite(times).any() else None
        rows.append([*cell, s.runs, result.feasible.sum(), successes, s.best, s.median, s.worst, known, soon])
    counts = ("runs", "feasible", "successes")
    table = Table(
        ["problem", "dim", *counts, "best", "median", "worst", "best_known", "evals_to_success"],
        rows,
        f"{_TITLES[suite]}: {name}",
        f"{_RULES[suite]} Evaluations are the successes' median, to the next 1% of the budget.",
    )
    return {"results": table, "summary": _totals(table)}


def _totals(table: Table) -> Table:
    apart = [name for name in table["problem"] if name in APART]
    groups: dict[str, list[dict]] = {f"all but {' and '.join(apart)}" if apart else "all": []}
    for row in table.to_records():
        groups.setdefault(row["problem"] if row["problem"] in apart else next(iter(groups)), []).append(row)
    rows = []
    for name, group in groups.items():
        if runs := sum(row["runs"] for row in group):
            successes = [row["successes"] for row in group]
            share = None if None in successes else sum(successes) / runs
            rows.append([name, runs, sum(row["feasible"] for row in group) / runs, share])
    return Table(["problems", "runs", "feasible_share", "success_share"], rows, "Totals")
