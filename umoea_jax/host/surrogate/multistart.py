"""The search for a run of few calls: a small sample of the box, then one descent after another.

It is a multistart method (Rinnooy Kan and Timmer, 1987) whose descents share all their calls. In the place of
clustering, a descent ends when it nears the end of an earlier one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from umoea_jax.host.protocol import Asking, HostPoints
from umoea_jax.host.surrogate.archive import Archive, CallIndices, UnitPoint, UnitPoints
from umoea_jax.host.surrogate.descent import TrustRegion
from umoea_jax.host.surrogate.step import MAX_PENALTY
from umoea_jax.search.questions import Question
from umoea_jax.search.request import WIDTH

# Tuned on CEC 2006 and the engineering designs. Lengths are shares of the box.
_FOR_ROUNDS = (30, 60, 120)  # calls a variable, within these limits. A shorter run has no round to spare
_FOR_TWO = 50  # calls a variable. With fewer, one further descent that ends is worth more than two cut short
_CANDIDATES = 20  # for a new start, of which the farthest from all calls is taken
_WHOLE_CANDIDATES, _SOLVED = 400, 10  # choices of integers, and those that the models are solved for
_HELD_RADIUS = 0.05  # of a descent with new integers, which move the other variables little
_SETTLING, _BEHIND = 0.01, 30  # a radius, and the radii behind the best point from which it will not catch up
_LAST_ROUNDS = 3  # in which each new best point is examined at once, as its descent may not end
_FIRST_RADIUS = 0.3
_SAME_BASIN = 0.02  # of the box


class Multistart:
    """It never ends of itself. The number of points in a round goes by the budget, not by the workers."""

    def __init__(
        self, archive: Archive, max_evals: int, target: float, eps: float, rng: np.random.Generator
    ) -> None:
        self._archive = archive
        self._cube = archive.cube
        self._max_evals = max_evals
        self._target = target
        self._eps = eps
        self._rng = rng
        per_variable, least, most = _FOR_ROUNDS
        self._width = WIDTH if max_evals >= np.clip(per_variable * self._cube.dim, least, most) else 1
        self._affords_two = self._width > 1 and max_evals >= _FOR_TWO * self._cube.dim
        self._ends: list[int] = []  # of the descents so far
        self._chosen = np.empty((0, self._cube.dim))  # the latest points with other integers
        self._examined: set[int] = set()  # the calls beside which a root has been looked for
        self._turns = itertools.count()

    def search(self, guesses: HostPoints) -> Asking[None]:
        archive = self._archive
        dim = self._cube.dim
        count = self._whole_rounds(max(len(guesses), dim + 2)) - len(guesses)
        if not len(archive):
            yield from archive.call(np.concatenate([guesses, self._cube.decode(self._latin(count))]))
        while len(np.unique(archive.u[archive.usable], axis=0)) < 2:
            yield from self._call(self._latin(self._width))
        yield from self._descend(TrustRegion(archive, self._best(), _FIRST_RADIUS, self._eps))
        yield from self._look_two_ways() if self._affords_two else self._look_further()

    def _look_two_ways(self) -> Asking[None]:
        """Two searches take turns, so that each can think while the other's calls are made."""
        calling = self._look_further()
        thinking = self._look_further()
        question = next(calling)
        think: Callable[[], Question] = thinking.__next__
        while True:
            think = self._archive.meanwhile = cache(think)
            values = yield question
            question = think()
            calling, thinking = thinking, calling
            think = partial(thinking.send, values)

    def _look_further(self) -> Asking[None]:
        for turn in self._turns:
            if self._cube.discrete.any() and turn % 4 < 3:
                yield from self._try_other_integers()
            else:
                yield from self._start_anew(near_best=turn % 8 in (1, 3, 5))

    def _descend(self, descent: TrustRegion) -> Asking[None]:
        while points := descent.propose(self._width):
            places = yield from self._call(np.array(points))
            descent.judge(places[: len(points)])
            self._share_penalty(descent)
            is_late = len(self._archive) + _LAST_ROUNDS * self._width + 2 >= self._max_evals
            if is_late or self._archive.values[self._best(), 0] <= self._target:
                yield from self._examine_best()
            if self._is_futile(descent):
                break
        else:
            self._archive.ends[descent.centre] = descent.is_stationary
        self._ends.append(descent.centre)
        yield from self._examine_best()

    def _examine_best(self) -> Asking[None]:
        """Call points on either side of the best one, if no call has shown its equalities to cross zero.

        Good models reach an equality in one long step, which leaves no call beside the answer.
        """
        archive, best = self._archive, self._best()
        if best not in self._examined and archive.lacks_evidence(best):
            self._examined.add(best)
            shares = self._rng.uniform(-1, 1, (max(1, self._width // 2), archive.points.shape[1]))
            yield from archive.call(
                self._cube.beside(archive.points[best], np.concatenate([shares, -shares]))
            )

    def _share_penalty(self, descent: TrustRegion) -> None:
        """The penalty of the descent that holds the best point."""
        archive = self._archive
        rules = archive.rules
        if rules.exact:
            scale = descent.subproblem.scale
            is_equality = rules.is_band[: len(archive.penalty)]
            penalty = np.where(is_equality, descent.penalty * scale[0] / scale[1:], 0)
            if archive.best(np.array([descent.centre, self._best()]), penalty) == descent.centre:
                archive.penalty = penalty

    def _is_futile(self, descent: TrustRegion) -> bool:
        """Whether it has come to where an earlier one ended, or is settling far above the best point."""
        archive = self._archive
        best = self._best()
        if not self._ends or best == descent.centre:
            return False
        steps = np.abs(archive.u[self._ends] - descent.point)
        same_wholes = (steps[:, self._cube.discrete] < 1e-12).all(1)
        near = np.array(self._ends)[same_wholes & (steps.max(1) < _SAME_BASIN)]
        problem = descent.subproblem
        own = problem.merit(archive.values[descent.centre], descent.penalty)
        if (problem.merit(archive.values[near], descent.penalty) <= own).any():
            return True
        behind = own - problem.merit(archive.values[best], MAX_PENALTY)
        return bool(descent.radius < _SETTLING and behind > _BEHIND * descent.radius)

    def _start_anew(self, near_best: bool) -> Asking[None]:
        """From a point far from all calls so far, or from the best with a few variables drawn anew."""
        archive = self._archive
        dim = self._cube.dim
        candidates = self._rng.random((_CANDIDATES * self._width, dim))
        if near_best:
            kept = self._rng.random(candidates.shape) > 2 / dim
            candidates = np.where(kept, archive.u[self._best()], candidates)
        candidates = self._cube.snap(candidates)
        gaps = ((candidates**2).sum(1)[:, None] - 2 * candidates @ archive.u.T + (archive.u**2).sum(1)).min(1)
        farthest = gaps.reshape(self._width, -1).argmax(1) + _CANDIDATES * np.arange(self._width)
        places = yield from self._call(candidates[farthest])
        if archive.usable[places].any():
            yield from self._descend(TrustRegion(archive, self._best(places), _FIRST_RADIUS / 2, self._eps))

    def _try_other_integers(self) -> Asking[None]:
        """Of the whole numbers near the best point's that no descent has ended at, those that look best."""
        archive = self._archive
        cube = self._cube
        around = TrustRegion(archive, self._best(), _FIRST_RADIUS, self._eps)
        around.fit()
        problem = around.subproblem
        all_discrete = cube.discrete.all()
        shape = (_WHOLE_CANDIDATES, cube.dim)
        moved = self._rng.random(shape) < 1.5 / cube.discrete.sum()
        lengths = self._rng.geometric(0.6, shape) * self._rng.choice([-1, 1], shape)
        others = np.where(cube.unordered, self._rng.random(shape), around.point + lengths * cube.cell)
        candidates = np.unique(cube.snap(np.where(moved, others, around.point)), axis=0)
        visited = archive.u if all_discrete else archive.u[[*self._ends, around.centre]]
        tried = {u.tobytes() for u in np.concatenate([visited, self._chosen])[:, cube.discrete]}
        steps = candidates[[u.tobytes() not in tried for u in candidates[:, cube.discrete]]] - around.point
        if not len(steps):
            return
        if not all_discrete:
            moves = np.abs(
                steps[:, cube.discrete] / np.where(cube.unordered, 1, cube.cell)[cube.discrete]
            ).sum(1)
            region = around.region(_FIRST_RADIUS)
            nearest = steps[np.argsort(moves + self._rng.random(len(steps)))[:_SOLVED]]
            steps = np.array([problem.solve(region.holding(cube.discrete, step), step) for step in nearest])
        promising = np.argsort(problem.merit(problem.predict(steps), MAX_PENALTY))[: self._width]
        self._chosen = cube.snap(around.point + steps[promising if all_discrete else promising[:1]])
        places = yield from self._call(around.point + steps[promising])
        if not all_discrete:
            if archive.usable[places[0]]:
                yield from self._descend(
                    TrustRegion(archive, places[0], _HELD_RADIUS, self._eps, held=cube.discrete)
                )
            else:
                self._ends.append(places[0])

    def _call(self, points: UnitPoints) -> Asking[CallIndices]:
        """A round that is short of points explores with the rest, so that no worker waits."""
        spare = self._latin(self._whole_rounds(len(points)) - len(points))
        return self._archive.call(self._cube.decode(np.concatenate([points, spare])))

    def _best(self, among: CallIndices | None = None) -> int:
        archive = self._archive
        places = np.arange(len(archive)) if among is None else among
        places = places[archive.usable[places]]
        return archive.best(places, archive.penalty)

    def _whole_rounds(self, count: int) -> int:
        return count + -count % self._width

    def _latin(self, count: int) -> UnitPoints:
        """A Latin hypercube sample."""
        cells: UnitPoint = self._rng.random((count, self._cube.dim)).argsort(0)
        return (cells + self._rng.random(cells.shape)) / max(count, 1)
