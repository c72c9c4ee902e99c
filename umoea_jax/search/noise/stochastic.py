"""A run on a noisy JAX problem: the timetable on a fixed sample of keys, and then the `Settling`.

With its keys fixed the problem is an ordinary one (a sample-average approximation), so every point of the
search is compared on the same random numbers, and gradients serve as usual.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from umoea_jax.local.interior import Oracle
from umoea_jax.search.budget import Budget, Slots
from umoea_jax.search.model import Draws, standard_key
from umoea_jax.search.noise.settling import SHARE, Estimate, Settling, SettlingState
from umoea_jax.search.noise.surface import BLOCK
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.patience import Patience
from umoea_jax.search.request import Request
from umoea_jax.search.space import Box
from umoea_jax.search.state import OVER, Inputs, State
from umoea_jax.search.timetable import Timetable
from umoea_jax.support.masking import in_any_run, select
from umoea_jax.support.types import Count, Flag, Scalar

_POINTS_PER_VARIABLE = 1000  # that the search gets, before its sample grows
_MOST_KEYS = 16
_SEARCH, _SETTLING = range(2)  # the two streams of keys


class StochasticState(NamedTuple):
    search: State
    settling: SettlingState
    settled: Count  # evaluations since the search
    marks: Array  # of the whole run; the last is its budget
    target: Scalar


@dataclass(frozen=True)
class Stochastic:
    """It steps as a `Timetable` does. Each of the search's points costs `keys` evaluations."""

    timetable: Timetable
    settling: Settling
    keys: int

    @classmethod
    def of(cls, request: Request, timetable: Timetable) -> Stochastic:
        machine, problem = timetable.machine, request.problem
        evals = min(int(SHARE * request.max_evals), request.max_evals - machine.batch)
        if evals < BLOCK:
            raise ValueError(
                f"max_evals is {request.max_evals}, which leaves a noisy problem no mean; raise it"
            )
        box = Box.of(problem, request.dtype)
        settling = Settling.of(problem.variables, box, machine.n_ineq, machine.n_eq, problem.exact, evals)
        ample = (request.max_evals - settling.evals) // max(_POINTS_PER_VARIABLE * problem.dim, machine.batch)
        return cls(timetable, settling, int(np.clip(ample, 1, _MOST_KEYS)))

    @property
    def has_hessian(self) -> bool:
        return self.timetable.has_hessian

    @property
    def shape(self) -> Stochastic:
        return replace(self, timetable=self.timetable.shape)

    @property
    def settings(self) -> np.ndarray:
        return self.timetable.settings

    def given(self, inputs: Inputs) -> Stochastic:
        return replace(self, timetable=self.timetable.given(inputs))

    def budget(self, max_evals: int) -> Budget:
        """The search's own, with a round more for each stage of the settling."""
        points = max((max_evals - self.settling.evals) // self.keys, self.timetable.machine.batch)
        budget = self.timetable.budget(points)
        return budget._replace(rounds=budget.rounds + np.int32(self.settling.stages))

    def start(self, _: Draws, inputs: Inputs) -> StochasticState:
        """The `marks` of the inputs' budget are those of the whole run."""
        budget, (most, least, tol) = inputs.budget, inputs.patience
        own = inputs._replace(
            target=jnp.full_like(inputs.target, -np.inf),  # a few draws that meet it may be luck
            budget=budget._replace(
                marks=budget.marks // self.keys, rounds=budget.rounds - self.settling.stages
            ),
            patience=Patience(-(-most // self.keys), -(-least // self.keys), tol),
        )
        search = self.timetable.start(None, own)
        shapes = jax.eval_shape(self._begun, search, self.settling.stages)
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        blank = blank._replace(left=jnp.int32(self.settling.stages), values=blank.values + np.nan)
        return StochasticState(search, blank, jnp.int32(0), *map(jnp.asarray, (budget.marks, inputs.target)))

    def step(self, draws: Draws, state: StochasticState, slots: Slots) -> StochasticState:
        """A round of the search, or a stage of the settling. Under `vmap`, whichever any run needs."""
        is_searching = ~self.timetable.is_over(state.search)
        is_settling = ~is_searching & (state.settling.left > 0)
        oracle = self._on_sample(draws, state.search.inputs)
        search = lax.cond(
            in_any_run(is_searching),
            lambda: self.timetable.step(oracle, state.search, slots),
            lambda: state.search,
        )
        state = lax.cond(
            in_any_run(is_settling),
            lambda: select(is_settling, self._stage(draws, state), state),
            lambda: state,
        )
        return state._replace(search=search)

    def evals(self, state: StochasticState) -> Count:
        return self.keys * self.timetable.evals(state.search) + state.settled

    def is_over(self, state: StochasticState) -> Flag:
        return state.settling.left == 0

    def next_stage(self, state: StochasticState) -> Count:
        return jnp.where(self.is_over(state), OVER, 0).astype(jnp.int32)

    def answer(self, state: StochasticState) -> Estimate:
        answer = self.settling.answer(state.settling)
        return answer._replace(draws=answer.draws * self.is_over(state))

    def outcome(self, state: StochasticState) -> Outcome:
        found = self.timetable.outcome(state.search)
        found = found._replace(
            evals=self.keys * found.evals,
            finished=self.is_over(state),
            last_progress=self.keys * found.last_progress,
            history=found.history._replace(evals=self.keys * found.history.evals),
        )
        return self.settling.settled(found, self.answer(state), self.evals(state), state.marks, state.target)

    def _begun(self, search: State, left: Count) -> SettlingState:
        return self.settling.begin(search.inputs.key, search.inputs.box, self.timetable.outcome(search), left)

    def _stage(self, draws: Draws, state: StochasticState) -> StochasticState:
        settling = self.settling
        affordable = jnp.maximum(state.marks[-1] - self.evals(state), 0) // settling.size
        before = select(state.settled == 0, self._begun(state.search, affordable), state.settling)
        points, numbers = settling.ask(before)
        key = _stream(state.search.inputs, _SETTLING)
        values = lax.map(
            lambda both: draws(jax.random.fold_in(key, both[1])).values(both[0]),
            (points, numbers),
            batch_size=np.gcd(settling.size, 16).item(),
        )
        after = settling.tell(before, points, values), state.settled + settling.size
        kept, settled = select(before.left > 0, after, (before, state.settled))
        return state._replace(settling=kept, settled=settled)

    def _on_sample(self, draws: Draws, inputs: Inputs) -> Oracle:
        keys = jax.random.split(_stream(inputs, _SEARCH), self.keys)

        def mean(place: int) -> Callable[..., Array]:
            def averaged(*arguments: Any) -> Array:
                found = jax.vmap(lambda key: draws(key)[place](*arguments))(keys)  # type: ignore[misc]
                return jnp.where((found == found[0]).all(0), found[0], found.mean(0))  # exact without noise

            return averaged

        _, jacobian, hessian = draws(keys[0])
        return Oracle(mean(0), jacobian and mean(1), hessian and mean(2))


def _stream(inputs: Inputs, which: int) -> Array:
    return jax.random.fold_in(standard_key(inputs.key), which)
