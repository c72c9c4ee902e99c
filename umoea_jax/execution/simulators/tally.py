"""The ledger and logbook of a run that has no machine, in NumPy: it compiles nothing."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from umoea_jax.ranking.constraints import Limits
from umoea_jax.search.budget import history_marks
from umoea_jax.search.ends import KEPT, Ends
from umoea_jax.search.outcome import History, Outcome
from umoea_jax.search.request import Request
from umoea_jax.search.surrogate.archive import Answers, Indices, Points
from umoea_jax.support.bounds import HORIZON


class Tally:
    """Of calls in their order, of which there is at least one."""

    def __init__(
        self,
        request: Request,
        n_ineq: int,
        points: Points,
        values: Answers,
        price: Float[np.ndarray, " m"] | None = None,
    ) -> None:
        """With a `price`, feasible points rank by f + price·|h|, as in the ledger."""
        self._request = request
        self._n_ineq = n_ineq
        self._points = points
        self._values = values
        n_eq = values.shape[1] - 1 - n_ineq
        limits = Limits.exact(n_ineq, n_eq, request.problem.eq_tol if n_eq else 0.0, request.dtype)
        sizes = np.where(limits.is_equality, np.abs(values[:, 1:]), values[:, 1:])
        self._violation = np.maximum(sizes - limits.allowance, 0).sum(1)
        f = values[:, 0]
        usable = np.isfinite(f) & ~np.isnan(self._violation)
        self._feasible = usable & (self._violation == 0)
        merit = (
            f
            if price is None
            else f + np.where(self._feasible[:, None], sizes, 0)[:, n_ineq:] @ price[n_ineq:]
        )
        self._order = np.lexsort((merit, self._violation, np.isnan(f), ~usable))
        self._leaders = self._order[np.minimum.accumulate(np.argsort(self._order))]  # after each call

    @property
    def reached_target(self) -> bool:
        best = self._order[0]
        return bool(self._feasible[best] and self._values[best, 0] <= self._request.target)

    @property
    def is_stale(self) -> bool:
        patience = self._request.patience
        return patience is not None and len(self._points) - self._last_progress() >= patience

    def outcome(self, ends: Indices | None = None) -> Outcome:
        """`ends` are the calls at which descents came to rest."""
        request = self._request
        best = self._order[0]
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
            last_progress=np.int32(self._last_progress()),
            g_sizes=np.array(typical, request.dtype),
            population=self._points[np.resize(self._order, request.batch)],
            ends=self._ends(np.empty(0, int) if ends is None else ends),
            history=self._history(),
        )

    def _has_run_off(self) -> bool:
        """Whether a feasible f is vast where a missing bound's stand-in stopped it."""
        best = self._order[0]
        problem = self._request.problem
        lower, upper = map(problem.variables.flatten, (problem.lower, problem.upper))
        is_far = (np.isinf(lower) | np.isinf(upper)) & (np.abs(self._points[best]) > HORIZON / 10)
        return bool(self._feasible[best] and is_far.any() and self._values[best, 0] < -(HORIZON**0.5))

    def _last_progress(self) -> int:
        """By the rule of the ledger's `Milestone`."""
        digits = max(1e-8, 100 * float(np.finfo(self._request.dtype).eps))
        f = self._values[:, 0]
        last = 0
        size = 0.0
        for call in np.unique(self._leaders):
            size = np.clip(abs(f[call]), size, 1) if np.isfinite(f[call]) else size
            if self._feasible[last]:
                has_moved = abs(f[call] - f[last]) > digits * (abs(f[last]) + 1e-4 * size)
            else:
                has_moved = not self._violation[call] >= self._violation[last] * (1 - 1e-3)
            last = call if has_moved or self._feasible[call] > self._feasible[last] else last
        return int(last) + 1

    def _ends(self, calls: Indices) -> Ends:
        calls, counts = np.unique(calls[self._feasible[calls]], return_counts=True)
        kept = np.argsort(self._values[calls, 0], kind="stable")[:KEPT]
        ends = Ends.none(self._points.shape[1], self._request.dtype)
        ends.x[: len(kept)] = self._points[calls[kept]]
        ends.f[: len(kept)] = self._values[calls[kept], 0]
        ends.met[: len(kept)] = counts[kept]
        return ends

    def _history(self) -> History:
        """No member has had a turn."""
        request = self._request
        members = request.algorithm.members
        evals = np.minimum(history_marks(request.max_evals, request.batch), len(self._points))
        best = self._leaders[evals - 1]
        chances = [1 / len(member.operators) for member in members for _ in member.operators]
        return History(
            evals=evals,
            x=self._points[best],
            f=self._values[best, 0],
            violation=self._violation[best],
            leader=np.zeros_like(evals),
            improvement=np.zeros((len(evals), len(members)), request.dtype),
            probabilities=np.tile(np.array(chances, request.dtype), (len(evals), 1)),
            episode=np.zeros_like(evals),
        )
