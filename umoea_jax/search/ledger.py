"""The one place where evaluations are counted and the best point is kept."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from umoea_jax.operators.draws import rows
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Fitness, Population, select
from umoea_jax.support.kernels import total
from umoea_jax.support.types import Count, Flag, PerConstraint, Point, Points, Scalar


class Milestone(NamedTuple):
    """The best point's last real progress."""

    evals: Count
    fitness: Fitness
    size: Scalar  # the largest |f| that was ever the best, up to 1: an f near zero has no digits of its own

    def is_passed_by(self, new: Fitness) -> Flag:
        """By 8 digits of f (5 in float32), or by more than a crawl toward feasibility."""
        old = self.fitness
        digits = max(1e-8, 100 * float(jnp.finfo(old.f.dtype).eps))
        has_moved = jnp.abs(new.f - old.f) > digits * (jnp.abs(old.f) + 1e-4 * self.size)
        return jnp.where(old.violation == 0, has_moved, new.violation < old.violation * (1 - 1e-3))


class Ledger(NamedTuple):
    """With a `price`, feasible points rank by f + price·|h|, so that none gains by using an equality's band.

    It is an exact penalty: twice the multipliers that a local search found at the best point, and zero until
    one has. So a point that is better by more than the band explains still wins.
    """

    evals: Count
    best: Population  # one point of the search box, best under the problem's true tolerances
    point: Point  # the same, as the problem was given it
    violation: Scalar  # its own
    diverged: Flag  # whether a search on the host has found that f has no floor
    milestone: Milestone
    price: PerConstraint | None  # None where the band is the user's to use

    @classmethod
    def blank(cls, nowhere: Population, exact: bool) -> Ledger:
        """`nowhere` is a point whose values are NaN."""
        zero = jnp.int32(0)
        milestone = Milestone(zero, Fitness.of(nowhere.f, nowhere.f), jnp.zeros_like(nowhere.f))
        price = jnp.zeros_like(nowhere.c) if exact else None
        return cls(zero, nowhere, nowhere.x, nowhere.f, jnp.array(False), milestone, price)

    @property
    def fitness(self) -> Fitness:
        return Fitness.of(self.best.f, self.violation)

    def record(
        self,
        evaluated: Population,
        points: Points,
        limits: Limits,
        cost: Count | int,
        multipliers: PerConstraint | None = None,
    ) -> Ledger:
        """Enter evaluated points. A row with a NaN for f is never the best, so it can serve as padding.

        `multipliers` are those of a local search that aims at h = 0 and has come to these points, or NaN.
        """
        price = self._price(limits, multipliers)
        violation = limits.violation(evaluated.c)
        merit = evaluated.f if price is None else evaluated.f + total(price * _gaps(evaluated, limits))
        index = Fitness.of(merit, violation).best()
        entry = self._replace(
            best=evaluated.take(index),
            point=rows(points, index),
            violation=rows(violation, index),
            price=price,
        )
        is_kept = (self.evals == 0) | entry._beats(self, limits)
        if price is not None:
            # The best point may come again, for the sake of its price.
            is_kept |= (entry.point == self.point).all() & (entry.best.f == self.best.f)
        kept = select(is_kept, entry, self)
        return kept._replace(evals=self.evals + cost)._with_milestone()

    def reached(self, target: ArrayLike) -> Flag:
        return (self.violation == 0) & jnp.isfinite(self.best.f) & (self.best.f <= target)

    def is_stale(self, patience: ArrayLike) -> Flag:
        return self.evals - self.milestone.evals >= patience

    def _price(self, limits: Limits, multipliers: PerConstraint | None) -> PerConstraint | None:
        if self.price is None or multipliers is None:
            return self.price
        # An equality that costs nothing still breaks a tie.
        least = 1e-6 * self.milestone.size + 1e-20
        offered = jnp.where(limits.is_equality, 2 * jnp.abs(multipliers) + least, 0)
        return jnp.where(jnp.isfinite(offered).all(), offered, self.price)

    def _beats(self, other: Ledger, limits: Limits) -> Flag:
        beats = self.fitness.beats(other.fitness)
        if self.price is None:
            return beats
        saving = total(self.price * (_gaps(other.best, limits) - _gaps(self.best, limits)))
        both_feasible = (self.fitness.violation == 0) & (other.fitness.violation == 0)
        return jnp.where(both_feasible, self.best.f - other.best.f < saving, beats)

    def _with_milestone(self) -> Ledger:
        old = self.milestone
        fitness = self.fitness
        size = jnp.where(jnp.isfinite(fitness.f), jnp.clip(jnp.abs(fitness.f), old.size, 1), old.size)
        return self._replace(
            milestone=select(old.is_passed_by(fitness), Milestone(self.evals, fitness, size), old)
        )


def _gaps(points: Population, limits: Limits) -> PerConstraint:
    """|h| within the band, and 0 for an inequality."""
    return jnp.where(limits.is_equality & (jnp.abs(points.c) <= limits.allowance), jnp.abs(points.c), 0)
