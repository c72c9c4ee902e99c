"""CEC 2017 and CEC 2020: wins, ties and losses against the published entries, by each suite's own rule."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

import problems_jax
from problems_jax.suites.published import PublishedResult
from umoea_jax.results.table import Table, Value
from umoea_jax.studies.statistics.cells import Results, by_cell, problem_name
from umoea_jax.studies.statistics.published import Cell, Figures
from umoea_jax.studies.statistics.runs import Runs, median_run

Verdict = Literal["loss", "tie", "win"]
_WORST_FIRST: tuple[Verdict, ...] = ("loss", "tie", "win")
BEST_OF_ALL = "best of all"


class Score(NamedTuple):
    """What a suite judges an algorithm by, on one problem."""

    feasible: float  # a share of the runs
    violation: float
    f: float
    digits: int | None = None  # of a rounded source

    @property
    def key(self) -> tuple[float, float, float]:
        """Lower is better, and earlier figures come first. An unknown figure is the worst."""
        violation, f = (math.inf if math.isnan(value) else value for value in (self.violation, self.f))
        return -self.feasible, violation, f


class Match(NamedTuple):
    """An algorithm against one published entry, on one problem."""

    ours: Score
    entry: str
    theirs: Score
    verdict: Verdict


class Competition(ABC):
    """A suite's published entries, and its rule for comparing two algorithms."""

    suite: str
    title: str
    rule: str
    scalable: bool

    @abstractmethod
    def score(self, results: Runs | Figures) -> Score | None:
        """None if the results do not hold what the rule needs."""

    @abstractmethod
    def published_score(self, row: PublishedResult) -> Score: ...

    @abstractmethod
    def margins(self, ours: Score, theirs: Score) -> list[float]:
        """For each figure of the key, the gap that is still a tie."""

    def verdict(self, ours: Score, theirs: Score) -> Verdict:
        for a, b, margin in zip(ours.key, theirs.key, self.margins(ours, theirs), strict=True):
            if a != b and (abs(a - b) > margin or math.isinf(a - b)):
                return "win" if a < b else "loss"
        return "tie"

    def entries(self) -> dict[Cell, dict[str, Score]]:
        entries: dict[Cell, dict[str, Score]] = {}
        for row in problems_jax.published(self.suite):
            cell = problem_name(f"{self.suite}/{row.problem}"), row.dim
            entries.setdefault(cell, {})[row.algorithm] = self.published_score(row)
        return entries

    def matches(self, results: Results) -> dict[str, dict[Cell, list[Match]]]:
        """Each algorithm against each entry, on this suite's problems. The hardest entry comes first."""
        entries = self.entries()
        found: dict[str, dict[Cell, list[Match]]] = {}
        for (problem, dim), algorithms in by_cell(results).items():
            if (cell := (problem_name(problem), dim)) not in entries:
                continue
            for algorithm, outcome in algorithms.items():
                if (ours := self.score(outcome)) is not None:
                    played = [
                        Match(ours, name, s, self.verdict(ours, s)) for name, s in entries[cell].items()
                    ]
                    played.sort(key=lambda match: (_WORST_FIRST.index(match.verdict), match.theirs.key))
                    found.setdefault(algorithm, {})[cell] = played
        return found

    def tally(self, results: Results) -> Table:
        """Wins, ties and losses against the best of all entries and against each, with the problems lost."""
        rows: list[list[Value]] = []
        for algorithm, cells in self.matches(results).items():
            dims = sorted({dim for _, dim in cells}) if self.scalable else [None]
            for dim in dims:
                group = {short_name(cell): played for cell, played in cells.items() if dim in (None, cell[1])}
                rows += [[dim, algorithm, *row] for row in _counts(group)]
        columns = ["dim", "algorithm", "rival", "problems", "wins", "ties", "losses", "lost"]
        first = 0 if self.scalable else 1
        return Table(
            columns[first:],
            [row[first:] for row in rows],
            f"{self.title}: against the published entries",
            f"{self.rule} The best of all gives the worst verdict on each problem. An entry counts only on "
            "the problems that it has figures for.",
        )

    def against_the_best(self, results: Results) -> Table:
        """Each problem's score beside that of its best entry."""
        rows = [
            [short_name(cell), cell[1], algorithm, *best.ours[:3], best.entry, *best.theirs[:3], best.verdict]
            for algorithm, cells in self.matches(results).items()
            for cell, (best, *_) in cells.items()
        ]
        figures = Score._fields[:3]
        return Table(
            ["problem", "dim", "algorithm", *figures, "entry", *(f"entry_{n}" for n in figures), "verdict"],
            rows,
            f"{self.title}: against the best entry on each problem",
            self.rule,
        )


