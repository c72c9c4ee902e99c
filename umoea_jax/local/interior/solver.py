"""An iteration of the local solver: derive, plan, try, settle. It is a fixed piece of work, with no loop."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from umoea_jax.local.interior import kinks, newton, optimality, termination
from umoea_jax.local.interior.curvature import learn
from umoea_jax.local.interior.line import (
    TRIALS,
    Line,
    first_trial,
    trials,
    verdicts,
)
from umoea_jax.local.interior.newton import Aims
from umoea_jax.local.interior.optimality import Linearised
from umoea_jax.local.interior.oracle import Oracle
from umoea_jax.local.interior.state import BestSoFar, Curvature, Iterate, Rest, Scales, Status
from umoea_jax.local.interior.task import INWARD, Row, Task, largest
from umoea_jax.local.interior.update import settle
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.masking import select
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Count, Flag, Jacobian, Point

Part = TypeVar("Part", Iterate, Line, Linearised)

# Tuned on MINLPLib and on warm starts. The barrier and the penalties are relative to the slope of f.
_FIRST_BARRIER = 1e-2
_FIRST_PENALTY = 60
_FIRST_RELIEF = 0.1
_PENALTY_MARGIN = 3  # over the multipliers, which must stay inside the range that the penalty gives them
_FIRST_RADII = (0.02, 0.5)  # from a guess, and from anywhere


def init(task: Task, x: Point, values: Row, is_exact: bool = False, is_guess: Flag | bool = True) -> Iterate:
    """At a point inside the bounds, such as one of `task.starts`, with its values.

    Args:
        is_exact: whether there will be Hessians.
        is_guess: whether the descent is to stay in this point's basin, and so begin with short steps.
    """
    w = task.joined(x, jnp.zeros_like(task.eq_tol))
    zero = jnp.zeros((), x.dtype)
    zeros = jnp.zeros_like(values[1:])
    count = jnp.int32(0)
    no = jnp.array(False)
    matrix = jnp.zeros((task.dim, task.dim), x.dtype)
    return Iterate(
        w=w,
        values=values,
        y=zeros,
        z=jnp.zeros((2, len(w)), x.dtype),
        band=task.of_rows(task.eq_tol),
        uses_slacks=jnp.array(True),
        status=jnp.where(jnp.isfinite(values).all(), Status.RUNNING, Status.STALLED).astype(jnp.int32),
        iterations=count,
        jacobian=jnp.zeros((len(values), task.dim), x.dtype),
        move=jnp.zeros_like(x),
        was_poor=no,
        curvature=Curvature(matrix, jnp.array(is_exact), jnp.array(True), no, zero, jnp.zeros_like(x)),
        barrier=zero,
        penalty=zeros,
        shift=zero,
        relief=zero + _FIRST_RELIEF,
        radius=jnp.where(is_guess, *_FIRST_RADII).astype(x.dtype),
        scales=Scales(zero, zero, zero, zero, zeros, jnp.zeros_like(w)),
        record=BestSoFar(zero + jnp.inf, values[0], zero + jnp.inf, count, count, no),
        rest=Rest(w, zero + jnp.inf, count),
    )


def step(task: Task, oracle: Oracle, state: Iterate) -> tuple[Iterate, Count]:
    """One iteration, and the evaluations that it cost. A descent that has ended stays as it is."""
    jacobian, first_cost = oracle.first(task, state)
    hessian, second_cost = oracle.second(task, state)
    planned, line = plan(task, state, jacobian, hessian)
    line = _stored(line, but=("at", "system"))
    planned = _stored(planned, but=("w", "values", "jacobian", "move", "curvature"))

    first = oracle.values(first_trial(task, planned, line)[: task.dim])
    tried = computed_once(trials(task, planned, line, first))
    values = jnp.concatenate([first[None], jax.vmap(oracle.values)(tried.w[1:, : task.dim])])
    found = computed_once(verdicts(task, planned, line, tried, values))
    settled = settle(task, planned, line, tried, values, found)

    cost = first_cost + second_cost + TRIALS
    is_running = state.status == Status.RUNNING
    return select(is_running, settled, state), is_running * cost


def most_cost(dim: int, has_jacobian: bool, has_hessian: bool) -> int:
    """Of one step. An exact Jacobian may have to be made again by differences."""
    return dim * (1 + has_jacobian + has_hessian) + TRIALS


def plan(
    task: Task, state: Iterate, jacobian: Jacobian, hessian: Float[Array, "D D"] | None
) -> tuple[Iterate, Line]:
    """Take in the derivatives at the iterate, and choose the line to search."""
    jacobian = jnp.where(task.is_free[: task.dim], jacobian, 0)
    state = state._replace(jacobian=jacobian, curvature=learn(task, state, jacobian, hessian))
    at = optimality.linearised(task, state)
    at = _stored(at, but=("rows", "hessian"))
    state = _weighed(task, state._replace(scales=optimality.rescaled(state, at)), at)
    error = optimality.error(task, state, at)
    band = optimality.band_at(task, state, at, state.w, state.values)
    state = state._replace(band=band, record=termination.noted(task, state, at, error))

    system = newton.factored(task, state, at)
    affine = newton.direction(task, state, at, system, Aims.of(task, state, at, jnp.zeros_like(error)))
    reach = newton.longest(task, at, system, affine, 1.0)
    gain = newton.gain(state, at, affine)
    state = state._replace(barrier=newton.next_barrier(task, state, at, gain, reach))
    aims = Aims.of(task, state, at, state.barrier)
    trusted = jnp.minimum(reach, state.radius / largest(jnp.abs(affine.w) / at.unit))
    centred = newton.direction(task, state, at, system, aims.corrected(task, affine, trusted**2))

    spared = jnp.clip(jnp.sqrt(state.barrier / state.scales.f), task.eps**0.5, 0.01)
    length = newton.longest(task, at, system, centred, 1 - spared)
    length = jnp.minimum(length, state.radius / largest(jnp.abs(centred.w) / at.unit))

    ending = termination.ending(task, state, at, error, affine)
    ending = ending._replace(is_last=ending.is_last & system.is_factored)
    # In a flat valley a step with no barrier may be of any length.
    last_length = jnp.minimum(1, jnp.sqrt(task.tol) / largest(jnp.abs(affine.w) / at.size))
    chosen, length = select(ending.is_last, (affine, last_length), (centred, length))
    aside = jax.tree.map(jnp.zeros_like, centred)._replace(w=kinks.step_aside(task, state, at))
    chosen, length = select(ending.restarts, (aside, jnp.ones_like(length)), (chosen, length))
    state = state._replace(rest=select(ending.restarts, kinks.rested(state), state.rest))
    return state, Line(at, system, chosen, length, spared / 2, aims.bounds, ending)


def _stored(group: Part, but: tuple[str, ...]) -> Part:
    """XLA would repeat these fields' code in each kernel that reads them, and take longer to compile."""
    return group._replace(
        **computed_once({name: a for name, a in group._asdict().items() if name not in but})
    )


def _weighed(task: Task, state: Iterate, at: Linearised) -> Iterate:
    """With a penalty well above each multiplier. The first iteration also sets those and the barrier."""
    natural = state.scales.slope / at.row_unit
    barrier = _FIRST_BARRIER * state.scales.slope
    first = state._replace(barrier=barrier, penalty=_FIRST_PENALTY * natural)
    _, slack = newton.split(task, first, at.c)
    first = first._replace(
        y=jnp.where(task.is_equality, 0, jnp.minimum(barrier / slack, natural)),
        z=jnp.where(task.has_barrier, barrier / at.gaps, 0),
    )
    penalty = jnp.maximum(jnp.maximum(state.penalty / 2, natural), _PENALTY_MARGIN * jnp.abs(state.y))
    # Where a slope grows without end toward a bound, Newton's step on its multiplier would always lag.
    is_singular = task.has_barrier & (at.gaps <= at.reach) & at.is_singular
    z = jnp.maximum(state.z, is_singular * INWARD * (at.gradient + dot(state.y, at.rows)))
    return select(state.iterations == 0, first, state._replace(penalty=penalty, z=z))
