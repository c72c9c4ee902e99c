"""Sequential quadratic programming for many variables and constraints.

Line-search SQP with an ℓ1 merit function and a second-order correction (Nocedal and Wright, chapter 18).
As in SNOPT (Gill, Murray and Saunders, 2005), BFGS covers only the variables that enter nonlinearly, and
rows turn elastic when they contradict each other or their multipliers grow too large.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from umoea_jax.host.refinement.arrays import Mask, Matrix, Vector, dot, largest, times
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.hessian import Full, Limited, LowRank, learn
from umoea_jax.host.refinement.oracle import Asking, Oracle, Point
from umoea_jax.host.refinement.subproblem import DENSE_UP_TO, Step, Subproblem
from umoea_jax.support.bounds import bottomless

PRICE = 100.0  # of breaking a row, in sizes of f for each size of the row
_LINEAR_PRICE = 1e3
_MAX_PRICE = 1e5
_NEARLY = 1e-5  # a violation that a few more steps remove

# Lengths are in scales of the variables.
_FIRST_STEP = 0.3
_MAX_RADIUS = 10.0
_LINEAR_REACH = 1e3  # of a step in a variable that enters linearly
_RIDGE = 1e-7  # the curvature lent to such a variable
_DRIFT = 1e3  # the Hessian is forgotten once a scale has changed by this factor

_PROBES = 10
_WINDOW = 12  # steps in which there must be progress


class Learned(NamedTuple):
    """The Hessian of an earlier descent over some variables, which gives a similar one a head start."""

    variables: Mask
    hessian: Matrix


class Solution(NamedTuple):
    """Where a descent ended. `violation` is the worst row's, in units of what that row can change."""

    point: Point
    violation: float
    feasible: bool
    multipliers: Vector
    learned: Learned | None = None
    diverged: bool = False

    @property
    def nearly_feasible(self) -> bool:
        return self.violation < _NEARLY


class Goal(NamedTuple):
    """When a descent may stop.

    Attributes:
        precision: of f, relative to its size.
        cutoff: a descent that is settling well above this f is of no interest.
        price: of breaking a nonlinear row at first. A low one lets f lead, and the rows follow.
        confirmations: further steps that must promise as little.
        relative: whether to measure each variable by its own size, however small.
    """

    limits: Range
    precision: float = 1e-8
    iterations: int = 200
    cutoff: float = np.inf
    price: float = PRICE
    confirmations: int = 1
    relative: bool = False


def descend(
    oracle: Oracle, start: Point, box: Range, goal: Goal, learned: Learned | None = None
) -> Asking[Solution]:
    """A local minimum near `start`, which must lie in the box; failing that, a point of least violation."""
    if not (start.finite and box.free.any()):
        worst = largest(oracle.band.excess(start.c) / (1 + np.abs(start.c))) if start.finite else np.inf
        return Solution(start, worst, worst <= 1e-12, np.zeros(len(start.c)))
    return (yield from _Descent(oracle, start, box, goal).run(learned))


