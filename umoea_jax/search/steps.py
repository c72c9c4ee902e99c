"""The machine's moves on a packed state: the units that every driver is built from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from umoea_jax.search.ledger import Measured
from umoea_jax.search.machine import Machine
from umoea_jax.search.model import Data, Model
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.space import Box
from umoea_jax.search.state import Asked, Inputs, Move, State
from umoea_jax.support.kernels import as_one_kernel, computed_once
from umoea_jax.support.packing import Changes, Layout, Packed, changed
from umoea_jax.support.types import Count, Jacobian, Points, Values

T = TypeVar("T")


def head(packed: Packed) -> Int[np.ndarray, "*runs 2"]:
    """The move and the evaluations spent. They are a state's first two leaves, and open its first array."""
    return np.asarray(packed[0])[..., :2]


def next_move(packed: Packed) -> int:
    """Of one run."""
    return int(head(packed)[0])


@dataclass(frozen=True)
class Steps:
    """A step returns only the arrays that it changed.

    Attributes:
        sealed: whether each step is a call that XLA compiles on its own. It then computes the same
            bits as a whole program as it does inside a loop. That is not for use under `vmap`.
    """

    machine: Machine
    sealed: bool = False

    @cached_property
    def inputs(self) -> Inputs:
        """Their shapes."""
        machine = self.machine
        guesses = np.zeros((machine.guess_batches * machine.batch, machine.variables.dim), machine.dtype)
        box = Box.blank(machine.variables.dim, machine.dtype, machine.warps)
        blank = Inputs(np.zeros(2, np.uint32), box, np.zeros((), machine.dtype), guesses, machine.budget(1))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), blank)

    @cached_property
    def layout(self) -> Layout[State]:
        return Layout.of(jax.eval_shape(self.machine.start, self.inputs))

    def start(self, inputs: Inputs) -> Packed:
        return self._unit(lambda: self.layout.pack(self.machine.start(inputs)))

    def ask(self, move: int, packed: Packed) -> tuple[Changes, Asked]:
        def step() -> tuple[Changes, Asked]:
            old = self.layout.unpack(packed)
            new, asked = self.machine.ask(move, old)
            return self.layout.changes(packed, old, new), asked

        return self._unit(step)

    def answer(self, model: Model, data: Data, mode: str | None, points: Points) -> Values | Jacobian:
        """The problem's values at the points or, given a mode of autodiff, its Jacobian at the only one."""
        if mode:
            return self._unit(lambda: model.jacobian(mode, data, points[0]))
        return self._unit(lambda: jax.vmap(partial(model.values, data))(points))

    def tell(self, move: int, packed: Packed, asked: Asked, answer: Values | Jacobian) -> Changes:
        return self._change(packed, lambda state: self.machine.tell(move, state, asked, answer))

    def think(self, move: int, packed: Packed) -> Changes:
        return self._change(packed, partial(self.machine.think, move))

    def record(
        self, packed: Packed, points: Points, answers: Values, cost: Count, measured: Measured
    ) -> Changes:
        """Enter the problem's own points, which the machine did not ask for, or not these alone."""

        def enter(state: State) -> State:
            x = state.inputs.box.encode(self.machine.variables, points)
            return self.machine.record(state, Asked(jnp.asarray(x), points), answers, cost, measured)

        return self._change(packed, enter)

    def head_start(self, packed: Packed) -> Changes:
        return self._change(packed, self.machine.head_start)

    def take_over(self, packed: Packed, ahead: Packed) -> Changes:
        return self._change(packed, lambda state: self.machine.take_over(state, self.layout.unpack(ahead)))

    def outcome(self, packed: Packed) -> Outcome:
        return self._unit(lambda: self.machine.outcome(self.layout.unpack(packed)))

    def make(self, model: Model, data: Data, mode: str, move: int, packed: Packed) -> Packed:
        """One whole move."""
        if self.machine.costs[move] == 0:
            return changed(packed, self.think(move, packed))
        changes, asked = self.ask(move, packed)
        packed = changed(packed, changes)
        # The problem's arithmetic stays apart from the optimiser's, so that each is done once.
        apart = (lambda arrays: arrays) if self.sealed else computed_once
        asked = apart(asked)
        answer = apart(
            self.answer(model, data, mode if self.machine.differentiates(move) else None, asked.points)
        )
        return changed(packed, self.tell(move, packed, asked, answer))

    @property
    def own_moves(self) -> list[int]:
        """Those that need no host."""
        return [move for move in self.machine.costs if move != Move.CONSULT]

    def _change(self, packed: Packed, stage: Callable[[State], State]) -> Changes:
        def step() -> Changes:
            old = self.layout.unpack(packed)
            return self.layout.changes(packed, old, stage(old))

        return self._unit(step)

    def _unit(self, step: Callable[[], T]) -> T:
        return as_one_kernel(step)() if self.sealed else step()
