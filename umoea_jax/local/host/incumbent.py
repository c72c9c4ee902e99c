"""Descents from many starts, and the best of them brought to full precision."""

from __future__ import annotations

import numpy as np

from umoea_jax.local.host.arrays import Vector, dot
from umoea_jax.local.host.box import Range
from umoea_jax.local.host.landing import land
from umoea_jax.local.host.oracle import Asking, Oracle, Point
from umoea_jax.local.host.sqp import PRICE, Goal, Learned, Solution, descend

_SAME = 1e-6  # two values of f this close, relatively, belong to one optimum
_RUNNERS_UP = 6


class Incumbent:
    """The best solutions so far.

    Descents aim at h = 0, which is better conditioned than the band around it. Only the best go on to use
    the band.

    Attributes:
        best: feasible as the run judges it, or else the least violating.
        f: of `best` if that is feasible.
        tried: the values of the integers that have been descended from, in order.
        improvements, repeats: how often a descent has beaten `best`, and how often one has met it again.
        diverged: whether a descent has followed a falling f without end.
    """

    def __init__(self, oracle: Oracle, known: Point) -> None:
        self.oracle = oracle
        feasible = oracle.meets(known)
        self.best = Solution(known, 0.0 if feasible else np.inf, feasible, np.zeros(len(known.c)))
        self.f = known.f if feasible else np.inf
        self.tried: dict[bytes, Vector] = {}
        self.improvements = 0
        self.repeats = 0
        self.diverged = False
        self._level = np.inf if oracle.task.is_equality.any() else self.f  # the best f at h = 0
        self._runners_up: list[Solution] = []
        self._iterations = 100 + 2 * len(known.x)

    @property
    def cutoff(self) -> float:
        """What a descent's f must be below to count as better."""
        return self._level - _doubt(self._level) if self._level < np.inf else np.inf

    def good(self) -> Solution:
        """The best solution or, so that the search does not circle one optimum, a runner-up."""
        rng = self.oracle.rng
        if self._runners_up and rng.random() < 0.4:
            return self._runners_up[rng.integers(len(self._runners_up))]
        return self.best

    def is_new(self, x: Vector) -> bool:
        return self._whole(x)[self.oracle.whole].tobytes() not in self.tried

    def relax(self, x: Vector, box: Range, price: float, learned: Learned | None = None) -> Asking[Solution]:
        """Descend with the integers free to take any value."""
        start = yield from self.oracle.point(box.clip(x))
        confirmations = 0 if learned else 1
        goal = Goal(self.oracle.exact, 1e-5, self._iterations // 2, self.cutoff, price, confirmations)
        return (yield from descend(self.oracle, start, box, goal, learned))

    def improve(
        self, x: Vector, thorough: bool = False, price: float = PRICE, learned: Learned | None = None
    ) -> Asking[Solution]:
        """Descend from x with its integers rounded and held. A `thorough` descent is not given up early."""
        oracle = self.oracle
        x = self._whole(x)
        self.tried[x[oracle.whole].tobytes()] = x[oracle.whole]
        held = oracle.box.fixing(oracle.whole, x)
        narrowed = oracle.narrowed(held)
        box = narrowed or held
        if thorough:
            goal = Goal(oracle.exact, 1e-8, 5 * self._iterations, self.cutoff, price)
        else:
            # Where the linear rows cannot be met, a few steps give a place for tangents.
            goal = Goal(oracle.exact, 1e-8, self._iterations if narrowed else 3, self.cutoff, price)
        start = yield from oracle.point(box.clip(x))
        found = yield from descend(oracle, start, box, goal, learned)

        promising = found.nearly_feasible and found.point.f < self.cutoff
        # Equalities that cannot all be zero may yet fit their band.
        closest = self._level == np.inf and found.violation < 1e-2
        if promising or (closest and (self.f < np.inf or found.violation < 0.9 * self.best.violation)):
            finished = yield from self._finish(found, box)
            self._record(found, finished)
            return finished
        self._record(found, found)
        return found

    def _whole(self, x: Vector) -> Vector:
        return self.oracle.box.clip(np.where(self.oracle.whole, np.round(x), x)) + 0.0

    def _finish(self, found: Solution, box: Range) -> Asking[Solution]:
        """Use the band around the equalities, converge as far as rounding allows, and land.

        A descent can stop short on a Hessian that is too stiff, so it is repeated while that gains.
        """
        oracle = self.oracle
        for _ in range(3):
            again = yield from descend(oracle, found.point, box, Goal(oracle.band, 1e-13, self._iterations))
            landed = (yield from land(oracle, again.point, box)) if again.nearly_feasible else None
            if landed is None and found.feasible and not again.feasible:
                landed = yield from land(oracle, found.point, box)
            if landed is None:
                return found if found.violation <= again.violation else again
            gain = found.point.f - landed.f
            found = Solution(landed, 0.0, True, again.multipliers, found.learned)
            if gain <= _doubt(landed.f) + 2 * dot(np.abs(again.multipliers), oracle.task.allowance):
                break
        return found

    def _record(self, found: Solution, finished: Solution) -> None:
        oracle = self.oracle
        f = found.point.f
        if found.nearly_feasible and abs(f - self._level) <= 100 * _doubt(f):
            self.repeats += 1
        elif found.nearly_feasible and all(abs(f - s.point.f) > 100 * _doubt(f) for s in self._runners_up):
            self._runners_up = sorted([*self._runners_up, found], key=lambda s: s.point.f)[:_RUNNERS_UP]

        if oracle.meets(finished.point):
            band = dot(np.abs(finished.multipliers), oracle.task.allowance) * (finished is not found)
            self._level = min(self._level, f if found.feasible else np.inf, finished.point.f + 2 * band)
            if finished.point.f <= self.f:
                self.improvements += finished.point.f + _doubt(finished.point.f) < self.f
                self.f = finished.point.f
                self.best = finished
        elif self.f == np.inf and finished.violation < self.best.violation:
            self.best = finished
        self.diverged |= found.diverged and self.f < np.inf


def _doubt(f: float) -> float:
    return _SAME * abs(f) + 1e-14
