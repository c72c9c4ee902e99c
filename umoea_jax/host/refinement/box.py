"""Bounds on variables or rows, and what linear rows imply about them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from umoea_jax.host.refinement.arrays import HostMask, Matrix, Vector

_ROUNDS = 12  # of tightening, which may converge without ever ending
_ROUNDING = 1e-9  # of a row's terms; derivatives that come from differences are no better


class Range(NamedTuple):
    lower: Vector
    upper: Vector

    @property
    def free(self) -> HostMask:
        return self.lower < self.upper

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def excess(self, x: Vector) -> Vector:
        """How far each entry lies outside."""
        return np.maximum(np.maximum(x - self.upper, self.lower - x), 0.0)

    def fixing(self, which: HostMask, x: Vector) -> Range:
        return Range(np.where(which, x, self.lower), np.where(which, x, self.upper))

    def take(self, which: HostMask) -> Range:
        return Range(self.lower[which], self.upper[which])

    def from_origin(self, origin: Vector, unit: Vector | float = 1.0) -> Range:
        return Range((self.lower - origin) / unit, (self.upper - origin) / unit)


class LinearRows:
    """The constraints `limits.lower ≤ matrix @ x ≤ limits.upper`, each side as a sparse row of its own."""

    def __init__(self, matrix: Matrix, limits: Range) -> None:
        sides = np.concatenate([limits.upper, -limits.lower])
        stacked = np.concatenate([matrix, -matrix])[np.isfinite(sides)]
        self._limit = sides[np.isfinite(sides)]
        self._row, self._column = np.nonzero(stacked)
        self._weight = stacked[self._row, self._column]

    def tighten(self, box: Range, is_integer: HostMask) -> Range | None:
        """The box without what one row alone rules out, or None if that leaves nothing."""
        rising = self._weight > 0
        for _ in range(_ROUNDS):
            reach, error = self._reach(box)
            slack = np.where(rising, error, -error)
            rounded = np.where(rising, np.floor(reach + slack), np.ceil(reach + slack))
            reach = np.where(is_integer[self._column], rounded, reach)
            lower = box.lower.copy()
            upper = box.upper.copy()
            np.minimum.at(upper, self._column[rising], reach[rising])
            np.maximum.at(lower, self._column[~rising], reach[~rising])

            doubt = np.zeros_like(lower)
            np.maximum.at(doubt, self._column, np.where(np.isfinite(reach), error, 0))
            if (lower - upper > np.where(is_integer, 0, doubt)).any():
                return None
            # Bounds that meet do so on the one that was there, so that x ≤ M·0 leaves exactly 0.
            meeting = np.where(lower == box.lower, lower, box.clip(upper))
            size = np.minimum(np.abs(lower), np.abs(upper))
            tighter = Range(lower, upper).fixing(upper - lower <= 1e-13 * size, meeting)
            if not (tighter.upper - tighter.lower < 0.9 * (box.upper - box.lower)).any():
                return tighter
            box = tighter
        return box

    def _reach(self, box: Range) -> tuple[Vector, Vector]:
        """How far each entry's variable can go while the rest of its row is least, and the error of that."""
        least = self._weight * np.where(self._weight > 0, box.lower[self._column], box.upper[self._column])
        endless = np.abs(least) > 1e15
        least = np.where(endless, 0, least)
        room = self._limit[self._row] - (self._row_sums(least) - least)
        room = np.where(self._row_sums(endless * 1.0) > endless, np.inf, room)
        terms = np.abs(self._limit[self._row]) + self._row_sums(np.abs(least))
        return room / self._weight, _ROUNDING * terms / np.abs(self._weight)

    def _row_sums(self, entries: Vector) -> Vector:
        return np.bincount(self._row, entries, len(self._limit))[self._row]
