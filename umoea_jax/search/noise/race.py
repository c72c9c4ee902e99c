"""A race among a few points by successive halving (Karnin, Koren and Somekh, 2013).

The first is the favourite. It runs in every heat, on the same random numbers as the others, and must be
beaten by more than chance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.variables import Variables
from umoea_jax.search.noise.statistics import AIM, MARGIN, Sample, excess, with_unseen
from umoea_jax.support.types import Count, Flag, Mask, PerConstraint, Point, Points, Values

HALVINGS = (0, 1, 2, 2, 3, 3)  # before each heat
_CHANCE = 2  # standard errors


def neighbours(key: Array, u: Point, cell: Point, variables: Variables, count: int) -> Points:
    """In the unit cube. Each moves one discrete variable to a value nearby, or to any other label."""
    movable = jax.random.permutation(key, np.flatnonzero(variables.discrete))
    laps, places = np.divmod(np.arange(count), len(movable))
    shifts = (laps // 2 + 1) * (-1) ** laps
    moved = u + shifts[:, None].astype(u.dtype) * cell * (movable[places, None] == np.arange(len(u)))
    # From the last value it goes round to the first, so a switch always flips.
    return jnp.where(variables.discrete, moved % 1, u)


def ranking(
    runners: Points,
    alive: Count,
    is_last: Flag,
    laps: tuple[Points, Values, Mask],
    beside: tuple[Points, Values, Mask],
    limits: tuple[np.ndarray, PerConstraint, PerConstraint],
    fresh: int,
) -> Array:
    """The runners' new order, after a heat of those that were `alive`.

    Args:
        laps: the points of all heats so far, with their values and whether those count.
        beside: the same for the favourite of that time, on each lap's random numbers.
        limits: which constraints are equalities, and the band and the jump of each.
        fresh: the draws that the winner will be judged by.
    """
    (points, values, counts), (is_equality, band, jump) = laps, limits
    is_paired = counts & beside[2] & (beside[0] == runners[0]).all(1)

    def samples(runner: Point) -> tuple[Sample, Sample]:
        is_own = (points == runner).all(1)
        return Sample.of(values, counts & is_own), Sample.of((values - beside[1])[:, :1], is_paired & is_own)

    own, lead = jax.vmap(samples)(runners)
    is_favourite = np.arange(len(runners)) == 0
    # A few draws may show no scatter at all.
    own = own._replace(deviation=jnp.fmax(own.deviation, own.deviation[0]))
    c, doubt, final = own.mean[:, 1:], own.error[:, 1:], own.deviation[:, 1:] / fresh**0.5
    # The favourite has the benefit of the doubt. A rival must lie as far inside as the aim, beyond doubt.
    spare = (AIM - MARGIN) * final + with_unseen(doubt, jump, own.draws[:, None])
    spare = jnp.where(is_favourite[:, None], -_CHANCE * doubt, spare)
    upper_error = with_unseen(final, jump, fresh) + spare / MARGIN
    violation = excess(c, jnp.where(is_equality, -doubt, upper_error), is_equality, band).sum(1)
    gap = jnp.where(lead.draws > 0, lead.mean[:, 0] + is_last * _CHANCE * lead.error[:, 0], own.mean[:, 0])
    is_out = (np.arange(len(runners)) >= alive) | (own.draws == 0)
    is_repeat = jnp.tril((runners == runners[:, None]).all(2), -1).any(1)
    return jnp.lexsort((gap, violation, is_out | is_repeat, ~(is_favourite & ~is_last)))
