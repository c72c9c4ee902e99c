import json
import os

import numpy as np
import pytest

from problems_jax import cec2020
from umoea_jax.cli import main
from umoea_jax.studies import benchmark, compare, read_results
from umoea_jax.studies.experiments.problem_selection import protocol_budget, protocol_gradients


def test_cec2020_protocol():
    budgets = {"RC27": 100_000, "RC02": 200_000, "RC44": 200_000, "RC06": 400_000}
    assert {name: protocol_budget(cec2020(name)) for name in budgets} == budgets
    assert protocol_gradients(cec2020("RC27")) == "finite"


@pytest.mark.skipif(not os.environ.get("UMOEA_DATA"), reason="needs the organisers' data")
def test_cec2020_budgets_of_the_large_problems():
    assert [protocol_budget(cec2020(name)) for name in ("RC51", "RC37", "RC35")] == [800_000, 800_000, 10**6]


def test_benchmark_reports_the_suites_violation_and_its_saved_runs_compare_alike(tmp_path):
    study = benchmark("cec2020", problems=["rc05"], algorithm="paper", runs=3, max_evals=300, out=tmp_path)
    result = study.results["paper"]["RC05", 9]
    assert not result.feasible.any()
    by_hand = [
        (sum(g for g in gs if g > 0) + sum(abs(h) for h in hs if abs(h) > 1e-4)) / 6
        for gs, hs in zip(result.g, result.h, strict=True)
    ]
    np.testing.assert_allclose(study.tables["runs"]["violation"], by_hand)
    (row,) = study.tables["results"].to_records()
    assert (row["violation"], row["verdict"]) == (pytest.approx(np.median(by_hand)), "loss")
    summary = study.tables["summary"]
    assert summary.rows[0] == ("paper", "best of all", 1, 0, 0, 1, "RC05")
    assert "these are 3. A budget of 300 evaluations is not the protocol's" in summary.note
    assert compare(read_results(tmp_path / "cec2020-paper-runs.csv")).tables["cec2020"].rows == summary.rows


@pytest.mark.skipif(not os.environ.get("UMOEA_DATA"), reason="needs the organisers' data")
def test_bench_cec2017_then_compare_with_a_rival_that_has_bare_names(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert (
        main(
            [
                "bench",
                "cec2017",
                "--problems",
                "C01",
                "--dim",
                "10",
                "-a",
                "paper",
                "--runs",
                "2",
                "--max-evals",
                "300",
                "--out",
                "ours",
            ]
        )
        == 0
    )
    assert "best of all" in capsys.readouterr().out
    (tmp_path / "rival.csv").write_text("problem,dim,f\nC01,10,0\nC01,10,0\n")
    assert main(["compare", "rival.csv", "ours", "--json"]) == 0
    tables = json.loads(capsys.readouterr().out)["tables"]
    best = {row["algorithm"]: row for row in tables["cec2017"]["rows"] if row["rival"] == "best of all"}
    assert (best["rival"]["ties"], best["paper"]["lost"]) == (1, "C01")
    assert "published" not in tables  # those are CEC 2010's
    assert [row["problem"] for row in tables["problems"]["rows"]] == ["cec2017/C01"]
