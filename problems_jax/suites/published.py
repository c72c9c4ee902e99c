"""Published results on CEC 2010, from the appendix of the UMOEAs paper."""

import csv
from dataclasses import dataclass
from functools import cache
from importlib.resources import files


@dataclass(frozen=True)
class PublishedResult:
    """One algorithm's objective values over 25 runs of one problem; an unreadable figure is NaN."""

    problem: str  # "C01" to "C18"
    dim: int
    algorithm: str  # "UMOEAs", "eDEag" or "jDEsoco"
    best: float
    mean: float
    std: float
    includes_infeasible: bool
    note: str


@cache
def published() -> tuple[PublishedResult, ...]:
    """The results of UMOEAs, εDEag and jDEsoco on every CEC 2010 problem, at 10 and 30 variables."""
    table = (files("problems_jax.suites") / "data" / "cec2010_published.csv").read_text(encoding="utf-8")
    return tuple(
        PublishedResult(
            problem=row["problem"],
            dim=int(row["dim"]),
            algorithm=row["algorithm"],
            best=float(row["best"] or "nan"),
            mean=float(row["mean"] or "nan"),
            std=float(row["std"] or "nan"),
            includes_infeasible="infeasible" in row["note"],
            note=row["note"],
        )
        for row in csv.DictReader(table.splitlines())
    )
