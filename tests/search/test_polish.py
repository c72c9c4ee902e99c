"""The polish and the repair stage by stage, and whole runs on functions that are awkward to differentiate."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from umoea_jax import Episode, Polish, Problem, Relaxation, minimize, paper
from umoea_jax.local.interior.curvature import _bfgs
from umoea_jax.members import Member

pytestmark = pytest.mark.usefixtures("float64")


def descend(objective, constraint, x, repairing=False):
    """From a population that is all x, and so cannot move. x[2] is an integer."""
    asked = []

    def model(x):
        asked.append(x.copy())
        return objective(x), constraint(x), None

    polish = Polish(iterations=0 if repairing else 20, on_host=False)
    episodes = [Episode(share=1 if repairing else 0, relaxation=Relaxation(0, 0))]
    algorithm = paper(members=[Still()], batch_size=4, episodes=episodes, polish=polish)
    problem = Problem.black_box(model, [-2] * 3, 2, integer=[False, False, True])
    best = minimize(problem, x0=[x] * 4, algorithm=algorithm, max_evals=200 if repairing else 2000).best
    assert np.abs(asked).max() <= 2
    assert best.evals == len(asked)
    return best


@dataclass(frozen=True)
class Still(Member):
    def propose(self, key, population, memory, context):
        return population.x, memory

    def update(self, population, memory, trials, context):
        return population, memory


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + x[2]


def disc(x):
    return x[0] ** 2 + x[1] ** 2 - 1


def slack(x):
    return -1.0


def test_it_descends_a_curved_valley_and_leaves_integers_alone():
    assert_allclose(
        descend(lambda x: rosenbrock(x) + 9 * (x[2] - 1) ** 2, slack, [-1.2, 1, 1]).x, 1, atol=1e-4
    )


def test_it_ends_on_the_feasible_side_of_an_active_constraint():
    best = descend(lambda x: 3 * x[0] + 4 * x[1], disc, [1.5, -1, 0])
    assert_allclose(best.x[:2], [-0.6, -0.8], atol=1e-6)
    assert -1e-12 < best.g[0] <= 0


def test_it_follows_the_kink_of_a_maximum_to_its_end():
    """The largest of two squared distances is least halfway between their centres."""

    def farthest(x):
        return max((x[0] - 1) ** 2 + (x[1] - 1) ** 2, (x[0] + 1) ** 2 + x[1] ** 2)

    assert_allclose(descend(farthest, slack, [1.3, -1.9, 0]).f, 1.25, rtol=1e-5)


@pytest.mark.parametrize(("met", "factor"), [(8.0, 1), (3.0, 0.75), (1.0, 0.5), (-1.0, 1)])
def test_curvature_softens_to_what_a_step_met_but_at_most_by_half(met, factor):
    """A variable that the step has taught nothing shows the scaling alone."""
    learned = _bfgs(np.diag([4.0, 9]), np.array([1.0, 0]), np.array([met, 0]))
    assert_allclose(learned[1, 1], 9 * factor)


def test_it_lands_exactly_on_bounds():
    assert_array_equal(descend(lambda x: x[0] - x[1], slack, [0.3, 0.1, 1]).x[:2], [-2, 2])


def test_a_repair_ignores_the_objective_and_goes_to_the_constraint():
    best = descend(lambda x: -1e6 * x[0], disc, [1.2, 1.6, 0], repairing=True)
    assert best.feasible
    assert_allclose(best.x[:2], [0.6, 0.8], atol=0.05)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_it_never_keeps_a_point_that_is_not_finite(bad):
    assert 0.5 <= descend(lambda x: bad if x[0] < 0.5 else x[0] ** 2, slack, [1.5, 0, 0]).x[0] < 0.6


@pytest.mark.parametrize("slope", [-1.0, 0.0, np.nan, np.inf, -1e300])
def test_wrong_slopes_cost_evaluations_and_no_more(corner, slope):
    distance = jax.custom_jvp(lambda x, p: ((x - p) ** 2).sum())
    distance.defjvp(lambda given, change: (distance(*given), slope * change[0].sum()))
    best = minimize(corner(objective=lambda x, p: distance(x, p)), seeds=1, max_evals=20_000).best
    assert_allclose(best.x, 1, atol=1e-2)


def test_every_run_reaches_an_optimum_at_the_knot_of_a_table(corner):
    knots, costs = np.array([-4, -1.5, 0.3, 1.7, 4]), np.array([5, 2.5, 1, 1.8, 6])
    problem = corner(
        objective=lambda x, _: jnp.interp(x[0], knots, costs) + 2 * jnp.interp(x[1], knots, costs)
    )
    assert_allclose(minimize(problem, max_evals=4000).x, 0.3, atol=1e-6)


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
    best = minimize(problem, seeds=1, max_evals=2400).best
    assert_allclose(best.x, 0.5, atol=tolerance)
    assert best.evals <= 2400
