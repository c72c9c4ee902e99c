"""The move CONSULT: a search on the host, held to the run's budget."""

from collections.abc import Callable, Generator

import jax
import numpy as np

from umoea_jax.local.host.protocol import Evaluated, Slopes, Task, Values
from umoea_jax.search.machine import Machine, State
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.request import Request
from umoea_jax.support.types import Numbers

# Enters points with their values, charges a further cost, and gives the state after.
Record = Callable[[np.ndarray, np.ndarray, int], State]


def consult(
    request: Request, machine: Machine, state: State, outcome: Outcome, record: Record
) -> Generator[Values | Slopes, Numbers, None]:
    """Pass on the search's questions, for as long as the run can pay and has not reached its target."""
    from umoea_jax.local.host.refine import refine  # it needs SciPy's solvers, which are slow to import

    search = refine(_task(request, machine, state, outcome))
    question = next(search, None)
    while question is not None:
        points = np.atleast_2d(question[0]).astype(machine.dtype)
        cost = len(points) if isinstance(question, Values) else machine.variables.dim
        if state.ledger.evals + cost > request.max_evals:
            return
        reply = np.asarray((yield type(question)(points)))
        if isinstance(question, Values):
            state = record(points, reply, 0)
        else:
            state = record(points[:0], reply.T[:0], cost)
        if state.ledger.violation == 0 and -np.inf < state.ledger.best.f <= state.inputs.target:
            return
        try:
            question = search.send(reply.astype(np.float64))
        except StopIteration:
            return


def _task(request: Request, machine: Machine, state: State, outcome: Outcome) -> Task:
    problem = request.problem
    leaders_best = jax.tree.map(lambda field: field[state.cycle.leader], state.cycle.champions)

    def evaluated(x: Numbers, f: Numbers, c: Numbers) -> Evaluated:
        return Evaluated(np.array(x, np.float64), np.hstack([f, c]).astype(np.float64))

    return Task(
        variables=problem.variables,
        lower=problem.variables.flatten(problem.lower),
        upper=problem.variables.flatten(problem.upper),
        is_equality=machine.limits.is_equality,
        allowance=np.asarray(machine.limits.allowance, np.float64),
        start=evaluated(
            state.inputs.box.decode(machine.variables, leaders_best.x), leaders_best.f, leaders_best.c
        ),
        best=evaluated(outcome.x, outcome.f, state.ledger.best.c),
        others=outcome.population.astype(np.float64),
        evals_left=request.max_evals - int(state.ledger.evals),
        max_evals=request.max_evals,
        episodes=int(state.episode.begun),
        autodiff=machine.gradients == "autodiff",
        seed=(*state.inputs.key.tolist(), int(state.ledger.evals)),
        dtype=machine.dtype,
    )
