"""The shape of a run, and what its stages share. `timetable.py` has their order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from problems_jax.variables import Variables, is_traced
from umoea_jax.local.interior.line import TRIALS
from umoea_jax.members import Context
from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.budget import MOST_GENERATIONS, Budget
from umoea_jax.search.cycle import Cycle, Ensemble
from umoea_jax.search.episodes import Schedule
from umoea_jax.search.ledger import Measured
from umoea_jax.search.patience import ENDLESS
from umoea_jax.search.state import Activity, Inputs, PolishPhase, Proposal, State, Stated
from umoea_jax.support.bounds import library
from umoea_jax.support.kernels import computed_once, shared
from umoea_jax.support.settings import numbers_in, with_numbers, without_numbers
from umoea_jax.support.types import Count, Flag, Mask, Numbers, Points, Scalar, Values

_SPARE_NEIGHBOURS = 4  # of a gauge, beyond those that span the equalities
MOST_ITERATIONS = 64  # of the local solver, in a round
# Tuned on the gauntlet, against what idle slots cost under `vmap`.
_LOCAL_SHARE = 0.25  # of a round's generations, in evaluations: what a long run offers the local solver
_ITERATIONS_OF_A_RUN = 50  # times D + 5: what a short run offers it all the same
_RESERVED = 50  # iterations of the last descent, in which most converge; but a tenth of the budget at most
IN_LOCK_STEP = 0.06  # leeway, where a run that waits still has its slots evaluated
ON_ITS_OWN = 0.3  # where it does not, but local iterations take longer than generations
_LEEWAY_ROUNDS = 6  # besides, so that a short run too can wait for the first ones, which settle most problems
_LAST_ROUNDS = 5  # each of the last descents and episodes may leave part of one unused


@dataclass(frozen=True)
class Machine:
    """All that is static about a run. It holds no function of the problem's, no name and no budget.

    Code is compiled for its `shape`, and takes the numbers from the inputs that it is `given`.
    """

    algorithm: Algorithm
    variables: Variables
    n_ineq: int
    n_eq: int
    eq_tol: float | tuple[float, ...]
    batch: int
    guess_batches: int
    gradients: str  # "off", "finite" or "autodiff"
    has_hessian: bool
    dtype: np.dtype
    descends: bool  # whether the algorithm's polish has iterations
    refines: bool  # whether a search on the host takes the place of each episode's polish
    warps: bool  # whether the box has a `Warp`
    exact: bool  # whether there are equalities without an `eq_tol`: they aim at zero, and have `bands`
    stated: Stated | None = None  # if the sizes above are padded

    @property
    def shape(self) -> Machine:
        return replace(
            self,
            algorithm=without_numbers(
                replace(self.algorithm, name="", batch_size=type(self.algorithm).batch_size)
            ),
        )

    @property
    def settings(self) -> np.ndarray:
        return np.array(numbers_in(self.algorithm), self.dtype)

    def given(self, inputs: Inputs) -> Machine:
        algorithm = with_numbers(self.algorithm, jnp.unstack(inputs.settings))
        eq_tol = inputs.stated.eq_tol if inputs.stated else self.eq_tol
        return replace(self, algorithm=algorithm, eq_tol=eq_tol, stated=inputs.stated)

    @property
    def dim(self) -> Any:
        """The problem's own."""
        return self.stated.dim if self.stated else self.variables.dim

    @property
    def n_continuous(self) -> Any:
        return self.stated.dim if self.stated else len(self.continuous)

    @property
    def is_stated(self) -> Mask | np.ndarray:
        """For each constraint, whether it is the problem's."""
        stated = self.stated or self
        place = np.arange(self.width - 1)
        return (place < stated.n_ineq) | ((place >= self.n_ineq) & (place < self.n_ineq + stated.n_eq))

    @property
    def width(self) -> int:
        """Of a row of values: f, g and h."""
        return 1 + self.n_ineq + self.n_eq

    @property
    def limits(self) -> Limits:
        """Of a point whose bands have not been measured."""
        return Limits.exact(self.n_ineq, self.n_eq, self.eq_tol, self.dtype)

    @property
    def ensemble(self) -> Ensemble:
        return Ensemble(self.algorithm.members, self.algorithm.cycle, self.variables.unordered)

    @property
    def continuous(self) -> np.ndarray:
        return np.flatnonzero(~self.variables.discrete)

    @property
    def uses_gradients(self) -> bool:
        """In its own stages."""
        return self.gradients != "off" and len(self.continuous) > 0 and not self.refines

    @property
    def most_iterations(self) -> Any:
        """Of one descent."""
        polish = self.algorithm.polish
        return polish.iterations * (self.dim + 5) if polish and self.polishes else 0

    @property
    def polishes(self) -> bool:
        return self.descends and self.uses_gradients

    @property
    def repair_steps(self) -> int:
        polish = self.algorithm.polish
        return polish.repair_steps if polish and self.uses_gradients and self.width > 1 else 0

    @property
    def gauge_points(self) -> int:
        """Enough to span the equalities. They come in dozens, as padded equalities do."""
        return _SPARE_NEIGHBOURS + 12 * math.ceil(max(1, min(self.n_eq, len(self.continuous))) / 12)

    @property
    def jacobian_cost(self) -> Any:
        return self.n_continuous if self.gradients == "finite" else self.dim

    @property
    def iteration_cost(self) -> Any:
        """The most. A Jacobian by autodiff may have to be made again by differences."""
        return self.n_continuous + self.dim * ((self.gradients == "autodiff") + self.has_hessian) + TRIALS

    def budget(self, max_evals: int, leeway: float = IN_LOCK_STEP) -> Budget:
        """`leeway` is the share of it, in rounds, that a run may lose by waiting for its descents."""
        lengths = [episode.length(max_evals, self.batch) for episode in self.algorithm.episodes]
        length = self.algorithm.cycle.length
        generations = -(-length // -(-length // MOST_GENERATIONS))
        bred = generations * self.batch
        # What must be known while compiling cannot go by a traced length.
        least, usual = (self.batch, Cycle.length * self.batch) if is_traced(length) else (bred, bred)
        reserve = self.gauge_points * self.exact
        iterations, last_rounds = 0, 2
        if self.polishes:
            reserve += min(max_evals // 10, _RESERVED * (self.dim * (1 + self.has_hessian) + 2))
            iterations = self._iterations(max_evals, usual)
            # The last polish is always awaited: as far as the reserve goes or, if it is the only one, whole.
            whole = 3 * self.most_iterations * (self.jacobian_cost + 1)
            awaited = (
                reserve
                if self.algorithm.restarts
                else max_evals
                if is_traced(whole)
                else min(whole, max_evals)
            )
            last_rounds = _LAST_ROUNDS + awaited // (iterations * (self.jacobian_cost + 1))

        def lag(bred: Any) -> Any:
            """With one episode and no polish, a run has only a contest that is cut short to wait for."""
            is_plain = not (self.polishes or self.algorithm.restarts)
            return (
                bred
                if is_plain
                else library(bred).minimum(leeway * max_evals + _LEEWAY_ROUNDS * bred, ENDLESS)
            )

        rounds = math.ceil((max_evals + lag(least)) / least) + last_rounds
        pace = bred + iterations * (self.jacobian_cost + 1) // 2
        if leeway == math.inf or self.refines:
            pace, rounds = 0, int(ENDLESS)
        return Budget.of(
            max_evals, self.batch, lengths, reserve, generations, iterations, pace, lag(bred), rounds
        )

    def _iterations(self, max_evals: int, bred: int) -> int:
        """Of the local solver, in a round that breeds so many points. They cost at most twice as much."""
        matched = bred / self.iteration_cost
        needed = _ITERATIONS_OF_A_RUN * (self.dim + 5) * bred / max_evals
        return int(np.clip(round(np.clip(needed, _LOCAL_SHARE * matched, 2 * matched)), 1, MOST_ITERATIONS))

    def schedule(self, inputs: Inputs) -> Schedule:
        return Schedule(
            episodes=self.algorithm.episodes,
            restarts=self.algorithm.restarts,
            scale_constraints=self.algorithm.scale_constraints,
            members=len(self.algorithm.members),
            batch=self.batch,
            budget=inputs.budget,
        )

    # Where a run stands

    def is_over(self, state: State) -> Flag:
        has_arrived = state.ledger.reached(state.inputs.target) | self.has_converged(state)
        return has_arrived | (state.activity == Activity.FINISHED)

    def has_converged(self, state: State) -> Flag:
        """Patience runs out no sooner than the first descent: a few generations may stall anywhere."""
        is_stale = state.ledger.is_stale(state.patience)
        if not ((self.polishes or self.refines) and self.algorithm.restarts):
            return is_stale
        is_behind = self.is_polishing(state) & (state.activity == Activity.EVOLVING)
        return is_stale & (state.episode.begun > 1 + is_behind)

    def is_polishing(self, state: State) -> Flag:
        """Whether a descent is under way that the next episode would wait for."""
        if not self.polishes:
            return jnp.array(False)
        return (state.polish.phase != PolishPhase.IDLE) & state.polish.is_awaited

    def may_wait(self, state: State) -> Flag:
        """Whether it may sit out generations, for a descent to end or for the round to."""
        budget, evals = state.inputs.budget, state.ledger.evals
        is_ahead = (state.round + 1) * budget.pace - evals <= budget.leeway
        return is_ahead | ~self.can_pay(state, self.batch + budget.reserve)

    def can_pay(self, state: State, cost: Numbers | int) -> Flag:
        return state.ledger.evals + cost <= state.inputs.budget.evals

    # What the parts are told

    def key(self, state: State) -> PRNGKeyArray:
        """It goes by the evaluations spent, so that neither a pause nor an idle slot changes it."""
        return jax.random.fold_in(draws.fast_key(state.inputs.key), state.ledger.evals)

    def context(self, state: State) -> Context:
        limits = self.schedule(state.inputs).relaxed(state.episode, state.ledger.evals, self.searched(state))
        limits = limits._replace(allowance=computed_once(limits.allowance))
        box, dim = state.inputs.box, self.stated and self.stated.dim
        return Context(box.lower, box.upper, limits, self.progress(state), self.batch, dim)

    def progress(self, state: State) -> Scalar:
        return self.schedule(state.inputs).progress(state.episode, state.ledger.evals)

    def searched(self, state: State) -> Limits:
        """Members keep to half of the band, which is then still met where it is measured next."""
        return self.limits._replace(allowance=state.band.width / 2) if self.exact else self.limits

    def decode(self, state: State, x: Points) -> Points:
        return state.inputs.box.decode(self.variables, x)

    def asked(self, state: State, x: Points) -> Proposal:
        x = shared(state.inputs.box.clip(x))
        return Proposal(x, self.decode(state, x))

    def pay(
        self,
        state: State,
        points: Points,
        values: Values,
        cost: Count | int,
        measured: Measured | None = None,
    ) -> State:
        """Enter the problem's own points. See `Ledger.record`."""
        ledger = state.ledger.record(evaluated(points, values), self.limits, state.inputs.box, cost, measured)
        return state._replace(ledger=ledger)


def evaluated(x: Points, values: Values) -> Population:
    return Population(x, values[..., 0], values[..., 1:])
