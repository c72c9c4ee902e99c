"""A problem split into its functions and its data, so that an optimum can be differentiated in the data."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax import Problem
from problems_jax.variables import Variables
from umoea_jax.search.model import Model, joined, traced_derivative
from umoea_jax.sensitivity import kkt, reverse
from umoea_jax.sensitivity.implicit import with_leaves
from umoea_jax.sensitivity.kinks import Kinks
from umoea_jax.sensitivity.kkt import Conditions
from umoea_jax.sensitivity.lifting import Lifted, Lifting
from umoea_jax.support.bounds import within_horizon
from umoea_jax.support.jax_internals import Trace, outside_transformations
from umoea_jax.support.types import Point

_TALL = 1000  # constraints. In reverse mode, a Jacobian takes memory in proportion to their square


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
        if self.kinks is None or not self.kinks.sites:
            return None
        return Lifted(self.kinks, self.variables.dim, self.trace.outputs[1].size)

    def conditions(
        self, data: Parameters, lifting: Lifting | None = None, is_refined: bool = False
    ) -> Conditions:
        """Those of the model itself, or of the model with these kinks lifted."""
        function: Callable[..., Array] = self.kinks or self
        bounds, inputs, discrete = (
            within_horizon(data.lower, data.upper),
            data.inputs,
            self.variables.discrete,
        )
        if lifting and self.lifted:
            function, inputs = self.lifted, [*inputs, *lifting]
            bounds, discrete = lifting.bounds(*bounds), np.pad(discrete, (0, self.lifted.room))
        values = partial(function, inputs=inputs)
        if self.is_reverse_only:
            values = partial(reverse.ReverseOnly(function, is_refined).values, *bounds, inputs)
        rows = sum(output.size for output in self.trace.outputs)
        is_tall = rows > max(_TALL, self.variables.dim) and not self.trace.has_reverse_rule
        return Conditions(values, self.differentiate, *bounds, discrete, is_tall)

    def __call__(self, x: Point, inputs: list[Array]) -> Array:
        return joined(self.evaluate(x, inputs))


def separate(problem: Problem, dtype: np.dtype) -> tuple[Program, Parameters]:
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
