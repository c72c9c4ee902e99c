"""A round: the same stages in the same order for every run, each with so many slots.

    seed → open → breed → gauge → turn → repair → start → descend → close

A run that does not want a stage leaves its slots idle, so runs differ only in their data, and under `vmap`
they move in lock step. The stages ask questions, and never call the problem.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from umoea_jax.local.interior import Oracle
from umoea_jax.members import Context
from umoea_jax.ranking.bands import Band
from umoea_jax.ranking.population import Population
from umoea_jax.search.budget import MOST_GENERATIONS, Budget, Slots
from umoea_jax.search.ends import Ends
from umoea_jax.search.infeasible_elite import InfeasibleElite
from umoea_jax.search.ledger import Ledger, Measured
from umoea_jax.search.machine import MOST_ITERATIONS, Machine, evaluated
from umoea_jax.search.outcome import History, Logbook, Outcome, blank_logbook, noted, read_history
from umoea_jax.search.questions import Question, if_wanted
from umoea_jax.search.stages import gauge, generations, polish, repair, turns
from umoea_jax.search.state import ON_HOST, OVER, Activity, Inputs, PolishState, State
from umoea_jax.support.bounds import HORIZON, has_fallen_far, unbounded_below
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.masking import repeat, select
from umoea_jax.support.types import Count, Flag, Points, Values

BREED = 2  # its place in every round


class Stage(NamedTuple):
    name: str
    slots: int
    is_wanted: Callable[[Machine, State], Flag]
    pieces: tuple[Callable[..., Any], ...]  # see `umoea_jax.search.stages`

    @property
    def stops(self) -> int:
        """For answers, in a slot. A generation's selection asks nothing."""
        return len(self.pieces) - 1 - (self.name == "breed")


