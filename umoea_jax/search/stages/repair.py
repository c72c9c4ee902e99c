"""A Newton step that moves the leader's best point onto the relaxed constraints.

It is the gradient-based mutation of εDEag (Takahama and Sakai, 2010), kept within the box.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from umoea_jax.local.interior import oracle
from umoea_jax.local.interior.task import or_one
from umoea_jax.search.machine import Machine, evaluated
from umoea_jax.search.questions import AskJacobian, AskNeighbours, AskValues
from umoea_jax.search.stages.polish import task_of, whole
from umoea_jax.search.state import Proposal, State
from umoea_jax.support import cholesky
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Jacobian, PerConstraint, Point, Points, Values

_OVERSHOOT = 1.01  # so that what the step leaves of second order lies inside
_RETREAT = 0.25  # of a step that did not help


def is_wanted(machine: Machine, state: State) -> Flag:
    return (state.repair > 0) & machine.is_stated.any() & machine.can_pay(state, machine.jacobian_cost + 1)


def derive(machine: Machine, state: State) -> tuple[State, tuple[Points | None, AskValues | AskJacobian]]:
    point = machine.decode(state, state.cycle.best.x)
    if machine.gradients == "autodiff":
        return state, (None, AskJacobian(point))
    near = whole(machine, point, oracle.neighbours(task_of(machine, state), point[machine.continuous]))
    return state, (near, AskNeighbours(near))


def step(
    machine: Machine, state: State, near: Points | None, answer: Values | Jacobian
) -> tuple[State, tuple[Proposal, AskValues]]:
    best, box, free = state.cycle.best, state.inputs.box, machine.continuous
    if near is None:
        jacobian = answer[:, free]
    else:
        point = machine.decode(state, best.x)
        jacobian = oracle.differences(point[free], jnp.append(best.f, best.c), near[:, free], answer)
    width = box.upper - box.lower
    rows = jacobian[1:] * (width * box.stretch(best.x))[free]

    limits = machine.context(state).limits
    excess = limits.excess(best.c)
    to_zero = jnp.sign(best.c) * jnp.minimum(_OVERSHOOT * excess, jnp.abs(best.c))
    surplus = state.repair * jnp.where(limits.is_equality, to_zero, _OVERSHOOT * excess)
    is_held = ((excess > 0) | limits.is_equality)[:, None] & jnp.isfinite(rows)
    room = ((bound - best.x) / or_one(width) for bound in (box.lower, box.upper))
    move = _within(jnp.where(is_held, rows, 0), -surplus, *(side[free] for side in room))
    asked = machine.asked(state, best.x.at[free].add(jnp.nan_to_num(move) * width[free])[None])
    return state, (asked, AskValues(asked.points))


def adopt(
    machine: Machine, state: State, near: Points | None, answer: Array, asked: Proposal, values: Values
) -> State:
    context = machine.context(state)
    repaired = evaluated(asked.x[0], values[0])
    fitness = context.fitness(repaired)
    share = jnp.where(fitness.beats(context.fitness(state.cycle.best)), 1, _RETREAT * state.repair)
    points = asked.points
    if near is not None:
        points, values = jnp.concatenate([points, near]), jnp.concatenate([values, answer])
    return machine.pay(state, points, values, machine.jacobian_cost + 1)._replace(
        cycle=machine.ensemble.adopt(state.cycle, repaired, context),
        repair=jnp.where(fitness.violation > 0, share, 0),
    )


def _within(rows: Float[Array, "m D"], change: PerConstraint, low: Point, high: Point) -> Point:
    """The shortest move that makes this change. A variable that would leave the box stops at its edge."""
    first = _shortest(rows, change)
    is_stopped = (first < low) | (first > high)
    stopped = jnp.where(is_stopped, jnp.clip(first, low, high), 0)
    return stopped + _shortest(jnp.where(is_stopped, 0, rows), change - dot(rows, stopped))


def _shortest(rows: Float[Array, "m D"], change: PerConstraint) -> Point:
    """By damped least squares, as the rows may be dependent, in the smaller of its two forms."""
    norms = or_one(jnp.linalg.norm(rows, axis=1))
    rows, change = rows / norms[:, None], change / norms
    damping = jnp.finfo(rows.dtype).eps ** 0.6 * jnp.eye(min(rows.shape), dtype=rows.dtype)
    if len(rows) <= rows.shape[1]:
        return dot(cholesky.solve(cholesky.factor(dot(rows, rows.T) + damping), change), rows)
    return cholesky.solve(cholesky.factor(dot(rows.T, rows) + damping), dot(change, rows))
