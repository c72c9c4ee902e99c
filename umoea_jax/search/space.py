"""The continuous box that members search, and how its points become the problem's.

An integer variable is searched from half below its least value to half above its greatest, and rounded.
A variable with a list of choices is searched the same way, over positions in the list.
A wide variable, whose bounds do not give its scale, is searched through a `Warp`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from problems_jax import Problem
from problems_jax.variables import Variables, is_traced
from umoea_jax.search.warp import Warp
from umoea_jax.support.bounds import HORIZON, is_wide, library, own_size, within_horizon
from umoea_jax.support.types import Flag, Numbers, Point, Points


class Box(NamedTuple):
    lower: Point
    upper: Point
    warp: Warp | None  # None where no variable can be wide, so that an ordinary box pays nothing for it

    @classmethod
    def blank(cls, dim: int, dtype: DTypeLike, warps: bool) -> Box:
        """One with the shapes of any other."""
        zeros: Point = np.zeros(dim, dtype)  # type: ignore[assignment]
        return cls(zeros, zeros, Warp.of(zeros, zeros + 1, zeros > 0, zeros + 1) if warps else None)

    @classmethod
    def of(cls, problem: Problem, dtype: DTypeLike, guesses: Float[Numbers, "n D"] | None = None) -> Box:
        """The user's `guesses` hint at the size of a wide variable."""
        variables = problem.variables
        xp = library((problem.lower, problem.upper))
        given = _finite_bounds(problem, dtype)
        lower, upper = (bound.astype(dtype) for bound in given)
        if xp is np:
            lower, upper = _round_inward(lower, upper, *given)
        for position, values in variables.choices:
            here = np.arange(variables.dim) == position
            allowed = np.array(values, dtype)
            lower = xp.where(here, xp.sum(allowed < given[0][position].astype(dtype)), lower)
            upper = xp.where(here, xp.sum(allowed <= given[1][position].astype(dtype)) - 1, upper)
        discrete = variables.discrete
        lower = xp.where(discrete, xp.ceil(lower) - 0.5, lower).astype(dtype)
        upper = xp.where(discrete, xp.floor(upper) + 0.5, upper).astype(dtype)
        if not needs_warp(problem):
            return cls(lower, upper, None)
        xp = library(guesses)
        size = np.ones(variables.dim) if guesses is None else xp.median(abs(guesses), axis=0)
        size = xp.where(~discrete & (size >= HORIZON**-0.5), size, 1).astype(dtype)
        return cls._around(Warp.of(lower, upper, wide_variables(problem), size))

    @classmethod
    def _around(cls, warp: Warp) -> Box:
        return cls(warp.inward(warp.lowest), warp.inward(warp.highest), warp)

    def refitted(self, best: Point, is_feasible: Flag, trusting: Flag) -> Box:
        """See `Warp.refitted`."""
        return self if self.warp is None else self._around(self.warp.refitted(best, is_feasible, trusting))

    @property
    def bounds(self) -> tuple[Point, Point]:
        """In the problem's own coordinates."""
        return (self.warp.lowest, self.warp.highest) if self.warp else (self.lower, self.upper)

    def sizes(self, points: Float[Numbers, "*n D"]) -> Float[Array, "*n D"]:
        """Of the variables at the problem's points."""
        return own_size(points, *self.bounds)  # type: ignore[type-var, return-value]

    def stretch(self, x: Point) -> Point | float:
        """How fast the problem's variables change with the box's."""
        return 1.0 if self.warp is None else self.warp.stretch(x)

    def clip(self, x: Points) -> Points:
        """The nearest points of the box; a NaN goes to the lower bound."""
        return jnp.where(x > self.lower, jnp.where(x < self.upper, x, self.upper), self.lower)

    def decode(self, variables: Variables, x: Float[Numbers, "*n D"]) -> Float[Array, "*n D"]:
        """The problem's flat points for points of the box."""
        xp = library(x)
        lower, upper = self.bounds
        if self.warp:
            # A point on the box's edge is exactly on the problem's bound.
            x = xp.where(x <= self.lower, lower, xp.where(x >= self.upper, upper, self.warp.outward(x)))
        if variables.discrete.any():
            whole = xp.clip(xp.round(x), lower + 0.5, upper - 0.5)
            x = xp.where(variables.discrete, xp.where(whole == 0, 0, whole), x)  # no negative zero
        for position, values in variables.choices:
            chosen = xp.asarray(values, x.dtype)[x[..., position].astype(np.int32)]
            x = xp.where(np.arange(variables.dim) == position, chosen[..., None], x)
        return x  # type: ignore[return-value]

    def encode(self, variables: Variables, points: Float[Numbers, "n D"]) -> Float[Array, "n D"]:
        """Points of the box for the problem's flat points. A value goes to the nearest choice."""
        xp = library((self, points))
        x = self.warp.inward(points) if self.warp else points
        for position, values in variables.choices:
            nearest = xp.abs(points[:, position, None] - np.array(values, points.dtype)).argmin(1)
            x = xp.where(np.arange(variables.dim) == position, nearest[:, None].astype(points.dtype), x)
        return x  # type: ignore[return-value]


def wide_variables(problem: Problem) -> Bool[Numbers, " D"]:
    return is_wide(*problem.flat_bounds) & ~problem.variables.is_listed


def needs_warp(problem: Problem) -> bool:
    """Traced bounds may turn out to be wide."""
    return is_traced((problem.lower, problem.upper)) or bool(wide_variables(problem).any())


def _finite_bounds(problem: Problem, dtype: DTypeLike) -> list[np.ndarray]:
    xp = library((problem.lower, problem.upper))
    lower, upper = within_horizon(*map(xp.asarray, problem.flat_bounds))
    largest = min(float(np.finfo(dtype).max), float(np.finfo(lower.dtype).max))
    return [xp.clip(bound, -largest, largest) for bound in (lower, upper)]


def _round_inward(
    lower: np.ndarray, upper: np.ndarray, true_lower: np.ndarray, true_upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that rounding to float32 moved outward step back in, unless no number is left between them."""
    inner_lower = np.where(lower < true_lower, np.nextafter(lower, np.inf), lower)
    inner_upper = np.where(upper > true_upper, np.nextafter(upper, -np.inf), upper)
    room = inner_lower <= inner_upper
    return np.where(room, inner_lower, lower), np.where(room, inner_upper, upper)
