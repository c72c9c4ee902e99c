"""Damped, self-scaling BFGS (Powell, 1978; Al-Baali, 1998), as a full matrix or from the latest steps."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from umoea_jax.host.refinement.arrays import Matrix, Vector, dot, times

_MEMORY = 6  # steps; each adds two dense columns to a sparse subproblem
_LEAST_SCALING = 0.5  # one step scales the whole matrix by no less
_DAMPING = 0.2  # Powell's: the curvature along a step keeps at least this share


class LowRank(NamedTuple):
    """The matrix R (I − QQᵀ + Q M Qᵀ) R, with R = diag(root), Q = basis (orthonormal) and M = core."""

    root: Vector
    basis: Matrix
    core: Matrix


class DenseBfgs:
    def __init__(self, diagonal: Vector) -> None:
        self.matrix = np.diag(diagonal)

    def times(self, step: Vector) -> Vector:
        return times(self.matrix, step)

    def rescale(self, factor: float) -> None:
        self.matrix *= factor

    def add(self, step: Vector, change: Vector) -> None:
        product = self.times(step)
        gain = change / np.sqrt(dot(step, change))
        loss = product / np.sqrt(dot(step, product))
        matrix = self.matrix + gain[:, None] * gain - loss[:, None] * loss
        if np.isfinite(matrix).all() and (matrix.diagonal() > 0).all():
            self.matrix = matrix


class LimitedMemoryBfgs:
    """The latest steps on top of a diagonal, which learns from all (Gilbert and Lemaréchal, 1989)."""

    def __init__(self, diagonal: Vector) -> None:
        self._diagonal = diagonal
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)
        self.matrix = LowRank(np.sqrt(diagonal), np.zeros((len(diagonal), 0)), np.zeros((0, 0)))

    def times(self, step: Vector) -> Vector:
        root, basis, core = self.matrix
        within = times(basis.T, root * step)
        return root * (root * step + times(basis, times(core, within) - within))

    def rescale(self, factor: float) -> None:
        self._diagonal = self._diagonal * factor
        self.matrix = self.matrix._replace(root=np.sqrt(self._diagonal))

    def add(self, step: Vector, change: Vector) -> None:
        seen = dot(step, change)
        diagonal = self._diagonal * np.clip(seen / dot(step, self._diagonal * step), 0.1, 10)
        product = diagonal * step
        diagonal = np.maximum(diagonal + change**2 / seen - product**2 / dot(step, product), 0.1 * diagonal)
        if not np.isfinite(diagonal).all():
            return
        self._diagonal = diagonal
        self._pairs.append((step, change))
        root = np.sqrt(diagonal)
        pairs = [(root * s, y / root) for s, y in self._pairs]
        basis = _orthonormal([vector for pair in pairs for vector in pair])
        core = DenseBfgs(np.ones(len(basis)))
        for s, y in pairs:
            core.add(times(basis, s), times(basis, y))
        self.matrix = LowRank(root, basis.T, core.matrix)


def bfgs_update(hessian: DenseBfgs | LimitedMemoryBfgs, step: Vector, change: Vector, first: bool) -> None:
    """Take in that the Lagrangian's gradient changed by `change` over `step`."""
    product = hessian.times(step)
    expected = dot(step, product)
    seen = dot(step, change)
    if not (expected > 0 and np.isfinite(seen)):
        return
    ratio = seen / expected
    if ratio <= 0:
        # A convex matrix cannot follow this, and Powell's damping would make it stiff across the step.
        hessian.rescale(_LEAST_SCALING)
        hessian.add(step, _DAMPING * _LEAST_SCALING * product)
        return
    # The first step only shows the matrix's size (Shanno and Phua).
    factor = max(ratio, 0.01) if first else min(max(ratio, _LEAST_SCALING), 1.0)
    hessian.rescale(factor)
    ratio /= factor
    share = 1.0 if ratio >= _DAMPING else (1 - _DAMPING) / (1 - ratio)
    hessian.add(step, share * change + (1 - share) * factor * product)


def _orthonormal(vectors: list[Vector]) -> Matrix:
    """Rows that span the vectors, by Gram and Schmidt's method applied twice."""
    rows = np.zeros((0, len(vectors[0])))
    for vector in vectors:
        rest = vector - times(rows.T, times(rows, vector))
        rest = rest - times(rows.T, times(rows, rest))
        if dot(rest, rest) > 1e-16 * dot(vector, vector):
            rows = np.vstack([rows, rest / np.sqrt(dot(rest, rest))])
    return rows
