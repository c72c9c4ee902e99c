"""`argmin` where the optimum lies on a kink, against closed forms and linear programmes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from umoea_jax import Problem, Solver, argmin, run

pytestmark = pytest.mark.usefixtures("float64")


def solve(functions, data, dim, **options):
    return argmin(Problem(functions, np.full(dim, -20.0), 20, args=data), algorithm="local", **options)


def shrunk(v, by):
    return v - jnp.clip(v, -by, by)


def scanned(x):
    return lax.fori_loop(0, 3, lambda _, total: total + jnp.abs(x) / 3, 0 * x)


SPELLINGS_OF_ABS = [
    jax.jit(jnp.abs),
    jax.checkpoint(lambda x: jnp.maximum(x, -x)),
    lambda x: jax.nn.relu(x) - jnp.minimum(x, 0),
    lambda x: jnp.clip(x, 0, 30) - jnp.clip(x, -30, 0),
    lambda x: jnp.where(x > 0, x, -x),
    lambda x: 2 * x * (0.5 - (x < 0)),
    lambda x: x * jnp.sign(x),
    lambda x: -jnp.stack([x, -x, x + 1]).min(0),
    lambda x: jnp.sqrt(x**2),
    scanned,
]


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_every_spelling_of_a_kink_gives_the_soft_threshold_and_its_derivative(x64):
    def loss(x, centre):
        penalties = [spelling(own) for spelling, own in zip(SPELLINGS_OF_ABS, x, strict=True)]
        return jnp.sum((x - centre) ** 2) / 2 + sum(penalties)

    def found(centre):
        x = solve(loss, centre, len(centre))
        return x, x

    centres = np.resize([0.4, -2.0, -0.7, 3.0, 0.0], (5, len(SPELLINGS_OF_ABS) + 1))[:, :-1]
    with jax.enable_x64(x64):
        slopes, x = jax.jit(jax.vmap(jax.jacrev(found, has_aux=True)))(centres)
    tolerance = 1e-9 if x64 else 1e-4
    assert_allclose(x, shrunk(centres, 1), atol=tolerance)
    assert_allclose(slopes, [np.diag(1.0 * (abs(centre) > 1)) for centre in centres], atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["quantile", "minimax"])
def test_a_fit_with_more_kinks_than_slots_moves_as_its_linear_programme_does(loss):
    rng = np.random.default_rng(0)
    design, (data, change) = rng.normal(size=(70, 3)), rng.normal(size=(2, 70))

    def misfit(x, data):
        r = data - design @ x
        return jnp.maximum(0.7 * r, -0.3 * r).sum() if loss == "quantile" else jnp.abs(r).max()

    def found(data):
        x, info = solve(misfit, data, 3, full_output=True)
        return jnp.append(x, info.f), info.differentiable

    def expected(data):
        (over, under), slack = ((0.7, 0.3), np.eye(70)) if loss == "quantile" else ((1, 1), np.ones((70, 1)))
        rows = np.block([[-over * design, -slack], [under * design, -slack]])
        costs = np.r_[0, 0, 0, np.ones(slack.shape[1])]
        best = linprog(costs, rows, np.r_[-over * data, under * data], bounds=(None, None))
        return np.append(best.x[:3], best.fun)

    value, slope, differentiable = jax.jvp(found, (data,), (change,), has_aux=True)
    assert differentiable
    assert_allclose(value, expected(data), atol=1e-9)
    assert_allclose(slope, (expected(data + 1e-6 * change) - expected(data)) / 1e-6, atol=1e-6)


@pytest.mark.slow
def test_kinks_in_constraints_give_x_f_and_the_multipliers_their_derivatives():
    centre = jnp.array([3.0, -2.0, 0.2])

    def functions(x, radius):
        limits = jnp.array([jnp.abs(x).sum() - radius, jnp.abs(x).max() - 9])
        return jnp.sum((x - centre) ** 2) / 2, limits, None

    def found(radius):
        x, info = solve(functions, radius, 3, full_output=True)
        return jnp.hstack([x, info.f, info.multipliers.ineq])

    def closed_form(radius):
        x = shrunk(centre, (5 - radius) / 2)
        return jnp.hstack([x, jnp.sum((x - centre) ** 2) / 2, (5 - radius) / 2, 0])

    assert_allclose(found(2.0), closed_form(2.0), atol=1e-9)
    assert_allclose(jax.jacrev(found)(2.0), jax.jacrev(closed_form)(2.0), atol=1e-9)


@pytest.mark.slow
def test_a_group_lasso_has_two_derivatives_and_tells_a_small_group_from_a_zero_one():
    # The second group is within the ball. The third is just outside it, though each component is within.
    centres = jnp.array([[3.0, 4.0], [0.5, -0.6], [0.72, 0.72]])

    def loss(x, penalty):
        x = x.reshape(3, 2)
        return jnp.sum((x - centres) ** 2) / 2 + penalty**2 * jnp.linalg.norm(x, axis=1).sum()

    def closed_form(penalty):
        return jnp.ravel(centres * jnp.maximum(1 - penalty**2 / jnp.linalg.norm(centres, axis=1)[:, None], 0))

    def twice(function):
        return jax.jvp(jax.jacrev(function), (1.0,), (1.0,))

    assert_allclose(twice(lambda penalty: solve(loss, penalty, 6)), twice(closed_form), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "smooth", [lambda r: jnp.linalg.norm(r) ** 2, lambda r: jnp.cosh(jnp.hypot(*r) / 9) + jnp.abs(r[0]) ** 2]
)
def test_a_smooth_function_of_a_norm_has_its_derivative_at_zero(smooth):
    def found(a):
        return solve(lambda x, a: smooth(x - jnp.array([a, a**2])), a, 2)

    assert_allclose(jax.jacfwd(found)(1.5), [1, 3], atol=1e-8)


def unknown(x, data):
    """At x = a, a sort hides a kink, or there is a step. With neither, x = 3."""
    a, (kink, step) = data
    return (
        (x[0] - 3) ** 2 + kink * jnp.sort(jnp.array([x[0] - a, a - x[0]]))[1] + jnp.where(x[0] > a, step, 0)
    )


@pytest.mark.slow
def test_a_derivative_that_is_not_known_is_nan_and_can_be_masked():
    vices = jnp.array([[9.0, 0.0], [0.0, 9.0], [1.0, 0.0]])

    def found(a):
        return jax.vmap(lambda vice: solve(unknown, (a, vice), 1, x0=[0.0])[0])(vices) * a

    x, pull = jax.vjp(found, 1.0)
    assert_allclose(x, [1, 1, 2.5], atol=1e-3)
    assert_allclose([pull(row)[0] for row in jnp.eye(3)], [np.nan, np.nan, 2.5])


@pytest.mark.slow
def test_the_best_value_has_the_right_derivative_or_nan():
    def found(a, vice):
        x, info = solve(unknown, (a, vice), 1, x0=[0.0], full_output=True)
        return (x[0], info.f), info.differentiable

    vices = jnp.array([[9.0, 0.0], [0.0, 9.0], [1.0, 0.0]])
    (x, f), differentiable = jax.vmap(jax.jacfwd(found, has_aux=True), (None, 0))(1.0, vices)
    assert differentiable.tolist() == [False, False, True]
    assert_allclose([x, f], [[0, 0, 0], [np.nan, np.nan, -1]], atol=1e-9)


@pytest.mark.slow
def test_in_a_flat_valley_only_the_best_value_has_derivatives():
    def valley(x, a):
        return (x.sum() - a) ** 2 + a**3

    assert jax.grad(lambda a: solve(valley, a, 2, full_output=True)[1].f)(2.0) == pytest.approx(12)
    assert np.isnan(jax.hessian(lambda a: solve(valley, a, 2)[0])(2.0))


@pytest.mark.parametrize(
    "start", [argmin, Solver, lambda problem, **kind: run(problem, jax.random.key(0), **kind)]
)
def test_what_would_not_fit_in_memory_is_refused_before_it_is_compiled(start):
    problem = Problem(jnp.sum, np.zeros(10**4), 1, ineq=lambda x: x[0] - jnp.arange(10**6))
    with pytest.raises(ValueError, match="reduce the dimension, the number of constraints"):
        start(problem, algorithm="local")
