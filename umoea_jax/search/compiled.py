"""The machine driven by a `lax.scan`, for problems that JAX can trace."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from problems_jax import Problem
from umoea_jax.ranking.population import Population, select
from umoea_jax.search.ledger import History
from umoea_jax.search.machine import Machine, Move, State
from umoea_jax.support.kernels import as_one_kernel, computed_once

# Each move has a loop of its own, and the loops of a group repeat until no run wants any of them. So under
# `vmap` a batch of runs pays for a Jacobian or a restart only when some run needs one, and runs wait for
# each other to polish together.
_GROUPS = ((Move.SEED, Move.BREED, Move.TURN), (Move.DERIVE, Move.PLAN, Move.PROBE), (Move.RESUME,))


def advance(
    machine: Machine, problem: Problem, state: State, history: History, until: Any, fuse: bool = False
) -> tuple[State, History]:
    """Run on, for as long as the next move fits within `until` evaluations. Pausing changes no result.

    `fuse` makes each move's loop one kernel, which is for a single run on a CPU.
    """
    step = partial(_step, machine, jax.jit(lambda x: values(problem, x)))
    costs = np.array([machine.costs.get(move, 0) for move in Move], np.int32)
    groups = [[move for move in group if move in machine.costs] for group in _GROUPS]

    def to_mark(state: State, entry: tuple[Any, History]) -> tuple[State, History]:
        mark, old = entry

        def loop(moves: list[Move], body: Callable[[State], State]) -> Callable[[State], State]:
            def wanted(state: State) -> Array:
                needs = jnp.asarray(np.where(np.isin(list(Move), moves), costs, 2**30).astype(np.int32))
                return state.ledger.evals + needs[state.move] <= jnp.minimum(mark, until)

            looped = partial(lax.while_loop, wanted, body)
            return as_one_kernel(looped) if fuse and len(moves) == 1 else looped

        def repeat(moves: list[Move], parts: list[Callable[[State], State]]) -> Callable[[State], State]:
            return parts[0] if len(parts) == 1 else loop(moves, partial(_in_order, parts))

        loops = [
            repeat(group, [loop([move], partial(step, move)) for move in group]) for group in groups if group
        ]
        state = repeat(list(machine.costs), loops)(state)
        return state, select(state.ledger.evals <= mark, machine.snapshot(state), old)

    return lax.scan(to_mark, state, (machine.marks, history))


def values(problem: Problem, x: Array) -> tuple[Array, Array]:
    """f and c = (g, h) at one flat point."""
    f, g, h = problem.evaluate_flat(x)
    return f, jnp.concatenate([g, h])


def jacobian(evaluate: Callable[[Array], tuple[Array, Array]], mode: str, x: Array) -> Array:
    """(1 + m, D): the gradients of f and c, by "forward" or "reverse" autodiff."""
    differentiate = jax.jacfwd if mode == "forward" else jax.jacrev
    return differentiate(lambda x: jnp.hstack(evaluate(x)))(x)


def _step(machine: Machine, evaluate: Any, move: Move, state: State) -> State:
    if machine.costs[move] == 0:
        return machine.think(move, state)
    if move == Move.DERIVE and machine.gradients != "finite":
        return machine.differentiate(state, partial(jacobian, evaluate, machine.gradients))
    x, state = machine.ask(move, state)
    # This keeps the problem's arithmetic apart from the optimiser's, so that each is done once.
    f, c = computed_once(jax.vmap(evaluate)(computed_once(machine.decode(state, x))))
    return machine.tell(move, state, Population(x, f, c))


def _in_order(parts: list[Callable[[State], State]], state: State) -> State:
    for part in parts:
        state = part(state)
    return state
