"""`run`: one run as a pure function, to compose with `jit` and `vmap`."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import PRNGKey
from jax import Array

from problems_jax import Problem
from problems_jax.variables import PyTree
from umoea_jax.algorithm import Algorithm
from umoea_jax.model import Model
from umoea_jax.operators.draws import fast_key_data
from umoea_jax.request import Request
from umoea_jax.search.compiled import advance
from umoea_jax.search.ledger import History


class Run(NamedTuple):
    """The end of one run, with the fields of `Result.best` as JAX arrays."""

    x: PyTree
    f: Array
    g: Array
    h: Array
    violation: Array
    feasible: Array
    evals: Array
    history: History


def run(
    problem: Problem,
    key: PRNGKey,
    *,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    target: float | None = None,
    gradients: str = "auto",
) -> Run:
    """One run, in JAX's current precision. The options are `minimize`'s, and must be static.

    Nothing is differentiated through the search; `argmin` gives the derivative of the optimum.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, jnp.result_type(float))
    model = Model.of(problem, request.dtype)
    mode = model.gradient_mode(request.gradients, remember=False)
    machine = request.machine(model.n_ineq, model.n_eq, mode)
    state = machine.init(request.inputs(fast_key_data(key)))
    end = machine.outcome(*advance(machine, problem, state, machine.blank_history(state), request.max_evals))
    feasible = (end.violation == 0) & jnp.isfinite(end.f)
    return Run(
        problem.variables.unflatten(end.x),
        end.f,
        end.g,
        end.h,
        end.violation,
        feasible,
        end.evals,
        end.history,
    )
