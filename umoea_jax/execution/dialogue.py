"""The machine driven from the host: one run that hands out points and waits for their values."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from umoea_jax.execution.clock import Clock
from umoea_jax.execution.job import Progress, fits
from umoea_jax.execution.options import compiler_options
from umoea_jax.population import Population, select
from umoea_jax.precision import warn_of_float32, was_rounded
from umoea_jax.request import Request
from umoea_jax.search.ledger import History, Outcome
from umoea_jax.search.machine import Inputs, Machine, Move, State


class Waiting(NamedTuple):
    """A run that has asked for points. Arrays have room for the largest request of any move."""

    state: State
    history: History
    x: Array  # in the search box


class _Round(NamedTuple):
    """One request and its answers so far. It is replaced in one step, so Ctrl-C never finds half of it."""

    waiting: Waiting
    asked: np.ndarray  # the problem's points; none once the run is over
    values: np.ndarray  # f, g and h, a row for each of `waiting.x`
    answered: int
    evals: int
    finished: bool


class Dialogue:
    """`points` are the flat points wanted next; `answer` takes the values of the first few, or of all."""

    _round: _Round

    def __init__(
        self, request: Request, inputs: Inputs, saved: Progress | None = None, clock: Clock | None = None
    ) -> None:
        self._request, self._inputs, self._clock = request, inputs, clock or Clock()
        if not (saved and self._restore(saved)):
            # The first answer will show how many constraints there are. The first points don't depend on it.
            self._begin(0, 0)

    @property
    def evals(self) -> int:
        return self._round.evals

    @property
    def finished(self) -> bool:
        self._move_on()
        return self._round.finished

    @property
    def points(self) -> np.ndarray:
        self._move_on()
        return self._round.asked[self._round.answered :]

    def answer(self, f: np.ndarray, g: np.ndarray, h: np.ndarray) -> None:
        """f is (n,), g is (n, inequalities) and h is (n, equalities)."""
        counts, expected = (g.shape[1], h.shape[1]), (self._machine.n_ineq, self._machine.n_eq)
        if not self.evals:
            if self._request.dtype == np.float64 and any(map(was_rounded, (f, g, h))):
                warn_of_float32("this problem's functions return float32")
            self._begin(*counts)
        elif counts != expected:
            raise ValueError(
                f"there were {expected[0]} inequalities and {expected[1]} equalities at first, "
                f"but now {counts[0]} and {counts[1]}; their number must not change"
            )
        now = self._round
        answered = now.answered + len(f)
        now.values[now.answered : answered] = np.concatenate([f[:, None], g, h], axis=1)
        self._round = now._replace(answered=answered, evals=now.evals + len(f))
        if answered < len(now.asked) and (f <= self._request.target).any():
            self._round = self._round._replace(finished=bool(self._outcome().reached_target))

    def progress(self, with_state: bool = False) -> Progress | None:
        """None until the first answer."""
        if not self.evals:
            return None
        resumable = not self.finished and with_state
        state = [np.array(a) for a in jax.tree.leaves(self._round)] if resumable else None
        return Progress(self._outcome(), state)

    def _begin(self, n_ineq: int, n_eq: int) -> None:
        self._machine = self._request.machine(n_ineq, n_eq)
        self._costs = self._machine.costs
        self._programs: dict[Callable[..., Any], Callable[..., Any]] = {}
        self._take(0, *self._call(_open, self._inputs))

    def _move_on(self) -> None:
        """Once a request is answered in full, get the next."""
        now = self._round
        if now.answered == len(now.asked) > 0:
            self._take(now.evals, *self._call(_exchange, now.waiting, now.values))

    def _take(self, evals: int, waiting: Waiting, decoded: Array) -> None:
        move, machine, points = Move(int(waiting.state.move)), self._machine, np.asarray(decoded)
        values = np.zeros((len(points), 1 + machine.n_ineq + machine.n_eq), machine.dtype)
        self._round = _Round(waiting, points[: self._costs.get(move, 0)], values, 0, evals, move == Move.DONE)

    def _outcome(self) -> Outcome:
        now = self._round
        return jax.tree.map(np.array, self._call(_settle, now.waiting, now.values, np.int32(now.answered)))

    def _restore(self, saved: Progress) -> bool:
        self._begin(len(saved.outcome.g), len(saved.outcome.h))
        arrays, structure = jax.tree.flatten(self._round.waiting)
        if saved.state is None or not fits(saved.state[:-5], arrays):
            return False
        *arrays, asked, values, answered, evals, _ = saved.state
        waiting = jax.tree.unflatten(structure, arrays)
        self._round = _Round(waiting, asked, values.copy(), int(answered), int(evals), False)
        return True

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(self._request.dtype == np.float64):
            if function in self._programs:
                return self._programs[function](*arguments)
            with self._clock.stopped():  # a first call may compile
                self._programs[function] = _compiled(function, self._machine)
                return self._programs[function](*arguments)


@lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any], machine: Machine) -> Callable[..., Any]:
    return jax.jit(partial(function, machine), compiler_options=compiler_options())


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
