"""The genetic algorithm's operators. Equation numbers are those of the UMOEAs paper."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from umoea_jax.operators import draws
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.types import Count, Point, Points


def tournament(key: PRNGKeyArray, shape: draws.Shape, size: int, entrants: tuple[int, ...] = (2, 3)) -> Array:
    """The winners' ranks (0 is best) among `size` points. Each tournament's size is one of `entrants`."""
    size_key, entrant_key = jax.random.split(key)
    count = draws.rows(jnp.array(entrants), draws.integers(size_key, shape, 0, len(entrants)))
    drawn = draws.integers(entrant_key, (max(entrants), *shape), 0, size)
    winner = drawn[0]
    for k in range(1, max(entrants)):
        winner = jnp.where(k < count, jnp.minimum(winner, drawn[k]), winner)
    return winner


def multi_parent_crossover(
    key: PRNGKeyArray, parents: Float[Array, "n 3 D"], mean: float = 0.7, spread: float = 0.1
) -> Float[Array, "n 3 D"]:
    """Eqs 3–5: three children from each three parents, (n, 3, D), with one β ~ N(mean, spread²) a family."""
    beta = mean + spread * draws.normal(key, (len(parents), 1, 1), parents.dtype)
    second, third = (draws.rows(parents.swapaxes(0, 1), (jnp.arange(3) + k) % 3) for k in (1, 2))
    return parents + computed_once(beta) * (second - third).swapaxes(0, 1)


def archive_diversity(
    key: PRNGKeyArray, x: Points, archive: Points, rate: float = 0.2, dim: Count | None = None
) -> Points:
    """Each gene is replaced, with probability `rate`, by that gene of a random archive point."""
    chance_key, donor_key = jax.random.split(key)
    donors = draws.unpadded(draws.flat(lambda n: draws.integers(donor_key, n, 0, len(archive)), x.shape), dim)
    genes = draws.rows(archive.ravel(), donors * x.shape[1] + jnp.arange(x.shape[1], dtype=jnp.int32))
    return jnp.where(draws.chance(chance_key, rate, x.shape, dim), genes, x)


def simulated_binary_crossover(
    key: PRNGKeyArray, parents: Float[Array, "n 2 D"], eta: float = 3.0
) -> Float[Array, "n 2 D"]:
    """Eqs 6–8: two children from each two parents, (n, 2, D), with one β a family."""
    u = draws.uniform(key, (len(parents), 1, 1), parents.dtype)
    beta = computed_once(jnp.where(u <= 0.5, 2 * u, 1 / (2 * (1 - u))) ** (1 / (1 + eta)))
    return ((1 + beta) * parents + (1 - beta) * parents[:, ::-1]) / 2


def non_uniform_mutation(
    key: PRNGKeyArray,
    x: Points,
    lower: Point,
    upper: Point,
    progress: ArrayLike,
    rate: float = 0.1,
    b: float = 5.0,
    dim: Count | None = None,
) -> Points:
    """Eqs 9–10: with probability `rate` a gene moves toward a bound, less far as `progress` (t/T) nears 1."""
    choice_key, step_key = jax.random.split(key)
    exponent = computed_once(jnp.asarray(jnp.maximum(1 - progress, 0) ** b, jnp.float32))
    share = jnp.asarray(rate, jnp.float32)

    def signed_reach(shape: draws.Shape) -> Array:
        """The share of the way to go: positive toward the upper bound, and zero for most genes."""
        choice = draws.uniform(choice_key, shape, jnp.float32)
        reach = -jnp.expm1(exponent * jnp.log(draws.uniform(step_key, shape, jnp.float32)))
        return jnp.where(choice < share / 2, reach, jnp.where(choice < share, -reach, 0))

    reach = draws.unpadded(draws.flat(signed_reach, x.shape), dim).astype(x.dtype)
    return x + reach * jnp.where(reach > 0, upper - x, x - lower)
