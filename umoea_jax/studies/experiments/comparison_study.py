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
    """Make every table that some results allow: the first algorithm against the others, and a ranking.

    Args:
        results: `{algorithm: {(problem, dim): runs or Figures}}`, such as a study's. Without any, the
            published algorithms are compared, as in the paper's Table II.
        published: whether to set each against the published figures on CEC 2010, 2017 and 2020; by default,
            if it has any of those problems.
        alpha: the level of the two-sided tests; intervals have confidence 1 − alpha.
        atol: a difference in f that counts as none.

    Returns:
        A `Study`.

    Raises:
        ValueError: if no problem is shared, or a setting is out of range.
        TypeError: if `results` has another form.

    Examples:
        >>> from umoea_jax import studies
        >>> studies.compare().tables["ranking"]["algorithm"][0]
        'UMOEAs'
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
