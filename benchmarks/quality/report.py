"""Markdown tables of the runs: medians, the cells that united loses, and totals."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

from quality.records import SMALL_BUDGET_PER_DIM, Run

OURS = "united"


class Cell(NamedTuple):
    """One problem, dimension and budget: each solver's median over the seeds that all of them have run."""

    group: str
    problem: str
    dim: int
    runs: int
    medians: dict[str, float]

    def outcome(self, peer: str) -> str | None:
        if OURS not in self.medians or peer not in self.medians:
            return None
        ours, theirs = self.medians[OURS], self.medians[peer]
        return "loss" if not _reaches(ours, theirs) else "tie" if _reaches(theirs, ours) else "win"

    def row(self, solvers: Sequence[str]) -> list[object]:
        return [self.problem, self.dim, self.runs, *(_figure(self.medians.get(solver)) for solver in solvers)]


def _reaches(value: float, goal: float) -> bool:
    return value <= goal + max(1e-6, 1e-3 * abs(goal))


def _figure(value: float | None) -> str:
    return "–" if value is None else "infeasible" if value == math.inf else f"{value:.6g}"


def _cells(runs: Iterable[Run]) -> list[Cell]:
    scores: dict[tuple[str, int, int], dict[str, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for run in runs:
        scores[run.problem, run.dim, run.budget][run.solver][run.seed] = run.score
    cells = []
    for (name, dim, budget), by_solver in scores.items():
        if seeds := set.intersection(*map(set, by_solver.values())):
            suite, problem = name.split("/")
            group = f"{suite}, {'small' if budget == SMALL_BUDGET_PER_DIM * dim else 'protocol'} budget"
            medians = {
                solver: median(by_seed[seed] for seed in seeds) for solver, by_seed in by_solver.items()
            }
            cells.append(Cell(group, problem, dim, len(seeds), medians))
    return sorted(cells, key=lambda cell: (cell.group, cell.problem, cell.dim))


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _tally(cells: Iterable[Cell], peer: str) -> str:
    counts = Counter(cell.outcome(peer) for cell in cells)
    return f"{counts['win']} / {counts['tie']} / {counts['loss']}"


def report(runs: Sequence[Run]) -> str:
    cells = _cells(runs)
    solvers = sorted({run.solver for run in runs}, key=lambda solver: (solver != OURS, solver))
    peers = [solver for solver in solvers if solver != OURS]
    groups = {cell.group: [other for other in cells if other.group == cell.group] for cell in cells}
    header = ["Problem", "D", "Runs", *solvers]
    tables = [
        _table(f"Median f: {group}", header, [cell.row(solvers) for cell in members])
        for group, members in groups.items()
    ]
    if OURS in solvers:
        lost = [[cell.group, *cell.row(solvers)] for cell in cells if "loss" in map(cell.outcome, peers)]
        totals = [
            [group, *(_tally(members, peer) for peer in peers)]
            for group, members in {**groups, "all": cells}.items()
        ]
        tables += [
            _table(f"Cells that {OURS} loses", ["Suite", *header], lost),
            _table(f"Wins / ties / losses of {OURS}", ["Suite", *peers], totals),
        ]
    return "\n\n".join(tables)
