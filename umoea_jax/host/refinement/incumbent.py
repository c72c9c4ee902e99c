"""Descents from many starts, and the best of them brought to full precision."""

from __future__ import annotations

import numpy as np

from umoea_jax.host.refinement.arrays import Vector, dot
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.plateau import off_plateau
from umoea_jax.host.refinement.protocol import EvaluatedPoint
from umoea_jax.host.refinement.restoration import restore_feasibility
from umoea_jax.host.refinement.sqp import ELASTIC_WEIGHT, Solution, Termination, WarmStart, descend

_SAME = 1e-6  # two values of f this close, relatively, belong to one optimum
# Precisions of f: a relaxation only guides, a trial must tell optima apart, and the last is the answer.
_RELAXED, _TRIAL, _FINAL = 1e-5, 1e-8, 1e-14
_FROM_A_RUNNER_UP = 0.4  # the share of the moves
_IN_REACH = 1e-2  # a violation that the equalities' band may yet make up for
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

    def __init__(self, oracle: HostOracle, known: EvaluatedPoint) -> None:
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
        return self._level - self._tolerance(self._level) if self._level < np.inf else np.inf

    def good(self) -> Solution:
        """The best solution or, so that the search does not circle one optimum, a runner-up."""
        rng = self.oracle.rng
        if self._runners_up and rng.random() < _FROM_A_RUNNER_UP:
            return self._runners_up[rng.integers(len(self._runners_up))]
        return self.best

    def is_new(self, x: Vector) -> bool:
        return self._rounded(x)[self.oracle.is_integer].tobytes() not in self.tried

    def relax(
        self, x: Vector, box: Range, elastic_weight: float, warm_start: WarmStart | None = None
    ) -> Refining[Solution]:
        """Descend with the integers free to take any value."""
        start = yield from self.oracle.point(box.clip(x))
        confirmations = 0 if warm_start else 1
        goal = Termination(
            self.oracle.exact, _RELAXED, self._iterations // 2, self.cutoff, elastic_weight, confirmations
        )
        return (yield from descend(self.oracle, start, box, goal, warm_start))

    def improve(
        self,
        x: Vector,
        thorough: bool = False,
        elastic_weight: float = ELASTIC_WEIGHT,
        warm_start: WarmStart | None = None,
    ) -> Refining[Solution]:
        """Descend from x with its integers rounded and held. A `thorough` descent is not given up early."""
        oracle = self.oracle
        x = self._rounded(x)
        self.tried[x[oracle.is_integer].tobytes()] = x[oracle.is_integer]
        held = oracle.box.fixing(oracle.is_integer, x)
        narrowed = oracle.narrowed(held)
        box = narrowed or held
        if thorough:
            goal = Termination(oracle.exact, _TRIAL, 5 * self._iterations, self.cutoff, elastic_weight)
        else:
            # Where the linear rows cannot be met, a few steps give a place for tangents.
            goal = Termination(
                oracle.exact, _TRIAL, self._iterations if narrowed else 3, self.cutoff, elastic_weight
            )
        # A tiny lower bound may be the start of many decades that matter, or only a guard against 1/0.
        goal = goal._replace(relative=bool(oracle.logarithmic.any()) and oracle.rng.random() < 0.5)
        start = yield from oracle.point(box.clip(x))
        found = yield from descend(oracle, start, box, goal, warm_start)
        if found.diverged:
            if self.f == np.inf and not oracle.meets(found.point):
                yield from self._restore_nearer(start.x, box)
            self.diverged = self.f < np.inf or oracle.meets(found.point)
            return found

        promising = found.nearly_feasible and found.point.f < self.cutoff
        promising |= (
            thorough and found.nearly_feasible and found.point.f <= self._level + self._tolerance(self._level)
        )
        closest = self._level == np.inf and found.violation < _IN_REACH
        if promising or (closest and (self.f < np.inf or found.violation < 0.9 * self.best.violation)):
            # What an equality pins between its bounds may still move within the band.
            on_bound = (found.point.x == held.lower) | (found.point.x == held.upper)
            finished = yield from self._finish(found, held.fixing(on_bound & ~box.free, found.point.x))
            self._record(found, finished)
            if self.best is finished:
                yield from oracle.settle(finished.point, finished.multipliers)
            return finished
        self._record(found, found)
        return found

    def _restore_nearer(self, x: Vector, box: Range) -> Refining[None]:
        """Look for a feasible point where rounding is still finer than the tolerances."""
        oracle = self.oracle
        near = Range(box.clip(np.full(len(x), -1e6)), box.clip(np.full(len(x), 1e6)))
        start = yield from oracle.point(near.clip(x))
        found = yield from descend(oracle, start, near, Termination(oracle.exact))
        if found.nearly_feasible and (
            restored := (yield from restore_feasibility(oracle, found.point, near))
        ):
            self._record(found, found._replace(point=restored))

    def _rounded(self, x: Vector) -> Vector:
        return self.oracle.box.clip(np.where(self.oracle.is_integer, np.round(x), x)) + 0.0

    def _finish(self, found: Solution, box: Range) -> Refining[Solution]:
        """Use the equalities' band, converge as far as rounding allows, and restore feasibility.

        A descent can stop short on a Hessian that is too stiff, so it is repeated while that gains. More
        follow for variables that lie on a plateau or have come out tiny, and for an f that has.
        """
        oracle = self.oracle
        for _ in range(3):
            f = found.point.f
            found = yield from self._converge(found, box)
            band = dot(np.abs(found.multipliers), oracle.band.upper)
            if not oracle.meets(found.point) or f - found.point.f <= self._tolerance(f) + 2 * band:
                break
        for _ in range(3):
            escaped = (yield from off_plateau(oracle, found, box)) if oracle.meets(found.point) else None
            if escaped is None:
                break
            found = yield from self._converge(found, box, start=(yield from oracle.point(escaped)))
        x = found.point.x
        tiny = (oracle.scale(x, relative=True) < 1e-3 * oracle.scale(x)) & (box.lower < x) & (x < box.upper)
        if tiny.any() and oracle.meets(found.point):
            found = yield from self._converge(found, box, relative=True)
        is_at_zero = abs(found.point.f) < oracle.step * oracle.usual_f
        if is_at_zero and not oracle.task.autodiff and oracle.meets(found.point):
            # At the tip of a cone, such as a norm's, differences see no finer than their step.
            step = oracle.step
            oracle.step = oracle.eps**0.7
            found = yield from self._converge(found, box)
            oracle.step = step
        return found

    def _converge(
        self, found: Solution, box: Range, relative: bool = False, start: EvaluatedPoint | None = None
    ) -> Refining[Solution]:
        """The better of a solution and of one more descent, from it or `start`, feasible if it can be."""
        oracle = self.oracle
        limits = oracle.exact if oracle.task.exact and found.violation < 1e-7 else oracle.band
        goal = Termination(limits, _FINAL, self._iterations, relative=relative)
        again = yield from descend(oracle, start or found.point, box, goal)
        self.diverged |= again.diverged and self.f < np.inf
        restored = (
            (yield from restore_feasibility(oracle, again.point, box)) if again.nearly_feasible else None
        )
        if restored is None and found.feasible and not again.feasible:
            restored = yield from restore_feasibility(oracle, found.point, box)
        if oracle.meets(found.point) and (restored is None or self._is_worse(restored, found.point, again)):
            return found
        if restored is None:
            return found if found.violation <= again.violation else again
        return Solution(restored, 0.0, True, again.multipliers, found.warm_start)

    def _is_worse(self, point: EvaluatedPoint, other: EvaluatedPoint, reference: Solution) -> bool:
        merit, rival = (self.oracle.merit(p, reference.multipliers) for p in (point, other))
        # Rounding in f must not keep a point that is further from h = 0.
        return merit > rival + self.oracle.task.exact * self.oracle.rounding * abs(rival)

    def _record(self, found: Solution, finished: Solution) -> None:
        oracle = self.oracle
        f = found.point.f
        if found.nearly_feasible and abs(f - self._level) <= 100 * self._tolerance(f):
            self.repeats += 1
        elif found.nearly_feasible and all(
            abs(f - s.point.f) > 100 * self._tolerance(f) for s in self._runners_up
        ):
            self._runners_up = sorted([*self._runners_up, found], key=lambda s: s.point.f)[:_RUNNERS_UP]

        if oracle.meets(finished.point):
            band = dot(np.abs(finished.multipliers), oracle.band.upper) * (finished is not found)
            self._level = min(self._level, f if found.feasible else np.inf, finished.point.f + 2 * band)
            if self.f == np.inf or not self._is_worse(finished.point, self.best.point, finished):
                self.improvements += finished.point.f + self._tolerance(finished.point.f) < self.f
                self.f = finished.point.f
                self.best = finished
        elif self.f == np.inf and finished.violation < self.best.violation:
            self.best = finished

    def _tolerance(self, f: float) -> float:
        return _SAME * abs(f) + 1e-14 * min(self.oracle.usual_f, 1)
