"""The continuous box that members search, and how its points become the problem's.

An integer variable is searched from half below its least value to half above its greatest, and rounded.
A variable with a list of choices is searched the same way, over positions in the list.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax import Problem
from problems_jax.variables import Variables, is_traced


class Box(NamedTuple):
    lower: Any
    upper: Any

    @classmethod
    def of(cls, problem: Problem, dtype: Any) -> Box:
        variables = problem.variables
        xp: Any = jnp if is_traced((problem.lower, problem.upper)) else np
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

    def clip(self, x: Array) -> Array:
        """The nearest points of the box; a NaN goes to the lower bound."""
        return jnp.where(x > self.lower, jnp.where(x < self.upper, x, self.upper), self.lower)

    def decode(self, variables: Variables, x: Array) -> Array:
        """The problem's flat points for points of the box."""
        if not variables.discrete.any():
            return x
        whole = jnp.clip(jnp.round(x), self.lower + 0.5, self.upper - 0.5)
        x = jnp.where(variables.discrete, jnp.where(whole == 0, 0, whole), x)  # no negative zero
        for position, values in variables.choices:
            x = x.at[..., position].set(jnp.array(values, x.dtype)[x[..., position].astype(jnp.int32)])
        return x


def encode(variables: Variables, x: np.ndarray) -> np.ndarray:
    """Points of the box for the problem's flat points, (n, D). A value goes to the nearest choice."""
    x = x.copy()
    for position, values in variables.choices:
        x[:, position] = np.abs(x[:, position, None] - np.array(values)).argmin(1)
    return x


def _round_inward(lower: Any, upper: Any, true_lower: Any, true_upper: Any) -> tuple[Any, Any]:
    """Bounds that rounding to float32 moved outward step back in, unless no number is left between them."""
    inner_lower = np.where(lower < true_lower, np.nextafter(lower, np.inf), lower)
    inner_upper = np.where(upper > true_upper, np.nextafter(upper, -np.inf), upper)
    room = inner_lower <= inner_upper
    return np.where(room, inner_lower, lower), np.where(room, inner_upper, upper)
