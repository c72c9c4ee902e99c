"""Which differences in f mean something, whatever its scale. All here works on NumPy's arrays and on JAX's.

A value has digits of its own unless it is zero, and only the way to it shows that: f = 1e-18 may be all
that rounding left of 0, or the true size of a probability.
"""

import numpy as np

from umoea_jax.ranking.population import Fitness
from umoea_jax.support.bounds import library
from umoea_jax.support.types import AnyArray

_NEAR = 1e-3  # of the variables' sizes


def zero_level(
    earlier_x: AnyArray, earlier_f: AnyArray, x: AnyArray, sizes: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The |f| that is zero to 6 digits at x, and whether the earlier point is far enough to tell.

    It is a millionth of what f would be near x, if it fell from the earlier point to zero as a parabola does.
    """
    xp = library((earlier_x, x, sizes))
    distance = (xp.abs(earlier_x - x) / xp.where(sizes > 0, sizes, 1)).max(-1)
    return 1e-6 * xp.abs(earlier_f) * (_NEAR / xp.clip(distance, _NEAR, 1)) ** 2, distance > _NEAR


def is_progress(old: Fitness, new: Fitness, zero: AnyArray, tol: AnyArray) -> AnyArray:
    """By 8 digits of f (5 in float32) and by SciPy's `tol`, or by more than a crawl toward feasibility."""
    xp = library((old, new))
    digits = max(1e-8, 100 * float(np.finfo(old.f.dtype).eps))
    has_moved = xp.abs(new.f - old.f) > digits * xp.abs(old.f) + zero + tol * xp.maximum(xp.abs(old.f), 1)
    return xp.where(old.violation == 0, has_moved, new.violation < old.violation * (1 - 1e-3))
