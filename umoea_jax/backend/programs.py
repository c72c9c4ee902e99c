"""The compiled programs that a run on a CPU is made of.

The timetable's hold no problem, so one set serves every problem of a size class, with any settings and any
budget. A problem has small ones of its own. Only a long run waits for both to be compiled as one loop.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Sharding, make_single_device_sharding
from jax.stages import Compiled

from umoea_jax.backend import compiler, memory
from umoea_jax.backend.clock import Clock
from umoea_jax.backend.compiler import Recipe
from umoea_jax.local.interior.line import TRIALS
from umoea_jax.search.algorithm import SIZE_CLASSES
from umoea_jax.search.ledger import Measured
from umoea_jax.search.machine import Machine
from umoea_jax.search.mail import Address, answered, mail_of
from umoea_jax.search.model import Data, Model
from umoea_jax.search.packed import PackedTimetable, blank_inputs
from umoea_jax.search.padding import Padding
from umoea_jax.search.questions import Question
from umoea_jax.search.stages.turns import back_from_host
from umoea_jax.search.timetable import Timetable
from umoea_jax.support.jax_internals import inline_device
from umoea_jax.support.kernels import as_one_kernel
from umoea_jax.support.packing import Block
from umoea_jax.support.types import Count

# A piece goes by its stage's place and its own, where 0 is the `turn_over`. Answers go by their addresses.
Name = tuple[Any, ...]

START: Name = ("start",)
RECORD: Name = ("record",)
BACK_FROM_HOST: Name = ("back from host",)
OUTCOME: Name = ("outcome",)
LOOP: Name = ("loop",)

_COUNT = jax.ShapeDtypeStruct((), np.int32)
_RARE = ("repair", "start", "close")  # stages that would take longer to optimise than to run
_MOST_ROWS = 64
_MOST_ARGS = 10_000  # numbers
_BLOCK_BYTES = 2**25  # by `memory.working_bytes`

# Shared, so that a shape is traced once, and only if it has to be compiled.
_packed = lru_cache(maxsize=64)(PackedTimetable.of)


def on_host() -> Sharding:
    return make_single_device_sharding(inline_device())


class Programs:
    """By name, compiled when first wanted, while the `clock` stands. Without a model there are no answers.

    Attributes:
        shape: the machine that they are compiled for. It is padded if it `is_shared` and can be.
        rows: of a block. It goes by the shape alone, and those that hold no run cost little.
    """

    def __init__(
        self,
        machine: Machine,
        clock: Clock,
        model: Model | None = None,
        mode: str = "finite",
        is_shared: bool = True,
    ) -> None:
        self.machine = machine
        self.padding = Padding.of(machine, is_shared)
        self.shape = self.padding.shape(machine)
        self.stages = Timetable(self.shape).stages
        fitting = int(np.clip(_BLOCK_BYTES // memory.working_bytes(self.shape), 1, _MOST_ROWS))
        self.rows = fitting if model and is_shared and not machine.refines else 1
        self.mail = mail_of(self.shape)
        self._clock = clock
        self._model = model
        self._mode = mode
        self._ready: dict[Name, Compiled] = {}
        self._compiling = threading.Lock()

    def __getitem__(self, name: Name) -> Compiled:
        if name not in self._ready:
            self.prepare([name])
        return self._ready[name]

    def prepare(self, names: Sequence[Name]) -> None:
        with self._clock.stopped(), self._compiling, jax.enable_x64(self.machine.dtype == np.float64):
            missing = [name for name in dict.fromkeys(names) if name not in self._ready]
            self._ready.update(zip(missing, compiler.build(list(map(self._recipe, missing))), strict=True))

    @property
    def for_stepping(self) -> list[Name]:
        """What nearly every run reaches."""
        machine, dim = self.machine, self.shape.variables.dim
        names: list[Name] = [
            (place, piece)
            for place, stage in enumerate(self.stages)
            if stage.name != "repair"
            for piece in range(max(1, stage.stops))
        ]
        asked = [[("AskValues", machine.batch)]] + [[("AskValues", self.shape.gauge_points)]] * machine.exact
        if machine.polishes:
            exact = [("AskHessian", dim)] * machine.has_hessian + [("AskJacobian", dim)]
            first = (
                exact if machine.gradients == "autodiff" else [("AskNeighbours", len(self.shape.continuous))]
            )
            asked += [first, [("AskValues", 1)], [("AskValues", TRIALS - 1)]]
        return [*names, START, OUTCOME, *(("answers", *kinds) for kinds in asked if self._model)]

    @property
    def for_refining(self) -> list[Name]:
        """What a search on the host needs."""
        machine = self.machine
        asked = [("AskValues", 1), ("AskValues", machine.batch)]
        asked += [("AskJacobian", machine.variables.dim)] * (machine.gradients == "autodiff")
        return [RECORD, OUTCOME, BACK_FROM_HOST, *(("answers", kind) for kind in asked if self._model)]

    @property
    def packed(self) -> PackedTimetable:
        return _packed(self.shape)

    @cached_property
    def identity(self) -> Hashable:
        """The problem's."""
        return self._model and self._model.identity(self._mode)

    @cached_property
    def has_args_by_row(self) -> bool:
        """Whether a block's runs may have different `args`. Large ones are not copied for each."""
        return self._model is not None and sum(map(np.size, self._model.data.args)) <= _MOST_ARGS

    @property
    def _is_slight(self) -> bool:
        """Whether the search takes next to no time beside a black box's calls, however it is compiled."""
        largest = SIZE_CLASSES[-1]
        return self._model is None and self.shape.variables.dim <= largest and self.shape.batch <= 2 * largest

    def _recipe(self, name: Name) -> Recipe:
        identity: Hashable = self.shape, self.rows
        function: Callable[..., object]
        in_place: tuple[int, ...] = ()
        effort = 1  # more makes nothing faster
        match name:
            case (int(place), int(piece)):
                function, in_place = partial(_piece, self.shape, place, piece), (0,)
                effort = int(not (self._is_slight or self.stages[place].name in _RARE))
            case ("loop",):
                identity, function = (identity, self.identity), self._loop
            case ("answers", *addresses):
                identity = self.rows, self.padding, repr(self.mail.places), self.identity
                function, in_place = partial(self._answers, addresses), (1,)
            case _:
                function, effort = partial(_on_one_run, self.shape, name), int(name == RECORD)

        def shapes() -> list[Any]:
            return jax.tree.map(placed, self._arguments(name))

        return Recipe((name, identity, effort), function, shapes, (inline_device(),), in_place, effort)

    def _answers(self, addresses: Sequence[Address], data: Data, letters: Block) -> Block:
        def answer(row: Count, question: Question) -> Array:
            assert self._model is not None
            args = [rows[row] for rows in data.args] if self.has_args_by_row else data.args
            oracle = self._model.oracle(self._mode, True, data._replace(args=args))
            return self.padding.answer(question, self.padding.question(question).put_to(oracle))

        return as_one_kernel(partial(answered, self.mail, addresses, answer))(letters)

    def _loop(self, data: Data, states: Block, until: Count) -> Block:
        return self.packed.advance(
            lambda address, letters: self._answers([address], data, letters), states, until
        )

    def _arguments(self, name: Name) -> list[Any]:
        """Their shapes."""
        shape, rows = self.shape, self.rows
        dim, width = shape.variables.dim, shape.width

        def floats(*sizes: int) -> Any:
            return jax.ShapeDtypeStruct(sizes, shape.dtype)

        def by_row(arrays: Any) -> Any:
            return [jax.ShapeDtypeStruct((rows, *a.shape), a.dtype) for a in arrays]

        data = self._model and self._model.shapes
        if data and self.has_args_by_row:
            data = data._replace(args=by_row(data.args))
        match name:
            case (int(place), 0):
                return [
                    self.packed.workspace(place, self.stages[place].stops, rows),
                    jax.ShapeDtypeStruct((2,), bool),
                ]
            case (int(place), int(piece)):
                return [self.packed.workspace(place, piece + 1, rows)]
            case ("answers", *_):
                return [data, by_row(self.mail.vectors)]
            case ("start",):
                return [blank_inputs(shape)]
        state = list(self.packed.layout.vectors)
        measured = Measured(floats(width - 1), floats(width - 1))
        return {
            RECORD: [state, floats(shape.batch, dim), floats(shape.batch, width), _COUNT, measured],
            BACK_FROM_HOST: [state, jax.ShapeDtypeStruct((), bool)],
            LOOP: [data, by_row(state), _COUNT],
            OUTCOME: [state],
        }[name]


