"""What a search may ask of a problem. No search calls one: whoever drives it does.

Points are the problem's own, as flat vectors. A question whose `is_wanted` is false costs nothing, and may be
given any answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from umoea_jax.local.interior import Oracle
from umoea_jax.support.masking import roles
from umoea_jax.support.types import Flag, Numbers


class AskValues(NamedTuple):
    """(f, g, h) at each point, as (n, 1 + m). Each point costs one evaluation."""

    points: Float[Numbers, "n D"]
    is_wanted: Flag | bool | None = None

    def put_to(self, oracle: Oracle) -> Array:
        return jax.vmap(oracle.values)(jnp.asarray(self.points))

    def shape_of_answer(self, width: int) -> tuple[int, int]:
        return self.points.shape[-2], width


class AskNeighbours(AskValues):
    """A point for each variable, to take differences. Those for the padding are never evaluated."""


class AskJacobian(NamedTuple):
    """That of (f, g, h) by autodiff, as (1 + m, D). It costs D evaluations."""

    point: Float[Numbers, " D"]
    is_wanted: Flag | bool | None = None

    def put_to(self, oracle: Oracle) -> Array:
        assert oracle.jacobian is not None
        return oracle.jacobian(jnp.asarray(self.point))

    def shape_of_answer(self, width: int) -> tuple[int, int]:
        return width, self.point.shape[-1]


class AskHessian(NamedTuple):
    """That of the sum of (f, g, h) with these weights. It costs D evaluations."""

    point: Float[Numbers, " D"]
    weights: Float[Numbers, " 1+m"]
    is_wanted: Flag | bool | None = None

    def put_to(self, oracle: Oracle) -> Array:
        assert oracle.hessian is not None
        return oracle.hessian(jnp.asarray(self.point), jnp.asarray(self.weights))

    def shape_of_answer(self, width: int) -> tuple[int, int]:
        return self.point.shape[-1], self.point.shape[-1]


Question: TypeAlias = AskValues | AskJacobian | AskHessian


def if_wanted(question: Question, width: int, answer: Callable[[], Array]) -> Array:
    """`answer()`, inside a compiled program. `width` is 1 + m."""
    if question.is_wanted is None:
        return answer()
    unknown = np.full(question.shape_of_answer(width), np.nan, question[0].dtype)
    return lax.cond(roles(question.is_wanted)[0], answer, lambda: unknown)
