"""Where a free local solver starts, and which of its ends count as evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, Solver
from umoea_jax.local.interior import Status
from umoea_jax.search.stages import starts
from umoea_jax.search.state import PolishPhase

DIM = 12
BEST = np.linspace(-0.5, 0.5, DIM, dtype=np.float32)


@pytest.fixture(scope="module")
def machine_and_state():
    """A run whose descent has just converged at its one known optimum, where f is 1."""
    solver = Solver(Problem(lambda x: x @ x, [-1] * DIM, 1))
    machine, state = solver._search.machine, solver.init(jax.random.key(0))
    ledger = state.ledger._replace(best=state.ledger.best._replace(x=BEST, f=jnp.float32(1)))
    polish = state.polish._replace(
        phase=jnp.int32(PolishPhase.DESCENDING),
        explored=jnp.int32(1),
        values=jnp.ones(1),
        solver=state.polish.solver._replace(w=BEST, status=jnp.int32(Status.CONVERGED)),
    )
    return machine, with_end(machine, state._replace(ledger=ledger, polish=polish), BEST, 1.0)


def with_end(machine, state, x, f):
    yes = jnp.array(True)
    return state._replace(ends=state.ends.add(x, f, yes, yes, state.inputs.box, machine.variables))


def distances_of_starts(machine, state):
    def start(evals):
        return starts.conclude(
            machine, state._replace(ledger=state.ledger._replace(evals=evals))
        ).polish.start

    points = np.asarray(jax.jit(jax.vmap(start))(jnp.arange(400)))
    assert np.abs(points).max() <= 1
    return np.abs(points - BEST).mean(1)


def test_starts_lie_near_the_best_point_only_among_several_optima(machine_and_state):
    machine, state = machine_and_state
    anywhere = np.mean((1 + BEST**2) / 2)  # E|u − b|, for u uniform on [−1, 1]
    assert distances_of_starts(machine, state).mean() == pytest.approx(anywhere, rel=0.05)
    hops = distances_of_starts(machine, with_end(machine, state, -BEST, 2.0))
    assert 0.1 * anywhere < hops.mean() < 0.4 * anywhere


def test_a_hop_that_falls_back_is_no_evidence(machine_and_state):
    machine, state = machine_and_state

    @jax.jit
    def arrivals(is_hop, f):
        polish = state.polish._replace(is_hop=is_hop, values=jnp.full(1, f, jnp.float32))
        polish = polish._replace(solver=polish.solver._replace(w=f * BEST))
        return starts.conclude(machine, state._replace(polish=polish)).ends.met.sum()

    assert [arrivals(False, 1.0), arrivals(True, 1.0), arrivals(True, 0.5)] == [2, 1, 2]
