"""An iteration of the local solver: derive, plan, try, settle. It is a fixed piece of work, with no loop."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from umoea_jax.local.interior import newton, optimality
from umoea_jax.local.interior.curvature import learn
from umoea_jax.local.interior.line import (
    TRIALS,
    Line,
    Trials,
    Verdicts,
    first_trial,
    is_feasible,
    trials,
    verdicts,
)
from umoea_jax.local.interior.newton import Aims
from umoea_jax.local.interior.optimality import Linearised
from umoea_jax.local.interior.oracle import Oracle
from umoea_jax.local.interior.state import Curvature, Record, Scales, State, Status
from umoea_jax.local.interior.task import INWARD, Row, Task, largest
from umoea_jax.ranking.population import select
from umoea_jax.support.bounds import FAR, HORIZON, bottomless
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Count, Flag, Jacobian, Point, Scalar

Group = TypeVar("Group", State, Line, Linearised)

# Tuned on MINLPLib and on warm starts. The barrier and the penalties are relative to the slope of f.
_FIRST_BARRIER = 1e-2
_FIRST_PENALTY = 60
_FIRST_RADIUS = 0.02
_RADII = (1e-3, 2.0)
_NEARLY = 100  # times `tol`: an error that will do, once it has ceased to fall
_PLATEAU = 10  # iterations that show as much
_MOST_FAILURES = 8
_SAME = 1e-2  # a step that changes the variables and multipliers by less keeps the Hessian, once
_KINKED = 0.01  # of the recent slope: a gradient that is still so large at rest has a jump


def init(task: Task, x: Point, values: Row, is_exact: bool = False, is_guess: Flag | bool = True) -> State:
    """At a point inside the bounds, such as one of `task.starts`, with its values.

    Args:
        is_exact: whether there will be Hessians.
        is_guess: whether the descent is to stay in this point's basin, and so begin with short steps.
    """
    w = task.joined(x, jnp.zeros_like(task.eq_tol))
    zero = jnp.zeros((), x.dtype)
    zeros = jnp.zeros_like(values[1:])
    count = jnp.int32(0)
    return State(
        w=w,
        values=values,
        y=zeros,
        z=jnp.zeros((2, len(w)), x.dtype),
        band=task.of_rows(task.eq_tol),
        status=jnp.where(jnp.isfinite(values).all(), Status.RUNNING, Status.STALLED).astype(jnp.int32),
        iterations=count,
        jacobian=jnp.zeros((len(values), task.dim), x.dtype),
        move=jnp.zeros_like(x),
        was_poor=jnp.array(False),
        curvature=Curvature(
            jnp.zeros((task.dim, task.dim), x.dtype),
            jnp.array(is_exact),
            jnp.array(True),
            jnp.array(False),
            zero,
        ),
        barrier=zero,
        penalty=zeros,
        shift=zero,
        relief=zero + 0.1,
        radius=jnp.where(is_guess, zero + _FIRST_RADIUS, 0.5),
        scales=Scales(zero, zero, zero, zeros),
        record=Record(zero + jnp.inf, values[0], count, count, zero + jnp.inf),
    )


def step(task: Task, oracle: Oracle, state: State) -> tuple[State, Count]:
    """One iteration, and the evaluations that it cost. A descent that has ended stays as it is, for nothing."""
    jacobian, first_cost = oracle.first(task, state.x, state.values)
    hessian, second_cost = oracle.second(task, state)
    planned, line = plan(task, state, jacobian, hessian)
    line = _stored(line, but=("at", "system"))
    planned = _stored(planned, but=("w", "values", "jacobian", "move", "curvature"))

    first = oracle.values(first_trial(task, planned, line)[: task.dim])
    tried = computed_once(trials(task, planned, line, first))
    values = jnp.concatenate([first[None], jax.vmap(oracle.values)(tried.w[1:, : task.dim])])
    settled = settle(
        task, planned, line, tried, values, computed_once(verdicts(task, planned, line, tried, values))
    )

    cost = first_cost + second_cost + TRIALS
    is_running = state.status == Status.RUNNING
    return select(is_running, settled, state), is_running * cost


def most_cost(dim: int, has_jacobian: bool, has_hessian: bool) -> int:
    """Of one step. An exact Jacobian may have to be made again by differences."""
    return dim * (1 + has_jacobian + has_hessian) + TRIALS


def plan(
    task: Task, state: State, jacobian: Jacobian, hessian: Float[Array, "D D"] | None
) -> tuple[State, Line]:
    """Take in the derivatives at the iterate, and choose the line to search."""
    jacobian = jnp.where(task.is_free[: task.dim], jacobian, 0)
    state = state._replace(jacobian=jacobian, curvature=learn(task, state, jacobian, hessian))
    at = optimality.linearised(task, state)
    at = _stored(at, but=("rows", "hessian"))
    state = _weighed(task, state._replace(scales=optimality.rescaled(state, at)), at)
    error = optimality.error(task, state, at)
    state = state._replace(band=optimality.band(task, state, at), record=_noted(state, error))

    system = newton.factored(task, state, at)
    affine = newton.direction(task, state, at, system, Aims.of(task, state, at, jnp.zeros_like(error)))
    reach = newton.longest(task, at, system, affine, 1.0)
    gain = newton.gain(state, at, affine)
    state = state._replace(barrier=newton.next_barrier(task, state, at, gain, reach))
    aims = Aims.of(task, state, at, state.barrier)
    trusted = jnp.minimum(reach, state.radius / largest(jnp.abs(affine.w) / at.unit))
    centred = newton.direction(task, state, at, system, aims.corrected(task, affine, trusted**2))

    is_kinked = _is_kinked(task, state, at, error)
    has_arrived = _has_arrived(task, state, at, error, affine, gain, is_kinked) & system.is_factored
    # At a kink BFGS may come to rest too soon. So it starts afresh, until that gains nothing.
    has_gained = state.record.restart - state.values[0] > task.tol * dot(jnp.abs(at.gradient), at.size)
    restarts = is_kinked & has_gained & (has_arrived | (state.record.failures == _MOST_FAILURES))
    # A last step that could not meet the constraints is followed by an ordinary one.
    may_end = (state.record.failures == 0) | is_feasible(task, state, state.values)
    is_last = has_arrived & may_end & ~restarts
    spared = jnp.clip(jnp.sqrt(state.barrier / state.scales.f), task.eps**0.5, 0.01)
    length = newton.longest(task, at, system, centred, 1 - spared)
    length = jnp.minimum(length, state.radius / largest(jnp.abs(centred.w) / at.unit))
    # Newton's step only halves the gap to a bound that holds with no force.
    is_closing = (INWARD * affine.w < -0.3 * at.gaps) | (
        state.z / optimality.yardstick(state, at) > at.gaps / at.size
    )
    lands = task.has_barrier & is_closing & (at.gaps < _NEARLY * task.tol * at.size)
    step, length = select(is_last, (affine, _last_length(task, at, affine)), (centred, length))
    return state, Line(at, system, step, length, spared / 2, aims.bounds, is_last, lands, is_kinked, restarts)


def settle(task: Task, state: State, line: Line, tried: Trials, values: Array, found: Verdicts) -> State:
    """Move to the first trial that is good enough, if there is one, and see whether the descent has ended."""
    has_succeeded = found.is_enough.any()
    # With none, BFGS takes the shortest all the same, to see the gradient that stood in its way.
    has_moved = has_succeeded | (found.is_harmless[-1] & ~state.curvature.is_exact & ~line.is_last)
    first = jnp.where(has_succeeded, jnp.argmax(found.is_enough), TRIALS - 1)
    failures = (state.record.failures + line.system.is_factored) * ~has_succeeded
    state = state._replace(record=state.record._replace(failures=failures))
    length = tried.lengths[first]
    is_cut = length < line.length
    is_good = found.is_good[first]

    # The multipliers may go further than the point, as nothing is evaluated for them.
    y, z = state.y + jnp.sqrt(length) * line.step.y, state.z + jnp.sqrt(length) * line.step.z
    floor = newton.floor(task, state)
    spared = 2 * line.spared
    y = jnp.clip(y, floor + spared * (state.y - floor), state.penalty - 0.01 * (state.penalty - state.y))
    # A step that had to be cut shows that the model lacks so much curvature along it.
    lacking = newton.gain(state, line.at, line.step) + state.barrier * line.span**2
    lacking /= jnp.maximum(jnp.sum((line.step.w / line.at.unit) ** 2), task.eps**2)
    cut = jnp.where(state.curvature.is_exact & (length < 0.3 * line.length), line.length / length - 1, 0)
    distance = length * line.span
    grown = jnp.maximum(state.radius, jnp.where(is_good, 4, 1) * distance)
    move = tried.w[first] - state.w
    loads = jnp.abs(jnp.stack([y - state.y, y])) * line.at.terms
    is_current = jnp.all(jnp.abs(move) <= _SAME * line.at.reach) & (
        largest(loads[0]) <= _SAME * largest(loads[1])
    )
    moved = state._replace(
        curvature=state.curvature._replace(is_current=is_current & ~state.curvature.is_current),
        w=tried.w[first],
        values=values[first],
        y=y,
        z=jnp.maximum(z, spared * state.z),
        move=move[: task.dim],
        was_poor=is_cut | ~is_good,
        shift=state.relief * state.shift + lacking / 2 * jnp.minimum(cut, 100),
        relief=jnp.maximum(0.6 * state.relief, 0.01),
        radius=jnp.clip(jnp.where(is_cut, jnp.maximum(2 * distance, state.radius / 4), grown), *_RADII),
    )
    smooth = line.at.unit * (line.at.reach / line.at.size)
    bent = largest(dot(jnp.abs(line.at.hessian), smooth) * smooth)
    is_factored = line.system.is_factored
    stayed = state._replace(
        curvature=state.curvature._replace(is_current=jnp.array(True)),
        move=jnp.zeros_like(state.move),
        shift=jnp.maximum(
            8 * state.shift, jnp.where(is_factored, 100 * lacking * ~line.is_last, 1e-3 * bent)
        ),
        relief=jnp.where(is_factored, state.relief, 0.5),
    )
    return _ended(task, select(has_moved, moved, stayed), line)


def _stored(group: Group, but: tuple[str, ...]) -> Group:
    """XLA would repeat these fields' code in each kernel that reads them, and take a third longer to compile."""
    return group._replace(
        **computed_once({name: a for name, a in group._asdict().items() if name not in but})
    )


