"""What `minimize` returns."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from os import PathLike
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from problems_jax.naming import NamedArray
from problems_jax.variables import PyTree
from umoea_jax.results import drawing, report, storage
from umoea_jax.results.calls import Calls, calls_arrays, calls_from, calls_lines, failures_table
from umoea_jax.results.constraints import ConstraintReport
from umoea_jax.results.files import write_atomically
from umoea_jax.results.optima import Optima, distinct_optima
from umoea_jax.results.record import evaluations_table
from umoea_jax.results.setup import Setup
from umoea_jax.results.table import Table, shown
from umoea_jax.search.noise.statistics import confirmed
from umoea_jax.search.outcome import History, Outcome
from umoea_jax.sensitivity.optimality import Multipliers, Optimality

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OptimalityAt = Callable[[np.ndarray], Optimality | None]  # of a flat point, by the solve's own trace

_SAVES_MULTIPLIERS_UP_TO = 1000  # variables and constraints; past that, only if they were asked for


@dataclass(frozen=True, eq=False)
class Best:
    """The best run of a `Result`, with the same fields and no axis of runs."""

    seed: int
    x: PyTree
    f: float
    g: Float[np.ndarray, " n_ineq"]
    h: Float[np.ndarray, " n_eq"]
    violation: float
    feasible: bool
    evals: int
    status: str
    standard_error: float
    history: History = field(repr=False)
    _setup: Setup = field(repr=False)
    _find_optimality: Callable[[], Optimality | None] = field(repr=False)

    @property
    def seeds(self) -> int:
        """`seed`, under the name that it has in a `Result`."""
        return self.seed

    @property
    def multipliers(self) -> Multipliers | None:
        """What each constraint and bound costs; see `Multipliers`. None unless `kkt_residual` ≤ 0.01."""
        setup = self._setup
        found = self._optimality and self._optimality.named(setup.variables, len(self.g))
        return found and found._replace(
            ineq=NamedArray.of(found.ineq, parts=setup.ineq_parts),
            eq=NamedArray.of(found.eq, parts=setup.eq_parts),
        )

    @property
    def kkt_residual(self) -> float | None:
        """The share of f's gradient that the constraints do not balance, near 0 at a smooth optimum.

        It is worked out on first use, by autodiff. None for a black box, a noisy problem, an infeasible
        point, or functions with no derivatives.
        """
        return None if self._optimality is None else float(self._optimality.kkt_residual)

    @cached_property
    def _optimality(self) -> Optimality | None:
        return self._find_optimality()


class Result:
    """The runs of one solve, one row each, as NumPy arrays. `minimize` and `Result.load` make one.

    Attributes:
        seeds: each run's seed.
        x: the best point that it evaluated, shaped as the bounds with an axis of runs in front.
        f, g, h: that point's own values. g and h are flat, and `g["name"]` is a named constraint in the
            shape that its function returned.
        violation: Σ max(g, 0) + Σ max(|h| − band, 0). The band is `eq_tol`, or else the point's own. With
            noise, three standard errors are added to each g and |h|, and it is infinite without fresh draws.
        feasible: whether the violation is 0 and f is finite.
        evals: the evaluations that the run spent.
        status: why it stopped: "budget", "target", "converged" (its patience ran out, or its descent came
            to an optimum), "unbounded" (f improves without end), "callback", "time limit", "interrupted",
            "error", "unfinished", or "exhausted" (a black box has no new point left). A descent may also be
            "stalled", "infeasible" (stalled short of the constraints) or "undefined" (NaN at its start).
        standard_error: of f, for a noisy problem; else NaN.
        history: its best point on the way; see `History`.
        population: the leading member's best points at the end, as flat vectors: (runs, batch, D).
        name, algorithm, max_evals: the problem's name, the algorithm's, and the budget.
        plan: which search ran, with which derivatives, on which device, and why. Print it. It is None in
            a file from before version 0.3.
        maximize: whether a larger f is better. Every f is in the user's sign.
        members, operators: names for the indices and columns of `history`.
    """

    def __init__(
        self,
        setup: Setup,
        seeds: ArrayLike,
        outcome: Outcome,
        status: ArrayLike,
        optimality_at: OptimalityAt | None = None,
    ):
        self._setup = setup
        self._outcome = outcome
        self._optimality_at = optimality_at
        self._doubt = ""  # from asking the user's own functions about the best point
        self._stored_optimality: Optimality | None = None
        self.seeds = np.asarray(seeds, np.int64)
        self.status = np.asarray(status, str)
        self.maximize = setup.maximize
        signed = outcome.negated() if setup.maximize else outcome
        self.x: PyTree = setup.variables.present(outcome.x)
        self.f: Float[np.ndarray, " runs"] = signed.f
        self.g: Float[np.ndarray, "runs n_ineq"] = NamedArray.of(outcome.g, parts=setup.ineq_parts)
        self.h: Float[np.ndarray, "runs n_eq"] = NamedArray.of(outcome.h, parts=setup.eq_parts)
        self.violation: Float[np.ndarray, " runs"] = outcome.violation
        self.feasible: Bool[np.ndarray, " runs"] = (outcome.violation == 0) & np.isfinite(outcome.f)
        self.evals: Int[np.ndarray, " runs"] = outcome.evals.astype(np.int64)
        self.history: History = signed.history
        self.population: Float[np.ndarray, "runs batch D"] = outcome.population
        self.plan = setup.plan
        self.name = setup.name
        self.algorithm = setup.algorithm
        self.max_evals = setup.max_evals
        self.members = setup.members
        self.operators = setup.operators
        self._with_calls([Calls()] * len(self.seeds))

    @classmethod
    def _of_runs(
        cls,
        setup: Setup,
        seeds: ArrayLike,
        outcomes: Sequence[Outcome],
        stopped: str,
        optimality_at: OptimalityAt | None = None,
    ) -> Result:
        """`stopped` is the status of the runs that have not finished."""
        return cls(
            setup, seeds, stack(outcomes), [_status(run) or stopped for run in outcomes], optimality_at
        )

    def _unbegun(self, seeds: ArrayLike, stopped: str) -> Result:
        """Another instance's, of which no run has evaluated anything."""

        def blank(field: np.ndarray) -> np.ndarray:
            shape = (np.size(seeds), *field.shape[1:])
            return np.full(shape, np.nan if field.dtype.kind == "f" else 0, field.dtype)

        outcome = jax.tree.map(blank, self._outcome)
        variables = self._setup.variables
        x = np.where(variables.discrete, self._outcome.x[0], outcome.x)  # a label cannot be NaN
        return Result(self._setup, seeds, outcome._replace(x=x), [stopped] * np.size(seeds))

    def _with_calls(self, calls: Sequence[Calls]) -> Result:
        self._calls = [
            run if run.record is None or self._setup.record else run._replace(record=None) for run in calls
        ]
        self.standard_error = np.array([run.standard_error for run in calls])
        if any(run.averaged is not None for run in calls):
            outcome = self._outcome
            draws = np.array([np.inf if run.averaged is None else run.averaged for run in calls])
            constraints = outcome.g.shape[1] + outcome.h.shape[1]
            self.violation = np.asarray(confirmed(outcome.violation, draws, constraints))
            self.feasible = self.feasible & (self.violation == 0)
            self._outcome = outcome._replace(violation=self.violation)
        if any(exhausted := [run.exhausted for run in calls]):
            self.status = np.where(exhausted, "exhausted", self.status)
        return self

    @property
    def failures(self) -> Table:
        """A black box's failed calls, as a `Table` of `seed`, `call`, `kind`, `message` and the variables.

        For a noisy JAX problem, it lists the fresh draws at each answer that were NaN or infinite.
        """
        return failures_table(self._calls, self.seeds, self._setup.variables)

    @cached_property
    def evaluations(self) -> Table:
        """With `record=True`, a `Table` of each call's `seed`, `call`, `f`, `violation`, x, g and h.

        `call` counts the run's evaluations so far, so a derivative by autodiff leaves a gap. Equalities are
        judged by the band of the run's answer.
        """
        setup = self._setup
        records = [np.empty((0, 1)) if run.record is None else run.record for run in self._calls]
        names = ConstraintReport(setup, self._best_outcome, Calls()).names
        table = evaluations_table(
            records, self.seeds, self._outcome.eq_tol, setup.variables, names, self.maximize
        )
        return table if setup.record else replace(table, note="Pass record=True to keep the calls.")

    def __len__(self) -> int:
        return len(self.seeds)

    @cached_property
    def best(self) -> Best:
        """The best run by Deb's rules, with the best f if any is feasible, else the least violation."""
        i = self._best_index
        return Best(
            seed=int(self.seeds[i]),
            x=self._setup.variables.present(self._outcome.x[i]),
            f=self.f[i],
            g=NamedArray.of(self.g[i], parts=self._setup.ineq_parts),
            h=NamedArray.of(self.h[i], parts=self._setup.eq_parts),
            violation=self.violation[i],
            feasible=bool(self.feasible[i]),
            evals=int(self.evals[i]),
            status=str(self.status[i]),
            standard_error=float(self.standard_error[i]),
            history=jax.tree.map(lambda a: a[i], self.history),
            _setup=self._setup,
            _find_optimality=self._find_optimality,
        )

    def table(self) -> Table:
        """One row a run, with a column for each variable. It has `.to_pandas()` and `.save(path)`.

        Returns:
            A `Table` of `seed`, `f`, `violation`, `feasible`, `evals`, `status` and the variables.
        """
        fields = ("f", "violation", "feasible", "evals", "status")
        columns = {"seed": self.seeds.tolist()} | {name: getattr(self, name).tolist() for name in fields}
        return self._with_points(columns, self._outcome.x)

    def constraints(self) -> Table:
        """Those of the best run: `name`, `value`, whether it is `active`, and its `multiplier` if known.

        A noisy problem's also have the `standard_error` of the value.

        Returns:
            A `Table` with a row for each constraint.
        """
        multipliers = self.best.multipliers
        known = multipliers and np.append(multipliers.ineq, multipliers.eq)
        return ConstraintReport(self._setup, self._best_outcome, self._calls[self._best_index]).table(known)

    def optima(self) -> Table:
        """The distinct local optima that the runs met, best first: `f`, how often it was `met`, and where.

        They are the feasible points at which an episode came to rest, if they have the best value, or their
        derivatives show an optimum, or several runs agree on them. Each run keeps 16. There may be others.
        A run that stopped at the `target` has not come to rest, and counts as having met the best.

        Returns:
            A `Table` with a row for each optimum.
        """
        x, f, met = self._optima
        return self._with_points({"f": (-f if self.maximize else f).tolist(), "met": met.tolist()}, x)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the best feasible f against evaluations, or the violation if no run has become feasible.

        It shows the best run, and the median of all in a band from 10% to 90%.

        Args:
            ax: Matplotlib's axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = drawing.axes(ax)
        history, best = self.history, self._best_index
        label, values, floor = "violation", np.nan_to_num(history.violation, nan=np.inf, posinf=np.inf), 1e-6
        if self.feasible.any():
            scores = self._outcome.history.scores
            label, values, floor = "best feasible f", -scores if self.maximize else scores, 1e-10
        if len(self) > 1:
            drawing.band(ax, history.evals.max(0), values, f"median of {len(self)} runs, and 10% to 90%")
        own = np.where(np.isfinite(values[best]), values[best], np.nan)
        ax.plot(
            history.evals[best],
            own,
            "k.-",
            linewidth=1,
            markersize=3,
            label=f"seed {self.seeds[best]}, the best",
        )
        drawing.fit_scale(ax, floor)
        ax.set_title(drawing.literal(self.name or ""))
        return drawing.against_evaluations(ax, label)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one versioned file, atomically and with no pickle; never over an unfinished checkpoint.

        Args:
            path: by custom it ends in .npz. Its folders are made as needed.

        Raises:
            OSError: if it is read-only, no regular file, or an unfinished job's checkpoint.
        """
        storage.check_expendable(path)
        arrays = storage.outcome_arrays(self._outcome, self.maximize)
        arrays |= {"seeds": self.seeds, "status": self.status} | calls_arrays(self._calls)
        if kept := self._kept_optimality():
            arrays |= kept._asdict()
        header = {"kind": "result", "setup": self._setup.to_json(), "doubt": self._doubt}
        write_atomically(path, storage.pack(header, arrays))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Result:
        """Read a saved result, or the runs so far from a checkpoint.

        Args:
            path: a file of this or any earlier release.

        Returns:
            The `Result`. Containers of variables other than dicts, lists and tuples come back as dicts by
            name.

        Raises:
            ValueError: if the file is damaged, foreign, from a later release, or holds many instances.
            OSError: if it cannot be opened.
        """
        with storage.reading(path) as (header, arrays):
            if header.get("instances", 1) > 1:
                raise ValueError("it is a checkpoint of many instances; pass it to minimize_batch")
            result = cls(
                Setup.from_json(header["setup"]),
                arrays["seeds"],
                storage.outcome_from(header, arrays),
                arrays["status"],
            )
            result._doubt = header.get("doubt", "")
            if "multipliers" in arrays:
                result._stored_optimality = Optimality(*(arrays[name] for name in Optimality._fields))
            return result._with_calls(calls_from(arrays))

    def __getstate__(self) -> dict[str, object]:
        traceless = {"_optimality_at": None, "_stored_optimality": self._kept_optimality()}
        return {
            name: value for name, value in vars(self).items() if name not in ("best", "evaluations")
        } | traceless

    def __repr__(self) -> str:
        title, lines = self._summary()
        return "\n".join(map(shown, [title, *(f"  {label:<9}{text}" for label, text in lines.items())]))

    def _repr_html_(self) -> str:
        title, lines = self._summary()
        return Table(["", title], lines.items())._repr_html_()

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, lines = report.summary(
            self._setup,
            self._outcome,
            self.status,
            self.feasible,
            self._best_index,
            self.seeds,
            self._optima,
            self._doubt,
            self._calls[self._best_index],
        )
        return title, lines | calls_lines(self._calls, self._best_index, self._best_outcome)

    def _with_points(self, columns: dict[str, list[object]], points: Float[np.ndarray, "n D"]) -> Table:
        columns = columns | self._setup.columns(points, taken=columns)
        return Table(list(columns), zip(*columns.values(), strict=True))

    def _find_optimality(self) -> Optimality | None:
        i = self._best_index
        if self._optimality_at is None or not self.feasible[i]:
            return self._stored_optimality
        found = self._optimality_at(self._outcome.x[i])
        return found._replace(multipliers=0 - found.multipliers) if found and self.maximize else found

    def _kept_optimality(self) -> Optimality | None:
        """For a file or a pickle, neither of which can hold the trace."""
        best = self.best
        size = self._setup.variables.dim + len(best.g) + len(best.h)
        if size <= _SAVES_MULTIPLIERS_UP_TO or "_optimality" in vars(best) or self._optimality_at is None:
            with contextlib.suppress(Exception):  # the user's callbacks run here, and must not cost the runs
                return best._optimality
        return None

    @property
    def _best_outcome(self) -> Outcome:
        return jax.tree.map(itemgetter(self._best_index), self._outcome)

    @cached_property
    def _optima(self) -> Optima:
        return distinct_optima(self._setup, self._outcome, self.feasible, self._best_index)

    @property
    def _best_index(self) -> int:
        unusable = ~np.isfinite(self.f) | np.isnan(self.violation)
        # Noisy runs without fresh draws all have an infinite violation, and rank by that of their own draws.
        drawn = np.where(np.isinf(self.violation), self.history.violation[:, -1], 0)
        return int(np.lexsort((self._outcome.f, drawn, self.violation, unusable))[0])


def _status(run: Outcome) -> str | None:
    """None until it has finished."""
    reasons = {"target": run.reached_target, "unbounded": run.unbounded, "converged": run.converged}
    if run.stalled:
        reasons |= {"undefined": not np.isfinite(run.f + run.violation), "infeasible": run.violation > 0}
    reasons |= {"stalled": run.stalled, "budget": run.finished}
    return next((reason for reason, holds in reasons.items() if holds), None)


def stack(outcomes: Sequence[Outcome]) -> Outcome:
    """A run in which no call has given values does not know its constraints, and gets NaN for them."""
    if len(outcomes) == 1:  # a batch may have thousands of such instances
        return jax.tree.map(lambda field: np.asarray(field)[None], outcomes[0])
    widest = max(outcomes, key=lambda outcome: len(outcome.g) + len(outcome.h))
    unknown = {name: np.full_like(getattr(widest, name), np.nan) for name in ("g", "h", "g_sizes", "eq_tol")}
    shapes = (widest.g.shape, widest.h.shape)
    outcomes = [
        o if np.isfinite(o.f) or (o.g.shape, o.h.shape) == shapes else o._replace(**unknown) for o in outcomes
    ]
    return jax.tree.map(lambda *rows: np.stack(rows), *outcomes)
