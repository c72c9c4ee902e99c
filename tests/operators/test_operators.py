"""Equations 2–15 of the paper, against worked values and their known distributions."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from umoea_jax import operators
from umoea_jax.operators import draws
from umoea_jax.operators.differential import distinct_pair

pytestmark = pytest.mark.usefixtures("float64")

KEY = draws.fast_key(draws.fast_key_of_seed(0))
N, RARE = 20_000, 1e-4


def call(operator, *arrays, **settings):
    return jax.tree.map(np.asarray, jax.jit(partial(operator, **settings))(KEY, *arrays))


def assert_share(mask, probability):
    assert stats.binomtest(int(mask.sum()), mask.size, probability).pvalue > RARE


def assert_uniform_over(sample, values):
    seen, counts = np.unique(sample, return_counts=True, axis=0)
    assert_array_equal(seen, list(values))
    assert stats.chisquare(counts).pvalue > RARE


def test_distinct_pair_is_uniform_over_the_allowed_triples():
    own = np.arange(N, dtype=np.int32) % 5
    triples = np.stack([own, *call(distinct_pair, own, size=5)], axis=1)
    assert_uniform_over(triples, itertools.permutations(range(5), 3))


@pytest.mark.parametrize("guided", [False, True], ids=["eq 11", "eq 12"])
def test_mutation_is_its_formula_with_a_ranked_point_and_two_others(guided):
    # With unit vectors for points, a mutant spells out the points that made it.
    n, scale, ranks = 8, np.linspace(0.4, 0.95, 8), (1, 2) if guided else (2, 4)
    x, order = np.eye(n), np.array([5, 2, 7, 0, 1, 3, 6, 4])
    operator = operators.guided_mutation if guided else operators.ranked_base_mutation
    many = jax.jit(jax.vmap(lambda key: operator(key, x, order, scale, ranks)))(jax.random.split(KEY, 3000))
    for i, (f, mutants) in enumerate(zip(scale, np.array(many).swapaxes(0, 1), strict=True)):
        expected = [
            x[i] + f * (x[a] - x[b] + x[phi] - x[i]) if guided else x[phi] + f * (x[a] - x[b])
            for phi in order[ranks[0] - 1 : ranks[1]]
            for a, b in itertools.permutations(set(range(n)) - {i}, 2)
        ]
        possible, ways = np.unique(np.round(expected, 9) + 0, axis=0, return_counts=True)
        seen, counts = np.unique(np.round(mutants, 9) + 0, axis=0, return_counts=True)
        assert_array_equal(seen, possible)
        assert stats.chisquare(counts, ways * len(mutants) / ways.sum()).pvalue > RARE


def test_eq_2_takes_one_gene_and_a_binomial_share_of_the_others():
    rates = np.repeat([0, 0.4, 1], N)
    trials = call(operators.binomial_crossover, np.zeros((3 * N, 6)), np.ones((3 * N, 6)), rates)
    never, some, always = trials.reshape(3, N, 6)
    assert_uniform_over(never, np.eye(6)[::-1])
    assert always.all()
    counts = np.bincount(some.sum(1).astype(int) - 1)
    assert stats.chisquare(counts, N * stats.binom.pmf(range(6), 5, 0.4)).pvalue > RARE


def test_eqs_3_to_5_with_a_fixed_beta():
    parents = np.array([[[1.0, 0], [2, 10], [4, 30]]])
    children = call(operators.multi_parent_crossover, parents, mean=0.5, spread=0)
    assert_allclose(children, [[[0, -10], [3.5, 25], [3.5, 25]]])


def test_eqs_3_to_5_share_one_normal_beta_in_a_family():
    parents = np.tile([[1.0, 0], [2, 10], [4, 30]], (N, 1, 1))
    beta = (call(operators.multi_parent_crossover, parents) - parents) / [[-2, -20], [3, 30], [-1, -10]]
    assert np.ptp(beta, axis=(1, 2)).max() < 1e-12
    assert stats.kstest(beta[:, 0, 0], stats.norm(0.7, 0.1).cdf).pvalue > RARE


def test_diversity_takes_the_same_gene_of_a_random_archive_point():
    archive = 10.0 * np.arange(1, 6)[:, None] + np.arange(3)
    children = call(operators.archive_diversity, np.full((N, 3), -1.0), archive)
    assert_share(children >= 0, 0.2)
    assert_share((children >= 0).all(1), 0.2**3)
    for gene, column in zip(children.T, archive.T, strict=True):
        assert_uniform_over(gene[gene >= 0], column)


@pytest.mark.parametrize("eta", [3.0, 10.0])
def test_eqs_6_to_8_keep_the_mean_and_spread_by_debs_distribution(eta):
    children = call(operators.simulated_binary_crossover, np.tile([[1.0, 5], [3, -5]], (N, 1, 1)), eta=eta)
    assert_allclose(children.mean(1), np.tile([2, 0], (N, 1)), atol=1e-12)
    beta = (children[:, 0] - children[:, 1]) / [-2, 10]
    assert_allclose(beta[:, 0], beta[:, 1])
    result = stats.kstest(beta[:, 0], lambda b: np.where(b <= 1, b ** (eta + 1) / 2, 1 - b ** -(eta + 1) / 2))
    assert result.pvalue > RARE


def mutate(progress):
    return call(operators.non_uniform_mutation, np.ones((N, 4)), np.full(4, -2.0), np.full(4, 10.0), progress)


@pytest.mark.parametrize("progress", [0.0, 0.3, 0.8])
def test_eqs_9_and_10_move_a_tenth_of_the_genes_toward_either_bound(progress):
    step = mutate(progress) - 1
    assert_share(step != 0, 0.1)
    step = step[step != 0]
    assert_share(step > 0, 0.5)
    rand = (1 - step / np.where(step > 0, 9, -3)) ** ((1 - progress) ** -5)
    assert stats.kstest(rand, "uniform").pvalue > RARE


def test_eq_10_moves_nothing_at_the_end():
    assert_array_equal(mutate(1.0), 1)


@pytest.mark.parametrize("entrants", [(1,), (2,), (2, 3)])
def test_a_tournament_is_won_by_the_best_entrant(entrants):
    winners = call(operators.tournament, shape=(N,), size=10, entrants=entrants)
    no_better = np.mean([(1 - np.arange(11) / 10) ** k for k in entrants], axis=0)
    assert stats.chisquare(np.bincount(winners, minlength=10), -N * np.diff(no_better)).pvalue > RARE


def test_eqs_13_and_14_in_both_readings():
    x = jnp.array([[1.0, 7], [3, 7], [5, 7], [11, 7]])  # the squared deviations sum to 56
    assert_allclose(operators.mean_and_spread(x), [[5, 7], [np.sqrt(56 / 4), 0]])
    assert_allclose(operators.mean_and_spread(x, as_printed=True), [[5, 7], [np.sqrt(56) / 4, 0]])


def test_eq_15_and_the_first_population():
    first, second = np.array([-3.0, 100]), np.array([0.5, 120])
    near = np.asarray(operators.gaussian_points(KEY, N, first, second))
    anywhere = np.asarray(operators.uniform_points(KEY, N, first, second))
    assert stats.kstest(((near - first) / second).ravel(), "norm").pvalue > RARE
    assert stats.kstest(((anywhere - first) / (second - first)).ravel(), "uniform").pvalue > RARE
    assert min(stats.pearsonr(*points.T).pvalue for points in (near, anywhere)) > RARE


def test_a_gene_outside_goes_halfway_from_its_parent_to_the_bound():
    x = jnp.array([-9, 0, 3, 10, 11, np.inf])
    assert_array_equal(operators.bounce_back(x, jnp.full(6, 4.0), 0, 10), [2, 0, 3, 10, 7, 7])
