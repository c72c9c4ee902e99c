"""Where the local solver starts next: at an episode's best point, at the infeasible elite, or anywhere."""

import jax
import jax.numpy as jnp

from umoea_jax.local.interior import Status
from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population
from umoea_jax.search.machine import Machine, evaluated
from umoea_jax.search.stages.polish import band_of, point_of, task_of, wants_iteration, wants_start, whole
from umoea_jax.search.state import Activity, PolishPhase, State
from umoea_jax.support.masking import select
from umoea_jax.support.types import Flag, Point

# Tuned on the gauntlet and on MINLPLib's continuous models.
_SHORT = 40  # iterations of a descent, and one for each variable
_EXPLORATIONS = 40  # descents from anywhere, in a run
_AWAITED = 4  # of those, for each episode begun
_CONFIRMED = 10  # arrivals at the best end, after which no more are made
_AMPLE = 4  # descents of full length: a smaller budget has none to spare for the infeasible elite


def request(
    state: State,
    start: Point,
    *,
    is_awaited: Flag | bool,
    is_guess: bool = True,
    is_unconstrained: Flag | bool = False,
) -> State:
    polish = state.polish._replace(
        phase=jnp.int32(PolishPhase.STARTING),
        is_awaited=jnp.asarray(is_awaited),
        start=start,
        is_guess=jnp.asarray(is_guess),
        is_unconstrained=jnp.asarray(is_unconstrained),
    )
    return state._replace(polish=polish)


def after_episode(machine: Machine, state: State, best: Point) -> State:
    """In a warped box, a first look that has found nothing feasible is no better a start than any."""
    is_unconstrained = jnp.any(jnp.isinf(machine.context(state).limits.allowance) & machine.is_stated)
    polishing = request(state, best, is_awaited=True, is_unconstrained=is_unconstrained)
    if not (machine.warps and machine.algorithm.restarts):
        return polishing
    is_lost = (
        (state.episode.begun == 1) & (state.ledger.violation > 0) & jnp.isnan(state.inputs.guesses[0, 0])
    )
    return select(
        is_lost, request(state, _anywhere(machine, state), is_awaited=True, is_guess=False), polishing
    )


def conclude(machine: Machine, state: State) -> State:
    """A descent that ignored the constraints goes on with them. After any other the solver is free."""
    polish = state.polish
    end = evaluated(point_of(machine, state), polish.values)
    has_begun = polish.phase == PolishPhase.DESCENDING
    goes_on = wants_iteration(machine, state) | wants_start(machine, state)

    status = jnp.where(has_begun & ~polish.is_unconstrained, polish.solver.status, Status.RUNNING)
    is_feasible = machine.limits._replace(allowance=band_of(machine, state)).fitness(end).violation == 0
    counts = is_feasible & ((status == Status.CONVERGED) | (status == Status.STALLED))
    is_stationary = status == Status.CONVERGED
    ended = state._replace(
        ends=state.ends.add(end.x, end.f, counts, is_stationary, state.inputs.box, machine.variables),
        ledger=state.ledger._replace(diverged=state.ledger.diverged | (status == Status.UNBOUNDED)),
    )
    has_run_off = polish.solver.status == Status.UNBOUNDED
    constrained = request(ended, jnp.where(has_run_off, polish.start, end.x), is_awaited=True)
    ended = select(has_begun & polish.is_unconstrained, constrained, _with_free_time(machine, ended))
    going = select(has_begun & ~polish.is_unconstrained, offer(machine, state, end), state)
    return select(goes_on, going, ended)


def _with_free_time(machine: Machine, state: State) -> State:
    """The infeasible elite comes first, and then a start from anywhere."""
    has_time = machine.can_pay(state, state.inputs.budget.reserve + machine.batch)
    has_time &= machine.algorithm.restarts is not None
    is_ample = state.inputs.budget.evals // (machine.jacobian_cost + 1) >= _AMPLE * machine.most_iterations
    is_promising = is_ample & state.infeasible_elite.is_promising(state.ledger, _weighted(machine, state))
    tried = state._replace(infeasible_elite=state.infeasible_elite._replace(is_tried=jnp.array(True)))
    from_elite = request(tried, state.infeasible_elite.point.x, is_awaited=False)
    explores, exploring = _exploration(machine, state)
    free = state._replace(polish=state.polish._replace(phase=jnp.int32(PolishPhase.IDLE)))
    return select(has_time & (is_promising | explores), select(is_promising, from_elite, exploring), free)


def _exploration(machine: Machine, state: State) -> tuple[Flag, State]:
    """Whether one is worth making, and its start. That is where descents are short, as with Hessians."""
    polish, count = state.polish, machine.n_continuous
    was_short = (polish.solver.status == Status.CONVERGED) & (polish.solver.iterations <= _SHORT + count)
    is_in_doubt = state.ends.met[jnp.argmin(state.ends.f)] < _CONFIRMED
    is_wanted = is_in_doubt & (polish.explored < _EXPLORATIONS) & (was_short | machine.has_hessian)

    is_early = polish.explored < _AWAITED * state.episode.begun
    is_awaited = was_short & is_early & (state.activity == Activity.BETWEEN_EPISODES)
    counted = state._replace(polish=polish._replace(explored=polish.explored + 1))
    return is_wanted, request(counted, _anywhere(machine, state), is_awaited=is_awaited, is_guess=False)


def _anywhere(machine: Machine, state: State) -> Point:
    key = jax.random.fold_in(machine.key(state), 3)
    shares = draws.uniform(key, machine.continuous.shape, machine.dtype)
    return whole(machine, state.ledger.best.x, task_of(machine, state).anywhere(shares))


def offer(machine: Machine, state: State, point: Population) -> State:
    return state._replace(
        infeasible_elite=state.infeasible_elite.offered(point, state.ledger, _weighted(machine, state))
    )


def _weighted(machine: Machine, state: State) -> Limits:
    return machine.limits._replace(weight=state.episode.weight)
