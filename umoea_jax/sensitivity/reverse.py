"""The derivatives that `argmin` needs, for a model that has only reverse mode, as a `custom_vjp` does.

A first derivative in any direction is a product with the Jacobian, which reverse mode gives. A second one
comes from central differences of that Jacobian along the variables, and has about two thirds of its digits.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from umoea_jax.local.interior.task import Row, largest, or_one
from umoea_jax.search.model import traced_derivative
from umoea_jax.sensitivity.implicit import Leaves, changes_among, with_leaves
from umoea_jax.support.bounds import own_size
from umoea_jax.support.jax_internals import Trace
from umoea_jax.support.types import Jacobian, Point

_CONFIRMED = 0.02  # of the largest difference quotient: how near forward mode must come to be believed


class ReverseOnly(NamedTuple):
    """Equal ones share their traces.

    Attributes:
        function: gives (f, g, h) as one vector, for a point and the data.
        is_refined: whether forward mode through the rules' own code replaces the differences that confirm it.
            An adaptive solver's steps change with x, which differences see and autodiff does not.
    """

    function: Callable[[Point, list[Array]], Row]
    is_refined: bool = False

    def values(self, lower: Point, upper: Point, inputs: list[Array], x: Point) -> Row:
        """With a rule for forward mode, which can be transposed, and differentiated once more."""
        return _values(self, x, inputs, lax.stop_gradient(jnp.stack([lower, upper])))


def jacobians(
    function: Any, moving: tuple[int, ...], x: Point, inputs: list[Array]
) -> tuple[Jacobian, Leaves]:
    """By x, and by the inputs that are `moving`."""

    def values(x: Point, moved: Leaves) -> Row:
        return function(x, with_leaves(inputs, moved))

    return jax.jacrev(values, (0, 1))(x, {index: inputs[index] for index in moving})


_jacobians = jax.jit(jacobians, static_argnums=(0, 1))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(model: ReverseOnly, x: Point, inputs: list[Array], bounds: Array) -> Row:
    return model.function(x, inputs)


@partial(_values.defjvp, symbolic_zeros=True)
def _values_jvp(model: ReverseOnly, primals: Any, tangents: Any) -> tuple[Row, Row]:
    values, changes = _values(model, *primals), changes_among(tangents[1])
    change = jnp.zeros_like(values)
    if not isinstance(tangents[0], SymbolicZero):
        change += _along(_jacobian(model, *primals), tangents[0])
    if changes:
        _, by_inputs = _jacobians(model.function, tuple(changes), *primals[:2])
        change += sum(_along(by_inputs[index], own) for index, own in changes.items())
    return values, change


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _jacobian(model: ReverseOnly, x: Point, inputs: list[Array], bounds: Array) -> Jacobian:
    return _jacobians(model.function, (), x, inputs)[0]


@partial(_jacobian.defjvp, symbolic_zeros=True)
def _jacobian_jvp(model: ReverseOnly, primals: Any, tangents: Any) -> tuple[Jacobian, Jacobian]:
    """Mixed derivatives are symmetric, so those along x give the ones along the inputs too."""
    changes = changes_among(tangents[1])
    by_x, by_inputs = _second(model, tuple(changes), *primals)
    change = jnp.zeros(by_x.shape[:2], by_x.dtype)
    if not isinstance(tangents[0], SymbolicZero):
        change += _along(by_x, tangents[0])
    change += sum(_along(by_inputs[index], own) for index, own in changes.items())
    return _jacobian(model, *primals), change.T


@partial(jax.jit, static_argnums=(0, 1))
def _second(
    model: ReverseOnly, moving: tuple[int, ...], x: Point, inputs: list[Array], bounds: Array
) -> tuple[Array, Leaves]:
    """The derivatives of `jacobians` by each variable, along a first axis."""
    first = partial(_jacobians, model.function, moving)
    rough = _differences(lambda x: first(x, inputs), x, *bounds)
    if not model.is_refined:
        return rough
    plain = Trace.of(first, x, inputs).without_reverse_rules()
    forward = traced_derivative(jax.jacfwd(partial(plain.replay, plain.constants), 0), x, inputs)

    def confirmed(rough: Array, exact: Array) -> Array:
        exact = jnp.moveaxis(exact, -1, 0)
        size, miss = (
            jax.vmap(jax.vmap(lambda a: largest(jnp.abs(a).ravel())))(a) for a in (rough, exact - rough)
        )
        return jnp.where((miss <= _CONFIRMED * size).T, exact.T, rough.T).T

    return jax.tree.map(confirmed, rough, forward.replay(forward.constants, x, inputs)) if forward else rough


def _differences(function: Callable[[Point], Any], x: Point, lower: Point, upper: Point) -> Any:
    """Only a pinned variable steps out of its bounds."""
    step = jnp.finfo(x.dtype).eps ** (1 / 3) * or_one(own_size(x, lower, upper))
    sides = x + jnp.stack([step, -step])
    sides = jnp.where(lower < upper, jnp.clip(sides, lower, upper), sides)
    points = jnp.where(jnp.eye(len(x), dtype=bool), sides[:, None], x).reshape(-1, len(x))

    def quotient(both: Array) -> Array:
        ahead, behind = jnp.split(both, 2)
        return ((ahead - behind).T / (sides[0] - sides[1])).T

    return jax.tree.map(quotient, jax.vmap(function)(points))


def _along(derivative: Array, change: Array) -> Array:
    return jnp.tensordot(derivative, change, change.ndim, precision=lax.Precision.HIGHEST)
