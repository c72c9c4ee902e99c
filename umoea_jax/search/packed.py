"""The timetable on a packed state, for a CPU. Each piece of a stage is a call that XLA compiles on its own.

So a piece computes the same bits as a program that Python calls as it does inside a compiled loop, and the
size of a job, which chooses between the two, changes no run.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from umoea_jax.local.interior import Oracle
from umoea_jax.search.descent import Descent
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.questions import Question, if_wanted
from umoea_jax.search.space import Box
from umoea_jax.search.state import Inputs, State
from umoea_jax.search.timetable import BREED, Timetable
from umoea_jax.support.kernels import as_one_kernel
from umoea_jax.support.packing import Changes, Layout, Packed, changed
from umoea_jax.support.types import Count, Flag


class Headed(NamedTuple):
    """A state behind the two numbers that a driver goes by, which open its first packed array."""

    stage: Count  # the next
    evals: Count
    state: PyTree

    @classmethod
    def of(cls, search: Timetable | Descent, state: Any) -> Headed:
        return cls(search.next_stage(state), state.ledger.evals, state)


def head(packed: Packed) -> Int[np.ndarray, "*runs 2"]:
    """The next stage and the evaluations spent."""
    return np.asarray(packed[0])[..., :2]


@dataclass(frozen=True)
class PackedTimetable:
    """A piece returns only the arrays that it changed. None is for use under `vmap`."""

    timetable: Timetable

    @cached_property
    def inputs(self) -> Inputs:
        """Their shapes."""
        machine = self.timetable.machine
        guesses = np.zeros((machine.guess_batches * machine.batch, machine.variables.dim), machine.dtype)
        box = Box.blank(machine.variables.dim, machine.dtype, machine.warps)
        blank = Inputs(np.zeros(2, np.uint32), box, np.zeros((), machine.dtype), guesses, machine.budget(1))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), blank)

    @cached_property
    def layout(self) -> Layout[Headed]:
        return Layout.of(jax.eval_shape(self._start, self.inputs))

    @cached_property
    def pieces(self) -> dict[int, list[Callable[..., tuple[Changes, tuple[Any, ...]]]]]:
        """By their stage's number, in the order of a round."""
        timetable = self.timetable
        members: list[dict[str, Any]] = [
            {"member": member} for member in range(len(timetable.machine.algorithm.members))
        ]
        return {
            timetable.number(place, **known): [
                partial(self._piece, place, piece, **known) for piece in range(len(stage.pieces))
            ]
            for place, stage in enumerate(timetable.stages)
            for known in (members if place == BREED else [{}])
        }

    def start(self, inputs: Inputs) -> Packed:
        return as_one_kernel(lambda: self.layout.pack(self._start(inputs)))()

    def apply(
        self, change: Callable[..., State], packed: Packed, *arguments: Any, earliest: int = 0
    ) -> Changes:
        def call() -> Changes:
            old = self.layout.unpack(packed)
            state = change(old.state, *arguments)
            new = Headed(self.timetable.next_stage(state, earliest), state.ledger.evals, state)
            return self.layout.changes(packed, old, new)

        return as_one_kernel(call)()

    def outcome(self, packed: Packed) -> Outcome:
        return as_one_kernel(lambda: self.timetable.outcome(self.layout.unpack(packed).state))()

    def advance(self, oracle: Oracle, packed: Packed, until: Count) -> Packed:
        """Go on until the run has spent more than `until`, or is halted. Pausing changes no result.

        Each stage has a loop of its own, which works in place where a `lax.switch` would copy the state.
        """

        def goes_on(number: int | None, packed: Packed) -> Flag:
            stage, evals = packed[0][:2]
            return (stage >= 0 if number is None else stage == number) & (evals <= until)

        def answered(item: Any) -> Any:
            if not isinstance(item, Question):
                return item
            return if_wanted(item, self.timetable.machine.width, partial(answer, oracle, item))

        def slot(number: int, packed: Packed) -> Packed:
            passed: list[Any] = []
            for piece in self.pieces[number]:
                changes, more = piece(packed, *passed)
                packed = changed(packed, changes)
                passed += map(answered, more)
            return packed

        def one_round(packed: Packed) -> Packed:
            for number in self.pieces:
                packed = lax.while_loop(partial(goes_on, number), partial(slot, number), packed)
            return packed

        return lax.while_loop(partial(goes_on, None), one_round, packed)

    def _start(self, inputs: Inputs) -> Headed:
        return Headed.of(self.timetable, self.timetable.start(None, inputs))

    def _piece(
        self, place: int, piece: int, packed: Packed, *passed: Any, **known: Any
    ) -> tuple[Changes, tuple[Any, ...]]:
        perform: Callable[..., Any] = partial(self.timetable.perform, place, piece, **known)
        if piece == len(self.pieces[place]) - 1:
            return self.apply(perform, packed, *passed, earliest=place % (len(self.timetable.stages) - 1)), ()

        def call() -> tuple[Changes, tuple[Any, ...]]:
            old = self.layout.unpack(packed)
            state, more = perform(old.state, *passed)
            return self.layout.changes(packed, old, old._replace(state=state)), more

        return as_one_kernel(call)()


def answer(oracle: Oracle, question: Question) -> Array:
    return as_one_kernel(partial(question.put_to, oracle))()
