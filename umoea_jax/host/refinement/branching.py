"""Branch and bound on the relaxation, in which integers take any value (Gupta and Ravindran, 1985).

Its bounds come from local descents, so on a nonconvex model it is a heuristic.
"""

from __future__ import annotations

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from umoea_jax.host.refinement.arrays import Vector
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.incumbent import Incumbent
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.sqp import ELASTIC_WEIGHT, WarmStart

# Tuned on MINLPLib. Rounding a switch up decides more than rounding it down: an item is chosen, or a unit on.
_SWITCH_UP = 0.3  # a switch that is relaxed to more than this is always tried on first
_SWITCH_MERIT = 0.7  # at most, for branching. Another integer's is its distance from a whole number
_INFEASIBLE = 1e-4  # the violation at which a node is pruned; a relaxation is only solved loosely
_WHOLE = 1e-6  # a relaxed value this near a whole number is one


class _Node(NamedTuple):
    bound: float
    order: int
    x: Vector
    box: Range
    elastic_weight: float
    warm_start: WarmStart | None


class BranchAndBound:
    """Dives to a leaf, then goes on from the open node of least bound."""

    def __init__(self, incumbent: Incumbent, x: Vector, box: Range, elastic_weight: float) -> None:
        self._incumbent = incumbent
        self._oracle = incumbent.oracle
        self._order = count()
        self._diving: _Node | None = _Node(-np.inf, next(self._order), x, box, elastic_weight, None)
        self._open: list[_Node] = []

    @property
    def finished(self) -> bool:
        return not (self._diving or self._open)

    def search(self, work: float) -> Refining[None]:
        """Go on until about this much more is spent."""
        stop = self._oracle.work + work
        while not self.finished and self._oracle.work < stop:
            self._diving = yield from self._visit(self._diving or heapq.heappop(self._open))

    def _visit(self, node: _Node) -> Refining[_Node | None]:
        """Solve a node's relaxation. Returns the child to dive into, and leaves the other open."""
        incumbent = self._incumbent
        oracle = self._oracle
        if node.bound >= incumbent.cutoff or not (box := oracle.narrowed(node.box)):
            return None
        if not (box.free & oracle.is_integer).any():
            yield from incumbent.improve(box.clip(node.x), warm_start=node.warm_start)
            return None
        relaxed = yield from incumbent.relax(node.x, box, node.elastic_weight, node.warm_start)
        x = relaxed.point.x
        if relaxed.violation > _INFEASIBLE or not relaxed.point.f < incumbent.cutoff:
            return None
        distance = np.abs(x - np.round(x)) * oracle.is_integer
        if distance.max() < _WHOLE:
            yield from incumbent.improve(x, warm_start=relaxed.warm_start)
            return None
        if node.order == 0 and incumbent.is_new(guess := rounded(oracle, x, box)):
            yield from incumbent.improve(guess, warm_start=relaxed.warm_start)

        switch = oracle.tight.upper - oracle.tight.lower == 1
        above = x - np.floor(x)
        merit = np.where(switch, np.minimum(above, _SWITCH_MERIT), distance) * (distance >= _WHOLE)
        i = int(np.argmax(merit * oracle.rng.uniform(0.5, 1, len(x))))
        here = np.arange(len(x)) == i
        down = Range(box.lower, np.where(here, np.floor(x), box.upper))
        up = Range(np.where(here, np.ceil(x), box.lower), box.upper)
        first, second = (
            _Node(relaxed.point.f, next(self._order), x, child, ELASTIC_WEIGHT, relaxed.warm_start)
            for child in (
                (up, down)
                if above[i] > (_SWITCH_UP * oracle.rng.random() if switch[i] else 0.5)
                else (down, up)
            )
        )
        heapq.heappush(self._open, second)
        return first


def rounded(oracle: HostOracle, x: Vector, box: Range) -> Vector:
    """Whole numbers near x that the linear rows allow, as far as one row at a time can tell.

    The variables that lie furthest above their lower bound go first, since they decide the most.
    """
    order = np.argsort(-np.minimum(x - box.lower, 1) * oracle.rng.uniform(0.7, 1, len(x)))
    nearby = np.where(oracle.is_integer, np.ceil(x - 0.5 * oracle.rng.random(len(x)) - 1e-3) + 0.0, x)
    return hold(oracle, box, nearby, order[oracle.is_integer[order]]).clip(nearby)


def hold(oracle: HostOracle, box: Range, x: Vector, order: np.ndarray, leave: int = 0) -> Range:
    """The box with these integers held at x in turn, where the linear rows allow it, until `leave` are left.

    They are tried in groups, which grow while that succeeds.
    """
    group = 1
    while len(order := order[box.free[order]]) > leave:
        group = min(group, len(order) - leave)
        which = np.zeros(len(x), bool)
        which[order[:group]] = True
        oracle.work += 0.4
        if narrower := oracle.linear.tighten(box.fixing(which, box.clip(x)), oracle.is_integer):
            box = narrower
            group *= 2
        elif group > 1:
            group //= 2
        else:
            step = np.where(box.clip(x) > box.lower, -1, 1)
            box = oracle.linear.tighten(box.fixing(which, box.clip(x) + step), oracle.is_integer) or box
            order = order[1:]
    return box
