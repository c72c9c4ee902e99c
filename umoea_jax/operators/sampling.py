"""Drawing fresh points, and keeping points in the box."""

import jax.numpy as jnp
from chex import Array, PRNGKey

from umoea_jax.operators import draws


def uniform_points(key: PRNGKey, n: int, lower: Array, upper: Array) -> Array:
    return lower + (upper - lower) * draws.uniform(key, (n, len(lower)), lower.dtype)


def gaussian_points(key: PRNGKey, n: int, mean: Array, spread: Array) -> Array:
    """Eq 15 of the UMOEAs paper."""
    return mean + spread * draws.normal(key, (n, len(mean)), mean.dtype)


def mean_and_spread(x: Array, as_printed: bool = False) -> tuple[Array, Array]:
    """Eqs 13–14 over μ rows. As printed, eq 14 gives the standard deviation divided by √μ."""
    return x.mean(0), x.std(0) / (len(x) ** 0.5 if as_printed else 1)


def bounce_back(x: Array, parents: Array, lower: Array, upper: Array) -> Array:
    """A gene outside the box goes halfway from its parent's to the bound that it crossed."""
    inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return jnp.where(inside == x, x, parents + (inside - parents) / 2)
