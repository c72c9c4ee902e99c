"""Deb's rules, the relaxation, and the improvement measure (eqs 16–20)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from umoea_jax.ranking.constraints import Limits, Slack, finite_quantiles
from umoea_jax.ranking.population import Fitness
from umoea_jax.search.improvement import improvement

pytestmark = pytest.mark.usefixtures("float64")

nan, inf = np.nan, np.inf


def standing(f, violation):
    if math.isnan(f) or math.isnan(violation):
        return (3, 0)
    if math.isinf(f) or math.isinf(violation):
        return (2, 0)
    return (1, violation) if violation else (0, f)


@jax.jit
def rank(f, violation):
    fitness = Fitness.of(f, violation)
    return fitness.order(), fitness.best(), Fitness(*(a[:, None] for a in fitness)).beats(fitness)


@pytest.mark.parametrize(("n", "dtype"), [(1, "f8"), (7, "f8"), (100, "f8"), (100, "f4"), (2100, "f4")])
def test_ranking_is_a_stable_sort_by_debs_rules(n, dtype):
    rng = np.random.default_rng(n)
    for oddities in [0, 0.05, 0.3, 1] * (1 if n > 1000 else 10):
        f = rng.integers(-20, 20, n) * 10.0 ** rng.integers(-8, 8)
        violation = rng.integers(1, 9, n) * 10.0 ** rng.integers(-20, 20, n) * (rng.random(n) < rng.random())
        f = np.where(rng.random(n) < oddities, rng.choice([nan, inf, -inf, -0.0], n), f).astype(dtype)
        violation = np.where(rng.random(n) < oddities, rng.choice([nan, inf, 0], n), violation).astype(dtype)
        standings = list(map(standing, f.tolist(), violation.tolist()))
        order, best, beats = rank(f, violation)
        assert order.tolist() == sorted(range(n), key=standings.__getitem__)
        # Comparisons go further than the sort: they settle equal violations by f.
        standings = [(*s, value if s[0] == 1 else 0) for s, value in zip(standings, f.tolist(), strict=True)]
        assert best == min(range(n), key=standings.__getitem__)
        assert np.asarray(beats)[:50, :50].tolist() == [
            [a < b for b in standings[:50]] for a in standings[:50]
        ]


def test_values_one_rounding_apart_are_still_ranked():
    places = np.random.default_rng(0).permutation(100)
    assert_array_equal(rank(1e6 + places * np.spacing(1e6), np.zeros(100))[0], np.argsort(places))


def test_eq_20_and_the_summed_violation():
    limits = Limits.exact(2, 2, (1e-4, 0.5), np.float64)
    c = jnp.array([[-1, 0, 1e-4, -0.5], [2, -3, -1.0001, 0.75], [nan, 0, 0, 0]])
    assert_allclose(limits.violation(c), [0, 2 + 1 + 0.25, nan])


@pytest.mark.parametrize(
    ("t", "expected"),
    [
        (0, [8, 2, 0, inf]),
        (0.05, [8 * (11 / 12) ** 5, 2 / 32, 0, inf]),
        (0.3, [8 / 32, 0, 0, inf]),
        (1, [0, 0, 0, inf]),
    ],
)
def test_the_slack_shrinks_by_its_formula(t, expected):
    slack = Slack(jnp.array([8.0, 2, 5, 0]), jnp.array([0.6, 0.1, 0, inf]), jnp.array(5.0))
    assert_allclose(slack.at(jnp.array(float(t))), expected)


def test_quantiles_leave_out_what_is_not_finite():
    values = np.random.default_rng(0).exponential(size=(201, 3))
    values[:100, 1], values[:, 2] = [nan, inf] * 50, nan
    expected = [np.quantile(values[:, 0], [0.5, 0.9]), np.quantile(values[100:, 1], [0.5, 0.9]), [0, 0]]
    assert_allclose(finite_quantiles(values, (0.5, 0.9)).T, expected)


# Each member: f and violation of its best before, the same after, its mean violation and feasible share.
INFEASIBLE, FEASIBLE, ARRIVING = (9, 5, 20, 3, 8, 0), (10, 0, 7, 0, 1, 0.4), (4, 2, 9, 0, 1, 0.1)


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        pytest.param([INFEASIBLE, (0, 4, 0, 1, 2, 0)], [2 / 8, 3 / 2], id="eq 16"),
        pytest.param([FEASIBLE, (1, 0, 1, 0, 0, 1)], [3 * 0.4, 0], id="eqs 17 and 18"),
        pytest.param([FEASIBLE, INFEASIBLE], [0.25 + 1.2, 0.25], id="eq 17 beside an infeasible member"),
        pytest.param([ARRIVING, (9, 2, 4, 0, 1, 0.5)], [7 * 0.1, 3 * 0.5], id="eq 19"),
        pytest.param([ARRIVING, INFEASIBLE, FEASIBLE], [0.25 + 0.7, 0.25, 0.25 + 1.2], id="all three"),
        pytest.param([(0, 1, 0, 1, 0, 0), (0, 2, 0, 1, 0, 0)], [0, 0], id="mean violation 0"),
        pytest.param([(nan, inf, 3, 0, 1, 0.5), (nan, inf, nan, inf, nan, 0)], [0, 0], id="not finite"),
    ],
)
def test_the_improvement_measure(members, expected):
    columns = np.array(members, float).T
    assert_allclose(improvement(Fitness(*columns[:2]), Fitness(*columns[2:4]), *columns[4:]), expected)
