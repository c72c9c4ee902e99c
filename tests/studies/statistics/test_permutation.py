"""p-values under ties, against closed forms and against listing every arrangement."""

import math

import numpy as np
import pytest
from scipy import stats

from umoea_jax.studies import compare_runs
from umoea_jax.studies.statistics import permutation
from umoea_jax.studies.statistics.permutation import friedman_p, rank_sum_p, signed_rank_p
from umoea_jax.studies.statistics.runs import Runs


@pytest.mark.parametrize(
    ("ours", "theirs", "p"),
    [([0] * 25, [0] * 21 + [1] * 4, 2 * math.comb(25, 4) / math.comb(50, 4)), ([0] * 3, [1] * 3, 0.1)],
)
def test_converged_runs_are_not_called_better_too_soon(ours, theirs, p):
    def cells(f):
        return {("toy", 2): Runs(np.array(f, float), np.zeros(len(f)), np.ones(len(f), bool))}

    (row,) = compare_runs({"ours": cells(ours), "theirs": cells(theirs)}).to_records()
    assert (row["p"], row["verdict"]) == (pytest.approx(p), "undecided")


@pytest.mark.parametrize("seed", range(20))
def test_rank_sum_against_every_split(seed):
    rng = np.random.default_rng(seed)
    first, second = (rng.integers(0, 1 + seed, rng.integers(2, 8)) for _ in range(2))
    ranks = np.split(stats.rankdata(np.r_[first, second]), [len(first)])
    listed = stats.permutation_test(ranks, lambda a, b, axis: a.sum(axis), n_resamples=np.inf)
    assert [rank_sum_p(first, second), rank_sum_p(second, first)] == pytest.approx([listed.pvalue] * 2)


@pytest.mark.parametrize(("ours", "theirs"), [(0, 5), (230, 260), (10, 400)])
def test_hundreds_of_runs_on_two_levels_give_fishers_exact_test(ours, theirs):
    expected = stats.fisher_exact([[ours, 500 - ours], [theirs, 500 - theirs]]).pvalue
    found = rank_sum_p(1.0 * (np.arange(500) < ours), 1.0 * (np.arange(500) < theirs))
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


def test_sampling_agrees_with_counting_and_repeats(monkeypatch):
    rng = np.random.default_rng(0)
    first, second = rng.integers(0, 4, 40), rng.integers(0, 5, 30)
    scores = rng.integers(0, 3, (12, 3)) + np.array([0, 0, 1])
    exact = rank_sum_p(first, second), friedman_p(scores)
    monkeypatch.setattr(permutation, "_MOST_UPDATES", 0)
    monkeypatch.setattr(permutation, "_MOST_STATES", 0)
    sampled = rank_sum_p(first, second), friedman_p(scores)
    assert sampled != exact
    assert sampled == pytest.approx(exact, abs=0.01)
    assert sampled == (rank_sum_p(first[::-1], second), friedman_p(scores[::-1, ::-1]))


def test_a_clear_win_among_hundreds_of_runs_survives_any_correction():
    levels = np.arange(400) // 2
    assert 0 < rank_sum_p(levels, levels + 100) < 1e-20


def test_signed_rank_of_equal_gaps_is_the_sign_test():
    gaps = np.array([1.0] * 13 + [-1.0] * 4)  # the normal approximation gives 0.029
    assert signed_rank_p(gaps) == pytest.approx(stats.binomtest(4, 17).pvalue)


@pytest.mark.parametrize(("rows", "columns"), [(3, 3), (4, 3), (2, 8)])
def test_friedman_when_one_wins_and_the_rest_tie(rows, columns):
    scores = np.tile(np.arange(columns) > 0, (rows, 1)).astype(float)
    assert friedman_p(scores) == pytest.approx(columns ** (1.0 - rows), rel=0.05 if columns > 6 else 1e-9)
