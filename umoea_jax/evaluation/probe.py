"""A problem's values at points of our choosing, outside any run."""

from __future__ import annotations

from functools import partial

import jax
import numpy as np

from umoea_jax.evaluation.evaluator import Evaluator
from umoea_jax.search.job import Job
from umoea_jax.search.model import Model
from umoea_jax.search.request import Request


class Probe:
    """f, g and h at a flat point, as one row of float64. A black box keeps its worker and its timeout.

    Attributes:
        sizes: the numbers of inequalities and equalities, as far as calls have shown them.
    """

    def __init__(self, request: Request) -> None:
        problem = request.problem
        self.sizes = request.stated_sizes
        self._precision = partial(jax.enable_x64, request.dtype == np.float64)
        self._evaluator = (
            Evaluator(Job(request, [problem], np.zeros(1, int), None)) if problem.calling else None
        )
        if not problem.calling:
            with self._precision():
                model = Model.of(problem, request.dtype)
                self._data = jax.device_put(model.data)
            self.sizes = model.n_ineq, model.n_eq
            self._compiled = jax.jit(jax.vmap(model.values, (None, 0)))

    def values(self, x: np.ndarray) -> np.ndarray:
        if self._evaluator is None:
            return self.traced(x[None])[0]
        values = self._evaluator.call(0, x).values
        if values is None or not np.isfinite(values[0][0]):
            return np.full(1 + sum(self.sizes), np.nan)
        self.sizes = values[1].shape[1], values[2].shape[1]
        return np.hstack([part[0] for part in values]).astype(np.float64)

    def traced(self, points: np.ndarray) -> np.ndarray:
        with self._precision():
            return np.asarray(self._compiled(self._data, points), np.float64)

    def close(self) -> None:
        if self._evaluator:
            self._evaluator.close()
