"""One run of a traced problem, as loops inside a compiled program."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from umoea_jax.search.model import Data, Model
from umoea_jax.search.state import Move
from umoea_jax.search.steps import Steps
from umoea_jax.support.packing import Packed
from umoea_jax.support.types import Count, Flag

Loop = Callable[[Packed], Packed]


def advance(steps: Steps, model: Model, data: Data, mode: str, packed: Packed, until: Count) -> Packed:
    """Run on until the run has spent more than `until`, is over, or needs the host.

    Pausing changes no result. Each move has a loop of its own, which works in place where a `lax.switch`
    would copy the state; moves that alternate share a loop around theirs.
    """

    def loop(moves: Sequence[int], body: Loop) -> Loop:
        def is_wanted(packed: Packed) -> Flag:
            state = steps.layout.unpack(packed)
            return jnp.any(state.move == np.array(moves, np.int32)) & (state.ledger.evals <= until)

        return partial(lax.while_loop, is_wanted, body)

    def in_turn(moves: Sequence[int]) -> Loop:
        moves = [move for move in moves if move in steps.own_moves]
        loops = [loop([move], partial(steps.make, model, data, mode, move)) for move in moves]
        return loop(moves, partial(in_order, loops)) if len(moves) > 1 else partial(in_order, loops)

    stages = [
        in_turn([Move.SEED]),
        in_turn([Move.CALIBRATE]),
        in_turn([*steps.machine.breeding_moves, Move.SCORE, Move.GAUGE, Move.TURN]),
        in_turn([Move.DERIVE, Move.DIFFERENCE, Move.PLAN, Move.PROBE]),
        in_turn([Move.RESUME]),
    ]
    return loop(steps.own_moves, partial(in_order, stages))(packed)


def in_order(loops: list[Loop], packed: Packed) -> Packed:
    for loop in loops:
        packed = loop(packed)
    return packed
