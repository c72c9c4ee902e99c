"""`scipy_method`: the optimiser as a method of `scipy.optimize.minimize`."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from problems_jax import Problem
from problems_jax.problem import USUAL_EQ_TOL
from problems_jax.variables import match_bounds
from umoea_jax.api.ending import to_the_end
from umoea_jax.api.plan import with_black_box_plan
from umoea_jax.backend.memory import check_memory
from umoea_jax.evaluation.ask_tell import AskTell
from umoea_jax.evaluation.evaluator import evaluate
from umoea_jax.results.result import Result
from umoea_jax.runtime.interrupt import Interrupt
from umoea_jax.search.algorithm import Algorithm, LocalSearch
from umoea_jax.search.job import Job
from umoea_jax.search.patience import PatienceOption
from umoea_jax.search.request import Request, as_seeds
from umoea_jax.support.checks import is_whole

if TYPE_CHECKING:  # SciPy is slow to import, and whoever calls this has imported it
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

    SciPyConstraint: TypeAlias = dict[str, Any] | Bounds | LinearConstraint | NonlinearConstraint

Seed = int | np.random.Generator | np.random.RandomState | None


class _Ending(NamedTuple):
    status: int
    message: str


_SUCCESS = _Ending(0, "Optimization terminated successfully.")
_INFEASIBLE = _Ending(1, "No feasible point was found; x is the one that violates the constraints least.")
_INTERRUPTED = _Ending(2, "Interrupted; x is the best point so far.")
_SHORT_OF_TOL = _Ending(1, "An equality is not met to `tol`; give that as `eq_tol`, or raise `maxfev`.")
_UNBOUNDED = _Ending(3, "The problem is unbounded; x is a feasible point on the way out.")
_UNCONVERGED = _Ending(4, "The descent stalled or spent its budget; x is feasible, but may be no optimum.")
_CALLBACK_RAISED = _Ending(99, "`callback` raised `StopIteration`.")  # SciPy's own status and words
_CALLBACK_RETURNED = _Ending(99, "`callback` returned True.")


def scipy_method(
    fun: Callable[..., object],
    x0: ArrayLike,
    args: tuple[object, ...] = (),
    *,
    bounds: Bounds | Iterable[Sequence[float]] | None = None,
    constraints: SciPyConstraint | Iterable[SciPyConstraint] | None = (),
    callback: Callable[..., object] | None = None,
    maxfev: int | None = None,
    max_evals: int | None = None,
    maxiter: float | None = None,
    seed: Seed = None,
    rng: Seed = None,
    tol: float | None = None,
    eq_tol: float | Sequence[float] | None = None,
    integrality: ArrayLike | None = None,
    algorithm: Algorithm | str | None = None,
    target: float | None = None,
    patience: PatienceOption = "auto",
    maximize: bool = False,
    gradients: str = "finite",
    disp: bool = False,
    **others: object,
) -> OptimizeResult:
    """One run on a black box, for `scipy.optimize.minimize(fun, x0, method=scipy_method, bounds=...)`.

    The arguments from `maxfev` on go in SciPy's `options`.

    Args:
        fun, args: SciPy's `fun(x, *args)`.
        x0: the first point, which is clipped to the bounds.
        bounds: a `Bounds` or pairs. They may be left out.
        constraints: dicts, where "ineq" means ≥ 0, or `LinearConstraint` and `NonlinearConstraint`.
        callback: `callback(x)`, `callback(x, state)` or `callback(intermediate_result)`, after each
            generation. It stops the run by returning True or raising StopIteration.
        maxfev, max_evals: two names for the budget.
        maxiter: the budget in iterations. One is a generation's worth of evaluations (D + 1 for a local
            search), and ends in `callback`.
        seed, rng: two names for the seed, 0 by default; or a NumPy generator to draw it from.
        eq_tol: how far from zero an equality may be.
        tol: the run stops once f has ceased to fall by more than tol · max(|f|, 1), for as long as `patience`
            says; by default, by 8 digits. It loosens no equality; below 1e-4, `success` needs |h| ≤ tol.
        patience: "auto" by default. None spends the budget.
        integrality: a mask of the variables that take whole numbers.
        maximize: whether a larger `fun` is better.
        disp: whether to print the result.
        algorithm, target, gradients: as for `umoea_jax.minimize`.
        **others: `jac`, `hess` and `hessp` are ignored, and anything else gets a warning.

    Returns:
        x, fun, maxcv (the largest violation of a constraint), nfev, nit, message, success, and status, 0 for
        a feasible x, 1 for none, 2 after Ctrl-C in a notebook, 3 if f falls without end, 4 if a local
        search did not converge, and 99 if `callback` returned True or raised StopIteration.

    Raises:
        ValueError: for bad bounds, constraints or options.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> from umoea_jax import scipy_method
        >>> found = minimize(rosen, [0, 0], method=scipy_method, bounds=[(0, 2)] * 2, options={"maxfev": 300})
        >>> print(found.x.round(3))
        [1. 1.]
    """
    if unknown := others.keys() - {"jac", "hess", "hessp"}:
        _warn(f"Unknown solver options: {', '.join(sorted(unknown))}")
    x0 = np.atleast_1d(x0)
    constraints = _listed(constraints)
    if any(np.any(getattr(given, "keep_feasible", False)) for given in constraints):
        _warn("keep_feasible is ignored for constraints: only the bounds hold at every point evaluated")
    lower, upper = _box(bounds, len(x0))
    function = _joined(fun, args, [_constraint(given) for given in constraints])
    integer = None if integrality is None else np.asarray(integrality, bool)
    problem = Problem.black_box(function, lower, upper, eq_tol=eq_tol, integer=integer, maximize=maximize)
    if tol is not None and not (isinstance(tol, numbers.Real) and tol >= 0):
        raise ValueError(f"tol must be a number of 0 or more, not {tol!r}")

    budget = max_evals if maxfev is None else maxfev
    budget = None if budget == np.inf else budget
    request = Request.of(problem, algorithm, budget, gradients, target, "float64", patience)
    generation = len(x0) + 1 if request.is_local else request.batch
    if maxiter not in (None, np.inf):
        if not is_whole(maxiter) or maxiter < 1:
            raise ValueError(f"maxiter must be a whole number of 1 or more, not {maxiter!r}")
        budget = min(request.max_evals, int(maxiter) * generation)
        request = Request.of(problem, algorithm, budget, gradients, target, "float64", patience)
    if tol and isinstance(request.algorithm, LocalSearch) and request.algorithm.tol is None:
        request = replace(request, algorithm=replace(request.algorithm, tol=min(tol, 0.1)))
    request = replace(request, tol=tol or 0.0)
    check_memory(request.outline(), 1, 1)
    seeds = as_seeds([_seed(seed if rng is None else rng)])
    job = Job(request, [problem], seeds, request.starting_points(np.clip(x0, lower, upper)))

    iterating = _Iterating(job, generation, callback)
    result = to_the_end(iterating)
    iterations, ending = iterating.iterations, iterating.ending
    if result.best.status == "interrupted":
        ending = ending or _INTERRUPTED
    if disp:
        print(result)
    if result.best.status == "unbounded":
        ending = ending or _UNBOUNDED
    if request.is_local and result.best.feasible and result.best.status in ("budget", "stalled"):
        ending = ending or _UNCONVERGED
    ending = ending or (_SUCCESS if result.best.feasible else _INFEASIBLE)
    # SciPy's users loosen `tol` to stop sooner, and do not expect a constraint to give way for it.
    if ending == _SUCCESS and eq_tol is None and tol and tol < USUAL_EQ_TOL:
        ending = _SHORT_OF_TOL if np.any(np.abs(result.best.h) > tol) else ending
    return _summary(result, iterations, success=ending == _SUCCESS, **ending._asdict())


class _Iterating:
    unsaved_seconds = 0.0  # SciPy's interface has no way to resume, so no checkpoint is left

    def __init__(self, job: Job, generation: int, callback: Callable[..., object] | None) -> None:
        self._job = job
        self._generation = generation
        self._callback = callback
        self._ask_tell = AskTell(with_black_box_plan(job), 0)
        self.iterations = 0
        self.ending: _Ending | None = None

    def run(self, interrupt: Interrupt) -> Result:
        ask_tell = self._ask_tell
        while not (ask_tell.finished or self.ending):
            ask_tell.answer(*interrupt.during(evaluate, self._job.request.problem, ask_tell.points))
            if ask_tell.evals % self._generation == 0 or ask_tell.finished:
                self.iterations += 1
                if self._callback is not None:
                    summary = _summary(self._result("unfinished"), self.iterations)
                    self.ending = _call_back(self._callback, summary)
        return self._result("interrupted" if self.ending else "unfinished")

    def so_far(self, status: str) -> Result | None:
        return self._ask_tell.result(self._job.seeds, status)

    def leave(self, path: Path) -> None:
        return

    def _result(self, status: str) -> Result:
        result = self.so_far(status)
        assert result is not None
        return result


def _summary(result: Result, iterations: int, **ending: object) -> OptimizeResult:
    from scipy.optimize import OptimizeResult

    best = result.best
    maxcv = float(np.max([0, *best.g, *np.abs(best.h)]))
    return OptimizeResult(x=best.x, fun=float(best.f), maxcv=maxcv, nfev=best.evals, nit=iterations, **ending)


def _call_back(callback: Callable[..., object], so_far: OptimizeResult) -> _Ending | None:
    """The ending that it asks for. SciPy's methods tell the kinds of callback apart by their parameters."""
    parameters: Mapping[str, inspect.Parameter] = {}
    with suppress(ValueError):  # built-in functions may have no signature
        parameters = inspect.signature(callback).parameters
    needed = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    try:
        if parameters.keys() == {"intermediate_result"}:
            answer = callback(intermediate_result=so_far)
        else:
            answer = callback(so_far.x, so_far) if len(needed) == 2 else callback(so_far.x)
    except StopIteration:
        return _CALLBACK_RAISED
    # Not any true value: `lambda x: log.write(...)` returns a count.
    return _CALLBACK_RETURNED if isinstance(answer, bool | np.bool_) and answer else None


