"""BFGS estimates B of the Lagrangian's Hessian: a dense matrix, or a few recent steps for large problems."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag, cho_solve
from jaxtyping import Float

from umoea_jax.support.kernels import computed_once, in_one_kernel, total
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Count, Point, Points, Scalar

_DENSE_UP_TO = 100
_ELIMINATED_UP_TO = 40  # variables; past that LAPACK is worth leaving the kernel for
_SOFTEST = 0.5  # the most that one step scales B down
_REMEMBERED_STEPS = 10


class Dense(NamedTuple):
    matrix: Float[Array, "D D"]

    def reset(self, scale: Scalar) -> Dense:
        return Dense(scale * jnp.eye(len(self.matrix), dtype=self.matrix.dtype))

    def times(self, v: Point) -> Point:
        return dot(self.matrix, v)

    def diagonal(self) -> Point:
        return lax.slice(self.matrix.ravel(), [0], [self.matrix.size], [len(self.matrix) + 1])

    def softened(self, step: Point, change: Point) -> Dense:
        """Scaled down if the step met less curvature than expected, which BFGS alone is slow to learn.

        This is the self-scaling of Oren and Luenberger (1974), only downward as Al-Baali (1998) advises.
        """
        ratio = total(step * change) / total(step * self.times(step))
        return Dense(self.matrix * jnp.where(ratio > 0, jnp.clip(ratio, _SOFTEST, 1), 1))

    def learn(self, step: Point, change: Point) -> Dense:
        """Meet the secant condition B·step = change; their product must be positive."""
        old = self.times(step)
        added = jnp.outer(change, change / total(step * change))
        return Dense(self.matrix + added - jnp.outer(old, old / total(step * old)))

    def solve(self, diagonal: Point, rows: Float[Array, "m D"], rhs: Point) -> Point:
        """(B + diag(diagonal) + rowsᵀ rows)⁻¹ rhs."""
        system = self.matrix + jnp.diag(diagonal) + dot(rows.T, rows)
        if in_one_kernel() and len(rhs) <= _ELIMINATED_UP_TO:
            return _by_elimination(system, rhs)
        return _by_cholesky(system, rhs)


class Limited(NamedTuple):
    """The compact form B = δI − Wᵀ N⁻¹ W of Byrd, Nocedal and Schnabel (1994). Unused rows are zero."""

    scale: Scalar  # δ
    steps: Points
    changes: Points

    def reset(self, scale: Scalar) -> Limited:
        return Limited(scale, jnp.zeros_like(self.steps), jnp.zeros_like(self.changes))

    def times(self, v: Point) -> Point:
        w, middle = self._compact()
        return self.scale * (v - dot(jnp.linalg.solve(middle, dot(w, v)), w))

    def diagonal(self) -> Point:
        """Only its size: the one scale δ."""
        return jnp.full(self.steps.shape[1], self.scale)

    def softened(self, step: Point, change: Point) -> Limited:
        """Unchanged: each step sets δ anew."""
        return self

    def learn(self, step: Point, change: Point) -> Limited:
        length = jnp.linalg.norm(step)
        steps = jnp.concatenate([self.steps[1:], step[None] / length])
        changes = jnp.concatenate([self.changes[1:], change[None] / length])
        return Limited(total(change**2) / total(step * change), steps, changes)

    def solve(self, diagonal: Point, rows: Float[Array, "m D"], rhs: Point) -> Point:
        """As for `Dense`, by the Woodbury identity."""
        w, middle = self._compact()
        u = jnp.concatenate([w, rows / jnp.sqrt(self.scale)])
        inverse = 1 / (1 + diagonal / self.scale)
        core = block_diag(-middle, jnp.eye(len(rows), dtype=u.dtype)) + dot(u * inverse, u.T)
        return inverse * (rhs - dot(jnp.linalg.solve(core, dot(u, inverse * rhs)), u)) / self.scale

    def _compact(self) -> tuple[Array, Array]:
        """W and N for B/δ."""
        steps = self.steps
        changes = self.changes / self.scale
        products = dot(steps, changes.T)
        unused = jnp.diag(jnp.diagonal(products) == 0)
        below = jnp.tril(products, -1)
        on = jnp.diag(jnp.diagonal(products))
        middle = jnp.block([[dot(steps, steps.T) + unused, below], [below.T, -on - unused]])
        return jnp.concatenate([steps, changes]), middle


Curvature = Dense | Limited


def blank_curvature(x: Point, constraints: int) -> Curvature:
    dim = len(x)
    if dim <= max(_DENSE_UP_TO, 2 * constraints):
        return Dense(jnp.eye(dim, dtype=x.dtype))
    unused = jnp.zeros((_REMEMBERED_STEPS, dim), x.dtype)
    return Limited(jnp.ones((), x.dtype), unused, unused)


def damped(curvature: Curvature, step: Point, change: Point) -> Point:
    """Powell's damping: the change of gradient, mixed with the expected one until B stays positive."""
    expected = curvature.times(step)
    old = total(step * expected)
    new = total(step * change)
    return change + jnp.where(new < 0.2 * old, 1 - 0.8 * old / (old - new), 0) * (expected - change)


@jax.jit  # written in line, its call to LAPACK reaches XLA 0.12 malformed in some programs
def _by_cholesky(matrix: Float[Array, "D D"], rhs: Point) -> Point:
    return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), rhs)


def _by_elimination(matrix: Float[Array, "D D"], rhs: Point) -> Point:
    """Gaussian elimination, which needs no pivoting on a positive definite matrix. Any other gives NaN."""
    dim = len(rhs)
    index = jnp.arange(dim)
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def eliminate(k: Count, rows: Float[Array, "D D+1"]) -> Float[Array, "D D+1"]:
        row = computed_once(at(rows, k))
        # What is left of the matrix stays symmetric, so its column is this row.
        factors = jnp.where(index > k, row[:-1] / jnp.where(at(row, k) > 0, at(row, k), jnp.nan), 0)
        return rows - computed_once(factors)[:, None] * row

    rows = lax.fori_loop(0, dim, eliminate, jnp.column_stack([matrix, rhs]))

    def substitute(step: Count, x: Point) -> Point:
        k = dim - 1 - step
        row = at(rows, k)
        pivot = jnp.where(at(row, k) > 0, at(row, k), jnp.nan)
        return jnp.where(index == k, (row[-1] - total(row[:-1] * x)) / pivot, x)

    return lax.fori_loop(0, dim, substitute, jnp.zeros_like(rhs))
