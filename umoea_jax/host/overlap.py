"""A polish leaves places free in its rounds. Here the next episode's points take them."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from umoea_jax.backend.programs import HEAD_START, TAKE_OVER, Programs
from umoea_jax.host.lookahead import RunAhead
from umoea_jax.host.refinement.protocol import Values
from umoea_jax.host.stepped import HostRun, Question
from umoea_jax.host.surrogate.archive import Points
from umoea_jax.search.machine import Machine
from umoea_jax.search.request import WIDTH, Request
from umoea_jax.search.state import Move
from umoea_jax.search.steps import head, next_move
from umoea_jax.support.packing import Packed, changed
from umoea_jax.support.types import Numbers

_OPEN_SHARE = 0.9  # of the budget; a polish has the rest to itself
_POLISH_MOVES = (Move.DERIVE, Move.PLAN, Move.PROBE, Move.RESUME)


def may_overlap(request: Request, machine: Machine) -> bool:
    """Only where polishing has a large share. A run that may stop early might never need the next episode."""
    spends_its_budget = request.target == -np.inf and request.patience is None
    # A warp is fitted to the polish's result, so the next episode's box is not known before.
    knows_what_is_next = machine.algorithm.restarts is not None and not machine.warps
    polishes_much = Move.DERIVE in machine.costs and request.max_evals < machine.ample_budget
    return spends_its_budget and knows_what_is_next and polishes_much


class _HeadStart(HostRun):
    """A copy of the run that has skipped a polish, and asks for no more after its own episode's.

    Its questions are answered a few points at a time.
    """

    def __init__(self, programs: Programs, request: Request, state: Packed) -> None:
        super().__init__(programs, request, state)
        self.has_begun = False
        self.part_answered: list[Numbers] = []
        self.waiting = self._next_points()

    def answer_some(self, values: Numbers) -> None:
        """For the first of the `waiting` points."""
        self.has_begun = True
        self.part_answered.append(values)
        self.waiting = self.waiting[len(values) :]
        if not len(self.waiting):
            self.answer(np.concatenate(self.part_answered))
            self.part_answered = []
            self.waiting = self._next_points()

    def _next_points(self) -> Points:
        question = self.question
        return np.empty((0, self._request.problem.dim)) if question is None else np.asarray(question[0])

    def _is_over(self) -> bool:
        if self.move == Move.RESUME:
            return not self.unpacked(self.state).local.repairing
        return super()._is_over()


class OverlappedRun(RunAhead):
    """A polish and the head start beside it count as one move, so a checkpoint replays them together.

    The number of workers plays no part, and so changes no bit.
    """

    _ahead: _HeadStart | None = None

    def _make_move(self, move: int, state: Packed) -> Generator[Question, Numbers, Packed]:
        self._ahead = self._head_start(state) if move == Move.DERIVE else None
        if self._ahead is None:
            return (yield from super()._make_move(move, state))
        while (move := next_move(state)) in _POLISH_MOVES:
            self._latest = state
            state = yield from super()._make_move(move, state)
        if move != Move.SEED or not self._ahead.has_begun:
            return state
        self._latest = state
        if self._ahead.part_answered:
            rest = self._ahead.waiting
            state = self._with_answer(state, rest, (yield Values(rest)))
        return changed(state, self.programs[TAKE_OVER](state, self._ahead.state))

    def _ask(self, state: Packed, question: Question) -> Generator[Question, Numbers, tuple[Packed, Numbers]]:
        own = len(question[0])
        free = -own % WIDTH
        if not (free and self._ahead and len(self._ahead.waiting) and self._has_room(state, own + free)):
            return state, (yield question)
        others = self._ahead.waiting[:free]
        reply = yield Values(np.concatenate([question[0], others]))
        return self._with_answer(state, others, reply[own:]), reply[:own]

    def _head_start(self, state: Packed) -> _HeadStart | None:
        if not self._has_room(state, WIDTH):
            return None
        begun = changed(state, self.programs[HEAD_START](state))
        if next_move(begun) != Move.SEED:
            return None
        return _HeadStart(self.programs, self._request, begun)

    def _has_room(self, state: Packed, calls: int) -> bool:
        _, evals = head(state).tolist()
        return evals + calls <= _OPEN_SHARE * self._request.max_evals

    def _with_answer(self, state: Packed, points: Points, values: Numbers) -> Packed:
        """The run pays for the head start's calls as they are made."""
        assert self._ahead is not None
        self._ahead.answer_some(values)
        return self.recorded(state, points, np.asarray(values))
