"""Algorithms, or variants of one, on the same problems and seeds: ranked, and tested against the first."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from problems_jax import Problem
from umoea_jax.results import drawing
from umoea_jax.results.table import Table
from umoea_jax.studies.experiments import cec2010_tables
from umoea_jax.studies.experiments.ablations import ablations
from umoea_jax.studies.experiments.experiment import Entrant, Experiment, StudyOptions, as_entrant
from umoea_jax.studies.experiments.external import External, check_fair
from umoea_jax.studies.experiments.parameters import our_own, with_setting
from umoea_jax.studies.experiments.problem_selection import Dims, Problems, select, suite_of
from umoea_jax.studies.experiments.study import Study, conclude
from umoea_jax.studies.statistics.comparison import compare_runs, rank_algorithms
from umoea_jax.studies.statistics.published import Cell
from umoea_jax.studies.statistics.runs import Runs
from umoea_jax.studies.statistics.summary import summarize, summary_table
from umoea_jax.studies.statistics.ties import tie_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Variants = Mapping[str, Entrant]

_PAPER_SETTINGS: dict[str, Sequence[float]] = {
    "cycle.length": (25, 50, 75),
    "cycle.mixing_share": (1 / 3, 1 / 2),
}


def algorithm_study(
    algorithms: Mapping[str, Entrant | str] | Sequence[Entrant | str],
    problems: Problems = "cec2010",
    *,
    dims: Dims = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Run several algorithms on the same problems and seeds, and set each against the first.

    Args:
        algorithms: a list, or a dict by label. Each is a name, an `Algorithm` or an `External`.
        problems: a suite's name, a full name such as "cec2010/C07", a `Problem`, or a list of these.
        dims: of the scalable ones; by default 10.
        **options: those of every study but `algorithm`; see `StudyOptions`.

    Returns:
        A `Study` with the tables `ranking`, `tests`, `statistics` and `runs`.

    Raises:
        ValueError: for a bad problem or option, or if `out` holds the study with other settings.
        TypeError: if the algorithms are not given as a list or a dict.
    """
    if "algorithm" in options or isinstance(algorithms, str | Entrant):
        raise TypeError("give all the algorithms in the first argument, as a list or a dict")
    if isinstance(algorithms, Mapping):
        # Stored runs go by an External's name, as its code may be the same.
        variants = {
            label: replace(a, name=str(label)) if isinstance(a, External) else as_entrant(a)
            for label, a in algorithms.items()
        }
    else:
        variants = {algorithm.name: algorithm for algorithm in map(as_entrant, algorithms)}
    if len(variants) < max(2, len(algorithms)):
        raise ValueError("give two or more algorithms, with different names")
    options["algorithm"] = next(iter(variants.values()))
    cells = select(problems, dims)
    for problem in cells.values() if any(isinstance(a, External) for a in variants.values()) else ():
        check_fair(problem)
    return _ranked("algorithms", {"ranking": variants}, cells, options)


def parameter_study(
    problems: Problems = "cec2010", *, dims: Dims = None, **options: Unpack[StudyOptions]
) -> Study:
    """The paper's two sweeps: cycle lengths of 25, 50 and 75, and mixing stages of a third and a half.

    Args:
        problems: a suite's name, a full name such as "cec2010/C07", a `Problem`, or a list of these.
        dims: of the scalable ones; by default 30, as in the paper.
        **options: those of every study; see `StudyOptions`.

    Returns:
        A `Study` with a ranking for each of the two.

    Raises:
        ValueError: for a bad problem or option, or if `out` holds the study with other settings.
    """
    groups = {path: _swept(options, path, values) for path, values in _PAPER_SETTINGS.items()}
    return _ranked("parameters", groups, select(problems, dims, (30,)), options)


