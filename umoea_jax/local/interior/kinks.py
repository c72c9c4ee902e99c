"""Whether a descent that has come to rest at a kink has reached an optimum.

BFGS learns its way along a kink, but it may come to rest anywhere on one, and the gradient there does not
show whether the kink still leads down. So the descent steps aside and starts afresh. It has converged only
when it comes back to where it rested before.
"""

import jax.numpy as jnp

from umoea_jax.local.interior import optimality
from umoea_jax.local.interior.optimality import Linearised
from umoea_jax.local.interior.state import Iterate, Rest
from umoea_jax.local.interior.task import Primal, Task, largest, or_one, scatter
from umoea_jax.support.masking import select
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Scalar

KINKED = 0.01  # the error below which a kink can be told from an ordinary slope
_STEADY = 0.03  # a force that is left at this share of its changes has not been jumping
_ASIDE = 0.02  # of the variables' sizes: how far a restart steps off the kink
_BACK = 0.02  # of that step: a descent that comes to rest this near has come back
_MOST_MISSES = 2  # restarts in a row that may come to rest above the best value


def second_opinion(task: Task, state: Iterate, at: Linearised, error: Scalar) -> tuple[Scalar, Flag]:
    """The error that can be believed, and whether it is that of a kink.

    A quasi-Newton matrix takes a kink for a vast curvature, and lends that of a stiff variable to all the
    others. Either makes the error look small. So the force that is left on each variable is measured again,
    against the change that it was really seen to undergo. A kink makes it jump, and a steady slope does not.
    """
    seen = jnp.pad(state.curvature.seen, (0, len(task.eq_tol)))
    left = optimality.stationarity(task, state, at, jnp.minimum(at.bend, seen)) * ~state.curvature.is_exact
    error = jnp.where(left > _STEADY, jnp.maximum(left, error), error)
    return error, (error < KINKED) & (left > jnp.maximum(jnp.minimum(task.nearly, KINKED / 10), 3 * error))


def has_come_back(task: Task, state: Iterate, at: Linearised) -> Flag:
    """Whether it rests at the value of the best rest, and either in its place or with no way further down."""
    f = state.values[0]
    gap, tolerance = jnp.abs(state.rest.f - f), task.tol * dot(jnp.abs(at.gradient), at.size)
    is_near = at.length(_travelled(state)) <= _BACK * _ASIDE + 4 * at.blur
    return (is_near & (gap <= tolerance + 10 * at.rounding_of(f))) | (
        is_hopeless(state) & (gap <= tolerance / 100)
    )


def is_hopeless(state: Iterate) -> Flag:
    """Whether restarts have ceased to gain."""
    return (state.rest.misses >= _MOST_MISSES) & (state.values[0] >= state.rest.f)


def step_aside(task: Task, state: Iterate, at: Linearised) -> Primal:
    """The step to where a restart begins.

    It mostly follows the way between the last two rests, which runs along the kink. A step straight off the
    kink would lead back to the same point, whether or not that is an optimum.
    """
    dtype = at.size.dtype
    anywhere = jnp.sin(1000 * scatter(at.size.shape, dtype, 1) * state.iterations.astype(dtype))
    downhill = jnp.sign(state.rest.f - state.values[0]) * _travelled(state) / at.size
    onward = downhill / or_one(largest(jnp.abs(downhill))) + anywhere / 4
    return jnp.where(
        task.is_free,
        (_ASIDE + 50 * at.blur) * at.size * jnp.where(state.rest.f < jnp.inf, onward, anywhere),
        0,
    )


def rested(state: Iterate) -> Rest:
    """The best rest so far, now that the descent has come to another."""
    old, f = state.rest, state.values[0]
    return select(
        f < old.f, Rest(state.w, f, jnp.zeros_like(old.misses)), old._replace(misses=old.misses + 1)
    )


def afresh(task: Task, state: Iterate) -> Iterate:
    """The descent with a blank matrix, and none of the progress that would soon end it."""
    zero = jnp.int32(0)
    return state._replace(
        curvature=state.curvature._replace(is_blank=jnp.array(True)),
        move=jnp.zeros_like(state.move),
        shift=jnp.zeros_like(state.shift),
        radius=jnp.maximum(state.radius, _ASIDE),
        scales=state.scales._replace(f=task.eps * state.scales.f),
        record=state.record._replace(error=jnp.full_like(state.shift, jnp.inf), idle=zero, failures=zero),
    )


def _travelled(state: Iterate) -> Primal:
    """The way from the best rest, in the variables that any function depends on."""
    return jnp.where(state.scales.forces > 0, state.w - state.rest.w, 0)
