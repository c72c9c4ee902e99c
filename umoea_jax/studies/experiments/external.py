"""Anyone's optimiser in a study. Its calls are counted and judged here, whatever it reports."""

from __future__ import annotations

import inspect
import json
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from types import CodeType

import jax
import numpy as np

from problems_jax import Problem
from problems_jax.problem import BlackBox
from problems_jax.variables import PyTree
from umoea_jax import Result
from umoea_jax.evaluation.probe import Probe
from umoea_jax.evaluation.verification import gives_stored_values, stored_calls
from umoea_jax.host.ledger import HostLedger
from umoea_jax.host.surrogate.archive import UnitCube
from umoea_jax.local.interior.task import scatter
from umoea_jax.ranking.bands import probing_steps
from umoea_jax.results.calls import Calls, Failure
from umoea_jax.results.files import write_atomically
from umoea_jax.results.identity import digest, refusal
from umoea_jax.results.progress import Progress
from umoea_jax.results.record import stacked
from umoea_jax.results.result import stack
from umoea_jax.results.setup import Setup
from umoea_jax.search.request import Request
from umoea_jax.search.space import Box
from umoea_jax.studies.experiments.holdings import Holdings, changed, holdings

_MOST_REPEATS = 10_000  # of one point in a row. They cost nothing, so the budget would never end them
_NEIGHBOURS = 200  # latest calls, by which a black box's equalities are measured
_CHECKS = 3  # stored points that are called again before stored runs are trusted

_Runs = dict[int, tuple[Progress, str]]  # each with its status, by its place among the seeds


@dataclass(frozen=True, repr=False)
class External:
    """Another optimiser, to go wherever a study takes an algorithm.

    Its answer is the best point that it evaluates, by the rules of our own runs. One outside the bounds, or
    between whole numbers or choices, is charged and is never the answer. It is stopped at the budget by an
    exception that `except Exception` lets pass. If it raises, that run is infeasible, and its status "error".
    A study's folder keeps its runs. They are made again if they raised, or if anything has changed that
    `solve` or the model holds or reads.

    Args:
        name: for tables and files.
        solve: `solve(problem, seed, max_evals)`, whose return value is ignored. It calls
            `problem.evaluate(x)` for NumPy's `(f, g, h)`; the same point twice in a row counts once.
            `problem` also has `lower`, `upper`, `dim`, `name`, `maximize` and `eq_tol`.

    Raises:
        TypeError: if `name` is no text, or `solve` cannot take those three arguments.

    Examples:
        >>> import numpy as np
        >>> from umoea_jax import studies
        >>> def at_random(problem, seed, max_evals):
        ...     rng = np.random.default_rng(seed)
        ...     while True:
        ...         problem.evaluate(rng.uniform(problem.lower, problem.upper))
        >>> random = studies.External("random", at_random)
        >>> study = studies.algorithm_study([random, "paper"], "engineering/spring", runs=2, max_evals=300)
        >>> study.results["random"]["spring", 3].evals.tolist()
        [300, 300]
    """

    name: str
    solve: Callable[[Problem, int, int], object]

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise TypeError(f"External(name, solve) needs a name as text first, not {self.name!r}")
        try:
            with suppress(ValueError):  # a compiled function has no signature
                inspect.signature(self.solve).bind(None, 0, 1)
        except TypeError as error:
            raise TypeError(f"solve must be a function solve(problem, seed, max_evals): {error}") from None

    def __repr__(self) -> str:
        """The files of stored runs are named by it, so it must stay the same from release to release.

        It covers only the function's own code and plain settings. `_Shelf` compares all the rest.
        """
        return f"External({self.name!r}, {digest(repr(_spelled(self.solve)))[:12]})"


def _spelled(value: object) -> object:
    if isinstance(value, partial):
        return _spelled((value.func, value.args, tuple(value.keywords.items())))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _spelled(value.co_consts)
    if inspect.isfunction(value):
        held = tuple(held for held in inspect.getclosurevars(value).nonlocals.values() if not callable(held))
        return _spelled(
            (value.__code__, value.__defaults__, tuple((value.__kwdefaults__ or {}).items()), held)
        )
    if isinstance(value, tuple):
        return list(map(_spelled, value))
    return (
        value
        if isinstance(value, int | float | str)
        else getattr(value, "__qualname__", type(value).__qualname__)
    )


def check_fair(problem: Problem) -> None:
    if problem.noisy:
        raise ValueError(
            "an External cannot be judged on a noisy problem: its best point would be the luckiest"
        )


