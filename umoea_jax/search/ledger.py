"""The one place where evaluations are counted and the best point is kept."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Fitness, Population, select


class Ledger(NamedTuple):
    evals: Array
    best: Population  # one point, best under the problem's true tolerances
    violation: Array  # its own

    @property
    def fitness(self) -> Fitness:
        return Fitness.of(self.best.f, self.violation)

    def record(self, points: Population, limits: Limits, count: Any = None) -> Ledger:
        """Enter evaluated points. With `count`, only so many are real, and the rest have a NaN for f."""
        violation = limits.violation(points.c)
        index = Fitness.of(points.f, violation).best()
        entry = Ledger(self.evals, points.take(index), violation[index])
        kept = select((self.evals == 0) | entry.fitness.beats(self.fitness), entry, self)
        return kept._replace(evals=self.evals + (len(points.f) if count is None else count))

    def reached(self, target: Array) -> Array:
        return (self.violation == 0) & jnp.isfinite(self.best.f) & (self.best.f <= target)


class History(NamedTuple):
    """The state of each run at no more than 120 marks of its budget: every 1%, and closer at the start.

    Each field has the shape (runs, marks, …). An entry is the last state that had spent no more than its
    mark; once a run has stopped, its entries repeat.

    Attributes:
        evals: the evaluations spent.
        x, f, violation: the best point so far, as a flat vector, and its values.
        leader: the index of the member that won the last contest, or runs the episode alone.
        improvement: each member's sum of the improvement measure in the last contest.
        probabilities: the chance of each operator, in the order of `Result.operators`.
        episode: the index of the running episode in the algorithm's list.
    """

    evals: Any
    x: Any
    f: Any
    violation: Any
    leader: Any
    improvement: Any
    probabilities: Any
    episode: Any


class Outcome(NamedTuple):
    """What a run has to show, at its end or on the way. Points are the problem's, as flat vectors."""

    x: Any
    f: Any
    g: Any
    h: Any
    violation: Any
    evals: Any
    finished: Any
    reached_target: Any
    g_sizes: Any  # the typical |g| in the box
    population: Any  # a batch of the leader's best points
    history: History


def history_marks(max_evals: int, batch: int) -> np.ndarray:
    every_percent = np.arange(1, 101, dtype=np.int64) * max_evals // 100
    early = np.geomspace(batch, max(batch, every_percent[0]), 20, endpoint=False)
    marks = np.concatenate([np.round(early), every_percent])
    return np.unique(np.maximum(marks, batch)).astype(np.int32)
