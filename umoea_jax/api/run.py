"""`run`: one run as a pure function, to compose with `jit` and `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from problems_jax import Problem
from problems_jax.variables import PyTree, is_traced
from umoea_jax.operators.draws import fast_key_data
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.descent import Descent
from umoea_jax.search.lanes import Pool
from umoea_jax.search.loops import advance
from umoea_jax.search.model import Data, Model
from umoea_jax.search.outcome import History, Outcome
from umoea_jax.search.request import Request
from umoea_jax.search.state import Inputs
from umoea_jax.search.steps import Steps
from umoea_jax.support.jax_internals import OWN_SEARCH, is_key
from umoea_jax.support.packing import Packed
from umoea_jax.support.types import Count

Search = Callable[[Data, Inputs], Outcome]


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
    x0: PyTree = None,
    patience: int | None = None,
) -> Run:
    """One run, in JAX's current precision. The options are `minimize`'s, and all but `x0` must be static.

    A traced `x0` is clipped to the bounds, and one with a NaN counts as none.
    The search has no derivative, and asking for one is a TypeError; `argmin` gives that of the optimum.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, target, jnp.result_type(float), patience)
    model = Model.of(problem, request.dtype)
    guesses = request.points_of_one_run(x0)
    for value in filter(is_traced, jax.tree.leaves((problem, model.data, guesses))):
        _refuse_derivative(value)
    inputs = request.inputs(key_data(key), guesses)
    mode = model.gradient_mode(request.gradients)
    search = (_descent if request.is_local else _evolution)(request, model, mode, inputs)

    def whole(data: Data, inputs: Inputs) -> Outcome:
        return search(data, inputs).trimmed(request.marks)

    whole.__name__ = OWN_SEARCH
    end = jax.jit(whole)(model.data, inputs)
    end = end.negated() if problem.maximize else end
    x = problem.variables.present(end.x)
    feasible = (end.violation == 0) & jnp.isfinite(end.f)
    return Run(x, end.f, end.g, end.h, end.violation, feasible, end.evals, end.history)


def _descent(request: Request, model: Model, mode: str, _: Inputs) -> Search:
    descent = Descent.of_model(request, model, mode)

    def search(data: Data, inputs: Inputs) -> Outcome:
        return descent.outcome(inputs, descent.whole(descent.oracle(model, data), inputs))

    return search


def _evolution(request: Request, model: Model, mode: str, inputs: Inputs) -> Search:
    """A scan over the marks of the budget. Under `vmap` the runs form a pool, and none waits at a mark."""
    steps = Steps(request.machine(model.n_ineq, model.n_eq, mode, inputs.guesses, has_host=False))

    @custom_vmap
    def alone(data: Data, inputs: Inputs) -> Outcome:
        to_mark = partial(advance, steps, model, data, mode)
        return steps.outcome(_mark_by_mark(to_mark, steps.start(inputs), inputs))

    @alone.def_vmap
    def together(runs: int, is_mapped: PyTree, data: Data, inputs: Inputs) -> tuple[Outcome, PyTree]:
        data_axes, input_axes = jax.tree.map(lambda mapped: 0 if mapped else None, is_mapped)
        pool = Pool(steps, mode, model, data, data_axes)
        states = jax.vmap(steps.start, [input_axes], axis_size=runs)(inputs)
        outcomes = jax.vmap(steps.outcome)(_mark_by_mark(pool.advance, states, inputs))
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return alone


def _mark_by_mark(to_mark: Callable[[Packed, Count], Packed], state: Packed, inputs: Inputs) -> Packed:
    return lax.scan(
        lambda state, mark: (to_mark(state, mark), None), state, jnp.asarray(inputs.budget.marks)
    )[0]


def key_data(key: Array) -> Array:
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
