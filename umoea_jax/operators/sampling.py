"""Drawing fresh points, and keeping points in the box."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from umoea_jax.operators import draws
from umoea_jax.support.kernels import total
from umoea_jax.support.types import Point, Points


def uniform_points(key: PRNGKeyArray, n: int, lower: Point, upper: Point) -> Points:
    return lower + (upper - lower) * draws.uniform(key, (n, len(lower)), lower.dtype)


def gaussian_points(key: PRNGKeyArray, n: int, mean: Point, spread: Point) -> Points:
    """Eq 15 of the UMOEAs paper."""
    return mean + spread * draws.normal(key, (n, len(mean)), mean.dtype)


def mean_and_spread(x: Points, as_printed: bool = False) -> tuple[Point, Point]:
    """Eqs 13–14 over μ rows. As printed, eq 14 gives the standard deviation divided by √μ."""
    mean = total(x.T) / len(x)
    deviation = jnp.sqrt(total((x - mean).T ** 2) / len(x))
    return mean, deviation / (len(x) ** 0.5 if as_printed else 1)


def bounce_back(x: Points, parents: Points | Point, lower: Point, upper: Point) -> Points:
    """A gene outside the box goes halfway from its parent's to the bound that it crossed."""
    inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return jnp.where(inside == x, x, parents + (inside - parents) / 2)
