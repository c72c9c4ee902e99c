"""The runs of one call, and what is known of each so far."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from problems_jax import Problem
from umoea_jax.operators.draws import fast_key_of_seed
from umoea_jax.results.calls import Calls
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.request import Request
from umoea_jax.search.state import Inputs
from umoea_jax.support.types import Numbers


class Progress(NamedTuple):
    """One run's outcome so far and, until it has finished, the arrays that it continues from."""

    outcome: Outcome
    state: list[np.ndarray] | None
    calls: Calls = Calls()


# Writes each run's progress to the checkpoint.
Save = Callable[[dict[int, Progress]], object]


def fits(
    state: Sequence[Numbers | jax.ShapeDtypeStruct], blank: Sequence[Numbers | jax.ShapeDtypeStruct]
) -> bool:
    """Whether stored arrays have the layout of today's state. If not, their run restarts from its seed."""
    return [(a.shape, a.dtype) for a in state] == [(a.shape, a.dtype) for a in blank]


@dataclass(frozen=True)
class Job:
    """Every seed on every instance. Run r is seed r % len(seeds) of instance r // len(seeds)."""

    request: Request
    instances: list[Problem]  # the request's problem, with each `args`
    seeds: np.ndarray
    guesses: np.ndarray | None  # (points, D), or (seeds, points, D) if each seed has its own

    def __len__(self) -> int:
        return len(self.instances) * len(self.seeds)

    def instance(self, run: int) -> int:
        return run // len(self.seeds)

    def problem(self, run: int) -> Problem:
        return self.instances[self.instance(run)]

    def inputs(self, run: int) -> Inputs:
        position = run % len(self.seeds)
        key = fast_key_of_seed(int(self.seeds[position]))
        if self.guesses is not None and self.guesses.ndim == 3:
            return self.request.inputs(key, self.guesses[position])
        return self._shared_inputs._replace(key=key)

    @cached_property
    def _shared_inputs(self) -> Inputs:
        return self.request.inputs(fast_key_of_seed(0), self.guesses)
