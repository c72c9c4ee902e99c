"""Which instances to solve next, from the points of a front that are known so far."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from problems_jax import Problem
from umoea_jax.api.fronts import spacing
from umoea_jax.api.fronts.objectives import MOST_OBJECTIVES, Scalarisation
from umoea_jax.api.fronts.spacing import Targets

_EXPLORING = {2: (0.2, 0.4, 0.6), 3: (0.3, 0.5, 0.6, 0.6)}  # each batch's instances, as a share of the points


class FrontSearch:
    """The undominated points so far, with the f that is minimised, and the batches that add to them."""

    def __init__(self, problem: Problem, points: int, dtype: np.dtype) -> None:
        self.problem = problem
        self.points = points
        self._dtype = dtype
        self._wanted = np.empty((0, 2))
        self.x = np.empty((0, problem.dim), dtype)
        self.f = np.empty((0, 2))

    @property
    def most_instances(self) -> int:
        count = self.f.shape[1]
        return count**2 + self.points + sum(math.ceil(s * self.points) for s in _EXPLORING[count])

    def batches(self) -> Iterator[list[Scalarisation]]:
        """Each depends on the answers to those before it. The first shows how many objectives there are."""
        free = np.full(MOST_OBJECTIVES, np.inf)
        alone = [Scalarisation(weights, free, np.ones_like(free)) for weights in np.eye(MOST_OBJECTIVES)]
        yield alone[:1]
        count = self.f.shape[1]
        yield alone[1:count]
        if not len(self.f):
            return
        # An objective's own minimum may leave the others worse than they need be. A corner of a surface
        # may be where two are least.
        ends = np.unique(np.concatenate([np.eye(count), 1 - np.eye(count)]), axis=0) > 0
        yield [self._goal(is_free, np.full(count, np.inf)) for is_free in ends]
        tried = self.f[:0]
        for share in _EXPLORING[count]:
            if len(self.f) < 2:
                return
            instances = math.ceil(share * self.points)
            targets = spacing.unexplored(self._scaled(self.f), self._scaled(tried), instances)
            tried = np.concatenate([tried, self._unscaled(targets.places)])
            yield self._goals(targets)
        if len(self.f) > 1:
            targets = spacing.even(self._scaled(self.f), self._scaled(tried), self.points)
            self._wanted = self._unscaled(targets.places)
            yield self._goals(targets)

    def starts(self, count: int) -> Float[np.ndarray, "n D"]:
        """Known points from all over the front."""
        known = self._scaled(self.f)
        return self.x[spacing.nearest(known, known[:0], count)]

    def add(self, x: Float[np.ndarray, " D"], f: Float[np.ndarray, " objectives"]) -> None:
        """f is empty if its call has failed."""
        if len(f):
            self.x = np.concatenate([self.x, x[None]])
            self.f = np.concatenate([self.f.reshape(-1, len(f)), f[None]])

    def keep_undominated(self) -> None:
        if len(self.f):
            kept = spacing.undominated(self._scaled(self.f))
            self.x = self.x[kept]
            self.f = self.f[kept]

    def chosen(self) -> tuple[Float[np.ndarray, "n D"], Float[np.ndarray, "n objectives"]]:
        """As many as are wanted, at even steps."""
        rows = np.zeros(0, int)
        if len(self.f):
            wanted = self._scaled(self._wanted) if len(self._wanted) else self.f[:0]
            rows = spacing.nearest(self._scaled(self.f), wanted, self.points)
        return self.x[rows], self.f[rows]

    def _goals(self, targets: Targets) -> list[Scalarisation]:
        places = self._unscaled(targets.places + 1e-9)  # so that rounding does not shut out a known point
        return list(map(self._goal, np.eye(places.shape[1], dtype=bool)[targets.free], places))

    def _goal(
        self, is_free: Bool[np.ndarray, " objectives"], place: Float[np.ndarray, " objectives"]
    ) -> Scalarisation:
        padding = (0, MOST_OBJECTIVES - len(place))
        return Scalarisation(
            weights=np.pad((is_free + spacing.TRADE) / self._spans, padding),
            bounds=np.pad(np.where(is_free, np.inf, place), padding, constant_values=np.inf),
            spans=np.pad(self._spans, padding, constant_values=1),
        )

    @property
    def _spans(self) -> Float[np.ndarray, " objectives"]:
        """An objective that differs only by rounding is measured by its size."""
        spans = np.ptp(self.f, axis=0)
        sizes = np.abs(self.f).max(0)
        is_real = spans > np.maximum(1e3 * np.finfo(self._dtype).eps * sizes, 1e-14 * spans.max())
        return np.where(is_real, spans, np.maximum(sizes, 1))

    def _scaled(self, f: spacing.Places) -> spacing.Places:
        return (f - self.f.min(0)) / self._spans

    def _unscaled(self, places: spacing.Places) -> spacing.Places:
        return self.f.min(0) + places * self._spans
