"""The timetable on a block of packed states, for a CPU.

A piece of a stage is a program that goes through the rows whose run is at that stage, and changes them in
place. So Python, which calls the pieces, pays once for all the runs, and a run's bits do not depend on its row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Wrapped
from jaxtyping import Bool, Int, PyTree

from umoea_jax.search.descent import Descent
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.questions import Question
from umoea_jax.search.state import Inputs, State
from umoea_jax.search.timetable import BREED, Timetable
from umoea_jax.support.kernels import as_one_kernel
from umoea_jax.support.packing import Changes, Layout, Packed, changed
from umoea_jax.support.types import Count

T = TypeVar("T")
Block: TypeAlias = list[Array]  # a `Packed` in each row
Turned: TypeAlias = tuple[Block, Int[Array, " rows"], "Passed | None"]  # with each row's next stage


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

    def piece(self, place: int, piece: int, block: Block, *passed: Passed) -> tuple[Block, Passed]:
        """One from the middle of a stage."""
        return for_rows(block[0][:, 0] == place, self._work(place, piece), block, passed)

    def turn_over(self, place: int, block: Block, does: Bool[Array, " 2"], *passed: Passed) -> Turned:
        """The stage's last piece and then its first, each if it `does`: one call ends a slot and begins the next."""
        last = len(self.timetable.stages[place].pieces) - 1
        block, _ = for_rows(does[0] & (block[0][:, 0] == place), self._work(place, last), block, passed)
        first = None
        if last:
            block, first = for_rows(does[1] & (block[0][:, 0] == place), self._work(place, 0), block, ())
        return block, block[0][:, 0], first

    def breed(self, answer: Callable[[Count, Question], Array], block: Block, most: Count) -> Turned:
        """So many generations at most, with no return to Python. `answer` is told the row."""

        def generation(row: Count, held: tuple[Count, Block]) -> tuple[Count, Block]:
            block, (kept, questions) = self._perform(BREED, 0, row, held[1], [])
            passed = Passed(kept, [answer(row, question) for question in questions])
            return held[0] + 1, self._perform(BREED, 1, row, block, [passed])[0]

        def work(row: Count, block: Block, _: object) -> tuple[Block, None]:
            def goes_on(held: tuple[Count, Block]) -> Array:
                return (held[0] < most) & (held[1][0][row, 0] == BREED)

            return lax.while_loop(goes_on, partial(generation, row), (jnp.int32(0), block))[1], None

        block, _ = for_rows(block[0][:, 0] == BREED, jax.jit(work), block, ())
        return block, block[0][:, 0], None

    def passed_by(self, place: int, piece: int, block: Block, *passed: Passed) -> Passed:
        """The shapes of a row."""
        return self._work(place, piece).eval_shape(np.int32(0), block, passed)[1]

    @cached_property
    def _work(self) -> Callable[[int, int], Wrapped]:
        """Each piece is traced once."""

        def work(place: int, piece: int, row: Count, block: Block, passed: Sequence[Passed]) -> Any:
            return self._perform(place, piece, row, block, row_of(row, passed))

        return cache(lambda place, piece: jax.jit(partial(work, place, piece)))

    def _perform(
        self, place: int, piece: int, row: Count, block: Block, passed: Sequence[Passed]
    ) -> tuple[Block, Any]:
        """Its kernel only reads the block, which XLA could otherwise not change in place."""

        def kernel() -> tuple[Changes, Passed | None]:
            packed = row_of(row, block)
            old, timetable = self._opened(packed)
            items = [
                item
                for earlier, own in enumerate(passed)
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

        changes, more = as_one_kernel(kernel)()
        return changed(block, changes, row), more

    def _opened(self, packed: Packed) -> tuple[Headed, Timetable]:
        headed = self.layout.unpack(packed)
        return headed, self.timetable.given(headed.state.inputs)


def for_rows(is_due: Bool[Array, " rows"], work: Wrapped, held: T, given: PyTree) -> tuple[T, Any]:
    """Like a `lax.scan` of `work(row, held, given)` over the rows that are due. It stacks zeros for the others."""
    count = len(is_due)
    rows = np.arange(count, dtype=np.int32)
    _, shapes = work.eval_shape(rows[0], held, given)

    def after(row: Count | int) -> Count:
        return jnp.min(jnp.where(is_due & (rows > row), rows, count))

    def once(loop: tuple[Count, T, Any]) -> tuple[Count, T, Any]:
        row, held, stacked = loop
        held, own = work(row, held, given)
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
