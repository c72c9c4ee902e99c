"""The machine driven from the host: one run that hands out points and waits for their values."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from umoea_jax.execution.job import Progress
from umoea_jax.execution.options import compiler_options
from umoea_jax.population import Population, select
from umoea_jax.request import Request
from umoea_jax.search.ledger import History, Outcome
from umoea_jax.search.machine import Inputs, Machine, Move, State


class Waiting(NamedTuple):
    """A run that has asked for points. Arrays have room for the largest request of any move."""

    state: State
    history: History
    x: Array  # in the search box


class Dialogue:
    """`points` are the flat points wanted next; `answer` takes the values of the first few, or of all."""

    def __init__(self, request: Request, inputs: Inputs, saved: Progress | None = None) -> None:
        self._request, self._inputs = request, inputs
        self._precision = partial(jax.enable_x64, request.dtype == np.float64)
        self._machine: Machine | None = None
        self.evals = self._answered = 0
        self.finished = False
        if not (saved and self._restore(saved)):
            # How many constraints there are shows only in the first answer; the first points don't depend on it.
            with self._precision():
                self._asked = np.asarray(_compiled(_open, request.machine(0, 0))(inputs)[1])[
                    : request.machine(0, 0).batch
                ]

    @property
    def points(self) -> np.ndarray:
        return self._asked[self._answered :]

    def answer(self, f: np.ndarray, g: np.ndarray, h: np.ndarray) -> None:
        """f is (n,), g is (n, inequalities) and h is (n, equalities)."""
        if self._machine is None:
            self._begin(self._request.machine(g.shape[1], h.shape[1]))
        assert self._machine is not None
        if (g.shape[1], h.shape[1]) != (self._machine.n_ineq, self._machine.n_eq):
            raise ValueError(
                f"there were {self._machine.n_ineq} inequalities and {self._machine.n_eq} equalities at first, "
                f"but now {g.shape[1]} and {h.shape[1]}; their number must not change"
            )
        rows = slice(self._answered, self._answered + len(f))
        self._values[rows] = np.concatenate([f[:, None], g, h], axis=1)
        self._answered, self.evals = rows.stop, self.evals + len(f)
        if self._answered == len(self._asked):
            with self._precision():
                self._take(*_compiled(_exchange, self._machine)(self._waiting, self._values))
        elif (f <= self._request.target).any():
            self.finished = bool(self._outcome().reached_target)

    def progress(self, with_state: bool = False) -> Progress | None:
        """None until the first answer."""
        if self._machine is None:
            return None
        held = (self._waiting, self._asked, self._values, self._answered)
        state = [np.array(a) for a in jax.tree.leaves(held)] if with_state and not self.finished else None
        return Progress(self._outcome(), state)

    def _begin(self, machine: Machine) -> None:
        with self._precision():
            self._waiting = _compiled(_open, machine)(self._inputs)[0]
        self._machine, self._costs = machine, machine.costs
        self._values = np.zeros((len(self._waiting.x), 1 + machine.n_ineq + machine.n_eq), machine.dtype)

    def _take(self, waiting: Waiting, decoded: Array) -> None:
        move = Move(int(waiting.state.move))
        asked = np.asarray(decoded)[: self._costs.get(move, 0)]
        # JAX may still hold the array that it was given, so the next answers get a new one.
        self._waiting, self._asked, self._answered, self._values = (
            waiting,
            asked,
            0,
            np.empty_like(self._values),
        )
        self.finished = move == Move.DONE

    def _outcome(self) -> Outcome:
        with self._precision():
            outcome = _compiled(_settle, self._machine)(self._waiting, self._values, np.int32(self._answered))
        return jax.tree.map(np.array, outcome)

    def _restore(self, saved: Progress) -> bool:
        if saved.state is None:
            return False
        self._begin(self._request.machine(len(saved.outcome.g), len(saved.outcome.h)))
        expected, structure = jax.tree.flatten(self._waiting)
        *arrays, asked, values, answered = saved.state
        if [(a.shape, a.dtype) for a in arrays] != [(a.shape, a.dtype) for a in expected]:
            return False
        self._waiting, self._asked, self._values = structure.unflatten(arrays), asked, values.copy()
        self._answered, self.evals = int(answered), int(saved.outcome.evals)
        return True


@lru_cache(maxsize=64)
def _compiled(function: Any, machine: Machine) -> Any:
    options = compiler_options()
    return jax.jit(partial(function, machine), compiler_options=options)


def _open(machine: Machine, inputs: Inputs) -> tuple[Waiting, Array]:
    state = machine.init(inputs)
    x, state = _ask(machine, Move.SEED, state)
    return Waiting(state, machine.blank_history(state), x), machine.decode(state, x)


def _exchange(machine: Machine, waiting: Waiting, values: Array) -> tuple[Waiting, Array]:
    """Tell the values, make the moves that cost nothing, and ask for the next points."""
    paid = [move for move, cost in machine.costs.items() if cost]
    free = [move for move, cost in machine.costs.items() if not cost]

    def tell(move: Move, state: State) -> State:
        n = machine.costs[move]
        return machine.tell(move, state, Population(waiting.x[:n], values[:n, 0], values[:n, 1:]))

    def place(moves: list[Move], state: State) -> Array:
        return jnp.argmax(state.move == np.array(moves))

    state = lax.switch(place(paid, waiting.state), [partial(tell, move) for move in paid], waiting.state)
    state = lax.while_loop(
        lambda state: jnp.any(state.move == np.array(free)),
        lambda state: lax.switch(place(free, state), [partial(machine.think, move) for move in free], state),
        state,
    )
    history = _noted(machine, state, waiting.history)
    x, state = lax.switch(place(paid, state), [partial(_ask, machine, move) for move in paid], state)
    return Waiting(state, history, x), machine.decode(state, x)


def _settle(machine: Machine, waiting: Waiting, values: Array, answered: Array) -> Outcome:
    """The outcome, counting the answers to a request that is only partly answered."""
    f = jnp.where(jnp.arange(len(values)) < answered, values[:, 0], jnp.nan)
    ledger = waiting.state.ledger.record(Population(waiting.x, f, values[:, 1:]), machine.limits, answered)
    state = waiting.state._replace(ledger=ledger)
    outcome = machine.outcome(state, _noted(machine, state, waiting.history))
    return outcome._replace(finished=outcome.finished | outcome.reached_target)


def _ask(machine: Machine, move: Move, state: State) -> tuple[Array, State]:
    x, state = machine.ask(move, state)
    return jnp.pad(x, ((0, max(machine.costs.values()) - len(x)), (0, 0))), state


def _noted(machine: Machine, state: State, history: History) -> History:
    entries = jax.tree.map(
        lambda new, old: jnp.broadcast_to(new, old.shape), machine.snapshot(state), history
    )
    return select(state.ledger.evals <= machine.marks, entries, history)
