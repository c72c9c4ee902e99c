"""A run on a black box: it hands out points, and waits for their values, a few at a time."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from umoea_jax.execution.clock import Clock
from umoea_jax.execution.host_run import HostRun
from umoea_jax.execution.job import Progress, fits
from umoea_jax.execution.programs import RECORD, START, Programs
from umoea_jax.search.machine import Inputs, Move
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.request import Request
from umoea_jax.support.precision import warn_of_float32, was_rounded


class _Round(NamedTuple):
    """One question and its values so far. It is replaced in one step, so Ctrl-C never finds half of it."""

    asked: Float[np.ndarray, "n D"]  # none once the run is over
    values: Float[np.ndarray, "n 1+m"]
    answered: int
    evals: int  # counting those answered
    finished: bool


class Dialogue:
    """`points` are the flat points wanted next; `answer` takes the values of the first few, or of all."""

    _run: HostRun
    _round: _Round

    def __init__(
        self, request: Request, inputs: Inputs, saved: Progress | None = None, clock: Clock | None = None
    ) -> None:
        self._request = request
        self._inputs = inputs
        self._clock = clock or Clock()
        if not (saved and self._restore(saved)):
            # The first answer will show how many constraints there are. The first points don't depend on it.
            self._begin(0, 0, for_good=False)

    @property
    def evals(self) -> int:
        return self._round.evals

    @property
    def finished(self) -> bool:
        self._move_on()
        return self._round.finished

    @property
    def points(self) -> Float[np.ndarray, "n D"]:
        self._move_on()
        return self._round.asked[self._round.answered :]

    def answer(self, f: np.ndarray, g: np.ndarray, h: np.ndarray) -> None:
        """f is (n,), g is (n, inequalities) and h is (n, equalities)."""
        machine = self._run.programs.machine
        if not self.evals:
            if self._request.dtype == np.float64 and any(map(was_rounded, (f, g, h))):
                warn_of_float32("this problem's functions return float32")
            self._begin(g.shape[1], h.shape[1])
        elif (g.shape[1], h.shape[1]) != (machine.n_ineq, machine.n_eq):
            raise ValueError(
                f"there were {machine.n_ineq} inequalities and {machine.n_eq} equalities at first, "
                f"but now {g.shape[1]} and {h.shape[1]}; their number must not change"
            )
        self._enter(np.concatenate([f[:, None], g, h], axis=1))

    def progress(self, with_state: bool = False) -> Progress | None:
        """None until the first answer."""
        if not self.evals:
            return None
        if self.finished or not with_state:
            return Progress(self._outcome(), None)
        now = self._round
        # The values of one move are stored as one array, however many questions they answer.
        values = np.concatenate([*self._run.answers, now.values[: now.answered]])
        state = [*map(np.array, self._run.state), values]
        return Progress(self._outcome(), state)

    def _enter(self, values: np.ndarray) -> None:
        now = self._round
        answered = now.answered + len(values)
        now.values[now.answered : answered] = values
        self._round = now._replace(answered=answered, evals=now.evals + len(values))
        if answered < len(now.asked) and (values[:, 0] <= self._request.target).any():
            self._round = self._round._replace(finished=bool(self._outcome().reached_target))

    def _begin(self, n_ineq: int, n_eq: int, for_good: bool = True) -> None:
        programs = Programs(self._request.machine(n_ineq, n_eq, guesses=self._inputs.guesses))
        with self._clock.stopped():
            programs.prepare([*programs.for_stepping, RECORD] if for_good else [START, ("ask", Move.SEED)])
        with self._precision():
            self._run = HostRun.start(programs, self._request, self._inputs)
            self._take(0)

    def _move_on(self) -> None:
        """Once a question is answered in full, get the next."""
        now = self._round
        if not now.answered == len(now.asked) > 0:
            return
        with self._precision():
            # After Ctrl-C the run may have had these values already.
            if self._run.question is not None and self._run.evals < now.evals:
                self._run.answer(now.values)
            self._take(now.evals)

    def _take(self, evals: int) -> None:
        machine = self._run.programs.machine
        question = self._run.question
        asked = np.empty((0, machine.variables.dim)) if question is None else np.asarray(question[0])
        values = np.empty((len(asked), 1 + machine.n_ineq + machine.n_eq), machine.dtype)
        self._round = _Round(asked, values, 0, evals, question is None)

    def _outcome(self) -> Outcome:
        now = self._round
        with self._precision():
            if not now.answered:
                return self._run.outcome()
            return self._run.outcome(now.asked[: now.answered], now.values[: now.answered])

    def _restore(self, saved: Progress) -> bool:
        self._begin(len(saved.outcome.g), len(saved.outcome.h))
        if saved.state is None or not fits(saved.state[:-1], self._run.state):
            return False
        *state, values = saved.state
        with self._precision():
            self._run = HostRun(self._run.programs, self._request, state)  # type: ignore[arg-type]
            self._take(self._run.evals)
        while len(values) and not self.finished:
            count = len(self.points)
            self._enter(values[:count])
            values = values[count:]
        return True

    def _precision(self) -> AbstractContextManager[object]:
        """The black box itself runs in the caller's own JAX mode."""
        return jax.enable_x64(self._request.dtype == np.float64)