def solve_externally(
    external: External,
    problem: Problem,
    seeds: Sequence[int],
    max_evals: int,
    target: float | None,
    path: Path | None,
) -> Result:
    """Each run is saved at `path` as it ends. Those that are there are not made again, unless they raised."""
    check_fair(problem)
    request = replace(Request.of(problem, None, max_evals, "off", target, "float64"), batch_size=1)
    with closing(Probe(request)) as probe:
        shelf = _Shelf(path, external, request) if path else None
        runs = shelf.load(probe) if shelf else {}
        for place, seed in enumerate(seeds):
            if place not in runs or runs[place][1] == "error":
                runs[place] = _Referee(request, probe).run(external, seed)
                if shelf:
                    shelf.save(_result(request, external, seeds, runs))
    return _result(request, external, seeds, runs)


def _result(request: Request, external: External, seeds: Sequence[int], runs: _Runs) -> Result:
    progress, status = zip(*runs.values(), strict=True)
    setup = replace(Setup.of(request), algorithm=external.name)
    result = Result(setup, seeds[: len(runs)], stack([run.outcome for run in progress]), status)
    return result._with_calls([run.calls for run in progress])


class _Shelf:
    """The stored runs of one optimiser on one problem, with a note of all that went into them.

    The note has the `holdings` of the optimiser and the model. Those that change while runs are made, such as
    a counter or a log, are state and not options, and are struck off it.
    """

    def __init__(self, path: Path, external: External, request: Request) -> None:
        self._path = path
        self._note = path.with_suffix(".holdings.json")
        self._external = external
        self._request = request
        self._steady = self._holdings()

    def load(self, probe: Probe) -> _Runs:
        """The runs that still hold. Raises a ValueError if they are plainly those of another problem."""
        if not self._path.exists():
            return {}
        result, setup = Result.load(self._path), Setup.of(self._request)
        runs = {
            run: Progress(jax.tree.map(itemgetter(run), result._outcome), None, calls)
            for run, calls in enumerate(result._calls)
        }
        stated = ("lower", "upper", "eq_tol", "maximize")
        differing = [name for name in stated if getattr(setup, name) != getattr(result._setup, name)]
        if differing or not gives_stored_values(lambda _, x: probe.values(x), stored_calls(runs), _CHECKS):
            raise refusal(self._path, "holds the runs", differing or ["functions"])
        noted = self._noted()
        if differing := changed(noted, self._steady):
            # It may be an option, or state that something else has changed. New runs are right in both cases.
            earlier = self._path.replace(self._path.with_suffix(".earlier.npz"))
            warnings.warn(
                f"{self._external.name} runs again on {setup.name or 'the problem'}, as its stored runs had "
                f"another {differing[0]}. They are kept as {earlier}",
                stacklevel=2,
            )
            return {}
        self._steady = noted or self._steady
        return dict(enumerate(zip(runs.values(), result.status.tolist(), strict=True)))

    def save(self, result: Result) -> None:
        for path in changed(self._steady, self._holdings()):
            del self._steady[path]
        write_atomically(self._note, json.dumps(self._steady, indent=0).encode())
        result.save(self._path)

    def _noted(self) -> Holdings:
        """Earlier releases wrote no note, so their runs go by the file's name and the stored points alone."""
        try:
            return dict(json.loads(self._note.read_bytes())) if self._note.exists() else {}
        except (TypeError, ValueError):
            raise ValueError(f"cannot read {self._note}: it is damaged; delete it and {self._path}") from None

    def _holdings(self) -> Holdings:
        problem = self._request.problem
        variables = problem.variables
        return holdings(
            solve=self._external.solve,
            model=dict(enumerate(problem.functions)),
            args=problem.args,
            like=variables.template and variables.template.carried,
            variables=(variables.integer, variables.choices, variables.options, problem.exact),
        )


class _Stop(BaseException):
    """Ends an optimiser's run."""


