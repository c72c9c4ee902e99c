"""Which bounds say how large a variable is, and which only stand for none. For NumPy and JAX arrays alike."""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from problems_jax.variables import is_traced

HORIZON = 1e30  # no variable is taken further toward a missing bound
FAR = 1e20  # a bound from here on stands for none
_VAST = 1e6

A = TypeVar("A", np.ndarray, jax.Array)


def library(arrays: PyTree) -> ModuleType:
    """NumPy on the host, where JAX would compile each operation."""
    return jnp if is_traced(arrays) else np


def least_size(lower: A, upper: A) -> A:
    """The smallest |x| within the bounds."""
    xp = library((lower, upper))
    return xp.maximum(xp.maximum(lower, -upper), 0)


def is_wide(lower: A, upper: A) -> A:
    """Whether a range is missing, huge, or of many decades: a million times its least size, or a million."""
    least = least_size(lower, upper)
    return upper / _VAST - lower / _VAST >= library((lower, upper)).where(least > 0, least, 1)


def within_horizon(lower: A, upper: A) -> tuple[A, A]:
    """The bounds with a finite stand-in for each missing one."""
    xp = library((lower, upper))
    vast = np.finfo(lower.dtype).max / 2
    return (
        xp.where(lower == -np.inf, xp.minimum(2 * xp.clip(upper, -vast, 0), -HORIZON), lower),
        xp.where(upper == np.inf, xp.maximum(2 * xp.clip(lower, 0, vast), HORIZON), upper),
    )


def extent(x: A, lower: A, upper: A) -> A:
    """The length that counts as a variable's whole range at x: its box, unless that is wide."""
    xp = library((x, lower, upper))
    wide = is_wide(lower, upper)
    own = xp.where(least_size(lower, upper) > 0, xp.abs(x), xp.maximum(xp.abs(x), 1))
    return xp.where(wide, own, xp.where(wide, 0, upper) - xp.where(wide, 0, lower))


def offset(x: A, lower: A, upper: A) -> A:
    """How far x lies from the nearest landmark of its range, which is a bound or the middle.

    A generous box is drawn around the place of interest, or starts at it, so a variable that is close to a
    landmark needs finer steps than its range suggests. The landmarks move with the box, and so the origin
    plays no part. Only a wide range, which has no middle to speak of, takes zero for that.
    """
    xp = library((x, lower, upper))
    wide = is_wide(lower, upper)
    middle = xp.where(wide, 0, lower) / 2 + xp.where(wide, 0, upper) / 2
    return xp.minimum(abs(x - middle), 2 * xp.minimum(abs(x / 2 - lower / 2), abs(upper / 2 - x / 2)))


def own_size(x: A, lower: A, upper: A) -> A:
    """The length that a variable's digits are counted from: its `offset`, and a thousandth of its range."""
    return offset(x, lower, upper) + 1e-3 * extent(x, lower, upper)


def last_bit(x: A) -> A:
    """One or two steps between the floats at x. This is all that |x| itself decides."""
    return np.finfo(x.dtype).eps * abs(x)


def difference_step(x: A, scale: A, eps: float) -> A:
    """The step of a forward difference that balances rounding against a curvature over this `scale`."""
    return eps**0.5 * library((x, scale)).maximum(abs(x), scale) ** 0.5 * scale**0.5


def unbounded_below(dtype: np.dtype) -> float:
    """An f below this is about to overflow."""
    return -1e-4 * float(np.finfo(dtype).max)


def has_fallen_far(f: A, usual: A) -> A:
    """Whether an f at the horizon is vastly below zero, beside the `usual` |f| of the first points."""
    return f < -_VAST * usual
