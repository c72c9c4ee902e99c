"""The exact Hessian while it explains the gradients, and damped BFGS where there is none or it does not."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from umoea_jax.local.interior.state import Curvature, Iterate
from umoea_jax.local.interior.task import Task, largest, or_one
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Jacobian, Point, Scalar

_UNEXPLAINED = 3  # times the change of gradient that the Hessians at a step's two ends predict
_MOST_KINKS = 2  # one may be the work of a long step
_DAMPING = 0.2  # Powell's: the curvature along a step keeps at least this share
_SOFTEST = 0.5  # of a quasi-Newton matrix, in one step
_LONG = 0.01  # of the variables' sizes. A change of gradient is spread over this, so a jump stays a jump
_REMEMBERED = 0.5  # of a change of gradient, after each further long step
_FORGIVEN = 0.1  # of a kink, by each step that shows none


def learn(task: Task, state: Iterate, jacobian: Jacobian, hessian: Float[Array, "D D"] | None) -> Curvature:
    """From the last step. A Hessian sees no kink, but BFGS learns its way along one."""
    old = state.curvature
    unit = task.units(state.x)
    weights = jnp.append(1, state.y)
    change = dot(weights, jacobian - state.jacobian)
    span = largest(jnp.abs(state.move) / task.sizes(state.w)[: task.dim])
    remembered = jnp.where(span > _LONG, _REMEMBERED, 1) * old.seen
    seen = jnp.fmax(remembered, jnp.abs(change) / jnp.maximum(span, _LONG))
    old = old._replace(seen=jnp.where(span > 0, seen, old.seen))

    def by_bfgs(kinks: Scalar) -> Curvature:
        slope = or_one(largest(jnp.abs(jacobian[0]) * unit))
        guess = jnp.where(task.is_free[: task.dim], _first_guess(state.move, change, unit, slope), 0)
        matrix = jnp.where(old.is_blank, guess, old.matrix)
        is_blank = old.is_blank & ~state.move.any()
        matrix = _bfgs(matrix, state.move, change)
        return old._replace(matrix=matrix, is_exact=jnp.array(False), is_blank=is_blank, kinks=kinks)

    if hessian is None:
        return by_bfgs(old.kinks)
    explained = jnp.abs(dot(hessian, state.move)) + jnp.abs(dot(old.matrix, state.move))
    explained += 1000 * task.eps * (jnp.abs(jacobian[0]) + dot(jnp.abs(hessian), jnp.abs(state.x)))
    has_jumped = state.was_poor & (largest(unit * jnp.abs(change)) > _UNEXPLAINED * largest(unit * explained))
    kinks = jnp.where(has_jumped, old.kinks + 1, jnp.maximum(old.kinks - _FORGIVEN, 0))
    is_exact = old.is_exact & (kinks < _MOST_KINKS) & jnp.isfinite(explained).all()
    return lax.cond(is_exact, lambda kinks: old._replace(matrix=hessian, kinks=kinks), by_bfgs, kinks)


def _first_guess(move: Point, change: Point, unit: Point, slope: Array) -> Float[Array, "D D"]:
    """The curvature along the first step, in every direction."""
    along = dot(move, change) / jnp.sum((move / unit) ** 2)
    return jnp.diag(jnp.where(along > 0, along, slope) / unit / unit)


def _bfgs(matrix: Float[Array, "D D"], move: Point, change: Point) -> Float[Array, "D D"]:
    """With Powell's damping, which keeps it positive.

    BFGS is slow to learn that the curvature has fallen. So the matrix is first scaled to what the step met
    (Oren and Luenberger, 1974), but only downward (Al-Baali, 1998).
    """
    predicted = dot(matrix, move)
    expected = dot(move, predicted)
    seen = dot(move, change)
    softer = jnp.where(seen > 0, jnp.clip(seen / expected, _SOFTEST, 1), 1)
    predicted, expected = softer * predicted, softer * expected
    share = jnp.where(seen >= _DAMPING * expected, 1, (1 - _DAMPING) * expected / (expected - seen))
    change = share * change + (1 - share) * predicted
    updated = (
        softer * matrix
        - jnp.outer(predicted, predicted / expected)
        + jnp.outer(change, change / dot(move, change))
    )
    return jnp.where((expected > 0) & jnp.isfinite(updated).all(), updated, matrix)
