"""One run whose stages Python makes, a compiled piece at a time. Call it in the machine's precision."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from umoea_jax.backend.programs import BACK_FROM_HOST, OUTCOME, RECORD, Programs
from umoea_jax.host.consultation import consult
from umoea_jax.host.protocol import Answers, Asking, Points
from umoea_jax.search.ledger import Measured
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.packed import head
from umoea_jax.search.questions import Question, no_answer
from umoea_jax.search.request import Request
from umoea_jax.search.state import ON_HOST, State
from umoea_jax.support.packing import Packed, changed


class Stepper:
    """`latest` is the state before the stage under way, with what a search on the host has found since."""

    def __init__(self, programs: Programs, request: Request, state: Packed) -> None:
        self._programs = programs
        self._request = request
        self.latest = state

    def stage(self, state: Packed) -> Asking[Packed]:
        """The next one, or the host's turn."""
        self.latest = state
        programs, number = self._programs, int(head(state)[0])
        if number == ON_HOST:
            outcome = self.outcome(state)
            has_no_floor = yield from consult(
                self._request, programs.machine, outcome, self._enter, self._unpacked
            )
            return changed(self.latest, programs[BACK_FROM_HOST](self.latest, np.bool_(has_no_floor)))
        passed: list[Any] = []
        for piece in range(len(programs.packed.pieces[number])):
            changes, more = programs[number, piece](state, *passed)
            state = changed(state, changes)
            for item in more:
                if isinstance(item, Question):
                    is_wanted = item.is_wanted is None or item.is_wanted
                    width = programs.machine.width
                    item = (yield item._replace(is_wanted=None)) if is_wanted else no_answer(item, width)
                passed.append(item)
        return state

    def outcome(self, state: Packed) -> Outcome:
        return jax.tree.map(np.asarray, self._programs[OUTCOME](state)).trimmed(self._request.marks)

    def recorded(
        self, state: Packed, points: Points, values: Answers, cost: int, measured: Measured | None = None
    ) -> Packed:
        """With evaluated points entered, a batch at a time, and `cost` charged for them all."""
        machine = self._programs.machine
        unknown = Measured(*np.full((2, machine.width - 1), [[0], [np.nan]]))
        measured = Measured(*(np.asarray(part, machine.dtype) for part in measured or unknown))
        for start in range(0, max(1, len(points)), machine.batch):
            padded = (_padded(array[start:], machine.batch, machine.dtype) for array in (points, values))
            state = changed(
                state, self._programs[RECORD](state, *padded, np.int32(cost * (not start)), measured)
            )
        return state

    def _enter(self, points: Points, values: Answers, cost: int, measured: Measured | None) -> None:
        self.latest = self.recorded(self.latest, points, values, cost, measured)

    def _unpacked(self) -> State:
        return self._programs.packed.layout.unpack(list(map(np.asarray, self.latest))).state


def _padded(rows: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    padded = np.full((count, rows.shape[1]), np.nan, dtype)
    padded[: len(rows)] = rows[:count]
    return padded
