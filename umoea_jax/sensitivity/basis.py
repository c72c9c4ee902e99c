"""Choosing independent constraints among those that hold, such that they still carry the whole load."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from umoea_jax.support.masking import select
from umoea_jax.support.types import Count, PerConstraint, Point


class _Tableau(NamedTuple):
    """The simplex method's: each of D slots holds a constraint, a bound, or a free variable's axis."""

    columns: Float[Array, "D m"]  # each constraint's normal, in terms of those in the slots
    loads: Point  # their multipliers
    owners: Int[Array, " D"]  # the constraint in each, or −1 for the slot's own variable
    is_empty: Bool[Array, " D"]
    is_signed: Bool[Array, " D"]  # whether its load must not be negative


def basis(
    normals: Float[Array, "m D"],
    loads: PerConstraint,
    is_equality: Bool[np.ndarray, " m"],
    bound_multipliers: Point,
    is_held: Bool[Array, " D"],
    is_pinned: Bool[Array, " D"],
) -> tuple[Bool[Array, " m"], PerConstraint, Bool[Array, " D"]]:
    """The constraints that are kept, their multipliers, and the variables that are still held.

    It is Carathéodory's reduction: the load of a dependent constraint is shifted onto the others until one
    of them has none left. At a degenerate vertex, that picks one side's active set.

    Args:
        normals: of length about 1, or 0 for a constraint that does not hold.
        bound_multipliers: each held variable's multiplier, positive at its upper bound.
    """
    count, dim = normals.shape
    dependent = float(np.finfo(normals.dtype).eps) ** 0.5

    def enter(k: Count, old: _Tableau) -> _Tableau:
        column = old.columns[:, k]
        size = jnp.abs(column)
        counts = size > dependent * jnp.maximum(1, size.max())
        is_new = (counts & old.is_empty).any()
        either_way = jnp.asarray(is_equality)[k]
        ratios = jnp.where(counts & old.is_signed & (either_way | (column < 0)), old.loads / size, jnp.inf)
        slot = jnp.where(is_new, jnp.argmax(size * old.is_empty), jnp.argmin(ratios))
        stays = is_new | (ratios[slot] < jnp.where(either_way, jnp.inf, loads[k]))
        shifted = jnp.where(is_new, 0, jnp.where(stays, -old.loads[slot] / column[slot], loads[k]))
        shared = old._replace(loads=old.loads + shifted * column)
        pivot = old.columns[slot] / column[slot]
        entered = _Tableau(old.columns - jnp.outer(column, pivot), *shared[1:])
        own = _Tableau(pivot, loads[k] - shifted, jnp.int32(k), jnp.array(False), ~either_way)
        return select(stays, select(np.arange(dim) == slot, own, entered), shared)

    signs = jnp.where(bound_multipliers < 0, -1, 1)
    nobody = jnp.full(dim, -1, jnp.int32)
    tableau = _Tableau(
        normals.T * signs[:, None],
        jnp.abs(bound_multipliers) * is_held,
        nobody,
        ~is_held,
        is_held & ~is_pinned,
    )
    if count:
        tableau = lax.fori_loop(0, count, enter, tableau)
    owns = tableau.owners == np.arange(count)[:, None]
    return owns.any(1), jnp.sum(owns * tableau.loads, 1), is_held & (tableau.owners < 0)
