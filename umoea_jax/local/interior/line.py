"""The line search: the whole step, and a few shorter ones on an arc that follows the constraints.

A descent's last step has no barrier, and puts the variables that have come to a bound exactly on it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from umoea_jax.local.interior.newton import Direction, System, floor, split
from umoea_jax.local.interior.optimality import Linearised, band_at
from umoea_jax.local.interior.state import Iterate
from umoea_jax.local.interior.task import INWARD, PerBound, Primal, Row, Task, largest
from umoea_jax.support.bounds import last_bit
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, PerConstraint, Scalar, Values

_RETREATS = (1, 0.5, 0.25, 0.1, 0.03)  # backtracking, as a fixed list, so that it needs no loop
TRIALS = 1 + len(_RETREATS)
_ENOUGH = 0.1  # of what the model promises, for a step to be taken
_GOOD = 0.75  # and for the trust region to grow
_HARMLESS = 30  # times the promise: the most that BFGS may lose to see what stood in its way


class Ending(NamedTuple):
    is_last: Flag
    ends_on_bound: Bool[Array, "2 N"]  # the bounds that a last step ends on
    is_kinked: Flag
    gives_up: Flag  # whether restarts at a kink have failed to confirm any point
    restarts: Flag  # whether the quasi-Newton matrix is to be thrown away


class Line(NamedTuple):
    at: Linearised
    system: System
    step: Direction
    length: Scalar  # of the first trial
    spared: Scalar  # the share of the way to each bound that must be left
    barriers: PerBound
    ending: Ending

    @property
    def span(self) -> Scalar:
        """Of the whole step, in units."""
        return largest(jnp.abs(self.step.w) / self.at.unit)


class Trials(NamedTuple):
    lengths: Float[Array, " trials"]
    w: Float[Array, "trials N"]


class Verdicts(NamedTuple):
    is_enough: Bool[Array, " trials"]
    is_good: Bool[Array, " trials"]
    is_harmless: Bool[Array, " trials"]  # whether it loses little more than it was to gain
    band: Float[Array, "trials m"]  # within which each constraint counts as met there


def first_trial(task: Task, state: Iterate, line: Line) -> Primal:
    return _placed(task, state, line, line.length * line.step.w, True)


def trials(task: Task, state: Iterate, line: Line, first_values: Row) -> Trials:
    """All of them. The second-order correction comes from how the first missed the constraints."""
    at, system, step, length = line[:4]
    first = first_trial(task, state, line)
    c = task.residuals(first, first_values) + at.margin
    # The last step must meet each inequality, and so aims as far inside as it has ended outside.
    violation = jnp.where(task.is_equality, c, 2 * jnp.maximum(c, 0))
    miss = jnp.where(line.ending.is_last, violation, c - at.c - length * dot(at.rows, step.w))
    correction = system.solve(task, dot(system.stiffness * miss, at.rows)) / length**2
    correction = jnp.where(jnp.isfinite(correction).all(), correction, 0)
    bend = largest(jnp.abs(correction) / at.unit)
    is_curved = bend * length > 1e-3 * line.span
    retreats = np.array(_RETREATS, length.dtype)
    lengths = retreats * jnp.where(is_curved, jnp.minimum(length, line.span / bend), length / 2)
    # The last step tries its bounds twice, and then does without them: the model may be undefined there.
    lengths = jnp.where(line.ending.is_last, np.append(retreats[0], retreats[:-1]) * length, lengths)
    moves = lengths[:, None] * step.w + lengths[:, None] ** 2 * correction
    rest = _placed(task, state, line, moves, (np.arange(len(moves)) == 0)[:, None])
    return Trials(jnp.append(length, lengths), jnp.concatenate([first[None], rest]))


def verdicts(task: Task, state: Iterate, line: Line, tried: Trials, values: Values) -> Verdicts:
    """A trial that was not made has NaN for its values."""
    at = line.at
    step = line.step.w
    bend = dot(step, dot(at.hessian, step))

    def merit(f: Scalar, c: PerConstraint) -> Scalar:
        """Without the barrier on the bounds."""
        excess, slack = split(task, state, c)
        cost = state.penalty * excess - floor(task, state) * slack
        return f + jnp.sum(task.without_padding(cost - state.barrier * (jnp.log(excess) + jnp.log(slack))))

    here = merit(jnp.zeros_like(bend), at.c)
    terms = jnp.abs(state.values[0]) + dot(at.force, at.reach) + jnp.abs(here)
    rounding = at.rounding + task.eps * task.without_padding(jnp.abs(at.c))
    noise = 10 * at.rounding_of(jnp.abs(state.values[0]) + jnp.abs(here)) + 2 * dot(state.penalty, rounding)
    enough = jnp.where(line.ending.is_kinked, 0, _ENOUGH)  # BFGS learns of a kink only by crossing it

    def verdict(length: Scalar, w: Primal, values: Row) -> Verdicts:
        of_bounds = -jnp.sum(line.barriers * jnp.log(task.gaps(w) / at.gaps))
        promised = (
            merit(length * dot(at.gradient, step), at.c + length * dot(at.rows, step)) + of_bounds - here
        )
        promised = jnp.minimum(0, promised + jnp.minimum(length**2 * bend / 2, -promised / 2))
        rise = values[0] - state.values[0]
        # Where large terms cancel in f, a step may be lost in its digits. Exact derivatives then decide.
        is_lost = (rise == 0) & state.curvature.is_exact
        rise = jnp.where(is_lost, length * dot(at.gradient, step), rise)
        change = merit(rise, task.residuals(w, values) + at.margin) + of_bounds - here
        band = band_at(task, state, at, w, values)
        is_met = is_feasible(task, band, values) & (rise <= noise + 100 * task.tol * terms)
        is_enough = jnp.where(line.ending.is_last, is_met, change <= enough * promised + noise)
        is_enough |= line.ending.restarts
        is_usable = jnp.isfinite(values).all() & line.system.is_factored
        is_harmless = is_usable & (change <= -_HARMLESS * promised)
        return Verdicts(is_usable & is_enough, change <= _GOOD * promised + noise, is_harmless, band)

    return jax.vmap(verdict)(*tried, values)


def is_feasible(task: Task, band: PerConstraint, values: Row) -> Flag:
    return jnp.all(jnp.where(task.is_equality, jnp.abs(values[1:]), values[1:]) <= band)


def _placed(
    task: Task, state: Iterate, line: Line, move: Array, may_end_on_bound: np.ndarray | bool
) -> Array:
    """Always within the bounds, even if the move is NaN."""
    gaps = line.at.gaps
    spared = jnp.where(task.has_barrier, jnp.clip(last_bit(task.bounds), line.spared * gaps, gaps), 0)
    lower, upper = task.bounds + INWARD * spared
    w = jnp.clip(state.w + jnp.where(jnp.isnan(move), 0, move), lower, upper)
    ends_on_bound = line.ending.ends_on_bound & line.ending.is_last
    return jnp.where(
        may_end_on_bound & ends_on_bound[0],
        task.bounds[0],
        jnp.where(may_end_on_bound & ends_on_bound[1], task.bounds[1], w),
    )
