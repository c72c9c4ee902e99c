"""When a descent has arrived, when it drops its slacks or its quasi-Newton matrix, and when it gives up."""

import jax.numpy as jnp

from umoea_jax.local.interior import newton, optimality
from umoea_jax.local.interior.line import Ending, Line, is_feasible
from umoea_jax.local.interior.optimality import Linearised
from umoea_jax.local.interior.state import BestSoFar, Iterate, Status
from umoea_jax.local.interior.task import INWARD, Task, largest
from umoea_jax.support.bounds import FAR, HORIZON, unbounded_below
from umoea_jax.support.masking import select
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Scalar

_NEARLY = 100  # times `tol`: an error that will do, once it has ceased to fall
_PLATEAU = 10  # iterations that show as much
_MOST_IDLE = 100  # iterations without progress, and two more for each variable
_MOST_FAILURES = 8  # line searches in a row, each with a far larger shift
_FALL = 0.01  # of f, or of its scale: as much is progress
_CLOSING = 0.8  # of the violation: a fall to this is progress
_KINKED = 0.01  # of the recent slope: a gradient that is still so large at a small error has a jump


def noted(task: Task, state: Iterate, at: Linearised, error: Scalar) -> BestSoFar:
    record = state.record
    f = state.values[0]
    has_halved = error < record.error / 2
    has_fallen = record.f - f > _FALL * jnp.minimum(state.scales.f, jnp.abs(f) + 1e-6 * state.scales.f)
    excess = jnp.where(task.is_equality, jnp.abs(at.c), at.c)
    violation = jnp.sum(jnp.where(excess > _NEARLY * task.tol * at.terms, excess, 0))
    has_closed = (violation > 0) & (violation < _CLOSING * record.violation)
    return record._replace(
        violation=jnp.where(has_closed, violation, record.violation),
        error=jnp.where(has_halved, error, record.error),
        f=jnp.where(has_fallen, f, record.f),
        idle=jnp.where(has_halved | has_fallen | has_closed, 0, record.idle + 1),
    )


def ending(task: Task, state: Iterate, at: Linearised, error: Scalar, affine: newton.Direction) -> Ending:
    """`affine` is Newton's step with no barrier, which a last step is."""
    failures = state.record.failures
    is_steep = largest(optimality.imbalance(task, state, at) * at.unit) > _KINKED * state.scales.slope
    is_kinked = ~state.curvature.is_exact & is_steep & (error < _KINKED)
    has_arrived = _has_arrived(task, state, at, error, affine, is_kinked)
    # At a kink BFGS may come to rest too soon. So it starts afresh, until that gains nothing.
    has_gained = state.record.restart - state.values[0] > task.tol * dot(jnp.abs(at.gradient), at.size)
    restarts = is_kinked & has_gained & (has_arrived | (failures == _MOST_FAILURES))
    # A last step that could not meet the constraints is followed by an ordinary one.
    may_end = (failures == 0) | is_feasible(task, state, state.values)

    is_active = state.z / optimality.gradient_scale(state, at) > at.gaps / at.size
    is_closing = INWARD * affine.w < -0.3 * at.gaps  # Newton's step halves the gap to a bound with no force
    ends_on_bound = task.has_barrier & (is_active | is_closing) & (at.gaps < _nearly(task) * at.size)
    return Ending(has_arrived & may_end & ~restarts, ends_on_bound, is_kinked, restarts)


