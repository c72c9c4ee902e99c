"""A run of `algorithm="local"`: one descent, with its start, its budget and its history."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from umoea_jax.local import interior
from umoea_jax.local.interior import Oracle, Status, Task
from umoea_jax.local.interior.line import TRIALS
from umoea_jax.local.interior.task import STARTS, Row, default_tol
from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population
from umoea_jax.search.algorithm import LocalSearch
from umoea_jax.search.budget import Budget, Slots
from umoea_jax.search.ends import KEPT, Ends
from umoea_jax.search.ledger import Ledger, Measured
from umoea_jax.search.model import Model
from umoea_jax.search.outcome import History, Logbook, Outcome, blank_logbook, noted, read_history
from umoea_jax.search.request import Request
from umoea_jax.search.space import Box
from umoea_jax.search.state import OVER, Inputs
from umoea_jax.support.bounds import last_bit
from umoea_jax.support.masking import repeat, select
from umoea_jax.support.types import Count, Flag, Numbers, Point, Points

_WORSE = 1e-4  # of f's scale: an end that is so far above a point on the way has left that point's basin

_Bare = tuple[interior.Iterate, Count, tuple[Point, Row]]


class DescentState(NamedTuple):
    solver: interior.Iterate
    ledger: Ledger
    logbook: Logbook
    inputs: Inputs


@dataclass(frozen=True)
class Descent:
    """All that is static about it. It holds no function of the problem's."""

    dim: int
    n_ineq: int
    n_eq: int
    eq_tol: float | tuple[float, ...] | None  # None if the equalities are exact
    tol: Any
    mode: str  # of `Model.gradient_mode`
    has_hessian: bool
    dtype: np.dtype

    @classmethod
    def of(cls, request: Request, n_ineq: int, n_eq: int, mode: str, has_hessian: bool = False) -> Descent:
        algorithm = request.algorithm
        assert isinstance(algorithm, LocalSearch)
        eq_tol = None if request.problem.exact or not n_eq else request.problem.eq_tol
        tol = default_tol(request.dtype, mode == "finite") if algorithm.tol is None else algorithm.tol
        return cls(request.problem.dim, n_ineq, n_eq, eq_tol, tol, mode, has_hessian, request.dtype)

    @classmethod
    def of_model(cls, request: Request, model: Model, mode: str) -> Descent:
        is_wanted = isinstance(request.algorithm, LocalSearch) and request.algorithm.hessian == "auto"
        return cls.of(request, model.n_ineq, model.n_eq, mode, is_wanted and model.has_hessian(mode))

    @property
    def shape(self) -> Descent:
        """See `Machine.shape`."""
        return replace(self, tol=0)

    @property
    def settings(self) -> np.ndarray:
        return np.array([self.tol], self.dtype)

    def given(self, inputs: Inputs) -> Descent:
        return replace(self, tol=inputs.settings[0])

    def budget(self, max_evals: int) -> Budget:
        """A round is one iteration, which costs its Jacobian and its trials at the least."""
        return Budget.of(max_evals, 1, [], 0, 0, 1, 0, 0, max_evals // (self.dim + TRIALS) + 1)

    def task(self, box: Box) -> Task:
        eq_tol = np.zeros(0) if self.eq_tol is None else np.broadcast_to(self.eq_tol, self.n_eq)
        lower, upper = map(jnp.asarray, box.bounds)
        tol = jnp.asarray(self.tol, self.dtype)
        return Task(lower, upper, eq_tol.astype(self.dtype), tol, self.n_ineq, self.n_eq)

    def starts(self, inputs: Inputs) -> Points:
        """The run's first point, and then those that its descent may begin at, to be tried in turn."""
        task = self.task(inputs.box)
        drawn = task.anywhere(draws.uniform(draws.fast_key(inputs.key), (STARTS, task.dim), self.dtype))
        is_given = _is_given(inputs)
        x0 = jnp.clip(jnp.where(is_given, inputs.guesses[0], drawn[0]), task.lower, task.upper)
        is_near = is_given | (np.arange(STARTS)[:, None] == 0)
        return jnp.concatenate([x0[None], jnp.where(is_near, task.starts(x0), task.inside(drawn[::-1]))])

    def begin(self, oracle: Oracle, inputs: Inputs) -> tuple[interior.Iterate, Population, Count]:
        """The solver's first state, the run's first point, and what they cost."""
        points = self.starts(inputs)
        evaluate = jax.vmap(oracle.values)
        values = evaluate(points[:2])
        tries_more = ~jnp.isfinite(values[1]).all() & (inputs.budget.evals >= len(points))
        unknown = jnp.full((len(points) - 2, values.shape[1]), jnp.nan, self.dtype)
        values = jnp.concatenate(
            [values, lax.cond(tries_more, lambda: evaluate(points[2:]), lambda: unknown)]
        )
        first = 1 + jnp.argmax(jnp.isfinite(values[1:]).all(1))
        solver = self.init(inputs, points[first], values[first])
        cost = jnp.minimum(jnp.where(tries_more, len(points), 2), inputs.budget.evals).astype(jnp.int32)
        return solver, _evaluated(points[0], values[0]), cost

    def init(self, inputs: Inputs, x: Point, values: Row) -> interior.Iterate:
        return interior.init(self.task(inputs.box), x, values, self.has_hessian, _is_given(inputs))

    def start(self, oracle: Oracle, inputs: Inputs) -> DescentState:
        solver, first, cost = self.begin(oracle, inputs)
        ledger = Ledger.blank(first.take(0), self._is_exact).record(first, self._limits, inputs.box, 1)
        entry = _entry(ledger)
        logbook = noted(blank_logbook(entry), jnp.asarray(inputs.budget.marks), entry)
        return DescentState(solver, ledger._replace(evals=cost), logbook, jax.tree.map(jnp.asarray, inputs))

    def step(self, oracle: Oracle, state: DescentState, slots: Slots) -> DescentState:
        inputs = state.inputs

        def iterate(state: DescentState, is_kept: Flag) -> DescentState:
            solver, cost = interior.step(self.task(inputs.box), oracle, state.solver)
            found = _evaluated(solver.x, solver.values)
            ledger = state.ledger.record(
                found, self._limits, inputs.box, cost, Measured(solver.band, solver.y)
            )
            solver, ledger = select(is_kept, (solver, ledger), (state.solver, state.ledger))
            logbook = noted(state.logbook, jnp.asarray(inputs.budget.marks), _entry(ledger))
            return DescentState(solver, ledger, logbook, state.inputs)

        return repeat(slots.descend, lambda state: ~self.is_over(state), iterate, state)

    def evals(self, state: DescentState) -> Count:
        return state.ledger.evals

    def is_over(self, state: DescentState) -> Flag:
        ledger, inputs = state.ledger, state.inputs
        has_ended = self._has_ended(inputs, state.solver, ledger.evals)
        return has_ended | ledger.reached(inputs.target) | ledger.is_stale(inputs.patience.most)

    def next_stage(self, state: DescentState) -> Count:
        return jnp.where(self.is_over(state), OVER, 0).astype(jnp.int32)

    def bare(self, oracle: Oracle, inputs: Inputs) -> tuple[interior.Iterate, Count, Point, Row]:
        """The solver's last state, its cost, and its last feasible point (or NaN) with its values."""
        task = self.task(inputs.box)
        solver, _, cost = self.begin(oracle, inputs)

        def step(held: _Bare) -> _Bare:
            solver, cost = interior.step(task, oracle, held[0])
            is_feasible = interior.is_feasible(task, solver.band, solver.values) & jnp.isfinite(
                solver.values[0]
            )
            return solver, held[1] + cost, select(is_feasible, (solver.x, solver.values), held[2])

        none = jnp.full_like(solver.x, jnp.nan), jnp.full_like(solver.values, jnp.nan)
        solver, cost, feasible = lax.while_loop(
            lambda held: ~self._has_ended(inputs, *held[:2]), step, (solver, cost, none)
        )
        return solver, cost, *feasible

    def outcome(self, state: DescentState) -> Outcome:
        solver, ledger, inputs = state.solver, state.ledger, state.inputs
        has_converged = has_come_down(solver, ledger.best.f, ledger.violation)
        band = jnp.asarray(self._limits.allowance if ledger.band is None else ledger.band)
        at_end = _evaluated(solver.x, solver.values).take(0), jnp.zeros_like(ledger.violation), solver.band
        best, violation, band = select(has_converged, at_end, (ledger.best, ledger.violation, band))
        ledger = ledger._replace(best=best, violation=violation)
        is_end = has_converged & (np.arange(KEPT) == 0)
        ends = Ends(
            jnp.where(is_end[:, None], best.x, 0),
            jnp.where(is_end, best.f, jnp.inf),
            is_end.astype(jnp.int32),
            is_end,
        )
        return Outcome(
            x=best.x,
            f=best.f,
            g=best.c[: self.n_ineq],
            h=best.c[self.n_ineq :],
            violation=violation,
            evals=ledger.evals,
            finished=self.is_over(state),
            reached_target=ledger.reached(inputs.target),
            unbounded=solver.status == Status.UNBOUNDED,
            converged=has_converged | ledger.is_stale(inputs.patience.most),
            stalled=(solver.status != Status.RUNNING) & ~has_converged,
            last_progress=ledger.milestone.evals,
            g_sizes=solver.scales.c[: self.n_ineq],
            eq_tol=band[self.n_ineq :],
            population=best.x[None],
            ends=ends,
            history=read_history(state.logbook, jnp.asarray(inputs.budget.marks), _entry(ledger)),
        )

    def _has_ended(self, inputs: Inputs, solver: interior.Iterate, evals: Count) -> Flag:
        """A step is begun only if the budget can pay for the most that it may cost."""
        most = interior.most_cost(len(solver.x), self.mode != "finite", self.has_hessian)
        return (solver.status != Status.RUNNING) | (evals + most > inputs.budget.evals)

    @property
    def _is_exact(self) -> bool:
        return self.eq_tol is None and self.n_eq > 0

    @property
    def _limits(self) -> Limits:
        return Limits.exact(self.n_ineq, self.n_eq, self.eq_tol or 0.0, self.dtype)


def has_come_down(solver: interior.Iterate, best_f: Numbers, violation: Numbers) -> Flag:
    """Whether it has converged, and to no worse than the best point on its way. For NumPy's arrays too."""
    explained = 10 * (abs(solver.y) * solver.band).sum() + _WORSE * solver.scales.f
    explained += 100 * last_bit(solver.values[0])
    return (solver.status == Status.CONVERGED) & ~((violation == 0) & (best_f < solver.values[0] - explained))


def _is_given(inputs: Inputs) -> Flag:
    return ~jnp.isnan(inputs.guesses[0]).any()


def _evaluated(x: Point, values: Row) -> Population:
    return Population(x[None], values[:1], values[None, 1:])


def _entry(ledger: Ledger) -> History:
    """No member has a turn."""
    none = jnp.zeros(0, ledger.best.x.dtype)
    return History(
        ledger.evals, ledger.best.x, ledger.best.f, ledger.violation, jnp.int32(-1), none, none, jnp.int32(0)
    )
