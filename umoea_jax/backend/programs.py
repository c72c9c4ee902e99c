"""The compiled programs that a run on a CPU is made of.

The timetable's hold no problem, so one set serves every problem of a size class, with any settings and any
budget. A problem has small ones of its own. Only a long run compiles its generations together with it.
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
from umoea_jax.search.budget import Budget
from umoea_jax.search.ledger import Measured
from umoea_jax.search.machine import GAUGE_POINTS, Machine
from umoea_jax.search.model import Data, Model
from umoea_jax.search.packed import Block, PackedTimetable, Passed, Turned, for_rows, row_of
from umoea_jax.search.padding import Padding
from umoea_jax.search.questions import AskHessian, AskJacobian, AskNeighbours, AskValues, Question
from umoea_jax.search.space import Box
from umoea_jax.search.stages.turns import back_from_host
from umoea_jax.search.state import Inputs, Stated
from umoea_jax.search.timetable import BREED, Timetable
from umoea_jax.support.jax_internals import inline_device
from umoea_jax.support.kernels import as_one_kernel
from umoea_jax.support.types import Count

# A piece goes by its stage's place and its own; the first stands for the last too. See also `answering`.
Name = tuple[Any, ...]

START: Name = ("start",)
RECORD: Name = ("record",)
BACK_FROM_HOST: Name = ("back from host",)
OUTCOME: Name = ("outcome",)
GENERATIONS: Name = ("generations",)

_QUESTIONS = {kind.__name__: kind for kind in (AskValues, AskNeighbours, AskJacobian, AskHessian)}
_COUNT = jax.ShapeDtypeStruct((), np.int32)
_RARE = ("repair", "start", "close")
_MOST_ROWS = 8
_MOST_ARGS = 10_000  # numbers
_BLOCK_BYTES = 2**23  # by `memory.working_bytes`


def on_host() -> Sharding:
    return make_single_device_sharding(inline_device())


def answering(questions: Sequence[Question]) -> Name:
    """The program that answers these for a block goes by each one's kind and length."""
    return "answers", *((type(question).__name__, question[0].shape[1]) for question in questions)


