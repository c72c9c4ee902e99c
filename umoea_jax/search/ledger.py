"""The one place where evaluations are counted and the best point is kept."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from umoea_jax.operators.draws import rows
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Fitness, Population
from umoea_jax.ranking.significance import is_progress, zero_level
from umoea_jax.search.space import Box
from umoea_jax.support.masking import select
from umoea_jax.support.types import Count, Flag, Numbers, PerConstraint, Point, Scalar


class Measured(NamedTuple):
    """What a search knows of some points, if `eq_tol` was not given."""

    band: Numbers  # of each constraint
    multipliers: Numbers  # of a local search that aims at h = 0 and has come to these points, or NaN


class Milestone(NamedTuple):
    """The best point's last real progress."""

    evals: Count
    fitness: Fitness
    tol: Scalar  # see `is_progress`
    zero: Scalar  # a change of f below this is none: an f near zero has no digits of its own
    anchor: Point  # where the best point was when `zero` was last worked out
    anchor_f: Scalar

    def is_passed_by(self, new: Fitness) -> Flag:
        return is_progress(self.fitness, new, self.zero, self.tol)


class Ledger(NamedTuple):
    """With a `penalty`, feasible points rank by f + penalty·|h|, so none gains by an equality's band.

    It is an exact penalty: twice the multipliers that a local search found at the best point, and zero until
    one has. So a point that is better by more than the band explains still wins.
    """

    evals: Count
    best: Population  # one of the problem's own points, best under its true tolerances
    violation: Scalar  # its own
    diverged: Flag  # whether a local search has found that f has no floor
    milestone: Milestone
    penalty: PerConstraint | None  # None where `eq_tol` is given, so that the band is the user's to use
    band: PerConstraint | None  # that the best point was judged by; likewise

    @classmethod
    def blank(cls, nowhere: Population, exact: bool, tol: ArrayLike = 0) -> Ledger:
        """`nowhere` is a point whose values are NaN."""
        zero = jnp.int32(0)
        fitness = Fitness.of(nowhere.f, nowhere.f)
        milestone = Milestone(
            zero, fitness, jnp.asarray(tol, nowhere.f.dtype), jnp.zeros_like(nowhere.f), nowhere.x, nowhere.f
        )
        none = jnp.zeros_like(nowhere.c) if exact else None
        return cls(zero, nowhere, nowhere.f, jnp.array(False), milestone, none, none)

    @property
    def fitness(self) -> Fitness:
        return Fitness.of(self.best.f, self.violation)

    def record(
        self,
        evaluated: Population,
        limits: Limits,
        box: Box,
        cost: Count | int,
        measured: Measured | None = None,
    ) -> Ledger:
        """Enter evaluated points. A row with a NaN for f is never the best, so it can serve as padding."""
        entry = self
        if self.penalty is not None:
            limits = limits._replace(allowance=measured.band) if measured else limits
            entry = self._replace(penalty=self._penalty(limits, measured), band=jnp.asarray(limits.allowance))
        violation = limits.violation(evaluated.c)
        merit = (
            evaluated.f
            if entry.penalty is None
            else evaluated.f + jnp.sum(entry.penalty * _gaps(evaluated, limits), -1)
        )
        index = Fitness.of(merit, violation).best()
        entry = entry._replace(best=evaluated.take(index), violation=rows(violation, index))
        is_kept = (self.evals == 0) | entry._beats(self, limits)
        if measured and self.penalty is not None:
            # The best point may come again, for the sake of its penalty.
            is_same = (entry.best.x == self.best.x).all() & (entry.best.f == self.best.f)
            is_kept |= is_same & (entry.violation <= self.violation)
        kept = select(is_kept, entry, self)
        return kept._replace(evals=self.evals + cost)._with_milestone(box)

    def reached(self, target: ArrayLike) -> Flag:
        return (self.violation == 0) & jnp.isfinite(self.best.f) & (self.best.f <= target)

    def is_stale(self, patience: ArrayLike) -> Flag:
        """A stall short of the constraints is no convergence."""
        return self.reached(jnp.inf) & (self.evals - self.milestone.evals >= patience)

    def _penalty(self, limits: Limits, measured: Measured | None) -> PerConstraint | None:
        if self.penalty is None or measured is None:
            return self.penalty
        # An equality that costs nothing still breaks a tie.
        worth = 1e-10 * jnp.abs(self.best.f) + self.milestone.zero
        least = jnp.where(measured.band > 0, worth / measured.band, 0)
        offered = jnp.where(limits.is_equality, 2 * jnp.abs(measured.multipliers) + least, 0)
        return jnp.where(jnp.isfinite(offered).all(), offered, self.penalty)

    def _beats(self, other: Ledger, limits: Limits) -> Flag:
        beats = self.fitness.beats(other.fitness)
        if self.penalty is None:
            return beats
        saving = jnp.sum(self.penalty * (_gaps(other.best, limits) - _gaps(self.best, limits)), -1)
        both_feasible = (self.fitness.violation == 0) & (other.fitness.violation == 0)
        return jnp.where(both_feasible, self.best.f - other.best.f < saving, beats)

    def _with_milestone(self, box: Box) -> Ledger:
        old = self.milestone
        fitness = self.fitness
        level, is_far = zero_level(old.anchor, old.anchor_f, self.best.x, box.sizes(self.best.x))
        anchored = jnp.where(jnp.isfinite(level), level, 0), self.best.x, fitness.f
        anchor = select(is_far | ~jnp.isfinite(level), anchored, tuple(old[3:]))
        new = Milestone(self.evals, fitness, old.tol, *anchor)
        return self._replace(milestone=select(old.is_passed_by(fitness), new, old))


def _gaps(points: Population, limits: Limits) -> PerConstraint:
    """|h|, and 0 for an inequality or a NaN."""
    return jnp.where(limits.is_equality & jnp.isfinite(points.c), jnp.abs(points.c), 0)