def _weighed(task: Task, state: State, at: Linearised) -> State:
    """With a penalty well above each multiplier. The first iteration also sets the barrier and the multipliers."""
    natural = state.scales.slope / at.row_unit
    barrier = _FIRST_BARRIER * state.scales.slope
    first = state._replace(barrier=barrier, penalty=_FIRST_PENALTY * natural)
    _, slack = newton.split(task, first, at.c)
    first = first._replace(
        y=jnp.where(task.is_equality, 0, jnp.minimum(barrier / slack, natural)),
        z=jnp.where(task.has_barrier, barrier / at.gaps, 0),
    )
    penalty = jnp.maximum(jnp.maximum(state.penalty / 2, natural), 3 * jnp.abs(state.y))
    # Where a slope grows without end toward a bound, Newton's step on its multiplier would always lag.
    is_singular = task.has_barrier & (at.gaps <= at.reach) & at.is_singular
    z = jnp.maximum(state.z, is_singular * INWARD * (at.gradient + dot(state.y, at.rows)))
    return select(state.iterations == 0, first, state._replace(penalty=penalty, z=z))


def _noted(state: State, error: Scalar) -> Record:
    record = state.record
    f = state.values[0]
    has_halved = error < record.error / 2
    has_fallen = record.f - f > 0.01 * jnp.minimum(state.scales.f, jnp.abs(f) + 1e-6 * state.scales.f)
    return record._replace(
        error=jnp.where(has_halved, error, record.error),
        f=jnp.where(has_fallen, f, record.f),
        idle=jnp.where(has_halved | has_fallen, 0, record.idle + 1),
    )


