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
    """Tournament selection, with replacement, on ranks.

    Args:
        key: a PRNG key.
        shape: of the array of tournaments.
        size: of the population.
        entrants: each tournament's size is one of these.

    Returns:
        The winners' ranks, where 0 is best.
    """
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
    """Eqs 3–5: each parent moves by β times the difference of the other two.

    Args:
        key: a PRNG key.
        parents: families of three, as (n, 3, D).
        mean, spread: of the normal β, of which a family has one.

    Returns:
        The children, as (n, 3, D).
    """
    beta = mean + spread * draws.normal(key, (len(parents), 1, 1), parents.dtype)
    second, third = (draws.rows(parents.swapaxes(0, 1), (jnp.arange(3) + k) % 3) for k in (1, 2))
    return parents + computed_once(beta) * (second - third).swapaxes(0, 1)


def archive_diversity(
    key: PRNGKeyArray, x: Points, archive: Points, rate: float = 0.2, dim: Count | None = None
) -> Points:
    """Replace some genes by those of random points of an archive.

    Args:
        key: a PRNG key.
        x: the points.
        archive: the donors.
        rate: the chance for each gene.
        dim: how many of the variables are real, if the rest is padding.

    Returns:
        The new points.
    """
    chance_key, donor_key = jax.random.split(key)
    donors = draws.unpadded(draws.flat(lambda n: draws.integers(donor_key, n, 0, len(archive)), x.shape), dim)
    genes = draws.rows(archive.ravel(), donors * x.shape[1] + jnp.arange(x.shape[1], dtype=jnp.int32))
    return jnp.where(draws.chance(chance_key, rate, x.shape, dim), genes, x)


def simulated_binary_crossover(
    key: PRNGKeyArray, parents: Float[Array, "n 2 D"], eta: float = 3.0
) -> Float[Array, "n 2 D"]:
    """Eqs 6–8: SBX (Deb and Agrawal, 1995), with one β for each family.

    Args:
        key: a PRNG key.
        parents: pairs, as (n, 2, D).
        eta: η; the larger, the nearer children are to their parents.

    Returns:
        The children, as (n, 2, D).
    """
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
    """Eqs 9–10: some genes move toward a bound, less far as the run goes on (Michalewicz, 1992).

    Args:
        key: a PRNG key.
        x: the points.
        lower, upper: the box.
        progress: t/T, from 0 to 1.
        rate: the chance for each gene.
        b: the larger, the sooner the moves shrink.
        dim: how many of the variables are real, if the rest is padding.

    Returns:
        The new points.
    """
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
