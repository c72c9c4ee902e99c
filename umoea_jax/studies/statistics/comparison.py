"""Which algorithm is better: over a suite, problem by problem, and in a ranking."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Literal

import numpy as np

from umoea_jax.results.table import Table, Value
from umoea_jax.studies.statistics import inference
from umoea_jax.studies.statistics.cells import ByCell, Results, by_cell, figures
from umoea_jax.studies.statistics.published import Cell, Figures, difference, published_figures
from umoea_jax.studies.statistics.runs import Runs, deb_levels
from umoea_jax.studies.statistics.ties import tie_margin


def compare_figures(
    results: Results, *, algorithm: str | None = None, alpha: float = 0.05, atol: float = 0.0
) -> Table:
    """Count wins and losses over the problems, with Wilcoxon's signed-rank test, as in the paper's Table II.

    Figures are equal when they agree to the last digit of the shorter.

    Args:
        results: `{algorithm: {(problem, dim): runs or Figures}}`, such as a study's.
        algorithm: the one that is set against each other; by default the first.
        alpha: the level of the two-sided tests; intervals have confidence 1 − alpha.
        atol: a difference in f that counts as none.

    Returns:
        A `Table` with a row for each dimension and rival, on the best and on the mean f.

    Raises:
        ValueError: if no problem is shared, or a setting is out of range.
        TypeError: if `results` has another form.
    """
    return _signed_rank_table(results, _pairs(results, algorithm), alpha, atol)


def compare_published(results: Results | None = None, *, alpha: float = 0.05, atol: float = 0.0) -> Table:
    """`compare_figures` for each algorithm against the published UMOEAs, eDEag and jDEsoco on CEC 2010.

    Args:
        results: `{algorithm: {(problem, dim): runs or Figures}}`, such as a study's. Without any, it works
            the paper's Table II out again from the paper's own appendix.
        alpha: the level of the two-sided tests; intervals have confidence 1 − alpha.
        atol: a difference in f that counts as none.

    Returns:
        A `Table`.

    Raises:
        ValueError: if no problem is shared, or a setting is out of range.
        TypeError: if `results` has another form.
    """
    published = published_figures()
    if results is None:
        return compare_figures(published, algorithm="UMOEAs", alpha=alpha, atol=atol)
    if not by_cell(results):
        raise ValueError("there are no results to compare")
    rivals = {f"{name} (published)" if name in results else name: cells for name, cells in published.items()}
    return _signed_rank_table({**results, **rivals}, list(product(results, rivals)), alpha, atol)


def compare_runs(
    results: Results, *, algorithm: str | None = None, alpha: float = 0.05, atol: float | None = 0.0
) -> Table:
    """Rank-sum tests on each problem, by Deb's rules, with Holm's correction over the whole table.

    Args:
        results: `{algorithm: {(problem, dim): runs}}`, such as a study's.
        algorithm: the one that is set against each other; by default the first.
        alpha: the level of the two-sided tests; intervals have confidence 1 − alpha.
        atol: runs so near the best f tie. None chooses a margin for each problem, as `mean_table` does.

    Returns:
        A `Table` with a row for each problem and rival. `effect` is the chance that a run beats the rival's.

    Raises:
        ValueError: if no problem is shared, or a setting is out of range.
        TypeError: if `results` has another form.
    """
    check_settings(alpha, atol)
    table = by_cell(results)
    pairs = _pairs(results, algorithm)
    tests: list[tuple[list[Value], float, float]] = []
    left_out: list[Cell] = []
    for pair in pairs:
        shared = _shared(table, pair)
        left_out += [cell for cell in table if cell not in shared]
        for cell, entries in shared.items():
            margin = tie_margin(cell, table[cell], atol)
            ours, theirs = deb_levels(_runs(entries, "a rank-sum test", "use compare_figures"), margin)
            effect, p = inference.rank_sum(ours, theirs)
            interval = inference.effect_interval(effect, len(ours), len(theirs), alpha)
            tests.append(([*cell, *pair, effect, *interval], effect, p))
    rows = [
        [*row, p, p_holm, _verdict(effect > 0.5, p_holm, alpha)]
        for (row, effect, p), p_holm in zip(tests, inference.holm([p for *_, p in tests]), strict=True)
    ]
    return Table(
        [
            "problem",
            "dim",
            "algorithm",
            "rival",
            "effect",
            "effect_low",
            "effect_high",
            "p",
            "p_holm",
            "verdict",
        ],
        rows,
        "Rank-sum tests, problem by problem",
        f"Effect: the chance that a run beats the rival's by Deb's rules, with its {100 * (1 - alpha):g}% "
        f"interval. Verdicts: two-sided at {alpha:g}, after Holm's correction.{_left_out(left_out)}",
    )


def rank_algorithms(
    results: Results, *, statistic: Literal["best", "mean", "median"] | None = None, atol: float | None = 0.0
) -> Table:
    """Friedman's mean ranks over the problems that all algorithms share, with the test's p.

    Args:
        results: `{algorithm: {(problem, dim): runs or Figures}}`, such as a study's.
        statistic: what ranks them on a problem; by default the "median" run under Deb's rules, or the "mean"
            where some have only figures. It may also be "best".
        atol: a difference in f that counts as none. None chooses one for each problem, as `mean_table` does.

    Returns:
        A `Table` with a row for each algorithm, best first.

    Raises:
        ValueError: if no problem is shared, or a setting is out of range.
        TypeError: if `results` has another form.
    """
    check_settings(atol=atol)
    if statistic not in (None, "best", "mean", "median"):
        raise ValueError(f"statistic must be 'best', 'mean' or 'median', not {statistic!r}")
    _pairs(results, None)
    table = by_cell(results)
    shared = _shared(table, list(results))
    has_figures = any(isinstance(e, Figures) for entries in shared.values() for e in entries.values())
    statistic = statistic or ("mean" if has_figures else "median")
    scores = {
        cell: standings
        for cell, entries in shared.items()
        if (standings := _standings(entries, statistic, tie_margin(cell, entries, atol)))
    }
    if not scores:
        raise ValueError(f"no problem has a {statistic} for every algorithm")
    ranks, p = inference.friedman(list(scores.values()))
    test = "Friedman's test" if len(results) > 2 else "the sign test (Friedman's, for two algorithms)"
    note = "One problem allows no test." if p is None else f"p is from {test}, that all rank alike."
    return Table(
        ["algorithm", "mean_rank", "problems", "p"],
        sorted(
            ((name, rank, len(scores), p) for name, rank in zip(results, ranks, strict=True)),
            key=lambda r: r[1],
        ),
        f"Friedman ranks by {statistic}",
        f"Rank 1 is best. {note}{_left_out(cell for cell in table if cell not in scores)}",
    )


def _signed_rank_table(results: Results, pairs: list[tuple[str, str]], alpha: float, atol: float) -> Table:
    check_settings(alpha, atol)
    table = by_cell(results)
    rows: list[list[Value]] = []
    tested: set[int] = set()
    for pair in pairs:
        shared = _shared(table, pair)
        tested |= {dim for _, dim in shared}
        for dim, statistic in product({dim for _, dim in shared}, ("best", "mean")):
            values = [figures(shared[cell], statistic) for cell in shared if cell[1] == dim]
            gaps = [difference(a, b, atol) for a, b in values if not (math.isnan(a) or math.isnan(b))]
            counts = [sum(gap < 0 for gap in gaps), gaps.count(0), sum(gap > 0 for gap in gaps)]
            missing = sum(cell[1] == dim and pair[0] in table[cell] for cell in table) - len(gaps)
            won, lost, p = inference.signed_rank(gaps)
            rows.append([dim, *pair, statistic, *counts, missing, p, _verdict(won > lost, p, alpha)])
    return Table(
        ["dim", "algorithm", "rival", "statistic", "better", "equal", "worse", "missing", "p", "verdict"],
        [row for dim in sorted(tested) for row in rows if row[0] == dim],
        "Wilcoxon signed-rank tests over the problems",
        f"Two-sided at {alpha:g}; equal and missing figures are left out of the test. "
        "A mean that includes an infeasible run loses to any that does not."
        + _left_out(
            cell for cell in table if cell[1] not in tested and any(a in table[cell] for a, _ in pairs)
        ),
    )


def _standings(entries: dict[str, Runs | Figures], statistic: str, atol: float) -> list[float]:
    """Numbers that order the algorithms on one problem, lowest first; none if a figure is missing."""
    if statistic == "median":
        levels = deb_levels(_runs(entries, "a median", "rank by 'mean' or 'best'"), atol)
        return [float(np.median(group)) for group in levels]
    values = figures(entries, statistic)
    if any(map(math.isnan, values)):
        return []
    # Losses less wins, because agreeing to the printed digits is not transitive.
    return [sum(np.sign(difference(a, b, atol)) for b in values) for a in values]


def _pairs(results: Results, algorithm: str | None) -> list[tuple[str, str]]:
    by_cell(results)
    if len(results) < 2:
        raise ValueError(f"a comparison needs two or more algorithms, not {list(results)}")
    algorithm = next(iter(results)) if algorithm is None else algorithm
    if algorithm not in results:
        raise ValueError(f"no algorithm {algorithm!r}: choose from {list(results)}")
    return [(algorithm, rival) for rival in results if rival != algorithm]


def _shared(table: ByCell, names: Sequence[str]) -> ByCell:
    """The entries of these algorithms, in this order, on the problems that all of them have."""
    shared = {cell: {n: row[n] for n in names} for cell, row in table.items() if row.keys() >= set(names)}
    if not shared:
        examples = (f"{name!r} has {next(cell for cell in table if name in table[cell])}" for name in names)
        raise ValueError(f"the algorithms share no (problem, dim): for example, {'; '.join(examples)}")
    return shared


def _runs(entries: dict[str, Runs | Figures], purpose: str, fix: str) -> list[Runs]:
    for name, entry in entries.items():
        if isinstance(entry, Figures):
            raise ValueError(f"{purpose} needs single runs, and {name!r} has only best and mean: {fix}")
    return [entry for entry in entries.values() if isinstance(entry, Runs)]


def check_settings(alpha: float = 0.05, atol: float | None = 0.0) -> None:
    inference.check_alpha(alpha)
    if atol is not None and not 0 <= atol < math.inf:
        raise ValueError(f"atol must be a finite number, 0 or more, not {atol}")


def _verdict(ahead: bool, p: float, alpha: float) -> str:
    return "undecided" if p > alpha else "better" if ahead else "worse"


def _left_out(cells: Iterable[Cell]) -> str:
    names = ", ".join(f"{problem} (D = {dim})" for problem, dim in dict.fromkeys(cells))
    return names and f" Left out where an algorithm lacks it: {names}."
