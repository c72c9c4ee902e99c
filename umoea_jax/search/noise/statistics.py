"""Means of noisy values, and the margin that a noisy constraint must keep."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from umoea_jax.local.interior.task import Row
from umoea_jax.support.bounds import library
from umoea_jax.support.types import Count, Mask, Numbers, Values

# All are in standard errors of the answer's own mean.
MARGIN = 3  # a point whose true mean is over its limit passes once in 700
AIM = MARGIN + 4  # so that this mean's error, and that of the aiming, seldom use up the margin
ACTIVE = 2 * AIM


class Sample(NamedTuple):
    """Of the values at one point. With none, the mean is NaN."""

    draws: Count
    mean: Row
    deviation: Row

    @classmethod
    def of(cls, values: Values, counts: Mask) -> Sample:
        """Taken about one of them, the mean of a function without noise is exactly its value."""
        count = counts.sum(dtype=jnp.int32)
        first = values[jnp.argmax(counts)]
        offsets = jnp.where(counts[:, None], values - first, 0)
        shift = offsets.sum(0) / count
        squares = jnp.where(counts[:, None], (offsets - shift) ** 2, 0).sum(0)
        return cls(count, first + shift, jnp.sqrt(squares / jnp.maximum(count - 1, 1)))

    @property
    def error(self) -> Array:
        """The mean's standard error."""
        return self.deviation / jnp.sqrt(self.draws.astype(self.mean.dtype))[..., None]


def excess(c: Numbers, errors: Numbers, is_equality: Numbers, band: Numbers) -> Numbers:
    """By how much each constraint's mean misses its limit, with the `MARGIN`. For NumPy's arrays too."""
    xp = library((c, errors, band))
    return xp.maximum(xp.where(is_equality, abs(c), c) + MARGIN * errors - band, 0)
