"""The local search move by move, and whole runs on functions that are awkward to differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from umoea_jax import Problem, minimize, united
from umoea_jax.local.curvature import Dense
from umoea_jax.local.polish import DERIVE, FINISHED, PLAN, Local
from umoea_jax.members import DE
from umoea_jax.ranking.population import Population

pytestmark = pytest.mark.usefixtures("float64")

LOCAL = Local(np.full(3, -2.0), np.full(3, 2.0), np.array([0, 1]), np.array([False]))  # x[2] is an integer
neighbours, differences, learn, plan, probe, judge = (
    jax.jit(getattr(LOCAL, name)) for name in ("neighbours", "differences", "learn", "plan", "probe", "judge")
)


def descend(objective, constraint, x, repairing=False, slopes=None):
    """The points that were kept, and all that were evaluated."""
    asked = []

    def evaluate(rows):
        asked.extend(rows := np.asarray(rows))
        return Population(
            rows, np.array([objective(x) for x in rows]), np.array([[constraint(x)] for x in rows])
        )

    first = jax.tree.map(lambda a: a[0], evaluate([x]))
    state = LOCAL.start(first, jnp.zeros(1), jnp.array(repairing), jnp.array(100))
    kept = [first]
    while state.next != FINISHED:
        assert len(asked) < 2000
        if state.next == DERIVE:
            state = learn(
                state, differences(state, evaluate(neighbours(state))) if slopes is None else slopes
            )
        elif state.next == PLAN:
            state = plan(state)
        else:
            state = judge(state, evaluate(probe(state)))
            kept.append(state.point)
    asked = np.array(asked)
    assert np.abs(asked).max() <= 2
    assert_array_equal(asked[:, 2], x[2])
    return jax.tree.map(lambda *rows: np.stack(rows), *kept)


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + x[2]


def disc(x):
    return x[0] ** 2 + x[1] ** 2 - 1


def slack(x):
    return -1.0


def test_it_descends_a_curved_valley_and_never_rises():
    kept = descend(rosenbrock, slack, [-1.2, 1, 1.0])
    assert_allclose(kept.x[-1], 1, atol=1e-4)
    assert np.diff(kept.f).max() < 1e-14


def test_it_ends_on_the_feasible_side_of_an_active_constraint():
    kept = descend(lambda x: 3 * x[0] + 4 * x[1], disc, [1.5, -1, 0.0])
    assert_allclose(kept.x[-1], [-0.6, -0.8, 0], atol=1e-6)
    assert -1e-12 < kept.c[-1, 0] <= 0


def test_it_follows_the_kink_of_a_maximum_to_its_end():
    """The largest of two squared distances is least halfway between their centres."""

    def farthest(x):
        return max((x[0] - 1) ** 2 + (x[1] - 1) ** 2, (x[0] + 1) ** 2 + x[1] ** 2)

    assert_allclose(descend(farthest, slack, [1.3, -1.9, 0.0]).f[-1], 1.25, rtol=1e-5)


@pytest.mark.parametrize(("met", "factor"), [(8.0, 1), (3.0, 0.75), (0.1, 0.5), (-1.0, 1)])
def test_curvature_softens_to_what_a_step_met_but_at_most_by_half(met, factor):
    matrix = np.array([[4.0, 1], [1, 9]])
    assert_allclose(Dense(matrix).softened(np.array([1.0, 0]), np.array([met, 5])).matrix, factor * matrix)


def test_it_lands_exactly_on_bounds():
    assert_array_equal(descend(lambda x: x[0] - x[1] + x[2], slack, [0.3, 0.1, 1.0]).x[-1], [-2, 2, 1])


def test_a_repair_ignores_the_objective_and_goes_to_the_constraint():
    kept = descend(lambda x: -1e6 * x[0], disc, [1.2, 1.6, 0.0], repairing=True)
    assert_allclose(kept.x[-1], [0.6, 0.8, 0], atol=1e-3)
    assert kept.c[-1, 0] <= 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_it_never_keeps_a_point_that_is_not_finite(bad):
    kept = descend(lambda x: bad if x[0] < 0.5 else x[0] ** 2, slack, [1.5, 0, 0.0])
    assert np.isfinite(kept.f).all()
    assert 0.5 <= kept.x[-1, 0] < 0.6


@pytest.mark.parametrize("slope", [-1.0, 0.0, np.nan, np.inf, -1e300])
def test_wrong_slopes_never_make_the_point_worse(slope):
    slopes = jnp.zeros((2, 3)).at[0].set(slope)
    assert descend(lambda x: x[0] + x[1], slack, [0.5, 0.5, 0.0], slopes=slopes).f.max() <= 1 + 1e-14


def with_kinks(x):
    return jnp.sum(jnp.abs(x - 0.5)) + jnp.linalg.norm(x - 0.5)


def with_a_while_loop(x):
    _, total = jax.lax.while_loop(
        lambda held: held[0] < len(x), lambda held: (held[0] + 1, held[1] + (x[held[0]] - 0.5) ** 2), (0, 0.0)
    )
    return total


@jax.custom_vjp
def with_a_custom_vjp(x):
    return jnp.sum((x - 0.5) ** 2)


with_a_custom_vjp.defvjp(lambda x: (with_a_custom_vjp(x), x), lambda x, g: (2 * g * (x - 0.5),))


def with_a_callback(x):
    def outside(x):
        return np.sum((np.asarray(x) - 0.5) ** 2, axis=-1)

    return jax.pure_callback(outside, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


# Each has a size at which the mode that it has no rule for would be the cheaper one.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "dim", "tolerance"),
    [
        (with_kinks, 2, 1e-4),
        (with_a_while_loop, 5, 1e-6),
        (with_a_custom_vjp, 2, 1e-6),
        (with_a_callback, 2, 1e-6),
    ],
)
def test_awkward_functions_still_solve(objective, dim, tolerance):
    problem = Problem(objective, [-3] * dim, [2] * dim)
    best = minimize(problem, seeds=1, max_evals=1500, algorithm=united(members=[DE()])).best
    assert_allclose(best.x, 0.5, atol=tolerance)
    assert best.evals <= 1500


def test_a_search_that_settles_far_above_a_rival_ends_and_one_below_it_goes_on():
    def evaluate(rows):
        return Population(rows, np.array([rosenbrock(x) for x in rows]), -np.ones((len(rows), 1)))

    def end(rival):
        first = evaluate(np.array([[-1.0, 1, 0]])).take(0)
        state = LOCAL.start(first, jnp.zeros(1), jnp.array(False), jnp.array(100))
        while state.next != FINISHED:
            if state.next == DERIVE:
                state = learn(state, differences(state, evaluate(neighbours(state))))
            else:
                state = plan(state, rival) if state.next == PLAN else judge(state, evaluate(probe(state)))
        return state

    assert end(rival=-1e3).point.f > 1e-2
    assert end(rival=-1e3).iterations_left == 0
    assert end(rival=1.0).point.f < 1e-9
