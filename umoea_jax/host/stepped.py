"""Runs whose stages Python makes, a compiled piece at a time. Call all in the machine's precision."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from umoea_jax.backend.programs import BACK_FROM_HOST, OUTCOME, RECORD, START, Programs, on_host
from umoea_jax.host.protocol import Answers, Asking, HostPoints
from umoea_jax.host.refining import refine_on_host
from umoea_jax.search.ledger import Measured
from umoea_jax.search.mail import wanted_at
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.packed import Addresses, Workspace, head
from umoea_jax.search.request import Request
from umoea_jax.search.state import ON_HOST, OVER, Inputs, State
from umoea_jax.support.packing import Block, Packed


class SteppedBlock:
    """The states of some runs. `stages` has the next of each, and `mail` their questions and answers."""

    def __init__(self, programs: Programs, states: Sequence[Packed]) -> None:
        self._programs = programs
        self._count = len(states)
        self._states: Block = _zeros(list(states[0]), programs.rows)
        self._states[0][:, 0] = OVER
        for row, state in enumerate(states):
            for matrix, vector in zip(self._states, state, strict=True):
                matrix[row] = vector
        self._kept: dict[int, list[Block]] = {}
        self.mail: Block = _zeros(list(programs.mail.vectors), programs.rows)
        self.stages: Sequence[int] = head(self._states)[:, 0].tolist()

    @property
    def states(self) -> list[Packed]:
        """Copies, as the pieces write over the block."""
        block = [np.asarray(matrix) for matrix in self._states]
        return [[matrix[row].copy() for matrix in block] for row in range(self._count)]

    def slots(self, place: int, stop: Callable[[], bool]) -> Iterator[Addresses]:
        """While any run is at this stage, or until `stop()`. It pauses for the mail to be answered."""
        stops = self._programs.stages[place].stops
        turn_over, *middle = (self._programs[place, piece] for piece in range(max(1, stops)))
        if place not in self._kept:
            self._kept[place] = _zeros(turn_over.in_avals[0][0].kept)
        kept = self._kept[place]
        begins, goes_on, ends = _turns()
        does = begins if stops else ends
        while True:
            workspace, asked, stages = turn_over(Workspace(self._states, self.mail, kept), does)
            self._states, self.mail, kept[:] = workspace
            self.stages = array("b", bytes(memoryview(stages)))  # quicker than by NumPy
            if does is ends or place not in self.stages:
                return
            yield asked
            for count, piece in enumerate(middle, 2):
                workspace, asked = piece(Workspace(self._states, self.mail, kept[:count]))
                self._states, self.mail, kept[:count] = workspace
                yield asked
            does = ends if stop() else goes_on


def _zeros(shapes: PyTree, *rows: int) -> PyTree:
    return jax.tree.map(lambda a: np.zeros((*rows, *a.shape), a.dtype), shapes)


@cache
def _turns() -> list[Array]:
    """Whether to end a slot, and whether to begin one."""
    return [
        jax.device_put(np.array(does), on_host()) for does in ([False, True], [True, True], [True, False])
    ]


def first_state(programs: Programs, inputs: Inputs) -> Packed:
    return list(map(np.asarray, programs[START](programs.padding.inputs(programs.machine, inputs))))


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
            has_no_floor = yield from refine_on_host(
                self._request, programs.machine, outcome, self._enter, self._unpacked
            )
            return programs[BACK_FROM_HOST](self.latest, np.bool_(has_no_floor))
        held, self._held = self._held, None
        block = held[1] if held and held[0] is state else SteppedBlock(programs, [state])
        for asked in block.slots(place, lambda: True):
            mail = np.array(block.mail[0])
            letters = programs.mail.unpack([mail[0]])
            for question, answer in (letters[address] for address in asked):
                if question.is_wanted:
                    given = yield programs.padding.question(question)
                    answer[:] = programs.padding.answer(question, np.asarray(given))
            mail[:, [wanted_at(programs.mail, address) for address in asked]] = 0
            block.mail = [mail]
        self._held = block.states[0], block
        return self._held[0]

    def outcome(self, state: Packed) -> Outcome:
        outcome = jax.tree.map(np.asarray, self._programs[OUTCOME](state))
        return self._programs.padding.outcome(outcome).trimmed(self._request.marks)

    def recorded(
        self, state: Packed, points: HostPoints, values: Answers, cost: int, measured: Measured | None = None
    ) -> Packed:
        """With evaluated points entered, a batch at a time, and `cost` charged for them all."""
        shape, padding = self._programs.shape, self._programs.padding
        unknown = Measured(*np.full((2, shape.width - 1), [[0], [np.nan]]))
        measured = Measured(*(np.asarray(part, shape.dtype) for part in measured or unknown))
        both = padding.points(points), padding.values(values)
        for start in range(0, max(1, len(points)), shape.batch):
            batch = (_filled(rows[start:], shape.batch, shape.dtype) for rows in both)
            state = self._programs[RECORD](state, *batch, np.int32(cost * (not start)), measured)
        return state

    def _enter(self, points: HostPoints, values: Answers, cost: int, measured: Measured | None) -> None:
        self.latest = self.recorded(self.latest, points, values, cost, measured)

    def _unpacked(self) -> State:
        return self._programs.packed.layout.unpack(list(map(np.asarray, self.latest))).state


def _filled(rows: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    filled = np.full((count, rows.shape[1]), np.nan, dtype)
    filled[: len(rows)] = rows[:count]
    return filled
