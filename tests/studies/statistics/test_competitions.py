"""The verdicts are worked out by hand from rows of the published tables, which the comments quote."""

import math

import numpy as np
import pytest

from umoea_jax.studies import Figures, compare, read_results
from umoea_jax.studies.statistics.cells import problem_name
from umoea_jax.studies.statistics.runs import Runs


def runs(f, violation=0.0):
    f, violation = np.broadcast_arrays(np.atleast_1d(f).astype(float), np.asarray(violation, float))
    return Runs(f, violation, violation == 0)


def verdict(suite, cell, outcome, rival):
    table = compare({"ours": {cell: outcome}}).tables[suite]
    (row,) = (row for row in table.to_records() if row["rival"] == rival)
    return {(1, 0, 0): "win", (0, 1, 0): "tie", (0, 0, 1): "loss"}[row["wins"], row["ties"], row["losses"]]


@pytest.mark.parametrize(
    ("problem", "outcome", "rival", "expected"),
    [
        # LSHADE44 on C04: always feasible, mean 13.5728.
        ("C04", runs([13.574, 13.574]), "LSHADE44", "tie"),
        ("C04", runs([13.575]), "LSHADE44", "loss"),
        ("C04", runs([0, 0, 40]), "LSHADE44", "win"),
        ("C04", runs([0, 0, 41]), "LSHADE44", "loss"),
        ("C04", runs([0, 0], [0, 1e-9]), "LSHADE44", "loss"),
        ("C04", runs([0, math.nan]), "LSHADE44", "loss"),
        ("C04", Figures(best=1, mean=13), "LSHADE44", "win"),
        # UDE-III on C04: 6.51, to three digits. No entry is lower.
        ("C04", runs([6.514]), "UDE-III", "tie"),
        ("C04", runs([6.516]), "UDE-III", "loss"),
        ("C04", runs([6.516]), "best of all", "loss"),
        ("C04", runs([6.504]), "best of all", "win"),
        # UDE on C01: 0.
        ("C01", runs([9e-9]), "UDE", "tie"),
        ("C01", runs([2e-8]), "UDE", "loss"),
        # HECO-DE 2019 on C17: never feasible, mean violation 14.9, mean f 0.595.
        ("C17", runs([9, 9], [14.5, 14.5]), "HECO-DE 2019", "win"),
        ("C17", runs([0, 0], [14.5, 15.5]), "HECO-DE 2019", "loss"),
        ("C17", runs([0.5], [14.901]), "HECO-DE 2019", "win"),
        ("C17", runs([0.7], [14.899]), "HECO-DE 2019", "loss"),
        ("C17", runs([0], [math.nan]), "HECO-DE 2019", "loss"),
    ],
)
def test_cec2017_is_judged_by_the_mean(problem, outcome, rival, expected):
    assert verdict("cec2017", (f"cec2017/{problem}", 30), outcome, rival) == expected


@pytest.mark.parametrize(
    ("cell", "outcome", "rival", "expected"),
    [
        # On RC44 the medians of VMCH and SASS are -6241.0556 and -6114.8504.
        (("RC44", 30), runs([-6241.05]), "VMCH", "tie"),
        (("RC44", 30), runs([-6241.04]), "best of all", "loss"),
        (("RC44", 30), runs([-6241.04]), "SASS", "win"),
        (("RC44", 30), runs([-7000, -6250, 0], [0, 0, 5]), "VMCH", "win"),
        (("RC44", 30), runs([-7000, -7000, -7000], [0, 1e-9, 1e-9]), "VMCH", "loss"),
        (("RC44", 30), runs([-7000, -6000]), "VMCH", "loss"),
        # SASS on RC31: 0.
        (("RC31", 4), runs([9e-9]), "SASS", "tie"),
        # COLSHADE on RC51: infeasible by 2.82246e-6, the least of all.
        (("RC51", 59), runs([9999], [2.84e-6]), "COLSHADE", "tie"),
        (("RC51", 59), runs([0], [2.86e-6]), "best of all", "loss"),
        (("RC51", 59), runs([9999], [2.7e-6]), "best of all", "win"),
        (("RC51", 59), runs([9999]), "best of all", "win"),
    ],
)
def test_cec2020_is_judged_by_the_median_run(cell, outcome, rival, expected):
    assert verdict("cec2020", cell, outcome, rival) == expected


def test_tally_names_the_losses_and_counts_an_entry_only_where_it_has_figures():
    cells = {("cec2020/rc 44", 30): runs([0]), ("RC31", 4): runs([0]), ("RC28", 10): runs([2e4])}
    tables = compare({"ours": cells}).tables
    rows = {row[1]: row[2:] for row in tables["cec2020"].rows}
    assert rows["best of all"] == (3, 0, 1, 2, "RC28 RC44")
    assert rows["SASS"] == (2, 0, 1, 1, "RC44")  # it has no row for RC28
    assert tables["cec2020-problems"].rows[0] == (
        "RC44",
        30,
        "ours",
        1,
        0,
        0,
        "VMCH",
        1,
        0,
        -6241.0556,
        "loss",
    )


def test_the_two_suites_that_share_names_are_kept_apart():
    results = {
        "ours": {("C01", 10): runs([0]), ("CEC 2017/c1", 10): runs([1]), ("cec2017/C01", 30): runs([0])}
    }
    tables = compare(results).tables
    best = [(row[0], *row[3:]) for row in tables["cec2017"].rows if row[2] == "best of all"]
    assert best == [(10, 1, 0, 0, 1, "C01"), (30, 1, 0, 1, 0, "")]
    assert set(tables["published"]["dim"]) == {10}
    assert "cec2017" not in compare(results | {"rival": results["ours"]}, published=False).tables
    assert problem_name("cec2010/C01") == "C01"


@pytest.mark.parametrize(
    ("names", "suite", "expected"),
    [
        (["C01", "C18"], None, ["C01", "C18"]),
        (["C01", "c19"], None, ["cec2017/C01", "cec2017/C19"]),
        (["C01", "cec2010/C02", "RC3"], "cec2017", ["cec2017/C01", "C02", "RC03"]),
        (["C01", "cec2017/C20"], None, ["C01", "cec2017/C20"]),
    ],
)
def test_a_file_says_which_suite_its_names_belong_to(names, suite, expected, tmp_path):
    path = tmp_path / "rival.csv"
    path.write_text("problem,dim,f\n" + "".join(f"{name},10,1\n" for name in names))
    assert [problem for problem, _ in read_results(path, suite=suite)["rival"]] == expected
