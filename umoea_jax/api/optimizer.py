"""`Optimizer`: ask and tell, for people who own the loop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from problems_jax import Problem
from problems_jax.problem import ProblemOptions
from problems_jax.variables import Choices, PyTree
from umoea_jax.api.plan import with_black_box_plan
from umoea_jax.backend.memory import check_memory
from umoea_jax.evaluation.ask_tell import AskTell
from umoea_jax.results.result import Result
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.job import Job
from umoea_jax.search.patience import PatienceOption
from umoea_jax.search.request import Request, as_seeds


class Optimizer:
    """One run that hands out points and is told their values.

    It makes the same run as `minimize` does on a point-by-point black box with the same seed.

    Args:
        lower, upper, integer, choices, eq_tol, name, maximize: as for `Problem`.
        seed: the run's.
        max_evals, algorithm, x0, target, gradients, patience: as for `minimize`.

    Raises:
        ValueError: for bad bounds or a bad option.

    Examples:
        >>> from umoea_jax import Optimizer
        >>> optimizer = Optimizer([0, 0], [5, 5], max_evals=60)
        >>> while not optimizer.done:
        ...     x = optimizer.ask()
        ...     optimizer.tell(((x - [1, 2]) ** 2).sum(1))
        >>> print(optimizer.result().best.x.round(3))
        [1. 2.]
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        *,
        integer: PyTree = None,
        choices: Choices | None = None,
        eq_tol: float | Sequence[float] | None = None,
        name: str | None = None,
        seed: int = 0,
        max_evals: int | None = None,
        algorithm: Algorithm | str | None = None,
        x0: Any = None,
        target: float | None = None,
        gradients: str = "finite",
        maximize: bool = False,
        patience: PatienceOption = None,
    ) -> None:
        # The told values pose as a vectorised black box's, and so get the same checks.
        options = ProblemOptions(
            integer=integer, choices=choices, eq_tol=eq_tol, name=name, maximize=maximize
        )
        self._problem = Problem.black_box(lambda _, told: told, lower, upper, vectorized=True, **options)
        request = Request.of(self._problem, algorithm, max_evals, gradients, target, "float64", patience)
        job = Job(request, [self._problem], as_seeds([seed]), request.points_of_one_run(x0))
        self._job = with_black_box_plan(job)
        check_memory(self._job.outline(), 1, 1)
        self._ask_tell = AskTell(self._job, 0)
        self._asked = False

    @property
    def done(self) -> bool:
        """Whether the budget or the patience is spent, or the target reached."""
        return self._ask_tell.finished

    def ask(self) -> PyTree:
        """The points to evaluate next. Asking again gives the same.

        Returns:
            The points, shaped as the bounds with a first axis whose length varies.

        Raises:
            RuntimeError: if the run is `done`.
        """
        if self.done:
            raise RuntimeError("the run is over; check `done` before asking")
        self._asked = True
        return self._problem.variables.present(self._ask_tell.points.copy())

    def tell(self, f: Any, g: Any = None, h: Any = None) -> None:
        """Give the values at the points of `ask`.

        Args:
            f: one for each point; NaN where a call failed.
            g, h: the inequalities and equalities, as (n,) or (n, m), or dicts of those.

        Raises:
            RuntimeError: if no points were asked for.
            ValueError: if the shapes do not fit. The values can then be told again.
        """
        if not self._asked:
            raise RuntimeError("ask for points before telling their values")
        told = tuple(
            values if isinstance(values, Mapping | None) else np.asarray(values) for values in (f, g, h)
        )
        values = self._problem.with_args(told).evaluate_flat(self._ask_tell.points)
        evals = self._ask_tell.evals
        try:
            self._ask_tell.answer(*values)
        finally:
            # Values that were refused, or cut off by Ctrl-C, can be told again; none is told twice.
            self._asked = self._ask_tell.evals == evals

    def result(self) -> Result:
        """The run so far.

        Returns:
            A `Result` of one run.

        Raises:
            RuntimeError: before the first `tell`.
        """
        result = self._ask_tell.result(self._job.seeds, "unfinished")
        if result is None:
            raise RuntimeError("there is no result before the first tell")
        return result