def _box(bounds: Bounds | Iterable[Sequence[float]] | None, dim: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.optimize import Bounds

    if bounds is None:
        bounds = Bounds()
    try:
        lower, upper = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else zip(*bounds, strict=True)
        lower, upper = match_bounds(
            *(np.broadcast_to(np.array(b, object).ravel(), dim) for b in (lower, upper))
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds, or {dim} (min, max) pairs as x0 has {dim} entries"
        ) from None
    return lower, upper


class _Range(NamedTuple):
    """lower ≤ function(x) ≤ upper, which all three kinds of SciPy's constraints come to."""

    function: Callable[[np.ndarray], ArrayLike]
    lower: float | np.ndarray
    upper: float | np.ndarray

    def split(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Its inequalities and its equalities at x."""
        value = np.ravel(self.function(x.copy()))
        if value.dtype == bool:
            raise ValueError("a constraint returned True or False; return a number, such as b - a for a <= b")
        try:
            lower = np.broadcast_to(self.lower, value.shape)
            upper = np.broadcast_to(self.upper, value.shape)
        except ValueError:
            raise ValueError(
                f"a constraint has {value.size} values, which its lb and ub do not match"
            ) from None
        equal = lower == upper
        below = np.isfinite(lower) & ~equal
        above = np.isfinite(upper) & ~equal
        return [lower[below] - value[below], value[above] - upper[above]], value[equal] - lower[equal]


def _listed(constraints: SciPyConstraint | Iterable[SciPyConstraint] | None) -> list[SciPyConstraint]:
    if constraints is None:
        return []
    return (
        list(constraints) if np.iterable(constraints) and not isinstance(constraints, dict) else [constraints]
    )


def _constraint(given: SciPyConstraint) -> _Range:
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        extra = given.get("args", ())
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(
                f"a constraint's dict needs a 'type', 'eq' or 'ineq', and a 'fun', not {given!r}"
            )
        return _Range(lambda x: given["fun"](x, *extra), 0.0, 0.0 if kind == "eq" else np.inf)
    if not isinstance(given, Bounds | LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"a constraint must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}"
        )
    lower = np.array(given.lb, np.float64)
    upper = np.array(given.ub, np.float64)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"a constraint has lb = {given.lb} and ub = {given.ub}, which no number lies between"
        )
    if isinstance(given, LinearConstraint):
        return _Range(lambda x: given.A @ x, lower, upper)
    return _Range(given.fun if isinstance(given, NonlinearConstraint) else np.asarray, lower, upper)


def _joined(
    fun: Callable[..., object], args: tuple[object, ...], ranges: list[_Range]
) -> Callable[..., object]:
    def function(x: np.ndarray) -> tuple[object, object, object]:
        f = fun(x.copy(), *args)
        parts = [constraint.split(x) for constraint in ranges]
        return f, [g for g, _ in parts], [h for _, h in parts]

    return function


def _seed(seed: Seed) -> int:
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(7))
    return 0 if seed is None else seed


def _warn(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=4)  # past scipy_method and SciPy's minimize
