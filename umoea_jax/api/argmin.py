"""`argmin`: the optimum as a function of a problem's data, differentiated through its KKT conditions."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from problems_jax import Problem
from problems_jax.variables import PyTree, Variables, is_traced
from umoea_jax.api.run import run
from umoea_jax.backend.memory import check_memory
from umoea_jax.local.interior import Iterate
from umoea_jax.ranking.constraints import Limits
from umoea_jax.search.algorithm import Algorithm, LocalSearch
from umoea_jax.search.descent import Descent, has_come_down
from umoea_jax.search.model import Model, joined, traced_derivative
from umoea_jax.search.request import MAX_EVALS, Request
from umoea_jax.search.solver import key_data
from umoea_jax.search.space import Box
from umoea_jax.search.state import Inputs
from umoea_jax.sensitivity import kkt, reverse
from umoea_jax.sensitivity.implicit import Analysis, Optimum, Setting, follow, with_leaves
from umoea_jax.sensitivity.kinks import Kinks
from umoea_jax.sensitivity.kkt import Conditions
from umoea_jax.sensitivity.lifting import Ending, Lifted, Lifting
from umoea_jax.sensitivity.optimality import Multipliers
from umoea_jax.support.bounds import within_horizon
from umoea_jax.support.jax_internals import Trace, compiler_options, outside_transformations
from umoea_jax.support.masking import select
from umoea_jax.support.settings import numbers_in, with_numbers, without_numbers
from umoea_jax.support.types import Count, Flag, Point, Points, Scalar

_LEAST_JACOBIANS = 40  # what the descent needs from a good start; it gets up to eight times as much
_MOST_LIFTINGS = 4  # descents with the kinks lifted; each sees which kinks the last one should have had
_TALL = 1000  # constraints. In reverse mode, a Jacobian takes memory in proportion to their square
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
        max_evals: covers the descent too. Each further descent at a kink may take as much as the first.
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
    program, data = _separate(problem, request.dtype)
    least = _LEAST_JACOBIANS * (problem.dim + 1)
    if request.max_evals <= least:
        raise ValueError(
            f"max_evals is {request.max_evals:,}, but argmin's descent alone takes {least:,}; raise it"
        )
    _, g, h = program.trace.outputs
    # A lifted descent's matrices have more rows and more columns.
    growth = (1 + program.lifted.room / problem.dim) ** 2 if program.lifted else 1
    check_memory(request.outline(g.size, h.size), 1, math.ceil(growth))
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
    x, report = _follow(program, full_output, data, found)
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


class Parameters(NamedTuple):
    """All that the optimum depends on."""

    lower: Point
    upper: Point
    inputs: list[Array]  # of the traced functions: what they close over, and `args`


class Found(NamedTuple):
    """The optimum of the model itself and, if that has kinks, of the model with some of them lifted."""

    plain: Analysis
    lifted: Analysis | None = None
    lifting: Lifting | None = None


@dataclass(frozen=True)
class Program:
    """A problem's functions, with no data in them. Equal programs share compiled code."""

    identity: Hashable
    variables: Variables
    eq_tol: float | tuple[float, ...] | None
    differentiate: kkt.Differentiate
    trace: Trace = field(compare=False)
    is_reverse_only: bool = False
    kinks: Kinks | None = field(default=None, compare=False)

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

    @property
    def lifted(self) -> Lifted | None:
        has_kinks = self.kinks is not None and self.kinks.sites
        return Lifted(self.kinks, self.variables.dim, self.trace.outputs[1].size) if has_kinks else None

    def conditions(self, data: Parameters, lifting: Lifting | None = None, is_refined: bool = False) -> Conditions:
        """Those of the model itself, or of the model with these kinks lifted."""
        function: Callable[[Point, list[Array]], Array] = self.kinks or self
        bounds, inputs, discrete = within_horizon(data.lower, data.upper), data.inputs, self.variables.discrete
        if lifting and self.lifted:
            function, inputs = self.lifted, [*inputs, *lifting]
            bounds, discrete = _with_slots(*bounds, lifting), np.pad(discrete, (0, self.lifted.room))
        values = partial(function, inputs=inputs)
        if self.is_reverse_only:
            values = partial(reverse.ReverseOnly(function, is_refined).values, *bounds, inputs)
        rows = sum(output.size for output in self.trace.outputs)
        is_tall = rows > max(_TALL, self.variables.dim) and not self.trace.has_reverse_rule
        return Conditions(values, self.differentiate, *bounds, discrete, is_tall)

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
    return replace(program, kinks=_kinks(program, *_shapes(data.lower, *data.inputs))), data


