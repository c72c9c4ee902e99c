"""Other solvers' published results on three suites. `data/README.md` credits each."""

import csv
import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from problems_jax.suites.definition import match_name

_SUITES = ("cec2010", "cec2017", "cec2020")
_FIGURES = ("best", "mean", "std", "median", "feasibility_rate", "mean_violation", "median_violation")


@dataclass(frozen=True)
class PublishedResult:
    """One algorithm's 25 runs of one problem. A figure that is unreadable or was not published is NaN.

    CEC 2010 has `std`, and a `note` where digits were restored from a damaged scan. The other suites have the
    fields from `median` on.
    """

    problem: str  # such as "C07" or "RC37"
    dim: int
    algorithm: str
    best: float
    mean: float
    std: float
    includes_infeasible: bool
    note: str
    median: float = math.nan
    feasibility_rate: float = math.nan
    mean_violation: float = math.nan  # by the suite's own measure
    median_violation: float = math.nan
    digits: int | None = None  # the significant digits of a source that is rounded


def published(suite: str = "cec2010") -> tuple[PublishedResult, ...]:
    """Other solvers' published results.

    Args:
        suite: "cec2010" (UMOEAs, εDEag and jDEsoco), "cec2017" or "cec2020".

    Returns:
        Records of 25 runs each, with `problem`, `dim`, `algorithm`, `best`, `mean` and `includes_infeasible`.

    Raises:
        ValueError: for another suite.
    """
    return _read(match_name(suite, _SUITES, "suite with published results"))


@cache
def _read(suite: str) -> tuple[PublishedResult, ...]:
    table = (files("problems_jax.suites") / "data" / f"{suite}_published.csv").read_text(encoding="utf-8")
    return tuple(map(_result, csv.DictReader(table.splitlines())))


def _result(row: dict[str, str]) -> PublishedResult:
    figures = {name: float(row.get(name) or "nan") for name in _FIGURES}
    note = row.get("note", "")
    return PublishedResult(
        problem=row["problem"],
        dim=int(row["dim"]),
        algorithm=row["algorithm"],
        includes_infeasible="infeasible" in note or figures["feasibility_rate"] < 1,
        note=note,
        digits=int(row["digits"]) if row.get("digits") else None,
        **figures,
    )
