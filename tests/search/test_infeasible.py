"""Where no point is feasible, the answer is the least violation, and among those the lowest f."""

import jax.numpy as jnp
import numpy as np

from umoea_jax import minimize


def test_a_violation_with_a_large_floor_is_followed_to_its_least(corner):
    """No step ever lowers it by 0.1%, and its kinks leave the polish little to do."""
    problem = corner(ineq=lambda x, _: 1e6 + jnp.sum(jnp.sqrt(jnp.abs(x - 0.3))))
    result = minimize(problem, seeds=2)
    assert not result.feasible.any()
    np.testing.assert_allclose(result.x, 0.3, atol=1e-13)


def test_equal_violations_are_ranked_by_f(corner):
    result = minimize(corner(0.5, ineq=lambda x, _: 1 + 0 * x[0]), seeds=2)
    assert result.violation.tolist() == [1, 1]
    np.testing.assert_allclose(result.x, 0.5, atol=1e-6)
