"""Where nothing is feasible: the least violation in the problem's own units, which a result reports."""

from __future__ import annotations

import numpy as np

from umoea_jax.host.refinement.arrays import Vector
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.protocol import EvaluatedPoint
from umoea_jax.host.refinement.sqp import inside
from umoea_jax.host.refinement.subproblem import ElasticQp, no_curvature, normalised

_STEPS = 20  # it only improves the report of a failure, so it gets little
_ELASTIC_WEIGHT = 1e3  # of the whole violation, beside a step of one scale


def minimise_violation(oracle: HostOracle, point: EvaluatedPoint) -> Refining[None]:
    """Descend on the sum of the violations by linear steps in a trust region. The integers are held."""
    box = oracle.box.fixing(oracle.is_integer, point.x)
    if not (point.finite and box.free.any()):
        return
    radius = 1.0
    for _ in range(_STEPS):
        violation = _violation(oracle, point)
        x = (yield from _step(oracle, point, box, radius)) if violation else None
        if x is None:
            return
        trial = yield from oracle.point(x)
        fall = violation - _violation(oracle, trial)
        if abs(fall) < 1e-6 * violation:
            return
        if fall > 0:
            point = trial
        else:
            radius /= 5


def _violation(oracle: HostOracle, point: EvaluatedPoint) -> float:
    return float(oracle.band.excess(point.c).sum()) if point.finite else np.inf


def _step(oracle: HostOracle, point: EvaluatedPoint, box: Range, radius: float) -> Refining[Vector | None]:
    free = box.free
    scale = oracle.scale(point.x)
    rows, size, movable = normalised(((yield from oracle.jacobian(point, free))[1:] * scale)[:, free])
    room = box.from_origin(point.x, scale).take(free)
    n = len(room.lower)
    step = ElasticQp(
        hessian=no_curvature(n),
        ridge=np.ones(n),
        gradient=np.zeros(n),
        rows=rows,
        # A row that can be met is not left on its edge, where rounding would break it too.
        limits=inside(oracle.band, 1e-10 * size).from_origin(point.c, size).take(movable),
        box=Range(np.maximum(room.lower, -radius), np.minimum(room.upper, radius)),
        elastic_weight=_ELASTIC_WEIGHT * size[movable] / _violation(oracle, point),
        tolerance=1e-11,
    ).solve()
    if step is None:
        return None
    x = point.x.copy()
    x[free] += step.d * scale[free]
    return x
