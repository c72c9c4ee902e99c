"""The ledger and logbook of a run that has no machine, in NumPy: it compiles nothing."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from umoea_jax.host.protocol import Answers, HostPoints
from umoea_jax.host.surrogate.archive import UnitCube
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Fitness
from umoea_jax.ranking.significance import is_progress, zero_level
from umoea_jax.search.budget import history_marks
from umoea_jax.search.ends import KEPT, Ends
from umoea_jax.search.outcome import History, Outcome
from umoea_jax.search.request import Request
from umoea_jax.search.space import Box
from umoea_jax.support.bounds import HORIZON, has_fallen_far


class HostLedger:
    """Of calls in their order, of which there is at least one."""

    def __init__(
        self,
        request: Request,
        box: Box,
        n_ineq: int,
        points: HostPoints,
        values: Answers,
        penalty: Float[np.ndarray, " m"] | None = None,
        bands: Mapping[bytes, Float[np.ndarray, " m"]] | None = None,
    ) -> None:
        """With a `penalty`, feasible points rank by f + penalty·|h|, as in the ledger.

        Without an `eq_tol`, a point that has no `bands` yet is measured by the others.
        """
        self._box = box
        self._request = request
        self._n_ineq = n_ineq
        self._points = points
        self._values = values
        n_eq = values.shape[1] - 1 - n_ineq
        limits = Limits.exact(n_ineq, n_eq, request.eq_tol(n_eq), request.dtype)
        self._allowance = np.tile(limits.allowance, (len(points), 1))
        cube = UnitCube(box, request.problem.variables)
        for row, point in enumerate(points if n_eq and request.problem.exact else ()):
            band = (bands or {}).get(point.tobytes())
            if band is None:
                band = cube.around(point, values[row], points, values).band(limits.is_equality).width
            self._allowance[row] = band * limits.is_equality
        sizes = np.where(limits.is_equality, np.abs(values[:, 1:]), values[:, 1:])
        self._violation = np.maximum(sizes - self._allowance, 0).sum(1)
        f = values[:, 0]
        usable = np.isfinite(f) & ~np.isnan(self._violation)
        self._feasible = usable & (self._violation == 0)
        merit = (
            f
            if penalty is None
            else f + np.where(self._feasible[:, None], sizes, 0)[:, n_ineq:] @ penalty[n_ineq:]
        )
        self._order = np.lexsort((merit, self._violation, np.isnan(f), ~usable))
        self._leaders = self._order[np.minimum.accumulate(np.argsort(self._order))]  # after each call

    @property
    def reached_target(self) -> bool:
        best = self._order[0]
        return bool(self._feasible[best] and self._values[best, 0] <= self._request.target)

    @property
    def is_stale(self) -> bool:
        is_watched = self._request.patience and self._feasible.any()
        return bool(is_watched and len(self._points) - self._last_progress() >= self._request.waiting.most)

    def outcome(self, ends: Mapping[int, bool] | None = None, answer: int | None = None) -> Outcome:
        """`ends` are the calls at which descents came to rest, with whether each is stationary.

        An `answer` is the call that takes the place of the best one.
        """
        request = self._request
        best = self._order[0] if answer is None else answer
        g, h = np.split(self._values[best, 1:], [self._n_ineq])
        sizes = np.abs(self._values[:, 1 : 1 + self._n_ineq]).T
        typical = [
            np.median(known) if len(known := row[np.isfinite(row) & (row > 0)]) else 1 for row in sizes
        ]
        return Outcome(
            x=self._points[best],
            f=self._values[best, 0],
            g=g,
            h=h,
            violation=self._violation[best],
            evals=np.int32(len(self._points)),
            finished=np.bool_(self.reached_target or self.is_stale),
            reached_target=np.bool_(self.reached_target),
            unbounded=np.bool_(self._has_run_off()),
            converged=np.bool_(self.is_stale),
            stalled=np.False_,
            last_progress=np.int32(self._last_progress()),
            g_sizes=np.array(typical, request.dtype),
            eq_tol=self._allowance[best, self._n_ineq :],
            population=self._points[np.resize(self._order, request.batch)],
            ends=self._ends(ends or {}),
            history=self._history(best),
        )

    def _has_run_off(self) -> bool:
        """Whether a feasible f is vast where a missing bound's stand-in stopped it."""
        best = self._order[0]
        problem = self._request.problem
        lower, upper = problem.flat_bounds
        is_far = (np.isinf(lower) | np.isinf(upper)) & (np.abs(self._points[best]) > HORIZON / 10)
        f = self._values[:, 0]
        first = np.abs(f[np.isfinite(f)][: problem.dim + 2])
        return bool(self._feasible[best] and is_far.any() and has_fallen_far(f[best], np.median(first)))

    def _last_progress(self) -> int:
        """By the rule of the ledger's `Milestone`."""
        f, points = self._values[:, 0], self._points
        fitness = np.column_stack(
            [f, np.where(self._feasible | (self._violation > 0), self._violation, np.inf)]
        )
        last = anchor = zero = 0
        for call in np.unique(self._leaders):
            if is_progress(Fitness(*fitness[last]), Fitness(*fitness[call]), zero, self._request.tol):
                last = call
                level, is_far = zero_level(
                    points[anchor], f[anchor], points[call], self._box.sizes(points[call])
                )
                anchor, zero = (call, np.nan_to_num(level, posinf=0)) if is_far else (anchor, zero)
        return int(last) + 1

    def _ends(self, rested: Mapping[int, bool]) -> Ends:
        calls = sorted(filter(self._feasible.__getitem__, rested), key=lambda call: self._values[call, 0])
        ends = Ends.none(self._points.shape[1], self._request.dtype)
        for row, call in enumerate(calls[:KEPT]):
            ends.x[row], ends.f[row] = self._points[call], self._values[call, 0]
            ends.met[row], ends.is_stationary[row] = 1, rested[call]
        return ends

    def _history(self, last: int) -> History:
        """No member has had a turn."""
        request = self._request
        members = request.algorithm.members
        evals = np.minimum(history_marks(request.max_evals, request.batch), len(self._points))
        best = np.where(evals == len(self._points), last, self._leaders[evals - 1])
        operators = sum(len(member.operators) for member in members)
        return History(
            evals=evals,
            x=self._points[best],
            f=self._values[best, 0],
            violation=self._violation[best],
            leader=np.full_like(evals, -1),
            improvement=np.zeros((len(evals), len(members)), request.dtype),
            probabilities=np.zeros((len(evals), operators), request.dtype),
            episode=np.zeros_like(evals),
        )
