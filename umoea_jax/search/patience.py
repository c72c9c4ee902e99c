"""How long a run goes on without progress."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from umoea_jax.search.ends import Ends
from umoea_jax.search.ledger import Ledger
from umoea_jax.support.types import Count, Numbers

ENDLESS = np.array(2**31 - 1, np.int32)
PatienceOption: TypeAlias = int | Literal["auto"] | None  # as a user gives it

# Evaluations for each variable. The most outlasts the default's longest episode, which may long show nothing.
_MOST, _LEAST = 8000, 100
_LEAST_GENERATIONS = 30
_SAME = 1e-6  # of f


class Patience(NamedTuple):
    """In evaluations. It halves, down to the `least`, whenever another search arrives at the best value."""

    most: Int[Numbers, ""]
    least: Int[Numbers, ""]
    tol: Float[Numbers, ""]  # see `is_progress`

    @classmethod
    def of(cls, wish: PatienceOption, dim: int, batch: int, tol: Numbers) -> Patience:
        most = least = ENDLESS if wish is None else wish
        if wish == "auto":
            least = max(_LEAST * dim, _LEAST_GENERATIONS * batch)
            most = max(least, _MOST * dim)
        return cls(np.array(most, np.int32), np.array(least, np.int32), tol)

    def after(self, ends: Ends, ledger: Ledger) -> Count:
        best = ledger.best.f
        margin = _SAME * jnp.abs(best) + ledger.milestone.zero + self.tol * jnp.maximum(jnp.abs(best), 1)
        arrivals = jnp.sum(jnp.where(ends.f <= best + margin, ends.met, 0), dtype=jnp.int32)
        return jnp.maximum(self.least, self.most >> jnp.clip(arrivals - 1, 0, 30))
