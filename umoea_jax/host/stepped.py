"""One run whose moves the host makes, one compiled step at a time."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from umoea_jax.backend.programs import OUTCOME, RECORD, START, Programs
from umoea_jax.host.consultation import consult
from umoea_jax.host.refinement.protocol import Slopes, Values
from umoea_jax.search.ledger import Measured
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.request import Request
from umoea_jax.search.state import Asked, Inputs, Move, State
from umoea_jax.search.steps import head
from umoea_jax.support.packing import Packed, changed
from umoea_jax.support.types import Numbers

Question: TypeAlias = Values | Slopes


class _Position(NamedTuple):
    """All that there is to know of a run. It is replaced in one step, so Ctrl-C never finds half of it."""

    state: Packed  # before the move under way
    move: int
    evals: int
    answers: list[Numbers]  # to that move's questions; the list may have grown past `answered`
    answered: int


class HostRun:
    """`question` is what the run wants next, or None at its end; `answer` takes the reply.

    A move is a generator of questions, and all else follows from its state before and the answers so far.
    So a move that was broken off, by an exception or a kill, is picked up by giving it those answers again.
    Call everything in the machine's precision.
    """

    def __init__(self, programs: Programs, request: Request, state: Packed) -> None:
        self.programs = programs
        self._request = request
        self._under_way: tuple[Generator[Question, Numbers, Packed], Question] | None = None
        self._position = self._at(state)
        self._latest = state  # with what a consultation has found so far

    @classmethod
    def start(cls, programs: Programs, request: Request, inputs: Inputs) -> HostRun:
        return cls(programs, request, programs[START](inputs))

    @property
    def move(self) -> int:
        return self._position.move

    @property
    def evals(self) -> int:
        """Of the questions answered in full."""
        now = self._position
        return now.evals if self._latest is now.state else self._at(self._latest).evals

    @property
    def state(self) -> Packed:
        """Before the move under way."""
        return self._position.state

    @property
    def answers(self) -> list[Numbers]:
        return self._position.answers[: self._position.answered]

    @property
    def question(self) -> Question | None:
        while self._under_way is None and not self._is_over():
            self._take_up()
        return self._under_way and self._under_way[1]

    def answer(self, reply: Numbers) -> None:
        """The values at all the points of the question, or the Jacobian."""
        assert self._under_way is not None
        move, _ = self._under_way
        self._under_way = None
        now = self._position
        now.answers[now.answered :] = [reply]
        self._position = now._replace(answered=now.answered + 1)
        self._send(move, [reply])

    def forget_answers(self) -> None:
        """For answers that can be worked out again: if the move is broken off, it starts anew."""
        self._position = self._position._replace(answers=[], answered=0)

    def leap(self, loop: Callable[[Packed], Packed]) -> None:
        """Let a compiled loop make moves, from the start of the one under way."""
        self._under_way = None
        self._arrive(loop(self.state))

    def outcome(self, points: np.ndarray | None = None, values: np.ndarray | None = None) -> Outcome:
        """The run so far, counting any points of the question that have their values."""
        state = self._latest
        if points is not None and values is not None:
            state = self.recorded(state, points, values)
        outcome = jax.tree.map(np.asarray, self.programs[OUTCOME](state))
        return outcome.trimmed(self._request.marks)

    def recorded(
        self,
        state: Packed,
        points: np.ndarray,
        values: np.ndarray,
        cost: int = 0,
        measured: Measured | None = None,
    ) -> Packed:
        """With evaluated points entered, a batch at a time. `cost` is charged besides."""
        machine = self.programs.machine
        unknown = Measured(*np.full((2, values.shape[1] - 1), [[0], [np.nan]]))
        measured = Measured(*(np.asarray(part, machine.dtype) for part in measured or unknown))
        for start in range(0, max(1, len(points)), machine.batch):
            rows = slice(start, start + machine.batch)
            charge = np.int32(len(points[rows]) + (cost if start == 0 else 0))
            padded = (_padded(array[rows], machine.batch, machine.dtype) for array in (points, values))
            state = changed(state, self.programs[RECORD](state, *padded, charge, measured))
        return state

    def unpacked(self, state: Packed) -> State:
        return self.programs.steps.layout.unpack(list(map(np.asarray, state)))

    def _is_over(self) -> bool:
        return self.move == Move.DONE

    def _take_up(self) -> None:
        self._latest = self.state
        self._send(self._make_move(self.move, self.state), [None, *self.answers])

    def _send(self, move: Generator[Question, Numbers, Packed], replies: list[Numbers | None]) -> None:
        try:
            for reply in replies:
                question = move.send(reply)  # type: ignore[arg-type]
        except StopIteration as end:
            self._arrive(end.value)
        else:
            self._under_way = (move, question)

    def _make_move(self, move: int, state: Packed) -> Generator[Question, Numbers, Packed]:
        programs = self.programs
        if move == Move.CONSULT:
            has_no_floor = yield from self._consult()
            return changed(
                self._latest, programs["think", Move.GIVE_UP if has_no_floor else move](self._latest)
            )
        if programs.costs[move] == 0:
            return changed(state, programs["think", move](state))
        changes, asked = programs["ask", move](state)
        state = changed(state, changes)
        kind = Slopes if programs.machine.differentiates(move) else Values
        state, reply = yield from self._ask(state, kind(asked.points))
        return self._told(move, state, asked, reply)

    def _ask(self, state: Packed, question: Question) -> Generator[Question, Numbers, tuple[Packed, Numbers]]:
        """The reply, and the state with any other calls that have gone out with the question."""
        return state, (yield question)

    def _told(self, move: int, state: Packed, asked: Asked, reply: Numbers) -> Packed:
        return changed(state, self.programs["tell", move](state, asked, reply))

    def _consult(self) -> Generator[Question, Numbers, bool]:
        self._latest = self.state

        def record(points: np.ndarray, values: np.ndarray, cost: int, measured: Measured | None) -> None:
            self._latest = self.recorded(self._latest, points, values, cost, measured)

        def latest() -> State:
            return self.unpacked(self._latest)

        machine = self.programs.machine
        return (yield from consult(self._request, machine, self.outcome(), record, latest))

    def _arrive(self, state: Packed) -> None:
        self._position = self._at(state)
        self._latest = state

    def _at(self, state: Packed) -> _Position:
        move, evals = head(state).tolist()
        return _Position(state, move, evals, [], 0)


def _padded(rows: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    padded = np.full((count, rows.shape[1]), np.nan, dtype)
    padded[: len(rows)] = rows
    return padded
