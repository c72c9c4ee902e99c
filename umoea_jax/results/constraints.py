"""The constraints of one run's answer: their names, and which are violated or active."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from umoea_jax.results.calls import Calls
from umoea_jax.results.setup import Setup
from umoea_jax.results.table import Table
from umoea_jax.search.noise.statistics import ACTIVE, excess
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.bounds import extent, last_bit, offset


class ConstraintReport:
    """Each array has the inequalities, and then the equalities."""

    def __init__(self, setup: Setup, run: Outcome, calls: Calls) -> None:
        self._setup = setup
        self._run = run
        self._is_noisy = calls.averaged is not None
        self.names = _completed(setup.ineq_names, "g", len(run.g)) + _completed(
            setup.eq_names, "h", len(run.h)
        )
        self.values = np.append(run.g, run.h)
        self.is_equality = np.arange(len(self.values)) >= len(run.g)
        self.errors = np.array(calls.constraint_errors or np.full(len(self.values), np.nan))

    @property
    def is_met(self) -> Bool[np.ndarray, " m"]:
        band = np.append(np.zeros_like(self._run.g), self._run.eq_tol)
        errors = np.nan_to_num(self.errors).astype(self.values.dtype)
        return np.asarray(excess(self.values, errors, self.is_equality, band) == 0)

    @property
    def is_active(self) -> Bool[np.ndarray, " m"]:
        run, setup = self._run, self._setup
        # The typical |g| is that of the whole box, which says too much close to a landmark of it.
        place = run.x.astype(float), np.array(setup.lower), np.array(setup.upper)
        reach = np.where(extent(*place) > 0, extent(*place), np.inf)
        share = min(1, 2 * np.max(offset(*place) / reach))
        rounding = 10 * np.finfo(run.f.dtype).eps + 100 * np.max(
            last_bit(run.x) / reach * ~setup.variables.discrete
        )
        near = max(1e-5 * share**2, 1e-10, rounding) * run.g_sizes
        near = np.fmax(near, ACTIVE * self.errors[: len(near)])
        return self.is_met & np.append(run.g >= -near, np.ones(len(run.h), bool))

    def table(self, multipliers: Float[np.ndarray, " m"] | None) -> Table:
        columns = {"name": self.names, "value": self.values.tolist(), "active": self.is_active.tolist()}
        columns["multiplier"] = [None] * len(self.names) if multipliers is None else multipliers.tolist()
        if self._is_noisy:
            columns["standard_error"] = self.errors.tolist()
        return Table(list(columns), zip(*columns.values(), strict=True))


def _completed(names: tuple[str, ...], letter: str, count: int) -> list[str]:
    known = names if len(names) == count else [""] * count
    return [name or f"{letter}[{k}]" for k, name in enumerate(known)]
