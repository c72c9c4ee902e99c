"""When an equality counts as met, if the user gives no `eq_tol`.

An equality is met where h is within its own rounding, or where a step of negligible size was seen to remove
it. A slope alone is no evidence: (y − x)² + 1 is steep in most places, and is never zero. So a point earns a
*band*, the |h| that a negligible step can change, only after h was seen to reach or cross zero close by. The
same step must serve for all the equalities, since two that contradict each other may each have a root.

A step is negligible if it is a millionth of each variable's size, or a few of its last bits. A point that has
not been measured must have h = 0. Everything here works on NumPy's arrays and on JAX's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from problems_jax.variables import Variables
from umoea_jax.support.bounds import last_bit, library
from umoea_jax.support.types import AnyArray

# These are shares of a variable's size. The rounding allows for long sums, and for constants within h.
_NEGLIGIBLE = {"float64": 1e-6, "float32": 1e-5}
_ROUNDING = {"float64": 1e-12, "float32": 4e-6}
_NEGLIGIBLE_BITS = 8
# These are numbers of negligible steps. A change is spread over `_STEP` of them at least, so that a jump in h
# earns next to no band. A neighbour that is further than `_NEAR` says nothing about the point.
_STEP, _NEAR = 1e3, 1e5
_SHORT_STEP = 100  # times a variable's rounding: the distance at which a secant is as good as a derivative
_CUSP = 10  # times a constraint's usual size
_RESIDUE = 256  # times ε


class Band(NamedTuple):
    """How near zero each constraint must come. Both parts are 0 for an inequality."""

    width: AnyArray  # |h| up to this is feasible
    rounding: AnyArray  # |h| up to this is as good as zero

    def of_equalities(self, is_equality: np.ndarray) -> Band:
        return Band(*(library(part).where(is_equality, part, 0) for part in self))

    def at_rest(self, is_resting: AnyArray) -> Band:
        """The band for a descent that has ceased to gain, which shows more rounding than its slopes do.

        That happens where equalities barely touch. A bowl earns nothing by it: its slope is gone at rest.
        """
        least = is_resting * _leftover(self.width.dtype) * self.width
        return self._replace(rounding=library(self).maximum(self.rounding, least))


def negligible(x: AnyArray, sizes: AnyArray) -> AnyArray:
    """The longest step in each variable that makes no difference to an answer."""
    return _NEGLIGIBLE[x.dtype.name] * sizes + _NEGLIGIBLE_BITS * last_bit(x)


def is_short(step: AnyArray, x: AnyArray, sizes: AnyArray) -> AnyArray:
    """Whether what is seen at one end of a step from x is evidence for the other."""
    return (abs(step) <= _STEP * negligible(x, sizes)).all()


def probing_steps(x: AnyArray, sizes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Two distances for neighbours: a long one shows where h crosses zero, and a short one its rounding."""
    return _STEP * negligible(x, sizes), _SHORT_STEP * _rounding(x, sizes)


# Evidence from derivatives


def by_derivatives(
    c: AnyArray, terms: AnyArray, last_bits: AnyArray, usual: AnyArray, dtype: np.dtype
) -> Band:
    """The band that a point earns once `is_on_root` or `has_removed` holds there.

    Args:
        c: the constraints at the point.
        terms: how much each of them changes over the variables' sizes, by its derivatives.
        last_bits: how much each changes with the last bits of the variables.
        usual: the size that each has elsewhere. Far larger terms come from a cusp, and excuse nothing.
    """
    xp = library((c, terms, last_bits, usual))
    is_cusp = terms > _CUSP * usual
    believed = xp.where(is_cusp, _CUSP * usual / xp.where(is_cusp, terms, 1), 1)
    terms, last_bits = believed * terms, believed * last_bits
    rounding = xp.maximum(_ROUNDING[dtype.name] * terms + last_bits, _residue(c, dtype))
    return Band(
        xp.maximum(_NEGLIGIBLE[dtype.name] * terms + _NEGLIGIBLE_BITS * last_bits, rounding), rounding
    )


