import math
from types import SimpleNamespace

import numpy as np
import pytest

from umoea_jax.studies import Figures, reaches, summary_table
from umoea_jax.studies.statistics.published import best_published_means
from umoea_jax.studies.statistics.summary import summarize


def runs(f, violation=0):
    violation = np.broadcast_to(violation, np.shape(f))
    return SimpleNamespace(f=f, violation=violation, feasible=violation == 0)


def test_twenty_five_feasible_runs():
    s = summarize(runs(np.random.default_rng(0).permutation(25) + 1))
    assert (s.runs, s.best, s.median, s.worst, s.mean) == (25, 1, 13, 25, 13)
    assert s.std == pytest.approx(math.sqrt(25 * 26 / 12))
    # For B ~ Binomial(25, ½), P(B ≤ 7) = 0.022 and P(B ≤ 8) = 0.054.
    assert (s.median_low, s.median_high) == (8, 18)
    assert (s.feasible_low, s.feasible_high) == pytest.approx((0.025 ** (1 / 25), 1))


def test_infeasible_runs_come_last_and_are_not_averaged_in():
    s = summarize(runs([-100, 1, 2, 6, np.nan], [0.5, 0, 0, 0, 0]))
    assert (s.feasible_share, s.best, s.median, s.worst, s.mean) == (0.6, 1, 6, math.inf, math.inf)
    assert (s.feasible_mean, s.feasible_std) == pytest.approx((3, math.sqrt(7)))
    assert math.isnan(s.std)
    assert (s.median_low, s.median_high) == (-math.inf, math.inf)  # five runs bound nothing at 95%


def test_one_infeasible_run():
    s = summarize(runs([1.0], 2))
    assert (s.feasible_share, s.best, s.median) == (0, math.inf, math.inf)
    assert math.isnan(s.feasible_mean)


def test_equal_runs_have_no_spread():
    s = summarize(runs([0.1] * 25))
    assert (s.mean, s.std) == (0.1, 0)


def test_table_holds_runs_and_figures():
    table = summary_table({"a": {("C01", 10): runs([1, 2])}, "b": {("c1", 10): Figures(0, 4)}})
    assert (table["problem"], table["mean"], table["median"]) == (["C01"] * 2, [1.5, 4], [1.5, None])


@pytest.mark.parametrize(
    ("value", "published", "expected"),
    [
        (1e-6, 0, True),
        (1.1e-6, 0, False),
        (-999.01, -1000, True),
        (-998.99, -1000, False),
        (math.inf, math.inf, False),
        (math.nan, 0, False),
        (0, math.nan, False),
    ],
)
def test_reaches(value, published, expected):
    assert reaches(value, published) is expected


def test_best_published_means():
    means = best_published_means()
    assert len(means) == 36
    assert (means["C13", 30], means["C12", 10], means["C11", 30]) == (-67.537, -336.7349, -3.92344e-04)