def sweep(
    path: str,
    values: Sequence[object],
    problems: Problems = "cec2010",
    *,
    dims: Dims = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Rank the values of one parameter.

    Args:
        path: its name, as for `with_setting`.
        values: two or more.
        problems: a suite's name, a full name such as "cec2010/C07", a `Problem`, or a list of these.
        dims: of the scalable ones; by default 10.
        **options: those of every study; see `StudyOptions`.

    Returns:
        A `Study` with the tables `ranking`, `tests`, `statistics` and `runs`.

    Raises:
        ValueError: for a bad problem or option, or if `out` holds the study with other settings.
    """
    return _ranked(
        f"sweep-{path}", {"ranking": _swept(options, path, values)}, select(problems, dims), options
    )


def component_study(
    problems: Problems = "cec2010",
    *,
    dims: Dims = None,
    only: Sequence[str] | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Set the complete algorithm against itself with one part changed.

    The variants are each member and each operator alone, each other reading of the paper, and the algorithm
    without each part. "no restarts" is all members in one episode, relaxed as the longest was.

    Args:
        problems: a suite's name, a full name such as "cec2010/C07", a `Problem`, or a list of these.
        dims: of the scalable ones; by default 10.
        only: some of the variants, by label.
        **options: those of every study; see `StudyOptions`.

    Returns:
        A `Study` with the tables `ranking`, `tests`, `statistics` and `runs`.

    Raises:
        ValueError: for a bad problem or option, or if `out` holds the study with other settings.
    """
    algorithm = our_own(options.get("algorithm"))
    variants = ablations(algorithm)
    if unknown := [name for name in only or () if name not in variants]:
        raise ValueError(f"there is no variant {unknown[0]!r}; choose from {', '.join(map(repr, variants))}")
    chosen = {"complete": algorithm} | {name: variants[name] for name in only or variants}
    return _ranked("components", {"ranking": chosen}, select(problems, dims), options)


def _swept(options: StudyOptions, path: str, values: Sequence[object]) -> Variants:
    variants = {
        f"{path}={format(value, '.4g' if isinstance(value, float) else '')}": with_setting(
            our_own(options.get("algorithm")), path, value
        )
        for value in values
    }
    if len(variants) < max(2, len(values)):
        raise ValueError(f"a sweep needs two or more values that differ within four digits, not {values}")
    return variants


def _ranked(
    study: str, groups: dict[str, Variants], cells: dict[Cell, Problem], options: StudyOptions
) -> Study:
    algorithms = {label: algorithm for variants in groups.values() for label, algorithm in variants.items()}
    tasks = [(problem, *variant) for variant in algorithms.items() for problem in cells.values()]
    experiment = Experiment(study, len(tasks), **options)
    finals = map(Runs.of, experiment.solve_each(tasks))
    runs = {label: {cell: next(finals) for cell in cells} for label in algorithms}
    # Only the paper's own experiments, on its problems and with its budget, stand beside its figures.
    published = study in ("parameters", "components") and experiment.max_evals is None
    published &= all(suite_of(problem) == "cec2010" and problem.dim in (10, 30) for problem in cells.values())
    tables = {}
    tests = []
    for name, variants in groups.items():
        group = {label: runs[label] for label in variants}
        tests.append(compare_runs(group, atol=None))
        tables[name] = _ranking(group, tests[-1], published)
    draw = partial(draw_ranks, list(tables.values()))
    rows = [row for table in tests for row in table.rows]
    tested = Table(tests[0].columns, rows, tests[0].title, tests[0].note)
    return conclude(experiment, tables | {"tests": tested, "statistics": summary_table(runs)}, draw)


def _ranking(runs: dict[str, dict[Cell, Runs]], tests: Table, published: bool) -> Table:
    ranks = rank_algorithms(runs, atol=None)
    (first, cells) = next(iter(runs.items()))
    verdicts = Counter(zip(tests["rival"], tests["verdict"], strict=True))
    means = cec2010_tables.paper_means()
    rows = []
    for label, rank, _, p in ranks.rows:
        summaries = {cell: summarize(entry) for cell, entry in runs[str(label)].items()}
        # The tests' verdicts are the first variant's, so its losses are this one's wins.
        counts = [None if label == first else verdicts[label, v] for v in ("worse", "undecided", "better")]
        feasible = np.mean([summary.feasible_share for summary in summaries.values()])
        reached = [cec2010_tables.reached(s, means[cell]) for cell, s in summaries.items() if published]
        rows.append([label, rank, *counts, feasible, *(np.sum(reached, axis=0) if published else ()), p])
    return Table(
        [
            *("algorithm", "mean_rank", "better", "undecided", "worse", "feasible_share"),
            *(("paper_by_median", "paper_by_mean") if published else ()),
            "p",
        ],
        rows,
        f"{ranks.title}, over {len(cells)} problem{'s' * (len(cells) > 1)}",
        f"{ranks.note} Better and worse count problems against {first}, by rank-sum tests with Holm's "
        f"correction. {tie_note(None)}"
        + " The paper columns count the cells that reach the UMOEAs paper's mean."
        * published,
    )


def draw_ranks(tables: Sequence[Table], ax: Axes) -> None:
    """A bar for each algorithm's mean rank, with a colour for each ranking."""
    labels: list[str] = []
    for table in tables:
        ax.bar_label(ax.barh(len(labels) + np.arange(len(table)), table["mean_rank"]), fmt="%.2f", padding=3)
        labels += table["algorithm"]
    ax.set_yticks(range(len(labels)), map(drawing.literal, labels))
    ax.invert_yaxis()
    ax.margins(x=0.12)
    ax.set_xlabel("mean rank (1 is best)")