@dataclass(frozen=True)
class Timetable:
    """The stages of a machine, by their place in the round."""

    machine: Machine

    @cached_property
    def stages(self) -> list[Stage]:
        machine = self.machine
        batches = max(machine.guess_batches, sum(member.batches for member in machine.algorithm.members))
        derive = (
            (polish.difference_alone,)
            if machine.gradients == "finite"
            else (polish.derive, polish.difference)
        )
        stages = [
            Stage("seed", batches, generations.wants_seeds, (generations.draw, generations.admit)),
            Stage("open", 1, generations.is_seeded, (generations.open_phase,)),
            Stage(
                "breed",
                MOST_GENERATIONS,
                generations.wants_generation,
                (generations.propose, generations.select, generations.pay),
            ),
            Stage("gauge", machine.exact, gauge.is_wanted, (gauge.ask, gauge.tell)),
            Stage("turn", 1, turns.is_wanted, (turns.turn,)),
            Stage(
                "repair", machine.repair_steps, repair.is_wanted, (repair.derive, repair.step, repair.adopt)
            ),
            Stage("start", machine.polishes, polish.wants_start, (polish.ask_start, polish.start)),
            Stage(
                "descend",
                MOST_ITERATIONS * machine.polishes,
                polish.wants_iteration,
                (*derive, polish.plan, polish.retreat, polish.settle),
            ),
            Stage("close", 1, lambda *_: jnp.array(True), (turns.close,)),
        ]
        return [stage for stage in stages if stage.slots]

    @property
    def has_hessian(self) -> bool:
        return self.machine.has_hessian

    @property
    def shape(self) -> Timetable:
        return Timetable(self.machine.shape)

    @property
    def settings(self) -> np.ndarray:
        return self.machine.settings

    def given(self, inputs: Inputs) -> Timetable:
        return Timetable(self.machine.given(inputs))

    def budget(self, max_evals: int) -> Budget:
        return self.machine.budget(max_evals)

    def start(self, _: Oracle | None, inputs: Inputs) -> State:
        """Before any evaluation."""
        machine = self.machine
        inputs = jax.tree.map(jnp.asarray, inputs)
        box = inputs.box
        nan = jnp.full((), jnp.nan, machine.dtype)
        zero = jnp.int32(0)
        blank = Population(box.lower + (box.upper - box.lower) / 2, nan, jnp.full(machine.width - 1, nan))
        ledger = Ledger.blank(
            blank._replace(x=box.decode(machine.variables, blank.x)), machine.exact, inputs.patience.tol
        )
        state = State(
            round=zero,
            slot=zero,
            activity=zero,
            patience=jnp.asarray(inputs.patience.most),
            ledger=ledger,
            episode=machine.schedule(inputs).init(ledger),
            cycle=machine.ensemble.init(
                blank, Context(box.lower, box.upper, machine.limits, nan, machine.batch)
            ),
            repair=jnp.zeros_like(nan),
            polish=cast(PolishState, None),
            infeasible_elite=cast(InfeasibleElite, None),
            logbook=cast(Logbook, None),
            inputs=inputs,
            ends=jax.tree.map(jnp.asarray, Ends.none(machine.variables.dim, machine.dtype)),
            band=cast(Band, Band(ledger.band, ledger.band) if machine.exact else None),
            finding=cast(Ledger, ledger if machine.refines else None),
        )
        state = state._replace(logbook=blank_logbook(self.entry(state)))
        if machine.polishes:
            infeasible_elite = InfeasibleElite(ledger.best, jnp.array(False))
            state = state._replace(polish=polish.idle(machine, state), infeasible_elite=infeasible_elite)
        return turns.restart(machine, state)

    def step(self, oracle: Oracle, state: State, slots: Slots) -> State:
        """A round, or what is left of one. `slots` are those of the run's budget."""

        def answer(item: Any) -> Any:
            if not isinstance(item, Question):
                return item
            # The problem's arithmetic stays apart from the search's, so that each is done once.
            question = item._replace(**computed_once({item._fields[0]: item[0]}))
            return computed_once(if_wanted(question, self.machine.width, partial(question.put_to, oracle)))

        def slot(place: int, before: State, is_kept: Flag) -> State:
            *first, last = range(len(self.stages[place].pieces))
            state = before
            passed: list[Any] = []
            for piece in first:
                state, more = self.perform(place, piece, state, *passed)
                passed += map(answer, more)
            state = self.perform(place, last, self._noted(state) if last else state, *passed)
            # The logbook has only noted the state before, which an idle run may do too.
            return select(is_kept, state, before._replace(logbook=state.logbook))

        for place, stage in enumerate(self.stages):
            with jax.named_scope(stage.name):  # for whoever reads a profile
                times = getattr(slots, stage.name, stage.slots)
                state = repeat(times, partial(self.is_due, place), partial(slot, place), state)
        return state

    def is_due(self, place: int, state: State) -> Flag:
        return self._wants(place, state) & ~self.is_halted(state)

    def next_stage(self, state: State, earliest: int = 0) -> Count:
        """Its place, or `OVER` or `ON_HOST`. Knowing the `earliest` saves compiling."""
        place = jnp.int32(len(self.stages) - 1)
        for earlier in reversed(range(earliest, len(self.stages) - 1)):
            place = jnp.where(self._wants(earlier, state), earlier, place)
        halted = jnp.where(self.is_over(state), OVER, ON_HOST)
        return jnp.where(self.is_halted(state), halted, place).astype(jnp.int32)

    def evals(self, state: State) -> Count:
        return state.ledger.evals

    def is_over(self, state: State) -> Flag:
        return self.machine.is_over(state)

    def is_halted(self, state: State) -> Flag:
        return self.is_over(state) | (state.activity == Activity.ON_HOST)

    def perform(self, place: int, piece: int, state: State, *passed: Any, **known: int) -> Any:
        """One piece of a stage. Its last uses up a slot."""
        stage = self.stages[place]
        result = stage.pieces[piece](self.machine, state, *passed, **known)
        if piece < len(stage.pieces) - 1:
            return result
        slot = jnp.maximum(result.slot, self._first_slot(place)) + 1
        return result._replace(slot=slot * (stage.name != "close"))

    def record(self, state: State, points: Points, values: Values, cost: Count, measured: Measured) -> State:
        """Pay for points that no stage has asked for."""
        machine = self.machine
        if machine.refines:
            finding = state.finding.record(
                evaluated(points, values), machine.limits, state.inputs.box, cost, measured
            )
            state = state._replace(finding=finding)
        return machine.pay(self._noted(state), points, values, cost, measured)

    def outcome(self, state: State) -> Outcome:
        machine, ledger = self.machine, state.ledger
        n_ineq = machine.n_ineq
        leading = machine.ensemble.leading_points(state.cycle, machine.context(state))
        return Outcome(
            x=ledger.best.x,
            f=ledger.best.f,
            g=ledger.best.c[:n_ineq],
            h=ledger.best.c[n_ineq:],
            violation=ledger.violation,
            evals=ledger.evals,
            finished=machine.is_over(state),
            reached_target=ledger.reached(state.inputs.target),
            converged=machine.has_converged(state),
            stalled=jnp.array(False),
            last_progress=ledger.milestone.evals,
            unbounded=ledger.diverged | self._has_run_off(state),
            g_sizes=state.episode.first_sizes[:n_ineq],
            eq_tol=jnp.asarray(machine.limits.allowance if ledger.band is None else ledger.band)[n_ineq:],
            population=machine.decode(state, leading),
            ends=state.ends,
            history=read_history(state.logbook, jnp.asarray(state.inputs.budget.marks), self.entry(state)),
        )

    def _wants(self, place: int, state: State) -> Flag:
        stage = self.stages[place]
        budget = state.inputs.budget
        slots = {"breed": budget.generations, "descend": budget.iterations}.get(stage.name, stage.slots)
        return (state.slot < self._first_slot(place) + slots) & stage.is_wanted(self.machine, state)

    def _first_slot(self, place: int) -> int:
        return sum(stage.slots for stage in self.stages[:place])

    def _noted(self, state: State) -> State:
        marks = jnp.asarray(state.inputs.budget.marks)
        return state._replace(logbook=noted(state.logbook, marks, self.entry(state)))

    def entry(self, state: State) -> History:
        return History(
            evals=state.ledger.evals,
            x=state.ledger.best.x,
            f=state.ledger.best.f,
            violation=state.ledger.violation,
            leader=state.cycle.leader,
            improvement=state.cycle.sums,
            probabilities=self.machine.ensemble.probabilities(state.cycle),
            episode=state.episode.current,
        )

    def _has_run_off(self, state: State) -> Flag:
        """Whether a feasible f is vast where a missing bound's stand-in stopped it, or about to overflow."""
        ledger = state.ledger
        warp = state.inputs.box.warp
        if warp is None:
            return jnp.array(False)
        is_open = (warp.lowest == -HORIZON) | (warp.highest == HORIZON)
        at_horizon = jnp.any(is_open & (jnp.abs(ledger.best.x) > HORIZON / 10))
        has_fallen = at_horizon & has_fallen_far(ledger.best.f, state.episode.first_f)
        return jnp.any(is_open) & ledger.reached(
            jnp.where(has_fallen, np.inf, unbounded_below(self.machine.dtype))
        )
