"""The infeasible point that is most worth a second look.

Ranking drops an infeasible point however good its f, and with it the only sign of a feasible region further
down. HECO-DE (Xu, He and Shang, 2020) keeps such points in its population. Here a run keeps one: the point
that gains most f over the best for each unit of violation. Next to the best point that ratio is only its
multiplier; next to a better feasible region it has no limit.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population
from umoea_jax.search.ledger import Ledger
from umoea_jax.support.masking import select
from umoea_jax.support.types import Flag, Scalar

_LEAST_GAIN = 1e-2  # of the best f. A smaller one is what the best point's own multipliers explain


class InfeasibleElite(NamedTuple):
    point: Population
    is_tried: Flag

    def offered(self, point: Population, ledger: Ledger, limits: Limits) -> InfeasibleElite:
        """With `point` if it promises more, and twice as much as one that has been tried in vain."""
        bar = jnp.where(self.is_tried, 2, 1) * _promise(self.point, ledger, limits)
        return select(_promise(point, ledger, limits) > bar, InfeasibleElite(point, jnp.array(False)), self)

    def is_promising(self, ledger: Ledger, limits: Limits) -> Flag:
        return ~self.is_tried & (_promise(self.point, ledger, limits) > 0)


def _promise(point: Population, ledger: Ledger, limits: Limits) -> Scalar:
    """Zero for a point that gains next to nothing, or for any while the run has no feasible one."""
    best = ledger.best.f
    gain = best - point.f
    # The distance is to h = 0: just outside an equality's band, its whole width would be gained for nothing.
    distance = limits._replace(allowance=jnp.zeros_like(limits.allowance)).violation(point.c)
    counts = (ledger.violation == 0) & (gain > _LEAST_GAIN * jnp.abs(best)) & (distance > 0)
    return jnp.where(counts, gain / distance, 0)
