"""The runs of one study: solved once, kept in a folder, and found again by their settings."""

import hashlib
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypedDict

import jax
import numpy as np

from problems_jax import Problem
from umoea_jax import Algorithm, Result, minimize
from umoea_jax.results.files import write_atomically
from umoea_jax.results.table import Table
from umoea_jax.runtime.interrupt import sigterm_heeded
from umoea_jax.search.algorithm import as_algorithm
from umoea_jax.studies.experiments.external import External, solve_externally
from umoea_jax.studies.experiments.problem_selection import (
    cell_of,
    protocol_budget,
    protocol_gradients,
    suite_of,
)
from umoea_jax.studies.statistics.published import Cell, published_figures
from umoea_jax.studies.statistics.runs import Runs
from umoea_jax.support.checks import is_whole

Entrant = Algorithm | External


class StudyOptions(TypedDict, total=False):
    """What every study takes as keyword arguments.

    Attributes:
        algorithm: "united" (the default), "paper", an `Algorithm` or an `External`.
        runs, first_seed: each problem's runs have consecutive seeds; by default 25, from 0.
        max_evals: of a run; by default its suite's, or 20,000 for each variable.
        gradients: by default "finite" on CEC 2010, 2017 and 2020, which forbid analytic ones, and else
            "auto".
        out: the folder for runs, tables and the figure. The same call resumes from it.
        progress: whether each problem gets a line on stderr; by default, in a terminal.
    """

    algorithm: Entrant | str | None
    runs: int
    first_seed: int
    max_evals: int | None
    gradients: str | None
    out: str | os.PathLike[str] | None
    progress: bool | None


class Arguments(TypedDict, total=False):
    """What an experiment passes to `minimize`."""

    algorithm: Any  # an `Entrant`, of which `minimize` is never given an `External`
    seeds: Sequence[int]
    max_evals: int
    gradients: str
    target: float | None
    progress: bool
    time_limit: float


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a study. `table` has the best so far on each problem that was begun."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.table = table


class Cells(Mapping[Cell, Result]):
    """Results by (problem, dim). Saved ones are read when asked for, so a long study holds none in memory."""

    def __init__(self) -> None:
        self.entries: dict[Cell, Result | Path] = {}

    def __getitem__(self, cell: Cell) -> Result:
        entry = self.entries[cell]
        return Result.load(entry) if isinstance(entry, Path) else entry

    def __iter__(self) -> Iterator[Cell]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


