"""Sequential quadratic programming for many variables and constraints.

Line-search SQP with an ℓ1 merit function and a second-order correction (Nocedal and Wright, chapter 18).
As in SNOPT (Gill, Murray and Saunders, 2005), BFGS covers only the variables that enter nonlinearly, and
rows turn elastic when they contradict each other or their multipliers grow too large.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from umoea_jax.host.refinement.arrays import HostMask, Matrix, Vector, dot, largest, times
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.hessian import DenseBfgs, LimitedMemoryBfgs, LowRank, bfgs_update
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.protocol import EvaluatedPoint
from umoea_jax.host.refinement.subproblem import DENSE_UP_TO, ElasticQp, Step
from umoea_jax.support.bounds import unbounded_below

ELASTIC_WEIGHT = 100.0  # of breaking a row, in sizes of f for each size of the row
_LINEAR_ELASTIC_WEIGHT = 1e3
_MAX_ELASTIC_WEIGHT = 1e5
_NEARLY = 1e-5  # a violation that a few more steps remove

# Lengths are in scales of the variables.
_FIRST_STEP = 0.3
_MAX_RADIUS = 10.0
_LINEAR_REACH = 1e3  # of a step in a variable that enters linearly
_RIDGE = 1e-7  # the curvature lent to such a variable
_DRIFT = 1e3  # the Hessian is forgotten once a scale has changed by this factor

_PROBES = 10  # of a line search
_ARMIJO = 1e-4  # of the predicted fall, as in Nocedal and Wright
_CLOSING = 0.8  # of the violation: a fall to this is progress
_BLOCKED = 0.03  # of the penalty: a step that promises less cannot leave an infeasible point at this weight
_PENALTY_MARGIN = 1.3  # over the multipliers, as an exact penalty must exceed them
_SIZE_DECAY = 0.3  # in a step, at most: a derivative that vanishes says nothing of its function's units
_WINDOW = 12  # steps in which there must be progress


class WarmStart(NamedTuple):
    """The Hessian of an earlier descent over some variables, which gives a similar one a head start."""

    variables: HostMask
    hessian: Matrix


class Solution(NamedTuple):
    """Where a descent ended. `violation` is the worst row's, in units of what that row can change."""

    point: EvaluatedPoint
    violation: float
    feasible: bool
    multipliers: Vector
    warm_start: WarmStart | None = None
    diverged: bool = False

    @property
    def nearly_feasible(self) -> bool:
        return self.violation < _NEARLY


class Termination(NamedTuple):
    """When a descent may stop.

    Attributes:
        precision: of f, relative to its size.
        cutoff: a descent that is settling well above this f is of no interest.
        elastic_weight: of breaking a nonlinear row at first. A low one lets f lead, and the rows follow.
        confirmations: further steps that must promise as little.
        relative: whether to measure each variable by its own size, however small.
    """

    limits: Range
    precision: float = 1e-8
    iterations: int = 200
    cutoff: float = np.inf
    elastic_weight: float = ELASTIC_WEIGHT
    confirmations: int = 1
    relative: bool = False


def descend(
    oracle: HostOracle,
    start: EvaluatedPoint,
    box: Range,
    goal: Termination,
    warm_start: WarmStart | None = None,
) -> Refining[Solution]:
    """A local minimum near `start`, which must lie in the box; failing that, a point of least violation."""
    if not (start.finite and box.free.any()):
        worst = largest(oracle.band.excess(start.c) / (1 + np.abs(start.c))) if start.finite else np.inf
        return Solution(start, worst, worst <= 1e-12, np.zeros(len(start.c)))
    return (yield from _Descent(oracle, start, box, goal).run(warm_start))


