"""Drawing fresh points, and keeping points in the box."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from umoea_jax.operators import draws
from umoea_jax.support.types import Count, Point, Points


def uniform_points(key: PRNGKeyArray, n: int, lower: Point, upper: Point, dim: Count | None = None) -> Points:
    """Points drawn uniformly from a box.

    Args:
        key: a PRNG key.
        n: how many.
        lower, upper: the box.
        dim: how many of the variables are real, if the rest is padding.

    Returns:
        An (n, D) array.
    """
    return lower + (upper - lower) * draws.unpadded(draws.uniform(key, (n, len(lower)), lower.dtype), dim)


def gaussian_points(
    key: PRNGKeyArray, n: int, mean: Point, spread: Point, dim: Count | None = None
) -> Points:
    """Eq 15 of the UMOEAs paper: points from a Gaussian with independent genes.

    Args:
        key: a PRNG key.
        n: how many.
        mean, spread: of each gene; the latter is a standard deviation.
        dim: how many of the variables are real, if the rest is padding.

    Returns:
        An (n, D) array.
    """
    return mean + spread * draws.unpadded(draws.normal(key, (n, len(mean)), mean.dtype), dim)


def mean_and_spread(x: Points, as_printed: bool = False, count: Count | None = None) -> tuple[Point, Point]:
    """Eqs 13–14: the Gaussian of μ points.

    Args:
        x: points, best first.
        as_printed: whether to divide the deviation by √μ, as eq 14 is printed.
        count: μ; by default all rows.

    Returns:
        The mean and the standard deviation of each gene.
    """
    mu = jnp.asarray(len(x) if count is None else count, x.dtype)
    is_counted = jnp.arange(len(x))[:, None] < mu
    mean = jnp.sum(jnp.where(is_counted, x, 0), 0) / mu
    deviation = jnp.sqrt(jnp.sum(jnp.where(is_counted, x - mean, 0) ** 2, 0) / mu)
    return mean, deviation / (mu**0.5 if as_printed else 1)


def bounce_back(x: Points, parents: Points | Point, lower: Point, upper: Point) -> Points:
    """A gene outside the box goes halfway from its parent's to the bound that it crossed.

    Args:
        x: the points.
        parents: one for each, or one for all, within the box.
        lower, upper: the box.

    Returns:
        Points of the box.
    """
    inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return jnp.where(inside == x, x, parents + (inside - parents) / 2)
