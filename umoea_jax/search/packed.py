"""The timetable on a block of packed states, for a CPU.

A piece of a stage is a program that goes through the rows whose run is at that stage, and changes them in
place. So Python, which calls the pieces, pays once for all the runs, and a run's bits do not depend on its row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree

from umoea_jax.search.descent import Descent
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.questions import Question
from umoea_jax.search.state import Inputs, State
from umoea_jax.search.timetable import BREED, Timetable
from umoea_jax.support.kernels import as_one_kernel, computed_once
from umoea_jax.support.packing import Changes, Layout, Packed, changed
from umoea_jax.support.types import Count

T = TypeVar("T")
Block: TypeAlias = list[Array]  # a `Packed` in each row
Heads: TypeAlias = Int[Array, "rows 2"]


class Headed(NamedTuple):
    """A state behind the two numbers that a driver goes by, which open its first packed vector."""

    stage: Count  # the next
    evals: Count
    state: PyTree

    @classmethod
    def of(cls, search: Timetable | Descent, state: Any, *earliest: int) -> Headed:
        return cls(search.next_stage(state, *earliest), state.ledger.evals, state)


def head(packed: Packed) -> Int[np.ndarray, "*runs 2"]:
    """The next stage and the evaluations spent."""
    return np.asarray(packed[0])[..., :2]


class Passed(NamedTuple):
    """What a piece hands to the later ones of its stage, with an axis of rows."""

    kept: Packed
    questions: Sequence[Any]  # whose `is_wanted` is a mask of the rows; later, their answers


@dataclass(frozen=True)
class PackedTimetable:
    """The `timetable` is that of a shape. None of this is for use under `vmap`."""

    timetable: Timetable
    layout: Layout[Headed]
    _items: dict[tuple[int, int], list[Any]] = field(
        default_factory=dict
    )  # the shapes that traced pieces pass

    @classmethod
    def of(cls, timetable: Timetable, inputs: Inputs) -> PackedTimetable:
        return cls(timetable, Layout.of(jax.eval_shape(partial(_first, timetable), inputs)))

    # On one run

    def start(self, inputs: Inputs) -> Packed:
        return self.layout.pack(_first(self.timetable, inputs))

    def apply(self, change: Callable[..., State], packed: Packed, *arguments: Any) -> Packed:
        """`change` takes the timetable and the state first."""
        old, timetable = self._opened(packed)
        new = Headed.of(timetable, change(timetable, old.state, *arguments))
        return changed(packed, self.layout.changes(packed, old, new))

    def outcome(self, packed: Packed) -> Outcome:
        old, timetable = self._opened(packed)
        return timetable.outcome(old.state)

    # On a block

    def piece(self, place: int, piece: int, block: Block, *passed: Passed) -> tuple[Block, Passed | Heads]:
        """The last of a stage gives the heads."""

        def work(row: Count, block: Block) -> tuple[Block, Passed | None]:
            changes, more = self._perform(place, piece, row, block, lambda: row_of(row, passed))
            return changed(block, changes, row), more

        block, more = for_rows(block[0][:, 0] == place, work, block)
        return block, block[0][:, :2] if more is None else more

    def passed_by(self, place: int, piece: int, *arguments: Any) -> Passed:
        """The shapes of a row."""
        if (place, piece) not in self._items:
            jax.eval_shape(partial(self.piece, place, piece), *arguments)
        kept, questions = _parted(self._items[place, piece])
        return Passed(list(Layout.of(kept).vectors), questions)

    def breed(
        self, answer: Callable[[Count, Question], Array], block: Block, most: Count
    ) -> tuple[Block, Heads]:
        """So many generations at most, with no return to Python. `answer` is told the row."""

        def generation(row: Count, held: tuple[Count, Block]) -> tuple[Count, Block]:
            count, block = held
            changes, (kept, questions) = self._perform(BREED, 0, row, block, tuple)
            block = changed(block, changes, row)
            passed = Passed(kept, [answer(row, question) for question in questions])
            changes, _ = self._perform(BREED, 1, row, block, lambda: [passed])
            return count + 1, changed(block, changes, row)

        def work(row: Count, block: Block) -> tuple[Block, None]:
            def goes_on(held: tuple[Count, Block]) -> Array:
                return (held[0] < most) & (held[1][0][row, 0] == BREED)

            return lax.while_loop(goes_on, partial(generation, row), (jnp.int32(0), block))[1], None

        block, _ = for_rows(block[0][:, 0] == BREED, work, block)
        return block, block[0][:, :2]

    def _perform(
        self, place: int, piece: int, row: Count, block: Block, passed: Callable[[], Sequence[Passed]]
    ) -> tuple[Changes, Any]:
        """It only reads the block, which XLA could otherwise not change in place."""

        def kernel() -> tuple[Changes, Passed | None]:
            packed = computed_once(row_of(row, block))
            old, timetable = self._opened(packed)
            items = [
                item
                for earlier, own in enumerate(passed())
                for item in _joined(self._items[place, earlier], own)
            ]
            result = timetable.perform(place, piece, old.state, *items)
            stages = timetable.stages
            if piece == len(stages[place].pieces) - 1:
                new = Headed.of(timetable, result, place % (len(stages) - 1))
                return self.layout.changes(packed, old, new), None
            state, more = result
            self._items[place, piece] = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), more)
            kept, questions = _parted(more)
            questions = [
                q._replace(is_wanted=jnp.array(True)) if q.is_wanted is None else q for q in questions
            ]
            new = old._replace(state=state)
            return self.layout.changes(packed, old, new), Passed(Layout.of(kept).pack(kept), questions)

        return as_one_kernel(kernel)()

    def _opened(self, packed: Packed) -> tuple[Headed, Timetable]:
        headed = self.layout.unpack(packed)
        return headed, self.timetable.given(headed.state.inputs)


def for_rows(
    is_due: Bool[Array, " rows"], work: Callable[[Count, T], tuple[T, Any]], held: T
) -> tuple[T, Any]:
    """Like a `lax.scan` over the rows that are due. What it stacks is zero for the others."""
    count = len(is_due)
    rows = np.arange(count, dtype=np.int32)
    work = jax.jit(work)  # traced once, for its shapes and for the loop
    _, shapes = work.eval_shape(rows[0], held)

    def after(row: Count | int) -> Count:
        return jnp.min(jnp.where(is_due & (rows > row), rows, count))

    def once(loop: tuple[Count, T, Any]) -> tuple[Count, T, Any]:
        row, held, stacked = loop
        held, own = work(row, held)
        put = partial(lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False)
        return after(row), held, jax.tree.map(put, stacked, own)

    zeros = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
    return lax.while_loop(lambda loop: loop[0] < count, once, (after(-1), held, zeros))[1:]


def row_of(row: Count, arrays: T) -> T:
    take = partial(lax.dynamic_index_in_dim, index=row, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(take, arrays)


def _parted(items: Sequence[Any]) -> tuple[list[Any], list[Question]]:
    return [i for i in items if not isinstance(i, Question)], [i for i in items if isinstance(i, Question)]


def _joined(shapes: Sequence[Any], passed: Passed) -> list[Any]:
    """The items in their first order, with answers in the place of questions."""
    kept, answers = iter(Layout.of(_parted(shapes)[0]).unpack(passed.kept)), iter(passed.questions)
    return [next(answers if isinstance(item, Question) else kept) for item in shapes]


def _first(timetable: Timetable, inputs: Inputs) -> Headed:
    """A run begins with its seeds."""
    state = timetable.given(inputs).start(None, inputs)
    return Headed(jnp.int32(0), state.ledger.evals, state)
