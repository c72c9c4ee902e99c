import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from umoea_jax.studies import (
    Figures,
    compare_figures,
    compare_published,
    compare_runs,
    published_figures,
    rank_algorithms,
)
from umoea_jax.studies.statistics.published import difference

# Table II of Elsayed, Sarker and Essam's UMOEAs paper: better, equal, worse and verdict.
TABLE_II = {
    (10, "eDEag", "best"): (5, 12, 1, "undecided"),
    (10, "eDEag", "mean"): (10, 6, 2, "better"),
    (10, "jDEsoco", "best"): (6, 12, 0, "better"),
    (10, "jDEsoco", "mean"): (15, 1, 2, "better"),
    (30, "eDEag", "best"): (16, 1, 1, "better"),
    (30, "eDEag", "mean"): (15, 1, 2, "better"),
    (30, "jDEsoco", "best"): (16, 0, 2, "better"),
    (30, "jDEsoco", "mean"): (17, 0, 1, "better"),
}
P = ("P", 2)


def runs(f, violation=0):
    violation = np.broadcast_to(violation, np.shape(f))
    return SimpleNamespace(f=f, violation=violation, feasible=violation == 0)


def table_ii():
    return {(r["dim"], r["rival"], r["statistic"]): r for r in compare_published().to_records()}


def test_the_published_figures_give_seven_of_the_papers_eight_verdicts():
    ours = table_ii()
    assert [key for key, row in TABLE_II.items() if ours[key]["verdict"] != row[3]] == [(10, "eDEag", "mean")]
    assert [ours[key]["worse"] for key in TABLE_II] == [row[2] for row in TABLE_II.values()]
    assert {r["better"] + r["equal"] + r["worse"] + r["missing"] for r in ours.values()} == {18}


@pytest.mark.parametrize("margin", [0.01, 1, 100, 1e6])
def test_a_tenth_win_of_any_size_would_not_give_the_eighth_verdict(margin):
    figures = published_figures()
    figures["eDEag"]["C03", 10] = Figures(0, margin)
    row = compare_figures(figures).to_records()[1]
    assert (row["better"], row["equal"], row["worse"], row["verdict"]) == (10, 6, 2, "undecided")


def test_the_manual_shows_these_figures():
    page = (Path(__file__).parents[3] / "docs" / "reproduction.md").read_text(encoding="utf-8")
    signs = {"better": "+", "undecided": "≈"}
    for key, r in table_ii().items():
        *counts, verdict = TABLE_II[key]
        paper = ["/".join(map(str, counts)), signs[verdict]]
        ours = [
            f"{r['better']}/{r['equal']}/{r['worse']}",
            r["missing"],
            f"{r['p']:.2g}",
            signs[r["verdict"]],
        ]
        assert f"| {' | '.join(map(str, [*key, *paper, *ours]))} |" in page


@pytest.mark.parametrize(
    ("a", "b", "sign"),
    [
        (-483.6106247, -483.611, 0),
        (-483.6104, -483.611, 1),
        (-0.1992635, -0.199264, 0),
        (-1e-5, -9.992345e-6, -1),
        (1, 1.00004, 0),
        (1, 1.0001, -1),
        (0, 1e-27, -1),
        (math.inf, math.inf, 0),
        (1e300, math.inf, -1),
    ],
)
def test_tie_rule(a, b, sign):
    assert (np.sign(difference(a, b)), np.sign(difference(b, a))) == (sign, -sign)


def test_runs_against_the_published_figures():
    cells = {("cec2010/C07", 10): runs([0, 1e-9]), ("c08", 10): runs([-5, 0], [1, 0]), P: runs([0])}
    table = compare_published({"UMOEAs": cells})
    assert table.rows[0][:8] == (10, "UMOEAs", "UMOEAs (published)", "best", 0, 2, 0, 0)
    assert table.rows[1][3:7] == ("mean", 0, 0, 2)
    assert "P (D = 2)" in table.note
    assert compare_published({"ours": cells}, atol=1e-8).rows[1][3:7] == ("mean", 0, 1, 1)


def test_six_straight_losses_are_significant():
    results = {
        name: {(f"p{i}", 2): Figures(i * k, i * k) for i in range(1, 7)} for name, k in [("a", 1), ("b", 2)]
    }
    assert compare_figures(results, algorithm="b").rows[0][4:] == (0, 0, 6, 0, 2 / 2**6, "worse")


