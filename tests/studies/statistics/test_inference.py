import math
from itertools import permutations, product

import numpy as np
import pytest
from scipy import stats

from umoea_jax.studies.statistics import inference


def test_signed_rank_on_the_corn_plants():
    # Wilcoxon (1945), as quoted in SciPy's manual. 676 of the 2¹⁵ sign patterns sum to 24 or less.
    gaps = [6, 8, 14, 16, 23, 24, 28, 29, 41, -48, 49, 56, 60, -67, 75]
    assert inference.signed_rank(gaps) == pytest.approx((24, 96, 2 * 676 / 2**15))


def test_signed_rank_with_zeros_ties_and_infinities_against_enumeration():
    ranks = [1.5, 1.5, 3, 4, 5.5, 5.5]
    sums = [np.dot(signs, ranks) for signs in product((0, 1), repeat=6)]
    p = 2 * np.mean(np.array(sums) <= 1.5)
    assert inference.signed_rank([0, 1, -1, -2, -3, -math.inf, -math.inf]) == pytest.approx((19.5, 1.5, p))
    assert inference.signed_rank([0, 0]) == (0, 0, 1)


def test_rank_sum_on_ages_at_diagnosis():
    # Shier (2004), as quoted in SciPy's manual: U = 3 of 20 pairs; 7 of the 126 splits have U ≤ 3.
    effect, p = inference.rank_sum(np.array([20, 11, 17, 12]), np.array([19, 22, 16, 29, 24]))
    assert (effect, p) == pytest.approx((17 / 20, 2 * 7 / 126))


def test_effect_interval_for_single_runs_is_wilsons():
    # With m = n = 1 the variance is a(1 − a), and one win in one gives [1/(1 + z²), 1].
    assert inference.effect_interval(1.0, 1, 1, 0.05) == pytest.approx((1 / (1 + 1.959964**2), 1))
    assert inference.effect_interval(0.0, 1, 1, 0.05) == pytest.approx((0, 1 - 1 / (1 + 1.959964**2)))


@pytest.mark.parametrize("shift", [0, 1, 2])
def test_effect_interval_covers_the_truth(shift):
    rng = np.random.default_rng(0)
    truth = stats.norm.cdf(shift / math.sqrt(2))
    effects = (rng.normal(size=(1000, 25, 1)) < rng.normal(shift, size=(1000, 1, 25))).mean(axis=(1, 2))
    low, high = np.transpose([inference.effect_interval(effect, 25, 25, 0.05) for effect in effects])
    assert 0.93 <= np.mean((low <= truth) & (truth <= high)) <= 0.985


def test_holm_by_hand():
    # Sorted: 0.005·5, 0.01·4, 0.03·3, 0.04·2 (raised to the one before), 0.9·1.
    assert inference.holm([0.01, 0.04, 0.9, 0.03, 0.005]) == pytest.approx([0.04, 0.09, 0.9, 0.09, 0.025])
    assert inference.holm([0.6, 0.7]).tolist() == [1, 1]


def test_friedman_on_zars_example():
    # Zar, Biostatistical Analysis, example 12.6, as quoted in SciPy's tests.
    diets = [
        [7.0, 9.9, 8.5, 5.1, 10.3],
        [5.3, 5.7, 4.7, 3.5, 7.7],
        [4.9, 7.6, 5.5, 2.8, 8.4],
        [8.8, 8.9, 8.1, 3.3, 9.1],
    ]
    ranks, p = inference.friedman(np.transpose(diets))
    assert ranks * 5 == pytest.approx([19, 8, 8, 15])
    orders = np.array(list(permutations([1, 2, 3, 4])))
    sums = orders[:1]
    for _ in range(4):
        sums = (sums[:, None] + orders).reshape(-1, 4)
    assert p == pytest.approx(np.mean((sums**2).sum(1) >= 19**2 + 8**2 + 8**2 + 15**2))


@pytest.mark.parametrize(
    ("scores", "ranks", "p"),
    [
        ([[1, 2]] * 6 + [[3, 3]] * 2, [1.125, 1.875], 2 / 2**6),
        ([[5, 5, 5]] * 4, [2, 2, 2], 1),
        ([[3, 1, 2]], [3, 1, 2], None),
    ],
)
def test_friedman_edge_cases(scores, ranks, p):
    found = inference.friedman(scores)
    assert (found[0].tolist(), found[1]) == (ranks, pytest.approx(p))
