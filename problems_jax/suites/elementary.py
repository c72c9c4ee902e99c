"""Sine, cosine and root for the hot loops of the suites.

On a CPU, XLA calls the C library once for each float64 sine. A polynomial is vectorised instead.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

# π as a sum whose leading parts have so few bits that their whole multiples are exact, in float32 too.
# sin(math.pi) is the part of π that a float64 misses.
_PI_HIGH = 201 / 2**6
_PI_MIDDLE = 2029 / 2**21
_PI_LOW = (math.pi - _PI_HIGH - _PI_MIDDLE) + math.sin(math.pi)

# Taylor coefficients in r², highest first; the first term left out is below 2e-17 for |r| ≤ π/2.
_SIN_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1)]
_COS_SERIES = [(-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1)]


def _reduce(x: Array) -> tuple[Array, Array]:
    """Write x as kπ + r with |r| ≤ π/2, and return r and (−1)^k."""
    k = jnp.round(x * (1 / math.pi))
    remainder = x - k * _PI_HIGH - k * _PI_MIDDLE - k * _PI_LOW
    return remainder, 1 - 2 * k + 4 * jnp.floor(0.5 * k)


def _horner(series: list[float], x: Array) -> Array:
    total = series[0] * x + series[1]
    for coefficient in series[2:]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def sin(x: Array) -> Array:
    """sin x, to 1e-15 absolute in float64 for |x| ≤ 1e6."""
    r, sign = _reduce(x)
    return sign * r * _horner(_SIN_SERIES, r * r)


@jax.custom_jvp
def cos(x: Array) -> Array:
    """cos x, to 1e-15 absolute in float64 for |x| ≤ 1e6."""
    r, sign = _reduce(x)
    return sign * _horner(_COS_SERIES, r * r)


@jax.custom_jvp
def root(x: Array) -> Array:
    """√|x|, with slope 0 at 0: several optima lie there, and x·sin√|x| must not have a NaN derivative."""
    return jnp.sqrt(jnp.abs(x))


sin.defjvps(lambda dx, _, x: cos(x) * dx)
cos.defjvps(lambda dx, _, x: -sin(x) * dx)
root.defjvps(lambda dx, y, x: 0.5 * y / jnp.where(x == 0, 1, x) * dx)
