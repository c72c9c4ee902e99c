"""Differential evolution's operators. Equation numbers are those of the UMOEAs paper."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from umoea_jax.operators import draws
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.types import Count, Indices, PerPoint, Points

Ranks = tuple[int | Count, int | Count]


def distinct_pair(key: PRNGKeyArray, own: Indices, size: int | Array) -> tuple[Indices, Indices]:
    """For each index in `own`, two more from range(size), so that all three differ."""
    first_key, second_key = jax.random.split(key)
    first = draws.integers(first_key, own.shape, 0, size - 1)
    first += first >= own
    second = draws.integers(second_key, own.shape, 0, size - 2)
    second += second >= jnp.minimum(own, first)
    second += second >= jnp.maximum(own, first)
    return jnp.minimum(first, size - 1), jnp.minimum(second, size - 1)


def ranked_base_mutation(
    key: PRNGKeyArray, x: Points, order: Indices, scale: PerPoint, ranks: Ranks
) -> Points:
    """Eq 11: v = x_φ + F (x_r1 − x_r2).

    Args:
        key: a PRNG key.
        x: the population, as (n, D).
        order: its rows, best first.
        scale: each row's F.
        ranks: those that φ is drawn from, counted from 1 with both ends included.

    Returns:
        A mutant for each row.
    """
    base, difference = _ranked_point_and_difference(key, x, order, ranks)
    return base + scale[:, None] * difference


def guided_mutation(key: PRNGKeyArray, x: Points, order: Indices, scale: PerPoint, ranks: Ranks) -> Points:
    """Eq 12: v = x + F (x_r1 − x_r2 + x_φ − x).

    Args:
        key: a PRNG key.
        x: the population, as (n, D).
        order: its rows, best first.
        scale: each row's F.
        ranks: those that φ is drawn from, counted from 1 with both ends included.

    Returns:
        A mutant for each row.
    """
    guide, difference = _ranked_point_and_difference(key, x, order, ranks)
    return x + scale[:, None] * (difference + guide - x)


def binomial_crossover(
    key: PRNGKeyArray, parents: Points, mutants: Points, rate: PerPoint, dim: Count | None = None
) -> Points:
    """Eq 2: each gene comes from the mutant by chance, and one always does.

    Args:
        key: a PRNG key.
        parents, mutants: as (n, D).
        rate: each row's Cr.
        dim: how many of the variables are real, if the rest is padding.

    Returns:
        The trial points.
    """
    n, width = parents.shape
    gene_key, forced_key = jax.random.split(key)
    forced_gene = draws.flat(
        lambda n: draws.integers(forced_key, n, 0, width if dim is None else dim), (n, 1)
    )
    forced = forced_gene == jnp.arange(width, dtype=jnp.int32)
    return jnp.where(draws.chance(gene_key, rate[:, None], (n, width), dim) | forced, mutants, parents)


def _ranked_point_and_difference(
    key: PRNGKeyArray, x: Points, order: Indices, ranks: Ranks
) -> tuple[Points, Points]:
    n = len(x)
    rank_key, pair_key = jax.random.split(key)
    ranked = draws.rows(order, draws.integers(rank_key, (n,), ranks[0] - 1, ranks[1]))
    first, second = distinct_pair(pair_key, jnp.arange(n, dtype=jnp.int32), n)
    # Or XLA draws a row's indices again for each of its genes.
    ranked, first, second = computed_once((ranked, first, second))
    return draws.rows(x, ranked), draws.rows(x, first) - draws.rows(x, second)
