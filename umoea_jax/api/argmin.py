"""`argmin`: the optimum as a function of a problem's data, differentiated through its KKT conditions."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from problems_jax import Problem
from problems_jax.variables import PyTree, Variables, is_traced
from umoea_jax.api.run import run
from umoea_jax.ranking.constraints import Limits
from umoea_jax.search.algorithm import Algorithm, LocalSearch
from umoea_jax.search.descent import Descent, has_come_down
from umoea_jax.search.model import Model, joined, traced_derivative
from umoea_jax.search.request import Request
from umoea_jax.search.solver import key_data
from umoea_jax.search.space import Box
from umoea_jax.sensitivity import kkt, reverse
from umoea_jax.sensitivity.implicit import Analysis, Optimum, Setting, follow, with_leaves
from umoea_jax.sensitivity.kkt import Conditions
from umoea_jax.sensitivity.optimality import Multipliers
from umoea_jax.support.bounds import within_horizon
from umoea_jax.support.jax_internals import Trace, compiler_options, outside_transformations
from umoea_jax.support.masking import select
from umoea_jax.support.settings import numbers_in, with_numbers, without_numbers
from umoea_jax.support.types import Flag, Point, Points, Scalar

_LEAST_JACOBIANS = 40  # what the descent needs from a good start; it gets up to eight times as much
_TOL = {"float64": 1e-9, "float32": 1e-5}  # the active set must be told from a nearly active one


class Info(NamedTuple):
    """What `argmin` says of its x with `full_output=True`.

    Attributes:
        f: the objective there. It has a derivative wherever the descent converged.
        feasible: if not, x and all the numbers here are NaN, and their derivatives 0.
        differentiable: whether x has a derivative in what is being differentiated, or else in `args`. If
            not, the one that is given is that of one side, or 0.
        multipliers: as in `result.best`; NaN if the descent did not converge.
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
    functions close over. Where the two sides differ, the derivative is that of one of them. Where there is
    none at all it is 0, and so it is with no feasible point, when x is NaN.

    Args:
        problem: a JAX problem with derivatives, and without noise.
        key: by default a fixed one.
        max_evals: covers the descent too.
        algorithm: with "local" there is only the descent, which is far quicker to compile and to run.
        gradients: for the search.
        x0: as for `run`. No derivative flows through it.
        full_output: whether to return `(x, info)`; see `Info`.

    Returns:
        x, shaped as the bounds, or `(x, info)`.

    Raises:
        TypeError: for a black box, a noisy problem, or functions that have no derivative rule.
        ValueError: if `max_evals` cannot pay for the descent.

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
    program, data = _separate(problem, request.dtype)
    least = _LEAST_JACOBIANS * (problem.dim + 1)
    if request.max_evals <= least:
        raise ValueError(
            f"max_evals is {request.max_evals:,}, but argmin's descent alone takes {least:,}; raise it"
        )
    _, g, h = program.trace.outputs
    reserve = request.max_evals if request.is_local else max(least, min(request.max_evals // 4, 8 * least))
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
    if full_output or request.dtype == np.float64:
        found = found._replace(is_unknown=None)
    optimum, differentiable = _follow(program, full_output, data, found)
    x = problem.variables.completed(optimum.point.x)
    return (x, _info(problem, g.size, found, optimum, differentiable)) if full_output else x


def _info(problem: Problem, n_ineq: int, found: Analysis, optimum: Optimum, differentiable: Flag) -> Info:
    on_bounds = jnp.where(
        found.solution.active.on, jnp.stack([optimum.bound_multipliers, -optimum.bound_multipliers]), 0
    )
    parts = *jnp.split(optimum.point.c, [n_ineq]), *on_bounds
    ineq, eq, *bounds = (jnp.where(found.has_converged, problem.signed(part), jnp.nan) for part in parts)
    multipliers = Multipliers(ineq, eq, *map(problem.variables.unflatten, bounds))
    return Info(problem.signed(optimum.f), ~jnp.isnan(optimum.f), differentiable, multipliers)


class Allocation(NamedTuple):
    algorithm: Algorithm
    gradients: str
    for_search: int  # evaluations
    for_descent: int


class Parameters(NamedTuple):
    """All that the optimum depends on."""

    lower: Point
    upper: Point
    inputs: list[Array]  # of the traced functions: what they close over, and `args`


@dataclass(frozen=True)
class Program:
    """A problem's functions, with no data in them. Equal programs share compiled code."""

    identity: Hashable
    variables: Variables
    eq_tol: float | tuple[float, ...] | None
    differentiate: kkt.Differentiate
    trace: Trace = field(compare=False)
    is_reverse_only: bool = False

    def evaluate(self, x: Point, inputs: list[Array]) -> tuple[Array, ...]:
        closed_over = len(self.trace.constants)
        x = x.astype(self.trace.outputs[0].dtype)  # a vector of nothing but labels comes as integers
        return self.trace.replay(inputs[:closed_over], *inputs[closed_over:], x)

    def problem(self, data: Parameters) -> Problem:
        """The same problem over a flat vector."""
        integer = np.isin(np.arange(self.variables.dim), self.variables.integer)
        choices: dict[int, tuple[float, ...] | tuple[str, ...]] = dict(self.variables.choices)
        choices |= zip(self.variables.unordered, self.variables.options, strict=True)
        return Problem(
            self.evaluate,
            data.lower,
            data.upper,
            args=data.inputs,
            integer=integer,
            choices=choices,
            eq_tol=self.eq_tol,
        )

    def conditions(self, data: Parameters, is_refined: bool = False) -> Conditions:
        bounds = within_horizon(data.lower, data.upper)
        values = partial(self, inputs=data.inputs)
        if self.is_reverse_only:
            values = partial(reverse.ReverseOnly(self, is_refined).values, *bounds, data.inputs)
        return Conditions(values, self.differentiate, *bounds, self.variables.discrete)

    def __call__(self, x: Point, inputs: list[Array]) -> Array:
        return joined(self.evaluate(x, inputs))


def _separate(problem: Problem, dtype: np.dtype) -> tuple[Program, Parameters]:
    """Tracing turns whatever the functions close over into inputs, so no derivative is missed."""
    model = Model.of(problem, dtype)
    lower, upper = (jnp.asarray(bound, dtype) for bound in problem.flat_bounds)
    data = Parameters(lower, upper, [jnp.asarray(leaf) for leaf in jax.tree.leaves(model.data)])
    eq_tol = None if problem.exact else problem.eq_tol
    variables = replace(problem.variables, template=None)  # which may hold traced arrays
    program = Program(model.description, variables, eq_tol, jax.jacrev, model.trace.without_constants())
    if model.trace.may_have_own_rules:
        if "argmin" not in model.derived:
            model.derived["argmin"] = _way_to_differentiate(program, data)
        program = replace(program, **model.derived["argmin"])
    return program, data


def _way_to_differentiate(program: Program, data: Parameters) -> dict[str, Any]:
    """Changes to the program, so that it has second derivatives, and is known by the rules that they use."""
    floats = tuple(
        index for index, leaf in enumerate(data.inputs) if jnp.issubdtype(leaf.dtype, jnp.floating)
    )

    def first(data: Parameters) -> object:
        def values(x: Point, moved: dict[int, Array]) -> Array:
            return program(x, with_leaves(data.inputs, moved))

        both = data.lower, {index: data.inputs[index] for index in floats}
        return jax.jvp(values, both, both)

    def second(differentiate: kkt.Differentiate, data: Parameters) -> object:
        return jax.jvp(differentiate(program.conditions(data).values), (data.lower,), (data.upper,))

    def in_reverse(moving: tuple[int, ...], data: Parameters) -> object:
        return reverse.jacobians(program, moving, data.lower, data.inputs)

    exact = [({"differentiate": way}, partial(second, way)) for way in (jax.jacrev, jax.jacfwd)]
    by_differences = [({"is_reverse_only": True}, partial(in_reverse, moving)) for moving in (floats, ())]
    lacks_forward = program.trace.has_reverse_rule and not traced_derivative(first, data)
    for changes, derivative in by_differences + exact if lacks_forward else exact + by_differences:
        if traced := traced_derivative(derivative, data):
            return changes | {"identity": (program.identity, traced.whole_description)}
    raise TypeError(
        "argmin needs derivatives of the problem's functions, and JAX has no rule for them here. "
        "Give callbacks a jax.custom_jvp or custom_vjp, or use run, which needs no derivative."
    )


@cache
def _jitted_find(nested: bool) -> Callable[..., Analysis]:
    """Only an outermost `jit` may choose the compiler's options."""
    return jax.jit(_find, static_argnums=range(2), compiler_options=None if nested else compiler_options())


def _find(
    program: Program,
    plan: Allocation,
    data: Parameters,
    numbers: list[Array],
    x0: Points | None,
    key: PRNGKey,
) -> Analysis:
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
    request = Request(problem, settings, plan.for_descent - kkt.cost(problem.dim), "auto", -np.inf, dtype)
    inputs = request.inputs(key_data(key), x0)._replace(box=Box(lower, upper, None))
    end, last, values = descent.bare(conditions.oracle, inputs)
    solution = conditions.analyse(descent.task(inputs.box), end)

    # The search may have used an equality's band, which is worth so much.
    allowed = jnp.asarray(Limits.exact(g, h, program.eq_tol or 0.0, dtype).allowance)
    has_converged = has_come_down(end._replace(band=jnp.maximum(end.band, allowed)), f, jnp.isnan(f))
    is_met = jnp.all(jnp.abs(values[1 + g :]) <= allowed[g:]) | (program.eq_tol is None)
    x, f = select(
        is_met & (has_converged | ~(f <= values[0])) & ~jnp.isnan(values[0]), (last, values[0]), (x, f)
    )
    # Traced bounds are unchecked so far.
    x, f = select(jnp.all((data.lower <= x) & (x <= data.upper)), (x, f), (x * jnp.nan, f * jnp.nan))
    has_converged &= is_met & ~jnp.isnan(f)
    responds = has_converged & solution.responds
    solution = solution._replace(responds=responds, is_regular=responds & solution.is_regular)
    optimum = Optimum(
        solution.point._replace(x=x), f, conditions.bound_multipliers(solution.point, solution.active)
    )
    return Analysis(optimum, solution, has_converged, ~jnp.isnan(f) & ~responds & solution.is_ill_conditioned)


@partial(jax.jit, static_argnums=(0, 1))
def _follow(program: Program, is_full: bool, data: Parameters, found: Analysis) -> tuple[Optimum, Flag]:
    leaves = [data.lower, data.upper, *data.inputs]
    arguments = range(2 + len(program.trace.constants), len(leaves))
    floats = tuple(index for index in arguments if jnp.issubdtype(leaves[index].dtype, jnp.inexact))
    setting = Setting(
        lambda leaves: program.conditions(Parameters(leaves[0], leaves[1], leaves[2:]), True), floats, is_full
    )
    return follow(setting, leaves, found)
