"""What a line search leads to: the next point and multipliers, and the trust that the next step gets."""

import jax.numpy as jnp

from umoea_jax.local.interior import newton, termination
from umoea_jax.local.interior.line import TRIALS, Line, Trials, Verdicts
from umoea_jax.local.interior.state import Iterate
from umoea_jax.local.interior.task import Primal, Row, Task, largest
from umoea_jax.ranking import bands
from umoea_jax.support.masking import select
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Scalar, Values

# Tuned on MINLPLib's continuous models and on warm starts. The shift is Levenberg and Marquardt's.
_GROWTH = 4  # of the trust region over a good step, and the most that a cut step shrinks it by
_CUT_SHORT = 0.3  # of the first trial: a shorter step shows that the exact Hessian needs a shift
_RELIEF, _LEAST_RELIEF = 0.6, 0.01  # the shift falls the faster, the more steps in a row succeed
_SHIFT_GROWTH = 8  # after a failure, as in IPOPT
_RADII = (1e-3, 2.0)  # the least and the most, in units of the variables
_SAME = 1e-2  # a step that changes the variables and the multipliers by less keeps the Hessian, once


def settle(task: Task, state: Iterate, line: Line, tried: Trials, values: Values, found: Verdicts) -> Iterate:
    """Move to the first trial that is good enough, if there is one, and see whether the descent has ended."""
    has_succeeded = found.is_enough.any()
    # With none, BFGS takes the shortest all the same, to see the gradient that stood in its way.
    moves = has_succeeded | (found.is_harmless[-1] & ~state.curvature.is_exact & ~line.ending.is_last)
    first = jnp.where(has_succeeded, jnp.argmax(found.is_enough), TRIALS - 1)
    failures = (state.record.failures + line.system.is_factored) * ~has_succeeded
    has_tried_to_end = state.record.has_tried_to_end | line.ending.is_last
    state = state._replace(record=state.record._replace(failures=failures, has_tried_to_end=has_tried_to_end))
    length = tried.lengths[first]
    moved = _moved(task, state, line, length, tried.w[first], values[first])
    moved = _trusted(moved, line, length, _lacking(task, state, line), found.is_good[first])
    # A short step shows something of the equalities even if it is not taken.
    is_short = bands.is_short(tried.w[0] - state.w, state.w, line.at.size)
    band = jnp.maximum(state.band, jnp.where(is_short, found.band[0], 0))
    stayed = _stayed(task, state._replace(band=band), line)
    return termination.judged(task, select(moves, moved._replace(band=found.band[first]), stayed), line)


def _moved(task: Task, state: Iterate, line: Line, length: Scalar, w: Primal, values: Row) -> Iterate:
    """The multipliers go further than the point, as nothing is evaluated for them."""
    floor = newton.floor(task, state)
    spared = 2 * line.spared
    y = state.y + jnp.sqrt(length) * line.step.y
    y = jnp.clip(y, floor + spared * (state.y - floor), state.penalty - 0.01 * (state.penalty - state.y))
    z = jnp.maximum(state.z + jnp.sqrt(length) * line.step.z, spared * state.z)
    move = w - state.w
    change, load = (largest(jnp.abs(part) * line.at.terms) for part in (y - state.y, y))
    is_small = jnp.all(jnp.abs(move) <= _SAME * line.at.reach) & (change <= _SAME * load)
    curvature = state.curvature._replace(is_current=is_small & ~state.curvature.is_current)
    return state._replace(w=w, values=values, y=y, z=z, move=move[: task.dim], curvature=curvature)


def _trusted(state: Iterate, line: Line, length: Scalar, lacking: Scalar, is_good: Flag) -> Iterate:
    is_cut = length < line.length
    distance = length * line.span
    grown = jnp.maximum(state.radius, jnp.where(is_good, _GROWTH, 1) * distance)
    cut = jnp.where(
        state.curvature.is_exact & (length < _CUT_SHORT * line.length), line.length / length - 1, 0
    )
    return state._replace(
        was_poor=is_cut | ~is_good,
        shift=state.relief * state.shift + lacking / 2 * jnp.minimum(cut, 100),
        relief=jnp.maximum(_RELIEF * state.relief, _LEAST_RELIEF),
        radius=jnp.clip(jnp.where(is_cut, jnp.maximum(2 * distance, state.radius / _GROWTH), grown), *_RADII),
    )


def _stayed(task: Task, state: Iterate, line: Line) -> Iterate:
    """With a larger shift: for a far shorter step, or for a matrix that can be factored."""
    at, is_factored = line.at, line.system.is_factored
    smooth = at.unit * (at.reach / at.size)
    bent = largest(dot(jnp.abs(at.hessian), smooth) * smooth)
    wanted = jnp.where(is_factored, 100 * _lacking(task, state, line) * ~line.ending.is_last, bent / 1000)
    return state._replace(
        curvature=state.curvature._replace(is_current=jnp.array(True)),
        move=jnp.zeros_like(state.move),
        shift=jnp.maximum(_SHIFT_GROWTH * state.shift, wanted),
        relief=jnp.where(is_factored, state.relief, 0.5),
    )


def _lacking(task: Task, state: Iterate, line: Line) -> Scalar:
    """The shift that would about halve the step."""
    curvature = newton.gain(state, line.at, line.step) + state.barrier * line.span**2
    return curvature / jnp.maximum(jnp.sum((line.step.w / line.at.unit) ** 2), task.eps**2)
