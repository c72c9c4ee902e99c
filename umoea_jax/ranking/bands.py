"""How near zero an equality must come when no `eq_tol` is given: a millionth of the size of its own terms.

That size is Σ |∂h/∂x| · |x| at the point itself, so no unit and no far corner of the box plays a part. It is
measured by derivatives where a search has them, and else by the values at points nearby. An integer's term is
exact, and is allowed only its rounding. A point that has not been measured must have h = 0.

All here works on NumPy's arrays and on JAX's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from problems_jax.variables import Variables
from umoea_jax.support.bounds import library
from umoea_jax.support.types import AnyArray

STEP = 1e-3  # of a variable's size: the distance of neighbours that are evaluated for this alone
_SHARE = {"float64": 1e-6, "float32": 1e-5}
_SHARE_OF_A_WHOLE_STEP = {"float64": 1e-9, "float32": 1e-5}
_RESIDUE = 256  # times ε


class Band(NamedTuple):
    """For each constraint; both are 0 for an inequality."""

    width: AnyArray  # |h| up to this is feasible
    rounding: AnyArray  # |h| up to this is as good as zero

    def of_equalities(self, is_equality: np.ndarray) -> Band:
        return Band(*(library(part).where(is_equality, part, 0) for part in self))


def by_derivatives(c: AnyArray, terms: AnyArray, usual: AnyArray, least: AnyArray, dtype: np.dtype) -> Band:
    """`terms` are Σ |slope| · size. The slope of √x at 0 says nothing, so the `usual` |c| caps them."""
    xp = library((c, terms, usual, least))
    rounding = xp.maximum(xp.maximum(4 * _eps(dtype) * terms, _residue(c, dtype)), least)
    return Band(xp.maximum(_SHARE[dtype.name] * xp.minimum(terms, usual), 8 * rounding), rounding)


def by_neighbours(
    x: AnyArray, c: AnyArray, sizes: AnyArray, others: AnyArray, others_c: AnyArray, variables: Variables
) -> Band:
    """Of a point x with its constraints c, from (n, D) other points and theirs. Far ones are passed over.

    x, c and the variables' `sizes` may have leading axes.
    """
    xp = library((x, others_c))
    dtype = np.dtype(x.dtype)
    steps = xp.abs(others - x[..., None, :])
    changes = xp.abs(others_c - c[..., None, :])
    changes = xp.where(xp.isfinite(changes), changes, 0)
    is_continuous = ~variables.discrete & (steps > 0)
    distance = (xp.where(is_continuous, steps, 0) / xp.where(is_continuous, sizes[..., None, :], 1)).max(-1)
    whole_steps = xp.where(variables.discrete, xp.where(variables.is_listed, xp.sign(steps), steps), 0).max(
        -1
    )
    is_near = (distance <= 1) & (whole_steps <= 2)
    derivatives = changes / xp.maximum(distance, STEP)[..., None]
    terms = xp.where((is_near & (whole_steps == 0))[..., None], derivatives, 0).max(-2)
    leaps = xp.where((is_near & (whole_steps > 0))[..., None], changes, 0).max(-2)
    residues = xp.where(is_near[..., None], _residue(others_c, dtype), 0).max(-2)
    return by_derivatives(c, terms, terms, xp.maximum(of_whole_steps(leaps, dtype), residues), dtype)


def of_whole_steps(changes: AnyArray, dtype: np.dtype) -> AnyArray:
    """The rounding of integers' terms, from what a step to the next whole number changes."""
    return _SHARE_OF_A_WHOLE_STEP[dtype.name] / 8 * changes


def _residue(c: AnyArray, dtype: np.dtype) -> AnyArray:
    """What cancelling leaves, as in 0.1 + 0.2 − 0.3: a few bits of about ε. No slope need show the terms."""
    xp = library(c)
    size = xp.abs(c)
    size = xp.where(size <= _RESIDUE * _eps(dtype), size, 0)
    has_few_bits = xp.frexp(size)[0] * 32 % 1 == 0
    return xp.where(has_few_bits & (dtype == np.float64), 2 * size, 0)


def _eps(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps)
