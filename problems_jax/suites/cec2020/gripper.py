"""A robot gripper, RC24. Its objective holds two searches of its own, along the actuator's stroke."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from problems_jax.suites.cec2020.common import define
from problems_jax.suites.definition import Outputs, like, values

_STROKE = 99.9999
_PUSH = 100
_IMPOSSIBLE = 1e4  # the organisers' value for whatever depends on links that cannot meet
_GOLDEN = (3 - math.sqrt(5)) / 2


class _Bracket(NamedTuple):
    low: Array
    high: Array
    points: Array  # the best so far, the second best, and the second best before that
    heights: Array
    step: Array
    earlier_step: Array


def _brent(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """A local minimiser by Brent's method, to the tolerance of MATLAB's fminbnd.

    The published results include that method's error, and its choice among local minima.
    """

    def tolerance(bracket: _Bracket) -> Array:
        return 2**-26 * jnp.abs(bracket.points[0]) + 1e-4 / 3

    def is_wide(bracket: _Bracket) -> Array:
        best = bracket.points[0]
        return jnp.maximum(best - bracket.low, bracket.high - best) > 2 * tolerance(bracket)

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, points, heights, last_step, earlier_step = bracket
        best, second, third = points
        least = tolerance(bracket)
        larger_side = jnp.where(best < (low + high) / 2, high, low) - best

        r = (best - second) * (heights[0] - heights[2])
        q = (best - third) * (heights[0] - heights[1])
        to_vertex = ((best - third) * q - (best - second) * r) / (2 * (r - q))
        room = jnp.minimum(best + to_vertex - low, high - best - to_vertex)
        shrinks = (jnp.abs(earlier_step) > least) & (jnp.abs(to_vertex) < jnp.abs(earlier_step) / 2)
        parabolic = shrinks & (room > 0)
        to_vertex = jnp.where(room < 2 * least, least * jnp.sign(larger_side), to_vertex)
        step = jnp.where(parabolic, to_vertex, _GOLDEN * larger_side)

        trial = best + jnp.where(step < 0, -1, 1) * jnp.maximum(jnp.abs(step), least)
        height = function(trial)
        improves = height <= heights[0]
        is_second = (height <= heights[1]) | (second == best)
        is_third = (height <= heights[2]) | (third == best) | (third == second)
        place = jnp.where(improves, 0, jnp.where(is_second, 1, jnp.where(is_third, 2, 3)))

        def insert(new: Array, old: Array) -> Array:
            rank = jnp.arange(3)
            return jnp.where(rank < place, old, jnp.where(rank == place, new, jnp.roll(old, 1)))

        edge = jnp.where(improves, best, trial)
        raises_low = improves == (trial >= best)
        return _Bracket(
            low=jnp.where(raises_low, edge, low),
            high=jnp.where(raises_low, high, edge),
            points=insert(trial, points),
            heights=insert(height, heights),
            step=step,
            earlier_step=jnp.where(parabolic, last_step, larger_side),
        )

    first = low + _GOLDEN * (high - low)
    still = jnp.zeros_like(first)
    start = _Bracket(low, high, jnp.full(3, first), jnp.full(3, function(first)), still, still)
    return lax.while_loop(is_wide, narrow, start).points[0]


def _triangle(x: Array, travel: Array) -> tuple[Array, Array, Array]:
    """Links a and b span the gap from the actuator to the pivot, once the actuator has moved by `travel`.

    Returns the gap squared, gap·a·cos of the angle at the actuator, and whether the links can meet.
    """
    link_a, link_b, _, offset, _, reach, _ = x
    squared_gap = (reach - travel) ** 2 + offset**2
    along = (link_a**2 + squared_gap - link_b**2) / 2
    return squared_gap, along, along**2 <= link_a**2 * squared_gap


def _grip(x: Array, travel: Array) -> Array:
    """The force at the fingers: push·b·sin(α + β) / (2c·cos α), with the angles of a and b eliminated."""
    link_a, _, finger, offset, _, reach, _ = x
    squared_gap, along, meets = _triangle(x, travel)
    across = jnp.sqrt(jnp.where(meets, link_a**2 * squared_gap - along**2, 1))
    return _PUSH * across * squared_gap / (2 * finger * (along * (reach - travel) - across * offset))


def _gripper(x: Array) -> Outputs:
    """How much the gripping force varies over the stroke, with limits on how far the fingers open."""
    link_a, link_b, finger, offset, pivot, reach, bend = x

    def extreme(sign: Array) -> Array:
        fixed = lax.stop_gradient(x)  # at an extreme, moving along the stroke changes nothing to first order
        return _grip(x, _brent(lambda travel: sign * _grip(fixed, travel), *like(x, [0, _STROKE])))

    weakest, strongest = jax.vmap(extreme)(like(x, [1, -1]))

    ends = like(x, [_STROKE, 0])
    squared_gap, along, meets = _triangle(x, ends)
    cosine = (squared_gap - along) / (link_b * jnp.sqrt(squared_gap))
    beta = jnp.arccos(jnp.where(meets, jnp.clip(cosine, -1, 1), 0)) - jnp.arctan(offset / (reach - ends))
    closed, opened = 2 * (offset + pivot + finger * jnp.sin(beta + bend))
    g = [
        jnp.where(meets[0], jnp.stack([closed - 50, -closed]), _IMPOSSIBLE),
        jnp.where(meets[1], jnp.stack([100 - opened, opened - 150]), _IMPOSSIBLE),
        reach**2 + offset**2 - (link_a + link_b) ** 2,
        link_b**2 - (link_a - offset) ** 2 - (reach - _STROKE) ** 2,
        _STROKE - reach,
    ]
    return values(jnp.where(meets.all(), strongest - weakest, _IMPOSSIBLE), g)


PROBLEMS = {
    "RC24": define(
        _gripper,
        [10, 10, 100, 0, 10, 100, 1],
        [150, 150, 200, 50, 150, 300, 3.14],
        2.5287918415,
        "Range of a robot gripper's force; 7 inequalities",
    )
}
