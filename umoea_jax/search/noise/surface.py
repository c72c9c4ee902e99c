"""Quadratic response surfaces (Box and Wilson, 1951), fitted by least squares, and their best points.

Points that share their random numbers form a block, as in a randomised block design. Only the differences
within a block give the surface its shape, so whatever noise they have in common cancels.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from umoea_jax.local import interior
from umoea_jax.local.interior import Oracle, Status, Task
from umoea_jax.local.interior.task import Row, default_tol, or_one
from umoea_jax.support import cholesky
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Mask, PerConstraint, Point, Points, Values

BLOCK = 4  # points
_MOST_ITERATIONS = 60
_SIGNIFICANT = 6  # t², which noise alone passes once in 70


class Surface(NamedTuple):
    """Of f and the constraints, over the steps from `origin` in units of `radius`."""

    origin: Point
    radius: Point
    level: Row
    weights: Float[Array, "terms 1+m"]

    @classmethod
    def flat(cls, origin: Point, radius: Point, width: int, is_full: bool) -> Surface:
        """Unless it `is_full`, it has no products of two variables."""
        weights = jnp.zeros((terms_of(len(origin), is_full), width), origin.dtype)
        return cls(origin, radius, weights[0], weights)

    def steps(self, u: Points) -> Points:
        return jnp.where(self.radius > 0, (u - self.origin) / or_one(self.radius), 0)

    def values(self, step: Point) -> Row:
        return self.level + dot(self._terms(step), self.weights)

    @property
    def slopes(self) -> Row:
        """The size of each function's gradient at the origin."""
        return jnp.sum(jnp.abs(self.weights[: len(self.origin)]) / or_one(self.radius)[:, None], 0)

    def fitted(self, u: Points, values: Values, counts: Mask) -> tuple[Surface, Fit]:
        """To the rows that count, which come in whole blocks."""
        steps = jnp.where(counts[:, None], self.steps(u), 0)
        first = values[jnp.argmax(counts)]
        values = jnp.where(counts[:, None], values - first, 0)
        terms = self._terms(steps)
        x, y, higher = (_within_blocks(a, counts) for a in (terms, values, jnp.hstack([steps**3, steps**4])))
        ridge = counts.sum() * float(jnp.finfo(x.dtype).eps) ** 0.75 * jnp.eye(x.shape[1], dtype=x.dtype)
        solve = jax.vmap(partial(cholesky.solve, cholesky.factor(dot(x.T, x) + ridge)), 1, 1)
        weights = solve(dot(x.T, y))
        signal = dot(x, weights)
        level = jnp.sum(jnp.where(counts[:, None], values - dot(terms, weights), 0), 0) / counts.sum()

        # A score test of the cubic and quartic terms, which holds for noise of any size at each point.
        residuals, higher = y - signal, higher - dot(x, solve(dot(x.T, higher)))
        scores = dot(higher.T, residuals) ** 2
        is_significant = scores > _SIGNIFICANT * dot(higher.T**2, residuals**2)
        shares = scores / or_one(jnp.sum(higher**2, 0))[:, None] / or_one(jnp.sum(signal**2, 0))
        misfit = jnp.where(is_significant, shares, 0).reshape(2, len(self.origin), -1).sum(0)
        freedom = counts.sum() - counts.reshape(-1, BLOCK).any(1).sum()
        is_known = (freedom >= 1.5 * x.any(0).sum() + 2) & jnp.isfinite(weights).all()
        highest = first + jnp.max(values, 0)
        return self._replace(level=first + level, weights=weights), Fit(is_known, jnp.sqrt(misfit), highest)

    def best(self, lower: Point, upper: Point, start: Point, n_ineq: int, margins: PerConstraint) -> Point:
        """The best point between those two, with the inequalities tightened by their margins."""

        def values(step: Point) -> Row:
            return self.values(step) + jnp.append(0, margins)

        dtype = start.dtype
        tol = np.array(default_tol(dtype, False), dtype)
        task = Task(
            self.steps(lower), self.steps(upper), np.zeros(0, dtype), tol, n_ineq, len(margins) - n_ineq
        )
        oracle = Oracle(values, jax.jacfwd(values), jax.hessian(lambda z, weights: dot(weights, values(z))))
        first = task.inside(self.steps(start))
        end = lax.while_loop(
            lambda state: (state.status == Status.RUNNING) & (state.iterations < _MOST_ITERATIONS),
            lambda state: interior.step(task, oracle, state)[0],
            interior.init(task, first, values(first), True, False),
        )
        inside = jnp.clip(self.origin + end.x * self.radius, lower, upper)
        return jnp.where(end.x <= task.lower, lower, jnp.where(end.x >= task.upper, upper, inside))

    def _terms(self, steps: Points) -> Array:
        dim = steps.shape[-1]
        if len(self.weights) == 2 * dim:
            return jnp.concatenate([steps, steps**2], -1)
        first, second = np.triu_indices(dim)
        return jnp.concatenate([steps, steps[..., first] * steps[..., second]], -1)


class Fit(NamedTuple):
    is_known: Flag  # whether there were points enough
    misfit: Float[Array, "D 1+m"]  # what a quadratic clearly misses, as a share of what it explains
    highest: Row  # of the values


def terms_of(dim: int, is_full: bool) -> int:
    return dim + (dim * (dim + 1) // 2 if is_full else dim)


def _within_blocks(rows: Array, counts: Mask) -> Array:
    """Less the mean of their block. A row that does not count is 0, before and after."""
    blocks, counts = rows.reshape(-1, BLOCK, rows.shape[1]), counts.reshape(-1, BLOCK, 1)
    means = blocks.sum(1, keepdims=True) / jnp.maximum(counts.sum(1, keepdims=True), 1)
    return jnp.where(counts, blocks - means, 0).reshape(rows.shape)
