"""One run as a state machine. Its moves ask for points and are told their values, or only think.

    SEED → (CALIBRATE) ─┬→ TURN ─┬→ SEED or BREED                     the cycle
    BREED ⇄ SCORE ──────┘        ├→ DERIVE ⇄ PLAN ⇄ PROBE → RESUME    a repair or polish, then on or anew
                                 └→ CONSULT → RESUME                  a search on the host

GAUGE comes before each TURN if the equalities have no `eq_tol`, and DIFFERENCE after a DERIVE that gave NaN.
The machine never calls the problem, and does not know its budget until it runs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from problems_jax.variables import Variables
from umoea_jax.local import polish
from umoea_jax.local.polish import Local, LocalState, Polish
from umoea_jax.members import Context
from umoea_jax.operators import draws
from umoea_jax.ranking import bands
from umoea_jax.ranking.bands import Band
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population, select
from umoea_jax.search import gauge, labels
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.budget import Budget
from umoea_jax.search.cycle import SEEDING, Arena, CycleState
from umoea_jax.search.ends import Ends
from umoea_jax.search.episodes import Schedule
from umoea_jax.search.ledger import Ledger, Measured
from umoea_jax.search.outcome import History, Logbook, Outcome, blank_logbook, noted, read_history
from umoea_jax.search.prospect import Prospect
from umoea_jax.search.state import ENDLESS, Asked, Inputs, Move, State
from umoea_jax.support.bounds import HORIZON, bottomless, has_fallen_far
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.types import (
    Count,
    Flag,
    Jacobian,
    PerConstraint,
    Point,
    Points,
    Scalar,
    Values,
)

_ADVISED_EPISODES = 4


@dataclass(frozen=True)
class Machine:
    """All that is static about a run: its shape. It holds no function of the problem's, and no name."""

    algorithm: Algorithm
    variables: Variables
    n_ineq: int
    n_eq: int
    eq_tol: float | tuple[float, ...]
    batch: int
    guess_batches: int
    gradients: str  # "off", "finite" or "autodiff"
    dtype: np.dtype
    consults: bool  # whether a search on the host takes the place of each episode's polish
    seeks_advice: bool  # whether one follows an early polish that has left a variable on a plateau
    warps: bool  # whether the box has a `Warp`
    exact: bool  # whether there are equalities without an `eq_tol`: they aim at zero, and have `bands`

    @property
    def limits(self) -> Limits:
        """Of a point whose bands have not been measured."""
        return Limits.exact(self.n_ineq, self.n_eq, self.eq_tol, self.dtype)

    @property
    def breeding_moves(self) -> range:
        return range(Move.BREED, Move.BREED + len(self.algorithm.members))

    @property
    def costs(self) -> dict[int, int]:
        """The moves that this machine can make, and the evaluations that each is charged."""
        costs: dict[int, int] = dict.fromkeys([*self.breeding_moves, Move.SEED], self.batch)
        costs |= {Move.CALIBRATE: 0, Move.TURN: 0}
        if len(self.algorithm.members) > 1:
            costs |= {Move.SCORE: 0}
        if self.exact:
            costs |= {Move.GAUGE: gauge.COST}
        if self._polishes:
            jacobian = len(self._continuous) if self.gradients == "finite" else self.variables.dim
            costs |= {Move.DERIVE: jacobian, Move.PLAN: 0, Move.PROBE: 1}
        if self._polishes and self.gradients == "autodiff":
            costs |= {Move.DIFFERENCE: 2 * len(self._continuous)}
        if self.consults or self.seeks_advice:
            costs |= {Move.CONSULT: 0}  # the host's search pays as it goes, through `record`
        if self._polishes or self.consults or self.algorithm.restarts:
            costs |= {Move.RESUME: 0}
        return costs

    @property
    def ample_budget(self) -> int:
        """Below it, one polish could take a quarter of the budget."""
        return min(4 * (self.costs[Move.DERIVE] + 1) * self._polish_iterations, int(ENDLESS))

    def differentiates(self, move: int) -> bool:
        """Whether the move is told a Jacobian at one point, and not values."""
        return move == Move.DERIVE and self.gradients == "autodiff"

    def budget(self, max_evals: int) -> Budget:
        lengths = [episode.length(max_evals, self.batch) for episode in self.algorithm.episodes]
        reserve = min(max_evals // 10, 50 * (self.variables.dim + 2)) if self._polishes else 0
        return Budget.of(max_evals, self.batch, lengths, reserve)

    def start(self, inputs: Inputs) -> State:
        inputs = jax.tree.map(jnp.asarray, inputs)
        nan = jnp.full((), jnp.nan, self.dtype)
        zero = jnp.int32(0)
        middle = inputs.box.lower + (inputs.box.upper - inputs.box.lower) / 2
        blank = Population(middle, nan, jnp.full(self.n_ineq + self.n_eq, nan))
        ledger = Ledger.blank(blank, self.exact)
        context = Context(inputs.box.lower, inputs.box.upper, self.limits, nan, self.batch)
        episode = self._schedule(inputs).init(ledger)
        cycle = self._arena.init(blank, context)
        state = State(
            move=zero,
            ledger=ledger,
            episode=episode,
            cycle=cycle,
            local=cast(LocalState, None),
            prospect=cast(Prospect, None),
            logbook=cast(Logbook, None),
            inputs=inputs,
            ends=jax.tree.map(jnp.asarray, Ends.none(self.variables.dim, self.dtype)),
            band=cast(Band, Band(ledger.band, ledger.band) if self.exact else None),
            finding=cast(Ledger, ledger if self.consults else None),
        )
        state = state._replace(logbook=blank_logbook(self._entry(state)))
        if self._polishes:
            idle = self._local(state).start(blank, jnp.asarray(self.limits.allowance), jnp.array(False), zero)
            state = state._replace(local=idle, prospect=Prospect(blank, jnp.array(False)))
        return self._restart(state)

    def ask(self, move: int, state: State) -> tuple[State, Asked]:
        """The points that a move needs evaluated, `costs[move]` of them, or the one to differentiate at."""
        if move >= Move.BREED:
            x, cycle = self._arena.propose(
                move - Move.BREED, self._key(state), state.cycle, self._context(state)
            )
            if self.variables.unordered:
                parents = state.cycle.populations[move - Move.BREED]
                key = jax.random.fold_in(self._key(state), 2)
                x = labels.bred(key, x, self.variables.unordered, parents, self._context(state))
            state = state._replace(cycle=cycle)
        elif move == Move.SEED:
            return state, self._seeds(state)
        elif move == Move.GAUGE:
            x = gauge.neighbours(self._key(state), self._gauged(state)[0].x, state.inputs.box, self.variables)
        elif move == Move.PROBE:
            x = self._local(state).probe(state.local)
        elif move == Move.DIFFERENCE:
            x = self._local(state).neighbour_pairs(state.local)
        elif self.differentiates(move):
            x = self._local(state).inside(state.local)[None]
        else:
            x = self._local(state).neighbours(state.local)
        x = state.inputs.box.clip(x)
        return state, Asked(x, self.decode(state, x))

    def tell(self, move: int, state: State, asked: Asked, answer: Values | Jacobian) -> State:
        if self.differentiates(move):
            ledger = state.ledger._replace(evals=state.ledger.evals + self.costs[move])
            state = self._note(state)._replace(ledger=ledger)
            slopes = answer * state.inputs.box.stretch(asked.x[0])
            learned = self._learn(state, slopes)
            # NaN from a branch that is not taken, as in `nansum`, must not pass for a slope of zero.
            has_gaps = jnp.any(jnp.isnan(slopes) & (self._local(state).width > 0))
            can_pay = ledger.evals + self.costs[Move.DIFFERENCE] < state.inputs.budget.evals
            return select(has_gaps & can_pay, self._to(state, Move.DIFFERENCE), learned)
        if move == Move.GAUGE:
            return self._to(self._gauge(state, asked, answer), Move.TURN)
        context = self._context(state)
        state = self._pay(state, asked, answer, self.costs[move])
        evaluated = _population(asked, answer)
        if move >= Move.BREED:
            cycle = self._arena.update(move - Move.BREED, state.cycle, evaluated, context)
            state = self._go_on(state._replace(cycle=cycle))
            return self._to(state, jnp.where(self._arena.round_is_over(cycle), Move.SCORE, state.move))
        if move == Move.SEED:
            more = state.ledger.evals < len(state.inputs.guesses)
            return self._go_on(state._replace(cycle=self._arena.admit(state.cycle, evaluated, context, more)))
        local = self._local(state)
        if move == Move.DIFFERENCE:
            return self._learn(state, local.second_order_differences(state.local, evaluated))
        if move == Move.DERIVE:
            return self._learn(state, local.differences(state.local, evaluated))
        state = self._offer(state, evaluated.take(0))
        return self._follow(state, local.judge(state.local, evaluated))

    def think(self, move: int, state: State) -> State:
        """Make a move that costs no evaluation."""
        stages = {
            Move.CALIBRATE: self._calibrate,
            Move.SCORE: self._score,
            Move.TURN: self._turn,
            Move.PLAN: self._plan,
            Move.CONSULT: self._end_consultation,
            Move.GIVE_UP: self._give_up,
            Move.RESUME: self._resume,
        }
        return stages[Move(move)](state)

    def record(
        self,
        state: State,
        asked: Asked,
        values: Values,
        cost: Count | int,
        measured: Measured | None = None,
    ) -> State:
        """Pay for points that the host has evaluated, without moving on. See `Ledger.record`."""
        if self.consults:
            evaluated = _population(asked, values)
            finding = state.finding.record(
                evaluated, asked.points, self.limits, state.inputs.box, cost, measured
            )
            state = state._replace(finding=finding)
        return self._pay(state, asked, values, cost, measured)

    def head_start(self, state: State) -> State:
        """The next episode, begun before a polish has ended. It is DONE if it had better wait."""
        begun = self._restart(state)
        leads = state.ledger.milestone.evals > state.episode.start
        waits = state.local.repairing | (leads & (begun.episode.radius > 0))
        return self._to(begun, jnp.where(waits, Move.DONE, begun.move))

    def take_over(self, state: State, ahead: State) -> State:
        """Go on from a head start in the place of the episode just begun, unless its centre is outdated."""
        is_outdated = (ahead.episode.radius > 0) & ahead.ledger.milestone.is_passed_by(state.ledger.fitness)
        delay = state.ledger.evals - ahead.ledger.evals
        episode = self._schedule(state.inputs).take_over(state.episode, ahead.episode, delay, state.ledger)
        taken = state._replace(episode=episode, cycle=ahead.cycle, band=ahead.band)
        # Its points have been paid for, but have entered the ledger without their bands and price.
        if self.exact:
            taken = self._enter(
                taken, ahead.ledger.best, ahead.ledger.point, self._unpriced(ahead.ledger.band)
            )
        taken = self._with_polished(taken, ahead.local)
        taken = self._offer(taken, ahead.prospect.point)

        is_polishing = (ahead.move >= Move.DERIVE) & (ahead.move <= Move.RESUME)
        breeding = self._to(taken, jnp.where(self._episode_is_spent(taken), Move.TURN, ahead.move))
        return select(is_outdated, state, select(is_polishing, self._follow(taken, ahead.local), breeding))

    def decode(self, state: State, x: Points) -> Points:
        return state.inputs.box.decode(self.variables, x)

    def outcome(self, state: State) -> Outcome:
        ledger = state.ledger
        reached_target = ledger.reached(state.inputs.target)
        leading = self._arena.leading_points(state.cycle, self._context(state), 1.0)
        return Outcome(
            x=ledger.point,
            f=ledger.best.f,
            g=ledger.best.c[: self.n_ineq],
            h=ledger.best.c[self.n_ineq :],
            violation=ledger.violation,
            evals=ledger.evals,
            finished=(state.move == Move.DONE) | reached_target,
            reached_target=reached_target,
            converged=(state.move == Move.DONE) & self._has_converged(state),
            stalled=jnp.array(False),
            last_progress=ledger.milestone.evals,
            unbounded=ledger.diverged | self._has_run_off(state),
            g_sizes=state.episode.first_sizes[: self.n_ineq],
            eq_tol=jnp.asarray(self.limits.allowance if ledger.band is None else ledger.band)[self.n_ineq :],
            population=self.decode(state, leading),
            ends=state.ends,
            history=read_history(state.logbook, jnp.asarray(state.inputs.budget.marks), self._entry(state)),
        )

    # The stages of the moves that think

    def _calibrate(self, state: State) -> State:
        """The run's first population shows how large f and the constraints are."""
        first = jax.tree.map(lambda *fields: jnp.concatenate(fields), *state.cycle.populations)
        episode = self._schedule(state.inputs).calibrate(state.episode, first, state.ledger, self.limits)
        return self._to(state._replace(episode=episode), self._turning(state))

    def _score(self, state: State) -> State:
        """Every member has had its generation of a contest. They are scored under the slack that they had."""
        before = state._replace(ledger=state.ledger._replace(evals=state.ledger.evals - self.batch))
        return self._go_on(state._replace(cycle=self._arena.score(state.cycle, self._context(before))))

    def _turn(self, state: State) -> State:
        """Between two phases of the cycle: go on, repair the best point first, or end the episode."""
        has_bred = state.cycle.phase != SEEDING
        state = state._replace(cycle=self._arena.turn(state.cycle, self._context(state)))
        state, has_stalled = self._watch(state)
        episode_ends = (has_stalled & has_bred) | self._episode_is_spent(state)

        move = self._cycle_move(state.cycle)
        ending: ArrayLike = Move.RESUME if Move.RESUME in self.costs else Move.DONE
        if self._polishes:
            needs_repair = has_bred & (self._context(state).fitness(state.cycle.best).violation > 0)
            state = self._descend(self._offer(state, state.cycle.best), repairing=~episode_ends)
            move = jnp.where(needs_repair, state.move, move)
            ending = state.move
        if self.consults:
            state = state._replace(finding=Ledger.blank(self._nowhere(state), self.exact))
        return self._to(state, jnp.where(episode_ends, Move.CONSULT if self.consults else ending, move))

    def _watch(self, state: State) -> tuple[State, Flag]:
        """Note the episode's progress, and say whether it has stalled."""
        best = state.cycle.best
        relaxed = self._context(state).limits
        forgiven = self._searched(state).excess(best.c) > relaxed.excess(best.c)
        leans_on_slack = jnp.any(forgiven & jnp.isfinite(relaxed.allowance))
        width = state.inputs.box.upper - state.inputs.box.lower
        spread = jnp.max(jnp.where(width > 0, state.cycle.source.spread / width, 0))
        episode, has_stalled = self._schedule(state.inputs).watch(
            state.episode, state.ledger, relaxed.fitness(best), leans_on_slack, spread
        )
        return state._replace(episode=episode), has_stalled

    def _descend(self, state: State, repairing: Flag) -> State:
        """Start a repair of the leader's best point, or its polish, which has no slack left to lean on."""
        relaxed = self._context(state).limits.allowance
        ignored = jnp.isinf(relaxed)
        allowance = jnp.where(repairing | ignored, relaxed, self._aim(state))
        steps = jnp.where(repairing, self._polish.repair_steps, self._polish_iterations)
        return self._follow(state, self._local(state).start(state.cycle.best, allowance, repairing, steps))

    def _plan(self, state: State) -> State:
        """When pressed, a polish gives up on an optimum that is plainly worse than the run's best."""
        has_rival = self._is_pressed(state) & (state.ledger.violation == 0) & ~state.local.repairing
        rival = jnp.where(has_rival, state.ledger.best.f, jnp.inf)
        return self._follow(state, self._local(state).plan(state.local, rival))

    def _end_consultation(self, state: State) -> State:
        if self.seeks_advice:
            advised = state.local._replace(slopes=jnp.zeros_like(state.local.slopes))
            return self._to(state._replace(local=advised), Move.RESUME)
        found = state.finding
        end = self._with_end(state, found.point, found.best.f, found.reached(np.inf), jnp.array(False))
        return self._to(end, Move.RESUME)

    def _give_up(self, state: State) -> State:
        return self._to(state._replace(ledger=state.ledger._replace(diverged=jnp.array(True))), Move.DONE)

    def _resume(self, state: State) -> State:
        """After a repair, the cycle goes on. After an episode and its polish, the next one starts."""
        state = self._with_polished(state, state.local)
        ended = state if self.consults else self._with_own_end(state)
        restarted = self._restart(ended) if self.algorithm.restarts else self._to(ended, Move.DONE)
        if not self._polishes:
            return restarted
        if self.seeks_advice:
            is_stuck = self._local(state).has_plateau(state.local) & (
                state.episode.begun <= _ADVISED_EPISODES
            )
            restarted = select(is_stuck, self._to(state, Move.CONSULT), restarted)
        polished = select(*self._polish_again(state, ended), restarted)
        return select(state.local.repairing, self._adopt_repair(state), polished)

    def _adopt_repair(self, state: State) -> State:
        cycle = self._arena.adopt(state.cycle, state.local.point, self._context(state))
        move = jnp.where(self._episode_is_spent(state), Move.TURN, self._cycle_move(cycle))
        return self._to(state._replace(cycle=cycle), move)

    def _polish_again(self, state: State, ended: State) -> tuple[Flag, State]:
        """Whether another polish follows, and its start.

        One that ignored the constraints goes on with them, and one that found no h = 0 may yet reach the
        band. After those comes the prospect's turn.
        """
        local = state.local
        ignored_constraints = jnp.any(jnp.isinf(local.allowance))
        goes_on = ignored_constraints | self._has_missed_zero(state)
        beckons = state.prospect.beckons(state.ledger, self._weighted(state))
        digs = beckons & ~goes_on & ~self._is_pressed(state)
        point = select(digs, state.prospect.point, local.point)
        allowance = jnp.where(ignored_constraints | digs, self._aim(state), self._band_of(state, local) / 2)
        start = self._local(state).start(
            point, allowance, local.repairing, jnp.int32(self._polish_iterations)
        )
        dug = ended._replace(prospect=state.prospect._replace(is_tried=jnp.array(True)))
        return goes_on | digs, self._follow(select(digs, dug, state), start)

    def _offer(self, state: State, point: Population) -> State:
        return state._replace(prospect=state.prospect.offered(point, state.ledger, self._weighted(state)))

    def _with_own_end(self, state: State) -> State:
        """An end counts if the polish came to rest there or, without one, if the episode did."""
        if self._polishes:
            end = state.local.point
            at_rest = (state.local.next == polish.FINISHED) & (state.local.iterations_left > 0)
            is_stationary = self._local(state).is_stationary(state.local)
            limits = self.limits._replace(allowance=self._band_of(state, state.local))
        else:
            end = state.cycle.best
            box = state.inputs.box
            small = jnp.where(self.variables.discrete, 0.5, 1e-5 * (box.upper - box.lower))
            at_rest = ~self._episode_is_spent(state) | jnp.all(state.cycle.source.spread <= small)
            is_stationary = jnp.array(False)
            limits = self.limits._replace(allowance=state.band.width) if self.exact else self.limits
        counts = at_rest & (limits.fitness(end).violation == 0)
        return self._with_end(state, self.decode(state, end.x), end.f, counts, is_stationary)

    def _with_end(self, state: State, point: Point, f: Scalar, counts: Flag, is_stationary: Flag) -> State:
        ends = state.ends.add(point, f, counts, is_stationary, state.inputs.box, self.variables)
        return state._replace(ends=ends)

    def _restart(self, state: State) -> State:
        if self.warps:
            state = self._refit(state)
        schedule = self._schedule(state.inputs)
        key = jax.random.fold_in(self._key(state), 1)
        episode = schedule.begin(key, state.episode, state.ledger, self.limits)
        cycle = self._arena.begin(state.cycle, *schedule.cast(episode, state.ledger, state.inputs.box))
        has_room = state.ledger.evals + self.batch <= state.inputs.budget.evals
        return self._to(
            state._replace(episode=episode, cycle=cycle), jnp.where(has_room, Move.SEED, Move.DONE)
        )

    def _refit(self, state: State) -> State:
        """Fit the box to the best point's size. Every third episode doubts huge bounds all the same."""
        ledger = state.ledger
        trusting = state.episode.begun % 3 != 0
        box = state.inputs.box.refitted(ledger.point, ledger.violation == 0, trusting)
        best = ledger.best._replace(x=box.clip(box.encode(self.variables, ledger.point[None]))[0])
        return state._replace(inputs=state.inputs._replace(box=box), ledger=ledger._replace(best=best))

    def _has_run_off(self, state: State) -> Flag:
        """Whether a feasible f is vast where a missing bound's stand-in stopped it, or about to overflow."""
        ledger = state.ledger
        warp = state.inputs.box.warp
        if warp is None:
            return jnp.array(False)
        is_open = (warp.lowest == -HORIZON) | (warp.highest == HORIZON)
        at_horizon = jnp.any(is_open & (jnp.abs(ledger.point) > HORIZON / 10))
        has_fallen = at_horizon & has_fallen_far(ledger.best.f, state.episode.first_f)
        return jnp.any(is_open) & ledger.reached(jnp.where(has_fallen, np.inf, bottomless(self.dtype)))

    # Which move comes next

    def _go_on(self, state: State) -> State:
        """Stay in the phase until it or the episode is over. A user's starting points all get evaluated."""
        evals = state.ledger.evals
        seeding = state.cycle.phase == SEEDING
        guessing = seeding & (evals < len(state.inputs.guesses))
        end = jnp.where(guessing, state.inputs.budget.evals, state.episode.end)
        is_over = self._arena.phase_is_over(state.cycle, self._context(state)) | (evals + self.batch > end)
        is_first = seeding & (state.episode.begun == 1) & ~state.cycle.keeps_best
        turn = jnp.where(is_first, Move.CALIBRATE, self._turning(state))
        return self._to(state, jnp.where(is_over, turn, self._cycle_move(state.cycle)))

    def _turning(self, state: State) -> ArrayLike:
        if not self.exact:
            return Move.TURN
        return jnp.where(state.ledger.evals + gauge.COST <= state.inputs.budget.evals, Move.GAUGE, Move.TURN)

    def _learn(self, state: State, slopes: Jacobian) -> State:
        local = self._local(state).learn(state.local, slopes)
        return self._follow(self._with_polished(state, local), local)

    def _cycle_move(self, cycle: CycleState) -> Count:
        return jnp.where(cycle.phase == SEEDING, Move.SEED, Move.BREED + self._arena.whose_turn(cycle))

    def _follow(self, state: State, local: LocalState) -> State:
        """Make the move that the local search wants next, if the budget can pay for it and a probe."""
        cost = jnp.where(local.next == polish.DERIVE, self.costs[Move.DERIVE] + 1, 1)
        can_pay = state.ledger.evals + cost <= state.inputs.budget.evals
        return self._to(
            state._replace(local=local), jnp.where(can_pay, Move.DERIVE + local.next, Move.RESUME)
        )

    def _to(self, state: State, move: ArrayLike) -> State:
        is_over = state.ledger.reached(state.inputs.target) | self._has_converged(state)
        return state._replace(move=jnp.where(is_over, Move.DONE, move).astype(jnp.int32))

    def _has_converged(self, state: State) -> Flag:
        """Patience runs out no sooner than the first descent: a few generations may stall anywhere."""
        is_stale = state.ledger.is_stale(state.inputs.patience)
        will_descend = (self._polishes or self.consults) and self.algorithm.restarts is not None
        return is_stale & (state.episode.begun > 1) if will_descend else is_stale

    def _is_pressed(self, state: State) -> Flag:
        return jnp.less(state.inputs.budget.evals, self.ample_budget)

    def _episode_is_spent(self, state: State) -> Flag:
        return state.ledger.evals + self.batch > state.episode.end

    # Equalities without an `eq_tol`

    def _gauged(self, state: State) -> tuple[Population, Point]:
        """The leader's best point without any slack; but while nothing is feasible, the least violating."""
        context = self._context(state)._replace(limits=self._searched(state))
        best = self._arena.champions(state.cycle, context).take(state.cycle.leader)
        ledger = state.ledger
        is_unmeasured = (ledger.violation > 0) & ~jnp.any(ledger.band)  # type: ignore[arg-type]
        is_first = is_unmeasured & ~jnp.any(state.band.width)
        return select(is_first, (ledger.best, ledger.point), (best, self.decode(state, best.x)))

    def _gauge(self, state: State, asked: Asked, values: Values) -> State:
        centre, point = self._gauged(state)
        sizes = state.inputs.box.sizes(point)
        band = bands.by_neighbours(point, centre.c, sizes, asked.points, values[:, 1:], self.variables)
        band = band.of_equalities(self.limits.is_equality)
        state = self._pay(state, asked, values, gauge.COST)._replace(band=band)
        return self._enter(state, centre, point, self._unpriced(band.width))

    def _with_polished(self, state: State, local: LocalState) -> State:
        """Enter a local search's point again, with the bands that its slopes show."""
        if not (self.exact and self._polishes):
            return state
        # A plan whose constraints were contradictory has no multipliers, and no last step.
        are_known = self._aims_at_zero(state, local) & local.last_step.any()
        multipliers = jnp.where(are_known, local.multipliers[: len(local.allowance)], jnp.nan)
        measured = Measured(self._band_of(state, local), multipliers)
        return self._enter(state, local.point, self.decode(state, local.point.x), measured)

    def _enter(self, state: State, paid: Population, point: Point, measured: Measured) -> State:
        evaluated = jax.tree.map(lambda field: field[None], paid)
        ledger = state.ledger.record(evaluated, point[None], self.limits, state.inputs.box, 0, measured)
        return state._replace(ledger=ledger)

    def _band_of(self, state: State, local: LocalState) -> PerConstraint:
        """At a local search's point."""
        if not self.exact:
            return jnp.asarray(self.limits.allowance)
        box = state.inputs.box
        x = local.point.x
        terms = self._local(state).terms(local, box.sizes(self.decode(state, x)) / box.stretch(x))
        # Slopes do not show the terms of integers.
        least = state.band.rounding if self.variables.discrete.any() else 0.0
        band = bands.by_slopes(local.point.c, terms, state.episode.first_sizes, least, self.dtype)
        return band.of_equalities(self.limits.is_equality).width

    def _unpriced(self, band: PerConstraint | None) -> Measured:
        assert band is not None
        return Measured(band, jnp.full_like(band, jnp.nan))

    def _searched(self, state: State) -> Limits:
        """Members keep to half of the band, which is then still met where it is measured next."""
        return self.limits._replace(allowance=state.band.width / 2) if self.exact else self.limits

    def _aim(self, state: State) -> PerConstraint:
        """The allowance of a polish."""
        return state.band.rounding if self.exact else jnp.asarray(self.limits.allowance)

    def _aims_at_zero(self, state: State, local: LocalState) -> Flag:
        return self.exact & ~local.repairing & jnp.all(local.allowance == self._aim(state))

    def _has_missed_zero(self, state: State) -> Flag:
        """And has a band to try for, which is not the aim again."""
        local = state.local
        band = self._band_of(state, local)
        has_missed = self.limits._replace(allowance=band).violation(local.point.c) > 0
        return self._aims_at_zero(state, local) & has_missed & jnp.any(band / 2 != self._aim(state))

    # What the parts are told

    def _nowhere(self, state: State) -> Population:
        best = state.ledger.best
        return Population(best.x, jnp.full_like(best.f, jnp.nan), jnp.full_like(best.c, jnp.nan))

    def _seeds(self, state: State) -> Asked:
        box = state.inputs.box
        evals = state.ledger.evals // self.batch * self.batch  # a black box's repeated call comes between
        guesses = state.inputs.guesses
        drawn = self._arena.draw(self._key(state), state.cycle, self._context(state))
        if self.variables.unordered:
            cycle = state.cycle
            centre = jnp.where(cycle.keeps_best, cycle.best.x, cycle.source.mean)
            key = jax.random.fold_in(self._key(state), 2)
            near = labels.around(key, drawn, self.variables.unordered, centre, self._context(state))
            drawn = jnp.where(cycle.source.uniform, drawn, near)
        given = jax.lax.dynamic_slice_in_dim(guesses, evals, self.batch)
        is_given = (evals < len(guesses)) & ~jnp.isnan(given)
        x = box.clip(jnp.where(is_given, box.encode(self.variables, given), drawn))
        points = self.decode(state, x)
        if box.warp:
            # The way through the warp and back would cost the user's points their last bits.
            exact = jnp.clip(given, box.warp.lowest, box.warp.highest)
            points = jnp.where(is_given & ~self.variables.discrete, exact, points)
        return Asked(x, points)

    def _pay(
        self, state: State, asked: Asked, values: Values, cost: Count | int, measured: Measured | None = None
    ) -> State:
        evaluated = _population(asked, values)
        ledger = state.ledger.record(evaluated, asked.points, self.limits, state.inputs.box, cost, measured)
        return self._note(state)._replace(ledger=ledger)

    def _note(self, state: State) -> State:
        marks = jnp.asarray(state.inputs.budget.marks)
        return state._replace(logbook=noted(state.logbook, marks, self._entry(state)))

    def _entry(self, state: State) -> History:
        return History(
            evals=state.ledger.evals,
            x=state.ledger.point,
            f=state.ledger.best.f,
            violation=state.ledger.violation,
            leader=state.cycle.leader,
            improvement=state.cycle.sums,
            probabilities=self._arena.probabilities(state.cycle),
            episode=state.episode.current,
        )

    def _key(self, state: State) -> PRNGKeyArray:
        return jax.random.fold_in(draws.fast_key(state.inputs.key), state.ledger.evals)

    def _context(self, state: State) -> Context:
        schedule = self._schedule(state.inputs)
        limits = schedule.relaxed(state.episode, state.ledger.evals, self._searched(state))
        limits = limits._replace(allowance=computed_once(limits.allowance))
        progress = schedule.progress(state.episode, state.ledger.evals)
        return Context(state.inputs.box.lower, state.inputs.box.upper, limits, progress, self.batch)

    def _weighted(self, state: State) -> Limits:
        return self.limits._replace(weight=state.episode.weight)

    def _local(self, state: State) -> Local:
        return Local(
            state.inputs.box.lower, state.inputs.box.upper, self._continuous, self.limits.is_equality
        )

    def _schedule(self, inputs: Inputs) -> Schedule:
        return Schedule(
            episodes=self.algorithm.episodes,
            restarts=self.algorithm.restarts,
            scale_constraints=self.algorithm.scale_constraints,
            members=len(self.algorithm.members),
            batch=self.batch,
            budget=inputs.budget._replace(reserve=inputs.budget.reserve + gauge.COST * self.exact),
        )

    @property
    def _arena(self) -> Arena:
        return Arena(self.algorithm.members, self.algorithm.cycle)

    @property
    def _continuous(self) -> np.ndarray:
        return np.flatnonzero(~self.variables.discrete)

    @property
    def _polishes(self) -> bool:
        has_slopes = self.gradients != "off" and len(self._continuous) > 0
        return self.algorithm.polish is not None and has_slopes and not self.consults

    @property
    def _polish(self) -> Polish:
        return cast(Polish, self.algorithm.polish)

    @property
    def _polish_iterations(self) -> int:
        return self._polish.iterations * (self.variables.dim + 5)


def _population(asked: Asked, values: Values) -> Population:
    return Population(asked.x, values[:, 0], values[:, 1:])
