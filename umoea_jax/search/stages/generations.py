"""The members' batches: fresh points, and generations. Propose, evaluate, select, score."""

import jax
import jax.numpy as jnp
from jax import lax

from umoea_jax.search.cycle import SEEDING
from umoea_jax.search.machine import Machine, evaluated
from umoea_jax.search.questions import AskValues
from umoea_jax.search.state import Activity, Proposal, State
from umoea_jax.support.types import Flag, Values


def wants_seeds(machine: Machine, state: State) -> Flag:
    """A user's starting points all get evaluated."""
    is_guessing = (state.ledger.evals < len(state.inputs.guesses)) & machine.can_pay(state, machine.batch)
    is_filled = machine.ensemble.phase_is_over(state.cycle, machine.progress(state))
    return _is_seeding(state) & ~is_filled & (is_guessing | _has_room(machine, state))


def draw(machine: Machine, state: State) -> tuple[State, tuple[Proposal, AskValues]]:
    box, guesses = state.inputs.box, state.inputs.guesses
    evals = state.ledger.evals // machine.batch * machine.batch  # a black box's repeated call comes between
    given = lax.dynamic_slice_in_dim(guesses, evals, machine.batch)
    is_given = (evals < len(guesses)) & ~jnp.isnan(given)
    drawn = machine.ensemble.draw(machine.key(state), state.cycle, machine.context(state))
    asked = machine.asked(state, jnp.where(is_given, box.encode(machine.variables, given), drawn))
    if box.warp:
        # The way through the warp and back would cost the user's points their last bits.
        exact = jnp.clip(given, box.warp.lowest, box.warp.highest)
        asked = Proposal(asked.x, jnp.where(is_given & ~machine.variables.discrete, exact, asked.points))
    return state, (asked, AskValues(asked.points))


def admit(machine: Machine, state: State, asked: Proposal, values: Values) -> State:
    paid = machine.pay(state, asked.points, values, machine.batch)
    more = paid.ledger.evals < len(state.inputs.guesses)
    cycle = machine.ensemble.admit(state.cycle, evaluated(asked.x, values), machine.context(state), more)
    return paid._replace(cycle=cycle)


def is_seeded(machine: Machine, state: State) -> Flag:
    return _is_seeding(state) & ~wants_seeds(machine, state)


def open_phase(machine: Machine, state: State) -> State:
    """The run's first population shows how large f and the constraints are."""

    def calibrated() -> object:
        first = jax.tree.map(lambda *fields: jnp.concatenate(fields), *state.cycle.populations)
        return machine.schedule(state.inputs).calibrate(state.episode, first, state.ledger, machine.limits)

    is_first = (state.episode.begun == 1) & ~state.cycle.keeps_best
    state = state._replace(episode=lax.cond(is_first, calibrated, lambda: state.episode))
    return state._replace(cycle=machine.ensemble.open(state.cycle, machine.context(state)))


def wants_generation(machine: Machine, state: State) -> Flag:
    """A run that may not wait carries its phase on to the end of the round."""
    is_over = machine.ensemble.phase_is_over(state.cycle, machine.progress(state)) & machine.may_wait(state)
    return is_breeding(state) & ~is_over & _has_room(machine, state)


def propose(
    machine: Machine, state: State, member: int | None = None
) -> tuple[State, tuple[Proposal, AskValues]]:
    x, cycle = machine.ensemble.propose(machine.key(state), state.cycle, machine.context(state), member)
    asked = machine.asked(state, x)
    return state._replace(cycle=cycle), (asked, AskValues(asked.points))


def select(
    machine: Machine, state: State, asked: Proposal, values: Values, member: int | None = None
) -> tuple[State, tuple[()]]:
    """In a contest the members are then scored, under the slack that they had."""
    ensemble, context = machine.ensemble, machine.context(state)
    cycle = ensemble.update(state.cycle, evaluated(asked.x, values), context, member)
    if len(ensemble.members) > 1 and member in (None, len(ensemble.members) - 1):
        cycle = ensemble.score(cycle, context)
    return state._replace(cycle=cycle), ()


def pay(machine: Machine, state: State, asked: Proposal, values: Values) -> State:
    return machine.pay(state, asked.points, values, machine.batch)


def is_breeding(state: State) -> Flag:
    return (state.activity == Activity.EVOLVING) & (state.cycle.phase != SEEDING)


def episode_is_spent(machine: Machine, state: State) -> Flag:
    return state.ledger.evals + machine.batch > state.episode.end


def _is_seeding(state: State) -> Flag:
    return (state.activity == Activity.EVOLVING) & (state.cycle.phase == SEEDING)


def _has_room(machine: Machine, state: State) -> Flag:
    return ~(episode_is_spent(machine, state) & machine.may_wait(state))
