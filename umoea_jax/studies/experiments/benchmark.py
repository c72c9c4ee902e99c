"""A suite's benchmark, run as its authors prescribe."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from umoea_jax import Result
from umoea_jax.results import drawing
from umoea_jax.studies.experiments import cec2010_tables, competition_tables, success_rates
from umoea_jax.studies.experiments.experiment import Experiment, StudyOptions
from umoea_jax.studies.experiments.overhead import METHODS, overhead_table, timings
from umoea_jax.studies.experiments.problem_selection import SUITES, Dims, as_list, select
from umoea_jax.studies.experiments.study import Study, conclude
from umoea_jax.studies.statistics.competitions import COMPETITIONS
from umoea_jax.studies.statistics.convergence import arrivals
from umoea_jax.studies.statistics.published import Cell, reach_limit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def benchmark(
    suite: str,
    *,
    problems: str | Sequence[str] | None = None,
    dims: Dims = None,
    overhead: str = "scaled",
    **options: Unpack[StudyOptions],
) -> Study:
    """Run a suite by its protocol, beside the published or best known values.

    Args:
        suite: "cec2006", "cec2010", "cec2017", "cec2020" or "engineering".
        problems: some of the suite's, such as ["C01", "C07"]; by default all.
        dims: 10 or 30 for CEC 2010, and also 50 or 100 for CEC 2017; by default all.
        overhead: CEC 2010 reports (T2 − T1)/T1, where T1 is the time of 10,000 bare evaluations and T2 that
            of a run of 10,000, each averaged over the problems. It is measured once, and kept with the runs.
            T2 is "scaled" from one more run of the whole budget, "exact", or "off".
        **options: those of every study; see `StudyOptions`.

    Returns:
        A `Study` with the tables `results`, `summary` and `runs`, and those of its protocol.

    Raises:
        ValueError: for a bad problem or option, or if `out` holds the study with other settings.

    Examples:
        >>> from umoea_jax import studies
        >>> study = studies.benchmark("engineering", problems="spring", runs=2, max_evals=5000)
        >>> study.tables["results"]["feasible"]
        [2]
    """
    if (suite := str(suite).lower()) not in SUITES:
        raise ValueError(f"unknown suite {suite!r}; choose from {', '.join(SUITES)}")
    if overhead not in METHODS:
        raise ValueError(f"overhead must be one of {', '.join(METHODS)}, not {overhead!r}")
    if suite == "cec2010" and dims is not None and not set(np.ravel(dims)) <= {10, 30}:
        raise ValueError(f"the CEC 2010 protocol has the dimensions 10 and 30, not {dims}")
    short = [str(name).lower().removeprefix(f"{suite}/") for name in as_list(problems or [])]
    names = suite if problems is None else [f"{suite}/{name}" for name in short]
    cells = select(names, dims, (10, 30, 50, 100) if suite == "cec2017" else (10, 30))
    experiment = Experiment(suite, len(cells), **options)
    times: dict[int, list[tuple[float, float]]] = {}
    solving = experiment.solve_each([(problem, None, None) for problem in cells.values()])
    for problem, _ in zip(cells.values(), solving, strict=True):
        if suite == "cec2010" and overhead != "off":
            with experiment.interruptible():
                times.setdefault(problem.dim, []).append(timings(experiment, problem, overhead))

    ((name, results),) = experiment.results.items()
    if competition := COMPETITIONS.get(suite):
        curves = competition_tables.targets(competition, results)
        draw = partial(_draw, results, curves, "Runs that reach the best entry") if curves else None
        return conclude(experiment, competition_tables.tables(competition, experiment, cells), draw)
    if suite == "cec2010":
        tables = cec2010_tables.tables(name, cells, results) | {"overhead": overhead_table(times, overhead)}
        means = cec2010_tables.paper_means()
        curves = {
            f"D = {dim}": {cell: reach_limit(means[cell]) for cell in cells if cell[1] == dim}
            for _, dim in cells
        }
        return conclude(
            experiment, tables, partial(_draw, results, curves, "Runs that reach the paper's mean")
        )
    counted = {
        cell: success_rates.success_target(p)
        for cell, p in cells.items()
        if cell[0] not in success_rates.APART
    }
    draw = partial(_draw, results, {name: counted}, "Runs that find the best known value")
    return conclude(experiment, success_rates.tables(suite, name, cells, results), draw if counted else None)


def _draw(results: Mapping[Cell, Result], curves: dict[str, dict[Cell, float]], title: str, ax: Axes) -> None:
    for label, targets in curves.items():
        times = []
        span = []
        for cell, target in targets.items():
            result = results[cell]
            times.append(arrivals(result, target))
            span += [result.history.evals.min(), result.max_evals]
        drawing.staircase(ax, np.concatenate(times), min(span), max(span), label)
    ax.set_title(title)
    ax.legend()