class Experiment:
    """Solves with one study's options, and collects the `results` as `{label: {cell: Result}}`."""

    def __init__(
        self,
        study: str,
        total: int,
        *,
        algorithm: Entrant | str | None = None,
        runs: int = 25,
        first_seed: int = 0,
        max_evals: int | None = None,
        gradients: str | None = None,
        out: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> None:
        self.algorithm = as_entrant(algorithm)
        self.name = file_name(f"{study}-{self.algorithm.name}")
        first_seed = whole("first_seed", first_seed, 0)
        runs = whole("runs", runs, 1)
        self.seeds = range(first_seed, first_seed + runs)
        self.max_evals = None if max_evals is None else whole("max_evals", max_evals, 1)
        if gradients not in (None, "auto", "finite", "off"):
            raise ValueError(f"gradients must be 'auto', 'finite' or 'off', not {gradients!r}")
        self.gradients = gradients
        self.out = None if out is None else Path(out).absolute()
        self.settings = {
            "algorithm": repr(self.algorithm),
            "runs": runs,
            "first_seed": first_seed,
            "max_evals": self.max_evals,
            "gradients": gradients,
        }
        self.results: dict[str, Cells] = {}
        self._progress = progress
        self._total = total
        self._solved: dict[str, Result] = {}
        self._rows: list[tuple[str, int, str, str, float, float]] = []
        self._check_folder()

    def arguments(self, problem: Problem, algorithm: Entrant | None = None) -> Arguments:
        """For `minimize`, with every default spelled out."""
        algorithm = algorithm or self.algorithm
        polishes = isinstance(algorithm, Algorithm) and algorithm.polish
        return {
            "algorithm": algorithm,
            "seeds": self.seeds,
            "max_evals": self.max_evals or protocol_budget(problem),
            "gradients": (self.gradients or protocol_gradients(problem)) if polishes else "off",
        }

    def solve(
        self,
        problem: Problem,
        label: str | None = None,
        algorithm: Entrant | None = None,
        *,
        cell: Cell | None = None,
        target: float | None = None,
        x0: Result | None = None,
    ) -> Result:
        """`cell` tells apart the problems that share a name."""
        label = self.algorithm.name if label is None else label
        cell = cell or cell_of(problem)
        arguments = self.arguments(problem, algorithm) | {"target": target}
        key = _key(problem, cell, arguments, x0 is not None)
        path = self.out and self.out / "checkpoints" / f"{key}.npz"
        if self._progress is False:  # a bar that was asked for would stay between the rows
            arguments["progress"] = False
        with self.interruptible():
            try:
                result = self._solved.get(key) or solved(problem, arguments, x0, path)
            except KeyboardInterrupt as stop:
                self._note(cell, label, getattr(stop, "result", None))
                raise
            self._note(cell, label, result)
            if len(result) < len(self.seeds) or "interrupted" in result.status:
                raise KeyboardInterrupt
        if not (path and _holds(path, result)):
            path = None
            self._solved[key] = result
        self.results.setdefault(label, Cells()).entries[cell] = path or result
        self._announce(problem)
        return result

    def solve_each(self, tasks: Sequence[tuple[Problem, str | None, Entrant | None]]) -> Iterator[Result]:
        """`solve` each in turn. Compiling uses one core, so the next task compiles while this one runs."""
        for index, task in enumerate(tasks):
            with self.interruptible(), ThreadPoolExecutor(1) as background:
                for problem, _, algorithm in tasks[index + 1 : index + 2]:
                    path = self.file(problem, ".npz", algorithm)
                    # Hosts gather their runs at the end of each solve, so all must solve in one order.
                    is_ours = not isinstance(algorithm or self.algorithm, External)
                    if is_ours and not (
                        problem.calling or (path and path.exists()) or jax.process_count() > 1
                    ):
                        # An error in there is dropped, and comes again in the task's own turn.
                        background.submit(compile_for, problem, self.arguments(problem, algorithm))
                result = self.solve(*task)
            yield result

    def file(self, problem: Problem, suffix: str, algorithm: Entrant | None = None) -> Path | None:
        """A file that belongs with this problem's runs."""
        key = _key(problem, cell_of(problem), self.arguments(problem, algorithm) | {"target": None}, False)
        return self.out and self.out / "checkpoints" / f"{key}{suffix}"

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C in here leaves with the rows so far."""
        try:
            with sigterm_heeded(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "interrupted")
                yield
        except KeyboardInterrupt:
            columns = ["problem", "dim", "algorithm", "feasible", "best", "median"]
            raise Interrupted(Table(columns, self._rows, "Before the interruption")) from None

    def _note(self, cell: Cell, label: str, result: Result | None) -> None:
        if result is None:
            return
        if self.out and not self._rows:
            write_atomically(self._settings_file, json.dumps(self.settings, indent=2).encode())
        runs = Runs.of(result)
        scores = runs.sign * runs.scores
        feasible = f"{result.feasible.sum()}/{len(result)}"
        self._rows.append((*cell, label, feasible, scores[0], np.median(scores)))

    def _announce(self, problem: Problem) -> None:
        if self._progress or (self._progress is None and sys.stderr.isatty()):
            name, dim, label, feasible, best, median = self._rows[-1]
            paper = suite_of(problem) == "cec2010" and published_figures()["UMOEAs"].get((name, dim))
            line = (
                f"[{len(self._rows):>{len(str(self._total))}}/{self._total}] {name}, D = {dim}, {label}: "
                f"{feasible} feasible, best {best:.7g}, median {median:.7g}"
            )
            print(line + (f" (the paper's mean: {paper.mean:.7g})" if paper else ""), file=sys.stderr)

    @property
    def _settings_file(self) -> Path:
        assert self.out
        return self.out / f"{self.name}-settings.json"

    def _check_folder(self) -> None:
        if self.out is None:
            return
        if self.out.exists() and not self.out.is_dir():
            raise ValueError(f"{self.out} is a file; a study needs a folder")
        if not self._settings_file.exists():
            return
        try:
            saved = dict(json.loads(self._settings_file.read_bytes()))
        except (TypeError, ValueError):
            raise ValueError(f"cannot read {self._settings_file}: it is not a study's settings") from None
        if differing := [name for name, value in self.settings.items() if saved.get(name) != value]:
            raise ValueError(
                f"{self.out} holds {self.name} with other settings (different {', '.join(differing)}); "
                f"use those in {self._settings_file.name}, or choose another folder"
            )


def as_entrant(algorithm: Entrant | str | None) -> Entrant:
    return algorithm if isinstance(algorithm, External) else as_algorithm(algorithm)


def solved(
    problem: Problem, arguments: Arguments, x0: Result | None = None, path: Path | None = None
) -> Result:
    if isinstance(external := arguments["algorithm"], External):
        return solve_externally(
            external, problem, arguments["seeds"], arguments["max_evals"], arguments.get("target"), path
        )
    return minimize(problem, x0=x0, checkpoint=path, **arguments)


def compile_for(problem: Problem, arguments: Arguments) -> Result:
    """Begin one run and stop it at once, which leaves its code compiled."""
    arguments = arguments | {"seeds": [0], "progress": False, "time_limit": 1e-9}
    return minimize(problem, **arguments)


def whole(name: str, value: float, least: int) -> int:
    if not (is_whole(value) and value >= least):
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def file_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text).lstrip(".")[:80]


def _holds(path: Path, result: Result) -> bool:
    """Whether the checkpoint has these finished runs. It lags behind if its last write failed."""
    try:
        return np.array_equal(Result.load(path).status, result.status)
    except (OSError, ValueError):
        return False


def _key(problem: Problem, cell: Cell, arguments: Arguments, continued: bool) -> str:
    """The same for the same runs, whichever study asks. The checkpoint itself verifies the problem."""
    described = repr((problem.name, cell, sorted(arguments.items()), continued))
    return f"{file_name(cell[0])}-D{cell[1]}-{hashlib.sha256(described.encode()).hexdigest()[:12]}"
