"""The machine's moves as programs that the host calls one at a time.

A call pays for every array that comes out, and for the size of its program. So each half of each move is a
small program of its own, which returns only the arrays that it changed.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from umoea_jax.ranking.population import Population, select
from umoea_jax.search.ledger import History, Outcome
from umoea_jax.search.machine import Inputs, Machine, Move, State
from umoea_jax.support.jax_internals import cpu_options
from umoea_jax.support.kernels import as_one_kernel


class Waiting(NamedTuple):
    """A run between two calls."""

    state: State
    history: History
    x: Array  # the points last asked for, in the search box, with room for the largest request


Leaves = list[Any]  # of a `Waiting`
Step = Callable[..., tuple[Waiting, Any]]


@lru_cache(maxsize=64)
def opening(machine: Machine) -> Callable[[Inputs], Waiting]:
    def start(inputs: Inputs) -> Waiting:
        state = machine.init(inputs)
        x = jnp.zeros((max(machine.costs.values()), machine.variables.dim), machine.dtype)
        return jax.tree.map(_strong, Waiting(state, machine.blank_history(state), x))

    return jax.jit(start, compiler_options=cpu_options())


@lru_cache(maxsize=256)
def program(step: Step, machine: Machine, move: Move | None, structure: Any) -> Callable[..., Any]:
    """`step` as a function of leaves. It returns the changed ones by index, and the step's output."""

    def changes(leaves: Leaves, *more: Any) -> tuple[dict[int, Array], Any]:
        waiting, output = step(machine, move, jax.tree.unflatten(structure, leaves), *more)
        pairs = enumerate(zip(leaves, jax.tree.leaves(waiting), strict=True))
        return {index: _strong(new) for index, (old, new) in pairs if new is not old}, output

    return jax.jit(as_one_kernel(changes), compiler_options=cpu_options())


def ask(machine: Machine, move: Move, waiting: Waiting) -> tuple[Waiting, Array]:
    x, state = machine.ask(move, waiting.state)
    padded = jnp.pad(x, ((0, len(waiting.x) - len(x)), (0, 0)))
    return Waiting(state, waiting.history, padded), machine.decode(state, x)


def tell(machine: Machine, move: Move, waiting: Waiting, values: Array) -> tuple[Waiting, Array]:
    n = machine.costs[move]
    state = machine.tell(move, waiting.state, Population(waiting.x[:n], values[:n, 0], values[:n, 1:]))
    return waiting._replace(state=state), state.move


def think(machine: Machine, move: Move, waiting: Waiting) -> tuple[Waiting, Array]:
    state = machine.think(move, waiting.state)
    return waiting._replace(state=state), state.move


def note(machine: Machine, _: None, waiting: Waiting) -> tuple[Waiting, None]:
    """Write the state into the history, at every mark that it has not passed."""
    state, old = waiting.state, waiting.history
    new = jax.tree.map(
        lambda entry, column: jnp.broadcast_to(entry, column.shape), machine.snapshot(state), old
    )
    return waiting._replace(history=select(state.ledger.evals <= machine.marks, new, old)), None


def settle(
    machine: Machine, _: None, waiting: Waiting, values: Array, answered: Array
) -> tuple[Waiting, Outcome]:
    """The outcome, counting the answers to a request that is only partly answered."""
    f = jnp.where(jnp.arange(len(values)) < answered, values[:, 0], jnp.nan)
    before = note(machine, None, waiting)[0]
    ledger = before.state.ledger.record(Population(before.x, f, values[:, 1:]), machine.limits, answered)
    after = note(machine, None, before._replace(state=before.state._replace(ledger=ledger)))[0]
    outcome = machine.outcome(after.state, after.history)
    return waiting, outcome._replace(finished=outcome.finished | outcome.reached_target)


def _strong(array: Any) -> Array:
    """A weakly typed array would compile the next program a second time."""
    return jnp.asarray(array, array.dtype)
