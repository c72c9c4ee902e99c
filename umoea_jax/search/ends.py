"""The points at which a run's episodes came to rest, for `Result.optima`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from problems_jax.variables import Variables
from umoea_jax.search.space import Box
from umoea_jax.support.masking import select
from umoea_jax.support.types import Flag, Point, Scalar

KEPT = 16
_SAME = 1e-5  # of the box. The result merges ends that lie further apart, and this only saves rows.


class Ends(NamedTuple):
    """The best `KEPT` of them, in no order. JAX arrays inside a run, and NumPy arrays in a result."""

    x: Any  # (KEPT, D), the problem's own points
    f: Any  # +∞ in an empty row
    met: Any  # how often; 0 in an empty row
    is_stationary: Any  # whether derivatives have shown it; a search may also come to rest at a kink

    @classmethod
    def none(cls, dim: int, dtype: DTypeLike, runs: tuple[int, ...] = ()) -> Ends:
        rows = (*runs, KEPT)
        x = np.zeros((*rows, dim), dtype)
        return cls(x, np.full(rows, np.inf, dtype), np.zeros(rows, np.int32), np.zeros(rows, bool))

    def add(
        self, point: Point, f: Scalar, counts: Flag, is_stationary: Flag, box: Box, variables: Variables
    ) -> Ends:
        """With one more end, if it `counts`. A new one takes the row of the worst, if it is better."""
        places = box.encode(variables, jnp.concatenate([point[None], self.x]))
        is_near = jnp.abs(places[1:] - places[0]) <= _SAME * (box.upper - box.lower)
        is_same = jnp.where(variables.discrete, self.x == point, is_near).all(1) & (self.met > 0)
        is_known = is_same.any()
        row = jnp.where(is_known, jnp.argmax(is_same), jnp.argmax(self.f))
        here = counts & (np.arange(KEPT) == row)
        is_better = here & (f < self.f)
        x, f = select(is_better, (point, f), (self.x, self.f))
        again = self.met + here, self.is_stationary | (here & is_stationary)
        anew = jnp.where(is_better, 1, self.met), jnp.where(is_better, is_stationary, self.is_stationary)
        return Ends(x, f, *select(is_known, again, anew))
