"""What the members propose, and whom they keep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from umoea_jax.members import DE, GA, Context, MatrixAdaptationES, SuccessHistoryDE
from umoea_jax.members.protocol import Successes
from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population

pytestmark = pytest.mark.usefixtures("float64")

KEY = draws.fast_key(draws.fast_key_of_seed(0))
RARE = 1e-4


def context(batch, dim, reach=10.0):
    bound = jnp.full(dim, reach)
    return Context(-bound, bound, Limits.exact(1, 0, 0, np.float64), jnp.array(0.0), batch)


def points(labels, f, g=None):
    g = np.zeros(len(f)) if g is None else g
    return Population(jnp.array(labels, float)[:, None], jnp.array(f, float), jnp.array(g, float)[:, None])


def proposals(member, x, repeats=50):
    """Many proposals from a population whose rank is its row, and which operator made each point."""
    population, setting = (
        Population(jnp.array(x), jnp.arange(len(x), dtype=float), jnp.zeros((len(x), 1))),
        context(*x.shape),
    )
    memory = member.start(population, setting)
    propose = jax.jit(jax.vmap(lambda key: member.propose(key, population, memory, setting)))
    trials, memory = propose(jax.random.split(KEY, repeats))
    return np.asarray(trials), np.asarray(memory.used_first)


@pytest.mark.parametrize(
    ("counts", "first"), [((0, 0), 0.5), ((3, 1), 0.75), ((9, 0), 0.95), ((1, 99), 0.05)]
)
def test_an_operators_probability_is_its_share_of_the_successes(counts, first):
    assert_allclose(Successes(jnp.array(counts, float)).probabilities(0.05), [first, 1 - first])


def test_de_keeps_a_trial_unless_it_is_worse_and_counts_only_wins():
    parents = points(range(7), f=[1, 1, 1, 1, 1, np.nan, 1], g=[0, 0, 0, 2, 0, 0, 2])
    trials = points(range(10, 17), f=[0, 1, 2, 9, -9, 5, 7], g=[0, 0, 0, 0, 1, 3, 1])
    member, setting = DE(), context(7, 1)
    memory = member.start(parents, setting)._replace(used_first=jnp.array([1, 1, 1, 0, 1, 0, 0], bool))
    kept, memory = jax.jit(lambda: member.update(parents, memory, trials, setting))()
    assert_array_equal(kept.x[:, 0], [10, 11, 2, 13, 4, 15, 16])
    assert_array_equal(kept.f, [0, 1, 1, 9, 1, 5, 7])
    assert_allclose(member.probabilities(memory), [1 / 4, 3 / 4])


@pytest.mark.parametrize(("settings", "guides"), [({}, 25), ({"guide_share": 0.5}, 50)])
def test_de_draws_its_ranks_and_scale_as_the_paper_says(settings, guides):
    # With unit vectors for points, a trial spells out the points that made it.
    trials, first = proposals(DE(crossover_rates=(1.0,), **settings), np.eye(100))
    assert stats.binomtest(int(first.sum()), first.size, 0.5).pvalue > RARE
    plain = first & (np.count_nonzero(trials, axis=2) == 3)
    assert set(trials[plain].argmax(1) + 1) == set(range(10, 51))
    assert stats.kstest(-trials[plain].min(1), stats.uniform(0.4, 0.55).cdf).pvalue > RARE
    # Beside the guide, x_r1 has a positive weight; it is spread over all the rows.
    weights = ((trials - np.eye(100))[~first] > 1e-9).mean(0)
    assert_array_equal(weights > 0.01 + 0.5 / guides, np.arange(100) < guides)


def test_de_draws_one_of_three_crossover_rates_for_each_trial():
    x = np.random.default_rng(0).random((20, 600))
    share = (proposals(DE(), x)[0] != x).mean(2).ravel()
    groups = np.digitize(share, [0.6, 0.94])
    assert stats.chisquare(np.bincount(groups)).pvalue > RARE
    assert_allclose([share[groups == k].mean() for k in range(3)], [0.4, 0.85, 0.99], atol=0.006)


def test_ga_keeps_the_best_of_archive_and_children_and_counts_surviving_children():
    parents = points(range(6), f=[5, 1, 6, 3, 2, 4])
    children = points(range(10, 16), f=[0, 7, 8, -5, 9, 2.5], g=[0, 0, 0, 1, 0, 0])
    member, setting = GA(), context(6, 1)

    def generation():
        _, memory = member.propose(KEY, parents, member.start(parents, setting), setting)
        return member.update(parents, memory._replace(used_first=jnp.arange(6) < 3), children, setting)

    kept, memory = jax.jit(generation)()
    assert_array_equal(np.sort(kept.x[:, 0]), [1, 3, 4, 10, 11, 15])  # parents 0, 2 and 5 were not archived
    assert_allclose(member.probabilities(memory), [2 / 3, 1 / 3])


def test_ga_picks_an_operator_for_each_family():
    _, first = proposals(GA(), np.zeros((100, 1)), repeats=500)
    assert first.mean() == pytest.approx(3 / (3 + 2), abs=0.015)
    assert set(first.sum(1) % 3) == {0}


@pytest.mark.parametrize("sort_parents", [True, False])
def test_ga_orders_three_parents_best_first_unless_told_not_to(sort_parents):
    member = GA(beta=(0, 0), diversity_rate=0, fixed_probability=1, sort_parents=sort_parents)
    families = proposals(member, np.arange(9.0)[:, None])[0].reshape(-1, 3)  # β = 0 copies the parents
    assert (np.diff(families) >= 0).all() == sort_parents


def test_ga_takes_diverse_genes_from_the_better_half():
    trials, _ = proposals(GA(diversity_rate=1, fixed_probability=1), np.arange(10.0)[:, None])
    assert set(trials.ravel()) == {0, 1, 2, 3, 4}


@pytest.mark.parametrize(
    "member", [DE(), GA(), SuccessHistoryDE(), MatrixAdaptationES()], ids=lambda m: m.name
)
def test_each_member_alone_stays_in_the_box_and_finds_a_constrained_minimum(member):
    setting, generations = context(40, 3, reach=1.0), 400

    def evaluate(x):
        return Population(x, jnp.sum((x - jnp.array([2, 0.5, -0.25])) ** 2, axis=1), x[:, 1:2] - 0.2)

    def generation(held, t):
        now = setting._replace(progress=t / generations)
        x, memory = member.propose(jax.random.fold_in(KEY, t.astype(int)), *held, now)
        return member.update(held[0], memory, evaluate(x), now), jnp.abs(x).max()

    @jax.jit
    def search(x):
        first = evaluate(x)
        return jax.lax.scan(generation, (first, member.start(first, setting)), np.arange(float(generations)))

    (last, _), reach = search(np.random.default_rng(0).uniform(-1, 1, (40 * member.batches, 3)))
    assert reach.max() <= 1
    best = np.argmin(np.where(last.c[:, 0] <= 0, last.f, np.inf))
    assert_allclose(last.x[best], [1, 0.2, -0.25], atol=5e-3)


@pytest.mark.parametrize("settings", [{}, {"full_matrix_up_to": 0}, {"parent_share": 1}], ids=str)
def test_the_es_learns_the_axes_of_an_ellipsoid(settings):
    """Its steps come to be inversely proportional to the root of the curvature."""
    member, setting = MatrixAdaptationES(**settings), context(24, 4)
    curvature = np.array([1, 1e2, 1e4, 1e6])

    def evaluate(x):
        return Population(x, (x - 1) ** 2 @ curvature, jnp.zeros((len(x), 1)))

    def generation(held, key):
        x, memory = member.propose(key, *held, setting)
        return member.update(held[0], memory, evaluate(x), setting), None

    first = evaluate(jnp.asarray(np.random.default_rng(0).uniform(-1, 3, (24, 4))))
    (_, memory), _ = jax.lax.scan(
        generation, (first, member.start(first, setting)), jax.random.split(KEY, 70)
    )
    steps = np.linalg.norm(memory.matrix.reshape(4, -1), axis=1) * np.sqrt(curvature)
    assert steps.max() / steps.min() < 5
