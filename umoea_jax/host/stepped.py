"""Runs whose stages Python makes, a compiled piece at a time. Call all in the machine's precision."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from umoea_jax.backend.programs import BACK_FROM_HOST, OUTCOME, RECORD, START, Programs, on_host
from umoea_jax.host.consultation import consult
from umoea_jax.host.protocol import Answers, Asking, Points
from umoea_jax.search.ledger import Measured
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.packed import Passed, head
from umoea_jax.search.questions import Question
from umoea_jax.search.request import Request
from umoea_jax.search.state import ON_HOST, OVER, Inputs, State
from umoea_jax.support.packing import Packed


class SteppedBlock:
    """The states of some runs. `stages` has the next of each."""

    def __init__(self, programs: Programs, states: Sequence[Packed]) -> None:
        self._programs = programs
        self._count = len(states)
        self._block: Any = [np.zeros((programs.rows, *vector.shape), vector.dtype) for vector in states[0]]
        self._block[0][:, 0] = OVER
        for row, state in enumerate(states):
            for matrix, vector in zip(self._block, state, strict=True):
                matrix[row] = vector
        self.stages: list[int] = head(self._block)[:, 0].tolist()

    @property
    def states(self) -> list[Packed]:
        """Copies, as the pieces write over the block."""
        block = [np.asarray(matrix) for matrix in self._block]
        return [[matrix[row].copy() for matrix in block] for row in range(self._count)]

    def slots(self, place: int, stop: Callable[[], bool]) -> Generator[list[Question], Any, None]:
        """For as long as any run is at this stage, or until `stop()`. Questions and answers have an axis of rows."""
        programs = self._programs
        count = len(programs.stages[place].pieces)
        turn_over, *middle = (programs[place, piece] for piece in range(max(1, count - 1)))
        begins, goes_on, ends = _turns()
        if count == 1:
            self.call(turn_over, ends)
            return
        passed = programs.nothing_passed(place)
        does = begins
        while (first := self.call(turn_over, does, *passed)) and does is not ends and place in self.stages:
            passed = [Passed(first.kept, (yield first.questions))]
            for piece in middle:
                self._block, (kept, questions) = piece(self._block, *passed)
                passed.append(Passed(kept, (yield questions)))
            does = ends if stop() else goes_on

    def call(self, program: Compiled, *arguments: Any) -> Passed | None:
        """One that ends a slot."""
        self._block, stages, first = program(self._block, *arguments)
        self.stages = np.asarray(memoryview(stages)).tolist()
        return first


@cache
def _turns() -> list[Array]:
    """Whether to end a slot, and whether to begin one."""
    return [
        jax.device_put(np.array(does), on_host()) for does in ([False, True], [True, True], [True, False])
    ]


def first_state(programs: Programs, inputs: Inputs) -> Packed:
    return list(map(np.asarray, programs[START](programs.padding.inputs(programs.machine, inputs))))


def unanswered(programs: Programs, question: Question) -> np.ndarray:
    """For a block."""
    return np.full(
        (programs.rows, *question.shape_of_answer(programs.shape.width)), np.nan, programs.shape.dtype
    )


class Stepper:
    """One run, whose questions are the problem's own.

    `latest` is the state before the stage under way, with what a search on the host has found since.
    """

    def __init__(self, programs: Programs, request: Request, state: Packed) -> None:
        self._programs = programs
        self._request = request
        self._held: tuple[Packed, SteppedBlock] | None = None  # the last stage's, to go on with
        self.latest = state

    def stage(self, state: Packed) -> Asking[Packed]:
        """The next one, or the host's turn."""
        self.latest = state
        programs, place = self._programs, int(head(state)[0])
        if place == ON_HOST:
            outcome = self.outcome(state)
            has_no_floor = yield from consult(
                self._request, programs.machine, outcome, self._enter, self._unpacked
            )
            return programs[BACK_FROM_HOST](self.latest, np.bool_(has_no_floor))
        held, self._held = self._held, None
        block = held[1] if held and held[0] is state else SteppedBlock(programs, [state])
        slot, answers = block.slots(place, lambda: True), None
        with suppress(StopIteration):
            while asked := slot.send(answers):
                answers = [unanswered(programs, questions) for questions in asked]
                for questions, rows in zip(asked, answers, strict=True):
                    question = questions._make(np.asarray(field)[0] for field in questions)
                    if question.is_wanted:
                        answer = yield programs.padding.question(question)
                        rows[0] = programs.padding.answer(question, np.asarray(answer))
        self._held = block.states[0], block
        return self._held[0]

    def outcome(self, state: Packed) -> Outcome:
        outcome = jax.tree.map(np.asarray, self._programs[OUTCOME](state))
        return self._programs.padding.outcome(outcome).trimmed(self._request.marks)

    def recorded(
        self, state: Packed, points: Points, values: Answers, cost: int, measured: Measured | None = None
    ) -> Packed:
        """With evaluated points entered, a batch at a time, and `cost` charged for them all."""
        shape, padding = self._programs.shape, self._programs.padding
        unknown = Measured(*np.full((2, shape.width - 1), [[0], [np.nan]]))
        measured = Measured(*(np.asarray(part, shape.dtype) for part in measured or unknown))
        both = padding.points(points), padding.values(values)
        for start in range(0, max(1, len(points)), shape.batch):
            batch = (_filled(array[start:], shape.batch, shape.dtype) for array in both)
            state = self._programs[RECORD](state, *batch, np.int32(cost * (not start)), measured)
        return state

    def _enter(self, points: Points, values: Answers, cost: int, measured: Measured | None) -> None:
        self.latest = self.recorded(self.latest, points, values, cost, measured)

    def _unpacked(self) -> State:
        return self._programs.packed.layout.unpack(list(map(np.asarray, self.latest))).state


def _filled(rows: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    filled = np.full((count, rows.shape[1]), np.nan, dtype)
    filled[: len(rows)] = rows[:count]
    return filled
