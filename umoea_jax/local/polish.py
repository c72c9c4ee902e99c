"""Local search by sequential quadratic programming, as ask-and-tell moves of the run's state machine.

    derive (a Jacobian) → plan (the quadratic subproblem) → probe (points along the step) → derive …

It is the line-search SQP of Nocedal and Wright's "Numerical Optimization", chapter 18: damped BFGS, an ℓ1
merit function, and a second-order correction. With the objective left out, the same moves are Newton steps
onto the constraints. Slopes and steps are in units of the box, and an equality is the band |h| ≤ eq_tol.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from umoea_jax.local.curvature import Curvature, blank_curvature, damped
from umoea_jax.local.quadratic import solve_quadratic
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population, select
from umoea_jax.support.checks import is_count, require
from umoea_jax.support.kernels import total
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Count, Flag, Jacobian, PerConstraint, Point, Points, Scalar

DERIVE, PLAN, PROBE, FINISHED = np.arange(4, dtype=np.int32)

_MAX_PROBES = 10
_MAX_IDLE_STEPS = 6
# A crawl counts one, a failed line search two, and a full step takes one back. BFGS needs this much patience
# to learn its way along a kink, such as that of a largest stress.
_MAX_FAILURES = 24
_FAINT = 1e-4  # of the largest slope in a row
_CRAWL = 1e-3
_HOPELESS = 1e-3  # a step that promises less than this share of the way to a rival
_FADING = 0.7  # of the steepness, in an iteration
_FIRST_STEP = 0.01  # of the box


@dataclass(frozen=True)
class Polish:
    """How gradients are used.

    Attributes:
        iterations: the most SQP iterations at the end of an episode are (this) × (D + 5).
        repair_steps: the most Newton steps that move the leader's best point onto the (relaxed)
            constraints, after each phase of the cycle in which it stayed infeasible. 0 makes none.
        on_host: whether `minimize` replaces both by its search on the host, which is slower, and far stronger
            on integers, many constraints and missing bounds. None decides by the problem.
    """

    iterations: int = 20
    repair_steps: int = 3
    on_host: bool | None = None

    def __repr__(self) -> str:
        """Checkpoints and studies' folders go by it, and stored ones do not name the default of `on_host`."""
        on_host = "" if self.on_host is None else f", on_host={self.on_host}"
        return f"Polish(iterations={self.iterations}, repair_steps={self.repair_steps}{on_host})"

    def __post_init__(self) -> None:
        require(self, "a whole number from 0 up", lambda n: is_count(n, 0), "iterations", "repair_steps")
        require(self, "True, False or None", lambda value: isinstance(value, bool | None), "on_host")


class Line(NamedTuple):
    """The arc t·direction + t²·correction that is being probed."""

    direction: Point
    correction: Point
    t: Scalar
    probes: Count
    expected: Scalar  # the fall in merit that the model predicts for t = 1
    probed_c: PerConstraint  # the constraints at the first probe


class LocalState(NamedTuple):
    next: Count
    repairing: Flag
    allowance: PerConstraint
    point: Population
    slopes: Jacobian
    curvature: Curvature
    multipliers: Float[Array, " m+D"]
    penalty: PerConstraint  # of each constraint in the merit function
    line: Line
    last_step: Point  # zero if B should not learn from it
    iterations_left: Count
    lessons: Count  # steps that B has learned from; -1 before it has a scale
    idle: Count  # steps in a row that changed nothing beyond rounding
    failures: Count
    steepness: Scalar  # the largest slope that f has had lately


