"""The continuous box that members search, and how its points become the problem's.

An integer variable is searched from half below its least value to half above its greatest, and rounded.
A variable with a list of choices is searched the same way, over positions in the list.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from problems_jax import Problem
from problems_jax.variables import Variables, is_traced
from umoea_jax.support.types import Numbers, Point, Points


class Box(NamedTuple):
    lower: Point
    upper: Point

    @classmethod
    def blank(cls, dim: int, dtype: DTypeLike) -> Box:
        """One with the shapes of any other."""
        return cls(*(np.zeros(dim, dtype) for _ in cls._fields))  # type: ignore[arg-type]

    @classmethod
    def of(cls, problem: Problem, dtype: DTypeLike) -> Box:
        variables = problem.variables
        xp = _library((problem.lower, problem.upper))
        given = [xp.asarray(variables.flatten(bound)) for bound in (problem.lower, problem.upper)]
        lower, upper = (bound.astype(dtype) for bound in given)
        if xp is np:
            lower, upper = _round_inward(lower, upper, *given)
        for position, values in variables.choices:
            here = np.arange(variables.dim) == position
            allowed = np.array(values, dtype)
            lower = xp.where(here, xp.sum(allowed < given[0][position].astype(dtype)), lower)
            upper = xp.where(here, xp.sum(allowed <= given[1][position].astype(dtype)) - 1, upper)
        discrete = variables.discrete
        return cls(
            xp.where(discrete, xp.ceil(lower) - 0.5, lower).astype(dtype),
            xp.where(discrete, xp.floor(upper) + 0.5, upper).astype(dtype),
        )

    def clip(self, x: Points) -> Points:
        """The nearest points of the box; a NaN goes to the lower bound."""
        return jnp.where(x > self.lower, jnp.where(x < self.upper, x, self.upper), self.lower)

    def decode(self, variables: Variables, x: Float[Numbers, "*n D"]) -> Float[Array, "*n D"]:
        """The problem's flat points for points of the box."""
        xp = _library(x)
        if variables.discrete.any():
            whole = xp.clip(xp.round(x), self.lower + 0.5, self.upper - 0.5)
            x = xp.where(variables.discrete, xp.where(whole == 0, 0, whole), x)  # no negative zero
        for position, values in variables.choices:
            chosen = xp.asarray(values, x.dtype)[x[..., position].astype(np.int32)]
            x = xp.where(np.arange(variables.dim) == position, chosen[..., None], x)
        return x  # type: ignore[return-value]

    def encode(self, variables: Variables, points: Float[Numbers, "n D"]) -> Float[Numbers, "n D"]:
        """Points of the box for the problem's flat points. A value goes to the nearest choice."""
        xp = _library(points)
        x = points
        for position, values in variables.choices:
            nearest = xp.abs(points[:, position, None] - np.array(values, points.dtype)).argmin(1)
            x = xp.where(np.arange(variables.dim) == position, nearest[:, None].astype(points.dtype), x)
        return x


def _library(arrays: PyTree) -> ModuleType:
    """NumPy on the host, where JAX would compile each operation."""
    return jnp if is_traced(arrays) else np


def _round_inward(
    lower: np.ndarray, upper: np.ndarray, true_lower: np.ndarray, true_upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that rounding to float32 moved outward step back in, unless no number is left between them."""
    inner_lower = np.where(lower < true_lower, np.nextafter(lower, np.inf), lower)
    inner_upper = np.where(upper > true_upper, np.nextafter(upper, -np.inf), upper)
    room = inner_lower <= inner_upper
    return np.where(room, inner_lower, lower), np.where(room, inner_upper, upper)
