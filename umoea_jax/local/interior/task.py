"""A problem as the local solver sees it: bounds, kinds of constraint, and the size of each variable."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from umoea_jax.support.bounds import FAR, extent, is_wide, last_bit, own_size
from umoea_jax.support.types import Count, Flag, Jacobian, Numbers, PerConstraint, Point, Points, Scalar

# The D variables, then a slack for each equality that has an `eq_tol`: h(x) = slack, and |slack| ≤ eq_tol.
Primal: TypeAlias = Float[Array, " N"]
PerBound: TypeAlias = Float[Array, "2 N"]  # lower, then upper
Row: TypeAlias = Float[Array, " 1+m"]  # f, g and h at one point

INWARD = np.array([[1], [-1]], np.int8)  # from each bound
_PUSH = 1e-3  # of a variable's range: how far inside its bounds it starts
# Shares of a variable's size. The first is enough to leave a saddle, and the later ones a region of NaN.
_NUDGES = np.array([[1e-5], [-1e-5], [1e-8], [1e-2], [-1e-2]])
STARTS = len(_NUDGES)
_REACH = 10  # of a random start from zero, or from the nearest bound


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """Minimise f within the bounds, subject to g ≤ 0 and h = 0.

    Attributes:
        lower, upper: finite; see `bounds.within_horizon`.
        eq_tol: for each equality, or empty if they are to be met exactly.
        tol: on the conditions of optimality, each as a share of its own terms.
        stated: if there is padding, the number of variables before it, and a mask of the real constraints.
    """

    lower: Point
    upper: Point
    eq_tol: Float[Numbers, " slacks"]
    tol: Float[Numbers, ""]
    n_ineq: int = field(metadata={"static": True})
    n_eq: int = field(metadata={"static": True})
    stated: tuple[Count, Numbers] | None = None

    def without_padding(self, of_rows: PerConstraint) -> PerConstraint:
        """With 0 for each constraint that is not the problem's."""
        return jnp.where(self.stated[1], of_rows, 0) if self.stated else of_rows

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.lower.dtype).eps)

    @property
    def nearly(self) -> Scalar:
        """An error that will do, once it has ceased to fall."""
        return jnp.minimum(100 * self.tol, jnp.sqrt(self.tol))

    @property
    def is_equality(self) -> Bool[np.ndarray, " m"]:
        return np.arange(self.n_ineq + self.n_eq) >= self.n_ineq

    @property
    def bounds(self) -> PerBound:
        return jnp.stack([self.joined(self.lower, -self.eq_tol), self.joined(self.upper, self.eq_tol)])

    @property
    def is_free(self) -> Bool[Array, " N"]:
        """A barrier needs a few numbers between the bounds."""
        lower, upper = self.bounds
        return upper - lower > 64 * self.eps * jnp.abs(upper)

    @property
    def has_barrier(self) -> Bool[Array, "2 N"]:
        return self.is_free & (INWARD * self.bounds > -FAR)

    def joined(self, of_variables: Numbers, of_slacks: Numbers) -> Array:
        return (
            jnp.concatenate([of_variables, of_slacks], -1) if self.eq_tol.size else jnp.asarray(of_variables)
        )

    def gaps(self, w: Primal) -> PerBound:
        """To each bound that has a barrier, and 1 to any other."""
        return jnp.where(self.has_barrier, INWARD * (w - self.bounds), 1)

    def sizes(self, w: Primal) -> Primal:
        """What a variable's digits are counted from."""
        return or_one(self.joined(own_size(w[: self.dim], self.lower, self.upper), self.eq_tol))

    def units(self, x: Point) -> Point:
        """What the length of a step is measured in."""
        return or_one(extent(x, self.lower, self.upper))

    def residuals(self, w: Primal, values: Row) -> PerConstraint:
        """g, and h less its slack."""
        return values[1:] - self.of_rows(w[self.dim :])

    def of_rows(self, of_slacks: Numbers) -> PerConstraint:
        """With 0 for each constraint that has no slack."""
        return jnp.pad(of_slacks, (len(self.is_equality) - len(of_slacks), 0))

    def with_slacks(self, jacobian: Jacobian, are_used: Flag) -> Float[Array, "1+m N"]:
        rows, slacks = len(jacobian), len(self.eq_tol)
        return self.joined(jacobian, are_used * -np.eye(rows, slacks, slacks - rows, jacobian.dtype))

    def starts(self, x0: Point) -> Points:
        """Points inside the bounds and near x0, to be tried in turn until the functions have values at one.

        None is x0 itself, which may lie on a saddle or a line of symmetry that no gradient leads off.
        """
        lengths = jnp.maximum(
            abs(_NUDGES).astype(x0.dtype) * own_size(x0, self.lower, self.upper), 4 * last_bit(x0)
        )
        return self.inside(
            x0 + lengths * (np.sign(_NUDGES) * scatter(x0.shape, x0.dtype, 0)).astype(x0.dtype)
        )

    def anywhere(self, shares: Points) -> Points:
        """Points at these shares of the bounds, or of a modest range where the bounds give no scale."""
        centre = jnp.clip(0, self.lower, self.upper)
        reach = jnp.where(is_wide(self.lower, self.upper), _REACH * jnp.maximum(1, jnp.abs(centre)), jnp.inf)
        lower, upper = jnp.maximum(self.lower, centre - reach), jnp.minimum(self.upper, centre + reach)
        return lower + shares * (upper - lower)

    def inside(self, x: Points) -> Points:
        push = jnp.maximum(_PUSH * extent(x, self.lower, self.upper), 8 * last_bit(x))
        push = jnp.minimum(push, (self.upper - self.lower) / 4)
        return jnp.clip(x, self.lower + push, self.upper - push)


def default_tol(dtype: DTypeLike, by_differences: bool) -> float:
    """The last step about squares the error that is left."""
    if np.dtype(dtype) == np.float64:
        return 1e-6 if by_differences else 1e-7
    return 1e-3 if by_differences else 1e-5


def scatter(shape: tuple[int, ...], dtype: DTypeLike, seed: int) -> np.ndarray:
    """Fixed numbers of either sign and of size ½ to 1: a direction that no problem has reason to share."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, shape)
    return np.asarray(draws + np.copysign(0.5, draws), dtype)


def or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def largest(sizes: Array) -> Scalar:
    """0 if there are none, or all are negative."""
    return jnp.max(sizes, initial=0)
