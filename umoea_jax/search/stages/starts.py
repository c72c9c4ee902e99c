"""Where the local solver starts next: at an episode's best point, at the infeasible elite, or elsewhere.

With time to spare it is a multistart method. Once it has met two optima, every other start is a hop from the
best point, as in monotonic basin hopping (Wales and Doye, 1997; Leary, 2000).
"""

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
_EXPLORATIONS = 80  # descents from elsewhere, in a run
_AWAITED = 4  # of those, for each episode begun
_CONFIRMED = 10  # arrivals at the best end, after which no more are made
_REDRAWING = 0.6  # the share of the hops that draw some variables afresh; the others move all a little
_REDRAWN = (0.05, 0.6)  # the share of the variables, but two on average at least
_MOVED = (0.05, 0.5)  # the share of the way to a random point
_GAIN = 1e-6  # of f: a hop that gains less has fallen back
_AMPLE = 4  # descents of full length: a smaller budget has none to spare for the infeasible elite


def request(
    state: State,
    start: Point,
    *,
    is_awaited: Flag | bool,
    is_guess: bool = True,
    is_unconstrained: Flag | bool = False,
    is_hop: Flag | bool = False,
) -> State:
    polish = state.polish._replace(
        phase=jnp.int32(PolishPhase.STARTING),
        is_awaited=jnp.asarray(is_awaited),
        start=start,
        is_guess=jnp.asarray(is_guess),
        is_unconstrained=jnp.asarray(is_unconstrained),
        is_hop=jnp.asarray(is_hop),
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
    polish, zero = state.polish, state.ledger.milestone.zero
    end = evaluated(point_of(machine, state), polish.values)
    has_begun = polish.phase == PolishPhase.DESCENDING
    goes_on = wants_iteration(machine, state) | wants_start(machine, state)

    status = jnp.where(has_begun & ~polish.is_unconstrained, polish.solver.status, Status.RUNNING)
    is_feasible = machine.limits._replace(allowance=band_of(machine, state)).fitness(end).violation == 0
    counts = is_feasible & ((status == Status.CONVERGED) | (status == Status.STALLED))
    # A hop that falls back into the basin that it left is no evidence for that optimum.
    counts &= ~polish.is_hop | (jnp.abs(end.f - state.ends.f.min()) > _GAIN * jnp.abs(end.f) + zero)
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
    """The infeasible elite comes first, and then a start from elsewhere."""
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
    """Whether one is worth making, and its start: where descents are short, or end at several optima."""
    polish, ends = state.polish, state.ends
    has_converged = polish.solver.status == Status.CONVERGED
    was_short = has_converged & (polish.solver.iterations <= _SHORT + machine.n_continuous)
    is_multimodal = (ends.met > 0).sum() > 1
    is_in_doubt = (ends.met[jnp.argmin(ends.f)] < _CONFIRMED) & (polish.explored < _EXPLORATIONS)
    is_wanted = is_in_doubt & (was_short | machine.has_hessian | (has_converged & is_multimodal))
    is_early = polish.explored < _AWAITED * state.episode.begun
    is_awaited = was_short & is_early & (state.activity == Activity.BETWEEN_EPISODES)
    hops = is_multimodal & (polish.explored % 2 == 1)
    far = _anywhere(machine, state)
    start = jnp.where(hops, _hop(machine, state, far), far)
    counted = state._replace(polish=polish._replace(explored=polish.explored + 1))
    return is_wanted, request(counted, start, is_awaited=is_awaited, is_guess=False, is_hop=hops)


def _hop(machine: Machine, state: State, far: Point) -> Point:
    """Part of the way from the best point to a random one. Its size is uniform in the logarithm."""
    best = state.ledger.best.x
    shares = draws.uniform(jax.random.fold_in(machine.key(state), 4), (2 + len(best),), machine.dtype)
    redrawn, moved = (least * (most / least) ** shares[0] for least, most in (_REDRAWN, _MOVED))
    is_redrawn = (shares[2:] < redrawn) | (shares[2:] * machine.n_continuous < 2)
    return jnp.where(shares[1] < _REDRAWING, jnp.where(is_redrawn, far, best), best + moved * (far - best))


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
