"""A problem as the peers see it: NumPy in and out, with the budget and the best point kept here."""

from collections import OrderedDict

import jax
import numpy as np

from problems_jax import Problem

CHUNK = 32  # batches are padded to this size, so that a problem compiles twice at most
REMEMBERED = 5000  # recent points, which cost nothing to ask for again
WORST = 1e30  # stands in for NaN and infinity, which derail the peers


class BudgetSpent(Exception):
    """Ends a solver, wherever it is."""


@jax.jit
def _evaluate(problem: Problem, points: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    return jax.vmap(problem.evaluate)(points)


class Meter:
    """Counts one evaluation for f, g and h at one point. Needs JAX's 64-bit mode.

    A discrete variable is offered as the index of its allowed values, and rounded.
    """

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.budget, self.evals = problem, budget, 0
        self.violation, self.f = np.inf, np.inf
        self.lower, self.upper = np.array(problem.lower), np.array(problem.upper)
        self._allowed = {i: np.array(values) for i, values in problem.variables.choices}
        for i in problem.variables.integer:
            self._allowed[i] = np.arange(np.ceil(self.lower[i]), np.floor(self.upper[i]) + 1)
        for i, values in self._allowed.items():
            self.lower[i], self.upper[i] = -0.499, len(values) - 0.501  # an equal share for each value
        self.discrete = problem.variables.discrete
        _, g, h = jax.eval_shape(_evaluate, problem, self.lower[None])
        self.n_ineq, self.n_eq = g.shape[1], h.shape[1]
        self._recent: OrderedDict[bytes, np.ndarray] = OrderedDict()

    @property
    def remaining(self) -> int:
        return self.budget - self.evals

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """One row [f, *g, *h] for each row of `points`."""
        points = np.clip(np.nan_to_num(points), self.lower, self.upper)
        for i, values in self._allowed.items():
            points[:, i] = values[np.rint(points[:, i]).astype(int)]
        keys = [point.tobytes() for point in points]
        new = {key: point for key, point in zip(keys, points, strict=True) if key not in self._recent}
        if new:
            rows = self._charge(np.array(list(new.values())[: self.remaining]))
            self._recent.update(zip(new, rows, strict=True))
        for key in keys:
            self._recent.move_to_end(key)
        while len(self._recent) > max(REMEMBERED, len(keys)):
            self._recent.popitem(last=False)
        return np.array([self._recent[key] for key in keys]).reshape(len(keys), 1 + self.n_ineq + self.n_eq)

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f, g and h, from along the last axis."""
        return rows[..., 0], rows[..., 1 : 1 + self.n_ineq], rows[..., 1 + self.n_ineq :]

    def _charge(self, points: np.ndarray) -> np.ndarray:
        size = 1 if len(points) == 1 else CHUNK
        chunks = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
        rows = np.vstack([np.column_stack(_evaluate(self.problem, chunk)) for chunk in chunks])[: len(points)]

        f, g, h = self.split(rows)
        violation = np.maximum(g, 0).sum(axis=1) + np.maximum(np.abs(h) - self.problem.eq_tol, 0).sum(axis=1)
        valid = np.isfinite(f) & ~np.isnan(violation)
        # Pairs (violation, f) in their natural order are Deb's rules.
        self.violation, self.f = min(
            [(self.violation, self.f), *zip(violation[valid], f[valid], strict=True)]
        )

        self.evals += len(points)
        if self.remaining == 0:
            raise BudgetSpent
        return np.where(np.isfinite(rows), rows, WORST)
