"""When a descent has arrived, when it drops its slacks, and when it gives up."""

import jax.numpy as jnp

from umoea_jax.local.interior import kinks, newton, optimality
from umoea_jax.local.interior.line import Ending, Line, is_feasible
from umoea_jax.local.interior.optimality import PLATEAU, Linearised
from umoea_jax.local.interior.state import BestSoFar, Iterate, Status
from umoea_jax.local.interior.task import INWARD, Task, largest
from umoea_jax.support.bounds import FAR, HORIZON, unbounded_below
from umoea_jax.support.masking import select
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Mask, Scalar

_MOST_IDLE = 100  # iterations without progress, and two more for each variable
_MOST_FAILURES = 8  # line searches in a row, each with a far larger shift
_FALL = 0.01  # of f, or of its scale: as much is progress
_CLOSING = 0.8  # of the violation: a fall to this is progress


def noted(task: Task, state: Iterate, at: Linearised, error: Scalar) -> BestSoFar:
    record = state.record
    f = state.values[0]
    has_halved = error < record.error / 2
    has_fallen = record.f - f > _FALL * jnp.minimum(state.scales.f, jnp.abs(f) + 1e-6 * state.scales.f)
    excess = jnp.where(task.is_equality, jnp.abs(at.c), at.c)
    counts = (excess > task.nearly * at.terms + 4 * at.rounding) | _lacks_evidence(task, state)
    violation = jnp.sum(jnp.where(counts, excess, 0))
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
    error, is_kinked = kinks.second_opinion(task, state, at, error)
    has_arrived = _has_arrived(task, state, at, error, affine, is_kinked)
    # Far from the origin, differences take long steps that round off a kink, so it may go unseen.
    is_blurred = has_arrived & (error > task.nearly)
    is_resting = is_blurred | (is_kinked & (has_arrived | (failures == _MOST_FAILURES)))
    is_in_doubt = is_resting & ~kinks.has_come_back(task, state, at)
    gives_up = is_in_doubt & kinks.is_hopeless(state)
    # A last step that could not meet the constraints is followed by ordinary ones.
    may_end = (failures == 0) | is_feasible(task, state.band, state.values)
    may_end &= ~state.record.has_tried_to_end | ~_lacks_evidence(task, state).any()

    is_active = state.z / optimality.gradient_scale(state, at) > at.gaps / at.size
    is_closing = INWARD * affine.w < -0.3 * at.gaps  # Newton's step halves the gap to a bound with no force
    is_beside = at.open_gaps < task.nearly * at.size + 4 * optimality.HAIR * at.bit
    ends_on_bound = task.has_barrier & (is_active | is_closing) & is_beside
    is_last = (has_arrived | is_resting) & may_end & ~is_in_doubt
    return Ending(is_last, ends_on_bound, is_kinked, gives_up, is_in_doubt & ~gives_up)


def judged(task: Task, state: Iterate, line: Line) -> Iterate:
    """With its status after a step along this line."""
    record, scales, at = state.record, state.scales, line.at
    f = state.values[0]
    is_met = is_feasible(task, state.band, state.values)
    has_ended = line.ending.is_last & is_met
    # A bound that has no value may hold a variable at a distance. Beside a pole, that is worth ever more.
    withheld = jnp.sum(jnp.where(line.ending.ends_on_bound, state.z * task.gaps(state.w), 0))
    is_at_a_pole = has_ended & (
        withheld > task.nearly * (jnp.abs(f) + scales.first) + 100 * at.rounding_of(f)
    )
    is_stuck = (record.failures > _MOST_FAILURES) | (
        record.idle > _MOST_IDLE + 2 * (task.stated[0] if task.stated else task.dim)
    )
    is_infeasible = ~is_met & (
        largest(task.without_padding(state.penalty * at.row_unit)) * task.eps**0.9 > scales.steepest
    )
    # No slope at the very start is a plateau, or a black box with too few digits for differences.
    is_flat = (state.iterations == 0) & task.is_free.any() & ~at.gradient.any() & ~at.terms.any()
    is_blind = is_flat | ~jnp.isfinite(at.force).all()
    is_far = jnp.abs(state.w) > jnp.where(is_stuck, FAR, HORIZON / 10)
    # The barrier alone may carry off a variable that f no longer feels.
    is_driven = dot(at.force * is_far, at.size) > task.eps**0.5 * jnp.abs(f)
    has_run_off = is_driven & (-f > dot(jnp.abs(at.gradient), at.size) / 1000)
    is_unbounded = is_met & (has_run_off | (f < unbounded_below(f.dtype)))
    must_stop = is_blind | line.ending.gives_up | is_at_a_pole
    status = jnp.select(
        [is_unbounded, must_stop, line.ending.restarts, has_ended, is_stuck | is_infeasible],
        [Status.UNBOUNDED, Status.STALLED, Status.RUNNING, Status.CONVERGED, Status.STALLED],
        Status.RUNNING,
    )
    if task.eq_tol.size:
        state = select(_is_crawling(task, state, at), _without_slacks(task, state), state)
    return select(line.ending.restarts, kinks.afresh(task, state), state)._replace(
        status=status.astype(jnp.int32), iterations=state.iterations + 1
    )