class _Referee:
    """Of one run."""

    def __init__(self, request: Request, probe: Probe) -> None:
        self._request = request
        self._probe = probe
        self._box = Box.of(request.problem, request.dtype)
        self._cube = UnitCube(self._box, request.problem.variables)
        self._bounds = request.problem.flat_bounds
        self._lock = threading.Lock()  # which also keeps it from other processes, where nobody would count
        self._points: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self._bands: dict[bytes, np.ndarray] = {}
        self._best = np.inf  # of the feasible points
        self._repeats = 0
        self._is_stopped = False

    def run(self, external: External, seed: int) -> tuple[Progress, str]:
        problem, budget = self._request.problem, self._request.max_evals
        counted = problem.with_functions(self._evaluate, None, None).with_args(None)
        counted.calling, counted.maximize = BlackBox(False, 1), problem.maximize
        counted.eq_tol = 0.0 if problem.exact else problem.eq_tol
        counted.lower, counted.upper = jax.tree.map(np.array, (problem.lower, problem.upper))
        try:
            external.solve(counted, seed, budget)
            if not self._points:
                raise RuntimeError("it never called problem.evaluate")
        except (Exception, SystemExit, _Stop) as error:
            if not self._is_stopped:  # a library in C or C++ turns our exception into one of its own
                message = f"{type(error).__name__}: {error}"
                where = f"seed {seed} on {problem.name or 'the problem'}"
                warnings.warn(f"{external.name} loses the run of {where}: {message}", stacklevel=2)
                return self._progress(message), "error"
        ending = "budget" if len(self._points) == budget else "converged"
        return self._progress(), "target" if self._has_arrived else ending

    @property
    def _has_arrived(self) -> bool:
        return self._best <= self._request.target and self._best < np.inf

    def _evaluate(self, x: PyTree) -> tuple[float, np.ndarray, np.ndarray]:
        problem = self._request.problem
        point = np.array(problem.variables.flatten(x), np.float64)
        with self._lock:
            is_repeat = bool(self._points) and np.array_equal(point, self._points[-1])
            self._repeats = (self._repeats + 1) * is_repeat
            is_over = len(self._points) == self._request.max_evals or self._has_arrived
            if self._repeats > _MOST_REPEATS or (is_over and not is_repeat):
                self._is_stopped = True
                raise _Stop
            if not is_repeat:
                self._values.append(self._probe.values(point))
                self._points.append(point)
                self._judge(point, self._values[-1])
            f, g, h = np.split(self._values[-1].copy(), [1, 1 + self._probe.sizes[0]])
        return problem.signed(f[0]), g, h

    def _judge(self, point: np.ndarray, values: np.ndarray) -> None:
        """A point's equalities are measured only if they alone keep it from being the best."""
        n_ineq, n_eq = self._probe.sizes
        if not (
            -np.inf < values[0] < self._best and np.all(values[1 : 1 + n_ineq] <= 0) and self._allowed(point)
        ):
            return
        band = self._request.eq_tol(n_eq)
        if n_eq and self._request.problem.exact:
            around = self._cube.around(point, values, *self._near(point, values))
            self._bands[point.tobytes()] = around.band(np.arange(n_ineq + n_eq) >= n_ineq).width
            band = self._bands[point.tobytes()][n_ineq:]  # type: ignore[assignment]
        if np.all(np.abs(values[1 + n_ineq :]) <= band):
            self._best = values[0]

    def _near(self, point: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points with their values. The referee's own are free, as the optimiser never sees them.

        A black box's are its latest calls. An optimiser may approach an equality from one side alone, so
        where those suggest a root and do not show it, the referee calls a point on either side.
        """
        if not self._request.problem.calling:
            long, short = probing_steps(point, self._box.sizes(point))
            steps = np.where(self._request.problem.variables.discrete, [[1], [-1], [0]], [long, -long, short])
            near = np.clip(point + np.concatenate(list(map(np.diag, steps))), *self._bounds)
            return near, self._probe.traced(near)
        near, known = np.array(self._points[-_NEIGHBOURS:]), self._values[-_NEIGHBOURS:]
        around = self._cube.around(point, values, near, stacked([row[None] for row in known]))
        n_ineq = self._probe.sizes[0]
        h, hoped, shown = (
            a[n_ineq:] for a in (abs(around.c), around.hoped_width(), around.each_alone().width)
        )
        if (h <= hoped).all() and (h > shown).any():
            shares = scatter(point.shape, point.dtype, 0)
            beside = self._cube.beside(point, np.array([shares, -shares]))
            near, known = np.r_[near, beside], [*known, *map(self._probe.values, beside)]
        return near, stacked([row[None] for row in known])

    def _allowed(self, points: np.ndarray) -> np.ndarray:
        variables, (lower, upper) = self._request.problem.variables, self._bounds
        allowed = ((points >= lower) & (points <= upper)).all(-1)
        allowed &= (points[..., list(variables.integer)] % 1 == 0).all(-1)
        for position, choices in variables.choices:
            allowed &= np.isin(points[..., position], choices)
        return allowed

    def _progress(self, error: str = "") -> Progress:
        """A run that has raised has nothing to show but its cost."""
        request, sizes = self._request, self._probe.sizes
        middle = self._cube.decode(np.full((1, self._cube.dim), 0.5))
        points = np.array(self._points or middle)
        values = stacked([row[None] for row in self._values] or [np.full((1, 1), np.nan)], 1 + sum(sizes))
        counts = self._allowed(points) & (not error)
        points[~counts], values[~counts] = middle, np.nan
        bands = dict.fromkeys(map(np.ndarray.tobytes, points), np.zeros(sum(sizes))) | self._bands
        outcome = HostLedger(request, self._box, sizes[0], points, values, bands=bands).outcome()
        outcome = outcome._replace(evals=np.int32(len(self._points)), finished=np.True_)
        failure = Failure(len(self._points), "raised", error, tuple(middle[0].tolist()))
        return Progress(outcome, None, Calls((failure,), 1) if error else Calls())
