"""The calls that a black box makes a second time, to find noise that was not declared.

One repeated call shows noise that is in every value. A constraint that passes or fails is different. It
gives the same value twice wherever a failure is rare or certain, and its noise shows only in between. So a
run whose constraint looks like that also repeats its best call, and the nearest call beyond the limit.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from umoea_jax.host.protocol import Answers, Evaluated, HostPoints
from umoea_jax.host.surrogate.archive import UnitCube

_ROUNDING = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-6}
_LEAST_SHARE = 1 / 3  # of the calls, which must have one value for it to count as a level


def changes(first: Answers, second: Answers, usual: Answers) -> Float[np.ndarray, " 1+m"]:
    """The most by which each value differs between two calls at the same points.

    It is 0 where another order of adding would explain the difference, given the sizes of the `usual` values.
    A call that failed shows nothing.
    """
    typical = np.ma.median(abs(np.ma.masked_invalid(usual)), axis=0).filled(0)
    sizes = np.maximum(typical, np.minimum(abs(first), abs(second)))
    with np.errstate(invalid="ignore"):
        change = abs(first - second)
    is_real = np.isfinite(change[:, :1]) & (change > _ROUNDING[first.dtype] * sizes)
    return np.where(is_real, change, 0).max(0)


def doubtful_points(calls: Evaluated, n_ineq: int, cube: UnitCube, rng: np.random.Generator) -> HostPoints:
    """The points at which a second call is likeliest to show that an inequality passes or fails by chance.

    They are the best point, and then the nearest violation of each inequality that has levels, in a random
    order. If no inequality has levels, there are none.
    """
    points, values = (array[np.isfinite(calls.values[:, 0])] for array in calls)
    g = values[:, 1 : 1 + n_ineq]
    stepped = [column for column in g.T if _has_levels(points, column)]
    if not stepped:
        return points[:0]
    best = np.lexsort((values[:, 0], np.maximum(g, 0).sum(1)))[0]
    u = cube.encode(points)
    distance = ((u - u[best]) ** 2).sum(1)
    nearest = [np.where(column > 0, distance, np.inf).argmin() for column in stepped if (column > 0).any()]
    return points[list(dict.fromkeys([best, *rng.permutation(nearest).tolist()]))]


def _has_levels(points: HostPoints, g: Float[np.ndarray, " n"]) -> bool:
    """Whether an inequality keeps one value over a whole region, as one that passes or fails does.

    A smooth one repeats a value only by being active, or because the variables that it reads stood still.
    """
    is_met = g <= 0
    if not is_met.any():
        return False  # no verdict rests on it
    side = is_met if is_met.sum() > 1 else g > 0
    values, counts = np.unique(g[side], return_counts=True)
    is_active = abs(values) <= np.sqrt(_ROUNDING[g.dtype]) * abs(g[np.isfinite(g)]).max(initial=0)
    counts[1:] *= ~is_active[1:]  # the lowest value may be a level at zero
    # Two calls among more may share a value by a step along a linear constraint.
    if counts.max(initial=0) < max(np.clip(side.sum(), 2, 3), _LEAST_SHARE * side.sum()):
        return False
    level = points[g == values[counts.argmax()]]
    return np.array_equal(np.ptp(level, axis=0) > 0, np.ptp(points[side], axis=0) > 0)
