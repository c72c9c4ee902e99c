"""Test functions that CEC 2010 and CEC 2017 both build on."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.suites.definition import like
from problems_jax.suites.elementary import cos


def rosenbrock(v: Array) -> Array:
    return jnp.sum(100 * (v[:-1] ** 2 - v[1:]) ** 2 + (v[:-1] - 1) ** 2)


def steps(v: Array) -> Array:
    """Zero on the diagonal, where all coordinates are equal."""
    return jnp.sum((v[:-1] - v[1:]) ** 2)


def curve(v: Array) -> Array:
    """Zero along the floor of Rosenbrock's valley."""
    return jnp.sum((v[:-1] ** 2 - v[1:]) ** 2)


def griewank(v: Array) -> Array:
    frequencies = like(v, np.arange(1, v.size + 1) ** -0.5)
    return jnp.sum(v**2) / 4000 - jnp.prod(cos(v * frequencies)) + 1