class _Descent:
    """The state of one descent. Its vectors hold the free variables, in the problem's own units."""

    def __init__(self, oracle: Oracle, start: Point, box: Range, goal: Goal) -> None:
        self.oracle = oracle
        self.goal = goal
        self.point = start
        self.free = box.free
        self.box = box.take(self.free)
        self.multipliers = np.zeros(len(start.c))
        self.penalty = np.zeros(len(start.c))
        self.row_size = np.zeros(len(start.c))
        self.f_size = 0.0
        self.active: Vector | None = None  # the last subproblem's multipliers
        self.price = goal.price
        self.radius = 1.0  # the longest step of a variable that enters nonlinearly
        self.calm = 0  # steps in a row that promised next to nothing
        self.trail: list[tuple[float, float]] = []  # f and the violation at each step
        self.tolerance = max(1e-11, 4 * oracle.rounding)

    def run(self, learned: Learned | None) -> Asking[Solution]:
        yield from self._linearise()
        self._forget()
        if learned:
            self._recall(learned)
        for _ in range(self.goal.iterations):
            subproblem = self._subproblem()
            step = subproblem.solve(self.active)
            if step is None:
                break
            self.oracle.work += step.work
            expected = self._adopt(step)
            if self._settled(step, expected) or self._diverged():
                break

            blocked = step.broken and expected <= 0.03 * dot(self.penalty, self.limits.excess(self.point.c))
            if (blocked and not self._feasible()) or self._stalled():
                if self._feasible() or self.price >= _MAX_PRICE:
                    break
                self._raise_price()
                if not blocked:
                    self._forget()
            elif moved := (yield from self._search_line(subproblem, step, max(expected, 0.0))):
                yield from self._move(moved)
            elif self.lessons > 0 or self.radius > 1e-6:
                # The Hessian may be what misleads, or the length of the step.
                self.radius = min(self.radius, largest(step.d)) * 1e-2
                self._forget()
            else:
                break
        return Solution(
            self.point,
            self._violation(),
            self._feasible(),
            self.multipliers,
            self._learned(),
            self._diverged(),
        )

    def _linearise(self) -> Asking[None]:
        oracle = self.oracle
        x = self.point.x
        slopes = yield from oracle.slopes(self.point, self.free, self.goal.relative)
        self.terms = np.abs(self.point.values) + times(np.abs(slopes), np.abs(x))
        self.slopes: Matrix = slopes[:, self.free]
        self.scale = oracle.scale(x, self.goal.relative)[self.free]
        self.scaled = self.slopes * self.scale
        sizes = np.abs(self.scaled).max(1)
        self.movable = sizes[1:] > np.where(oracle.task.exact, 1, 1e-6) * oracle.band.upper
        # Sizes fall gradually: a slope that vanishes says nothing of its function's units.
        self.f_size = max(sizes[0], 0.3 * self.f_size) or 1.0
        excess = self.goal.limits.excess(self.point.c)
        self.row_size = np.maximum(np.maximum(sizes[1:], 0.3 * self.row_size), 1e-3 * excess)
        self.row_size[self.row_size == 0] = 1.0
        self.limits = inside(self.goal.limits, oracle.rounding * self.terms[1:] * self.movable)

    def _forget(self) -> None:
        self.curved = self.oracle.curved[self.free]
        diagonal = self.f_size / (_FIRST_STEP * self.scale[self.curved] ** 2)
        self.hessian = Full(diagonal) if len(self.scale) <= DENSE_UP_TO else Limited(diagonal)
        self.first_scale = self.scale
        self.lessons = 0

    def _covered(self) -> Mask:
        """The problem's variables that the Hessian covers."""
        covered = self.free.copy()
        covered[self.free] = self.curved
        return covered

    def _learned(self) -> Learned | None:
        if isinstance(self.hessian, Full) and self.lessons > 0 and self._violation() < 1e-4:
            return Learned(self._covered(), self.hessian.matrix)
        return None

    def _recall(self, learned: Learned) -> None:
        covered = self._covered()
        here = learned.variables[covered]
        there = covered[learned.variables]
        if isinstance(self.hessian, Full) and here.any():
            self.hessian.matrix[np.ix_(here, here)] = learned.hessian[np.ix_(there, there)]
            self.lessons = 4

    def _subproblem(self) -> Subproblem:
        """In units of the variables' scales, with f and each row divided by its size."""
        n = len(self.scale)
        scale = self.scale[self.curved] / np.sqrt(self.f_size)
        hessian: Matrix | LowRank
        if isinstance(self.hessian, Full):
            hessian = np.zeros((n, n))
            hessian[np.ix_(self.curved, self.curved)] = self.hessian.matrix * scale * scale[:, None]
            ridge = np.where(self.curved, 1e-10 + 1e-9 * hessian.diagonal(), _RIDGE)
        else:
            root, basis, core = self.hessian.matrix
            hessian = LowRank(np.zeros(n), np.zeros((n, len(core))), core)
            hessian.root[self.curved] = root * scale
            hessian.basis[self.curved] = basis
            ridge = np.full(n, 1e-10)
        reach = np.where(self.curved, self.radius, _LINEAR_REACH)
        room = self.box.from_origin(self.point.x[self.free], self.scale)
        return Subproblem(
            hessian,
            ridge,
            self.scaled[0] / self.f_size,
            self.scaled[1:][self.movable] / self.row_size[self.movable, None],
            self._row_room(self.point.c),
            Range(np.maximum(room.lower, -reach), np.minimum(room.upper, reach)),
            np.where(self.oracle.curved_rows[1:], self.price, max(10 * self.price, _LINEAR_PRICE))[
                self.movable
            ],
            self.tolerance,
        )

    def _row_room(self, c: Vector) -> Range:
        return self.limits.from_origin(c, self.row_size).take(self.movable)

    def _adopt(self, step: Step) -> float:
        """Take the step's multipliers. Returns the fall in merit that it promises."""
        self.active = step.multipliers
        self.multipliers = np.zeros(len(self.row_size))
        self.multipliers[self.movable] = step.multipliers[len(self.scale) :]
        self.multipliers *= self.f_size / self.row_size
        needed = np.abs(self.multipliers) * (1.0 if step.broken else 1.3)
        self.penalty = np.maximum(needed, (self.penalty + needed) / 2)
        change = times(self.scaled, step.d)
        fall = self.limits.excess(self.point.c) - self.limits.excess(self.point.c + change[1:])
        return dot(self.penalty, fall) - change[0]

    def _search_line(self, subproblem: Subproblem, step: Step, expected: float) -> Asking[Point | None]:
        d = step.d * self.scale
        length = largest(step.d[self.curved])
        t = 1.0
        for _ in range(_PROBES):
            trial = yield from self._at(t * d)
            rise = self._rise(trial)
            wanted = self._noise() - 1e-4 * t * expected
            if rise <= wanted:
                longer = min(max(self.radius, 3 * length), _MAX_RADIUS)
                self.radius = longer if t == 1 else max(2 * t * length, 0.1 * self.radius)
                return trial
            rows_to_blame = rise < np.inf and 2 * (trial.f - self.point.f) < rise - expected
            if t == 1 and rows_to_blame and not step.broken:
                corrected = yield from self._corrected(subproblem, trial.c - times(self.slopes[1:], d))
                if corrected and self._rise(corrected) <= wanted:
                    return corrected
            # The parabola through what was expected and what was found has its minimum here.
            t *= np.clip(0.5 * t * expected / (t * expected + rise), 0.1, 0.5) if rise < np.inf else 0.3
        return None

    def _corrected(self, subproblem: Subproblem, bent: Vector) -> Asking[Point | None]:
        """The second-order correction: the step again, from rows that include their curvature along it."""
        step = subproblem._replace(limits=self._row_room(bent)).solve_unbroken(self.active)
        if step is None:
            return None
        self.oracle.work += step.work / 2
        return (yield from self._at(step.d * self.scale))

    def _at(self, d: Vector) -> Asking[Point]:
        x = self.point.x.copy()
        x[self.free] = onto_bounds(x[self.free] + d, self.box, 1e-12 * np.abs(d))
        return (yield from self.oracle.point(x))

    def _move(self, point: Point) -> Asking[None]:
        step = (point.x - self.point.x)[self.free]
        before = self.slopes
        movable = self.movable
        self.point = point
        yield from self._linearise()
        if (movable != self.movable).any():
            self.active = None
        drift = largest(np.log(self.scale / self.first_scale)[self.curved])
        if (self.oracle.curved[self.free] != self.curved).any() or drift > np.log(_DRIFT):
            self._forget()
            return
        change = times((self.slopes - before).T, np.concatenate([[1.0], self.multipliers]))
        learn(self.hessian, step[self.curved], change[self.curved], first=self.lessons == 0)
        self.lessons += 1

    def _rise(self, trial: Point) -> float:
        """How much worse the merit function is at the trial."""
        if not trial.finite:
            return np.inf
        worse = self.limits.excess(trial.c) - self.limits.excess(self.point.c)
        return trial.f - self.point.f + dot(self.penalty, worse)

    def _noise(self) -> float:
        return 4 * self.oracle.eps * (self.terms[0] + dot(self.penalty, self.terms[1:]))

    def _violation(self) -> float:
        excess = self.goal.limits.excess(self.point.c)
        settled = ~self.movable & (self.oracle.band.excess(self.point.c) == 0)
        return largest((excess / self.row_size)[~settled])

    def _feasible(self) -> bool:
        """Whether the point is as good as feasible, which landing will make exact."""
        return self._violation() <= 100 * self.tolerance

    def _settled(self, step: Step, expected: float) -> bool:
        """Whether the descent has converged, or is about to, too far above the cutoff to matter."""
        slight = expected <= self._noise() + self.goal.precision * abs(self.point.f)
        self.calm = self.calm + 1 if slight else 0
        length = largest(step.d)
        hopeless = length < 0.01 and 1e3 * abs(expected) < self.point.f - self.goal.cutoff
        if self._feasible():
            return hopeless or self.calm > self.goal.confirmations or length < self.oracle.eps
        return hopeless and self.lessons > 3 and self._violation() < _NEARLY

    def _diverged(self) -> bool:
        """Whether f is about to overflow, or is still falling where a missing bound's stand-in stops x."""
        task = self.oracle.task
        f = self.point.f
        if self.active is None or not (self.oracle.wide.any() and self._violation() < _NEARLY):
            return False
        x = self.point.x[self.free]
        above = (x == self.box.upper) & (task.upper[self.free] == np.inf)
        below = (x == self.box.lower) & (task.lower[self.free] == -np.inf)
        pressure = self.f_size * dot(self.active[: len(x)], above * 1.0 - below)
        return f < bottomless(task.dtype) or pressure > 1e-3 * max(abs(f), self.oracle.central_f)

    def _raise_price(self) -> None:
        self.price *= 5 if self.price < PRICE else 100
        self.calm = 0
        self.trail.clear()

    def _stalled(self) -> bool:
        """Whether neither f nor the violation has fallen for a while."""
        self.trail.append((self.point.f, float((self.limits.excess(self.point.c) / self.row_size).sum())))
        if self.calm > 4 or len(self.trail) < 2 * _WINDOW:
            return self.calm > 4
        f_before, violation_before = np.min(self.trail[-2 * _WINDOW : -_WINDOW], axis=0)
        f, violation = np.min(self.trail[-_WINDOW:], axis=0)
        if violation < 0.8 * violation_before and not self._feasible():
            return False
        worthwhile = max(10 * self.goal.precision * abs(f), self._noise(), 0.01 * (f - self.goal.cutoff))
        return f_before - f <= worthwhile


def inside(limits: Range, margin: Vector) -> Range:
    """Limits that steps aim for, so that rounding, here or in another evaluator, leaves the true ones met."""
    margin = np.minimum(margin, (limits.upper - limits.lower) / 2)
    return Range(limits.lower + margin, limits.upper - margin)


def onto_bounds(x: Vector, box: Range, near: Vector) -> Vector:
    """The point with what is `near` a bound, or beyond it, exactly on it."""
    return np.where(x - box.lower <= near, box.lower, np.where(box.upper - x <= near, box.upper, x))
