"""A study in IOHprofiler's format (de Nobel et al., 2024), which IOHanalyzer and iohinspector read."""

from __future__ import annotations

import json
import os
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np

from umoea_jax import Result
from umoea_jax.results.files import write_atomically
from umoea_jax.studies.experiments.experiment import file_name
from umoea_jax.studies.statistics.cells import Results, with_histories

_VERSION = "0.3.18"  # of IOHexperimenter, whose layout this is
_SUITE = "umoea-jax"
_HEADER = "evaluations raw_y"


def to_iohanalyzer(results: Results, folder: str | os.PathLike[str]) -> Path:
    """Write each run's best feasible f against its evaluations, at the marks of its history.

    The format knows no constraints, so f is infinitely bad until a run is feasible. Problems are numbered
    from 1 in their order, and each run of one is an instance.

    Args:
        results: `{algorithm: {(problem, dim): Result}}`, such as a study's.
        folder: it gets a folder for each algorithm. Zip it to upload it.

    Returns:
        The folder.

    Raises:
        TypeError: if an entry is not a `Result`.
        FileExistsError: if the folder holds the files of another export, which a reader would mix in.
    """
    by_function: dict[tuple[str, str], dict[int, Result]] = {}
    for (problem, dim), row in with_histories(results).items():
        for algorithm, result in row.items():
            by_function.setdefault((algorithm, problem), {})[dim] = result
    problems = list(dict.fromkeys(problem for _, problem in by_function))
    folder = Path(folder)
    files: dict[Path, str] = {}
    for (algorithm, problem), by_dim in by_function.items():
        number = problems.index(problem) + 1
        own = folder / f"{list(results).index(algorithm) + 1}-{_plain(algorithm)}"
        stem = f"f{number}_{_plain(problem)}"
        scenarios = []
        for dim, result in by_dim.items():
            path = f"data_{stem}/IOHprofiler_f{number}_DIM{dim}.dat"
            runs = range(len(result))
            files[own / path] = "".join(_trajectory(result, run) for run in runs)
            scenarios.append(
                {"dimension": dim, "path": path, "runs": [_summary(result, run) for run in runs]}
            )
        about = {
            "version": _VERSION,
            "suite": _SUITE,
            "function_id": number,
            "function_name": problem,
            "maximization": result.maximize,
            "algorithm": {"name": str(algorithm), "info": result.algorithm},
            "attributes": _HEADER.split(),
            "scenarios": scenarios,
        }
        files[own / f"IOHprofiler_{stem}.json"] = json.dumps(about, indent=1, allow_nan=False)
    if others := sorted(set(folder.rglob("IOHprofiler_*")) - files.keys()):
        raise FileExistsError(f"{others[0]} is from another export; choose another folder")
    for target, text in files.items():
        write_atomically(target, text.encode())
    return folder


def _plain(name: object) -> str:
    """Readers find a file by replacing its suffix wherever it stands."""
    return file_name(str(name)).replace(".", "_")


def _values(result: Result, run: int) -> np.ndarray:
    history = jax.tree.map(itemgetter(run), result._outcome.history)
    return history.scores * (-1 if result.maximize else 1)


def _trajectory(result: Result, run: int) -> str:
    """A line at each change and at the end. Readers know a new run by its line for the first evaluation."""
    values, evals = _values(result, run), np.maximum(result.history.evals[run], 1)
    is_kept = np.append(True, values[1:] != values[:-1]) | (evals == evals[-1])
    rows = {1: -np.inf if result.maximize else np.inf} | dict(
        zip(evals[is_kept].tolist(), values[is_kept].tolist(), strict=True)
    )
    return "".join([f"{_HEADER}\n", *(f"{count} {value!r}\n" for count, value in rows.items())])


def _summary(result: Result, run: int) -> dict[str, object]:
    values, history = _values(result, run), result.history
    found = int(history.evals[run, np.argmax(values == values[-1])])
    # JSON has no infinity, and readers want a number, so the largest float stands for it.
    y, x = (np.nan_to_num(np.asarray(part, float)).tolist() for part in (values[-1], history.x[run, -1]))
    best = {"evals": found, "y": y, "x": x}
    return {"instance": run + 1, "evals": int(result.evals[run]), "best": best}