class _Descent:
    """The state of one descent. Its vectors hold the free variables, in the problem's own units."""

    def __init__(self, oracle: HostOracle, start: EvaluatedPoint, box: Range, goal: Termination) -> None:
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
        self.elastic_weight = goal.elastic_weight
        self.radius = 1.0  # the longest step of a variable that enters nonlinearly
        self.small_steps = 0  # steps in a row that promised next to nothing
        self.history: list[tuple[float, float]] = []  # f and the violation at each step
        self.tolerance = max(1e-11, 4 * oracle.rounding)

    def run(self, warm_start: WarmStart | None) -> Refining[Solution]:
        yield from self._linearise()
        self._reset_hessian()
        if warm_start:
            self._recall(warm_start)
        for _ in range(self.goal.iterations):
            subproblem = self._subproblem()
            step = subproblem.solve(self.active)
            if step is None:
                break
            self.oracle.work += step.work
            expected = self._adopt(step)
            if self._settled(step, expected) or self._diverged():
                break

            blocked = step.broken and expected <= _BLOCKED * dot(
                self.penalty, self.limits.excess(self.point.c)
            )
            if (blocked and not self._feasible()) or self._stalled():
                if self._feasible() or self.elastic_weight >= _MAX_ELASTIC_WEIGHT:
                    break
                self._raise_elastic_weight()
                if not blocked:
                    self._reset_hessian()
            elif moved := (yield from self._search_line(subproblem, step, max(expected, 0.0))):
                yield from self._move(moved)
            elif self.updates > 0 or self.radius > 1e-6:
                # The Hessian may be what misleads, or the length of the step.
                self.radius = min(self.radius, largest(step.d)) * 1e-2
                self._reset_hessian()
            else:
                break
        return Solution(
            self.point,
            self._violation(),
            self._feasible(),
            self.multipliers,
            self._warm_start(),
            self._diverged(),
        )

    def _linearise(self) -> Refining[None]:
        oracle = self.oracle
        x = self.point.x
        jacobian = yield from oracle.jacobian(self.point, self.free, self.goal.relative)
        self.terms = np.abs(self.point.values) + times(np.abs(jacobian), np.abs(x))
        self.jacobian: Matrix = jacobian[:, self.free]
        self.scale = oracle.scale(x, self.goal.relative)[self.free]
        self.scaled = self.jacobian * self.scale
        sizes = np.abs(self.scaled).max(1)
        self.movable = sizes[1:] > np.where(oracle.task.exact, 1, 1e-6) * oracle.band.upper
        self.f_size = max(sizes[0], _SIZE_DECAY * self.f_size) or 1.0
        excess = self.goal.limits.excess(self.point.c)
        self.row_size = np.maximum(np.maximum(sizes[1:], _SIZE_DECAY * self.row_size), 1e-3 * excess)
        self.row_size[self.row_size == 0] = 1.0
        self.limits = inside(self.goal.limits, oracle.rounding * self.terms[1:] * self.movable)

    def _reset_hessian(self) -> None:
        self.nonlinear = self.oracle.nonlinear[self.free]
        diagonal = self.f_size / (_FIRST_STEP * self.scale[self.nonlinear] ** 2)
        self.hessian = DenseBfgs(diagonal) if len(self.scale) <= DENSE_UP_TO else LimitedMemoryBfgs(diagonal)
        self.first_scale = self.scale
        self.updates = 0

    def _covered(self) -> HostMask:
        """The problem's variables that the Hessian covers."""
        covered = self.free.copy()
        covered[self.free] = self.nonlinear
        return covered

    def _warm_start(self) -> WarmStart | None:
        if isinstance(self.hessian, DenseBfgs) and self.updates > 0 and self._violation() < 1e-4:
            return WarmStart(self._covered(), self.hessian.matrix)
        return None

    def _recall(self, warm_start: WarmStart) -> None:
        covered = self._covered()
        here = warm_start.variables[covered]
        there = covered[warm_start.variables]
        if isinstance(self.hessian, DenseBfgs) and here.any():
            self.hessian.matrix[np.ix_(here, here)] = warm_start.hessian[np.ix_(there, there)]
            self.updates = 4

    def _subproblem(self) -> ElasticQp:
        """In units of the variables' scales, with f and each row divided by its size."""
        n = len(self.scale)
        scale = self.scale[self.nonlinear] / np.sqrt(self.f_size)
        hessian: Matrix | LowRank
        if isinstance(self.hessian, DenseBfgs):
            hessian = np.zeros((n, n))
            hessian[np.ix_(self.nonlinear, self.nonlinear)] = self.hessian.matrix * scale * scale[:, None]
            ridge = np.where(self.nonlinear, 1e-10 + 1e-9 * hessian.diagonal(), _RIDGE)
        else:
            root, basis, core = self.hessian.matrix
            hessian = LowRank(np.zeros(n), np.zeros((n, len(core))), core)
            hessian.root[self.nonlinear] = root * scale
            hessian.basis[self.nonlinear] = basis
            ridge = np.full(n, 1e-10)
        reach = np.where(self.nonlinear, self.radius, _LINEAR_REACH)
        room = self.box.from_origin(self.point.x[self.free], self.scale)
        return ElasticQp(
            hessian,
            ridge,
            self.scaled[0] / self.f_size,
            self.scaled[1:][self.movable] / self.row_size[self.movable, None],
            self._row_room(self.point.c),
            Range(np.maximum(room.lower, -reach), np.minimum(room.upper, reach)),
            np.where(
                self.oracle.nonlinear_rows[1:],
                self.elastic_weight,
                max(10 * self.elastic_weight, _LINEAR_ELASTIC_WEIGHT),
            )[self.movable],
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
        needed = np.abs(self.multipliers) * (1.0 if step.broken else _PENALTY_MARGIN)
        self.penalty = np.maximum(needed, (self.penalty + needed) / 2)
        change = times(self.scaled, step.d)
        fall = self.limits.excess(self.point.c) - self.limits.excess(self.point.c + change[1:])
        return dot(self.penalty, fall) - change[0]

    def _search_line(
        self, subproblem: ElasticQp, step: Step, expected: float
    ) -> Refining[EvaluatedPoint | None]:
        d = step.d * self.scale
        length = largest(step.d[self.nonlinear])
        t = 1.0
        for _ in range(_PROBES):
            trial = yield from self._at(t * d)
            rise = self._rise(trial)
            wanted = self._noise() - _ARMIJO * t * expected
            if rise <= wanted:
                longer = min(max(self.radius, 3 * length), _MAX_RADIUS)
                self.radius = longer if t == 1 else max(2 * t * length, 0.1 * self.radius)
                return trial
            is_maratos = rise < np.inf and 2 * (trial.f - self.point.f) < rise - expected
            if t == 1 and is_maratos and not step.broken:
                corrected = yield from self._corrected(subproblem, trial.c - times(self.jacobian[1:], d))
                if corrected and self._rise(corrected) <= wanted:
                    return corrected
            # The parabola through what was expected and what was found has its minimum here.
            t *= np.clip(0.5 * t * expected / (t * expected + rise), 0.1, 0.5) if rise < np.inf else 0.3
        return None

    def _corrected(self, subproblem: ElasticQp, corrected_c: Vector) -> Refining[EvaluatedPoint | None]:
        """The second-order correction: the step again, from rows that include their curvature along it."""
        step = subproblem._replace(limits=self._row_room(corrected_c)).solve_unbroken(self.active)
        if step is None:
            return None
        self.oracle.work += step.work / 2
        return (yield from self._at(step.d * self.scale))

    def _at(self, d: Vector) -> Refining[EvaluatedPoint]:
        x = self.point.x.copy()
        x[self.free] = onto_bounds(x[self.free] + d, self.box, 1e-12 * np.abs(d))
        return (yield from self.oracle.point(x))

    def _move(self, point: EvaluatedPoint) -> Refining[None]:
        step = (point.x - self.point.x)[self.free]
        before = self.jacobian
        movable = self.movable
        self.point = point
        yield from self._linearise()
        if (movable != self.movable).any():
            self.active = None
        drift = largest(np.log(self.scale / self.first_scale)[self.nonlinear])
        if (self.oracle.nonlinear[self.free] != self.nonlinear).any() or drift > np.log(_DRIFT):
            self._reset_hessian()
            return
        change = times((self.jacobian - before).T, np.concatenate([[1.0], self.multipliers]))
        bfgs_update(self.hessian, step[self.nonlinear], change[self.nonlinear], first=self.updates == 0)
        self.updates += 1

    def _rise(self, trial: EvaluatedPoint) -> float:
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
        """Whether the point is as good as feasible, which restoration will make exact."""
        return self._violation() <= 100 * self.tolerance

    def _settled(self, step: Step, expected: float) -> bool:
        """Whether the descent has converged, or is about to, too far above the cutoff to matter."""
        slight = expected <= self._noise() + self.goal.precision * abs(self.point.f)
        self.small_steps = self.small_steps + 1 if slight else 0
        length = largest(step.d)
        is_cut_off = length < 0.01 and 1e3 * abs(expected) < self.point.f - self.goal.cutoff
        if self._feasible():
            return is_cut_off or self.small_steps > self.goal.confirmations or length < self.oracle.eps
        return is_cut_off and self.updates > 3 and self._violation() < _NEARLY

    def _diverged(self) -> bool:
        """Whether f is about to overflow, or is still falling where a missing bound's stand-in stops x."""
        task = self.oracle.task
        f = self.point.f
        if self.active is None or not (self.oracle.wide.any() and self._violation() < _NEARLY):
            return False
        x = self.point.x[self.free]
        above = (x == self.box.upper) & (task.upper[self.free] == np.inf)
        below = (x == self.box.lower) & (task.lower[self.free] == -np.inf)
        bound_multipliers = self.f_size * dot(self.active[: len(x)], above * 1.0 - below)
        return f < unbounded_below(task.dtype) or bound_multipliers > 1e-3 * max(
            abs(f), self.oracle.central_f
        )

    def _raise_elastic_weight(self) -> None:
        self.elastic_weight *= 5 if self.elastic_weight < ELASTIC_WEIGHT else 100
        self.small_steps = 0
        self.history.clear()

    def _stalled(self) -> bool:
        """Whether neither f nor the violation has fallen for a while."""
        self.history.append((self.point.f, float((self.limits.excess(self.point.c) / self.row_size).sum())))
        if self.small_steps > 4 or len(self.history) < 2 * _WINDOW:
            return self.small_steps > 4
        f_before, violation_before = np.min(self.history[-2 * _WINDOW : -_WINDOW], axis=0)
        f, violation = np.min(self.history[-_WINDOW:], axis=0)
        if violation < _CLOSING * violation_before and not self._feasible():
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