def _has_arrived(
    task: Task,
    state: State,
    at: Linearised,
    error: Scalar,
    affine: newton.Direction,
    gain: Scalar,
    is_kinked: Flag,
) -> Flag:
    """A small error is not enough on a saddle, nor in a long valley."""
    rounding = 10 * task.eps * (jnp.abs(state.values[0]) + dot(at.force, at.reach))
    is_flat = (gain <= rounding) & jnp.all(~task.is_equality | (jnp.abs(at.c) <= 1000 * task.eps * at.terms))
    is_near = (largest(jnp.abs(affine.w) / at.size) <= jnp.sqrt(task.tol)) | (
        is_flat & (state.record.idle > 1)
    )
    is_convex = ~state.curvature.is_exact | (state.shift <= 1e-3 * largest(at.bend * at.reach))
    patience = jnp.where(is_kinked | ~is_convex, 4, 1)
    has_settled = (state.record.idle > patience * _PLATEAU) | (state.record.failures >= 2 * patience)
    tol = jnp.where(is_kinked, jnp.maximum(task.tol / 1000, 4 * task.eps), task.tol)
    is_small = (error <= tol) & is_near & is_convex
    return is_small | (has_settled & (error <= jnp.minimum(_NEARLY * task.tol, jnp.sqrt(task.tol))))


