"""`run`: one run as a pure function, to compose with `jit` and `vmap`."""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from problems_jax import Problem
from problems_jax.variables import PyTree, is_traced
from umoea_jax.operators.draws import fast_key_data
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.compiled import advance
from umoea_jax.search.ledger import History
from umoea_jax.search.model import Model
from umoea_jax.search.request import Request
from umoea_jax.support.jax_internals import is_key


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
    key: Array,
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
    model = Model.of(problem, request.dtype)
    for value in filter(is_traced, jax.tree.leaves((problem, model.closed_over))):
        _refuse_derivative(value)
    mode = model.gradient_mode(request.gradients, remember=False)
    machine = request.machine(model.n_ineq, model.n_eq, mode)
    state = machine.init(request.inputs(_key_data(key)))
    on_device = jax.tree.map(jnp.asarray, model.problem)  # a NumPy array cannot be indexed by a traced value
    held = advance(machine, on_device, state, machine.blank_history(state), request.max_evals)
    end = machine.outcome(*held)
    x = problem.variables.unflatten(end.x)
    feasible = (end.violation == 0) & jnp.isfinite(end.f)
    return Run(x, end.f, end.g, end.h, end.violation, feasible, end.evals, end.history)


def _key_data(key: Array) -> Array:
    is_legacy = getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1
    if not (is_legacy or (is_key(key) and key.ndim == 0)):
        raise TypeError(f"key must be one key, such as jax.random.key(0), not {key!r}; jax.vmap runs many")
    if jax.random.key_data(key).shape != (2,):  # another generator's
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    return fast_key_data(key)


@jax.custom_jvp
def _refuse_derivative(value: Array) -> Array:
    """Does nothing, unless JAX differentiates it."""
    return value


@_refuse_derivative.defjvp
def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "umoea_jax.run cannot be differentiated. Use umoea_jax.argmin for the derivative of the optimum, "
        "or pass the problem through jax.lax.stop_gradient"
    )
