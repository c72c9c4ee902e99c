"""`run`: one run as a pure function, to compose with `jit` and `vmap`."""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array

from problems_jax import Problem
from problems_jax.variables import PyTree, is_traced
from umoea_jax.algorithm import Algorithm
from umoea_jax.model import Model, is_key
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

    The search has no derivative, and asking for one is a TypeError; `argmin` gives that of the optimum.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, jnp.result_type(float))
    model = Model.of(_refusing_derivatives(problem), request.dtype)
    mode = model.gradient_mode(request.gradients, remember=False)
    machine = request.machine(model.n_ineq, model.n_eq, mode)
    state = machine.init(request.inputs(_key_data(key)))
    held = advance(machine, model.problem, state, machine.blank_history(state), request.max_evals)
    # Once more at the end, for what the functions close over.
    end = _refusing_derivatives(machine.outcome(*held))
    x, feasible = problem.variables.unflatten(end.x), (end.violation == 0) & jnp.isfinite(end.f)
    return Run(x, end.f, end.g, end.h, end.violation, feasible, end.evals, end.history)


def _key_data(key: PRNGKey) -> Array:
    is_legacy = getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1
    if not (is_legacy or (is_key(key) and key.ndim == 0)):
        raise TypeError(f"key must be one key, such as jax.random.key(0), not {key!r}; jax.vmap runs many")
    if jax.random.key_data(key).shape != (2,):  # another generator's
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    return fast_key_data(key)


def _refusing_derivatives(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _identity(leaf) if is_traced(leaf) else leaf, tree)


@jax.custom_jvp
def _identity(value: Array) -> Array:
    return value


@_identity.defjvp
def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "umoea_jax.run cannot be differentiated. Use umoea_jax.argmin for the derivative of the optimum, "
        "or pass the problem through jax.lax.stop_gradient"
    )
