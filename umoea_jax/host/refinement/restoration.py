"""From a point that is feasible but for rounding to one that is feasible."""

from __future__ import annotations

import numpy as np

from umoea_jax.host.refinement.arrays import Matrix, Vector, largest, times
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.protocol import EvaluatedPoint
from umoea_jax.host.refinement.sqp import inside, onto_bounds
from umoea_jax.host.refinement.subproblem import ElasticQp, no_curvature, normalised

_NUDGES = 60  # rounds of trying the last bits, which is a matter of luck
_NEIGHBOURS = 24  # in each


def restore_feasibility(
    oracle: HostOracle, point: EvaluatedPoint, box: Range
) -> Refining[EvaluatedPoint | None]:
    """A feasible point of the box very near this one, or None.

    Constraints that leave no room between them, as x ≤ M·b and x ≥ 0 do at b = 0, are met only by exact
    values. Those are mostly bounds, zeros and short decimals, so each attempt snaps to them more boldly.
    """
    if oracle.meets(point):
        return point
    if not box.free.any():
        return None
    jacobian = (yield from oracle.jacobian(point, box.free))[1:]
    for nearness in (oracle.eps**0.7, oracle.eps**0.45):
        trial = yield from oracle.point(_snapped(point.x, box, nearness * oracle.scale(point.x)))
        off_bounds = box.fixing((trial.x == box.lower) | (trial.x == box.upper), trial.x)
        for within in (off_bounds, off_bounds, box):
            if oracle.meets(trial) or not trial.finite:
                break
            if within.free.any() and not (within is box and _within_rounding(oracle, trial, jacobian)):
                trial = yield from oracle.point(_projected(oracle, trial, jacobian, within))
        for _ in range(_NUDGES):
            if not oracle.meets(trial) and _within_rounding(oracle, trial, jacobian):
                trial = yield from _nudged(oracle, trial, jacobian, box)
        if oracle.meets(trial):
            return trial
    return None


def _within_rounding(oracle: HostOracle, point: EvaluatedPoint, jacobian: Matrix) -> bool:
    return bool((oracle.band.excess(point.c) <= _margin(oracle, point, jacobian)).all())


def _margin(oracle: HostOracle, point: EvaluatedPoint, jacobian: Matrix) -> Vector:
    return oracle.rounding * times(np.abs(jacobian), np.abs(point.x))


def _snapped(x: Vector, box: Range, near: Vector) -> Vector:
    short = np.round(x, 2)
    return onto_bounds(np.where(np.abs(x - short) <= near, short, x), box, near)


def _projected(oracle: HostOracle, point: EvaluatedPoint, jacobian: Matrix, box: Range) -> Vector:
    """The least change that meets the linearised constraints, with a margin where they leave room for one."""
    free = box.free
    scale = oracle.scale(point.x)
    rows, size, movable = normalised((jacobian * scale)[:, free])
    margin = _margin(oracle, point, jacobian)
    # The programme is magnified until the miss is 1, since its solvers have tolerances of their own.
    zoom = largest((inside(oracle.band, margin).excess(point.c) / size)[movable])
    if zoom == 0:
        return point.x
    room = box.from_origin(point.x, scale * zoom).take(free)
    reach = Range(np.maximum(room.lower, -1e4), np.minimum(room.upper, 1e4))
    # What has been snapped moves last.
    weight = np.where(point.x == np.round(point.x, 2), 1e3, 1.0)[free]
    x = point.x.copy()
    for _ in range(2):
        limits = inside(oracle.band, margin).from_origin(point.c, size * zoom).take(movable)
        n = len(weight)
        step = ElasticQp(
            no_curvature(n),
            weight,
            np.zeros(n),
            rows,
            Range(
                np.where(limits.lower < -1e7, -np.inf, limits.lower),
                np.where(limits.upper > 1e7, np.inf, limits.upper),
            ),
            reach,
            np.full(movable.sum(), 1e7),
            1e-6,
        ).solve()
        if step is None:
            break
        oracle.work += step.work
        x[free] = point.x[free] + step.d * scale[free] * zoom
        if not step.broken:
            break
        margin[movable] *= np.abs(step.multipliers[n:]) < 1e5
    return onto_bounds(x, box, 1e-3 * zoom * scale)


def _nudged(
    oracle: HostOracle, point: EvaluatedPoint, jacobian: Matrix, box: Range
) -> Refining[EvaluatedPoint]:
    """The neighbour in the last bits that breaks the fewest rows.

    An equality written as two inequalities holds only where the rounding happens to give exactly zero.
    Each neighbour mends one broken row by one variable, and most of them shake another in that row.
    """
    rng = oracle.rng
    x = point.x
    miss = point.c - oracle.band.clip(point.c)
    rows, columns = np.nonzero((jacobian != 0) & (miss != 0)[:, None] & box.free & (x != 0))
    if not len(rows):
        return point
    each = np.arange(_NEIGHBOURS)
    mended, perturbed = rng.integers(len(rows), size=(2, _NEIGHBOURS))
    bit = np.spacing(np.abs(x).astype(oracle.task.dtype)) * (x != 0)
    step = -miss[rows[mended]] / jacobian[rows[mended], columns[mended]]
    points = np.tile(x, (_NEIGHBOURS, 1))
    points[each, columns[mended]] += np.sign(step) * np.maximum(np.abs(step), bit[columns[mended]])
    points[each, columns[perturbed]] += (
        bit[columns[perturbed]] * rng.integers(-3, 4, _NEIGHBOURS) * (each % 3 > 0)
    )
    points = oracle.representable(box.clip(points))
    values = yield from oracle.values(points)
    excess = oracle.band.excess(values[:, 1:])
    far = ~(excess <= _margin(oracle, point, jacobian)).all(1) | ~np.isfinite(values[:, 0])
    best = np.lexsort(((excess > 0).sum(1), (points == x).all(1), far))[0]
    return point if far[best] else EvaluatedPoint(points[best], values[best])
