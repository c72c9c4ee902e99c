"""A change of coordinates that fits a missing bound, a huge one or many decades into a small box.

    x = unit · sinh(t),    t = middle + spread · u / √(1 − u²),    −1 < u < 1

The first map is linear within a unit of zero and logarithmic beyond. The second gives most of the box to a
few decades around the middle and still reaches all others, so a bound of 1e10 is much the same as none.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from umoea_jax.support.bounds import FAR, least_size, library
from umoea_jax.support.types import Flag, Numbers, Point

_SPREAD = 3.0  # half of the box lies within 3 units of zero, and nine tenths within 250
_STRAIGHT = 1e3  # with a unit or a spread this many times too large, a map is as good as linear
_TO_SCALE = 1e-4  # a variable at this share of its huge bound shows that the bound is meant
_TOP_DECADES = 1e-2  # the same for a range of decades


class Warp(NamedTuple):
    """Its maps apply to the `wide` variables, and pass the others through."""

    wide: Bool[Numbers, " D"]
    lowest: Point  # the problem's own bounds, or their finite stand-ins
    highest: Point
    unit: Point
    middle: Point
    spread: Point
    first_unit: Point
    first_middle: Point

    @classmethod
    def of(cls, lowest: Point, highest: Point, wide: Numbers, size: Numbers) -> Warp:
        """`size` is what a variable that can be zero is expected to measure."""
        xp = library((lowest, highest, wide, size))
        least = least_size(lowest, highest)
        most = xp.maximum(-lowest, highest)
        unit = xp.maximum(xp.where(least > 0, least, size), most * np.finfo(lowest.dtype).tiny)
        first, last, usual = (xp.arcsinh(x / unit) for x in (lowest, highest, xp.clip(0, lowest, highest)))
        usual = xp.sign(usual) * xp.arcsinh(xp.maximum(size, least) / unit)
        decades = (least > 0) & (most < FAR)
        middle = xp.where(decades, (first + last) / 2, usual)
        spread = xp.where(decades, _STRAIGHT * (last - first), xp.maximum(_SPREAD, xp.abs(usual)))
        unit, middle, spread = (xp.where(wide, a, 1).astype(lowest.dtype) for a in (unit, middle, spread))
        return cls(wide, lowest, highest, unit, middle, spread, unit, middle)

    def outward(self, u: Numbers) -> Numbers:
        """The problem's coordinates."""
        xp = library((self, u))
        t = self._exponent(u)
        grown = xp.expm1(xp.abs(t))
        sinh = (grown + 1 / (1 + 1 / xp.maximum(grown, np.finfo(u.dtype).tiny))) / 2
        x = xp.sign(t) * self.unit * sinh
        return xp.where(self.wide, xp.clip(x, self.lowest, self.highest), u)

    def inward(self, x: Numbers) -> Array:
        """The box's coordinates."""
        xp = library((self, x))
        t = xp.arcsinh(x / self.unit) - self.middle
        return xp.where(self.wide, t / xp.sqrt(self.spread**2 + t**2), x)

    def stretch(self, u: Point) -> Point:
        """dx/du."""
        t = self._exponent(u)
        slope = self.unit * (jnp.exp(t) + jnp.exp(-t)) / 2 * self.spread * (1 - u**2) ** -1.5
        return jnp.where(self.wide, slope, 1)

    def refitted(self, best: Point, is_feasible: Flag, trusting: Flag) -> Warp:
        """If `trusting`, linear where the best point shows that the far bounds are the variables' true size.

        A tiny near bound may be only a guard against 1/0, so without a feasible point it is taken for one.
        """
        most = jnp.maximum(-self.lowest, self.highest)
        bounded = self.wide & (most < FAR)
        decades = least_size(self.lowest, self.highest) > 0
        is_large = jnp.abs(best) > jnp.where(decades, _TOP_DECADES, _TO_SCALE) * most
        to_scale = 2 * jnp.sum(bounded & is_large) >= jnp.sum(bounded)
        linear = bounded & trusting & (to_scale | (decades & ~is_feasible))
        return self._replace(
            unit=jnp.where(linear, _STRAIGHT * most, self.first_unit),
            middle=jnp.where(linear, 0, self.first_middle),
        )

    def _exponent(self, u: Numbers) -> Numbers:
        xp = library((self, u))
        u = xp.where(self.wide, u, 0)
        return self.middle + self.spread * u / xp.sqrt(1 - u**2)
