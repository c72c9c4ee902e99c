"""A descent says "converged" only at an optimum, and does say so there."""

import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, local_search, minimize

STARTS = np.random.default_rng(8).uniform(-8, 8, (6, 3))


@pytest.mark.parametrize("stiffness", [1e4, 1e7, 1e10])
@pytest.mark.parametrize(
    ("kind", "hessian"),
    [(Problem, "auto"), (Problem, "bfgs"), (Problem.black_box, "auto")],
    ids=["Newton", "BFGS", "differences"],
)
def test_a_stiff_variable_does_not_excuse_the_soft_ones(kind, hessian, stiffness):
    problem = kind(
        lambda x, weights: weights @ (x - np.array([2, -1, 3])) ** 2,
        [-9] * 3,
        9,
        args=np.array([1, stiffness, 0.1]),
    )
    result = minimize(problem, algorithm=local_search(hessian=hessian), x0=STARTS)
    assert set(result.status) == {"converged"}
    assert result.x == pytest.approx(np.tile([2, -1, 3], (6, 1)), abs=1e-3)


def ring(x, steepness):
    """A groove around the sphere of radius 2, whose only minimum is f = −2, at (−2, 0, 0)."""
    return steepness * jnp.abs(x @ x - 4) + x[0]


@pytest.mark.parametrize("steepness", [1.0, 30.0, 1000.0])
def test_coming_to_rest_on_a_curved_kink_is_not_convergence(steepness):
    result = minimize(Problem(ring, [-9] * 3, 9, args=steepness), algorithm="local", x0=STARTS)
    has_converged = result.status == "converged"
    assert result.f[has_converged] == pytest.approx(-2, abs=1e-4)
    assert has_converged.any() or steepness > 1


def test_a_rest_that_only_blurred_differences_allow_is_checked():
    origin = 1.8e10 * np.array([1, -0.7, 0, 0.3])

    def valley(x):
        a, b, c, d = x - origin
        return 8 * jnp.abs(b - a**2) + (1 - a) ** 2 + (c - 1) ** 2 + (d + 2) ** 2

    starts = origin + np.random.default_rng(8).uniform(-9, 9, (40, 4))
    problem = Problem(valley, origin - 9, origin + 9)
    result = minimize(problem, algorithm="local", gradients="finite", x0=starts)
    has_converged = result.status == "converged"
    assert has_converged.any() and result.f[has_converged] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("width", [1e-6, 1.0, 3e4, 1e9])
def test_a_smooth_optimum_at_zero_is_convergence(width):
    problem = Problem(
        lambda x, width: 3 - jnp.sum(1 / jnp.cosh(x / width)), [-20 * width] * 3, 20 * width, args=width
    )
    result = minimize(problem, algorithm="local", x0=width * STARTS / 10)
    assert set(result.status) == {"converged"} and result.x / width == pytest.approx(0, abs=1e-6)
