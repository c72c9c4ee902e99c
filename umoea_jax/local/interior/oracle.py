"""Where the local solver gets its values and derivatives, and what they cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from umoea_jax.local.interior.state import Iterate
from umoea_jax.local.interior.task import Row, Task
from umoea_jax.support.bounds import difference_step, last_bit, offset
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Count, Jacobian, Point, Points, Values


class Oracle(NamedTuple):
    """A problem's functions of one flat point. A Jacobian and a Hessian each cost D evaluations.

    Attributes:
        jacobian: None takes differences.
        hessian: of the sum of the values with these weights. None leaves it to the quasi-Newton matrix.
    """

    values: Callable[[Point], Row]
    jacobian: Callable[[Point], Jacobian] | None = None
    hessian: Callable[[Point, Row], Float[Array, "D D"]] | None = None

    def first(self, task: Task, state: Iterate) -> tuple[Jacobian, Count]:
        """With its cost. NaN from a branch that is not taken, as in `nansum`, gives way to differences."""
        x, values = state.x, state.values
        cost = jnp.int32(task.dim)

        def by_differences() -> Jacobian:
            near = neighbours(task, x, balanced_step(task, state))
            return differences(x, values, near, jax.vmap(self.values)(near))

        if self.jacobian is None:
            return by_differences(), cost
        exact = jnp.where(task.is_free[: task.dim], self.jacobian(x), 0)
        is_known = jnp.isfinite(dot(exact, jnp.ones_like(x))).all()
        return lax.cond(is_known, lambda: exact, by_differences), jnp.where(is_known, cost, 2 * cost)

    def second(self, task: Task, state: Iterate) -> tuple[Float[Array, "D D"] | None, Count]:
        """The Lagrangian's Hessian, with its cost. It is made anew only where that is of use."""
        if (hessian := self.hessian) is None:
            return None, jnp.int32(0)
        free = task.is_free[: task.dim]

        def anew() -> Float[Array, "D D"]:
            return jnp.where(free & free[:, None], hessian(state.x, jnp.append(1, state.y)), 0)

        is_wanted = state.curvature.is_exact & ~state.curvature.is_current
        return lax.cond(is_wanted, anew, lambda: state.curvature.matrix), is_wanted * jnp.int32(task.dim)


def balanced_step(task: Task, state: Iterate) -> Point:
    """Stewart's (1967), which balances the Lagrangian's rounding against its curvature. NaN at first."""
    terms = jnp.abs(state.values) + dot(jnp.abs(state.jacobian), jnp.abs(state.x))
    rounding = task.eps * dot(jnp.abs(jnp.append(1, state.y)), terms)
    return 2 * jnp.sqrt(rounding / jnp.abs(jnp.diagonal(state.curvature.matrix)))


def neighbours(task: Task, x: Point, balanced: Point | float = jnp.nan) -> Points:
    """A short way along each variable, toward its further bound. A `balanced` step may shorten it."""
    usual = difference_step(x, offset(x, task.lower, task.upper) + 0.01 * task.units(x), task.eps)
    length = jnp.maximum(jnp.fmin(balanced, usual), jnp.maximum(task.eps**0.2 * usual, 2 * last_bit(x)))
    step = jnp.where(task.upper - x < x - task.lower, -length, length)
    return jnp.where(jnp.eye(task.dim, dtype=bool), jnp.clip(x + step, task.lower, task.upper), x)


def differences(x: Point, values: Row, near: Points, near_values: Values) -> Jacobian:
    steps = jnp.diagonal(near) - x
    return jnp.where(steps != 0, (near_values - values).T / steps, 0)
