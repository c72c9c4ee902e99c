"""The end of a noisy run, from the search's best points to an answer with its standard errors.

    surfaces → calibration → survey → retrial → race → confirmation

It goes in stages of one size, each a pure `ask` and `tell`. Surfaces move a trust region toward the optimum
of the means. Calibration measures the constraints there, and aims inside them by a margin. A constraint whose
draws were all equal there either has no noise or fails rarely. To tell which, the survey looks for violations
all over the box, and the retrial draws the nearest of them again. The race guards against a surface that was
wrong, and moves the discrete variables. Confirmation draws the winner afresh, so that no choice has seen the
values that are reported.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from problems_jax.variables import Variables, is_traced
from umoea_jax.local.interior.task import Row, or_one
from umoea_jax.operators import draws
from umoea_jax.search.ends import Ends
from umoea_jax.search.noise import race
from umoea_jax.search.noise.statistics import AIM, MARGIN, Sample, confirmed, excess, largest, with_unseen
from umoea_jax.search.noise.surface import BLOCK, Fit, Surface
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.space import Box
from umoea_jax.support.bounds import library
from umoea_jax.support.masking import select
from umoea_jax.support.types import AnyArray, Count, Mask, Numbers, PerConstraint, Point, Points, Values

SHARE = 0.6  # of a run's budget

_STAGES = 32
_MORE_CONFIRMATIONS = 4  # where rounding the size of a stage leaves room for them
_MOST_A_STAGE = 1008  # points
_MOST_NUMBERS = 2**21  # that a run keeps of them all
_MANY_VALUES = 10  # a discrete variable with so many is smooth enough for a surface
_RETRIED = 4  # points for each constraint
# Tuned on `benchmarks/noise.py`, with seeds below 1000. Radii are shares of the box.
_FIRST_RADIUS, _WIDEST = 0.03, 0.25
_REACH = 1.3  # radii, within which a point is fitted, and a surface believed
_CAUTION = 1.5  # standard errors of a slope
_SEEN, _PLAIN = 4, 16  # t² of the terms beyond the quadratic: the region stops growing, and shrinks
_BORNE = 0.08  # a share of those terms that is no reason for either
_GROSS = 0.5  # a share at which no step is taken
_SHRINK, _WIDEN, _STRIDE = 0.6, 1.15, 1.8


class Kind(IntEnum):
    SURFACE = 0
    CALIBRATION = 1
    SURVEY = 2
    RETRIAL = 3
    HEAT = 4
    CONFIRMATION = 5


class Estimate(NamedTuple):
    """A point, and what fresh draws have shown of it. Without any, `draws` is 0.

    Attributes:
        is_nan, is_infinite: for each fresh draw, whether it had such a value and was left out of the mean.
    """

    x: AnyArray
    draws: AnyArray
    mean: AnyArray  # of f, g and h
    errors: AnyArray
    band: AnyArray  # of each constraint
    violation: AnyArray
    is_nan: AnyArray
    is_infinite: AnyArray

    @classmethod
    def none(cls, x: np.ndarray, width: int) -> Estimate:
        """The estimate of a point that has had no fresh draws. `width` counts f and the constraints."""
        nothing, no_draws = np.zeros(width, x.dtype), np.zeros(0, bool)
        return cls(x, np.int32(0), nothing, nothing, nothing[1:], nothing[0], no_draws, no_draws)


class SettlingState(NamedTuple):
    left: Count  # stages
    made: Count  # stages
    key: Numbers
    box: Box
    band: PerConstraint
    leaders: Points  # the search's: its best, the median of its population, and that population
    runners: Points  # the first is the favourite at every stage
    radius: Point
    surface: Surface
    variance: Row  # of the draws at the favourite
    jump: Row  # the furthest that a draw at the favourite has lain from its stage's mean
    jump_elsewhere: Row  # the most by which two draws at any other point have differed
    pooled: Row  # for each level of the surface, the stages that it is the mean of
    points: Points  # of all stages, as the problem took them
    values: Values


@dataclass(frozen=True)
class Settling:
    """All that is static about it.

    Attributes:
        is_smooth: for each variable, whether the surfaces move it.
        size, stages: the points of a stage, and how many there are.
    """

    variables: Variables
    n_ineq: int
    n_eq: int
    exact: bool
    is_smooth: tuple[bool, ...]
    size: int
    stages: int

    @classmethod
    def of(cls, variables: Variables, box: Box, n_ineq: int, n_eq: int, exact: bool, evals: int) -> Settling:
        """It spends no more than `evals`, which must be a block's at least."""
        is_smooth = ~variables.discrete
        if not is_traced(box):
            is_smooth |= ~variables.is_label & (box.bounds[1] - box.bounds[0] >= _MANY_VALUES)
        room = _MOST_NUMBERS // (variables.dim + n_ineq + n_eq + 1)
        size = int(np.clip(min(evals, room) // _STAGES, BLOCK, _MOST_A_STAGE))
        size -= size % _runners(size)
        stages = min(_STAGES + _MORE_CONFIRMATIONS, evals // size)
        return cls(variables.anonymous, n_ineq, n_eq, exact, tuple(is_smooth.tolist()), size, stages)

    @property
    def evals(self) -> int:
        return self.size * self.stages

    def begin(
        self, key: Numbers, box: Box, found: Outcome, left: Count | int, jump: Numbers | float = 0
    ) -> SettlingState:
        """Start from what a search has `found`, and from the `jump` of any noise that it has seen.

        If fewer stages are `left` than planned, the first are dropped.
        """
        box = jax.tree.map(jnp.asarray, box)
        dtype, width = found.x.dtype, 1 + self.n_ineq + self.n_eq
        crowd = self._encode(box, found.population)
        middle = self._decode(box, jnp.median(crowd, 0, keepdims=True))
        rows = np.arange(_runners(self.size)) % len(crowd)
        leaders = jnp.concatenate([found.x[None], middle, found.population[rows]])[: len(rows)]
        radius = jnp.maximum(jnp.clip(3 * crowd.std(0), _FIRST_RADIUS, _WIDEST), 2 * self._cell(box))
        radius = jnp.where(np.array(self.is_smooth) & (box.upper > box.lower), radius, 0)
        state = SettlingState(
            left=jnp.minimum(left, self.stages).astype(jnp.int32),
            made=jnp.int32(0),
            key=jnp.asarray(key),
            box=box,
            band=jnp.append(jnp.zeros(self.n_ineq, dtype), found.eq_tol),
            leaders=leaders,
            runners=jnp.broadcast_to(found.x, leaders.shape),
            radius=radius,
            surface=Surface.flat(self._encode(box, found.x[None])[0], width),
            variance=jnp.zeros(width, dtype),
            jump=jnp.zeros(width, dtype),
            jump_elsewhere=jnp.full(width, jump, dtype),
            pooled=jnp.zeros(width, dtype),
            points=jnp.zeros((self.evals, len(radius)), dtype),
            values=jnp.full((self.evals, width), jnp.nan, dtype),
        )
        return self._lined_up(state)

    def ask(self, state: SettlingState) -> tuple[Points, Int[Array, " n"]]:
        """The next stage's points, and a number for each. Equal ones are to share their random numbers."""
        stage = self._stage(state)
        kind = jnp.asarray(self._kinds)[stage]
        is_surface = kind == Kind.SURFACE
        lower, upper = _region(self._centre(state), state.radius)
        shares = draws.uniform(self._key(state), (self.size, len(lower)), lower.dtype)
        around = jnp.where(
            state.radius > 0, self._decode(state.box, lower + shares * (upper - lower)), state.runners[0]
        )
        alive, places = jnp.asarray(self._alive)[stage], np.arange(self.size, dtype=np.int32)
        points = jnp.where(is_surface, around, state.runners[places % alive])
        if Kind.RETRIAL in self._kinds:
            # The survey favours the edges of the box, where a constraint is likeliest to fail.
            anywhere = self._decode(state.box, jnp.sin(np.pi / 2 * shares) ** 2)
            points = jnp.where(kind == Kind.SURVEY, anywhere, points)
            points = lax.cond(kind == Kind.RETRIAL, lambda: self._suspects(state)[0], lambda: points)
        return points, stage * self.size + places // jnp.where(is_surface, BLOCK, alive)

    def tell(self, state: SettlingState, points: Points, values: Values) -> SettlingState:
        stage = self._stage(state)
        kind = jnp.asarray(self._kinds)[stage]
        if Kind.RETRIAL in self._kinds:
            state = lax.cond(kind == Kind.RETRIAL, lambda: self._retried(state, values), lambda: state)
        at_favourite = Sample.of(values, _is_usable(values) & (points == state.runners[0]).all(1))
        state = state._replace(
            jump=jnp.maximum(state.jump, at_favourite.jump),
            points=lax.dynamic_update_slice_in_dim(state.points, points, stage * self.size, 0),
            values=lax.dynamic_update_slice_in_dim(state.values, values, stage * self.size, 0),
        )
        if Kind.SURFACE in self._kinds or Kind.CALIBRATION in self._kinds:
            state = lax.cond(
                kind <= Kind.CALIBRATION, lambda: self._moved(state, kind, values), lambda: state
            )
        if Kind.HEAT in self._kinds:
            state = state._replace(runners=jnp.where(kind == Kind.HEAT, self._raced(state), state.runners))
        return self._lined_up(state._replace(left=state.left - 1, made=state.made + 1))

    def answer(self, state: SettlingState) -> Estimate:
        rows = self._rows(Kind.CONFIRMATION)
        values = state.values[rows]
        fresh = Sample.of(values, _is_usable(values))
        errors = jnp.where(fresh.draws > 1, with_unseen(fresh.error, self._jump(state), fresh.draws), jnp.nan)
        known = jnp.nan_to_num(errors[1:])
        # With no `eq_tol` to keep inside, a noisy equality can at best be indistinguishable from zero.
        band = state.band + (self._is_equality & self.exact) * (AIM + 1) * known
        # One draw that violates a constraint without limit makes its mean infinite too.
        is_endless = (excess(values[:, 1:], 0, self._is_equality, band) >= largest(values.dtype)).any(0)
        mean = jnp.where(jnp.append(False, is_endless), jnp.inf, fresh.mean)
        violation = excess(mean[1:], known, self._is_equality, band).sum()
        has_failed = ~_is_usable(values) & (rows >= self.evals - self.size * state.made) & (state.left == 0)
        is_infinite = has_failed & (jnp.abs(values) >= largest(values.dtype)).any(1)
        is_nan = has_failed & ~is_infinite
        return Estimate(state.runners[0], fresh.draws, mean, errors, band, violation, is_nan, is_infinite)

    def settled(
        self, found: Outcome, answer: Estimate, evals: AnyArray, marks: Numbers, target: Numbers
    ) -> Outcome:
        """The search's outcome after so many evaluations in all, and the answer if the run has finished."""
        xp = library((found, answer))
        is_answered = found.finished & (answer.draws > 0)
        f, (g, h) = answer.mean[0], xp.split(answer.mean[1:], [self.n_ineq])
        spent = xp.where(marks > found.evals, xp.minimum(marks, evals), found.history.evals)
        is_last = is_answered & (spent == evals)
        history = found.history._replace(
            evals=spent,
            x=xp.where(is_last[:, None], answer.x, found.history.x),
            f=xp.where(is_last, f, found.history.f),
            violation=xp.where(is_last, answer.violation, found.history.violation),
        )
        means = {"x": answer.x, "f": f, "g": g, "h": h, "violation": answer.violation}
        means["eq_tol"] = answer.band[self.n_ineq :]
        means = {name: xp.where(is_answered, mean, getattr(found, name)) for name, mean in means.items()}
        means["violation"] = confirmed(means["violation"], is_answered * answer.draws, len(answer.band))
        return found._replace(
            **means,
            evals=evals,
            reached_target=is_answered & (means["violation"] == 0) & (f <= target),
            converged=found.converged & found.finished,
            ends=Ends.none(len(found.x), found.x.dtype),  # those of a few draws are not the means' optima
            history=history,
        )

    # The stages

    def _moved(self, state: SettlingState, kind: Array, values: Values) -> SettlingState:
        """To the best point of the surface, once that is fitted anew or calibrated."""
        centre, is_surface = self._centre(state), kind == Kind.SURFACE
        fitted, fit = self._fitted(state)
        expected = AIM * fit.deviation[1:] / self._fresh**0.5
        anew = state._replace(surface=select(fit.is_known, fitted, state.surface)), expected
        state, margins = select(is_surface, anew, self._calibrated(state, values))

        surface = state.surface
        lower, upper = _region(surface.origin, jnp.where(is_surface, 1, _REACH) * surface.radius)
        # The level of a constraint is known at the favourite's whole numbers alone.
        is_held = (surface.radius == 0) | (self.variables.discrete & ~is_surface)
        lower, upper = jnp.where(is_held, centre, lower), jnp.where(is_held, centre, upper)
        margins = np.array([[1], [2]], np.int8) * jnp.where(self._is_equality, 0, margins)
        best = jax.vmap(lambda own: surface.best(lower, upper, centre, self.n_ineq, own))(margins)

        radius, is_trusted = self._resized(state, fit, best[0] - centre, _is_usable(values).mean())
        moves = (is_trusted | ~is_surface) & jnp.isfinite(best).all()
        points = jnp.where(moves & ~is_held, self._decode(state.box, best), state.runners[0])
        return state._replace(
            runners=state.runners.at[:2].set(points), radius=jnp.where(is_surface, radius, state.radius)
        )

    def _fitted(self, state: SettlingState) -> tuple[Surface, Fit]:
        """Around the favourite, with the points of earlier stages that lie there."""
        centre = self._centre(state)
        rows = self._rows(Kind.SURFACE) if Kind.SURFACE in self._kinds else np.arange(BLOCK)
        u, values = self._encode(state.box, state.points[rows]), state.values[rows]
        is_near = (jnp.abs(u - centre) <= _REACH * state.radius + self._cell(state.box) / 2).all(1)
        surface = state.surface._replace(origin=centre, radius=state.radius)
        surface, fit = surface.fitted(u, values, is_near & _is_usable(values))
        # A constraint's errors count by its multiplier, which is roughly the ratio of the derivatives.
        jacobian = jnp.linalg.norm(surface.jacobian, axis=0)
        known = jnp.hypot(jacobian, jnp.linalg.norm(fit.slope_errors, axis=0))
        multipliers = jnp.append(1, jacobian[0] / or_one(known[1:]))
        errors = jnp.linalg.norm(fit.slope_errors * multipliers * self._matters(fit), axis=1)
        return surface._replace(caution=_CAUTION * errors), fit

    def _resized(self, state: SettlingState, fit: Fit, step: Point, usable: Array) -> tuple[Point, Array]:
        """The next radius, and whether to take the step. A region is as wide as its surface can bear."""
        is_heeded = self._matters(fit) & (fit.bend > _BORNE)
        certainty = jnp.where(is_heeded & fit.is_known, fit.certainty, 0)
        is_gross = ((certainty > _PLAIN) & (fit.bend > _GROSS)).any()
        is_bent = certainty.max(1) > _PLAIN
        is_early = self._stage(state) < np.median(np.flatnonzero(self._kinds == Kind.SURFACE).tolist() or [0])
        growth = jnp.where(is_early | (jnp.abs(step) >= 0.99 * state.radius), _STRIDE, _WIDEN)
        growth = jnp.where(certainty.max() > _SEEN, jnp.where(certainty.max(1) > _SEEN, 1, _WIDEN), growth)
        factor = jnp.where(is_bent | is_gross | (usable < 0.5), _SHRINK, jnp.where(fit.is_known, growth, 1))
        least = jnp.where(state.radius > 0, 2 * self._cell(state.box), 0)
        radius = jnp.maximum(jnp.minimum(factor * state.radius, _WIDEST), least).astype(state.radius.dtype)
        return radius, fit.is_known & ~is_gross

    def _matters(self, fit: Fit) -> Mask:
        """f, and the constraints that cut the region."""
        return jnp.append(True, self._is_equality | (fit.highest[1:] > 0))

    def _calibrated(self, state: SettlingState, values: Values) -> tuple[SettlingState, PerConstraint]:
        """With the surface's levels as measured at the favourite, and the margins to aim for.

        A level is a running mean, which begins again after a miss that noise does not explain.
        """
        surface, sample = state.surface, Sample.of(values, _is_usable(values))
        share = jnp.where(state.pooled > 0, 1 / 3, 1).astype(values.dtype)
        variance = state.variance + share * (sample.deviation**2 - state.variance)
        miss = sample.mean - surface.values(surface.steps(self._centre(state)))
        is_real = miss**2 * sample.draws > MARGIN**2 * variance
        pooled = jnp.where(is_real, 1, state.pooled + 1)
        rounding = (
            100
            * jnp.finfo(values.dtype).eps
            * jnp.sum(jnp.abs(surface.jacobian.T) / or_one(surface.radius), 1)
        )
        error = with_unseen(jnp.sqrt(variance / self._fresh), self._jump(state), self._fresh)
        margins = AIM * error + 2 * is_real * jnp.abs(miss) + rounding
        measured = state._replace(
            surface=surface._replace(level=surface.level + miss / pooled), variance=variance, pooled=pooled
        )
        return select(sample.draws > 0, (measured, margins[1:]), (state, rounding[1:]))

    def _suspects(self, state: SettlingState) -> tuple[Points, Values]:
        """The points of the retrial, with their earlier values.

        The constraints that have shown no noise take turns, each with its violations nearest to the
        favourite. If there are none, the favourite stands in, and has no earlier values.
        """
        is_violated = excess(state.values[:, 1:], 0, self._is_equality, state.band) > 0
        is_violated &= _is_usable(state.values)[:, None] & self._has_margin & (state.jump[1:] == 0)
        distance = jnp.sum((self._encode(state.box, state.points) - self._centre(state)) ** 2, 1)
        _, nearest = lax.top_k(jnp.where(is_violated.T, -distance, -jnp.inf), _RETRIED)
        counts = is_violated.sum(0)
        laps, turns = jnp.divmod(np.arange(self.size), jnp.maximum(jnp.sum(counts > 0), 1))
        constraints = jnp.argsort(counts == 0)[turns]
        rows = nearest[constraints, laps % jnp.clip(counts[constraints], 1, _RETRIED)]
        points = jnp.where(counts.any(), state.points[rows], state.runners[0])
        return points, jnp.where(counts.any(), state.values[rows], jnp.nan)

    def _retried(self, state: SettlingState, values: Values) -> SettlingState:
        earlier = self._suspects(state)[1]
        change = jnp.abs(values - earlier)
        is_noise = _is_usable(values)[:, None] & (change > jnp.finfo(values.dtype).eps ** 0.5 * abs(earlier))
        return state._replace(
            jump_elsewhere=jnp.maximum(state.jump_elsewhere, jnp.where(is_noise, change, 0).max(0))
        )

    def _jump(self, state: SettlingState) -> Row:
        """How far a rare draw may lie from the others. It is 0 for a constraint that never showed noise."""
        jump = jnp.where(state.jump > 0, state.jump, state.jump_elsewhere)
        return jnp.where(np.append(False, self._has_margin), jump, 0)

    def _raced(self, state: SettlingState) -> Points:
        stage, rows = self._stage(state), self._rows(Kind.HEAT)
        firsts = rows - rows % self.size % self._alive[rows // self.size]
        laps, beside = (
            (state.points[r], state.values[r], _is_usable(state.values[r])) for r in (rows, firsts)
        )
        is_last = jnp.asarray(np.roll(self._heats, -1) != self._heats + 1)[stage]
        alive, limits = (
            jnp.asarray(self._alive)[stage],
            (self._is_equality, state.band, self._jump(state)[1:]),
        )
        return state.runners[race.ranking(state.runners, alive, is_last, laps, beside, limits, self._fresh)]

    def _lined_up(self, state: SettlingState) -> SettlingState:
        """If a race begins: the favourite, its more cautious twin, and the search's leaders or neighbours."""
        others = state.leaders[:-2]
        if self.variables.discrete.any():
            cell, count = self._cell(state.box), len(others) - 1
            near = race.neighbours(self._key(state), self._centre(state), cell, self.variables, count)
            near = jnp.where(self.variables.discrete, self._decode(state.box, near), state.runners[0])
            others = jnp.concatenate([others[:1], near])
        begins = jnp.asarray(self._heats == 0)[self._stage(state)] & (state.left > 0)
        return state._replace(runners=jnp.where(begins, state.runners.at[2:].set(others), state.runners))

    # The plan

    @cached_property
    def _plan(self) -> np.ndarray:
        """For each stage: its kind, and its place in a race or else −1."""
        heats = [(Kind.HEAT, place) for place in range(len(race.HALVINGS))]
        checks = [(Kind.SURVEY, -1), (Kind.RETRIAL, -1)] * bool(self._has_margin.any())
        last = checks + heats + [(Kind.CONFIRMATION, -1)] * 4
        plan = heats * 3 + last + last[-1:] * (4 - len(checks))
        if any(self.is_smooth):
            first = heats * (not all(self.is_smooth))
            last = [(Kind.CALIBRATION, -1)] * (6 if first else 8) * bool(self.n_ineq + self.n_eq) + last
            plan = first + [(Kind.SURFACE, -1)] * (_STAGES - len(first + last)) + last
        plan += last[-1:] * (self.stages - _STAGES)
        return np.array(plan[-self.stages :], np.int32).T

    @property
    def _kinds(self) -> np.ndarray:
        return self._plan[0]

    @property
    def _heats(self) -> np.ndarray:
        return self._plan[1]

    @property
    def _alive(self) -> np.ndarray:
        """For each stage, how many of the runners are evaluated."""
        in_heat = np.maximum(2, _runners(self.size) >> np.array(race.HALVINGS, np.int32)[self._heats])
        return np.where(self._heats < 0, 1, in_heat).astype(np.int32)

    @property
    def _fresh(self) -> int:
        return len(self._rows(Kind.CONFIRMATION))

    @property
    def _is_equality(self) -> np.ndarray:
        return np.arange(self.n_ineq + self.n_eq) >= self.n_ineq

    @property
    def _has_margin(self) -> np.ndarray:
        """Which constraints must keep a margin. An equality without an `eq_tol` has no room for one."""
        return ~(self._is_equality & self.exact)

    def _rows(self, kind: Kind) -> np.ndarray:
        return np.flatnonzero(np.repeat(self._kinds == kind, self.size))

    def _stage(self, state: SettlingState) -> Count:
        return jnp.minimum(self.stages - state.left, self.stages - 1)

    def _key(self, state: SettlingState) -> Array:
        return jax.random.fold_in(
            draws.fast_key(state.key), jnp.uint32(2**31) + state.left.astype(jnp.uint32)
        )

    # The search box as a unit cube

    def _centre(self, state: SettlingState) -> Point:
        return self._encode(state.box, state.runners[:1])[0]

    def _cell(self, box: Box) -> Point:
        """The width of a discrete variable's values. Those of a warped one are widest near zero."""
        width = box.upper - box.lower
        return self.variables.discrete / jnp.where(width % 1 == 0, jnp.maximum(width, 1), 16)

    def _encode(self, box: Box, points: Points) -> Points:
        return jnp.clip(
            (box.encode(self.variables, points) - box.lower) / or_one(box.upper - box.lower), 0, 1
        )

    def _decode(self, box: Box, u: Points) -> Points:
        x = jnp.where(u < 1, box.lower + u * (box.upper - box.lower), box.upper)
        return box.decode(self.variables, box.clip(x))


def _runners(size: int) -> int:
    return 16 if size >= 32 else 8 if size >= 16 else BLOCK


def _region(centre: Point, radius: Point) -> tuple[Point, Point]:
    return jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1)


def _is_usable(values: Values) -> Mask:
    return (jnp.abs(values) < largest(values.dtype)).all(1)
