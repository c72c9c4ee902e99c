"""Statistics and plots of a maximised problem are in the user's sign, and the larger f wins."""

import numpy as np
import pytest

from umoea_jax import studies
from umoea_jax.results import drawing
from umoea_jax.studies.statistics.runs import Runs


def test_the_larger_f_wins_also_against_runs_that_do_not_say_so(tmp_path):
    (tmp_path / "runs.csv").write_text(
        "problem,dim,f,maximize\n" + "".join(f"gain,2,{f},True\n" for f in range(10, 19))
    )
    low = Runs(np.arange(9.0), np.zeros(9), np.ones(9, bool))
    results = studies.read_results(tmp_path / "runs.csv") | {"low": {("gain", 2): low}}
    summary = studies.summary_table(results)
    assert [summary[name] for name in ("best", "median", "worst", "mean")] == [
        [18, 8],
        [14, 4],
        [10, 0],
        [14, 4],
    ]
    assert summary["median_low"][0] < 14 < summary["median_high"][0]
    assert studies.compare_runs(results)["verdict"] == ["better"]
    results["paper"] = {("gain", 2): studies.Figures(20, 19)}
    assert studies.rank_algorithms(results)["algorithm"] == ["paper", "runs", "low"]


def test_the_plots_rise(corner, quick):
    problem = corner(objective=lambda x, p: 10 - ((x - p) ** 2).sum(-1), maximize=True)
    result = quick(problem, seeds=3)
    median = np.median(result.f)
    assert studies.plots.convergence(result, ax=drawing.offscreen_axes()).lines[0].get_ydata()[-1] == median
    gap = studies.plots.convergence(result, optimum=8, ax=drawing.offscreen_axes())
    assert gap.lines[0].get_ydata()[-1] == pytest.approx(8 - median)
    share = studies.plots.success(result, median, ax=drawing.offscreen_axes())
    assert share.lines[0].get_ydata()[[0, -1]] == pytest.approx([0, 2 / 3])
    assert share.get_ylabel().startswith("share of runs with f ≥")