def is_on_root(band: Band, expected: AnyArray, c: AnyArray) -> AnyArray:
    """For each constraint, whether it is within its rounding at a point where the derivatives still hold.

    They hold if they predicted c. The slope from before a long step would excuse too much.
    """
    return (abs(c) <= band.rounding) & (abs(c - expected) <= 100 * band.rounding)


def has_removed(band: Band, before: AnyArray, expected: AnyArray, after: AnyArray) -> AnyArray:
    """For each equality, whether a short step was seen to remove it.

    The derivatives must have `expected` the step to remove all the equalities that they show. An equality
    that did not change at all, against their prediction, is computed to fewer digits than the step needed.
    """
    is_aimed = abs(expected) <= _leftover(before.dtype) * band.width + band.rounding
    is_coarse = (after == before) & (abs(expected) <= abs(before) / 4)
    has_crossed = library((before, after)).sign(before) * after <= band.rounding
    return (is_aimed | (band.width == 0)).all() & (has_crossed | is_coarse)


def of_whole_numbers(changes: AnyArray, terms: AnyArray, dtype: np.dtype) -> AnyArray:
    """The rounding of integers' terms, from what a step to the next whole number `changes`.

    While the `terms` are small enough for every whole number to be exact, a miss of 1 is never rounding.
    """
    xp = library((changes, terms))
    eps = np.finfo(dtype).eps
    rounding = _ROUNDING[dtype.name] * changes + 4 * eps * terms
    return xp.where(eps * terms < 2, xp.minimum(rounding, 0.5), rounding)


# Evidence from the values at points nearby


