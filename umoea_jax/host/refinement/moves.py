"""Where to descend from next: afresh, or from near a good point (basin hopping; Wales and Doye, 1997)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from umoea_jax.host.refinement.arrays import HostMask, Vector
from umoea_jax.host.refinement.incumbent import Incumbent
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.protocol import EvaluatedPoint

# Tuned on MINLPLib. A pair is a range of powers of ten, to be drawn from: no one value suits every model.
_ELASTIC_WEIGHTS = (-1, 2)
_REDRAWING = 0.6  # the share of the hops that draw some variables afresh; the others move all a little
_REDRAWN = (-1.3, -0.2)  # the share of the nonlinear variables
_MOVED = (-1.5, -0.3)  # in scales of the variables
_SIZES = (-0.5, 3)  # of a variable whose bounds give it none
_WHOLE_BOX = 0.25  # the share of the points that take large bounds at their word
_GAINED, _CIRCLED = 0.3, 2.0  # what a move's work counts if it found a better optimum, or the same one
_AGREEING = 5  # fresh descents that end the search by all reaching the best optimum
_OVERTIME = 4  # a search that keeps gaining may do so many times its work
_AFTER_DISAGREEMENT = 8  # how many more it takes after one that reached another


class Moves:
    """The moves for a continuous problem, and how moves share the `work` and `evals` that may be spent."""

    def __init__(self, incumbent: Incumbent, surveyed: list[EvaluatedPoint], work: float, evals: int) -> None:
        self.incumbent = incumbent
        self.oracle = incumbent.oracle
        self.rng = incumbent.oracle.rng
        self.surveyed = surveyed
        self.work = work
        self.evals = evals
        self._agreeing = 0
        self._last_gain = self.oracle.work

    def search(self) -> Refining[None]:
        """The move that has spent least goes next. Work counts less if it gained, and more if it circled."""
        incumbent = self.incumbent
        moves = self.neighbourhoods()
        spent = np.zeros(len(moves))
        while not self.done():
            turn = int(np.argmin(spent))
            work = self.oracle.work
            improvements = incumbent.improvements
            repeats = incumbent.repeats
            yield from moves[turn]()
            self.oracle.work += 1
            weight = _CIRCLED if incumbent.repeats > repeats else 1.0
            if incumbent.improvements > improvements:
                self._last_gain = self.oracle.work
                weight = _GAINED
            spent[turn] += weight * (self.oracle.work - work)

    def neighbourhoods(self) -> list[Callable[[], Refining[None]]]:
        return [self.restart, self.hop]

    def done(self) -> bool:
        solved = not self.oracle.nonlinear_rows.any() and self.incumbent.f < np.inf
        return solved or self._agreeing >= _AGREEING or self.out_of(_OVERTIME * self.work, self.work)

    def out_of(self, work: float, patience: float) -> bool:
        """Whether `work` is done, or `patience` of it has gained nothing."""
        oracle = self.oracle
        is_idle = oracle.work - self._last_gain >= (patience if self.incumbent.f < np.inf else self.work)
        return oracle.work >= work or is_idle or oracle.evals >= self.evals or self.incumbent.diverged

    def restart(self) -> Refining[None]:
        repeats = self.incumbent.repeats
        found = yield from self.incumbent.improve(self.fresh(), elastic_weight=self.elastic_weight())
        if self.incumbent.repeats > repeats:
            self._agreeing += 1
        elif found.nearly_feasible:
            self._agreeing = min(self._agreeing, 0) - _AFTER_DISAGREEMENT

    def hop(self) -> Refining[None]:
        x = self.perturbed(self.incumbent.good().point.x, ~self.oracle.is_integer)
        yield from self.incumbent.improve(x, elastic_weight=self.elastic_weight())

    def elastic_weight(self) -> float:
        """Descents that weigh f differently against the constraints reach different optima."""
        return 10 ** self.rng.uniform(*_ELASTIC_WEIGHTS)

    def fresh(self) -> Vector:
        return sample(self.oracle, self.incumbent.best.point.x if self.rng.random() < 0.5 else None)

    def perturbed(self, x: Vector, movable: HostMask) -> Vector:
        """The point with some variables drawn afresh, or with all moved a little."""
        rng = self.rng
        if rng.random() < _REDRAWING:
            nonlinear = rng.permutation(np.flatnonzero(movable & self.oracle.nonlinear))
            count = max(2, int(len(nonlinear) * 10 ** rng.uniform(*_REDRAWN)))
            return np.where(np.isin(np.arange(len(x)), nonlinear[:count]), self.fresh(), x)
        step = 10 ** rng.uniform(*_MOVED) * self.oracle.scale(x) * rng.standard_normal(len(x))
        return self.oracle.tight.clip(np.where(movable, x + step, x))


def sample(oracle: HostOracle, like: Vector | None) -> Vector:
    """A random point. A wide variable is drawn at the size that it has in `like`, or at a random size."""
    box = oracle.tight
    rng = oracle.rng
    size = 10 ** rng.uniform(*_SIZES) if like is None else 2 * oracle.scale(like)
    origin = box.clip(np.zeros(len(box.lower)))
    upper = np.where(oracle.wide, box.clip(origin + size), box.upper)
    # Most variables without bounds are amounts, so half of the points leave out what is negative.
    below = np.where(upper > origin, size * rng.integers(2), size)
    lower = np.where(oracle.wide, box.clip(origin - below), box.lower)
    if like is None and rng.random() < _WHOLE_BOX:
        meant = box.upper - box.lower < 1e10
        lower = np.where(meant, box.lower, lower)
        upper = np.where(meant, box.upper, upper)
    share = rng.random(len(lower))
    x = lower + share * (upper - lower)
    if oracle.logarithmic.any() and rng.random() < 0.5:
        first = np.where(np.isinf(oracle.task.lower), lower, box.lower)
        last = np.where(np.isinf(oracle.task.upper), upper, box.upper)
        x = np.where(oracle.logarithmic, first * (last / first) ** share, x)
    return box.clip(x)
