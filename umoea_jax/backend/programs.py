"""The compiled programs that a run on a CPU is made of.

The timetable's pieces hold no problem, so one set serves every problem of a shape, at every budget. A problem
has small ones of its own. For a long job, both are compiled again as one program, which loops.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Sharding, make_single_device_sharding
from jax.stages import Compiled

from umoea_jax.backend import compiler
from umoea_jax.backend.compiler import Recipe
from umoea_jax.local.interior.line import TRIALS
from umoea_jax.search import packed
from umoea_jax.search.ledger import Measured
from umoea_jax.search.machine import GAUGE_POINTS, Machine
from umoea_jax.search.model import Data, Model
from umoea_jax.search.packed import PackedTimetable
from umoea_jax.search.questions import AskHessian, AskJacobian, AskValues, Question
from umoea_jax.search.stages.turns import back_from_host
from umoea_jax.search.timetable import Timetable
from umoea_jax.support.jax_internals import inline_device
from umoea_jax.support.packing import Packed
from umoea_jax.support.types import Count

# A piece goes by its stage's number and its own place, and values by the number of points.
Name = tuple[str] | tuple[str, int] | tuple[int, int]

START: Name = ("start",)
RECORD: Name = ("record",)
BACK_FROM_HOST: Name = ("back from host",)
OUTCOME: Name = ("outcome",)
JACOBIAN: Name = ("jacobian",)
HESSIAN: Name = ("hessian",)
LOOP: Name = ("loop",)

_COUNT = jax.ShapeDtypeStruct((), np.int32)


def on_host() -> Sharding:
    return make_single_device_sharding(inline_device())


@lru_cache(maxsize=64)
def _packed(machine: Machine) -> PackedTimetable:
    """Shared, so that a shape's layout is worked out once."""
    return PackedTimetable(Timetable(machine))


class Programs:
    """By name, compiled when first wanted. Without a model there are only the timetable's own."""

    def __init__(self, machine: Machine, model: Model | None = None, mode: str = "finite") -> None:
        self.machine = machine
        self.packed = _packed(machine)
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
        """What a run needs if Python calls each piece. Rare differences beside autodiff compile late."""
        machine = self.machine
        names: list[Name] = [
            (stage, piece) for stage, pieces in self.packed.pieces.items() for piece in range(len(pieces))
        ]
        if self._model:
            names += [("values", machine.batch)] + [("values", GAUGE_POINTS)] * machine.exact
        if self._model and machine.uses_gradients:
            names += [("values", 1), ("values", TRIALS - 1)] + [HESSIAN] * machine.has_hessian
            names += [JACOBIAN if machine.gradients == "autodiff" else ("values", len(machine.continuous))]
        return [*names, START, OUTCOME]

    @property
    def for_consulting(self) -> list[Name]:
        """What a search on the host needs."""
        values: list[Name] = [("values", 1), ("values", self.machine.batch)]
        own = values + [JACOBIAN] * (self.machine.gradients == "autodiff") if self._model else []
        return [RECORD, OUTCOME, BACK_FROM_HOST, *own]

    @cached_property
    def identity(self) -> Hashable:
        """The problem's."""
        return self._model and self._model.identity(self._mode)

    def _recipe(self, name: Name) -> Recipe:
        identity: Hashable = self.machine
        function: Callable[..., object]
        steps = self.packed
        match name:
            case (int(stage), int(piece)):
                function = steps.pieces[stage][piece]
            case ("start",):
                function = steps.start
            case ("outcome",):
                function = steps.outcome
            case ("record",):
                function = partial(steps.apply, steps.timetable.record)
            case ("back from host",):
                function = partial(steps.apply, partial(back_from_host, self.machine))
            case ("loop",):
                identity, function = (self.machine, self.identity), self._loop
            case _:
                identity, function = self.identity, self.answer
        shapes = partial(self._arguments, name)
        return Recipe((name, identity), function, lambda: jax.tree.map(placed, shapes()), (inline_device(),))

    def _loop(self, data: Data, state: Packed, until: Count) -> Packed:
        assert self._model is not None
        return self.packed.advance(self._model.oracle(self._mode, True, data), state, until)

    def answer(self, data: Data, question: Question) -> jax.Array:
        assert self._model is not None
        return packed.answer(self._model.oracle(self._mode, True, data), question)

    def _arguments(self, name: Name) -> list[Any]:
        """Their shapes."""
        machine = self.machine
        dim, width = machine.variables.dim, machine.width

        def floats(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, machine.dtype)

        def answered(item: Any) -> Any:
            return floats(*item.shape_of_answer(width)) if isinstance(item, Question) else item

        data = self._model and self._model.shapes
        match name:
            case (int(stage), int(piece)) if piece:
                earlier = self._arguments((stage, piece - 1))
                _, passed = jax.eval_shape(self.packed.pieces[stage][piece - 1], *earlier)
                return [*earlier, *map(answered, passed)]
            case ("start",):
                return [self.packed.inputs]
            case ("values", int(count)):
                return [data, AskValues(floats(count, dim))]
            case ("jacobian",):
                return [data, AskJacobian(floats(dim))]
            case ("hessian",):
                return [data, AskHessian(floats(dim), floats(width))]
        state = list(self.packed.layout.arrays)
        measured = Measured(floats(width - 1), floats(width - 1))
        return {
            RECORD: [state, floats(machine.batch, dim), floats(machine.batch, width), _COUNT, measured],
            BACK_FROM_HOST: [state, jax.ShapeDtypeStruct((), bool)],
            LOOP: [data, state, _COUNT],
        }.get(name, [state])


def placed(shape: jax.ShapeDtypeStruct | np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=on_host())
