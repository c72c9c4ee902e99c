"""The comparison study: every test that a set of results allows."""

from functools import partial

from umoea_jax.results.table import Table
from umoea_jax.studies.experiments.study import Study
from umoea_jax.studies.experiments.variants import draw_ranks
from umoea_jax.studies.statistics.cells import Results, by_cell, problem_name
from umoea_jax.studies.statistics.comparison import (
    compare_figures,
    compare_published,
    compare_runs,
    rank_algorithms,
)
from umoea_jax.studies.statistics.competitions import COMPETITIONS
from umoea_jax.studies.statistics.published import Figures, published_figures
from umoea_jax.studies.statistics.summary import summary_table


def compare(
    results: Results | None = None, *, published: bool | None = None, alpha: float = 0.05, atol: float = 0.0
) -> Study:
    """Set the first algorithm of `results` against the others, over the problems and on each, and rank all.

    `published` also sets each against the published figures on CEC 2010, 2017 and 2020; by default, if it
    has any of those problems. With no results, the published algorithms are compared, as in the paper's
    Table II.
    """
    if results is None:
        results = published_figures()
        published = False
    by_cell(results)
    known = published_figures()["UMOEAs"]
    overlapping = {
        name: cells for name, cells in results.items() if any((problem_name(p), d) in known for p, d in cells)
    }
    tables: dict[str, Table] = {}
    for suite, competition in COMPETITIONS.items():
        if published is not False and competition.matches(results):
            tables[suite] = competition.tally(results)
            tables[f"{suite}-problems"] = competition.against_the_best(results)
    if (published and not tables) or (published is not False and overlapping):
        tables["published"] = compare_published(overlapping or results, alpha=alpha, atol=atol)
    if len(results) > 1 or not tables:
        tables["overall"] = compare_figures(results, alpha=alpha, atol=atol)
        tables["ranking"] = rank_algorithms(results, atol=atol)
    with_runs = {
        name: cells
        for name, cells in results.items()
        if not any(isinstance(entry, Figures) for entry in cells.values())
    }
    if len(with_runs) > 1 and next(iter(results)) in with_runs:
        tables["problems"] = compare_runs(with_runs, alpha=alpha, atol=atol)
    tables["statistics"] = summary_table(results, alpha=alpha)
    draw = partial(draw_ranks, [tables["ranking"]]) if "ranking" in tables else None
    return Study("comparison", tables, results, {"alpha": alpha, "atol": atol}, draw)
