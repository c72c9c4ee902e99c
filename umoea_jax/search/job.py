"""The runs of one call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from problems_jax import Problem
from problems_jax.variables import is_traced
from umoea_jax.operators.draws import fast_key_of_seed
from umoea_jax.search.machine import Machine
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.plan import ON_HOST, Plan
from umoea_jax.search.request import Request
from umoea_jax.search.state import Inputs
from umoea_jax.support.settings import numbers_in


class Earlier(NamedTuple):
    """What a run had come to before its present search: at an upgrade, or the end of a smaller budget.

    Attributes:
        known: rows of a point with its f, g and h, which a black box is not asked for again. None if
            another release judged the best point, which must then be evaluated anew.
    """

    outcome: Outcome
    known: np.ndarray | None


@dataclass(frozen=True)
class Job:
    """Every seed on every instance. Run r is seed r % len(seeds) of instance r // len(seeds)."""

    request: Request
    instances: list[Problem]  # the request's problem, with each `args`
    seeds: np.ndarray
    guesses: np.ndarray | None  # (points, D), or with an axis in front if each seed or each run has its own
    earlier: dict[int, Earlier] = field(default_factory=dict)  # by run; see `runtime.continuation`
    plan: Plan | None = None  # until it is decided

    def __post_init__(self) -> None:
        if is_traced(numbers_in(self.request.algorithm)):
            raise TypeError("the algorithm has a traced setting; inside jit or vmap, use run or Solver")

    def __len__(self) -> int:
        return len(self.instances) * len(self.seeds)

    @property
    def recorded_calls(self) -> int:
        """At most."""
        return len(self) * self.request.max_evals * self.request.record

    def instance(self, run: int) -> int:
        return run // len(self.seeds)

    def problem(self, run: int) -> Problem:
        return self.instances[self.instance(run)]

    def outline(self, n_ineq: int = 0, n_eq: int = 0) -> Machine:
        """See `Request.outline`."""
        refines = self.plan is not None and self.plan.search == ON_HOST
        return self.request.outline(n_ineq, n_eq, refines=refines)

    def spent(self, run: int) -> int:
        """The evaluations that were made before the run's present search began."""
        return int(self.earlier[run].outcome.evals) if run in self.earlier else 0

    def request_of(self, run: int) -> Request:
        request = self.request
        if run not in self.earlier:
            return request
        return replace(request, max_evals=request.max_evals - self.spent(run), batch_size=request.batch)

    def inputs(self, run: int) -> Inputs:
        """See `Request.inputs`."""
        key = self._key_of(int(self.seeds[run % len(self.seeds)]))
        batch = self.request.batch
        is_shared = self.guesses is None or self.guesses.ndim == 2
        if run in self.earlier:
            earlier, known = self.earlier[run]
            points = np.concatenate([earlier.x[None], earlier.population])
            if known is not None and len(known):  # any other might be a call that was made and forgotten
                called = {point.tobytes() for point in known[:, : points.shape[1]]}
                points = points[[point.tobytes() in called for point in points]]
            _, firsts = np.unique(points, axis=0, return_index=True)
            room = len(self._shared_inputs.guesses) if is_shared else batch
            # With its own key it would draw the same points again.
            key = key ^ np.uint32(self.spent(run))
            return self.request_of(run).inputs(key, points[np.sort(firsts)][:batch], room)
        if is_shared:
            return self._shared_inputs._replace(key=key)
        guesses = np.asarray(self.guesses)
        own = guesses[run % len(guesses), :batch]
        if self.request.is_local:  # which takes nothing else from them, and may have thousands of runs
            return self._shared_inputs._replace(key=key, guesses=own.astype(self.request.dtype))
        return self.request.inputs(key, own)

    @cached_property
    def _key_of(self) -> Callable[[int], np.ndarray]:
        return cache(fast_key_of_seed)

    @cached_property
    def _shared_inputs(self) -> Inputs:
        guesses = self.guesses
        return self.request.inputs(
            fast_key_of_seed(0), guesses[0] if guesses is not None and guesses.ndim == 3 else guesses
        )