def judged(task: Task, state: Iterate, line: Line) -> Iterate:
    """With its status after a step along this line."""
    record, scales, at = state.record, state.scales, line.at
    f = state.values[0]
    is_met = is_feasible(task, state, state.values)
    has_converged = line.ending.is_last & is_met
    is_stuck = (record.failures > _MOST_FAILURES) | (
        record.idle > _MOST_IDLE + 2 * (task.stated[0] if task.stated else task.dim)
    )
    is_infeasible = ~is_met & (
        largest(task.without_padding(state.penalty * at.row_unit)) * task.eps**0.9 > scales.steepest
    )
    # No slope at the very start is a plateau, or a black box with too few digits for differences.
    is_flat = (state.iterations == 0) & task.is_free.any() & ~at.gradient.any() & ~at.terms.any()
    is_blind = is_flat | ~jnp.isfinite(at.force).all()
    is_far = largest(jnp.abs(state.x)) > jnp.where(is_stuck, FAR, HORIZON / 10)
    has_run_off = is_far & (-f > dot(jnp.abs(at.gradient), at.size) / 1000)
    is_unbounded = is_met & (has_run_off | (f < unbounded_below(f.dtype)))
    status = jnp.select(
        [is_unbounded, is_blind, line.ending.restarts, has_converged, is_stuck | is_infeasible],
        [Status.UNBOUNDED, Status.STALLED, Status.RUNNING, Status.CONVERGED, Status.STALLED],
        Status.RUNNING,
    )
    # A band holds near the point that it was measured at.
    is_near = jnp.all(jnp.abs(state.move) <= at.size[: task.dim] / 10) | bool(task.eq_tol.size)
    if task.eq_tol.size:
        state = select(_is_crawling(task, state, at), _without_slacks(task, state), state)
    return select(line.ending.restarts, _afresh(task, state), state)._replace(
        band=jnp.where(is_near, state.band, 0),
        status=status.astype(jnp.int32),
        iterations=state.iterations + 1,
    )


def _has_arrived(
    task: Task, state: Iterate, at: Linearised, error: Scalar, affine: newton.Direction, is_kinked: Flag
) -> Flag:
    """A small error is not enough on a saddle, nor in a long valley."""
    record = state.record
    rounding = 10 * task.eps * (jnp.abs(state.values[0]) + dot(at.force, at.reach))
    is_on_surface = jnp.all(~task.is_equality | (jnp.abs(at.c) <= 1000 * task.eps * at.terms))
    is_level = (newton.gain(state, at, affine) <= rounding) & is_on_surface & (record.idle > 1)
    is_near = is_level | (largest(jnp.abs(affine.w) / at.size) <= jnp.sqrt(task.tol))
    is_convex = ~state.curvature.is_exact | (state.shift <= 1e-3 * largest(at.bend * at.reach))
    tol = jnp.where(is_kinked, jnp.maximum(task.tol / 1000, 4 * task.eps), task.tol)
    patience = jnp.where(is_kinked | ~is_convex, 4, 1)
    has_settled = (record.idle > patience * _PLATEAU) | (record.failures >= 2 * patience)
    return ((error <= tol) & is_near & is_convex) | (has_settled & (error <= _nearly(task)))


def _nearly(task: Task) -> Scalar:
    return jnp.minimum(_NEARLY * task.tol, jnp.sqrt(task.tol))


def _is_crawling(task: Task, state: Iterate, at: Linearised) -> Flag:
    """Along the equalities' bands. Where a product is to be 0, they leave slivers that no step can follow.

    BFGS may be idle for as long on its way to any optimum.
    """
    is_near = jnp.all(jnp.where(task.is_equality, jnp.abs(at.c), at.c) <= _nearly(task) * at.terms)
    return state.uses_slacks & state.curvature.is_exact & is_near & (state.record.idle > _PLATEAU)


def _without_slacks(task: Task, state: Iterate) -> Iterate:
    """Each in the middle of its band, where its barriers balance and nothing else pulls on it."""
    return state._replace(
        w=task.joined(state.x, jnp.zeros_like(task.eq_tol)),
        z=state.z.at[:, task.dim :].set(0),
        uses_slacks=jnp.array(False),
        record=state.record._replace(error=jnp.full_like(state.record.error, jnp.inf), idle=jnp.int32(0)),
    )


def _afresh(task: Task, state: Iterate) -> Iterate:
    f = state.values[0]
    return state._replace(
        curvature=state.curvature._replace(is_blank=jnp.array(True)),
        move=jnp.zeros_like(state.move),
        shift=jnp.zeros_like(state.shift),
        scales=state.scales._replace(f=task.eps * state.scales.f),
        record=BestSoFar(jnp.full_like(f, jnp.inf), f, state.record.violation, jnp.int32(0), jnp.int32(0), f),
    )
