"""`conflicts`: a smallest set of constraints that cannot hold together.

Any point violates some constraints, and every conflict must contain one of those. So the least set that meets
all such sets found so far is a candidate: if no point satisfies it, no conflict is smaller; if one does, that
point gives a new set. These are the implicit hitting sets of Ignatiev, Previti, Liffiton and Marques-Silva
(CP 2015), with a global search in the place of their exact oracle.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from problems_jax import Problem
from umoea_jax.api.minimize import minimize
from umoea_jax.evaluation.evaluator import evaluate
from umoea_jax.evaluation.probe import Probe
from umoea_jax.results.calls import Calls
from umoea_jax.results.constraints import ConstraintReport
from umoea_jax.results.record import stacked
from umoea_jax.results.result import Result
from umoea_jax.results.table import Table
from umoea_jax.search.model import Model
from umoea_jax.search.request import Request, as_seeds
from umoea_jax.support.bounds import HORIZON

Subset: TypeAlias = Bool[np.ndarray, " m"]  # of the inequalities, and then the equalities

_EVALS_PER_VARIABLE = 5000  # with four seeds, as much as one run of `minimize` has
_CALLS_PER_VARIABLE = 200  # of a black box: the search for few calls
_SEEDS = 4
_PATIENCE = 300  # evaluations a variable, for a solve that starts feasible: enough for the quick episodes
_MOST_CANDIDATES = 40  # many separate conflicts make very many. After these, the candidate only grows
_COLUMNS = ("name", "kind", "move", "suffices")
_TITLE = "Constraints that cannot hold together"


def conflicts(
    problem: Problem,
    *,
    seeds: int | Sequence[int] | None = None,
    max_evals: int | None = None,
    x0: PyTree = None,
) -> Table:
    """Find a smallest set of constraints that cannot hold together, and how far each would have to move.

    It is evidence and no proof: a search found no point that satisfies them all, within the bounds and where
    f is finite. It takes about four solves for each constraint in the set.

    Args:
        problem: one for which `minimize` found no feasible point.
        seeds: the runs of each solve; by default 4, or 1 for a black box.
        max_evals: of each run; by default 5,000 for each variable, or 200 for a black box.
        x0: a point or several to try first.

    Returns:
        A row for each constraint of the set, or none if a feasible point was found. `move` is by how much
        its g or |h| must be allowed to exceed its limit, in its own units. If that `suffices`, the whole
        problem is then feasible; if not, only this set is, and the problem has another conflict.

    Raises:
        ValueError: for a noisy problem, one that has no finite values, or a bad option.

    Examples:
        >>> from umoea_jax import Problem, conflicts
        >>> rules = {"short": lambda x: x[0] - 1, "thin": lambda x: x[1] - 1}
        >>> rules |= {"large": lambda x: 3 - x[0] * x[1], "light": lambda x: x.sum() - 9}
        >>> table = conflicts(Problem(sum, [0, 0], [5, 5], ineq=rules))
        >>> table["name"], [round(move, 3) for move in table["move"]]
        (['short', 'thin', 'large'], [2.0, 2.0, 2.0])
    """
    request = Request.of(problem, None, max_evals, "auto", None, "float64")
    if problem.noisy:
        raise ValueError(
            "conflicts cannot tell noise from a violation; average inside the functions, or seed them"
        )
    usual = problem.dim * (_CALLS_PER_VARIABLE if problem.calling else _EVALS_PER_VARIABLE)
    budget = usual if max_evals is None else request.max_evals
    runs = as_seeds((1 if problem.calling else _SEEDS) if seeds is None else seeds)
    whole = _first_feasible(problem, seeds=runs, max_evals=budget, x0=x0)
    if any(calls.averaged is not None for calls in whole._calls):
        raise ValueError(
            "two calls at one point gave different values, and conflicts cannot tell noise from a violation"
        )
    rows = []
    if not whole.best.feasible:
        if not np.isfinite(whole.best.f):
            raise ValueError(
                "f was NaN or infinite at every point evaluated; check the function and the bounds"
            )
        with closing(Probe(request)) as probe:
            rows = _Diagnosis(problem, whole, probe).rows()
    if not rows:
        return Table(_COLUMNS, [], _TITLE, "None: a feasible point was found.")
    note = (
        f"This is evidence and no proof: {len(runs)} × {budget:,} evaluations found no point within the "
        "bounds that satisfies them all. Moving any one limit by its `move` frees this set, and the whole "
        "problem if that `suffices`."
    )
    return Table(_COLUMNS, rows, _TITLE, note)


def _first_feasible(problem: Problem, **options: Any) -> Result:
    return _solve(
        problem, target=problem.signed(np.inf), callback=lambda runs: runs.feasible.any(), **options
    )


def _solve(problem: Problem, **options: Any) -> Result:
    """In a notebook Ctrl-C would end only one solve, and its runs would pass for evidence."""
    result = minimize(problem, **options)
    if "interrupted" in result.status:
        raise KeyboardInterrupt
    return result


class _Witness(NamedTuple):
    """A point, with how far it violates each constraint."""

    x: Float[np.ndarray, " D"]
    excess: Float[np.ndarray, " m"]


class _Diagnosis:
    """Of a problem for which the `whole` solve has found no feasible point."""

    def __init__(self, problem: Problem, whole: Result, probe: Probe) -> None:
        best = whole._best_outcome
        self._whole = whole
        self._probe = probe
        self._constraints = ConstraintReport(whole._setup, best, Calls())
        eq_tol = 0.0 if problem.exact or not len(best.h) else problem.eq_tol
        self._band = np.append(np.zeros_like(best.g), np.broadcast_to(eq_tol, best.h.shape))
        self._weights = 1 / np.append(best.g_sizes, np.ones_like(best.h))
        self._problem = _with_some_held(problem, len(best.g), self._band)
        self._none = np.zeros(len(self._band), bool)
        self._witnesses = [self._witness(best.x, self._constraints.is_met)]

    def rows(self) -> list[tuple[str, str, float, bool]]:
        conflict = self._conflict()
        moves = {}
        for place in np.flatnonzero(conflict).tolist():
            conflict[place] = False
            if move := self._move(place, conflict):  # or else the others clash without it
                conflict[place], moves[place] = True, move
        if any(not witness.excess.any() for witness in self._witnesses):
            return []
        kinds = np.where(self._constraints.is_equality, "equality", "inequality")
        return [(self._constraints.names[place], kinds[place], *move) for place, move in moves.items()]

    def _conflict(self) -> Subset:
        """Empty if a point satisfies all after all."""
        candidate, violated = self._none.copy(), []
        while found := self._least(candidate, self._weights * ~candidate, is_verdict=True):
            violated.append(self._improved(found).excess > 0)
            if not violated[-1].any():
                return self._none
            grown = candidate | (np.arange(len(candidate)) == violated[-1].argmax())
            candidate = _hitting_set(violated) if len(violated) <= _MOST_CANDIDATES else grown
        if not candidate.any():
            raise ValueError("no point had finite values; check the functions and the bounds")
        return candidate

    def _improved(self, witness: _Witness) -> _Witness:
        """One that satisfies all that this one does, and as many more as can be added."""
        order = np.argsort(witness.excess * self._weights)
        order = order[witness.excess[order] > 0]
        pending = [order[-1:], order[:-1]]  # the least violated are tried first, and together
        while pending:
            added = pending.pop()
            added = added[witness.excess[added] > 0]
            held = (witness.excess == 0) | np.isin(np.arange(len(self._none)), added)
            if not len(added) or held.all():
                continue
            if found := self._least(held, 0 * self._weights):
                witness = found
            elif len(added) > 1:
                pending += np.array_split(added, 2)[::-1]
        return witness

    def _move(self, place: int, others: Subset) -> tuple[float, bool] | None:
        """The least violation of one constraint, and whether all the rest then hold, or only the `others`."""
        alone = np.arange(len(others)) == place
        for held in (~alone, others):
            if found := self._least(held, 1.0 * alone, is_verdict=True):
                move = float(found.excess[place])
                return move if move < HORIZON else np.inf, not found.excess[~alone].any()
        return None

    def _least(self, held: Subset, weights: np.ndarray, is_verdict: bool = False) -> _Witness | None:
        """A point that satisfies those `held`, with the least weighted violation of the rest.

        Only a verdict gets all the runs, as any other miss costs no more than time.
        """
        whole, variables = self._whole, self._problem.variables
        nearest = min(self._witnesses, key=lambda w: (w.excess @ (self._weights * held), w.excess @ weights))
        options = {"max_evals": whole.max_evals, "x0": variables.unflatten(nearest.x), "progress": False}
        problem = self._problem.with_args((held, weights))
        found = _first_feasible(
            problem.with_args((held, 0 * weights)),
            seeds=whole.seeds if is_verdict else whole.seeds[:1],
            **options,
        )
        if found.best.feasible and weights.any():
            options["x0"] = variables.unflatten(found._best_outcome.x)
            patience = _PATIENCE * problem.dim
            better = _solve(problem, seeds=whole.seeds[:2], target=0, patience=patience, **options)
            found = better if better.best.feasible else found
        if not found.best.feasible:
            return None
        self._witnesses.append(self._witness(found._best_outcome.x, held))
        return self._witnesses[-1]

    def _witness(self, x: np.ndarray, is_met: Subset) -> _Witness:
        (c,) = stacked([self._probe.values(x)[None, 1:]], len(is_met))  # NaN if the call fails
        excess = np.maximum(np.where(self._constraints.is_equality, np.abs(c), c) - self._band, 0)
        return _Witness(x, np.where(is_met, 0, np.nan_to_num(excess, nan=HORIZON)))


def _with_some_held(problem: Problem, n_ineq: int, band: np.ndarray) -> Problem:
    """The problem whose `args` say which constraints are held, and weigh the violations of the others."""
    xp: Any = np if problem.calling else jnp
    with jax.enable_x64(True):
        model = None if problem.calling else Model.of(problem, np.dtype(np.float64))

    def relaxed(x: PyTree, args: tuple[Subset, np.ndarray]) -> Any:
        held, weights = args
        flat = xp.asarray(problem.variables.flatten(x), float)
        values = (
            model.values(model.data, flat)
            if model
            else np.column_stack(evaluate(problem, np.atleast_2d(flat)))
        )
        if values.shape[-1] <= len(held):  # a call that has failed
            return np.nan
        values = values.reshape(*flat.shape[:-1], -1)
        f, c = values[..., 0], values[..., 1:]
        is_equality = np.arange(len(band)) >= n_ineq
        excess = xp.where(xp.isnan(c), HORIZON, xp.where(is_equality, xp.abs(c), c) - band)
        total = xp.where((weights > 0) & (excess > 0), weights * excess, 0).sum(-1)
        c = xp.where(held, c, np.where(is_equality, 0.0, -1.0))
        return xp.where(xp.isfinite(f), total, np.nan), c[..., :n_ineq], c[..., n_ineq:]

    return problem.with_functions(relaxed, None, None)


def _hitting_set(sets: list[Subset]) -> Subset:
    """A least one that has a member of each."""
    from scipy.optimize import milp

    ones = np.ones(len(sets[0]))
    return milp(ones, integrality=ones, bounds=(0, 1), constraints=(np.array(sets, float), 1, np.inf)).x > 0.5