def placed(shape: jax.ShapeDtypeStruct | np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=on_host())


def _piece(shape: Machine, place: int, piece: int, *arguments: Any) -> object:
    packed = _packed(shape)
    function = partial(packed.piece, place, piece) if piece else partial(packed.turn_over, place)
    return as_one_kernel(function)(*arguments)


def _on_one_run(shape: Machine, name: Name, *arguments: Any) -> object:
    packed = _packed(shape)
    functions: dict[Name, Callable[..., object]] = {
        START: packed.start,
        OUTCOME: packed.outcome,
        RECORD: partial(packed.apply, Timetable.record),
        BACK_FROM_HOST: partial(packed.apply, lambda table, *rest: back_from_host(table.machine, *rest)),
    }
    return as_one_kernel(functions[name])(*arguments)


def on_numpy(
    owner: Hashable, method: Callable[..., Any], arguments: Sequence[Any], dtype: np.dtype, clock: Clock
) -> Callable[..., Any]:
    """`method` of `owner`, compiled for NumPy's arrays like these. The caller may be in any JAX mode."""
    leaves, structure = jax.tree.flatten(tuple(arguments))
    identity = method.__qualname__, owner, structure, tuple((np.shape(a), a.dtype) for a in leaves)
    precision = partial(jax.enable_x64, dtype == np.float64)
    shapes = partial(jax.tree.map, placed, arguments)
    with precision(), clock.stopped():
        (program,) = compiler.build([Recipe(identity, partial(method, owner), shapes, (inline_device(),))])

    def call(*arguments: Any) -> Any:
        with precision():
            return jax.tree.map(np.asarray, program(*arguments))

    return call
