"""`Solver`: a run as a state machine, for a `lax.scan` or a `vmap` of one's own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from problems_jax import Problem
from problems_jax.variables import PyTree, is_traced
from umoea_jax.backend.memory import check_memory
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.model import Data, Model
from umoea_jax.search.outcome import History
from umoea_jax.search.patience import PatienceOption
from umoea_jax.search.request import Request
from umoea_jax.search.solver import key_data, search_for
from umoea_jax.search.state import Inputs
from umoea_jax.search.timetable import Timetable
from umoea_jax.support.jax_internals import OWN_SEARCH, fresh_conversions
from umoea_jax.support.masking import in_any_run
from umoea_jax.support.settings import numbers_in
from umoea_jax.support.types import Flag


class Run(NamedTuple):
    """One run at its end or on the way, with the fields of `Result.best` as JAX arrays."""

    x: PyTree
    f: Array
    g: Array
    h: Array
    violation: Array
    feasible: Array
    evals: Array
    history: History


class Solver:
    """One run as pure functions of a state, in JAX's current precision, for a loop of your own.

    It may be made inside `jit` and `vmap`. The options must be static, but for the algorithm's numbers.

    Args:
        problem: a JAX problem, whose `args` and bounds may be traced.
        max_evals, algorithm, target, patience, gradients: as for `minimize`.

    Attributes:
        max_steps: a Python integer, and enough for any run.

    Raises:
        TypeError: for a black box, or if it is differentiated.
        ValueError: for a bad option, or a run that would not fit in memory.

    Examples:
        >>> import jax
        >>> from umoea_jax import Problem, Solver
        >>> problem = Problem(lambda x: ((x - 2) ** 2).sum(), [-4, -4], [4, 4], ineq=lambda x: x.sum() - 2)
        >>> solver = Solver(problem, algorithm="local", max_evals=500)
        >>> state = solver.init(jax.random.key(0))
        >>> state, _ = jax.lax.scan(lambda s, _: (solver.step(s), None), state, length=solver.max_steps)
        >>> print(solver.done(state), solver.result(state).x.round(2))
        True [1. 1.]
    """

    def __init__(
        self,
        problem: Problem,
        *,
        max_evals: int | None = None,
        algorithm: Algorithm | str | None = None,
        target: float | None = None,
        patience: PatienceOption = None,
        gradients: str = "auto",
    ) -> None:
        dtype = jnp.result_type(float)
        self._request = request = Request.of(
            problem, algorithm, max_evals, gradients, target, dtype, patience
        )
        self._model = model = Model.of(problem, request.dtype)
        _refuse_derivatives((problem, model.data, numbers_in(request.algorithm)))
        check_memory(request.outline(model.n_ineq, model.n_eq), 1, 1)
        self._mode = model.gradient_mode(request.gradients)
        self._search = search_for(request, model, self._mode)
        self._budget = self._search.budget(request.max_evals)
        self.max_steps = int(self._budget.rounds)
        self._start = self._jitted(self._search.start)
        self._outcome = self._jitted(lambda _, state: self._search.outcome(state))
        self._step = self._jitted(partial(self._search.step, slots=self._budget.slots))

    def init(self, key: PRNGKeyArray, x0: PyTree = None) -> PyTree:
        """A run's first state, a pytree of arrays.

        Args:
            key: one key; `jax.vmap` makes many runs.
            x0: a point or several, to evaluate first. A traced one is clipped to the bounds, and one with a
                NaN counts as none.

        Returns:
            The state.

        Raises:
            TypeError: if `key` is not one key.
            ValueError: if `x0` does not fit the bounds.
        """
        guesses = self._request.points_of_one_run(x0)
        _refuse_derivatives(guesses)
        inputs: Inputs = self._request.inputs(key_data(key), guesses)
        state = self._start(inputs._replace(budget=self._budget._replace(marks=inputs.budget.marks)))
        if len(inputs.guesses) == self._request.batch or not isinstance(self._search, Timetable):
            return state
        # More points than a round has slots for would take rounds that `max_steps` does not count.
        return lax.while_loop(
            lambda state: in_any_run(~self.done(state) & (state.ledger.evals < len(inputs.guesses))),
            lambda state: self.step(state)._replace(round=state.round),
            state,
        )

    def step(self, state: PyTree) -> PyTree:
        """The state a round later: some generations, a turn of the cycle, and a few local iterations.

        With `algorithm="local"` a step is one iteration, and toward the end of a noisy run, a stage of
        averaging. A run that is done keeps its result.

        Args:
            state: from `init` or `step`.

        Returns:
            The next state, with the same shapes.
        """
        return self._step(state)

    def done(self, state: PyTree) -> Flag:
        """Whether the budget or the patience is spent, or the target reached.

        Args:
            state: from `init` or `step`.

        Returns:
            A boolean array.
        """
        return self._search.is_over(state)

    def result(self, state: PyTree) -> Run:
        """The run so far. Until a point has been evaluated, its f is NaN.

        Args:
            state: from `init` or `step`.

        Returns:
            A `Run`, as `run` returns.
        """
        problem = self._request.problem
        end = self._outcome(state).trimmed(self._request.marks)
        end = end.negated() if problem.maximize else end
        x = problem.variables.present(end.x)
        feasible = (end.violation == 0) & jnp.isfinite(end.f)
        return Run(x, end.f, end.g, end.h, end.violation, feasible, end.evals, end.history)

    def _jitted(self, function: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
        def call(data: Data, argument: Any) -> Any:
            with fresh_conversions():
                return function(self._model.asked(self._mode, self._search.has_hessian, data), argument)

        call.__name__ = OWN_SEARCH
        return partial(jax.jit(call), self._model.data)


def _refuse_derivatives(tree: PyTree) -> None:
    for value in filter(is_traced, jax.tree.leaves(tree)):
        _undifferentiated(value)


@jax.custom_jvp
def _undifferentiated(value: Array) -> Array:
    """Does nothing, unless JAX differentiates it."""
    return value


@_undifferentiated.defjvp
def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "a run cannot be differentiated. Use umoea_jax.argmin for the derivative of the optimum, "
        "or pass the problem through jax.lax.stop_gradient"
    )
