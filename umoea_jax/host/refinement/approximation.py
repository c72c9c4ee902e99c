"""Steps by a linearised integer programme, which move integers together with what they switch.

It is outer approximation (Duran and Grossmann, 1986), with the slacks of Viswanathan and Grossmann (1990) for
rows that are not convex. Convexity is judged from the values seen so far. Only whole numbers are evaluated.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse

from umoea_jax.host.refinement.arrays import HostMask, Vector, largest, times
from umoea_jax.host.refinement.box import Range
from umoea_jax.host.refinement.incumbent import Incumbent
from umoea_jax.host.refinement.integer_programme import solve_integer_programme
from umoea_jax.host.refinement.oracle import Refining
from umoea_jax.host.refinement.protocol import EvaluatedPoint

_REACH, _LINEAR_REACH = 1e2, 1e4  # in its scales, of a variable with no bound; tangents would give it none
_TANGENTS = 30  # the latest, so that a programme stays small
_EXCLUDED = 60  # choices of integers, likewise


class _Tangent(NamedTuple):
    """Planes that touch each curved side at a point. A side is f, a g, an h, or minus an h."""

    point: EvaluatedPoint
    jacobian: sparse.csr_array
    offsets: Vector


class _Rows(NamedTuple):
    matrix: sparse.csr_array
    limits: Range


class OuterApproximation:
    """The tangents gathered so far, and the integer programmes made of them."""

    def __init__(self, incumbent: Incumbent, witnesses: list[EvaluatedPoint]) -> None:
        self._incumbent = incumbent
        self._oracle = oracle = incumbent.oracle
        self._witnesses = deque(witnesses, maxlen=4 * _TANGENTS)
        self._tangents: deque[_Tangent] = deque(maxlen=_TANGENTS)
        is_equality = oracle.task.is_equality
        self._row = np.concatenate([np.arange(1 + len(is_equality)), 1 + np.flatnonzero(is_equality)])
        self._sign = np.concatenate([np.ones(1 + len(is_equality)), -np.ones(is_equality.sum())])
        self._is_inequality = np.concatenate([[False], ~is_equality])[self._row]
        self._exhausted_at = np.nan
        self.convex = True  # as far as the points so far show

    @property
    def exhausted(self) -> bool:
        """Whether the model looks convex, and the tangents leave no better choice of integers."""
        return self._exhausted_at == self._incumbent.f

    def add_tangents(self, point: EvaluatedPoint) -> Refining[None]:
        """Add the tangents at a point, which becomes the centre of the next programme."""
        if not point.finite:
            return
        jacobian = yield from self._oracle.jacobian(point, self._oracle.box.free)
        jacobian = jacobian * self._oracle.box.free
        offsets = point.values - times(jacobian, point.x)
        offsets[np.abs(offsets) < 1e-13 * times(np.abs(jacobian), np.abs(point.x))] = 0
        signed = sparse.csr_array(jacobian[self._row] * self._sign[:, None])
        self._tangents.append(_Tangent(point, signed, offsets[self._row] * self._sign))
        self._witnesses.append(point)

    def propose(self, box: Range, elastic_weight: float, keeps_nonconvex: bool) -> Vector | None:
        """The best untried point of the box by the tangents, or None.

        Args:
            elastic_weight: of breaking a tangent that may be wrong, in sizes of f for each size of its row.
            keeps_nonconvex: whether to keep tangents of nonconvex rows that no known point contradicts.
        """
        if not self._tangents:
            return None
        oracle = self._oracle
        centre = self._tangents[-1]
        scale = oracle.scale(centre.point.x)
        convex, kept = self._judge_tangents(keeps_nonconvex)
        doubted = np.flatnonzero(~convex[1:]) + 1
        size = np.asarray(abs(centre.jacobian * scale).max(axis=1).todense()).ravel()
        size[size == 0] = 1.0
        f_unit = max(abs(centre.point.f), 1e-3 * size[0]) * 1e-2

        # The variables are x, then f, then a slack for each doubted side.
        extra = sparse.csr_array(
            (-np.append(f_unit, size[doubted] * 1e-2), (np.append(0, doubted), np.arange(1 + len(doubted)))),
            (len(convex), 1 + len(doubted)),
        )
        sides = np.concatenate([np.flatnonzero(mask) for mask in kept])
        kept_all = np.concatenate(kept)
        planes = sparse.vstack([tangent.jacobian for tangent in self._tangents], format="csr")[kept_all]
        offsets = np.concatenate([tangent.offsets for tangent in self._tangents])[kept_all]
        excluded = self._excluded()
        matrix = sparse.block_array([[planes, extra[sides]], [excluded.matrix, None]], format="csr")
        limits = np.concatenate([-offsets, excluded.limits.upper])

        reach = np.where(
            oracle.wide,
            np.where(oracle.nonlinear, _REACH, _LINEAR_REACH)
            * np.maximum(scale, 1e-2 * largest(centre.point.x)),
            np.inf,
        )
        lower = np.maximum(box.lower, box.clip(centre.point.x) - reach)
        upper = np.minimum(box.upper, box.clip(centre.point.x) + reach)
        self.convex = certain = bool(convex.all())
        cutoff = self._incumbent.cutoff / f_unit if certain else np.inf
        columns = Range(
            np.concatenate([lower, [-np.inf], np.zeros(len(doubted))]),
            np.concatenate([upper, [cutoff], np.full(len(doubted), np.inf)]),
        )
        cost = np.concatenate(
            [np.zeros(len(lower)), [1.0], np.full(len(doubted), 1e-2 * elastic_weight * size[0] / f_unit)]
        )
        is_integer = np.concatenate([oracle.is_integer, np.zeros(1 + len(doubted), bool)])
        units = np.append(np.where(oracle.is_integer, 1, scale), np.ones(1 + len(doubted)))
        answer = solve_integer_programme(cost, matrix, limits, columns, is_integer, units)
        oracle.work += answer.work
        everywhere = (box.lower <= oracle.tight.lower).all() and (box.upper >= oracle.tight.upper).all()
        if answer.empty and certain and everywhere and cutoff < np.inf:
            self._exhausted_at = self._incumbent.f
        elif not certain:
            self._exhausted_at = np.nan
        return None if answer.x is None else answer.x[: len(lower)]

    def _judge_tangents(self, keeps_nonconvex: bool) -> tuple[HostMask, list[HostMask]]:
        """Which sides look convex, and which sides of each tangent to use."""
        points = np.array([point.x for point in self._witnesses]).T
        values = np.array([point.values for point in self._witnesses]).T[self._row] * self._sign[:, None]
        nonlinear = self._oracle.nonlinear_rows[self._row]
        convex = np.ones(len(nonlinear), bool)
        harmless = []
        for tangent in self._tangents:
            heights = tangent.jacobian @ points + tangent.offsets[:, None]
            error = 1e-6 * (abs(tangent.jacobian) @ np.abs(points) + np.abs(tangent.offsets[:, None])) + 1e-12
            convex &= ~(heights > values + error).any(1) | ~nonlinear
            harmless.append(
                ~((heights > error) & (values <= error)).any(1) & self._is_inequality & keeps_nonconvex
            )
        kept = [nonlinear & (convex | mask) for mask in harmless]
        kept[-1] = np.ones(len(nonlinear), bool)
        return convex, kept

    def _excluded(self) -> _Rows:
        """Rows that rule out the latest choices tried. A row can do so only for a corner of the box."""
        oracle = self._oracle
        lower, upper = oracle.tight.take(oracle.is_integer)
        tried = np.array(list(self._incumbent.tried.values())[-_EXCLUDED:]).reshape(-1, len(lower))
        tried = tried[((tried == lower) | (tried == upper)).all(1)]
        signs = np.where(tried == upper, 1.0, -1.0) * (lower < upper)
        matrix = np.zeros((len(tried), len(oracle.is_integer)))
        matrix[:, oracle.is_integer] = signs
        return _Rows(
            sparse.csr_array(matrix), Range(np.full(len(tried), -np.inf), (signs * tried).sum(1) - 1)
        )
