"""An optimum as a function of a problem's data, differentiated by the implicit function theorem."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from umoea_jax.local.interior.task import largest, scatter
from umoea_jax.sensitivity.kkt import Conditions, KktSolution, Pair
from umoea_jax.support.masking import select
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Point, Scalar

Leaves = dict[int, Array]  # some of the data, or their changes, by position
OfLeaves = Callable[[Leaves], Conditions]

_REFINEMENTS = {"float64": 2, "float32": 5}


class Optimum(NamedTuple):
    point: Pair
    f: Scalar
    bound_multipliers: Point  # on each variable's bounds: positive at the lower


class Analysis(NamedTuple):
    """All that is known of an optimum. None of it has a derivative of its own."""

    optimum: Optimum
    solution: KktSolution


class Setting(NamedTuple):
    conditions: Callable[[list[Array]], Conditions]
    arguments: tuple[int, ...]  # the data that may change, if none are being differentiated
    is_full: bool  # whether more is wanted than x. If not, the rest is not even traced


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def follow(setting: Setting, data: list[Array], found: Analysis) -> tuple[Optimum, Flag]:
    """The optimum with the derivative that it has in the data, and whether it has one.

    A derivative that is not known is NaN. But it is 0 for x when the flag is returned to say so, and for all
    of an optimum that is itself NaN.
    """
    if not setting.is_full:
        return found.optimum, found.solution.is_regular
    moving = {index: data[index] for index in setting.arguments}
    return found.optimum, _is_differentiable(_of_leaves(setting, data), found.solution, moving)


@partial(follow.defjvp, symbolic_zeros=True)  # type: ignore[arg-type]
def _follow_jvp(
    setting: Setting, primals: tuple[list[Array], Analysis], tangents: tuple[list[Array], Analysis]
) -> tuple[tuple[Optimum, Flag], tuple[Optimum, np.ndarray]]:
    data, found = primals
    changes = changes_among(tangents[0])
    moving = {index: data[index] for index in changes}
    conditions = _of_leaves(setting, data)
    solution, active = found.solution, found.solution.active
    optimum, is_differentiable = follow(setting._replace(arguments=tuple(changes)), data, found)

    def gated(is_open: Flag) -> tuple[Pair, Leaves, Leaves]:
        """What has no derivative is cut off on both sides, and so is any NaN within it."""
        stopped = *lax.stop_gradient((optimum.point, moving)), _zeros(changes)
        return select(is_open, (optimum.point, moving, changes), stopped)

    point, *moved = gated(solution.responds)
    tangent = _zeros(optimum)._replace(point=_response(conditions, solution, point, *moved))
    if setting.is_full:
        primal, change = (point, moved[0]), (tangent.point, moved[1])
        _, bound_multipliers = jax.jvp(
            lambda point, data: conditions(data).bound_multipliers(point, active), primal, change
        )
        tangent = tangent._replace(bound_multipliers=bound_multipliers)
    tangent = select(solution.responds, tangent, _zeros(optimum))
    if setting.is_full:  # by the envelope theorem, f has a derivative even where x has none
        point, *moved = gated(solution.is_stationary)
        _, f = jax.jvp(lambda data: conditions(data).lagrangian(point, active), moved[:1], moved[1:])
        tangent = tangent._replace(f=jnp.where(solution.is_stationary, f, 0))

    # Every change has a part in the NaN, so that reverse mode hands it to each input as well.
    is_unknown = ~jnp.isnan(optimum.f) & ~solution.responds
    dtype = optimum.f.dtype
    mark = _nan_if(is_unknown, _flat(changes, dtype)).sum()
    # This factor of 1 moves with the data, which makes the second derivatives NaN too.
    level = jnp.nan_to_num(_flat(moving, dtype))
    mark *= 1 + jnp.sum(level - lax.stop_gradient(level))

    def spoiled(is_spoiled: Flag, part: Array) -> Array:
        return part + _nan_if(is_unknown & is_spoiled, jnp.full_like(part, mark))

    x, c = tangent.point
    if setting.is_full:
        f = spoiled(~solution.is_stationary, tangent.f)
        tangent = Optimum(Pair(x, spoiled(is_unknown, c)), f, spoiled(is_unknown, tangent.bound_multipliers))
    else:
        tangent = tangent._replace(point=Pair(spoiled(is_unknown, x), c))
    return (optimum, is_differentiable), (tangent, np.zeros((), jax.dtypes.float0))


def changes_among(tangents: list[Array]) -> Leaves:
    """Those that are being differentiated."""
    return {
        index: change
        for index, change in enumerate(tangents)
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }


def with_leaves(data: list[Array], moved: Leaves) -> list[Array]:
    return [moved.get(index, leaf) for index, leaf in enumerate(data)]


def _of_leaves(setting: Setting, data: list[Array]) -> OfLeaves:
    return lambda moving: setting.conditions(with_leaves(data, moving))


def _flat(leaves: Leaves, dtype: np.dtype) -> Array:
    return jnp.concatenate(
        [jnp.zeros(1, dtype), *(jnp.real(a).astype(dtype).ravel() for a in leaves.values())]
    )


def _nan_if(is_unknown: Flag, change: Array) -> Array:
    """NaN for any change but zero, forward and in reverse; or else zero.

    A product with NaN would also spoil the gradient of a batch whose loss masks this instance out.
    """

    def spoiled(_: object, change: Array) -> Array:
        return jnp.where(is_unknown & (change != 0), jnp.nan, jnp.zeros_like(change))

    return lax.custom_linear_solve(lambda change: change, change, spoiled, symmetric=True)


def _zeros(tree: PyTree[Array]) -> PyTree[np.ndarray]:
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), tree)


def _response(
    conditions: OfLeaves, solution: KktSolution, point: Pair, moving: Leaves, changes: Leaves
) -> Pair:
    """How the solution moves so that its equations keep holding."""
    active = solution.active

    def pair(vector: Array) -> Pair:
        return Pair(*jnp.split(vector, [len(point.x)]))

    def product(vector: Array) -> Array:
        _, change = jax.jvp(lambda at: conditions(moving).residual(at, active), (point,), (pair(vector),))
        return jnp.concatenate(change)

    def solve(product: Callable[[Array], Array], goal: Array) -> Array:
        """Refined against the functions themselves, which know more digits than their Hessian does."""

        def refine(_: int, step: Array) -> Array:
            return step + jnp.concatenate(solution.inverse.times(pair(goal - product(step))))

        return lax.fori_loop(0, _REFINEMENTS[goal.dtype.name], refine, jnp.zeros_like(goal))

    _, forcing = jax.jvp(lambda data: conditions(data).residual(point, active), (moving,), (changes,))
    # The solve is differentiated through the matrix's product, which makes higher derivatives right.
    # It gets one vector, as JAX 0.10 cannot transpose a solve of which one part is constant.
    step = pair(lax.custom_linear_solve(product, -jnp.concatenate(forcing), solve, symmetric=True))
    _, x = jax.jvp(lambda x, data: conditions(data).place(x, active), (point.x, moving), (step.x, changes))
    return Pair(x, step.c)


def _is_differentiable(conditions: OfLeaves, solution: KktSolution, moving: Leaves) -> Flag:
    """Redundant constraints must also move together. If some change parts them, the optimum has a corner."""
    point, active, inverse, rows = solution[:4]
    here = conditions(moving)
    eps = float(jnp.finfo(rows.dtype).eps)

    def sides(x: Point, data: Leaves) -> Array:
        at = conditions(data)
        return jnp.concatenate([at.values(at.inside(x))[1:], x - at.lower, x - at.upper])

    def stay(shift: Array, step: Point) -> Flag:
        """Whether a step that makes up for the active sides' shift does so for the redundant ones."""
        # Rounding in the largest entries of the step reaches the others.
        reach = jnp.abs(step) + eps**0.5 * solution.size * largest(jnp.abs(step) / solution.size)
        gap = shift + jnp.concatenate([dot(rows, step), step, step])
        size = jnp.abs(shift) + jnp.concatenate([dot(jnp.abs(rows), reach), reach, reach])
        return jnp.all(~solution.redundant | (jnp.abs(gap) <= eps**0.4 * size))

    def moves_together(is_relative: Flag) -> Flag:
        changes = {
            index: scatter(a.shape, a.dtype, index) * jnp.where(is_relative, jnp.abs(a), 1).astype(a.dtype)
            for index, a in moving.items()
        }
        _, shift = jax.jvp(partial(sides, point.x), (moving,), (changes,))
        return stay(shift, _response(conditions, solution, point, moving, changes).x)

    # Curves that only touch part at second order, along a direction that keeps to them all.
    tilt = scatter(point.x.shape, rows.dtype, 0) / solution.size
    along = inverse.times(Pair(tilt, jnp.zeros_like(point.c))).x * (active.rows.sum() < (~active.held).sum())
    _, bend = jax.jvp(
        lambda x: jax.jvp(lambda x: sides(x, moving), (x,), (along,))[1], (here.inside(point.x),), (along,)
    )
    bends_together = stay(bend, -inverse.times(Pair(0 * tilt, bend[: len(rows)])).x)
    return solution.is_regular & bends_together & jax.vmap(moves_together)(jnp.array([False, True])).all()
