"""The one place where evaluations are counted and the best point is kept."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from umoea_jax.operators.draws import rows
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Fitness, Population, select
from umoea_jax.support.types import Count, Flag, Point, Points, Scalar


class Ledger(NamedTuple):
    evals: Count
    best: Population  # one point of the search box, best under the problem's true tolerances
    point: Point  # the same, as the problem was given it
    violation: Scalar  # its own
    diverged: Flag  # whether a search on the host has found that f has no floor

    @property
    def fitness(self) -> Fitness:
        return Fitness.of(self.best.f, self.violation)

    def record(self, evaluated: Population, points: Points, limits: Limits, cost: Count | int) -> Ledger:
        """Enter evaluated points. A row with a NaN for f is never the best, so it can serve as padding."""
        violation = limits.violation(evaluated.c)
        index = Fitness.of(evaluated.f, violation).best()
        entry = Ledger(
            self.evals, evaluated.take(index), rows(points, index), rows(violation, index), self.diverged
        )
        kept = select((self.evals == 0) | entry.fitness.beats(self.fitness), entry, self)
        return kept._replace(evals=self.evals + cost)

    def reached(self, target: ArrayLike) -> Flag:
        return (self.violation == 0) & jnp.isfinite(self.best.f) & (self.best.f <= target)
