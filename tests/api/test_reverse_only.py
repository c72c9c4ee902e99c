"""Models whose only derivative is in reverse mode: a `custom_vjp`, and diffrax's default adjoint."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from umoea_jax import Problem, argmin, minimize
from umoea_jax.search import model
from umoea_jax.search.model import Model

pytestmark = pytest.mark.usefixtures("float64")


@jax.custom_vjp
def root(a):
    """By bisection, through which autodiff would find a slope of 0."""

    def halve(_, ends):
        middle = ends.mean()
        return ends.at[1 * (middle**2 > a)].set(middle)

    return jax.lax.fori_loop(0, 60, halve, jnp.array([0.0, 9.0]))[0]


root.defvjp(lambda a: (root(a),) * 2, lambda value, change: (change / (2 * value),))


def rooted(x, p):
    """With the constraint active, x = (p₀², p₁)."""
    return (root(x[0]) - 3) ** 2 + (root(x[1] * p[1]) - p[1]) ** 2, root(x[0]) - p[0], None


def test_a_custom_vjp_gives_the_multipliers(quick):
    best = quick(Problem(rooted, [0.5, 0.5], 8, args=np.array([2.0, 1.5])), x0=[4 - 1e-12, 1.5], seeds=1).best
    assert best.multipliers.ineq == pytest.approx([2])


@pytest.mark.slow
def test_argmin_goes_through_a_custom_vjp_in_both_modes():
    def optimum(p):
        return argmin(Problem(rooted, [0.5, 0.5], 8, args=p), algorithm="local")

    for mode in (jax.jacrev, jax.jacfwd):
        assert_allclose(mode(optimum)(jnp.array([2.0, 1.5])), [[4, 0], [0, 1]], atol=1e-7)


TIMES = np.linspace(0, 4, 12)
READINGS = (np.exp(-0.5 * TIMES) - np.exp(-1.3 * TIMES)) * 1.3 / 0.8  # for the rates (1.3, 0.5)


def reaction(adjoint):
    def functions(rates, readings):
        middle = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]])),
            diffrax.Bosh3(),
            *(0.0, 4.0, 0.1, jnp.array([1.0, 0.0]), rates),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-6),
            adjoint=adjoint,
        ).ys[:, 1]
        return jnp.sum((middle - readings) ** 2), middle[5] - 0.45, None

    return Problem(functions, [0.1, 0.1], 3, args=READINGS)


@pytest.mark.slow
def test_the_default_adjoint_solves_again_with_no_compiling_and_one_trace(compilations, monkeypatch):
    problem = reaction(diffrax.RecursiveCheckpointAdjoint())
    first = minimize(problem, seeds=1, max_evals=2400)
    assert first.plan.derivatives == "autodiff in reverse mode"
    assert first.best.multipliers.ineq[0] > 0.1 and first.best.kkt_residual < 1e-5
    compilations.clear()
    monkeypatch.setattr(model, "traced_derivative", pytest.fail)
    second = minimize(problem.with_args(0.9 * READINGS), seeds=1, max_evals=2400)
    assert not compilations and second.best.f < first.best.f


@pytest.mark.slow
def test_derivatives_through_the_default_adjoint_are_those_of_forward_mode():
    def slopes(mode, adjoint):
        problem = reaction(adjoint)
        return mode(lambda data: argmin(problem.with_args(data), algorithm="local", x0=[1.3, 0.6]))(READINGS)

    expected = slopes(jax.jacfwd, diffrax.ForwardMode())
    assert abs(expected).max() > 0.5
    assert_allclose(slopes(jax.jacrev, diffrax.RecursiveCheckpointAdjoint()), expected, atol=1e-7)


@pytest.mark.parametrize("library", ["jax", "equinox"])
def test_a_rule_that_is_edited_behind_the_same_function_is_not_missed(library):
    def slope(factor):
        if library == "jax":
            rules["square"] = jax.custom_jvp(lambda x: x**2)
            rules["square"].defjvp(lambda x, change: (x[0] ** 2, factor * x[0] * change[0]))
        else:
            rules["square"] = eqx.filter_custom_jvp(lambda x: x**2)
            rules["square"].def_jvp(lambda x, change: (x[0] ** 2, factor * x[0] * change[0]))
        traced = Model.of(problem, np.dtype(float))
        return traced.jacobian(traced.gradient_mode("auto"), traced.data, jnp.ones(1)).item()

    rules = {}
    problem = Problem(lambda x: rules["square"](x[0]), [0], [2])
    assert [slope(2.0), slope(5.0)] == [2, 5]