def _shapes(*arrays: Array) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type) for a in arrays]


@lru_cache(maxsize=32)
def _kinks(program: Program, x: jax.ShapeDtypeStruct, *inputs: jax.ShapeDtypeStruct) -> Kinks | None:
    with outside_transformations():
        return Kinks.of(program.__call__, x, list(inputs))


def _with_slots(lower: Point, upper: Point, lifting: Lifting) -> tuple[Point, Point]:
    return jnp.append(lower, 0 * lifting.upper), jnp.append(upper, lifting.upper)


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
    request = Request(problem, settings, plan.for_descent - kkt.cost(problem.dim), "auto", -np.inf, dtype)
    inputs = request.inputs(key_data(key), x0)._replace(box=Box(lower, upper, None))
    plain, end = _descend(program, data, None, descent, inputs, x, f)
    return _lift(program, data, descent, inputs, plain, end) if program.lifted else Found(plain)


def _descend(
    program: Program,
    data: Parameters,
    lifting: Lifting | None,
    descent: Descent,
    inputs: Inputs,
    x: Point,
    f: Scalar,
) -> tuple[Analysis, Iterate]:
    """The better of the descent's end and the best feasible point so far, which is x, or NaN."""
    conditions = program.conditions(data, lifting)
    end, last, values = descent.bare(conditions.oracle, inputs)
    solution = conditions.analyse(descent.task(inputs.box), end)

    # The search may have used an equality's band, which is worth so much.
    g = descent.n_ineq
    allowed = jnp.asarray(Limits.exact(g, descent.n_eq, program.eq_tol or 0.0, descent.dtype).allowance)
    has_converged = has_come_down(end._replace(band=jnp.maximum(end.band, allowed)), f, jnp.isnan(f))
    is_met = jnp.all(jnp.abs(values[1 + g :]) <= allowed[g:]) | (program.eq_tol is None)
    x, f = select(
        is_met & (has_converged | ~(f <= values[0])) & ~jnp.isnan(values[0]), (last, values[0]), (x, f)
    )
    # Traced bounds are unchecked so far.
    own = x[: program.variables.dim]
    x, f = select(jnp.all((data.lower <= own) & (own <= data.upper)), (x, f), (x * jnp.nan, f * jnp.nan))
    optimum = Optimum(
        solution.point._replace(x=x), f, conditions.bound_multipliers(solution.point, solution.active)
    )
    return Analysis(optimum, solution.only_if(has_converged & is_met & ~jnp.isnan(f))), end


class _Attempts(NamedTuple):
    """The state between two descents with the kinks lifted."""

    made: Count
    start: Point
    following: Lifting
    found: Found


