"""The rare decisions: the cycle's next phase, the end of an episode, and the start of the next."""

import jax
import jax.numpy as jnp
import numpy as np

from umoea_jax.ranking.population import Population
from umoea_jax.search.ledger import Ledger
from umoea_jax.search.machine import Machine
from umoea_jax.search.stages import polish, starts
from umoea_jax.search.stages.generations import episode_is_spent, is_breeding
from umoea_jax.search.state import Activity, PolishPhase, State
from umoea_jax.support.masking import select
from umoea_jax.support.types import Flag, Point, Scalar

_AT_REST = 1e-5  # of the box: the spread of an episode's best points that makes them an end


def is_wanted(machine: Machine, state: State) -> Flag:
    is_over = machine.ensemble.phase_is_over(state.cycle, machine.progress(state))
    return is_breeding(state) & (is_over | episode_is_spent(machine, state))


def turn(machine: Machine, state: State) -> State:
    """Go on with the cycle, perhaps after a repair of its best point, or end the episode."""
    context = machine.context(state)
    state = state._replace(cycle=machine.ensemble.turn(state.cycle, context))
    state, has_stalled = _watch(machine, state)
    ends = has_stalled | episode_is_spent(machine, state)
    best = state.cycle.best._replace(x=machine.decode(state, state.cycle.best.x))
    is_infeasible = context.fitness(best).violation > 0
    state = state._replace(repair=(~ends & is_infeasible).astype(machine.dtype))
    ended = state._replace(activity=jnp.int32(Activity.BETWEEN_EPISODES))
    if machine.refines:
        nowhere = Population(best.x, *jax.tree.map(lambda field: field * jnp.nan, best[1:]))
        ended = ended._replace(
            activity=jnp.int32(Activity.ON_HOST), finding=Ledger.blank(nowhere, machine.exact)
        )
    elif machine.polishes:
        # The episode goes on while the solver's descent leads or, unless it has stalled, is awaited.
        is_busy = (state.polish.phase == PolishPhase.DESCENDING) & polish.is_leading(machine, state)
        ends &= ~is_busy & (has_stalled | ~machine.is_polishing(state))
        ended = starts.after_episode(machine, ended, best.x)
        state = starts.offer(machine, state, best)
    else:
        ended = _with_own_end(machine, ended, best)
    return select(ends, ended, state)


def close(machine: Machine, state: State) -> State:
    """End the round, and with it any descent that has arrived. The next episode may then begin."""
    if machine.polishes:
        state = starts.conclude(machine, state)
    is_polishing = machine.is_polishing(state)
    is_between = state.activity == Activity.BETWEEN_EPISODES
    can_restart = machine.can_pay(state, machine.batch) & (machine.algorithm.restarts is not None)
    if machine.algorithm.restarts:
        waits = is_polishing & machine.may_wait(state)
        state = select(is_between & can_restart & ~waits, restart(machine, state), state)
    is_last = state.round + 1 >= state.inputs.budget.rounds
    is_finished = (is_between & ~can_restart & ~is_polishing) | is_last | state.ledger.diverged
    return state._replace(
        round=state.round + 1,
        patience=state.inputs.patience.after(state.ends, state.ledger),
        activity=jnp.where(is_finished, np.int32(Activity.FINISHED), state.activity),
        repair=jnp.zeros_like(state.repair),
    )


def restart(machine: Machine, state: State) -> State:
    """Every third episode doubts huge bounds, even if the best point shows that they are meant."""
    ledger = state.ledger
    box = state.inputs.box.refitted(ledger.best.x, ledger.violation == 0, state.episode.begun % 3 != 0)
    best = box.clip(box.encode(machine.variables, ledger.best.x[None]))[0]
    schedule = machine.schedule(state.inputs)
    episode = schedule.begin(jax.random.fold_in(machine.key(state), 1), state.episode, ledger, machine.limits)
    return state._replace(
        activity=jnp.int32(Activity.EVOLVING),
        episode=episode,
        cycle=machine.ensemble.begin(state.cycle, *schedule.cast(episode, best, box)),
        inputs=state.inputs._replace(box=box),
    )


def back_from_host(machine: Machine, state: State, has_no_floor: Flag) -> State:
    found = state.finding
    return _with_end(machine, state, found.best.x, found.best.f, found.reached(np.inf))._replace(
        activity=jnp.int32(Activity.BETWEEN_EPISODES), ledger=state.ledger._replace(diverged=has_no_floor)
    )


def _watch(machine: Machine, state: State) -> tuple[State, Flag]:
    """Note the episode's progress, and say whether it has stalled."""
    best = state.cycle.best
    relaxed = machine.context(state).limits
    is_relaxed = machine.searched(state).excess(best.c) > relaxed.excess(best.c)
    uses_slack = jnp.any(is_relaxed & jnp.isfinite(relaxed.allowance))
    width = state.inputs.box.upper - state.inputs.box.lower
    spread = jnp.max(jnp.where(width > 0, state.cycle.source.spread / width, 0))
    episode, has_stalled = machine.schedule(state.inputs).watch(
        state.episode, state.ledger, relaxed.fitness(best), uses_slack, spread
    )
    return state._replace(episode=episode), has_stalled


def _with_own_end(machine: Machine, state: State, best: Population) -> State:
    """With no polish, an end counts if the episode came to rest there."""
    box = state.inputs.box
    small = jnp.where(machine.variables.discrete, 0.5, _AT_REST * (box.upper - box.lower))
    at_rest = ~episode_is_spent(machine, state) | jnp.all(state.cycle.source.spread <= small)
    limits = machine.limits._replace(allowance=state.band.width) if machine.exact else machine.limits
    return _with_end(machine, state, best.x, best.f, at_rest & (limits.fitness(best).violation == 0))


def _with_end(machine: Machine, state: State, x: Point, f: Scalar, counts: Flag) -> State:
    return state._replace(
        ends=state.ends.add(x, f, counts, jnp.array(False), state.inputs.box, machine.variables)
    )
