"""Cholesky's method. In a kernel a small matrix takes plain loops, as LAPACK would split the kernel."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Float

from umoea_jax.support.jax_internals import KNOWN_XLA
from umoea_jax.support.kernels import in_one_kernel

_SMALL = 48


def factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower one. Its last entry is NaN unless the matrix is positive."""
    if not _is_plain(matrix):
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False)  # in LAPACK's order
    places = np.arange(len(matrix), dtype=np.int32)

    def eliminate(j: Array, upper: Array) -> Array:
        pivot = _at(row := _at(upper, j), j)
        row = jnp.where(places < j, 0, row / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan)))
        return jnp.where(places[:, None] == j, row, upper - jnp.outer(row, row))

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, matrix).T


def solve(lower: Float[Array, "n n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """With a `factor`."""
    if not _is_plain(lower):
        return cho_solve((lower, True), b)
    n = len(b)
    sweeps = jnp.concatenate([lower.T, lower[::-1]])  # forward, and then back

    def substitute(step: Array, x: Array) -> Array:
        j, row = jnp.minimum(step, 2 * n - 1 - step), _at(sweeps, step)
        known = _at(x, j) / _at(row, j)
        return jnp.where(np.arange(n) == j, known, x - known * row)

    return lax.fori_loop(np.int32(0), np.int32(2 * n), substitute, b)


def _is_plain(matrix: Array) -> bool:
    return KNOWN_XLA and in_one_kernel() and len(matrix) <= _SMALL


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
