"""`argmin`: the optimum as a function of a problem's data, differentiated through its KKT conditions."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from problems_jax import Problem
from problems_jax.variables import PyTree, Variables, is_traced
from umoea_jax.api.run import run
from umoea_jax.ranking.population import select
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.model import Model, joined, traced_derivative
from umoea_jax.search.request import Request
from umoea_jax.sensitivity import kkt
from umoea_jax.sensitivity.kkt import Conditions, Pair, Solution
from umoea_jax.support.bounds import within_horizon
from umoea_jax.support.jax_internals import Trace, compiler_options, outside_transformations
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Point

Leaves = dict[int, Array]  # some leaves of `Data`, or their changes, by position


def argmin(
    problem: Problem,
    key: PRNGKey,
    *,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    gradients: str = "auto",
) -> PyTree:
    """The best x of one `run`, polished onto the exact constraints, in JAX's current precision.

    It is differentiable, forward and reverse and twice, in `args`, the bounds, and values that the
    functions close over. Where the optimum has no derivative or was not found, the derivative is NaN; with
    no feasible point, so is x. `max_evals` covers the polish, and `gradients` applies to the search.
    """
    request = Request.of(problem, algorithm, max_evals, gradients, None, jnp.result_type(float))
    program, data = _separate(problem, request.dtype)
    reserve = kkt.cost(problem.dim)
    if request.max_evals <= reserve:
        raise ValueError(
            f"max_evals is {request.max_evals:,}, but argmin's polish alone takes {reserve:,}; raise it"
        )
    _, g, h = program.trace.outputs
    settings = (request.max_evals - reserve, request.algorithm_for(g.size, h.size), gradients)
    stopped = lax.stop_gradient(data)
    nested = is_traced((stopped, key))
    # Plain arrays step out of `grad` or `jacfwd`, each of which would compile the search anew.
    with nullcontext() if nested else outside_transformations():
        solution = _jitted_find(nested)(program, *settings, stopped, key)
    return problem.variables.unflatten(_follow(program, data, solution))


class Data(NamedTuple):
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

    def evaluate(self, x: Point, inputs: list[Array]) -> tuple[Array, ...]:
        closed_over = len(self.trace.constants)
        x = x.astype(self.trace.outputs[0].dtype)  # a vector of nothing but labels comes as integers
        return self.trace.replay(inputs[:closed_over], *inputs[closed_over:], x)

    def problem(self, data: Data) -> Problem:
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

    def conditions(self, data: Data) -> Conditions:
        _, g, h = (output.size for output in self.trace.outputs)

        def values(x: Point) -> Array:
            return joined(self.evaluate(x, data.inputs))

        is_equality = np.arange(g + h) >= g
        lower, upper = within_horizon(data.lower, data.upper)
        return Conditions(values, self.differentiate, lower, upper, self.variables.discrete, is_equality)


def _separate(problem: Problem, dtype: np.dtype) -> tuple[Program, Data]:
    """Tracing turns whatever the functions close over into inputs, so no derivative is missed."""
    model = Model.of(problem, dtype)
    lower, upper = (jnp.asarray(problem.variables.flatten(b), dtype) for b in (problem.lower, problem.upper))
    data = Data(lower, upper, [jnp.asarray(leaf) for leaf in jax.tree.leaves(model.data)])
    eq_tol = None if problem.exact else problem.eq_tol
    program = Program(
        model.description, problem.variables, eq_tol, jax.jacrev, model.trace.without_constants()
    )
    if model.trace.may_have_own_rules:
        program, derivatives = _twice_differentiable(program, data)
        program = replace(program, identity=(program.identity, derivatives.describe(with_constants=True)))
    return program, data


def _twice_differentiable(program: Program, data: Data) -> tuple[Program, Trace]:
    """The program with a first derivative that forward mode can differentiate again, and their trace."""

    def second(differentiate: kkt.Differentiate, data: Data) -> object:
        return jax.jvp(differentiate(program.conditions(data).values), (data.lower,), (data.upper,))

    for differentiate in (jax.jacrev, jax.jacfwd):
        if derivatives := traced_derivative(partial(second, differentiate), data):
            return replace(program, differentiate=differentiate), derivatives
    raise TypeError(
        "argmin needs second derivatives of the problem's functions, and JAX has no rule for them here. "
        "Give callbacks and custom_vjp functions a jax.custom_jvp, or use run, which needs no derivative."
    )


@cache
def _jitted_find(nested: bool) -> Callable[..., Solution]:
    """Only an outermost `jit` may choose the compiler's options."""
    return jax.jit(_find, static_argnums=range(4), compiler_options=None if nested else compiler_options())


def _find(
    program: Program, max_evals: int, algorithm: Algorithm, gradients: str, data: Data, key: PRNGKey
) -> Solution:
    conditions = _twice_differentiable(program, data)[0].conditions(data)
    found = run(program.problem(data), key, max_evals=max_evals, algorithm=algorithm, gradients=gradients)
    start = found.x.astype(data.lower.dtype)
    solution = conditions.solve(start)
    x = jnp.where(solution.accepted, solution.point.x, jnp.where(found.feasible, start, jnp.nan))
    # Traced bounds are unchecked so far.
    valid = jnp.all((data.lower <= x) & (x <= data.upper))
    return solution._replace(
        point=Pair(jnp.where(valid, x, jnp.nan), solution.point.c), regular=solution.regular & valid
    )


