"""A few points around the leader's best, which show how wide the bands of exact equalities are there."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from umoea_jax.operators import draws
from umoea_jax.ranking import bands
from umoea_jax.ranking.population import Population
from umoea_jax.search.ledger import Measured
from umoea_jax.search.machine import Machine
from umoea_jax.search.questions import AskValues
from umoea_jax.search.space import Box
from umoea_jax.search.stages import turns
from umoea_jax.search.state import State
from umoea_jax.support.masking import select
from umoea_jax.support.types import Count, Flag, Point, Points, Values


def is_wanted(machine: Machine, state: State) -> Flag:
    return turns.is_wanted(machine, state) & machine.can_pay(state, machine.gauge_points)


def ask(machine: Machine, state: State) -> tuple[State, tuple[Population, Points, AskValues]]:
    """Around the leader's best point without any slack; but at first, around the least violating."""
    box, ledger = state.inputs.box, state.ledger
    context = machine.context(state)._replace(limits=machine.searched(state))
    best = machine.ensemble.member_bests(state.cycle, context).take(state.cycle.leader)
    is_unmeasured = (ledger.violation > 0) & ~jnp.any(ledger.band) & ~jnp.any(state.band.width)  # type: ignore[arg-type]
    centre = select(is_unmeasured, ledger.best, best._replace(x=machine.decode(state, best.x)))
    points = machine.asked(state, _neighbours(machine, machine.key(state), centre.x, box, context.dim)).points
    return state, (centre, points, AskValues(points))


def tell(machine: Machine, state: State, centre: Population, points: Points, values: Values) -> State:
    sizes = state.inputs.box.sizes(centre.x)
    around = bands.Neighbourhood(centre.x, centre.c, sizes, points, values[:, 1:], machine.variables)
    band = around.band(machine.limits.is_equality)
    state = machine.pay(state, points, values, machine.gauge_points)._replace(band=band)
    measured = Measured(band.width, jnp.full_like(band.width, jnp.nan))
    return machine.pay(state, centre.x[None], jnp.append(centre.f, centre.c)[None], 0, measured)


def _neighbours(machine: Machine, key: PRNGKeyArray, point: Point, box: Box, dim: Count | None) -> Points:
    """Random points near this one, in the search box.

    The first lies very close, and the next two differ in the discrete variables if there are any. The others
    take a long step in the continuous variables.
    """
    variables, row = machine.variables, np.arange(machine.gauge_points)[:, None]
    discrete = variables.discrete
    moves_whole = discrete.all() | (discrete.any() & np.isin(row, (1, 2)))
    (x,) = box.encode(variables, point[None])
    lowest, highest = box.bounds
    shares = 2 * draws.unpadded(draws.uniform(key, (len(row), len(x)), x.dtype), dim) - 1
    long, short = bands.probing_steps(point, box.sizes(point))
    lengths = shares * jnp.minimum(jnp.where(row == 0, short, long), (highest - lowest) / 2)
    steps = jnp.where(discrete == moves_whole, jnp.where(discrete, jnp.round(2.49 * shares), lengths), 0)
    steps = jnp.where((point + steps < lowest) | (point + steps > highest), -steps, steps)
    return jnp.where(variables.is_listed | (steps == 0), x + steps, box.encode(variables, point + steps))