class _ByTheMean(Competition):
    suite = "cec2017"
    title = "CEC 2017"
    rule = (
        "By the mean: the higher share of feasible runs wins, then the lower mean violation, then the lower "
        "mean f. Figures tie within 1e-8, within 1e-4 of the larger, or within the source's rounding."
    )
    scalable = True

    def score(self, results: Runs | Figures) -> Score | None:
        if isinstance(results, Figures):  # a finite mean is one of feasible runs only
            return Score(1.0, 0.0, results.mean) if math.isfinite(results.mean) else None
        f = np.where(np.isfinite(results.f), results.f, np.inf)
        violation = np.where(results.feasible, 0, results.violation)
        return Score(float(results.feasible.mean()), float(violation.mean()), float(f.mean()))

    def published_score(self, row: PublishedResult) -> Score:
        return Score(row.feasibility_rate, row.mean_violation, row.mean, row.digits)

    def margins(self, ours: Score, theirs: Score) -> list[float]:
        return [
            max(1e-8, 1e-4 * max(abs(a), abs(b)), _half_digit(b, theirs.digits))
            for a, b in zip(ours.key, theirs.key, strict=True)
        ]


class _ByTheMedianRun(Competition):
    suite = "cec2020"
    title = "CEC 2020"
    rule = (
        "By the median run: feasible beats infeasible, then the lower f wins (a tie within 1e-6 of it, or "
        "1e-8), or else the lower violation (a tie within 1%)."
    )
    scalable = False

    def score(self, results: Runs | Figures) -> Score | None:
        if isinstance(results, Figures):
            return None
        run = median_run(results)
        feasible = results.feasible[run]
        return Score(
            float(feasible), 0.0 if feasible else float(results.violation[run]), float(results.f[run])
        )

    def published_score(self, row: PublishedResult) -> Score:
        return Score(float(row.median_violation == 0), row.median_violation, row.median)

    def margins(self, ours: Score, theirs: Score) -> list[float]:
        if theirs.feasible:
            return [0, 0, max(1e-6 * abs(theirs.f), 1e-8)]
        return [0, 0.01 * theirs.violation, math.inf]


COMPETITIONS: dict[str, Competition] = {"cec2017": _ByTheMean(), "cec2020": _ByTheMedianRun()}


def short_name(cell: Cell) -> str:
    return cell[0].rpartition("/")[2]


def _counts(problems: dict[str, list[Match]]) -> Iterator[list[Value]]:
    verdicts: dict[str, dict[str, Verdict]] = {BEST_OF_ALL: {}}
    for problem, played in problems.items():
        verdicts[BEST_OF_ALL][problem] = played[0].verdict
        for match in played:
            verdicts.setdefault(match.entry, {})[problem] = match.verdict
    for rival in sorted(verdicts, key=lambda name: (name != BEST_OF_ALL, name.casefold())):
        outcomes = list(verdicts[rival].values())
        lost = sorted(problem for problem, verdict in verdicts[rival].items() if verdict == "loss")
        yield [rival, len(outcomes), outcomes.count("win"), outcomes.count("tie"), len(lost), " ".join(lost)]


def _half_digit(figure: float, digits: int | None) -> float:
    """The most that rounding to so many significant digits can have changed a figure."""
    if digits is None or figure == 0:
        return 0.0
    return 0.5 * 10.0 ** (math.floor(math.log10(abs(figure))) + 1 - digits)
