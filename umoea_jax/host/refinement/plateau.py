"""Variables that have lost their effect, as ln n does where n is nearly 0. A descent leaves them there."""

from __future__ import annotations

import numpy as np

from umoea_jax.host.refinement.arrays import Vector, times
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.sqp import Solution

_INERT = 1e-4  # of the largest derivative in each row
_MOST = 12  # variables
_STOPS = 48  # along each


def off_plateau(oracle: HostOracle, found: Solution, box: Range) -> Refining[Vector | None]:
    """The point with each such variable where, alone, it makes the Lagrangian least; None if none gains."""
    point = found.point
    scale = oracle.scale(point.x)
    jacobian = np.abs((yield from oracle.jacobian(point, box.free)))
    effects = jacobian * scale * box.free
    share = np.nan_to_num(effects / effects.max(1, keepdims=True)).max(0)
    inert = np.flatnonzero(box.free & oracle.nonlinear & (share < _INERT))

    weights = np.append(1.0, found.multipliers)
    noise = (
        4 * oracle.eps * np.sum(np.abs(weights) * (np.abs(point.values) + times(jacobian, np.abs(point.x))))
    )
    reach = np.where(oracle.wide, 2 * scale, np.inf)
    ends = (box.clip(point.x - reach), box.clip(point.x + reach))
    x = point.x.copy()
    for i in inert[:_MOST]:
        points = np.where(np.arange(len(x)) == i, np.linspace(*ends, _STOPS), point.x)
        rise = times((yield from oracle.values(box.clip(points))) - point.values, weights)
        best = np.argmin(np.where(np.isfinite(rise), rise, np.inf))
        if -np.inf < rise[best] < -noise:
            x[i] = points[best, i]
    return None if (x == point.x).all() else x