def _lift(
    program: Program, data: Parameters, descent: Descent, inputs: Inputs, plain: Analysis, end: Iterate
) -> Found:
    """Descend again with the nearest kinks lifted, until the optimum is regular. A smooth one already is."""
    lifted = program.lifted
    assert lifted
    dim, room, task = descent.dim, lifted.room, descent.task(inputs.box)
    review = jax.jit(partial(lifted.review, task, program.differentiate, data.inputs))
    wider = replace(descent, dim=dim + room, n_ineq=descent.n_ineq + room)
    # The slots' variables are charged for in each derivative, though they cost no call of the model.
    evals = min(int(inputs.budget.evals) * wider.dim // dim, MAX_EVALS)
    budget = inputs.budget._replace(evals=np.int32(evals))

    def ending(analysis: Analysis, end: Iterate, point: Point) -> Ending:
        solution = analysis.solution
        # Only the descent's own multipliers are central, as a norm's test wants, where several sets would do.
        is_idle = solution.is_stationary & ~solution.active.rows & ~solution.redundant[: len(end.y)]
        is_held = solution.active.on.any(0)[:dim]
        return Ending(point, jnp.where(is_idle, 0, end.y), is_held, solution.is_stationary)

    @jax.jit
    def attempt(start: Point, lifting: Lifting) -> tuple[Analysis, Point, Lifting]:
        box = Box(*_with_slots(task.lower, task.upper, lifting), None)
        own = inputs._replace(box=box, guesses=jnp.pad(start, (0, room))[None], budget=budget)
        nowhere = jnp.full(wider.dim, jnp.nan, start.dtype)
        analysis, end = _descend(program, data, lifting, wider, own, nowhere, plain.optimum.f)
        is_sound, following = review(lifting, ending(analysis, end, end.x))
        return analysis._replace(solution=analysis.solution.only_if(is_sound)), end.x[:dim], following

    def is_wanted(state: _Attempts) -> Flag:
        is_regular = state.found.plain.solution.is_regular | state.found.lifted.solution.is_regular
        return (state.made < _MOST_LIFTINGS) & ~is_regular & (state.following.lead >= 0).any()

    def again(state: _Attempts) -> _Attempts:
        analysis, start, following = attempt(state.start, state.following)
        is_better = _grade(analysis) > _grade(state.found.lifted)
        found = select(is_better, state.found._replace(lifted=analysis, lifting=state.following), state.found)
        return _Attempts(state.made + 1, start, following, found)

    start = jnp.where(jnp.isnan(plain.optimum.f), end.x, plain.optimum.point.x)
    first = ending(plain, end, jnp.pad(start, (0, room)))
    first = first._replace(multipliers=jnp.insert(first.multipliers, lifted.n_ineq, jnp.zeros(room)))
    nothing = lifted.nothing(start.dtype)
    is_sound, following = review(nothing, first)
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(start, following)[0])
    found = Found(plain._replace(solution=plain.solution.only_if(is_sound)), blank, nothing)
    return lax.while_loop(is_wanted, again, _Attempts(jnp.int32(0), start, following, found)).found


def _grade(analysis: Analysis) -> Count:
    """How much is known of an optimum's derivatives. Each of these claims includes those before it."""
    solution = analysis.solution
    return jnp.stack([solution.is_stationary, solution.responds, solution.is_regular]).sum()


@partial(jax.jit, static_argnums=(0, 1))
def _follow(program: Program, is_full: bool, data: Parameters, found: Found) -> tuple[Point, Any]:
    """x, and if `is_full`, f, whether x is differentiable, and the four kinds of multipliers."""
    leaves = [data.lower, data.upper, *data.inputs]
    count, dim, n_ineq = len(leaves), program.variables.dim, program.trace.outputs[1].size
    arguments = range(2 + len(program.trace.constants), count)
    floats = tuple(index for index in arguments if jnp.issubdtype(leaves[index].dtype, jnp.inexact))

    def conditions(leaves: list[Array]) -> Conditions:
        lifting = Lifting(*leaves[count:]) if leaves[count:] else None
        return program.conditions(Parameters(leaves[0], leaves[1], leaves[2:count]), lifting, True)

    def followed(analysis: Analysis, lifting: Lifting | None) -> tuple[Point, Any]:
        setting = Setting(conditions, floats, is_full)
        ((x, c), f, bounds), differentiable = follow(setting, [*leaves, *(lifting or ())], analysis)
        if not is_full:
            return x[:dim], None
        solution, slots = analysis.solution, len(x) - dim
        on_bounds = jnp.where(solution.active.on, jnp.stack([bounds, -bounds]), 0)[:, :dim]
        parts = c[:n_ineq], c[n_ineq + slots :], *on_bounds
        return x[:dim], (f, differentiable, *(part + jnp.where(solution.is_stationary, 0, jnp.nan) for part in parts))

    plain = followed(found.plain, None)
    if found.lifted is None:
        return plain
    return select(_grade(found.lifted) > _grade(found.plain), followed(found.lifted, found.lifting), plain)
