"""The table that papers print: mean ± deviation for each problem and algorithm, with the tests' signs."""

import math

from umoea_jax.results.table import Bold, Table
from umoea_jax.studies.statistics.cells import Results, by_cell
from umoea_jax.studies.statistics.comparison import check_settings, compare_runs
from umoea_jax.studies.statistics.published import Figures
from umoea_jax.studies.statistics.runs import Runs
from umoea_jax.studies.statistics.summary import summarize
from umoea_jax.studies.statistics.ties import tie_margin, tie_note
from umoea_jax.support.checks import is_whole

_SIGNS = {"worse": "+", "better": "−", "undecided": "≈"}  # a verdict is the reference's


def mean_table(
    results: Results,
    *,
    reference: str | None = None,
    alpha: float = 0.05,
    atol: float | None = None,
    digits: int = 4,
) -> Table:
    """Mean ± standard deviation of f, with the best in bold, and +, − or ≈ against a reference.

    A sign says that its column's algorithm is better than the reference, worse, or not shown to differ, by
    the tests of `compare_runs`. The last row counts them.

    Args:
        results: `{algorithm: {(problem, dim): runs or Figures}}`, such as a study's. `Figures` get no sign.
        reference: an algorithm's name; by default the first.
        alpha: the level of the tests, after Holm's correction over the whole table.
        atol: runs so near a problem's best f tie. By default it is 1e-8 on CEC's problems, and on others a
            margin for rounding that scales with f.
        digits: of a mean.

    Returns:
        A row for each problem, and a column for each algorithm. `save("means.tex")` writes it for a paper.

    Raises:
        ValueError: if there are no results, the reference is not among them, or a setting is out of range.
    """
    check_settings(alpha, atol)
    table = by_cell(results)
    reference = next(iter(results), "") if reference is None else reference
    if reference not in results:
        raise ValueError(f"no algorithm {reference!r}: choose from {list(results)}")
    if not (is_whole(digits) and 1 <= digits <= 17):
        raise ValueError(f"digits must be a whole number from 1 to 17, not {digits!r}")
    tested: dict[str, dict] = {}
    for cell, row in table.items():
        for name, entry in row.items():
            if isinstance(entry, Runs) and isinstance(row.get(reference), Runs):
                tested.setdefault(name, {})[cell] = entry
    signs = {}
    if len(tested) > 1:
        tests = compare_runs(tested, algorithm=reference, alpha=alpha, atol=atol).to_records()
        signs = {((t["problem"], t["dim"]), t["rival"]): _SIGNS[t["verdict"]] for t in tests}
    rows: list[list[object]] = []
    for cell, row in table.items():
        sign = -1 if any(isinstance(entry, Runs) and entry.maximize for entry in row.values()) else 1
        entries = {name: _entry(entry, int(digits)) for name, entry in row.items()}
        standings = {name: (-share, sign * mean) for name, (_, share, mean) in entries.items() if share}
        share, best = min(standings.values(), default=(0, 0))
        texts = {
            name: f"{text} {signs.get((cell, name), '')}".strip() for name, (text, *_) in entries.items()
        }
        limit = share, best + tie_margin(cell, row, atol)
        texts |= {name: Bold(texts[name]) for name, own in standings.items() if own <= limit}
        rows.append([*cell, *map(texts.get, results)])
    counted = {name: [sign for (_, rival), sign in signs.items() if rival == name] for name in results}
    totals = ["/".join(str(own.count(sign)) for sign in "+−≈") if own else None for own in counted.values()]
    columns = ["problem", "dim", *(f"{name} " if name in ("problem", "dim") else name for name in results)]
    note = "Over the feasible runs, with their number if not all are."
    note += " Bold: the most often feasible, and of those the best mean."
    note += (
        f" +, − and ≈: better than {reference}, worse, or undecided, by two-sided rank-sum tests at"
        f" {alpha:g} with Holm's correction. {tie_note(atol)}"
    ) * bool(signs)
    return Table(
        columns, rows + [["+/−/≈", None, *totals]] * bool(signs), "Mean ± standard deviation of f", note
    )


def _entry(entry: Runs | Figures, digits: int) -> tuple[str, float, float]:
    """Its text, its feasible share, and its mean as printed."""
    if isinstance(entry, Figures):
        mean, deviation, share, count = entry.mean, entry.std, float(math.isfinite(entry.mean)), ""
    else:
        summary = summarize(entry)
        mean, deviation, share = summary.feasible_mean, summary.feasible_std, summary.feasible_share
        count = f" ({entry.feasible.sum()}/{summary.runs})" * (share < 1)
    if not share:
        return "" if isinstance(entry, Figures) and math.isnan(mean) else "infeasible", 0, math.nan
    text = f"{mean:.{digits - 1}e}"
    return text + f" ± {deviation:.1e}" * math.isfinite(deviation) + count, share, float(text)
