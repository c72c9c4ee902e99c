"""The timetable on a block of packed states, for a CPU.

A piece of a stage is a program that goes through the rows whose run is at that stage, and changes them in
place. So Python, which calls the pieces, pays once for all the runs, and no run's bits depend on its row.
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
from jaxtyping import Bool, Int, PyTree

from umoea_jax.search.budget import Budget
from umoea_jax.search.machine import Machine
from umoea_jax.search.mail import Address, Mail, address_of, mail_of, posted
from umoea_jax.search.outcome import Outcome, note
from umoea_jax.search.patience import Patience
from umoea_jax.search.questions import Question
from umoea_jax.search.solver import CompiledSearch
from umoea_jax.search.space import Box
from umoea_jax.search.state import Inputs, State, Stated
from umoea_jax.search.timetable import BREED, Timetable
from umoea_jax.support.kernels import as_one_kernel
from umoea_jax.support.packing import Block, Changes, Layout, Packed, changed, for_rows
from umoea_jax.support.types import Count, Flag

T = TypeVar("T")
Addresses: TypeAlias = dict[Address, None]  # it has no arrays, so a compiled program can return it


class Headed(NamedTuple):
    """A state behind the numbers that a driver goes by, which open its first packed vector."""

    stage: Count  # the next
    evals: Count
    member: Count  # whose turn it is
    state: PyTree

    @classmethod
    def of(cls, search: CompiledSearch, state: Any, *earliest: int) -> Headed:
        member = (
            search.machine.ensemble.whose_turn(state.cycle) if isinstance(search, Timetable) else jnp.int32(0)
        )
        return cls(search.next_stage(state, *earliest), search.evals(state), member, state)


def layout_of(shapes: Headed) -> Layout[Headed]:
    return Layout.of(shapes, large=5000)


def head(packed: Packed) -> Int[np.ndarray, "*runs 2"]:
    """The next stage and the evaluations spent."""
    return np.asarray(packed[0])[..., :2].astype(np.int64)


class Workspace(NamedTuple):
    """All that the pieces of a stage work on, with a row for each run."""

    states: Block
    mail: Block
    kept: list[Block]  # what each piece so far has passed on, besides its questions


@dataclass(frozen=True)
class PackedTimetable:
    """The `timetable` is that of a shape. None of this is for use under `vmap`."""

    timetable: Timetable
    layout: Layout[Headed]
    mail: Mail
    _items: dict[tuple[int, int], list[Any]] = field(default_factory=dict)  # the shapes that pieces pass on

    @classmethod
    def of(cls, shape: Machine) -> PackedTimetable:
        timetable = Timetable(shape)
        return cls(timetable, layout_of(_first.eval_shape(timetable, blank_inputs(shape))), mail_of(shape))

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

    def workspace(self, place: int, calls: int, rows: int) -> Workspace:
        """The shapes, once so many pieces of the stage have been made."""

        def block(layout: Layout[Any]) -> Block:
            return [jax.ShapeDtypeStruct((rows, *vector.shape), vector.dtype) for vector in layout.vectors]

        workspace = Workspace(block(self.layout), block(self.mail), [])
        for piece in range(calls):
            member = 0 if place == BREED else None
            self._kernel(place, piece, member).eval_shape(np.int32(0), workspace)
            workspace = workspace._replace(
                kept=[*workspace.kept, block(Layout.of(_parted(self._items[place, piece])[0]))]
            )
        return workspace

    def piece(
        self, place: int, piece: int, workspace: Workspace, does: Flag | bool = True
    ) -> tuple[Workspace, Addresses]:
        """For the rows that are at its stage."""
        by_member = place == BREED and piece < len(self.timetable.stages[place].pieces) - 1
        for member in range(len(self.timetable.machine.algorithm.members)) if by_member else [None]:
            heads = workspace.states[0]
            is_due = does & (heads[:, 0] == place) & (member is None or heads[:, 2] == member)
            workspace = for_rows(is_due, partial(self._work, place, piece, member), workspace)
        return workspace, dict.fromkeys(map(address_of, _parted(self._items.get((place, piece), ()))[1]))

    def turn_over(
        self, place: int, workspace: Workspace, does: Bool[Array, " 2"]
    ) -> tuple[Workspace, Addresses, Array]:
        """End a slot and begin the next, each if it `does`. It also gives each row's next stage."""
        stage = self.timetable.stages[place]
        asked: Addresses = {}
        for piece in range(stage.stops, len(stage.pieces)):
            workspace, _ = self.piece(place, piece, workspace, does[0])
        if stage.stops:
            workspace, asked = self.piece(place, 0, workspace, does[1])
        return workspace, asked, workspace.states[0][:, 0].astype(jnp.int8)

    def advance(self, answer: Callable[[Address, Block], Block], states: Block, until: Count) -> Block:
        """With no return to Python, until the one run has spent more than `until`, or is halted."""

        def goes_on(place: int | None, workspace: Workspace) -> Flag:
            stage, evals = workspace.states[0][0, :2]
            return (stage >= 0 if place is None else stage == place) & (evals <= until)

        def slot(place: int, workspace: Workspace) -> Workspace:
            for piece in range(len(self.timetable.stages[place].pieces)):
                workspace, asked = self.piece(place, piece, workspace)
                for address in asked:
                    workspace = workspace._replace(mail=answer(address, workspace.mail))
            return workspace

        def blank(shapes: T) -> T:
            return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

        def one_round(workspace: Workspace) -> Workspace:
            for place, stage in enumerate(self.timetable.stages):
                workspace = workspace._replace(kept=blank(self.workspace(place, stage.stops, 1).kept))
                workspace = as_one_kernel(
                    partial(lax.while_loop, partial(goes_on, place), partial(slot, place))
                )(workspace)
            return workspace._replace(kept=[])

        workspace = Workspace(states, blank(self.workspace(0, 0, 1).mail), [])
        return lax.while_loop(partial(goes_on, None), one_round, workspace).states

    def _work(
        self, place: int, piece: int, member: int | None, row: Count, workspace: Workspace
    ) -> Workspace:
        changes, letters, kept, note = self._kernel(place, piece, member)(
            row, workspace._replace(kept=workspace.kept[:piece])
        )
        states, all_kept = changed(workspace.states, changes, row), list(workspace.kept)
        if note:
            entry, mark = note
            vector, start = self.layout.place_of(lambda headed: headed.state.logbook)
            where = row, start + mark * len(entry)
            states[vector] = lax.dynamic_update_slice(
                states[vector], entry[None], where, allow_negative_indices=False
            )
        if kept:
            all_kept[piece] = changed(all_kept[piece], kept, row)
        return Workspace(states, changed(workspace.mail, letters, row), all_kept)

    @cached_property
    def _kernel(self) -> Callable[[int, int, int | None], Any]:
        """Each is traced once. It only reads the workspace, so that XLA can change it in place."""
        return cache(lambda *which: jax.jit(as_one_kernel(partial(self._perform, *which))))

    def _perform(
        self, place: int, piece: int, member: int | None, row: Count, workspace: Workspace
    ) -> tuple[Changes, Changes, Changes, tuple[Array, Count] | None]:
        """What to write to the state and the mail, what to keep, and what to note in the logbook."""
        packed, letters, all_kept = workspace
        old, timetable = self._opened(packed, row)
        answers = self.mail.unpack(letters, row)
        passed = []
        for earlier, own in enumerate(all_kept):
            items = self._items[place, earlier]
            held = iter(Layout.of(_parted(items)[0]).unpack(own, row))
            passed += [
                answers[address_of(i)].answer if isinstance(i, Question) else next(held) for i in items
            ]
        known = {} if member is None else {"member": member}
        result = timetable.perform(place, piece, old.state, *passed, **known)
        if piece == len(timetable.stages[place].pieces) - 1:
            new = Headed.of(timetable, result, place % (len(timetable.stages) - 1))
            noted = note(old.state.inputs.budget.marks, timetable.entry(old.state)) if piece else None
            return self.layout.changes(packed, old, new, row), {}, {}, noted
        state, more = result
        self._items[place, piece] = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), more)
        kept, questions = _parted(more)
        changes = self.layout.changes(packed, old, old._replace(state=state), row)
        return (
            changes,
            posted(self.mail, letters, row, questions),
            Layout.of(kept).changes([], None, kept),
            None,
        )

    def _opened(self, packed: Packed, *row: Count) -> tuple[Headed, Timetable]:
        headed = self.layout.unpack(packed, *row)
        return headed, self.timetable.given(headed.state.inputs)


def _parted(items: Sequence[Any]) -> tuple[list[Any], list[Question]]:
    return [i for i in items if not isinstance(i, Question)], [i for i in items if isinstance(i, Question)]


@partial(jax.jit, static_argnums=0)
def _first(timetable: Timetable, inputs: Inputs) -> Headed:
    """A run begins with its seeds."""
    state = timetable.given(inputs).start(None, inputs)
    return Headed(jnp.int32(0), state.ledger.evals, jnp.int32(0), state)


def blank_inputs(shape: Machine) -> Inputs:
    """With the shapes of any others."""
    dim, count = shape.variables.dim, np.zeros((), np.int32)
    episodes = [count] * len(shape.algorithm.episodes)
    return Inputs(
        key=np.zeros(2, np.uint32),
        box=Box.blank(dim, shape.dtype, shape.warps),
        target=np.zeros((), shape.dtype),
        guesses=np.zeros((shape.guess_batches * shape.batch, dim), shape.dtype),
        budget=Budget.of(1, 1, episodes, *[count] * 6),
        patience=Patience(count, count, np.zeros((), shape.dtype)),
        settings=shape.settings,
        stated=shape.stated and Stated(count, count, count, np.zeros(shape.n_eq, shape.dtype)),
    )
