"""The local solver's descent from an episode's best point. It may go on beside the next episode.

It moves the continuous variables, in the problem's own coordinates.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from umoea_jax.local import interior
from umoea_jax.local.interior import Status, Task, line, oracle, solver, update
from umoea_jax.local.interior.line import TRIALS, Line, Trials
from umoea_jax.local.interior.task import default_tol
from umoea_jax.search.ledger import Measured
from umoea_jax.search.machine import Machine
from umoea_jax.search.questions import AskHessian, AskJacobian, AskNeighbours, AskValues
from umoea_jax.search.state import PolishPhase, PolishState, State
from umoea_jax.support.types import Flag, Jacobian, PerConstraint, Point, Points, Values

Passed = tuple[State, tuple[Any, ...]]

# Tuned on the gauntlet and on MINLPLib's continuous models.
_MOST_IDLE = 20  # iterations without progress, and one for each variable, for a descent that does not lead
_NEAR = 1e-3  # of the best f, and of each constraint's size, for a descent that leads
_LEAST_SLOPE = 1e-6  # of the way from a start's f to the best


def task_of(machine: Machine, state: State) -> Task:
    lower, upper = (jnp.asarray(bound)[machine.continuous] for bound in state.inputs.box.bounds)
    eq_tol = np.zeros(0, machine.dtype) if machine.exact else machine.limits.allowance[machine.n_ineq :]
    tol = np.array(default_tol(machine.dtype, machine.gradients == "finite"), machine.dtype)
    padding = machine.stated and (machine.dim, machine.is_stated)
    return Task(lower, upper, eq_tol, tol, machine.n_ineq, machine.n_eq, padding)


def whole(machine: Machine, point: Point, x: Array) -> Array:
    """The point with its continuous variables replaced by x, or by each row of x."""
    free = machine.continuous
    if len(free) == len(point):
        return x[..., : len(free)]
    return jnp.broadcast_to(point, (*x.shape[:-1], len(point))).at[..., free].set(x[..., : len(free)])


def idle(machine: Machine, state: State) -> PolishState:
    x, values = state.ledger.best.x, jnp.full(machine.width, jnp.nan, machine.dtype)
    blank = interior.init(task_of(machine, state), x[machine.continuous], values)
    no, zero = jnp.array(False), jnp.int32(0)
    return PolishState(jnp.int32(PolishPhase.IDLE), no, zero, x, no, no, no, no, values, blank)


# The start


def wants_start(machine: Machine, state: State) -> Flag:
    return (state.polish.phase == PolishPhase.STARTING) & machine.can_pay(state, 1 + machine.iteration_cost)


def ask_start(machine: Machine, state: State) -> Passed:
    start = state.polish.start
    points = whole(machine, start, task_of(machine, state).starts(start[machine.continuous])[:1])
    return state, (points, AskValues(points))


def start(machine: Machine, state: State, points: Points, values: Values) -> State:
    x, seen = points[0, machine.continuous], _seen(machine, state, values[0])
    first = interior.init(task_of(machine, state), x, seen, machine.has_hessian, state.polish.is_guess)
    # Where f is flat, its distance from the best gives the penalties a scale.
    gap = jnp.where(state.ledger.violation == 0, jnp.abs(state.ledger.best.f - seen[0]), 0)
    polish = state.polish._replace(
        phase=jnp.int32(PolishPhase.DESCENDING),
        has_moved=jnp.array(True),
        values=values[0],
        solver=first._replace(scales=first.scales._replace(slope=_LEAST_SLOPE * gap)),
    )
    return machine.pay(state, points, values, 1)._replace(polish=polish)


# An iteration


def wants_iteration(machine: Machine, state: State) -> Flag:
    polish = state.polish
    is_running = (polish.phase == PolishPhase.DESCENDING) & (polish.solver.status == Status.RUNNING)
    # BFGS needs the solver's own long patience to learn its way along a kink.
    idle, is_exact = polish.solver.record.idle, polish.solver.curvature.is_exact
    patience = _MOST_IDLE + machine.dim
    is_progressing = (idle <= patience) | (is_leading(machine, state) & (~is_exact | (idle <= 2 * patience)))
    has_time = is_progressing & (polish.solver.iterations < machine.most_iterations)
    return is_running & has_time & machine.can_pay(state, machine.iteration_cost)


def derive(machine: Machine, state: State) -> Passed:
    """By autodiff."""
    polish = state.polish
    point = point_of(machine, state)
    weights = jnp.append(1, jnp.where(polish.is_unconstrained, 0, polish.solver.y))
    hessian = AskHessian(point, weights, _wants_hessian(state)) if machine.has_hessian else None
    return state, (AskJacobian(point, polish.has_moved), hessian)


def difference_alone(machine: Machine, state: State) -> Passed:
    """With no autodiff to go before it."""
    return state, (None, None, *difference(machine, state, None, None)[1])


def difference(machine: Machine, state: State, exact: Jacobian | None, _: Array | None) -> Passed:
    """Also in the place of an `exact` Jacobian that has NaN from a branch not taken, as in `nansum`."""
    task, polish = task_of(machine, state), state.polish
    is_wanted = polish.has_moved
    if exact is not None:
        is_wanted &= ~jnp.isfinite(jnp.where(task.is_free[: task.dim], exact[:, machine.continuous], 0)).all()
    near = whole(
        machine,
        polish.start,
        oracle.neighbours(task, polish.solver.x, oracle.balanced_step(task, polish.solver)),
    )
    return state, (is_wanted, near, AskNeighbours(near, is_wanted))


def plan(
    machine: Machine,
    state: State,
    exact: Jacobian | None,
    hessian: Array | None,
    has_differences: Flag,
    near: Points,
    near_values: Values,
) -> Passed:
    task, polish, free = task_of(machine, state), state.polish, machine.continuous
    old = polish.solver
    jacobian = oracle.differences(old.x, polish.values, near[:, free], near_values)
    if exact is not None:
        jacobian = jnp.where(has_differences, jacobian, exact[:, free])
    is_ignored = polish.is_unconstrained & (np.arange(machine.width) > 0)[:, None]
    jacobian = jnp.where(polish.has_moved, jnp.where(is_ignored, 0, jacobian), old.jacobian)
    cost = has_differences * jnp.int32(machine.n_continuous)
    cost += polish.has_moved * jnp.int32(machine.dim * (exact is not None))
    if hessian is not None:
        is_free = task.is_free[: task.dim]
        hessian = jnp.where(is_free & is_free[:, None], hessian[np.ix_(free, free)], 0)
        hessian = jnp.where(_wants_hessian(state), hessian, old.curvature.matrix)
        cost += _wants_hessian(state) * jnp.int32(machine.dim)
    planned, searched = solver.plan(task, old, jacobian, hessian)
    first = whole(machine, polish.start, line.first_trial(task, planned, searched)[None])
    state = state._replace(polish=polish._replace(solver=planned))
    return state, (cost, searched, AskValues(first, searched.system.is_factored))


def retreat(machine: Machine, state: State, *passed: Any) -> Passed:
    """Shorter steps, if the whole one was not good enough."""
    searched, first = passed[-2:]
    task, planned = task_of(machine, state), state.polish.solver
    seen = _seen(machine, state, first)
    tried = line.trials(task, planned, searched, seen[0])
    (is_enough,) = line.verdicts(
        task, planned, searched, Trials(tried.lengths[:1], tried.w[:1]), seen
    ).is_enough
    is_wanted = searched.system.is_factored & ~is_enough
    return state, (tried, is_wanted, AskValues(whole(machine, state.polish.start, tried.w[1:]), is_wanted))


def settle(machine: Machine, state: State, *passed: Any) -> State:
    searched: Line
    has_differences, near, near_values, cost, searched, first, tried, has_retreated, rest = passed[2:]
    task, polish = task_of(machine, state), state.polish
    has_tried = searched.system.is_factored
    values = jnp.concatenate([jnp.where(has_tried, first, jnp.nan), jnp.where(has_retreated, rest, jnp.nan)])
    seen = _seen(machine, state, values)
    verdicts = line.verdicts(task, polish.solver, searched, tried, seen)
    settled = update.settle(task, polish.solver, searched, tried, seen, verdicts)
    has_moved = jnp.any(settled.x != polish.solver.x)
    taken = values[jnp.argmax((tried.w == settled.w).all(1))]
    polish = polish._replace(
        has_moved=has_moved, values=jnp.where(has_moved, taken, polish.values), solver=settled
    )

    points = jnp.concatenate([whole(machine, polish.start, tried.w), near])
    values = jnp.concatenate([values, jnp.where(has_differences, near_values, jnp.nan)])
    cost += has_tried + has_retreated * jnp.int32(TRIALS - 1)
    state = machine.pay(state, points, values, cost)._replace(polish=polish)
    if not machine.exact:
        return state
    # The iterate is entered again, with the bands that its derivatives show.
    measured = Measured(band_of(machine, state), jnp.where(polish.is_unconstrained, jnp.nan, settled.y))
    return machine.pay(state, point_of(machine, state)[None], polish.values[None], 0, measured)


def is_leading(machine: Machine, state: State) -> Flag:
    """Whether the descent under way has all but the run's best value, or a lower one and is near feasible."""
    solver, best = state.polish.solver, state.ledger.best.f
    excess = machine.limits.excess(solver.values[1:])
    is_near = jnp.all(excess <= _NEAR * solver.scales.c)
    return is_near & (state.ledger.violation == 0) & (solver.values[0] <= best + _NEAR * jnp.abs(best))


def point_of(machine: Machine, state: State) -> Point:
    return whole(machine, state.polish.start, state.polish.solver.x)


def _seen(machine: Machine, state: State, values: Array) -> Array:
    """To a descent that ignores the constraints, they are all met."""
    met = np.append(0, machine.limits.is_equality - 1).astype(machine.dtype)
    return jnp.where(state.polish.is_unconstrained & (np.arange(machine.width) > 0), met, values)


def _wants_hessian(state: State) -> Flag:
    curvature = state.polish.solver.curvature
    return curvature.is_exact & ~curvature.is_current


def band_of(machine: Machine, state: State) -> PerConstraint:
    """Derivatives do not show the terms of integers."""
    band = state.polish.solver.band
    has_integers = machine.exact and machine.variables.discrete.any()
    return jnp.maximum(band, state.band.rounding) if has_integers else band