class Local(NamedTuple):
    """The box and constraints of a local search, with the pure steps that act on a `LocalState`."""

    lower: Point
    upper: Point
    continuous: np.ndarray  # the positions of the variables that may move
    is_equality: np.ndarray

    def start(
        self, point: Population, allowance: PerConstraint, repairing: Flag, iterations: Count
    ) -> LocalState:
        x = jnp.zeros_like(point.x)
        c = jnp.zeros_like(point.c)
        zero = jnp.int32(0)
        usable = jnp.isfinite(point.f) & jnp.isfinite(point.c).all() & (iterations > 0)
        return LocalState(
            next=jnp.where(usable, DERIVE, FINISHED),
            repairing=repairing,
            allowance=allowance,
            point=point,
            slopes=jnp.zeros((1 + len(c), len(x)), x.dtype),
            curvature=blank_curvature(x, len(c)),
            multipliers=jnp.concatenate([c, x]),
            penalty=c,
            line=Line(x, x, x[0], zero, x[0], c),
            last_step=x,
            iterations_left=iterations.astype(jnp.int32),
            lessons=zero - 1,
            idle=zero,
            failures=zero,
            steepness=x[0],
        )

    def neighbours(self, state: LocalState) -> Points:
        """The points of one-sided differences, one for each continuous variable, all in the box."""
        x = state.point.x
        eps = self._eps
        size = self._size(x)
        # Stewart's step balances rounding against the curvature that B has learned.
        balanced = 2 * jnp.sqrt(self._noise(state) / state.curvature.diagonal()) * self.width
        learned = (state.lessons > 0) & jnp.isfinite(balanced)
        h = jnp.where(learned, jnp.clip(balanced, eps**0.75 * size, eps**0.25 * size), eps**0.5 * size)
        h = jnp.minimum(h, self.width / 2)
        moved = jnp.where(x + h <= self.upper, x + h, x - h)
        return jnp.where(self.continuous[:, None] == np.arange(len(x)), moved, x)

    def differences(self, state: LocalState, neighbours: Population) -> Jacobian:
        """The Jacobian of (f, c) from the values at `neighbours`."""
        point = state.point
        h = total(neighbours.x - point.x)
        changes = jnp.concatenate([neighbours.f[None] - point.f, (neighbours.c - point.c).T])
        return jnp.zeros_like(state.slopes).at[:, self.continuous].set(changes / h)

    def neighbour_pairs(self, state: LocalState) -> Points:
        """Two points for each continuous variable, on either side where the box has room for that."""
        x = state.point.x
        h = jnp.minimum(self._eps ** (1 / 3) * self._size(x), self.width / 4)
        h = jnp.where(x + 2 * h <= self.upper, h, -h)
        other = jnp.where((self.lower <= x - h) & (x - h <= self.upper), x - h, x + 2 * h)
        is_moved = self.continuous[:, None] == np.arange(len(x))
        return jnp.concatenate([jnp.where(is_moved, x + h, x), jnp.where(is_moved, other, x)])

    def second_order_differences(self, state: LocalState, pairs: Population) -> Jacobian:
        """The slopes of the parabolas through the point and its `neighbour_pairs`."""
        halves = [pairs.take(half) for half in np.split(np.arange(len(pairs.f)), 2)]
        first, second = (self.differences(state, half) for half in halves)
        a, b = (total((half.x - state.point.x).T) for half in halves)
        return (b * first - a * second) / (b - a)

    def inside(self, state: LocalState) -> Point:
        """The point to differentiate at: off the bounds by a hair, where √x and its like have no slope."""
        hair = self._eps * self.width
        return jnp.clip(state.point.x, self.lower + hair, self.upper - hair)

    def learn(self, state: LocalState, jacobian: Jacobian) -> LocalState:
        """Take in the Jacobian at the current point, and update B from the step that led there."""
        slopes = jacobian * self.width
        slopes = jnp.where(
            jnp.isfinite(slopes) & ~(state.repairing & (jnp.arange(len(slopes)) == 0))[:, None], slopes, 0
        )
        weights = jnp.concatenate([jnp.ones(1, slopes.dtype), state.multipliers[: len(slopes) - 1]])
        step = state.last_step
        change = dot(weights, slopes - state.slopes)

        # The first step only shows B's size (Shanno and Phua); before it, the gradient sets one.
        seen = total(step * change) / total(step**2)
        rescale = (state.lessons == 0) & (seen > 0) & jnp.isfinite(seen)
        scale = jnp.where(rescale, seen, _first_scale(slopes[0]))
        curvature = select(rescale | (state.lessons < 0), state.curvature.reset(scale), state.curvature)
        softer = curvature.softened(step, change)
        taught = softer.learn(step, damped(softer, step, change))
        is_finite = jnp.stack([jnp.isfinite(part).all() for part in taught]).all()
        sound = is_finite & (taught.diagonal() > 0).all()
        lessons = jnp.maximum(state.lessons, 0) + sound
        return state._replace(
            next=jnp.asarray(PLAN),
            slopes=slopes,
            curvature=select(sound, taught, curvature),
            lessons=lessons,
            steepness=jnp.maximum(jnp.abs(slopes[0]).max(), _FADING * state.steepness),
        )

    def plan(self, state: LocalState, rival: Scalar | float = np.inf) -> LocalState:
        """Solve for a new direction or, after a first probe that failed, for its second-order correction.

        A search that is settling far above the f of a `rival` ends, with no iterations left.
        """
        point = state.point
        line = state.line
        m = len(state.penalty)
        gradient = state.slopes[0]
        rows = state.slopes[1:]
        allowance = self._tightened(state)
        correcting = line.probes > 0
        c = jnp.where(correcting, line.probed_c - total(rows * line.direction), point.c)
        low = jnp.concatenate(
            [jnp.where(self.is_equality, -allowance - c, -jnp.inf), self._room(self.lower, point.x)]
        )
        high = jnp.concatenate([allowance - c, self._room(self.upper, point.x)])
        d, multipliers, consistent = solve_quadratic(
            state.curvature, gradient, rows, low, high, state.multipliers
        )

        correction = d - line.direction
        helpful = total(correction**2) < total(line.direction**2)
        corrected = line._replace(
            correction=jnp.where(helpful, correction, 0), t=jnp.where(helpful, line.t, 0.3)
        )

        needed = jnp.abs(multipliers[:m])
        penalty = jnp.where(consistent, jnp.maximum(1.5 * needed, (state.penalty + needed) / 2), needed)
        fall = self._excess(point.c, allowance) - self._excess(point.c + total(rows * d), allowance)
        expected = total(penalty * fall) - total(gradient * d)
        planned = state._replace(
            # Contradictory constraints have huge multipliers, which must not reach B or the next guess.
            multipliers=jnp.where(consistent, multipliers, 0),
            penalty=penalty,
            line=Line(
                d, jnp.zeros_like(d), jnp.ones_like(line.t), line.probes, jnp.maximum(expected, 0), point.c
            ),
            last_step=jnp.where(consistent, d, 0),
        )
        idle = jnp.where((expected > self._noise(planned)) & self._resolves(point.x, d), 0, state.idle + 1)
        converged = (idle > 1) & self._feasible(state, point.c)
        stuck = ~jnp.isfinite(expected) | (idle > _MAX_IDLE_STEPS)
        hopeless = consistent & (state.lessons > 2) & (jnp.abs(expected) < _HOPELESS * (point.f - rival))
        planned = planned._replace(
            next=jnp.where(converged | stuck | hopeless, FINISHED, PROBE),
            iterations_left=jnp.where(hopeless, 0, state.iterations_left),
            idle=idle,
        )
        return select(correcting, state._replace(next=jnp.asarray(PROBE), line=corrected), planned)

    def probe(self, state: LocalState) -> Float[Array, "1 D"]:
        x = state.point.x
        line = state.line
        step = line.t * line.direction + line.t**2 * line.correction
        # A step that reaches a bound lands on it exactly.
        moved = jnp.where(step <= self._room(self.lower, x), self.lower, x + self.width * step)
        moved = jnp.where(step >= self._room(self.upper, x), self.upper, moved)
        return jnp.where(self.width > 0, moved, x)[None]

    def judge(self, state: LocalState, probed: Population) -> LocalState:
        """Move to the probed point if it lowers the merit function; else correct, backtrack or give up."""
        old = state.point
        new = probed.take(0)
        line = state.line
        allowance = self._tightened(state)
        worse = self._excess(new.c, allowance) - self._excess(old.c, allowance)
        rise = jnp.where(state.repairing, 0, new.f - old.f) + total(state.penalty * worse)
        finite = jnp.isfinite(rise) & jnp.isfinite(new.f) & jnp.isfinite(new.c).all()
        accept = finite & (rise <= self._noise(state) - 1e-4 * line.t * line.expected)

        # A step that had to be cut this short says that the slopes are noise, or that there is a kink.
        failures = state.failures + (line.t < _CRAWL)
        spent = (state.iterations_left <= 1) | (failures > _MAX_FAILURES)
        done = spent | (state.repairing & self._feasible(state, new.c))
        step = jnp.where(self.width > 0, (new.x - old.x) / self.width, 0)
        accepted = state._replace(
            next=jnp.where(done, FINISHED, DERIVE),
            point=new,
            line=line._replace(probes=jnp.zeros_like(line.probes)),
            last_step=jnp.where(state.last_step.any(), step, 0),
            penalty=jnp.where(state.last_step.any(), state.penalty, 0),
            iterations_left=state.iterations_left - 1,
            failures=jnp.where(line.t == 1, jnp.maximum(failures - 1, 0), failures),
        )

        # The parabola through what was expected and what was found has its minimum here.
        shrink = 0.5 * line.t * line.expected / (line.t * line.expected + rise)
        t = line.t * jnp.where(finite & (shrink > 0.1), jnp.minimum(shrink, 0.5), 0.1)
        correct = (line.probes == 0) & finite & (total(state.penalty * worse) > 0)
        line = line._replace(t=jnp.where(correct, line.t, t), probes=line.probes + 1, probed_c=new.c)
        retried = state._replace(next=jnp.where(correct, PLAN, PROBE), line=line)

        # B may be what misleads: forget it before giving up.
        failed = state._replace(
            next=jnp.where((state.failures >= _MAX_FAILURES) | (state.lessons <= 0), FINISHED, PLAN),
            curvature=state.curvature.reset(total(state.curvature.diagonal()) / len(old.x)),
            line=accepted.line,
            lessons=jnp.zeros_like(state.lessons),
            failures=state.failures + 2,
        )
        too_short = ~self._resolves(old.x, line.t * line.direction) & self._feasible(state, old.c)
        return select(accept, accepted, select((line.probes >= _MAX_PROBES) | too_short, failed, retried))

    def terms(self, state: LocalState, sizes: Point) -> PerConstraint:
        """Σ |slope| · size, for each constraint."""
        return total(jnp.abs(state.slopes[1:]) * jnp.where(self.width > 0, sizes / self.width, 0))

    def is_stationary(self, state: LocalState) -> Flag:
        """Whether the constraints balance the gradient, or it has all but vanished. At a kink it does not."""
        m = len(state.penalty)
        unbalanced = state.slopes[0] + dot(state.multipliers[:m], state.slopes[1:]) + state.multipliers[m:]
        is_short = jnp.abs(state.line.direction).max() <= 1e-4
        return is_short & (jnp.abs(jnp.where(self.width > 0, unbalanced, 0)).max() < 1e-3 * state.steepness)

    def has_plateau(self, state: LocalState) -> Flag:
        """Whether a variable has all but lost its effect on f and on an equality, as ln n does near n = 0.

        One at zero does not count: x² has no slope there either, and is no plateau.
        """
        sizes = jnp.abs(state.slopes)
        is_faint = jnp.all(sizes <= _FAINT * sizes.max(1, keepdims=True), axis=0)
        is_tied = jnp.any((sizes[1:] > 0) & self.is_equality[:, None], axis=0)
        return jnp.any(is_faint & is_tied & (jnp.abs(state.point.x) > 0.01 * self.width))

    @property
    def width(self) -> Point:
        """Zero for a variable that cannot move."""
        return jnp.where(np.isin(np.arange(len(self.lower)), self.continuous), self.upper - self.lower, 0)

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.lower.dtype).eps)

    def _size(self, x: Point) -> Point:
        return jnp.maximum(jnp.abs(x), 1e-3 * self.width)

    def _resolves(self, x: Point, step: Point) -> Flag:
        """Whether a step is longer than the shortest finite difference."""
        return jnp.any(jnp.abs(step) * self.width > self._eps**0.75 * self._size(x))

    def _room(self, bound: Point, x: Point) -> Point:
        return jnp.where(self.width > 0, (bound - x) / self.width, 0)

    def _rounding(self, state: LocalState) -> Float[Array, " 1+m"]:
        """How much rounding x to a float can move f and each constraint."""
        size = jnp.where(self.width > 0, jnp.abs(state.point.x) / self.width + 1e-6, 0)
        return self._eps * total(jnp.abs(state.slopes) * size)

    def _noise(self, state: LocalState) -> Scalar:
        """The rounding error of the merit function."""
        rounding = self._rounding(state)
        own = jnp.where(state.repairing, 0, self._eps * jnp.abs(state.point.f))
        return 2 * (own + rounding[0] + total(state.penalty * rounding[1:]))

    def _tightened(self, state: LocalState) -> PerConstraint:
        """Steps aim just inside the constraints, further each time that rounding has left them outside."""
        margin = 8 * self._rounding(state)[1:] * 8.0 ** jnp.maximum(state.idle - 1, 0)
        return jnp.where(self.is_equality, jnp.maximum(state.allowance - margin, 0), state.allowance - margin)

    def _excess(self, c: PerConstraint, allowance: PerConstraint) -> PerConstraint:
        return Limits(self.is_equality, allowance, 1).excess(c)

    def _feasible(self, state: LocalState, c: PerConstraint) -> Flag:
        return jnp.all(self._excess(c, state.allowance) == 0)


def _first_scale(gradient: Point) -> Scalar:
    size = jnp.sqrt(total(gradient**2)) / _FIRST_STEP
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)
