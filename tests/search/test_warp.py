"""The box that members search for wide variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from problems_jax import Problem
from umoea_jax.search.space import Box


def evenly_through(lower, upper, best=None, is_feasible=True):
    """The problem's values at 1,001 even steps through the box of one variable."""
    problem = Problem(sum, [lower], [upper])
    box = Box.of(problem, np.float64)
    if best is not None:
        box = jax.device_get(box.refitted(jnp.array([best]), jnp.array(is_feasible), jnp.array(True)))
    return box.decode(problem.variables, np.linspace(box.lower, box.upper, 1001))[:, 0]


@pytest.mark.parametrize("bound", [1e10, 1e20, np.inf])
def test_a_huge_bound_leaves_most_of_the_box_to_ordinary_numbers(bound):
    x = evenly_through(-bound, bound)
    assert x[-1] == -x[0] == min(bound, 1e30)
    assert np.mean(np.abs(x) < 3) == pytest.approx(0.5, abs=0.03)
    assert np.mean(np.abs(x) < 250) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("best", [None, 1e-9])
def test_decades_get_equal_shares(best, float64):
    assert np.log10(evenly_through(1e-12, 1e3, best)) == pytest.approx(np.linspace(-12, 3, 1001), abs=0.11)


@pytest.mark.parametrize(
    ("lower", "upper", "best", "is_feasible"),
    [(-1e8, 1e8, 3e7, True), (1e-30, 3, 1, True), (1e-30, 3, 1e-9, False)],
)
def test_bounds_that_are_meant_become_linear(lower, upper, best, is_feasible, float64):
    x = evenly_through(lower, upper, best, is_feasible)
    assert x == pytest.approx(np.linspace(lower, upper, 1001), abs=1e-5 * upper)