def test_effect_follows_debs_rules_pair_by_pair():
    rng = np.random.default_rng(1)
    a, b = (runs(rng.integers(-3, 3, n), rng.choice([0, 0, 1, 2], n)) for n in (20, 30))
    ours, theirs = ([(v, 0 if v else f) for f, v in zip(r.f, r.violation, strict=True)] for r in (a, b))
    expected = np.mean([(x < y) + (x == y) / 2 for x in ours for y in theirs])
    assert compare_runs({"a": {P: a}, "b": {P: b}})["effect"] == [pytest.approx(expected)]


def test_holm_decides_the_verdicts():
    low, high = np.arange(4.0), np.arange(4.0) + 10
    results = {"a": {P: runs(low)}, "b": {P: runs(high)}}
    assert compare_runs(results)["verdict"] == ["better"]
    assert compare_runs(results, algorithm="b")["verdict"] == ["worse"]
    table = compare_runs(results | {"c": {P: runs(high), ("Q", 2): runs(low)}})
    assert table["p"] + table["p_holm"] == pytest.approx([2 / 70] * 2 + [4 / 70] * 2)
    assert table["verdict"] == ["undecided"] * 2
    assert "Q (D = 2)" in table.note


@pytest.mark.parametrize(
    ("a", "b", "atol"),
    [
        (runs([1] * 25), runs([1] * 25), 0),
        (runs([0] * 25), runs([1e-20] * 25), 1e-8),
        (runs([0] * 25, 1), runs([0] * 25, np.nan), 0),
    ],
)
def test_runs_that_all_tie(a, b, atol):
    table = compare_runs({"a": {P: a}, "b": {P: b}}, atol=atol)
    assert (table["effect"], table["p"], table["verdict"]) == ([0.5], [1], ["undecided"])


def test_ranks_by_the_median_run():
    one = {"far": runs([-9] * 3, 2), "near": runs([-1] * 3, 1), "good": runs([5, 6, -9], [0, 0, 3])}
    table = rank_algorithms({name: dict.fromkeys([P, ("Q", 2)], r) for name, r in one.items()})
    assert (table["algorithm"], table["mean_rank"]) == (["good", "near", "far"], [1, 2, 3])
    assert table["p"] == pytest.approx([1 / 6] * 3)  # the second problem repeats one order of six


def test_ranks_by_the_mean_where_there_are_figures():
    results = {
        "a": {P: runs([0, 0, 9]), ("Q", 2): runs([0])},
        "b": {P: Figures(1, 2), ("Q", 2): Figures(1, math.nan)},
    }
    table = rank_algorithms(results)
    assert table.rows == (("b", 1, 1, None), ("a", 2, 1, None))
    assert "Q (D = 2)" in table.note
    assert rank_algorithms(results, statistic="best").rows[0] == ("a", 1, 2, 0.5)


ONE = {P: runs([1, 2])}


@pytest.mark.parametrize(
    ("compare", "results", "options", "cause"),
    [
        (compare_runs, {"a": ONE}, {}, "two or more algorithms"),
        (compare_runs, {"a": ONE, "b": {P: Figures(1, 2)}}, {}, "'b' has only best and mean"),
        (compare_runs, {"a": ONE, "b": {("Q", 2): runs([1])}}, {}, "share no"),
        (compare_runs, {"a": ONE, "b": {P: runs([])}}, {}, "'b' on .* one or more runs"),
        (compare_runs, {"a": ONE, "b": {P: [1, 2]}}, {}, "f, violation and feasible"),
        (compare_runs, {"a": runs([1]), "b": runs([2])}, {}, "must look like"),
        (compare_figures, {"a": ONE, "b": {}}, {}, "'b' has no results"),
        (compare_figures, {"a": ONE, "b": ONE}, {"algorithm": "c"}, "no algorithm 'c'"),
        (compare_figures, {"a": ONE, "b": ONE}, {"alpha": 0.95}, "alpha"),
        (compare_published, {"a": ONE | {("p", 2): runs([1])}}, {}, "twice"),
        (rank_algorithms, {"a": ONE, "b": ONE}, {"atol": -1}, "atol"),
        (rank_algorithms, {"a": ONE, "b": ONE}, {"statistic": "worst"}, "statistic"),
    ],
)
def test_bad_input(compare, results, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        compare(results, **options)


@pytest.mark.parametrize(
    ("name", "verdict"), [("cec2017/C07", "undecided"), ("g01", "undecided"), ("P", "better")]
)
def test_only_the_competitions_have_a_fixed_margin_for_ties(name, verdict):
    def runs(f):
        return {(name, 10): SimpleNamespace(f=[f] * 9, violation=[0] * 9, feasible=[True] * 9)}

    assert compare_runs({"a": runs(1e-9), "b": runs(2e-9)}, atol=None)["verdict"] == [verdict]
