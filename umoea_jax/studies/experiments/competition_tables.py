"""The tables of the CEC 2017 and CEC 2020 benchmarks."""

from collections.abc import Mapping
from dataclasses import replace

from problems_jax import Problem
from umoea_jax import Result
from umoea_jax.results.table import Table
from umoea_jax.studies.experiments.experiment import Experiment
from umoea_jax.studies.experiments.problem_selection import protocol_budget
from umoea_jax.studies.experiments.stages import stage_table
from umoea_jax.studies.statistics.competitions import Competition
from umoea_jax.studies.statistics.published import Cell
from umoea_jax.studies.statistics.summary import summary_table


def tables(
    competition: Competition, experiment: Experiment, problems: Mapping[Cell, Problem]
) -> dict[str, Table]:
    results = experiment.results
    (cells,) = results.values()
    conditions = _conditions(experiment, problems)

    def noted(table: Table) -> Table:
        return replace(table, note=f"{table.note} {conditions}")

    return {
        "results": noted(competition.against_the_best(results)),
        "summary": noted(competition.tally(results)),
        "statistics": summary_table(results),
        "stages": stage_table(problems, cells),
    }


def targets(competition: Competition, results: Mapping[Cell, Result]) -> dict[str, dict[Cell, float]]:
    """For each curve of the figure, the highest f that ties with each problem's best entry, if feasible."""
    entries = competition.entries()
    curves: dict[str, dict[Cell, float]] = {}
    for cell in results:
        best = min(entries[cell].values(), key=lambda score: score.key)
        if best.feasible == 1:
            label = f"D = {cell[1]}" if competition.scalable else competition.title
            curves.setdefault(label, {})[cell] = best.f + competition.margins(best, best)[2]
    return curves


def _conditions(experiment: Experiment, problems: Mapping[Cell, Problem]) -> str:
    """How our runs were made, so that a table off the protocol says so."""
    said = f"The entries had 25 runs a problem; these are {len(experiment.seeds)}."
    if any(experiment.max_evals not in (None, protocol_budget(problem)) for problem in problems.values()):
        said += f" A budget of {experiment.max_evals:,} evaluations is not the protocol's."
    if experiment.gradients == "auto" and getattr(experiment.algorithm, "polish", None):
        said += " The protocol does not allow the automatic derivatives that were used."
    return said
