"""Which points are one and the same optimum, and which only share its value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from umoea_jax.ranking.significance import zero_level
from umoea_jax.results.setup import Setup
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.bounds import FAR, extent, is_wide, last_bit, least_size, offset, own_size

# As shares of a variable's scale. A flat minimum is found to few digits, but its value to all.
_NEAR = 1e-3
_NEAR_AT_ONE_VALUE = 1e-2
_LAST_BITS = 32  # of a variable, by which answers may differ for the margins that they leave
_MOST_OPTIMA = 1000


class Optima(NamedTuple):
    """Best first, with the f that is minimised."""

    x: Float[np.ndarray, "n D"]
    f: Float[np.ndarray, " n"]
    met: Int[np.ndarray, " n"]


def distinct_optima(setup: Setup, runs: Outcome, feasible: Bool[np.ndarray, " runs"], best: int) -> Optima:
    """From the ends of all episodes, and the runs' best points.

    A search also comes to rest at kinks and in flat valleys. So a point is listed only if it has the best
    value, or its derivatives show an optimum, or several runs agree on it. Kinks on the way to the best point
    stop several runs too, so that value must be clearly another.
    A best point counts as met only if none of its run's episodes ended there, as when it had only one.
    A run that was stopped at the target might have come to rest anywhere, and counts toward the best point.
    """
    ends = runs.ends
    has_ended = ends.met > 0
    is_listed = np.any(has_ended & _is_same(setup, ends.x, runs.x[:, None], _NEAR_AT_ONE_VALUE), axis=1)
    leading = runs.population[:, : max(2, runs.population.shape[1] // 4)]
    has_gathered = _is_same(setup, leading, runs.x[:, None], _NEAR).all(1)
    is_best = np.arange(len(feasible)) == best
    is_cut_off = runs.reached_target & ~is_listed & ~is_best
    counts = feasible & ~runs.unbounded & ~is_cut_off & (is_listed | has_gathered | is_best)
    x = np.concatenate([runs.x[counts], ends.x[has_ended]])
    f = np.concatenate([runs.f[counts], ends.f[has_ended]])
    met = np.concatenate([(~is_listed + is_best * is_cut_off.sum())[counts], ends.met[has_ended]])
    run = np.concatenate([np.flatnonzero(counts), np.nonzero(has_ended)[0]])
    zero = zero_of(setup, runs, best)
    is_shown = np.append(np.zeros(counts.sum(), bool), ends.is_stationary[has_ended])
    is_shown |= share_value(f, runs.f[best], zero)

    is_zero = _is_zero(setup, x, x[met > 0])
    left = np.argsort(f, kind="stable")
    heads: list[int] = []
    totals = []
    for _ in range(_MOST_OPTIMA):
        if not len(left):
            break
        head = left[0]
        is_level = share_value(f[left], f[head], zero)
        near = np.where(is_level, _NEAR_AT_ONE_VALUE, _NEAR)[:, None]
        is_at_landmark = is_zero[left] & is_zero[head] & (np.abs(x[left] - x[head]) < 2 * _small(setup))
        near = np.where(is_level[:, None] & is_at_landmark, np.inf, near)
        is_same = _is_same(setup, x[left], x[head], near)
        witnesses = len(set(run[left[is_same & is_level]]))
        is_agreed = witnesses >= max(2, len(feasible) / 10) and not np.isclose(f[head], runs.f[best], 0.01, 0)
        if is_agreed or is_shown[left[is_same]].any():
            heads.append(head)
            totals.append(max(1, met[left[is_same]].sum()))
        left = left[~is_same]
    return Optima(x[heads], f[heads], np.array(totals, np.int64))


def share_value(f: Float[np.ndarray, " n"], best: float, zero: float) -> Bool[np.ndarray, " n"]:
    """Whether each f equals the best to 6 digits, or differs from it by what is as good as `zero`."""
    return np.isclose(f, best, rtol=1e-6, atol=zero)


def zero_of(setup: Setup, runs: Outcome, best: int) -> float:
    """The |f| that is zero to 6 digits, by the way that the best run came; see `zero_level`.

    Where a variable is large beside its range, so is what its last bits are worth to f.
    """
    history = runs.history
    is_new = np.isfinite(history.f[best]) & (np.diff(history.f[best], prepend=np.nan) != 0)
    x, f = (field[best][is_new].astype(float) for field in (history.x, history.f))
    sizes = own_size(x, np.array(setup.lower), np.array(setup.upper))
    zeros = np.zeros(len(f))
    for k in range(len(f)):
        levels, is_far = zero_level(x[:k], f[:k], x[k], sizes[k])
        # A step from one zero to another shows nothing.
        telling = levels[is_far & (np.abs(f[:k]) > zeros[:k])]
        zeros[k] = telling.min() if len(telling) else 0
    return max(float(zeros[-1:].sum()), _worth_of_last_bits(setup, x, f, np.finfo(runs.x.dtype).eps))


def _worth_of_last_bits(
    setup: Setup, x: Float[np.ndarray, "n D"], f: Float[np.ndarray, " n"], eps: float
) -> float:
    """By the typical slope on a run's way. It is 0 while the answer lies within a range's length of zero."""
    ranges = extent(x[-1:], np.array(setup.lower), np.array(setup.upper))
    ranges = np.where((ranges > 0) & ~setup.variables.discrete, ranges, np.inf)
    distances = (np.abs(x - x[-1:]) / ranges).max(-1, initial=0)
    slopes = np.abs(f - f[-1:])[distances > _NEAR] / distances[distances > _NEAR]
    beyond = np.max(np.abs(x[-1:]) / ranges - 1, initial=0)
    return float(_LAST_BITS * eps * beyond * np.median(slopes)) if len(slopes) else 0.0


def gaps(setup: Setup, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, " D"]:
    """How far apart the points lie in each variable, where 1 or more is far: 1% of its scale, or a decade."""
    lower = np.array(setup.lower)
    upper = np.array(setup.upper)
    offsets = _offset(setup, points)
    least, most = offsets.min(0), offsets.max(0)
    scale = _scale(setup, points).max(0)
    spread = np.ptp(points, axis=0)
    # On its way to an optimum at a landmark, a variable passes decades that mean nothing.
    is_logarithmic = is_wide(lower, upper) & (least_size(lower, upper) > 0)
    is_by_a_bound = np.minimum(points - lower, upper - points).min(0) <= least
    shares = np.select([is_logarithmic, is_by_a_bound], [0, 1e-7], 1e-4)
    noise = shares * np.maximum(scale, 100 * _small(setup)) + _LAST_BITS * last_bit(points).max(0)
    is_at_landmark = _is_zero(setup, points, points).all(0) & (spread < 2 * _small(setup))
    spread = np.where(is_at_landmark & ~setup.variables.discrete, 0, spread)
    with np.errstate(all="ignore"):
        decades = np.nan_to_num(np.log10(most / np.maximum(least, noise)))
        continuous = np.maximum(np.nan_to_num(spread / (_NEAR_AT_ONE_VALUE * scale)), decades)
    return np.where(setup.variables.discrete, 100 * (spread > 0), continuous)


def _is_zero(
    setup: Setup, points: Float[np.ndarray, "n D"], findings: Float[np.ndarray, "k D"]
) -> Bool[np.ndarray, "n D"]:
    """Which entries lie at a landmark of their range, to 3 digits of that range.

    In a generous box all are that near. So none counts if separate `findings` repeat the variable's digits.
    """
    lower = np.array(setup.lower)
    upper = np.array(setup.upper)
    small = _small(setup)
    # Rounding leaves residues that repeat, too.
    offsets, residue = _offset(setup, findings), 1e-6 * extent(findings, lower, upper)
    is_telling = (offsets < small) & (offsets > residue + _LAST_BITS * last_bit(findings))
    values = np.sort(np.where(is_telling, findings, np.nan), axis=0)
    repeats = np.sum(np.diff(values, axis=0) < 1e-5 * _offset(setup, values[1:]), axis=0)
    return (_offset(setup, points) < small) & (3 * repeats <= is_telling.sum(0))


def _small(setup: Setup) -> Float[np.ndarray, " D"]:
    """A thousandth of each variable's range. Of a wide range, only the part around zero counts."""
    below, above = -np.array(setup.lower), np.array(setup.upper)
    nearer, further = np.minimum(below, above), np.maximum(below, above)
    reach = np.where(nearer == 0, further / 2, nearer)
    reach = np.where(is_wide(-below, above), reach, below / 2 + above / 2)
    return 2 * _NEAR * np.where((reach > 0) & (reach < FAR), reach, 0)


def _scale(setup: Setup, x: Float[np.ndarray, "*n D"]) -> Float[np.ndarray, "*n D"]:
    """A variable's range, but no more than its offset or 1: a generous box says nothing of what is near."""
    return np.minimum(
        extent(x, np.array(setup.lower), np.array(setup.upper)), np.maximum(_offset(setup, x), 1)
    )


def _offset(setup: Setup, x: Float[np.ndarray, "*n D"]) -> Float[np.ndarray, "*n D"]:
    """How far x lies from a landmark of its range, or from zero if the range is wide."""
    lower, upper = np.array(setup.lower), np.array(setup.upper)
    return np.where(is_wide(lower, upper), np.abs(x), offset(x, lower, upper))


def _is_same(
    setup: Setup, x: Float[np.ndarray, "*n D"], other: Float[np.ndarray, "*n D"], near: float | np.ndarray
) -> Bool[np.ndarray, " *n"]:
    allowed = np.where(
        setup.variables.discrete, 0, near * _scale(setup, other) + _LAST_BITS * last_bit(other)
    )
    return np.all(np.abs(x - other) <= allowed, axis=-1)
