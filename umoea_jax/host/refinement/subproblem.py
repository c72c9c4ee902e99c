"""The quadratic programme of one step, in which a row may be broken at a penalty.

DAQP, a dense active-set method, goes first: it starts warm and is exact at a vertex. PIQP, a sparse proximal
interior method, takes what is large, contradictory or too degenerate for it.
"""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np
from scipy import sparse

from umoea_jax.host.refinement import interior_point
from umoea_jax.host.refinement.arrays import HostMask, Matrix, Vector, largest, times
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.hessian import LowRank

DENSE_UP_TO = 250  # variables
_FAR = 1e20

# DAQP's codes
_ACTIVE_ABOVE = 1
_ACTIVE_BELOW = 3
_DEPENDENT_START = -6


class Step(NamedTuple):
    """The answer. A multiplier is positive at an upper limit, and negative at a lower one."""

    d: Vector
    multipliers: Vector  # of the bounds, then of the rows
    broken: bool
    work: float


class ElasticQp(NamedTuple):
    """Minimise ½ dᵀ(hessian + diag(ridge))d + gradient·d + elastic_weight·(rows @ d outside limits).

    d stays in the box.
    """

    hessian: Matrix | LowRank
    ridge: Vector
    gradient: Vector
    rows: Matrix
    limits: Range
    box: Range
    elastic_weight: Vector
    tolerance: float

    def solve(self, guess: Vector | None = None) -> Step | None:
        """`guess` holds the multipliers of a similar programme. None if both solvers fail."""
        return self._on_reachable_rows(guess, elastic=True)

    def solve_unbroken(self, guess: Vector | None) -> Step | None:
        """The same, but a small programme gets the cheaper solver alone."""
        return self._on_reachable_rows(guess, elastic=isinstance(self.hessian, LowRank))

    def _on_reachable_rows(self, guess: Vector | None, elastic: bool) -> Step | None:
        """Leave out the rows that hold everywhere in the box."""
        if not (np.isfinite(self.rows).all() and np.isfinite(self.gradient).all()):
            return None
        middle = times(self.rows, self.box.upper + self.box.lower) / 2
        span = times(np.abs(self.rows), self.box.upper - self.box.lower) / 2
        reachable = (middle + span > self.limits.upper) | (middle - span < self.limits.lower)
        kept = np.concatenate([np.ones(len(self.gradient), bool), reachable])
        smaller = self._replace(
            rows=self.rows[reachable],
            limits=self.limits.take(reachable),
            elastic_weight=self.elastic_weight[reachable],
        )
        step = smaller._by_active_set(None if guess is None else guess[kept])
        if step is None and elastic:
            step = smaller._by_interior_point()
        if step is None:
            return None
        multipliers = np.zeros(len(kept))
        multipliers[kept] = step.multipliers
        return step._replace(multipliers=multipliers)

    def _by_active_set(self, guess: Vector | None) -> Step | None:
        """None unless every row can be met for less than its elastic weight."""
        n = len(self.gradient)
        if isinstance(self.hessian, LowRank):
            return None
        # DAQP's tolerances are absolute, and suit a Hessian with ones on its diagonal.
        hessian = self.hessian + np.diag(self.ridge)
        unit = hessian.diagonal() ** -0.5
        lower = np.maximum(np.concatenate([self.box.lower / unit, self.limits.lower]), -1e30)
        upper = np.minimum(np.concatenate([self.box.upper / unit, self.limits.upper]), 1e30)
        sense = np.zeros(len(lower), np.int32)
        if guess is not None:
            sense[guess > 0] = _ACTIVE_ABOVE
            sense[guess < 0] = _ACTIVE_BELOW
        d, _, status, info = daqp.solve(
            hessian * unit * unit[:, None],
            self.gradient * unit,
            np.ascontiguousarray(self.rows * unit),
            upper,
            lower,
            sense,
            primal_tol=self.tolerance,
            iter_limit=10 * (n + 10),
            eps_prox=0,
        )
        d = d * unit
        multipliers = info["lam"]
        multipliers[:n] /= unit
        if status == _DEPENDENT_START and guess is not None:
            return self._by_active_set(None)
        if status < 1 or not np.isfinite(d).all():
            return None
        if (np.abs(multipliers[n:]) > self.elastic_weight).any():
            return None
        miss = max(largest(self.limits.excess(times(self.rows, d))), largest(self.box.excess(d)))
        if miss > 100 * self.tolerance + 1e-4 * largest(d):
            return None
        d = np.where(multipliers[:n] > 0, self.box.upper, np.where(multipliers[:n] < 0, self.box.lower, d))
        return Step(self.box.clip(d), multipliers, False, 1 + n * n * (n + len(self.rows)) / 1e6)

    def _by_interior_point(self) -> Step | None:
        n = len(self.gradient)
        low, high = self.limits
        curvature, coupling = _lifted(self.hessian, self.ridge)
        lifted = curvature.size
        equal = low == high

        # Each finite side of a row gets a slack.
        over = np.flatnonzero(high < _FAR)
        under = np.flatnonzero(low > -_FAR)
        slack_rows = np.concatenate([over, under])
        signs = np.concatenate([-np.ones(len(over)), np.ones(len(under))])
        size = lifted + len(slack_rows)
        entries = _Entries.of(self.rows).plus(slack_rows, np.arange(lifted, size), signs)
        equalities = entries.take(equal)
        equalities = equalities.plus(coupling.row + equal.sum(), coupling.column, coupling.value)

        unbounded = np.full(lifted - n, np.inf)
        # An unfinished answer is still a step, which the line search will judge.
        result = interior_point.solve(
            curvature.matrix(size, size),
            np.concatenate([self.gradient, np.zeros(lifted - n), self.elastic_weight[slack_rows]]),
            equalities.matrix(equal.sum() + coupling.size, size),
            np.concatenate([high[equal], np.zeros(coupling.size)]),
            entries.take(~equal).matrix((~equal).sum(), size),
            _far_as_infinite(low[~equal]),
            _far_as_infinite(high[~equal]),
            np.concatenate([_far_as_infinite(self.box.lower), -unbounded, np.zeros(len(slack_rows))]),
            np.concatenate([_far_as_infinite(self.box.upper), unbounded, np.full(len(slack_rows), np.inf)]),
        )
        if not np.isfinite(result.x).all():
            return None
        of_rows = np.zeros(len(low))
        of_rows[equal] = result.of_equalities[: equal.sum()]
        of_rows[~equal] = result.of_inequalities
        of_bounds = result.of_bounds[:n]

        # The iterates stay inside, so what is active shows only in a multiplier that outweighs its slack.
        d = self.box.clip(result.x[:n])
        reached = times(self.rows, d)
        of_rows *= np.abs(of_rows) > np.minimum(high - reached, reached - low)
        gap = np.where(of_bounds > 0, self.box.upper, self.box.lower) - d
        of_bounds *= np.abs(of_bounds) > np.abs(gap)
        d = np.where((of_bounds != 0) & (np.abs(gap) < 1e-9), d + gap, d)
        of_rows = np.clip(of_rows, -self.elastic_weight, self.elastic_weight)
        broken = bool((np.abs(of_rows) > 0.99 * self.elastic_weight).any())
        work = 2.5 + result.iterations * (len(entries.value) + len(curvature.value) + 4 * size) / 8e3
        return Step(d, np.concatenate([of_bounds, of_rows]), broken, work)


