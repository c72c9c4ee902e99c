"""One run as a state machine. Its moves ask for points and are told their values, or only think.

    SEED ─┬→ TURN ─┬→ SEED or BREED                       the cycle
    BREED ┘        └→ DERIVE ⇄ PLAN ⇄ PROBE → RESUME      a repair or polish, then the cycle or a restart

The machine never calls the problem: `compiled.py` does that inside a scan, and black boxes on the host.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from problems_jax.variables import Variables
from umoea_jax.local import polish
from umoea_jax.local.polish import Local, LocalState, Polish
from umoea_jax.members import Context
from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population, select
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.cycle import SEEDING, Arena, CycleState
from umoea_jax.search.episodes import EpisodeState, Schedule
from umoea_jax.search.ledger import History, Ledger, Outcome, history_marks
from umoea_jax.search.space import Box
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.types import (
    Flag,
)


class Move(IntEnum):
    SEED = 0
    BREED = 1
    TURN = 2
    DERIVE = 3  # this and the next three are in the order of `polish`'s own constants
    PLAN = 4
    PROBE = 5
    RESUME = 6
    DONE = 7


class Inputs(NamedTuple):
    """What may change from one run to the next without a new compilation."""

    key: Any  # from `draws.fast_key_data`
    box: Box
    target: Any
    guesses: Any  # whole batches of points to evaluate first; NaN rows are drawn as usual


class State(NamedTuple):
    inputs: Inputs
    move: Array
    ledger: Ledger
    episode: EpisodeState
    cycle: CycleState
    local: LocalState  # None in a machine that uses no gradients


@dataclass(frozen=True)
class Machine:
    """All that is static about a run. It holds no function of the problem's, and not its name."""

    algorithm: Algorithm
    variables: Variables
    n_ineq: int
    n_eq: int
    eq_tol: float | tuple[float, ...]
    max_evals: int
    gradients: str  # "off", "finite", or autodiff's "forward" or "reverse"
    dtype: np.dtype

    @property
    def batch(self) -> int:
        return self.algorithm.batch_for(self.variables.dim, self.max_evals)

    @property
    def limits(self) -> Limits:
        return Limits.exact(self.n_ineq, self.n_eq, self.eq_tol, self.dtype)

    @property
    def marks(self) -> np.ndarray:
        return history_marks(self.max_evals, self.batch)

    @property
    def costs(self) -> dict[Move, int]:
        """The moves that this machine can make, and the evaluations that each is charged."""
        costs = {Move.SEED: self.batch, Move.BREED: self.batch, Move.TURN: 0}
        if self._polishes:
            jacobian = len(self._continuous) if self.gradients == "finite" else self.variables.dim
            costs |= {Move.DERIVE: jacobian, Move.PLAN: 0, Move.PROBE: 1}
        return costs | ({Move.RESUME: 0} if self._polishes or self.algorithm.restarts else {})

    def init(self, inputs: Inputs) -> State:
        inputs = jax.tree.map(jnp.asarray, inputs)
        nan = jnp.full((), jnp.nan, self.dtype)
        zero = jnp.int32(0)
        middle = inputs.box.lower + (inputs.box.upper - inputs.box.lower) / 2
        blank = Population(middle, nan, jnp.full(self.n_ineq + self.n_eq, nan))
        ledger = Ledger(zero, blank, nan)
        context = Context(inputs.box.lower, inputs.box.upper, self.limits, nan, self.batch)
        episode = self._schedule.init(ledger)
        cycle = self._arena.init(blank, context)
        state = State(inputs, zero, ledger, episode, cycle, cast(LocalState, None))
        if self._polishes:
            idle = self._local(state).start(blank, jnp.asarray(self.limits.allowance), jnp.array(False), zero)
            state = state._replace(local=idle)
        return self._restart(state)

    def ask(self, move: Move, state: State) -> tuple[Array, State]:
        """The points that a move needs evaluated, `costs[move]` of them, in the search box."""
        if move == Move.BREED:
            x, cycle = self._arena.propose(self._key(state), state.cycle, self._context(state))
            return x, state._replace(cycle=cycle)
        if move == Move.SEED:
            x = self._seeds(state)
        else:
            local = self._local(state)
            x = local.neighbours(state.local) if move == Move.DERIVE else local.probe(state.local)
        return state.inputs.box.clip(x), state

    def tell(self, move: Move, state: State, points: Population) -> State:
        context = self._context(state)
        state = state._replace(ledger=state.ledger.record(points, self.limits))
        if move == Move.SEED:
            more = state.ledger.evals < len(state.inputs.guesses)
            return self._go_on(state._replace(cycle=self._arena.admit(state.cycle, points, context, more)))
        if move == Move.BREED:
            return self._go_on(state._replace(cycle=self._arena.update(state.cycle, points, context)))
        local = self._local(state)
        if move == Move.DERIVE:
            return self._follow(state, local.learn(state.local, local.differences(state.local, points)))
        return self._follow(state, local.judge(state.local, points))

    def differentiate(self, state: State, jacobian_at: Any) -> State:
        """DERIVE by autodiff, in place of `ask` and `tell`."""
        local = self._local(state)
        jacobian = jacobian_at(self.decode(state, local.inside(state.local)))
        ledger = state.ledger._replace(evals=state.ledger.evals + self.costs[Move.DERIVE])
        return self._follow(state._replace(ledger=ledger), local.learn(state.local, jacobian))

    def think(self, move: Move, state: State) -> State:
        """Make a move that costs no evaluation."""
        if move == Move.PLAN:
            return self._follow(state, self._local(state).plan(state.local))
        return self._turn(state) if move == Move.TURN else self._resume(state)

    def decode(self, state: State, x: Array) -> Array:
        return state.inputs.box.decode(self.variables, x)

    def snapshot(self, state: State) -> History:
        """One entry of the history."""
        ledger = state.ledger
        cycle = state.cycle
        best = self.decode(state, ledger.best.x), ledger.best.f, ledger.violation
        members = cycle.leader, cycle.sums, self._arena.probabilities(cycle)
        return History(ledger.evals, *best, *members, state.episode.current)

    def blank_history(self, state: State) -> History:
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(self.marks), *a.shape)), self.snapshot(state))

    def outcome(self, state: State, history: History) -> Outcome:
        ledger = state.ledger
        g, h = jnp.split(ledger.best.c, [self.n_ineq])
        best = self.decode(state, ledger.best.x), ledger.best.f, g, h, ledger.violation
        ended = state.move == Move.DONE, ledger.reached(state.inputs.target)
        population = self.decode(state, self._arena.leading_points(state.cycle, self._context(state), 1.0))
        sizes = state.episode.first_sizes[: self.n_ineq]
        return Outcome(*best, ledger.evals, *ended, sizes, population, history)

    def _seeds(self, state: State) -> Array:
        ledger = state.ledger
        guesses = state.inputs.guesses
        x = self._arena.draw(self._key(state), state.cycle, self._context(state))
        given = lax.dynamic_slice_in_dim(guesses, ledger.evals, self.batch)
        return jnp.where((ledger.evals < len(guesses)) & ~jnp.isnan(given), given, x)

    def _turn(self, state: State) -> State:
        """Between two phases of the cycle: go on, repair the best point first, or end the episode."""
        has_bred = state.cycle.phase != SEEDING
        state = self._calibrate(state)
        state = state._replace(cycle=self._arena.turn(state.cycle, self._context(state)))
        state, has_stalled = self._watch(state)
        episode_ends = (has_stalled & has_bred) | self._episode_is_spent(state)

        ending = Move.RESUME if Move.RESUME in self.costs else Move.DONE
        state = self._to(state, jnp.where(episode_ends, ending, _cycle_move(state.cycle)))
        if not self._polishes:
            return state
        needs_repair = has_bred & (self._context(state).fitness(state.cycle.best).violation > 0)
        descending = self._descend(state, repairing=~episode_ends)
        return descending._replace(move=jnp.where(episode_ends | needs_repair, descending.move, state.move))

    def _calibrate(self, state: State) -> State:
        """The run's first population shows how large the constraints are."""

        def calibrated() -> EpisodeState:
            c = jnp.concatenate([population.c for population in state.cycle.populations])
            return self._schedule.calibrate(state.episode, c, state.ledger, self.limits)

        is_first = (state.episode.begun == 1) & ~state.cycle.keeps_best
        return state._replace(episode=lax.cond(is_first, calibrated, lambda: state.episode))

    def _watch(self, state: State) -> tuple[State, Flag]:
        """Note the episode's progress, and say whether it has stalled."""
        best = state.cycle.best
        relaxed = self._context(state).limits
        forgiven = self.limits.excess(best.c) > relaxed.excess(best.c)
        leans_on_slack = jnp.any(forgiven & jnp.isfinite(relaxed.allowance))
        width = state.inputs.box.upper - state.inputs.box.lower
        spread = jnp.max(jnp.where(width > 0, state.cycle.source.spread / width, 0))
        episode, has_stalled = self._schedule.watch(
            state.episode, state.ledger.evals, relaxed.fitness(best), leans_on_slack, spread
        )
        return state._replace(episode=episode), has_stalled

    def _descend(self, state: State, repairing: Flag) -> State:
        """Start a repair of the leader's best point, or its polish, which has no slack left to lean on."""
        relaxed = self._context(state).limits.allowance
        allowance = jnp.where(repairing | jnp.isinf(relaxed), relaxed, self.limits.allowance)
        steps = jnp.where(repairing, self._polish.repair_steps, self._polish_iterations)
        return self._follow(state, self._local(state).start(state.cycle.best, allowance, repairing, steps))

    def _resume(self, state: State) -> State:
        """After a repair, the cycle goes on. After an episode and its polish, the next one starts."""
        restarted = self._restart(state) if self.algorithm.restarts else self._to(state, Move.DONE)
        if not self._polishes:
            return restarted
        ignored_constraints = jnp.any(jnp.isinf(state.local.allowance))
        polished = select(ignored_constraints, self._polish_again(state), restarted)
        return select(state.local.repairing, self._adopt_repair(state), polished)

    def _adopt_repair(self, state: State) -> State:
        cycle = self._arena.adopt(state.cycle, state.local.point, self._context(state))
        move = jnp.where(self._episode_is_spent(state), Move.TURN, _cycle_move(cycle))
        return self._to(state._replace(cycle=cycle), move)

    def _polish_again(self, state: State) -> State:
        """A polish that ignored constraints is followed by one that heeds them."""
        exact = jnp.asarray(self.limits.allowance)
        steps = jnp.int32(self._polish_iterations)
        local = self._local(state).start(state.local.point, exact, state.local.repairing, steps)
        return self._follow(state, local)

    def _episode_is_spent(self, state: State) -> Flag:
        return state.ledger.evals + self.batch > state.episode.end

    def _restart(self, state: State) -> State:
        episode = self._schedule.begin(
            jax.random.fold_in(self._key(state), 1), state.episode, state.ledger, self.limits
        )
        cycle = self._arena.begin(state.cycle, *self._schedule.cast(episode, state.ledger, state.inputs.box))
        room = state.ledger.evals + self.batch <= self.max_evals
        return self._to(state._replace(episode=episode, cycle=cycle), jnp.where(room, Move.SEED, Move.DONE))

    def _go_on(self, state: State) -> State:
        """Repeat the move until its phase or episode is over. A user's starting points all get evaluated."""
        evals = state.ledger.evals
        seeding = state.cycle.phase == SEEDING
        end = jnp.where(seeding & (evals < len(state.inputs.guesses)), self.max_evals, state.episode.end)
        over = self._arena.phase_is_over(state.cycle, self._context(state)) | (evals + self.batch > end)
        return self._to(state, jnp.where(over, Move.TURN, state.move))

    def _follow(self, state: State, local: LocalState) -> State:
        """Make the move that the local search wants next, if the budget can pay for it and a probe."""
        cost = jnp.where(local.next == polish.DERIVE, self.costs[Move.DERIVE] + 1, 1)
        move = jnp.where(state.ledger.evals + cost <= self.max_evals, Move.DERIVE + local.next, Move.RESUME)
        return self._to(state._replace(local=local), move)

    def _to(self, state: State, move: Any) -> State:
        arrived = state.ledger.reached(state.inputs.target)
        return state._replace(move=jnp.where(arrived, Move.DONE, move).astype(jnp.int32))

    def _key(self, state: State) -> PRNGKeyArray:
        return jax.random.fold_in(draws.fast_key(state.inputs.key), state.ledger.evals)

    def _context(self, state: State) -> Context:
        episode = state.episode
        evals = state.ledger.evals
        limits = self._schedule.relaxed(episode, evals, self.limits)
        limits = limits._replace(allowance=computed_once(limits.allowance))
        return Context(*state.inputs.box, limits, self._schedule.progress(episode, evals), self.batch)

    def _local(self, state: State) -> Local:
        return Local(*state.inputs.box, self._continuous, self.limits.is_equality)

    @property
    def _arena(self) -> Arena:
        return Arena(self.algorithm.members, self.algorithm.cycle)

    @property
    def _schedule(self) -> Schedule:
        a = self.algorithm
        reserve = min(self.max_evals // 10, 50 * (self.variables.dim + 2)) if self._polishes else 0
        return Schedule(
            a.episodes, a.restarts, a.scale_constraints, len(a.members), self.batch, self.max_evals, reserve
        )

    @property
    def _continuous(self) -> np.ndarray:
        return np.flatnonzero(~self.variables.discrete)

    @property
    def _polishes(self) -> bool:
        return self.algorithm.polish is not None and self.gradients != "off" and len(self._continuous) > 0

    @property
    def _polish(self) -> Polish:
        return cast(Polish, self.algorithm.polish)

    @property
    def _polish_iterations(self) -> int:
        return self._polish.iterations * (self.variables.dim + 5)


def _cycle_move(cycle: CycleState) -> Array:
    return jnp.where(cycle.phase == SEEDING, Move.SEED, Move.BREED)
