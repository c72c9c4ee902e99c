"""A run's budget, and all that follows from it. It is an input, so a new budget compiles nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from umoea_jax.support.types import Numbers

MOST_MARKS = 120


class Budget(NamedTuple):
    """In evaluations, but for `iterations` and `rounds`."""

    evals: Int[Numbers, ""]
    marks: Int[Numbers, " marks"]  # of the history; the last is repeated up to `MOST_MARKS`
    episodes: Int[Numbers, " episodes"]  # the length of each
    reserve: Int[Numbers, ""]  # what the last polish may need
    iterations: Int[Numbers, ""]  # of the local solver, in a round
    pace: Int[Numbers, ""]  # what a round is expected to spend
    leeway: Int[Numbers, ""]  # how far behind that pace a run may fall by waiting
    rounds: Int[Numbers, ""]  # the most

    @classmethod
    def of(cls, evals: int, batch: int, episodes: list[int], *others: int) -> Budget:
        marks = history_marks(evals, batch)
        padded = np.pad(marks, (0, MOST_MARKS - len(marks)), "edge")
        return cls(*(np.array(numbers, np.int32) for numbers in (evals, padded, episodes, *others)))


def history_marks(max_evals: int, batch: int) -> Int[np.ndarray, " marks"]:
    """Every 1% of the budget, and closer at the start."""
    every_percent = np.arange(1, 101, dtype=np.int64) * max_evals // 100
    early = np.geomspace(batch, max(batch, max_evals // 100), MOST_MARKS - 100, endpoint=False)
    marks = np.concatenate([np.round(early), every_percent])
    return np.unique(np.maximum(marks, batch)).astype(np.int32)