class _Entries(NamedTuple):
    """A sparse matrix of `size` rows. SciPy's own operations would cost more than a small solve."""

    row: np.ndarray
    column: np.ndarray
    value: Vector
    size: int

    @classmethod
    def of(cls, matrix: Matrix) -> _Entries:
        row, column = np.nonzero(matrix)
        return cls(row, column, matrix[row, column], len(matrix))

    def plus(self, row: np.ndarray, column: np.ndarray, value: Vector) -> _Entries:
        return _Entries(
            np.append(self.row, row), np.append(self.column, column), np.append(self.value, value), self.size
        )

    def take(self, rows: np.ndarray) -> _Entries:
        kept = rows[self.row]
        return _Entries(
            (np.cumsum(rows) - 1)[self.row[kept]], self.column[kept], self.value[kept], rows.sum()
        )

    def matrix(self, height: int, width: int) -> sparse.csc_matrix:
        order = np.lexsort((self.row, self.column))
        starts = np.searchsorted(self.column[order], np.arange(width + 1)).astype(np.int32)
        return sparse.csc_matrix(
            (self.value[order], self.row[order].astype(np.int32), starts), (height, width)
        )


def _lifted(hessian: Matrix | LowRank, ridge: Vector) -> tuple[_Entries, _Entries]:
    """The upper triangle of a sparse convex form, and the equalities that tie its extra variables to d.

    With e = Rd, the low-rank form is the least of |e − Qz|² + yᵀMy over z, where y = Qᵀe.
    """
    if not isinstance(hessian, LowRank):
        return _Entries.of(np.triu(hessian + np.diag(ridge))), _Entries.of(np.zeros((0, 0)))
    root, basis, core = hessian
    n, k = basis.shape
    spread = root[:, None] * basis
    cross = _Entries.of(-spread)
    inner = _Entries.of(np.triu(core))
    diagonal = np.arange(n + k)
    form = _Entries(diagonal, diagonal, np.concatenate([root**2 + ridge, np.ones(k)]), n + 2 * k)
    form = form.plus(cross.row, cross.column + n, cross.value)
    form = form.plus(inner.row + n + k, inner.column + n + k, inner.value)
    return form, _Entries.of(spread.T).plus(np.arange(k), np.arange(k) + n + k, -np.ones(k))


def _far_as_infinite(limits: Vector) -> Vector:
    return np.where(np.abs(limits) < _FAR, limits, np.copysign(np.inf, limits))


def no_curvature(n: int) -> Matrix | LowRank:
    """A Hessian of zeros, in the form that suits its size."""
    return np.zeros((n, n)) if n <= DENSE_UP_TO else LowRank(np.zeros(n), np.zeros((n, 0)), np.zeros((0, 0)))


def normalised(rows: Matrix) -> tuple[Matrix, Vector, HostMask]:
    """The rows that are not zero, each over its largest entry; those entries; and a mask of such rows."""
    size = np.abs(rows).max(1)
    movable = size > 0
    size[~movable] = 1
    return (rows / size[:, None])[movable], size, movable
