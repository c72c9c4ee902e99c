"""Means of noisy values, and the margin that a noisy constraint must keep."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from umoea_jax.local.interior.task import Row
from umoea_jax.support.bounds import library
from umoea_jax.support.types import Count, Mask, Numbers, Values

# All are in standard errors of the answer's own mean.
MARGIN = 3  # a point whose true mean is over its limit passes once in 700
AIM = MARGIN + 4  # so that this mean's error, and that of the aiming, seldom use up the margin
ACTIVE = 2 * AIM

# With so many jumps added, `MARGIN` errors come close to the exact upper limit of a count of rare events:
# 7.3 for none seen, 8.9 for one and 22 for ten, where Poisson's law gives 6.6, 8.9 and 23.6.
_UNSEEN_JUMPS = 6


class Sample(NamedTuple):
    """The statistics of the draws at one point. With no draws, the mean is NaN.

    Attributes:
        jump: the furthest that any one draw lay from the mean.
    """

    draws: Count
    mean: Row
    deviation: Row
    jump: Row

    @classmethod
    def of(cls, values: Values, counts: Mask) -> Sample:
        """Taken about one of them, the mean of a function without noise is exactly its value."""
        count = counts.sum(dtype=jnp.int32)
        first = values[jnp.argmax(counts)]
        offsets = jnp.where(counts[:, None], values - first, 0)
        shift = offsets.sum(0) / count
        gaps = jnp.where(counts[:, None], jnp.abs(offsets - shift), 0)
        deviation = jnp.sqrt((gaps**2).sum(0) / jnp.maximum(count - 1, 1))
        return cls(count, first + shift, deviation, gaps.max(0))

    @property
    def error(self) -> Array:
        """The mean's standard error."""
        return self.deviation / jnp.sqrt(self.draws.astype(self.mean.dtype))[..., None]


def largest(dtype: DTypeLike) -> float:
    """The size from which a draw counts as infinite, because its powers would overflow in a fit."""
    return float(np.finfo(dtype).max) ** 0.3


def with_unseen(error: Array, jump: Array, draws: Array | int) -> Array:
    """A mean's standard error, widened for rare draws that lie a `jump` away and that the sample has missed.

    Draws that never failed have no scatter, yet they bound a risk only by their number.
    """
    return jnp.hypot(error, _UNSEEN_JUMPS**0.5 * jump / draws)


def confirmed(violation: Numbers, draws: Numbers, constraints: int) -> Numbers:
    """A noisy run's violation, which is infinite until it rests on a mean of so many fresh `draws`.

    The search keeps its luckiest draw, which is no evidence that a constraint is met.
    """
    xp = library((violation, draws))
    return xp.where((draws > 1) | (constraints == 0) | xp.isnan(violation), violation, np.inf)


def excess(c: Numbers, errors: Numbers | float, is_equality: Numbers, band: Numbers) -> Numbers:
    """By how much each constraint's mean misses its limit, with the `MARGIN`. For NumPy's arrays too."""
    xp = library((c, errors, band))
    return xp.maximum(xp.where(is_equality, abs(c), c) + MARGIN * errors - band, 0)
