"""Evaluated points, and their ranking by Deb's rules (2000)."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, UInt

from umoea_jax.operators.draws import rows
from umoea_jax.support.kernels import computed_once, in_one_kernel, shared
from umoea_jax.support.types import Count, Indices


class Population(NamedTuple):
    """n points with their values; without the leading axis, one point.

    Attributes:
        x: the points, as (n, D).
        f: their objective values.
        c: their inequalities g and then their equalities h, as (n, m).
    """

    x: Float[Array, "*n D"]
    f: Float[Array, " *n"]
    c: Float[Array, "*n m"]

    def take(self, index: ArrayLike) -> Population:
        """Pick points.

        Args:
            index: a row, or an array of rows.

        Returns:
            Those points.
        """
        return Population(*(rows(field, index) for field in self))

    def put(self, index: ArrayLike, points: Population) -> Population:
        """Replace points.

        Args:
            index: a row, or an array of rows. One past the end writes nothing.
            points: as many.

        Returns:
            A copy with them in those rows.
        """
        return jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), self, points)


class Fitness(NamedTuple):
    """What points are ranked by: feasible ones (violation 0) by f, ahead of the others by violation."""

    f: Float[Array, " *n"]
    violation: Float[Array, " *n"]

    @classmethod
    def of(cls, f: Float[Array, " *n"], violation: Float[Array, " *n"]) -> Fitness:
        """Points with an infinite value rank below all finite ones, and points with a NaN below those."""
        worst = jnp.finfo(f.dtype).max
        usable = jnp.where(jnp.isfinite(f), jnp.minimum(violation, worst), worst)
        return cls(f, shared(jnp.where(jnp.isnan(f) | jnp.isnan(violation), jnp.inf, usable)))

    def take(self, index: ArrayLike) -> Fitness:
        return Fitness(rows(self.f, index), rows(self.violation, index))

    def beats(self, other: Fitness) -> Bool[Array, " *n"]:
        """Of two points with the same finite violation, whether none or some, the lower f wins."""
        is_level = (self.violation == other.violation) & (self.violation < jnp.finfo(self.f.dtype).max)
        return jnp.where(is_level, self.f < other.f, self.violation < other.violation)

    def best(self) -> Count:
        """The index of the best point; the first, if several tie."""
        n = len(self.f)
        index = jnp.arange(n, dtype=jnp.int32)
        if in_one_kernel():  # three plain minima are vectorised there, but on a GPU each would be a launch
            least = self.violation.min()
            is_level = least < jnp.finfo(self.f.dtype).max
            f = computed_once(jnp.where(self.violation == least, jnp.where(is_level, self.f, 0), jnp.inf))
            return jnp.where(f == f.min(), index, n - 1).min()

        def keep_better(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
            first = Fitness(*a[:2])
            second = Fitness(*b[:2])
            keeps_first = first.beats(second) | (~second.beats(first) & (a[2] < b[2]))
            return tuple(jnp.where(keeps_first, *pair) for pair in zip(a, b, strict=True))

        worst = jnp.array(jnp.inf, self.f.dtype)
        return lax.reduce((*self, index), (worst, worst, jnp.int32(n - 1)), keep_better, (0,))[2]

    def order(self) -> Indices:
        """The indices of the points, best first; ties keep their order.

        One array of integers is ordered ten times faster than several keys. So each point becomes one
        integer: whether it is infeasible, then its violation or its distance from the best f, then its
        index. The index takes the last bits of that number: of 100 points, two tie if theirs agree to 13
        digits (5 in float32). So do infeasible points of one violation. Selection and the best
        point go by `beats`, which is exact.
        """
        n = len(self.f)
        info = jnp.finfo(self.f.dtype)
        index_bits = (n - 1).bit_length()
        infeasible = self.violation > 0
        if info.nmant - index_bits < 12:
            return jnp.lexsort((jnp.where(infeasible, 0, self.f), self.violation)).astype(jnp.int32)
        value = jnp.where(infeasible, self.violation, self.f)
        least = jnp.where(infeasible, 0, jnp.min(jnp.where(infeasible, jnp.inf, value)))
        word = jnp.dtype(f"uint{info.bits}")
        distance = lax.bitcast_convert_type(jnp.abs(value - least), word) >> index_bits << index_bits
        keys = infeasible.astype(word) << (info.bits - 1) | distance | lax.iota(word, n)
        if in_one_kernel() and n <= 256:
            return _order_by_counting(computed_once(keys))
        return (lax.sort(keys, is_stable=False) & (2**index_bits - 1)).astype(jnp.int32)


def _order_by_counting(keys: UInt[Array, " n"]) -> Indices:
    """`argsort` of at most 256 distinct keys. Ranks are bytes, padded to whole vectors of a CPU."""
    n = len(keys)
    ranks = computed_once(jnp.sum(keys < keys[:, None], axis=1, dtype=keys.dtype).astype(jnp.uint8))
    ranks = computed_once(jnp.pad(ranks, (0, -n % 32), constant_values=255))
    index = lax.iota(jnp.uint8, len(ranks))
    order = jnp.sum(jnp.where(ranks == index[:n, None], index, 0), axis=1, dtype=jnp.uint8)
    return computed_once(order.astype(jnp.int32))