def _is_kinked(task: Task, state: State, at: Linearised, error: Scalar) -> Flag:
    """Whether the gradient is as large as ever, though the curvature that BFGS has seen makes little of it."""
    is_steep = largest(optimality.imbalance(task, state, at) * at.unit) > _KINKED * state.scales.slope
    return ~state.curvature.is_exact & is_steep & (error < 0.01)


def _last_length(task: Task, at: Linearised, affine: newton.Direction) -> Scalar:
    """In a flat valley the step may be anything."""
    return jnp.minimum(1, jnp.sqrt(task.tol) / largest(jnp.abs(affine.w) / at.size))


def _ended(task: Task, state: State, line: Line) -> State:
    record, scales, at = state.record, state.scales, line.at
    f = state.values[0]
    is_met = is_feasible(task, state, state.values)
    has_converged = line.is_last & is_met
    is_stuck = (record.failures > _MOST_FAILURES) | (record.idle > 100 + 2 * task.dim)
    is_infeasible = ~is_met & (largest(state.penalty * at.row_unit) * task.eps**0.9 > scales.steepest)
    is_blind = ~jnp.isfinite(at.force).all() | (
        (state.iterations == 0) & ~at.gradient.any() & ~at.terms.any()
    )
    is_far = largest(jnp.abs(state.x)) > jnp.where(is_stuck, FAR, HORIZON / 10)
    has_run_off = is_far & (-f > dot(jnp.abs(at.gradient), at.size) / 1000)
    is_unbounded = is_met & (has_run_off | (f < bottomless(f.dtype)))

    afresh = state._replace(
        curvature=state.curvature._replace(is_blank=jnp.array(True)),
        move=jnp.zeros_like(state.move),
        shift=jnp.zeros_like(state.shift),
        scales=scales._replace(f=task.eps * scales.f),
        record=Record(jnp.full_like(f, jnp.inf), f, jnp.int32(0), jnp.int32(0), f),
    )
    status = jnp.select(
        [is_unbounded, is_blind, line.restarts, has_converged, is_stuck | is_infeasible],
        [Status.UNBOUNDED, Status.STALLED, Status.RUNNING, Status.CONVERGED, Status.STALLED],
        Status.RUNNING,
    )
    # A band holds near the point that it was measured at.
    is_near = jnp.all(jnp.abs(state.move) <= at.size[: task.dim] / 10) | bool(task.eq_tol.size)
    state = select(line.restarts, afresh, state)
    return state._replace(
        band=jnp.where(is_near, state.band, 0),
        status=status.astype(jnp.int32),
        iterations=state.iterations + 1,
    )
