"""The search on the host at the end of an episode, held to the run's budget."""

from collections.abc import Callable

import jax
import numpy as np

from umoea_jax.host.protocol import Asking
from umoea_jax.host.refinement.protocol import EvaluatedPoint, RefinementTask, Settled
from umoea_jax.search.ledger import Measured
from umoea_jax.search.machine import Machine
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.questions import AskJacobian, AskValues
from umoea_jax.search.request import Request
from umoea_jax.search.state import State
from umoea_jax.support.types import Numbers

# Enters points with their values, charges a cost, and takes what has been measured of them.
Enter = Callable[[np.ndarray, np.ndarray, int, Measured | None], None]


def refine_on_host(
    request: Request, machine: Machine, outcome: Outcome, record: Enter, latest: Callable[[], State]
) -> Asking[bool]:
    """Pass on the search's questions, for as long as the run can pay and has no reason to stop.

    `latest` gives the state with all that has been recorded. Returns whether f falls without end.
    """
    from umoea_jax.host.refinement.refine import refine  # it needs SciPy's solvers, which are slow to import

    state = latest()
    search = refine(_task(request, machine, state, outcome))
    integers = list(machine.variables.integer)
    evals = int(state.ledger.evals)
    target = state.inputs.target
    deadline = _deadline(state)
    reply = None
    while True:
        try:
            question = search.send(None if reply is None else reply.astype(np.float64))  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        if isinstance(question, Settled):
            # The point has been paid for.
            record(question.point.x[None], question.point.values[None], 0, Measured(*question[1:]))
            if question.point.values[0] <= target and _has_arrived(latest()):
                return False
            continue
        points = np.asarray(question[0], machine.dtype)
        cost = len(points) if isinstance(question, AskValues) else machine.variables.dim
        evals += cost
        if evals > request.max_evals:
            return False
        reply = np.asarray((yield AskValues(points) if points.ndim == 2 else AskJacobian(points)))
        if isinstance(question, AskValues):
            # A point between whole numbers is paid for, and is never the answer.
            is_whole = (points[:, integers] % 1 == 0).all(1, keepdims=True)
            record(points, np.where(is_whole, reply, np.nan), cost, None)
            if (reply[:, 0] <= target).any() and _has_arrived(latest()):
                return False
        else:
            record(points[None][:0], reply.T[:0], cost, None)
        if evals >= deadline and evals >= (deadline := _deadline(latest())):
            return False


def _deadline(state: State) -> int:
    """When the run's patience ends, unless it makes progress. See `Machine.has_converged`."""
    if state.episode.begun <= 1 or state.ledger.violation != 0:
        return int(state.ledger.evals) + int(state.patience)
    return int(state.ledger.milestone.evals) + int(state.patience)


def _has_arrived(state: State) -> bool:
    return bool(state.ledger.violation == 0 and -np.inf < state.ledger.best.f <= state.inputs.target)


def _task(request: Request, machine: Machine, state: State, outcome: Outcome) -> RefinementTask:
    lower, upper = request.problem.flat_bounds
    leaders_best = jax.tree.map(lambda field: field[state.cycle.leader], state.cycle.member_bests)

    def evaluated(x: Numbers, f: Numbers, c: Numbers) -> EvaluatedPoint:
        return EvaluatedPoint(np.array(x, np.float64), np.hstack([f, c]).astype(np.float64))

    return RefinementTask(
        variables=request.problem.variables,
        lower=lower,
        upper=upper,
        is_equality=machine.limits.is_equality,
        allowance=np.append(np.zeros(machine.n_ineq), outcome.eq_tol),
        start=evaluated(
            state.inputs.box.decode(machine.variables, leaders_best.x), leaders_best.f, leaders_best.c
        ),
        best=evaluated(outcome.x, outcome.f, state.ledger.best.c),
        evals_left=request.max_evals - int(state.ledger.evals),
        max_evals=request.max_evals,
        episodes=int(state.episode.begun),
        autodiff=machine.gradients == "autodiff",
        seed=(*state.inputs.key.tolist(), int(state.ledger.evals)),
        dtype=machine.dtype,
        exact=machine.exact,
    )