@partial(jax.jit, static_argnums=0)
def _follow(program: Program, data: Data, solution: Solution) -> Point:
    return _solution_of(_twice_differentiable(program, data)[0], data, solution).x


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution_of(program: Program, data: Data, solution: Solution) -> Pair:
    """The solution's point and multipliers, with the derivative that they have as functions of the data."""
    return solution.point


@partial(_solution_of.defjvp, symbolic_zeros=True)
def _solution_jvp(
    program: Program, primals: tuple[Data, Solution], tangents: tuple[Data, Solution]
) -> tuple[Pair, Pair]:
    data, solution = primals
    leaves, structure = jax.tree.flatten(data)
    changes = {
        index: change
        for index, change in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }
    moving = {index: leaves[index] for index in changes}

    def conditions(moving: Leaves) -> Conditions:
        return program.conditions(
            jax.tree.unflatten(structure, [moving.get(i, a) for i, a in enumerate(leaves)])
        )

    point = _solution_of(program, data, solution)
    respond = partial(_response, conditions, solution, point)
    exists = solution.regular & _stays_tight(conditions, solution, moving, partial(respond, moving))
    # Where there is no derivative, the response is cut off on both sides, and so is any NaN within it.
    held, gated = select(exists, (moving, changes), (lax.stop_gradient(moving), _zeros(changes)))
    response = select(exists, respond(held, gated), _zeros(point))
    # Every change has a part in the NaN, so that reverse mode hands it to each input as well.
    marks = (_undefined(jnp.real(change).astype(point.x.dtype), exists) for change in changes.values())
    mark = sum(map(jnp.sum, marks), np.zeros((), point.x.dtype))
    return point, jax.tree.map(lambda a: a + _undefined(jnp.broadcast_to(mark, a.shape), exists), response)


def _undefined(change: Array, exists: Flag) -> Array:
    """Zero if the derivative exists, and else NaN for any change but zero, forward and in reverse.

    A product with NaN would also spoil the gradient of a batch whose loss masks this instance out.
    """

    def spoiled(_: object, change: Array) -> Array:
        return jnp.where(exists | (change == 0), jnp.zeros_like(change), jnp.nan)

    return lax.custom_linear_solve(lambda change: change, change, spoiled, symmetric=True)


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), tree)


def _response(
    conditions: Callable[[Leaves], Conditions],
    solution: Solution,
    point: Pair,
    moving: Leaves,
    changes: Leaves,
) -> Pair:
    """The implicit function theorem: how the solution moves so that its equations keep holding."""
    active = solution.active
    _, forcing = jax.jvp(lambda data: conditions(data).residual(point, active), (moving,), (changes,))
    # The solve is differentiated through the matrix's product, which makes higher derivatives right.
    step = lax.custom_linear_solve(
        lambda v: jax.jvp(lambda point: conditions(moving).residual(point, active), (point,), (v,))[1],
        jax.tree.map(jnp.negative, forcing),
        lambda _, residual: solution.inverse.times(residual),
        symmetric=True,
    )
    _, x = jax.jvp(lambda x, data: conditions(data).place(x, active), (point.x, moving), (step.x, changes))
    return Pair(x, step.c)


def _stays_tight(
    conditions: Callable[[Leaves], Conditions],
    solution: Solution,
    moving: Leaves,
    respond: Callable[[Leaves], Pair],
) -> Flag:
    """Whether redundant constraints move together. If some change parts them, the optimum has a corner."""
    x = solution.point.x

    def sides(data: Leaves) -> Array:
        at = conditions(data)
        return jnp.concatenate([at.values(lax.stop_gradient(at.inside(x)))[1:], -at.lower, -at.upper])

    def holds(relative: Flag) -> Flag:
        changes = {
            index: kkt.scatter(a.shape, a.dtype, index) * jnp.where(relative, jnp.abs(a), 1).astype(a.dtype)
            for index, a in moving.items()
        }
        step = respond(changes).x
        (_, shift) = jax.jvp(sides, (moving,), (changes,))
        gap = shift + jnp.concatenate([dot(solution.rows, step), step, step])
        eps = float(jnp.finfo(x.dtype).eps)
        # Rounding in the largest entries of the step reaches the others.
        unit = conditions(moving).unit(x)
        reach = jnp.abs(step) + eps**0.5 * unit * jnp.max(jnp.where(unit > 0, jnp.abs(step) / unit, 0))
        size = jnp.abs(shift) + jnp.concatenate([dot(jnp.abs(solution.rows), reach), reach, reach])
        return jnp.all(~solution.tight | (jnp.abs(gap) <= eps**0.4 * size))

    return jax.vmap(holds)(jnp.array([False, True])).all()