class Programs:
    """By name, compiled when first wanted, while the `clock` stands. Without a model there are no answers.

    Attributes:
        shape: the machine that they are compiled for.
        rows: of a block.
    """

    def __init__(
        self,
        machine: Machine,
        clock: Clock,
        model: Model | None = None,
        mode: str = "finite",
        pads: bool = True,
    ) -> None:
        self.machine = machine
        self.padding = Padding.of(machine, pads)
        self.shape = self.padding.shape(machine)
        self.stages = Timetable(self.shape).stages
        self.rows = (
            1
            if machine.consults
            else int(np.clip(_BLOCK_BYTES // memory.working_bytes(self.shape), 1, _MOST_ROWS))
        )
        self._clock = clock
        self._model = model
        self._mode = mode
        self._ready: dict[Name, Compiled] = {}
        self._nothing: dict[int, Sequence[Passed]] = {}
        self._compiling = threading.Lock()

    def __getitem__(self, name: Name) -> Compiled:
        if name not in self._ready:
            self.prepare([name])
        return self._ready[name]

    def prepare(self, names: Sequence[Name]) -> None:
        with self._clock.stopped(), self._compiling, jax.enable_x64(self.machine.dtype == np.float64):
            missing = [name for name in dict.fromkeys(names) if name not in self._ready]
            self._ready.update(zip(missing, compiler.build(list(map(self._recipe, missing))), strict=True))

    def for_stepping(self, is_long: bool = False) -> list[Name]:
        """What nearly every run reaches."""
        machine, dim = self.machine, self.shape.variables.dim
        names: list[Name] = [GENERATIONS] * is_long
        for place, stage in enumerate(self.stages):
            if stage.name != "repair" and not (is_long and place == BREED):
                names += [(place, piece) for piece in range(max(1, len(stage.pieces) - 1))]
        asked = [[("AskValues", machine.batch)]] + [[("AskValues", GAUGE_POINTS)]] * machine.exact
        if machine.polishes:
            exact = [("AskJacobian", dim)] + [("AskHessian", dim)] * machine.has_hessian
            first = (
                exact if machine.gradients == "autodiff" else [("AskNeighbours", len(self.shape.continuous))]
            )
            asked += [first, [("AskValues", 1)], [("AskValues", TRIALS - 1)]]
        return [*names, START, OUTCOME, *(("answers", *kinds) for kinds in asked if self._model)]

    @property
    def for_consulting(self) -> list[Name]:
        """What a search on the host needs."""
        machine = self.machine
        asked = [("AskValues", 1), ("AskValues", machine.batch)]
        asked += [("AskJacobian", machine.variables.dim)] * (machine.gradients == "autodiff")
        return [RECORD, OUTCOME, BACK_FROM_HOST, *(("answers", kind) for kind in asked if self._model)]

    def nothing_passed(self, place: int) -> Sequence[Passed]:
        """For a stage's first call, which ends no slot."""
        if place not in self._nothing:
            shapes = self[place, 0].in_avals[0][2:]
            self._nothing[place] = jax.device_put(
                jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes), on_host()
            )
        return self._nothing[place]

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
        return sum(map(np.size, self._model.data.args)) <= _MOST_ARGS

    def _recipe(self, name: Name) -> Recipe:
        identity: Hashable = self.shape, self.rows
        function: Callable[..., object]
        in_place: tuple[int, ...] = ()
        is_hot = True
        match name:
            case (int(place), int(piece)):
                function, in_place, is_hot = (
                    partial(_piece, self.shape, place, piece),
                    (0,),
                    self.stages[place].name not in _RARE,
                )
            case ("generations",):
                identity, function, in_place = (
                    (identity, self.padding, self.identity),
                    self._generations,
                    (0,),
                )
            case ("answers", *_):
                identity, function = (self.rows, self.padding, self.identity), self._answers
            case _:
                function, is_hot = partial(_on_one_run, self.shape, name), False
        shapes = partial(self._arguments, name)
        return Recipe(
            (name, identity),
            function,
            lambda: jax.tree.map(placed, shapes()),
            (inline_device(),),
            in_place,
            is_hot,
        )

    def _answer(self, data: Data, row: Count, question: Question) -> Array:
        assert self._model is not None
        args = row_of(row, data.args) if self.has_args_by_row else data.args
        oracle = self._model.oracle(self._mode, True, data._replace(args=args))
        return self.padding.answer(question, self.padding.question(question).put_to(oracle))

    def _answers(self, data: Data, questions: Sequence[Question]) -> list[Array]:
        @jax.jit
        def work(row: Count, _: None, asked: Question) -> tuple[None, Array]:
            return None, self._answer(data, row, row_of(row, asked))

        return as_one_kernel(
            lambda: [for_rows(asked.is_wanted, work, None, asked)[1] for asked in questions]
        )()

    def _generations(self, block: Block, data: Data, most: Count) -> Turned:
        return as_one_kernel(self.packed.breed)(as_one_kernel(partial(self._answer, data)), block, most)

    def _arguments(self, name: Name) -> list[Any]:
        """Their shapes."""
        shape, rows = self.shape, self.rows
        dim, width = shape.variables.dim, shape.width

        def floats(*sizes: int) -> Any:
            return jax.ShapeDtypeStruct(sizes, shape.dtype)

        def by_row(arrays: Any) -> Any:
            return jax.tree.map(lambda a: jax.ShapeDtypeStruct((rows, *a.shape), a.dtype), arrays)

        data = self._model and self._model.shapes
        if data and self.has_args_by_row:
            data = data._replace(args=by_row(data.args))

        def question(kind: str, length: int) -> Question:
            fields = {"AskJacobian": [floats(dim)], "AskHessian": [floats(dim), floats(width)]}
            return _QUESTIONS[kind](*fields.get(kind, [floats(length, dim)]), jax.ShapeDtypeStruct((), bool))

        match name:
            case (int(place), int(piece)):
                block, passed = by_row(list(self.packed.layout.vectors)), []
                for earlier in range(piece or len(self.stages[place].pieces) - 1):
                    kept, questions = self.packed.passed_by(place, earlier, block, *passed)
                    passed.append(
                        by_row(Passed(kept, [floats(*q.shape_of_answer(width)) for q in questions]))
                    )
                return [block, *[jax.ShapeDtypeStruct((2,), bool)] * (not piece), *passed]
            case ("answers", *kinds):
                return [data, by_row([question(*kind) for kind in kinds])]
            case ("start",):
                return [_blank_inputs(shape)]
        state = list(self.packed.layout.vectors)
        measured = Measured(floats(width - 1), floats(width - 1))
        return {
            RECORD: [state, floats(shape.batch, dim), floats(shape.batch, width), _COUNT, measured],
            BACK_FROM_HOST: [state, jax.ShapeDtypeStruct((), bool)],
            GENERATIONS: [by_row(state), data, _COUNT],
            OUTCOME: [state],
        }[name]


def placed(shape: jax.ShapeDtypeStruct | np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=on_host())


@lru_cache(maxsize=64)
def _packed(shape: Machine) -> PackedTimetable:
    """Shared, so that a shape's layout is worked out once, and only if it has to be compiled."""
    return PackedTimetable.of(Timetable(shape), _blank_inputs(shape))


def _piece(shape: Machine, place: int, piece: int, *arguments: Any) -> object:
    packed = _packed(shape)
    return as_one_kernel(partial(packed.piece, place, piece) if piece else partial(packed.turn_over, place))(
        *arguments
    )


def _on_one_run(shape: Machine, name: Name, *arguments: Any) -> object:
    packed = _packed(shape)
    functions: dict[Name, Callable[..., object]] = {
        START: packed.start,
        OUTCOME: packed.outcome,
        RECORD: partial(packed.apply, Timetable.record),
        BACK_FROM_HOST: partial(packed.apply, lambda table, *rest: back_from_host(table.machine, *rest)),
    }
    return as_one_kernel(functions[name])(*arguments)


def _blank_inputs(shape: Machine) -> Inputs:
    """With the shapes of any others."""
    dim, count = shape.variables.dim, np.zeros((), np.int32)
    episodes = [count] * len(shape.algorithm.episodes)
    return Inputs(
        key=np.zeros(2, np.uint32),
        box=Box.blank(dim, shape.dtype, shape.warps),
        target=np.zeros((), shape.dtype),
        guesses=np.zeros((shape.guess_batches * shape.batch, dim), shape.dtype),
        budget=Budget.of(1, 1, episodes, *[count] * 6),
        patience=count,
        settings=shape.settings,
        stated=shape.stated and Stated(count, count, count, np.zeros(shape.n_eq, shape.dtype)),
    )
