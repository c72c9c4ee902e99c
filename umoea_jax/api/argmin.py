"""`argmin`: the optimum as a function of a problem's data, differentiated through its KKT conditions."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from problems_jax import Problem
from problems_jax.variables import PyTree, is_traced
from umoea_jax.api.run import run
from umoea_jax.backend.memory import check_memory
from umoea_jax.search.algorithm import Algorithm, LocalSearch
from umoea_jax.search.descent import Descent
from umoea_jax.search.request import Request
from umoea_jax.search.solver import key_data
from umoea_jax.search.space import Box
from umoea_jax.sensitivity.arrival import Found, arrive, least_evals, outputs
from umoea_jax.sensitivity.optimality import Multipliers
from umoea_jax.sensitivity.program import Parameters, Program, separate
from umoea_jax.support.jax_internals import compiler_options, outside_transformations
from umoea_jax.support.masking import select
from umoea_jax.support.settings import numbers_in, with_numbers, without_numbers
from umoea_jax.support.types import Flag, Points, Scalar

_MOST_DESCENT = 8  # times what a descent needs from a good start; a model with kinks gets twice as much
_TOL = {"float64": 1e-9, "float32": 1e-5}  # the active set must be told from a nearly active one


class Info(NamedTuple):
    """What `argmin` says of its x with `full_output=True`.

    Attributes:
        f: the objective there. Its derivative is NaN unless the descent converged to a stationary point.
        feasible: if not, x and all the numbers here are NaN, and their derivatives 0.
        differentiable: whether x has a derivative in what is being differentiated, or else in `args`. If
            not, the one that is given is that of one side, or a 0 that means nothing.
        multipliers: as in `result.best`; NaN if the descent did not converge. Their derivatives are NaN
            where x has none.
    """

    f: Scalar
    feasible: Flag
    differentiable: Flag
    multipliers: Multipliers


def argmin(
    problem: Problem,
    key: PRNGKey | None = None,
    *,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    gradients: str = "auto",
    x0: PyTree = None,
    full_output: bool = False,
) -> PyTree | tuple[PyTree, Info]:
    """The best x of one `run` and a descent onto the exact constraints, in JAX's current precision.

    It is differentiable, forward and reverse and twice, in `args`, the bounds, and values that the
    functions close over. Where the two sides differ, the derivative is that of one of them. An optimum on a
    kink, such as that of `abs` or `maximum`, has its derivative too. Where there is none, or it cannot be
    found, it is NaN; with `full_output` it is 0, and `info.differentiable` is false. With no feasible point
    x is NaN, and its derivative 0.

    Args:
        problem: a JAX problem with derivatives, and without noise.
        key: by default a fixed one.
        max_evals: covers the descents too.
        algorithm: with "local" there is only the descent, which is far quicker to compile and to run.
        gradients: for the search.
        x0: as for `run`. No derivative flows through it.
        full_output: whether to return `(x, info)`; see `Info`.

    Returns:
        x, shaped as the bounds, or `(x, info)`.

    Raises:
        TypeError: for a black box, a noisy problem, or functions that have no derivative rule.
        ValueError: if `max_evals` cannot pay for the descent, or the descent would not fit in memory.

    Examples:
        >>> import jax
        >>> from umoea_jax import Problem, argmin
        >>> def root(a):
        ...     problem = Problem(lambda x, a: -x[0], [0], [9], ineq=lambda x, a: x[0] ** 2 - a, args=a)
        ...     return argmin(problem, algorithm="local")[0]
        >>> round(float(jax.grad(root)(4.0)), 3)
        0.25
    """
    request = Request.of(problem, algorithm, max_evals, gradients, None, jnp.result_type(float))
    if problem.noisy:
        raise TypeError("argmin cannot differentiate a noisy problem; pass a fixed key in `args` instead")
    program, data = separate(problem, request.dtype)
    least = least_evals(problem.dim)
    if request.max_evals <= least:
        raise ValueError(
            f"max_evals is {request.max_evals:,}, but argmin's descent alone takes {least:,}; raise it"
        )
    _, g, h = program.trace.outputs
    # A lifted descent's matrices have more rows and more columns.
    growth = (1 + program.lifted.room / problem.dim) ** 2 if program.lifted else 1
    check_memory(request.outline(g.size, h.size), 1, math.ceil(growth))
    most = _MOST_DESCENT * least * (2 if program.lifted else 1)
    reserve = request.max_evals if request.is_local else max(least, min(request.max_evals // 4, most))
    algorithm = request.algorithm_for(g.size, h.size)
    numbers = numbers_in(algorithm) * is_traced(numbers_in(algorithm))
    plan = Allocation(
        without_numbers(algorithm) if numbers else algorithm, gradients, request.max_evals - reserve, reserve
    )
    given = lax.stop_gradient((data, numbers, request.points_of_one_run(x0)))
    key = jax.random.key(0) if key is None else key
    nested = is_traced((given, key))
    # Plain arrays step out of `grad` or `jacfwd`, each of which would compile the search anew.
    with nullcontext() if nested else outside_transformations():
        found = _jitted_find(nested)(program, plan, *given, key)
    x, report = outputs(program, full_output, data, found)
    x = problem.variables.completed(x)
    if report is None:
        return x
    f, differentiable, *parts = report
    ineq, eq, *bounds = map(problem.signed, parts)
    multipliers = Multipliers(ineq, eq, *map(problem.variables.unflatten, bounds))
    return x, Info(problem.signed(f), ~jnp.isnan(f), differentiable, multipliers)


class Allocation(NamedTuple):
    algorithm: Algorithm
    gradients: str
    for_search: int  # evaluations
    for_descent: int


@cache
def _jitted_find(nested: bool) -> Callable[..., Found]:
    """Only an outermost `jit` may choose the compiler's options."""
    return jax.jit(_find, static_argnums=range(2), compiler_options=None if nested else compiler_options())


def _find(
    program: Program,
    plan: Allocation,
    data: Parameters,
    numbers: list[Array],
    x0: Points | None,
    key: PRNGKey,
) -> Found:
    conditions = program.conditions(data)
    problem = program.problem(data)
    dtype = data.lower.dtype
    _, g, h = (output.size for output in program.trace.outputs)
    x, f = jnp.full_like(data.lower, jnp.nan), jnp.full((), jnp.nan, dtype)
    lower, upper = conditions.lower, conditions.upper
    settings = with_numbers(plan.algorithm, numbers) if numbers else plan.algorithm
    if not isinstance(settings, LocalSearch):
        found = run(
            problem, key, max_evals=plan.for_search, algorithm=settings, gradients=plan.gradients, x0=x0
        )
        x0 = found.x.astype(dtype)[None]
        x, f = select(found.feasible, (x0[0], found.f), (x, f))
        lower, upper = (jnp.where(program.variables.discrete, x0[0], bound) for bound in (lower, upper))
        settings = LocalSearch()

    tol = _TOL[dtype.name] if settings.tol is None else settings.tol
    descent = Descent(problem.dim, g, h, None, tol, "exact", settings.hessian == "auto", dtype)
    request = Request(problem, settings, plan.for_descent, "auto", -np.inf, dtype)
    inputs = request.inputs(key_data(key), x0)._replace(box=Box(lower, upper, None))
    return arrive(program, data, descent, inputs, x, f)
