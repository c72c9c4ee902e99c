"""The move GAUGE: a few points around the leader's best, which show how wide its equalities' bands are."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from problems_jax.variables import Variables
from umoea_jax.operators import draws
from umoea_jax.ranking import bands
from umoea_jax.search.space import Box
from umoea_jax.support.types import Point, Points

COST = 4


def neighbours(key: PRNGKeyArray, x: Point, box: Box, variables: Variables) -> Points:
    """In the search box. Each steps in the continuous variables, or else in the discrete ones."""
    discrete = variables.discrete
    moves_whole = discrete.all() | (discrete.any() & (np.arange(COST)[:, None] % 2 == 1))
    point = box.decode(variables, x)
    lowest, highest = box.bounds
    shares = 2 * draws.uniform(key, (COST, len(x)), x.dtype) - 1
    short = shares * jnp.minimum(bands.STEP * box.sizes(point), (highest - lowest) / 2)
    steps = jnp.where(discrete == moves_whole, jnp.where(discrete, jnp.round(2.49 * shares), short), 0)
    steps = jnp.where((point + steps < lowest) | (point + steps > highest), -steps, steps)
    is_listed = np.isin(np.arange(len(x)), [position for position, _ in variables.choices])
    return jnp.where(is_listed | (steps == 0), x + steps, box.encode(variables, point + steps))
