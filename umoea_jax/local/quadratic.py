"""The quadratic subproblem of SQP:  min gᵀd + ½ dᵀBd  subject to  low ≤ (A d, d) ≤ high.

It is solved by the method of multipliers, with Newton steps on the piecewise quadratic augmented
Lagrangian. Unlike a general QP library this starts warm (one linear solve is usual), takes B in
limited-memory form, and answers dependent or contradictory constraints with a least-squares step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from umoea_jax.local.curvature import Curvature
from umoea_jax.support.kernels import computed_once, in_one_kernel, total
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Count, Flag, Point, Scalar

PerRow: TypeAlias = Float[Array, " m+D"]  # the rows of A, then the bounds

_FULL_STEPS = 3  # guesses of the active set, before the line search that guarantees progress
_MAX_STEPS = 60
_MAX_PASSES = 3


class Solution(NamedTuple):
    step: Point
    multipliers: PerRow  # of A's rows, then of the bounds; positive at `high`, negative at `low`
    consistent: Flag  # whether the constraints could all be met


def solve_quadratic(
    curvature: Curvature,
    gradient: Point,
    rows: Float[Array, "m D"],
    low: PerRow,
    high: PerRow,
    multipliers: PerRow,
) -> Solution:
    """`multipliers` is a first guess."""
    m = len(rows)
    eps = float(jnp.finfo(gradient.dtype).eps)
    stiffness = eps**-0.38  # leaves the Cholesky factor more than half of the digits
    scale = curvature.diagonal() + jnp.abs(gradient)
    reach = jnp.concatenate([total(rows**2 / scale), 0.01 / scale])
    penalty = jnp.where((reach > 0) & jnp.isfinite(reach), stiffness / reach, 0)
    ridge = 4 * eps * stiffness * scale

    def image(d: Point) -> PerRow:
        return jnp.concatenate([total(rows * d), d])

    def hessian_times(d: Point) -> Point:
        return curvature.times(d) + ridge * d

    def forces(position: PerRow, guess: PerRow) -> PerRow:
        """The multipliers that the augmented Lagrangian implies at `position`."""
        above = guess + penalty * (position - high)
        below = guess + penalty * (position - low)
        return jnp.where(above > 0, above, jnp.where(below < 0, below, 0)) * (penalty > 0)

    def line_search(d: Point, p: Point, guess: PerRow) -> Scalar:
        """The exact minimum along p: the slope is piecewise linear, so bisect over its corners."""
        position = image(d)
        speed = image(p)
        start = total((gradient + hessian_times(d)) * p)
        bend = total(hessian_times(p) * p)

        def slope(t: Scalar) -> Scalar:
            return start + t * bend + total(speed * forces(position + t * speed, guess))

        corners = ((jnp.stack([low, high]) - guess / penalty - position) / speed).ravel()
        corners = jnp.concatenate(
            [jnp.arange(2, dtype=d.dtype), jnp.where((corners > 0) & (corners < 1), corners, 1)]
        )
        nth_corner = _in_rising_order(corners)

        def halve(_: int, ends: Int[Array, " 2"]) -> Int[Array, " 2"]:
            middle = (ends[0] + ends[1]) // 2
            return jnp.where(jnp.arange(2) == (slope(nth_corner(middle)) > 0), middle, ends)

        places = lax.fori_loop(0, len(corners).bit_length(), halve, jnp.array([0, len(corners) - 1]))
        ends = jax.vmap(nth_corner)(places)
        before = slope(ends[0])
        after = slope(ends[1])
        return ends[0] + (ends[1] - ends[0]) * jnp.where(
            after > 0, jnp.clip(before / (before - after), 0, 1), 1
        )

    def newton(state: tuple[Solution, Count, Count]) -> tuple[Solution, Count, Count]:
        (d, guess, _), steps, passes = state
        force = forces(image(d), guess)
        active = jnp.where(force != 0, penalty, 0)
        slope = gradient + hessian_times(d) + dot(force[:m], rows) + force[m:]
        p = -curvature.solve(ridge + active[m:], jnp.sqrt(active[:m, None]) * rows, slope)
        implied = forces(image(d + p), guess)
        solved = jnp.all(jnp.sign(implied) == jnp.sign(force))
        d += p * lax.cond(
            solved | (steps < _FULL_STEPS), lambda: jnp.ones((), d.dtype), lambda: line_search(d, p, guess)
        )
        # Each pass moves the multipliers; the constraints' residual is that move over the penalty.
        residual = jnp.max(jnp.where(penalty > 0, (implied - guess) ** 2 / penalty, 0)) / stiffness
        met = solved & (residual <= 1e-8 * total(scale * d**2) + eps**2 * total(scale))
        return Solution(d, jnp.where(solved, implied, guess), met), steps + 1, passes + solved

    def unfinished(state: tuple[Solution, Count, Count]) -> Array:
        solution, steps, passes = state
        return (
            ~solution.consistent
            & (steps < _MAX_STEPS)
            & (passes < _MAX_PASSES)
            & jnp.isfinite(solution.step[0])
        )

    first = Solution(jnp.zeros_like(gradient), multipliers, jnp.array(False))
    (d, found, consistent), _, passes = lax.while_loop(
        unfinished, newton, (first, jnp.int32(0), jnp.int32(0))
    )
    found = jnp.where(passes > 0, found, forces(image(d), found))
    d = jnp.where(found[m:] > 0, high[m:], jnp.where(found[m:] < 0, low[m:], jnp.clip(d, low[m:], high[m:])))
    return Solution(d, found, consistent)


def _in_rising_order(values: Float[Array, " n"]) -> Callable[[Count], Scalar]:
    """The kth smallest, as a function of k. A kernel cannot sort, so there ranks are counted."""
    if in_one_kernel() and len(values) <= 512:
        smaller = computed_once(jnp.sum(values < values[:, None], axis=1))
        return lambda k: jnp.max(jnp.where(smaller <= k, values, -jnp.inf))
    return lax.sort(values, is_stable=False).__getitem__
