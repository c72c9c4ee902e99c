"""Many runs of a traced problem on one accelerator, inside a compiled program.

Under plain `vmap` every run would pay for every move that any run makes. Here the runs wait in a pool, which
is several times as large as the number of lanes. Runs that want the same work are gathered into the lanes,
do it for as long as most of them still want it, and go back. A finished run is never gathered again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree

from umoea_jax.operators.draws import rows
from umoea_jax.ranking.population import select
from umoea_jax.search.cycle import CONTEST
from umoea_jax.search.loops import Loop, in_order
from umoea_jax.search.machine import Machine
from umoea_jax.search.model import Data, Model
from umoea_jax.search.state import Move
from umoea_jax.search.steps import Steps
from umoea_jax.support.kernels import as_one_kernel, computed_once
from umoea_jax.support.packing import Changes, Packed, changed
from umoea_jax.support.types import Count, Flag, Points

_QUORUM = 0.75  # the share of a group that must want a move for it to be made
_POLISHING = (Move.DERIVE, Move.DIFFERENCE, Move.PLAN, Move.PROBE)
_TURNING = (Move.CALIBRATE, Move.GAUGE, Move.TURN, Move.RESUME)


def count_lanes(machine: Machine, runs: int) -> int:
    """So few that, however the runs are spread over the kinds of work, one kind can fill them."""
    kinds = len(machine.algorithm.members)
    kinds += Move.DERIVE in machine.costs
    kinds += 2 * (machine.algorithm.restarts is not None)  # seeding and contests no longer come in step
    return math.ceil(runs / kinds)


@dataclass(frozen=True)
class Pool:
    """The states of all runs are one `Packed`, with an axis of runs in front.

    Attributes:
        data_axes: as for `vmap`: 0 where each run has its own data, and None where all share it.
        on_cpu: whether to make each step a single CPU kernel.
    """

    steps: Steps
    mode: str
    model: Model
    data: Data
    data_axes: PyTree[int | None]
    on_cpu: bool = False

    def advance(self, states: Packed, until: Count) -> Packed:
        """Run on until every run has begun and they have spent more than `until` on average, or none can."""

        def goes_on(states: Packed) -> Flag:
            state = self.steps.layout.unpack(states)
            is_behind = jnp.sum((state.ledger.evals - until).astype(jnp.float32)) <= 0
            return _among(state.move, self.steps.own_moves).any() & (
                is_behind | (state.ledger.evals == 0).any()
            )

        return lax.while_loop(goes_on, self._visit, states)

    def _visit(self, states: Packed) -> Packed:
        chosen, is_called = self._call_up(states)
        group = [rows(array, chosen) for array in states]
        data = jax.tree.map(
            lambda axis, part: part if axis is None else jax.tree.map(itemgetter(chosen), part),
            self.data_axes,
            self.data,
            is_leaf=lambda axis: axis is None,
        )
        group = _Group(self, data, is_called).work(group)
        return [
            array.at[chosen].set(
                part, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
            )
            for array, part in zip(states, group, strict=True)
        ]

    def _call_up(self, states: Packed) -> tuple[Int[Array, " lanes"], Bool[Array, " lanes"]]:
        """The runs for the lanes, and which of them want the work that fills most lanes.

        Runs that have spent less go first, so that all end at about the same time.
        """
        state = self.steps.layout.unpack(states)
        evals = state.ledger.evals
        lanes = count_lanes(self.steps.machine, len(evals))
        work = jnp.where(_among(state.move, _POLISHING), Move.PLAN, state.move)
        kind = 2 * work + ((state.cycle.phase == CONTEST) & (work >= Move.BREED))
        is_kind = kind[:, None] == np.arange(2 * self.steps.machine.breeding_moves.stop)
        company = jnp.sum(is_kind * is_kind.sum(0), axis=1)
        filled = jnp.where(evals == 0, lanes, jnp.minimum(company, lanes))
        filled = jnp.where(_among(state.move, self.steps.own_moves), filled, 0)
        last = np.iinfo(np.int32).max
        is_called = kind == kind[jnp.argmin(jnp.where(filled == filled.max(), evals, last))]
        chosen = jnp.argsort(jnp.where(is_called, evals, last))[:lanes]
        return chosen, is_called[chosen]


@dataclass(frozen=True)
class _Group:
    """The runs in the lanes. Those that were not called only take up room."""

    pool: Pool
    data: Data
    is_called: Bool[Array, " lanes"]

    def work(self, group: Packed) -> Packed:
        quorum = _QUORUM * self.is_called.sum()
        breeding = [*self.pool.steps.machine.breeding_moves, Move.SCORE]

        def has_quorum(moves: Sequence[int], group: Packed) -> Flag:
            return self._wanting(moves, group).sum() >= quorum

        def is_wanted(moves: Sequence[int], group: Packed) -> Flag:
            return self._wanting(moves, group).any()

        def is_due(moves: Sequence[int], group: Packed) -> Flag:
            """A Jacobian costs most, so it waits for a quorum. Line searches go on until there is one."""
            polishing = self._wanting(_POLISHING, group).sum()
            least = {Move.DERIVE: _QUORUM, Move.PROBE: 1 - _QUORUM}.get(Move(moves[0]), 0) * polishing
            return self._wanting(moves, group).sum() >= jnp.maximum(least, 1)

        stages = [
            self._loops([Move.SEED], has_quorum, has_quorum),
            self._loops(breeding, has_quorum, has_quorum),
            self._loops(_POLISHING, has_quorum, is_due),
            self._loops(_TURNING, is_wanted, is_wanted),
        ]
        return in_order(stages, group)

    def _loops(
        self, moves: Sequence[int], goes_on: Callable[..., Flag], repeats: Callable[..., Flag]
    ) -> Loop:
        """A loop for each move while it `repeats`, and one around them all while the work `goes_on`."""
        moves = [move for move in moves if move in self.pool.steps.own_moves]
        loops: list[Loop] = [
            partial(lax.while_loop, partial(repeats, [move]), partial(self._make, move)) for move in moves
        ]
        body = partial(in_order, loops)
        return partial(lax.while_loop, partial(goes_on, moves), body) if len(moves) > 1 else body

    def _make(self, move: int, group: Packed) -> Packed:
        steps = self.pool.steps
        is_wanted = self._wanting([move], group)

        def kept(changes: Changes) -> Changes:
            return {index: select(is_wanted, array, group[index]) for index, array in changes.items()}

        def answer(data: Data, points: Points) -> Array:
            mode = self.pool.mode if steps.machine.differentiates(move) else None
            return steps.answer(self.pool.model, data, mode, points)

        unit = (lambda step: as_one_kernel(step)()) if self.pool.on_cpu else (lambda step: step())
        with jax.named_scope(f"move {move}"):  # for whoever reads the compiled program
            if not steps.machine.costs[move]:
                return changed(group, unit(lambda: kept(jax.vmap(partial(steps.think, move))(group))))
            early, asked = unit(lambda: jax.vmap(partial(steps.ask, move))(group))
            asked = computed_once(asked)
            answers = computed_once(jax.vmap(answer, (self.pool.data_axes, 0))(self.data, asked.points))
            tell = jax.vmap(partial(steps.tell, move))
            return changed(group, unit(lambda: kept(early | tell(changed(group, early), asked, answers))))

    def _wanting(self, moves: Sequence[int], group: Packed) -> Bool[Array, " lanes"]:
        return self.is_called & _among(self.pool.steps.layout.unpack(group).move, moves)


def _among(move: Int[Array, " runs"], moves: Sequence[int]) -> Bool[Array, " runs"]:
    return reduce(jnp.logical_or, [move == int(one) for one in moves])
