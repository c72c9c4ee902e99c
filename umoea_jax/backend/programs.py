"""The compiled programs that a run on the host is made of.

Those of the machine hold no problem, so one set serves every problem of a shape, at every budget. A problem
has small ones of its own. For a long job on a CPU, both are compiled again as one program, which loops.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Sharding, make_single_device_sharding
from jax.stages import Compiled
from jaxtyping import PyTree

from umoea_jax.backend import compiler
from umoea_jax.backend.compiler import Recipe
from umoea_jax.search.ledger import Measured
from umoea_jax.search.loops import advance
from umoea_jax.search.machine import Machine
from umoea_jax.search.model import Data, Model
from umoea_jax.search.state import Asked, Move
from umoea_jax.search.steps import Steps
from umoea_jax.support.jax_internals import inline_device
from umoea_jax.support.packing import Packed
from umoea_jax.support.types import Count

Shapes = Sequence[PyTree[jax.ShapeDtypeStruct]]
Name = tuple[str, int | None]  # a step, and the move or the number of points that it is for

START: Name = ("start", None)
RECORD: Name = ("record", None)
HEAD_START: Name = ("head start", None)
TAKE_OVER: Name = ("take over", None)
OUTCOME: Name = ("outcome", None)
JACOBIAN: Name = ("jacobian", None)
LOOP: Name = ("loop", None)

_COUNT = jax.ShapeDtypeStruct((), np.int32)


def on_host() -> Sharding:
    return make_single_device_sharding(inline_device())


@lru_cache(maxsize=64)
def sealed_steps(machine: Machine) -> Steps:
    """Shared, so that a shape's layout is worked out once."""
    return Steps(machine, sealed=True)


class Programs:
    """By name, compiled when first wanted. Without a model there are only the machine's own."""

    def __init__(self, machine: Machine, model: Model | None = None, mode: str = "finite") -> None:
        self.machine = machine
        self.costs = machine.costs
        self.steps = sealed_steps(machine)
        self._model = model
        self._mode = mode
        self._ready: dict[Name, Compiled] = {}

    def __getitem__(self, name: Name) -> Callable[..., Any]:
        if name not in self._ready:
            self.prepare([name])
        return self._ready[name]

    def prepare(self, names: Sequence[Name]) -> None:
        with jax.enable_x64(self.machine.dtype == np.float64):
            missing = [name for name in dict.fromkeys(names) if name not in self._ready]
            self._ready.update(zip(missing, compiler.build(list(map(self._recipe, missing))), strict=True))

    def is_compiled(self, name: Name) -> bool:
        return compiler.find(self._recipe(name)) is not None

    @property
    def for_stepping(self) -> list[Name]:
        """What a run needs if the host makes every move. The largest come first, to compile side by side."""
        names: list[Name] = []
        # Few models need differences besides autodiff, and those wait for them when they do.
        costs = {move: cost for move, cost in self.costs.items() if move != Move.DIFFERENCE}
        for move, cost in costs.items():
            names += [("tell", move), ("ask", move)] if cost else [("think", move)]
        if self._model:
            names += [self.for_answering(move) for move, cost in costs.items() if cost]
        return [*names, START, OUTCOME]

    @property
    def for_consulting(self) -> list[Name]:
        """What a search on the host needs besides the machine's own moves."""
        slopes = [JACOBIAN] if self.machine.gradients == "autodiff" else []
        return [
            RECORD,
            OUTCOME,
            ("think", Move.CONSULT),
            ("values", 1),
            ("values", self.machine.batch),
            *slopes,
        ]

    @cached_property
    def identity(self) -> Hashable:
        """The problem's."""
        return self._model and self._model.identity(self._mode)

    def for_answering(self, move: int) -> Name:
        return JACOBIAN if self.machine.differentiates(move) else ("values", self.machine.costs[move])

    def _recipe(self, name: Name) -> Recipe:
        name = (name[0], name[1] and int(name[1]))  # a Move has another repr than its number
        if name[0] in ("values", "jacobian", "loop"):
            identity, function, shapes = self._with_problem(*name)
        else:
            identity = self.machine
            function, shapes = self._without_problem(*name)
        return Recipe((name, identity), function, lambda: jax.tree.map(placed, shapes()), (inline_device(),))

    def _without_problem(self, step: str, move: Any) -> tuple[Callable[..., object], Callable[[], Shapes]]:
        steps = self.steps
        match step:
            case "start":
                return steps.start, lambda: [steps.inputs]
            case "ask" | "think":
                return partial(getattr(steps, step), move), lambda: [self._state]
            case "tell":
                return partial(steps.tell, move), lambda: [self._state, *self._exchange(move)]
            case "record":
                rows = self._rows(self.machine.batch)
                prices: Any = jax.ShapeDtypeStruct((rows[1].shape[1] - 1,), self.machine.dtype)
                return steps.record, lambda: [self._state, *rows, _COUNT, Measured(prices, prices)]
            case "head start":
                return steps.head_start, lambda: [self._state]
            case "take over":
                return steps.take_over, lambda: [self._state, self._state]
        return steps.outcome, lambda: [self._state]

    def _with_problem(
        self, step: str, rows: Any
    ) -> tuple[Hashable, Callable[..., object], Callable[[], Shapes]]:
        model = self._model
        assert model is not None
        identity = self.identity

        def loop(data: Data, packed: Packed, until: Count) -> Packed:
            return advance(self.steps, model, data, self._mode, packed, until)

        def answer(data: Data, points: jax.Array) -> jax.Array:
            return self.steps.answer(model, data, self._mode if step == "jacobian" else None, points)

        if step == "loop":
            return (self.machine, identity), loop, lambda: [model.shapes, self._state, _COUNT]
        return identity, answer, lambda: [model.shapes, self._rows(rows or 1)[0]]

    @cached_property
    def _state(self) -> Shapes:
        return list(self.steps.layout.arrays)

    def _rows(self, count: int) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
        """Of so many points, and of their values."""
        machine = self.machine
        points = jax.ShapeDtypeStruct((count, machine.variables.dim), machine.dtype)
        return points, jax.ShapeDtypeStruct((count, 1 + machine.n_ineq + machine.n_eq), machine.dtype)

    def _exchange(self, move: int) -> Shapes:
        """Of what a move asks, and of the answer."""
        differentiates = self.machine.differentiates(move)
        points, answer = self._rows(1 if differentiates else self.machine.costs[move])
        if differentiates:
            answer = jax.ShapeDtypeStruct((answer.shape[1], points.shape[1]), answer.dtype)
        return [Asked(points, points), answer]  # type: ignore[arg-type]


def placed(shape: jax.ShapeDtypeStruct | np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=on_host())