class Neighbourhood(NamedTuple):
    """A point with its constraints, and n other points with theirs. Those that lie far off are passed over.

    For `each_alone` and `hoped_width`, the point, its constraints and its sizes may have leading axes.
    """

    x: AnyArray
    c: AnyArray
    sizes: AnyArray
    others: AnyArray
    others_c: AnyArray
    variables: Variables

    def band(self, is_equality: np.ndarray) -> Band:
        """The point's band. Equalities that no one step removes together get only their rounding."""
        xp = library((self.x, self.others_c))
        band = self.each_alone().of_equalities(is_equality)
        if is_equality.sum() < 2:
            return band
        is_excused = xp.all((abs(self.c) <= band.width) | ~is_equality)
        is_contradicted = is_excused & ~self._can_be_removed_together(band, is_equality)
        return band._replace(width=xp.where(is_contradicted, band.rounding, band.width))

    def each_alone(self) -> Band:
        """The band of each constraint, as if it were the only equality."""
        xp = library((self.x, self.others_c))
        dtype, c = np.dtype(self.x.dtype), self.c[..., None, :]
        changes = abs(self._changes())
        distance, whole_steps = self._distance(negligible), self._whole_steps()
        is_near = (distance <= _NEAR) & (whole_steps <= 2)
        is_continuous, is_whole = is_near & (whole_steps == 0), is_near & (whole_steps > 0)

        # The least secant is taken: at a cusp the near ones are too steep, and in a bowl the far ones.
        secants = changes / xp.maximum(self._distance(_rounding), _SHORT_STEP)
        least = xp.where(is_continuous & (changes > 0), secants, np.inf).min(-2)
        of_integers = of_whole_numbers(changes, changes * self._whole_sizes(), dtype)
        rounding = xp.where(least < np.inf, least, 0) + xp.where(is_whole, of_integers, 0).max(-2)
        residues = xp.where(is_near, _residue(self.others_c, dtype), 0).max(-2)
        rounding = xp.maximum(rounding, xp.maximum(residues, _residue(self.c, dtype)))

        has_root = xp.any(is_continuous & (xp.sign(c) * self.others_c <= 0), axis=-2)
        width = xp.where(is_continuous, changes / xp.maximum(distance, _STEP), 0).max(-2)
        return Band(xp.maximum(xp.where(has_root, width, 0), rounding), rounding)

    def hoped_width(self) -> AnyArray:
        """The band that the slopes to the neighbours suggest, even to far ones. It is no evidence.

        A search may steer by it, and look more closely at a point that lies within it.
        """
        xp = library((self.x, self.others_c))
        distance = self._distance(negligible)
        is_used = (distance <= 10 * _NEAR) & (self._whole_steps() == 0)
        widths = xp.where(is_used, abs(self._changes()) / xp.maximum(distance, _STEP), 0)
        return xp.maximum(widths.max(-2), self.each_alone().rounding)

    def _can_be_removed_together(self, band: Band, is_equality: np.ndarray) -> AnyArray:
        """Whether some blend of the steps to the neighbours removes all the equalities, by least squares."""
        xp = library((self.x, self.others_c))
        distance = self._distance(negligible)
        is_used = (distance <= _NEAR) & (self._whole_steps() == 0)
        width, rounding, c = (part[is_equality] for part in (*band, self.c))
        slopes = xp.where(is_used, self._changes()[:, is_equality] / xp.maximum(distance, 1), 0)
        width = xp.maximum(width, abs(slopes).max(0))
        width = xp.where(width > 0, width, 1)
        slopes, gaps = slopes / width, xp.where(abs(c) > rounding, c / width, 0)
        leftover = _leftover(self.x.dtype)
        # The damping keeps the blend short. It is solved in the smaller of its two forms.
        with jax.default_matmul_precision("highest"):
            damping = leftover**2 * np.eye(min(slopes.shape), dtype=slopes.dtype)
            if len(slopes) < len(gaps):
                blend = xp.linalg.solve(slopes @ slopes.T + damping, slopes @ gaps)
            else:
                blend = slopes @ xp.linalg.solve(slopes.T @ slopes + damping, gaps)
            return xp.all(abs(gaps - blend @ slopes) <= leftover + 2 * rounding / width)

    def _changes(self) -> AnyArray:
        xp = library((self.c, self.others_c))
        changes = self.others_c - self.c[..., None, :]
        return xp.where(xp.isfinite(changes), changes, 0)

    def _steps(self) -> AnyArray:
        return abs(self.others - self.x[..., None, :])

    def _distance(self, unit: Callable[[AnyArray, AnyArray], AnyArray]) -> AnyArray:
        """How far each neighbour lies in the continuous variables, as a column."""
        xp, steps = library((self.x, self.others)), self._steps()
        has_moved = ~self.variables.discrete & (steps > 0)
        units = xp.where(has_moved, unit(self.x, self.sizes)[..., None, :], 1)
        return (xp.where(has_moved, steps, 0) / units).max(-1, keepdims=True)

    def _whole_steps(self) -> AnyArray:
        """The same in the discrete variables, where any other choice from a list is one step away."""
        xp, steps = library((self.x, self.others)), self._steps()
        steps = xp.where(self.variables.is_listed, xp.sign(steps), steps)
        return xp.where(self.variables.discrete, steps, 0).max(-1, keepdims=True)

    def _whole_sizes(self) -> AnyArray:
        """For each neighbour, the largest discrete variable that it moves, in lengths of that move."""
        xp, steps = library((self.x, self.others)), self._steps()
        has_moved = self.variables.discrete & (steps > 0)
        sizes = abs(self.x)[..., None, :] / xp.where(has_moved, steps, 1)
        return xp.where(has_moved, sizes, 0).max(-1, keepdims=True)


def _rounding(x: AnyArray, sizes: AnyArray) -> AnyArray:
    """The step in each variable that changes a function by as much as its rounding does."""
    return _ROUNDING[x.dtype.name] * sizes + last_bit(x)


def _leftover(dtype: np.dtype) -> float:
    """The share of a band that a step may leave. Equalities that disagree by less are not told apart."""
    return float(np.finfo(dtype).eps) ** 0.25


def _residue(c: AnyArray, dtype: np.dtype) -> AnyArray:
    """What cancelling leaves, as in 0.1 + 0.2 − 0.3: a few bits of about ε. No slope need show the terms."""
    xp = library(c)
    size = xp.abs(c)
    size = xp.where(size <= _RESIDUE * np.finfo(dtype).eps, size, 0)
    has_few_bits = xp.frexp(size)[0] * 32 % 1 == 0
    return xp.where(has_few_bits & (dtype == np.float64), 2 * size, 0)
