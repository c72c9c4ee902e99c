"""The machine driven from the host: one run that hands out points and waits for their values."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from umoea_jax.execution import host_moves
from umoea_jax.execution.clock import Clock
from umoea_jax.execution.host_moves import Leaves
from umoea_jax.execution.job import Progress, fits
from umoea_jax.search.ledger import Outcome
from umoea_jax.search.machine import Inputs, Move
from umoea_jax.search.request import Request
from umoea_jax.support.jax_internals import inline_device
from umoea_jax.support.precision import warn_of_float32, was_rounded


class _Round(NamedTuple):
    """One request and its answers so far. It is replaced in one step, so Ctrl-C never finds half of it."""

    leaves: Leaves
    asked: np.ndarray  # the problem's points; none once the run is over
    values: np.ndarray  # f, g and h, with room for the largest request
    move: Move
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
        self._machine = machine = self._request.machine(n_ineq, n_eq)
        self._costs, self._marks = machine.costs, machine.marks.tolist()
        self._programs: dict[tuple[Any, ...], Any] = {}
        with self._setting(), self._clock.stopped():
            leaves, self._structure = jax.tree.flatten(host_moves.opening(machine)(self._inputs))
            self._take(0, leaves, Move.SEED)

    def _move_on(self) -> None:
        """Once a request is answered in full, get the next."""
        now = self._round
        if not now.answered == len(now.asked) > 0:
            return
        with self._setting():
            leaves = now.leaves
            if bisect_left(self._marks, now.evals - now.answered) < bisect_left(self._marks, now.evals):
                leaves, _ = self._call(host_moves.note, None, leaves)
            leaves, due = self._call(host_moves.tell, now.move, leaves, now.values)
            while self._costs.get(move := Move(np.asarray(due).item())) == 0:
                leaves, due = self._call(host_moves.think, move, leaves)
            self._take(now.evals, leaves, move)

    def _take(self, evals: int, leaves: Leaves, move: Move) -> None:
        machine, points = self._machine, np.empty((0, self._machine.variables.dim))
        if move != Move.DONE:
            leaves, points = self._call(host_moves.ask, move, leaves)
        values = np.zeros((max(self._costs.values()), 1 + machine.n_ineq + machine.n_eq), machine.dtype)
        self._round = _Round(leaves, np.asarray(points), values, move, 0, evals, move == Move.DONE)

    def _outcome(self) -> Outcome:
        now = self._round
        with self._setting():
            _, outcome = self._call(host_moves.settle, None, now.leaves, now.values, np.int32(now.answered))
        return jax.tree.map(np.array, outcome)

    def _restore(self, saved: Progress) -> bool:
        self._begin(len(saved.outcome.g), len(saved.outcome.h))
        if saved.state is None or not fits(saved.state[:-6], self._round.leaves):
            return False
        *leaves, asked, values, move, answered, evals, _ = saved.state
        self._round = _Round(
            list(leaves), asked, values.copy(), Move(move.item()), int(answered), int(evals), False
        )
        return True

    @contextmanager
    def _setting(self) -> Iterator[None]:
        with jax.enable_x64(self._request.dtype == np.float64), jax.default_device(inline_device()):
            yield

    def _call(
        self, step: host_moves.Step, move: Move | None, leaves: Leaves, *more: Any
    ) -> tuple[Leaves, Any]:
        if program := self._programs.get((step, move)):
            changes, output = program(leaves, *more)
        else:
            with self._clock.stopped():  # a first call may compile
                program = self._programs[step, move] = host_moves.program(
                    step, self._machine, move, self._structure
                )
                changes, output = program(leaves, *more)
        leaves = leaves.copy()
        for index, leaf in changes.items():
            leaves[index] = leaf
        return leaves, output
