"""Which episode gets the budget, and which infeasible point gets a second look."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Episode, Restarts
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population
from umoea_jax.search.budget import Budget
from umoea_jax.search.episodes import Schedule
from umoea_jax.search.infeasible_elite import InfeasibleElite
from umoea_jax.search.ledger import Ledger

pytestmark = pytest.mark.usefixtures("float64")

LIMITS = Limits.exact(1, 0, 0, np.float64)
# Episodes of 2,000 evaluations, whose patience is 1,000.
EPISODES = (Episode(0), Episode(1), Episode(1, radius=1e-4))
SCHEDULE = Schedule(EPISODES, Restarts(), True, 2, 10, Budget.of(42_000, 10, [2000] * 3, 0, 0, 0, 0, 0, 0))


def point(f, g=-1.0):
    return Population(jnp.zeros(2), jnp.array(float(f)), jnp.array([float(g)]))


def ledger_at(evals, last_gain=0, f=10.0):
    blank = Ledger.blank(point(f), exact=False)
    milestone = blank.milestone._replace(evals=jnp.int32(last_gain))
    return blank._replace(evals=jnp.int32(evals), violation=jnp.array(0.0), milestone=milestone)


def begin(ledger, seed=0, **changes):
    return SCHEDULE.begin(jax.random.key(seed), SCHEDULE.init(ledger)._replace(**changes), ledger, LIMITS)


@pytest.mark.parametrize(
    ("last_gain", "end"),
    [(0, 2000), (500, 2000), (1900, 2900), (11_900, 12_000)],
    ids=["never", "long ago", "just now", "a quarter of the rest at most"],
)
def test_an_episode_goes_on_while_it_improves_the_best_point(last_gain, end):
    now = ledger_at(max(1990, last_gain), last_gain)
    state, _ = SCHEDULE.watch(begin(ledger_at(0)), now, now.fitness, jnp.array(False), jnp.array(1.0))
    assert state.end == end


def test_half_of_the_later_episodes_start_around_the_best_point():
    later = jax.vmap(lambda seed: begin(ledger_at(9000), seed, begun=jnp.int32(5)))(np.arange(400))
    radii = later.radius[later.radius > 0]
    assert 160 < len(radii) < 240
    assert 1e-3 <= radii.min() < 2e-3
    assert 5e-2 < radii.max() <= 1e-1


@pytest.mark.parametrize(("last_gain", "refines"), [(5000, False), (7000, True)])
def test_the_last_episode_runs_again_only_for_a_new_best_point(last_gain, refines):
    state = begin(ledger_at(40_000, last_gain), begun=jnp.int32(5), refined_evals=jnp.int32(6000))
    assert (state.current == 2) == refines


def test_the_infeasible_elite_is_the_point_that_gains_most_for_its_violation():
    ledger = ledger_at(100)
    infeasible_elite = InfeasibleElite(point(np.nan, np.nan), jnp.array(False))
    for f, g in [(11, 1e-9), (9.999, 1e-9), (5, -1)]:  # worse, hardly better, and feasible
        assert not infeasible_elite.offered(point(f, g), ledger, LIMITS).is_promising(ledger, LIMITS)
    for f, g in [(0, 5), (8, 0.1), (-90, 10)]:
        infeasible_elite = infeasible_elite.offered(point(f, g), ledger, LIMITS)
    assert infeasible_elite.point.f == 8
    assert infeasible_elite.is_promising(ledger, LIMITS)

    tried = infeasible_elite._replace(is_tried=jnp.array(True))
    assert not tried.offered(point(7, 0.1), ledger, LIMITS).is_promising(ledger, LIMITS)
    assert tried.offered(point(5, 0.1), ledger, LIMITS).is_promising(ledger, LIMITS)