def _has_arrived(
    task: Task, state: Iterate, at: Linearised, error: Scalar, affine: newton.Direction, is_kinked: Flag
) -> Flag:
    """A small error is not enough on a saddle, nor in a long valley."""
    record = state.record
    f, gain, is_exact = state.values[0], newton.gain(state, at, affine), state.curvature.is_exact
    rounding = 10 * at.rounding_of(f)
    is_on_surface = jnp.all(
        ~task.is_equality | (jnp.abs(at.c) <= 1000 * task.eps * at.terms + 4 * at.rounding)
    )
    is_level = (gain <= rounding) & is_on_surface & (record.idle > 1)
    is_near = is_level | (at.length(affine.w) <= jnp.sqrt(task.tol))
    # A quasi-Newton step may be short only because its matrix is too stiff. So f must have ceased to fall.
    is_spent = gain <= rounding + task.tol**2 * (jnp.abs(f) + dot(at.force, at.reach))
    # A variable without a range has a size that may be far too large. So what is left must not show in f.
    left = gain + jnp.sum(jnp.where(task.is_equality, jnp.abs(state.y * at.c), 0))
    is_slight = (left <= task.tol * jnp.abs(f) + rounding) | (at.length(affine.w) <= task.tol**2)
    is_near &= ((is_exact | is_spent) & is_slight) | ((record.failures > 0) & ~is_kinked)
    is_convex = ~is_exact | (state.shift <= 1e-3 * largest(at.bend * at.reach))
    tol = jnp.where(is_kinked, jnp.maximum(task.tol / 1000, 4 * task.eps), task.tol)
    patience = jnp.where(is_kinked | ~is_convex, 4, 1)
    has_settled = (record.idle > patience * PLATEAU) | (record.failures >= 2 * patience)
    nearly = jnp.maximum(task.nearly, at.blur * ~is_exact)  # the gradients may come from differences
    return ((error <= tol) & is_near & is_convex) | (has_settled & (error <= nearly))


def _lacks_evidence(task: Task, state: Iterate) -> Mask:
    """For each constraint, whether it is an exact equality that has not been shown to hold."""
    return task.is_equality & (task.eq_tol.size == 0) & (jnp.abs(state.values[1:]) > state.band)


def _is_crawling(task: Task, state: Iterate, at: Linearised) -> Flag:
    """Along the equalities' bands. Where a product is to be 0, they leave slivers that no step can follow.

    BFGS may be idle for as long on its way to any optimum.
    """
    is_near = jnp.all(jnp.where(task.is_equality, jnp.abs(at.c), at.c) <= task.nearly * at.terms)
    return state.uses_slacks & state.curvature.is_exact & is_near & (state.record.idle > PLATEAU)


def _without_slacks(task: Task, state: Iterate) -> Iterate:
    """Each in the middle of its band, where its barriers balance and nothing else pulls on it."""
    return state._replace(
        w=task.joined(state.x, jnp.zeros_like(task.eq_tol)),
        z=state.z.at[:, task.dim :].set(0),
        uses_slacks=jnp.array(False),
        record=state.record._replace(error=jnp.full_like(state.record.error, jnp.inf), idle=jnp.int32(0)),
    )
