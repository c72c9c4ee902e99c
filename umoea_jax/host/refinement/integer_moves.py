"""Moves that change integers. Each ends in a descent of the other variables, with the integers held."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from umoea_jax.host.refinement.approximation import OuterApproximation
from umoea_jax.host.refinement.arrays import HostMask, Matrix, Vector
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.branching import BranchAndBound, hold, rounded
from umoea_jax.host.refinement.incumbent import Incumbent
from umoea_jax.host.refinement.moves import Moves
from umoea_jax.host.refinement.oracle import Refining
from umoea_jax.host.refinement.protocol import EvaluatedPoint
from umoea_jax.host.refinement.subproblem import DENSE_UP_TO

# Tuned on MINLPLib's models with integers.
_AFTER_PROOF = 0.3  # of the work. Convexity is only a guess, so a proof does not end the search
_RELAXING = 0.3  # the share of the later rounds that start from a new optimum of the relaxation
_TURNS_OF_A_TREE, _TURNS_NEARBY = 15, 50  # that would use up the work: no tree may starve the other moves
_ELASTIC_WEIGHTS = (0, 3)  # powers of ten: how far the tangents of a nonconvex row are to be believed varies
_LOOSE = (0.2, 0.7)  # the share of the integers that a neighbourhood leaves free
_ON_FIRST = 0.7  # the chance that a variable that is off waits: holding one that is on decides more
_PATIENCE = 0.6  # the share of its work after which a search that gains nothing ends


class IntegerMoves(Moves):
    def __init__(self, incumbent: Incumbent, surveyed: list[EvaluatedPoint], work: float, evals: int) -> None:
        super().__init__(incumbent, surveyed, work, evals)
        self.integers = self.oracle.is_integer & self.oracle.tight.free
        self._approximation = OuterApproximation(incumbent, surveyed)
        self._tree: BranchAndBound | None = None
        self._linked: Matrix | None = None
        self._rounds = 0
        self._searched_whole = False

    def neighbourhoods(self) -> list[Callable[[], Refining[None]]]:
        oracle = self.oracle
        moves = [self.approximate, self.approximate_nearby, self.flip]
        if oracle.relaxable:
            moves += [self.branch, self.branch_nearby]
        affordable = oracle.nonlinear.sum() <= min(DENSE_UP_TO, self.evals / 8 / len(oracle.nonlinear))
        if (self.integers & oracle.nonlinear).any() and affordable:
            moves.append(self.cover)
        if (~oracle.is_integer & oracle.nonlinear).any():
            moves.append(self.hop)
        return moves

    def done(self) -> bool:
        is_proved = self._approximation.exhausted or (self._searched_whole and self._approximation.convex)
        share = 1.0 if not is_proved else _AFTER_PROOF if self.oracle.nonlinear_rows.any() else 0.0
        return self.out_of(share * self.work, _PATIENCE * share * self.work)

    def approximate(self) -> Refining[None]:
        """Steps by integer programmes over the whole box, from the relaxation's optimum if there is one."""
        oracle = self.oracle
        centre = self.incumbent.best.point
        if oracle.relaxable and (not self._rounds or self.rng.random() < _RELAXING):
            box = oracle.narrowed(oracle.box) or oracle.box
            x = self.fresh() if self._rounds else centre.x
            centre = (yield from self.incumbent.relax(x, box, self.elastic_weight())).point
            yield from self._try(rounded(oracle, centre.x, box))
        self._rounds += 1
        yield from self._follow_programmes(centre, oracle.tight, patience=3)

    def approximate_nearby(self) -> Refining[None]:
        centre = self.incumbent.good().point
        yield from self._follow_programmes(centre, self._neighbourhood(centre.x), patience=1)

    def flip(self) -> Refining[None]:
        """Change one integer, and keep as many of the others as the linear rows allow."""
        x = self.incumbent.good().point.x
        yield from self._try(self._neighbourhood(x, loose=False).clip(x))

    def branch(self) -> Refining[None]:
        """Go on with a tree over the whole box. Where the model is not convex, a new root may find more."""
        if self._tree is None or self._tree.finished or self._new_root_pays():
            self._tree = BranchAndBound(self.incumbent, self.fresh(), self.oracle.box, self.elastic_weight())
        yield from self._tree.search(self.work / _TURNS_OF_A_TREE)
        self._searched_whole = self._tree.finished and self.incumbent.f < np.inf

    def branch_nearby(self) -> Refining[None]:
        oracle = self.oracle
        x = self.incumbent.good().point.x
        near = self._neighbourhood(x)
        lower = np.where(oracle.is_integer, near.lower, oracle.box.lower)
        upper = np.where(oracle.is_integer, near.upper, oracle.box.upper)
        x = self.perturbed(x, near.free) if self.rng.random() < 0.5 else x
        yield from BranchAndBound(self.incumbent, x, Range(lower, upper), self.elastic_weight()).search(
            self.work / _TURNS_NEARBY
        )

    def cover(self) -> Refining[None]:
        """Hold enough variables to leave the rest linear (Berthold and Gleixner's Undercover, 2014)."""
        oracle = self.oracle
        rng = self.rng
        held = yield from self._covering()
        if not (self.integers & oracle.nonlinear & ~held).any():
            oracle.work += 5
            return
        x = self.incumbent.good().point.x
        changed = held & (rng.random(len(x)) < rng.uniform(0, 3) / max(held.sum(), 1))
        stepped = np.where(oracle.is_integer, x + rng.choice([-1, 1], len(x)), self.fresh())
        x = np.where(changed, oracle.tight.clip(stepped), x)
        yield from self._approximation.add_tangents((yield from oracle.point(x)))
        proposal = self._approximation.propose(
            oracle.tight.fixing(held, x), elastic_weight=1e3, keeps_nonconvex=False
        )
        if proposal is not None:
            yield from self.incumbent.improve(proposal)

    def _new_root_pays(self) -> bool:
        return not self._approximation.convex and self.rng.random() < 0.5

    def _try(self, x: Vector) -> Refining[None]:
        if self.incumbent.is_new(x):
            yield from self.incumbent.improve(x, warm_start=self.incumbent.best.warm_start)

    def _follow_programmes(self, centre: EvaluatedPoint, box: Range, patience: int) -> Refining[None]:
        incumbent = self.incumbent
        elastic_weight = 10 ** self.rng.uniform(*_ELASTIC_WEIGHTS)
        keeps_nonconvex = self.rng.random() < 0.5
        idle = 0
        yield from self._approximation.add_tangents(centre)
        while idle < patience and not self.done():
            # Derivatives say nothing of labels, which have no order.
            held = box.fixing(self.oracle.unordered & self.oracle.nonlinear, box.clip(centre.x))
            x = self._approximation.propose(held, elastic_weight, keeps_nonconvex)
            if x is None:
                return
            improvements = incumbent.improvements
            idle += 1 if incumbent.is_new(x) else 2
            found = yield from incumbent.improve(x, warm_start=incumbent.best.warm_start)
            yield from self._approximation.add_tangents(found.point)
            if incumbent.improvements > improvements:
                idle = 0

    def _neighbourhood(self, x: Vector, loose: bool = True) -> Range:
        """A box in which one integer differs from x, and the others (if `loose`, some) do not."""
        rng = self.rng
        box = self.oracle.tight
        order = rng.permutation(np.flatnonzero(self.integers))
        first = order[0]
        rising = x[first] <= box.lower[first] or (x[first] < box.upper[first] and rng.random() < 0.5)
        changed = x + (1 if rising else -1)
        if self.oracle.unordered[first]:
            labels = np.arange(box.lower[first], box.upper[first] + 1)
            changed[first] = rng.choice(labels[labels != x[first]])
        box = hold(self.oracle, box, changed, order[:1])
        order = order[np.argsort((x[order] == 0) & (rng.random(len(order)) < _ON_FIRST), kind="stable")]
        return hold(self.oracle, box, x, order, leave=int(loose * rng.uniform(*_LOOSE) * len(order)))

    def _covering(self) -> Refining[HostMask]:
        """Variables that meet every nonlinear term, mostly those that meet many."""
        if self._linked is None:
            self._linked = yield from self.oracle.interactions(self.surveyed[-1])
        held = self._linked.diagonal().copy()
        degree = self._linked.sum(1) * self.rng.choice([1, 1, 1, -1]) + self.rng.uniform(0, 3, len(held))
        for i in np.argsort(degree):
            if not held[i]:
                held |= self._linked[i]
        return held
