"""The CSV of finished runs."""

import csv
import math
from pathlib import Path
from typing import NamedTuple

SMALL_BUDGET_PER_DIM = 1000


class Run(NamedTuple):
    solver: str
    problem: str
    dim: int
    budget: int
    seed: int
    f: float
    violation: float
    evals: int

    @property
    def score(self) -> float:
        """f, with an infeasible run counting as +∞."""
        return self.f if self.violation == 0 and math.isfinite(self.f) else math.inf


def read(path: Path) -> list[Run]:
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        rows = [row for row in csv.reader(file) if row]
    if rows and tuple(rows[0]) != Run._fields:
        raise ValueError(f"{path} is not a table of runs: its header should be {','.join(Run._fields)}")
    kinds = Run.__annotations__.values()
    try:
        return [Run(*(kind(cell) for kind, cell in zip(kinds, row, strict=True))) for row in rows[1:]]
    except ValueError as error:
        raise ValueError(f"{path} has a damaged row: {error}") from None


def append(path: Path, run: Run) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([run] if file.tell() else [Run._fields, run])
