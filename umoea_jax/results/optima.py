"""Which points are one and the same optimum, and which only share its value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from umoea_jax.results.setup import Setup
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.bounds import extent, least_size

# As shares of a variable's scale. A flat minimum is found to few digits, but its value to all.
_NEAR = 1e-3
_NEAR_AT_ONE_VALUE = 1e-2
_MOST_OPTIMA = 1000


class Optima(NamedTuple):
    """Best first, with the f that is minimised."""

    x: Float[np.ndarray, "n D"]
    f: Float[np.ndarray, " n"]
    met: Int[np.ndarray, " n"]


def distinct_optima(setup: Setup, runs: Outcome, feasible: Bool[np.ndarray, " runs"], best: int) -> Optima:
    """From the ends of all episodes, and the runs' best points.

    A best point counts as met only if none of its run's episodes ended there, as when it had only one.
    """
    ends = runs.ends
    has_ended = ends.met > 0
    is_listed = np.any(has_ended & _is_same(setup, ends.x, runs.x[:, None], _NEAR_AT_ONE_VALUE), axis=1)
    leading = runs.population[:, : max(2, runs.population.shape[1] // 4)]
    has_gathered = _is_same(setup, leading, runs.x[:, None], _NEAR).all(1)
    counts = feasible & ~runs.unbounded & (is_listed | has_gathered | (np.arange(len(feasible)) == best))
    x = np.concatenate([runs.x[counts], ends.x[has_ended]])
    f = np.concatenate([runs.f[counts], ends.f[has_ended]])
    met = np.concatenate([~is_listed[counts], ends.met[has_ended]])

    left = np.argsort(f, kind="stable")
    heads: list[int] = []
    totals = []
    passed = runs.history.f[best]
    while len(left) and len(heads) < _MOST_OPTIMA:
        head = left[0]
        near = np.where(share_value(f[left], f[head], passed), _NEAR_AT_ONE_VALUE, _NEAR)
        is_same = _is_same(setup, x[left], x[head], near[:, None])
        heads.append(head)
        totals.append(max(1, met[left[is_same]].sum()))
        left = left[~is_same]
    return Optima(x[heads], f[heads], np.array(totals, np.int64))


def share_value(
    f: Float[np.ndarray, " n"], best: float, passed: Float[np.ndarray, " marks"]
) -> Bool[np.ndarray, " n"]:
    """To 6 digits. A value near zero has none of its own, so it is judged by those that its run `passed`."""
    size = np.abs(passed[np.isfinite(passed)]).max(initial=0)
    return np.isclose(f, best, rtol=1e-6, atol=1e-8 * min(1, size))


def gaps(setup: Setup, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, " D"]:
    """How far apart the points lie in each variable, where 1 or more is far: 1% of its scale, or a decade."""
    lower = np.array(setup.lower)
    upper = np.array(setup.upper)
    least = np.abs(points).min(0).astype(float)
    most = np.abs(points).max(0).astype(float)
    scale = _scale(setup, most)
    spread = np.ptp(points, axis=0)
    # On its way to an optimum at zero, a variable passes decades that mean nothing.
    noise = scale * np.select([least_size(lower, upper) > 0, (lower == 0) | (upper == 0)], [0, 1e-7], 1e-4)
    with np.errstate(all="ignore"):
        decades = np.nan_to_num(np.log10(most / np.maximum(least, noise)))
        continuous = np.maximum(np.nan_to_num(spread / (_NEAR_AT_ONE_VALUE * scale)), decades)
    return np.where(setup.variables.discrete, 100 * (spread > 0), continuous)


def _scale(setup: Setup, x: Float[np.ndarray, "*n D"]) -> Float[np.ndarray, "*n D"]:
    """A variable's range, but no more than its own size or 1: a generous box says nothing of what is near."""
    return np.minimum(extent(x, np.array(setup.lower), np.array(setup.upper)), np.maximum(np.abs(x), 1))


def _is_same(
    setup: Setup, x: Float[np.ndarray, "*n D"], other: Float[np.ndarray, "*n D"], near: float | np.ndarray
) -> Bool[np.ndarray, " *n"]:
    allowed = np.where(setup.variables.discrete, 0, near * _scale(setup, other))
    return np.all(np.abs(x - other) <= allowed, axis=-1)
