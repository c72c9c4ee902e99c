"""A run's budget, and all that follows from it. It is an input, so a new budget compiles nothing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from problems_jax.variables import is_traced
from umoea_jax.support.bounds import library
from umoea_jax.support.types import Numbers

MOST_MARKS = 120
MOST_GENERATIONS = 50  # in a round; a longer phase of the cycle takes several


class Slots(NamedTuple):
    """What a round in lock step is compiled with."""

    breed: int
    descend: int


class Budget(NamedTuple):
    """In evaluations, but for `generations`, `iterations` and `rounds`."""

    evals: Int[Numbers, ""]
    marks: Int[Numbers, " marks"]  # of the history; the last is repeated up to `MOST_MARKS`
    episodes: Int[Numbers, " episodes"]  # the length of each
    reserve: Int[Numbers, ""]  # what the last polish may need
    generations: Int[Numbers, ""]  # in a round
    iterations: Int[Numbers, ""]  # of the local solver, in a round
    pace: Int[Numbers, ""]  # what a round is expected to spend
    leeway: Int[Numbers, ""]  # how far behind that pace a run may fall by waiting
    rounds: Int[Numbers, ""]  # the most

    @classmethod
    def of(cls, evals: int, batch: int, episodes: list[Any], *others: Any) -> Budget:
        marks = history_marks(evals, batch)
        padded = np.pad(marks, (0, MOST_MARKS - len(marks)), "edge")
        return cls(*(library(n).asarray(n, np.int32) for n in (evals, padded, episodes, *others)))

    @property
    def slots(self) -> Slots:
        return Slots(
            MOST_GENERATIONS if is_traced(self.generations) else int(self.generations), int(self.iterations)
        )


def history_marks(max_evals: int, batch: int) -> Int[np.ndarray, " marks"]:
    """Every 1% of the budget, and closer at the start."""
    every_percent = np.arange(1, 101, dtype=np.int64) * max_evals // 100
    early = np.geomspace(batch, max(batch, max_evals // 100), MOST_MARKS - 100, endpoint=False)
    marks = np.concatenate([np.round(early), every_percent])
    return np.unique(np.maximum(marks, batch)).astype(np.int32)
