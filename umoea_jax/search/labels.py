"""Variation for variables whose choices have no order.

A member's arithmetic would make neighbours in the list near. So a label that it has not simply inherited is
replaced: by that of a good point or, now and then, by any label alike.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from umoea_jax.members import Context
from umoea_jax.operators import draws, uniform_points
from umoea_jax.ranking.population import Population
from umoea_jax.support.types import Point, Points


def bred(
    key: PRNGKeyArray, x: Points, unordered: tuple[int, ...], parents: Population, context: Context
) -> Points:
    """A member's proposal. Coordinates lie anywhere in a label's cell, so only a copy equals a parent's."""
    donor_key, key = jax.random.split(key)
    ranks = draws.uniform(donor_key, (len(x),), jnp.float32) ** 2 * (len(parents.f) / 2)
    donors = draws.rows(parents.x, draws.rows(context.fitness(parents).order(), ranks.astype(jnp.int32)))
    columns = np.array(unordered)
    is_inherited = jnp.any(x[:, None, columns] == parents.x[:, columns], axis=1)
    fresh = around(key, x, unordered, donors, context)
    return x.at[:, columns].set(jnp.where(is_inherited, x[:, columns], fresh[:, columns]))


def around(
    key: PRNGKeyArray, x: Points, unordered: tuple[int, ...], donors: Points | Point, context: Context
) -> Points:
    """With the donors' labels, of which each may be drawn anew."""
    chance_key, label_key = jax.random.split(key)
    mutates = draws.chance(chance_key, 1 / (len(unordered) + 3), x.shape)
    labels = jnp.where(mutates, uniform_points(label_key, len(x), context.lower, context.upper), donors)
    return jnp.where(np.isin(np.arange(x.shape[1]), unordered), labels, x)
