"""A job's progress on disk. The file is a result, plus the state of each unfinished run."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from umoea_jax import storage
from umoea_jax.execution.job import Job, Progress
from umoea_jax.files import write_atomically
from umoea_jax.result import Result, Setup
from umoea_jax.search.ledger import Outcome


def pack_progress(job: Job, known: dict[int, Progress], header: dict[str, Any]) -> bytes:
    runs, setup = np.array(sorted(known), np.int64), Setup.of(job.request)
    result = Result._of_runs(
        setup, job.seeds[runs % len(job.seeds)], [known[run].outcome for run in runs], "unfinished"
    )
    arrays = storage.outcome_arrays(result._outcome) | {
        "runs": runs,
        "seeds": result.seeds,
        "status": result.status,
    }
    for run, progress in known.items():
        arrays |= {f"state.{run}.{index}": array for index, array in enumerate(progress.state or [])}
    return storage.pack(
        {"kind": "checkpoint", "setup": setup.to_json(), "instances": len(job.instances), **header}, arrays
    )


def unpack_progress(arrays: storage.Arrays) -> dict[int, Progress]:
    outcomes, known = storage.outcome_from(arrays), {}
    for row, run in enumerate(arrays["runs"].tolist()):
        state: list[np.ndarray] = []
        while (name := f"state.{run}.{len(state)}") in arrays:
            state.append(arrays[name])
        known[run] = Progress(jax.tree.map(lambda a, row=row: a[row], outcomes), state or None)
    return known


class Checkpoint:
    """Each host writes a file of its own and reads all, so a job resumes on any number of hosts."""

    def __init__(self, path: str | PathLike[str], job: Job, fingerprint: str) -> None:
        self._path, self._job, host = Path(path), job, jax.process_index()
        self._own = self._path.with_name(f"{self._path.name}.host{host}") if host else self._path
        self._header = {
            "identity": _identity(job),
            "fingerprint": fingerprint,
            "release": version("umoea-jax"),
        }

    def load(self) -> dict[int, Progress]:
        """The furthest progress of each run. Raises a ValueError if a file is not this job's."""
        others = self._path.parent.glob(glob.escape(self._path.name) + ".host*")
        known: dict[int, Progress] = {}
        for path in [self._path, *(path for path in others if re.fullmatch(r"\.host\d+", path.suffix))]:
            for run, progress in self._read(path).items() if path.exists() else ():
                if run not in known or _stage(progress) > _stage(known[run]):
                    known[run] = progress
        self._own.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self._own.parent, os.W_OK):
            raise PermissionError(f"cannot write the checkpoint {self._own}: its folder is read-only")
        return known

    def save(self, known: dict[int, Progress]) -> None:
        write_atomically(self._own, pack_progress(self._job, known, self._header))

    def _read(self, path: Path) -> dict[int, Progress]:
        with storage.reading(path) as (header, arrays):
            if header["kind"] != "checkpoint":
                raise ValueError("it is a saved result, not a checkpoint; choose another path")
            known, identity = unpack_progress(arrays), self._header["identity"]
            differing = [name for name, value in identity.items() if header["identity"][name] != value]  # type: ignore[attr-defined]
        if (
            not differing
            and header["fingerprint"] != self._header["fingerprint"]
            and not self._same_values(known)
        ):
            differing = ["functions"]
        if differing:
            raise ValueError(
                f"{path} is the checkpoint of another problem or call (different {', '.join(differing)}); "
                "choose another path, or delete it to start afresh"
            )
        if header["release"] != self._header["release"]:
            # Another release's state may mean something else. Its unfinished runs start again from their seeds.
            return {run: progress._replace(state=None) for run, progress in known.items()}
        return known

    def _same_values(self, known: dict[int, Progress]) -> bool:
        """Edited code, or another JAX, may still be the same problem: try it on two stored points."""
        run = max(known, key=lambda run: _stage(known[run]))
        problem, outcome = self._job.problem(run), known[run].outcome
        first = outcome.history.x[0], outcome.history.f[0]
        best, early = (problem.evaluate(problem.variables.unflatten(x)) for x in (outcome.x, first[0]))
        tolerance = 1e3 * np.finfo(outcome.f.dtype).eps
        pairs = [*zip(best, (outcome.f, outcome.g, outcome.h), strict=True), (early[0], first[1])]
        return all(
            np.shape(new) == np.shape(old) and np.allclose(new, old, tolerance, tolerance, equal_nan=True)
            for new, old in pairs[: 4 if outcome.history.evals[0] else 3]
        )


def _stage(progress: Progress) -> tuple[bool, int]:
    outcome: Outcome = progress.outcome
    return bool(outcome.finished), int(outcome.evals)


def _identity(job: Job) -> dict[str, str]:
    """Everything but the functions that decides the runs, by the name that the user knows it under."""
    request, setup = job.request, Setup.of(job.request)
    return {
        "bounds": _digest(setup.lower, setup.upper),
        "variables": repr((setup.variables.labels, setup.variables.integer, setup.variables.choices)),
        "eq_tol": repr(setup.eq_tol),
        "args": _digest(*(leaf for problem in job.instances for leaf in jax.tree.leaves(problem.args))),
        "seeds": _digest(job.seeds),
        "x0": _digest(job.guesses),
        "algorithm": repr(request.algorithm),
        "max_evals": str(request.max_evals),
        "gradients": request.gradients,
        "target": repr(request.target),
        "dtype": request.dtype.name,
    }


def _digest(*values: Any) -> str:
    """Of numbers and text; other objects count by their type alone."""
    digest = hashlib.sha256()
    for value in values:
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        digest.update(type(value).__name__.encode() if array.dtype == object else array.tobytes())
    return digest.hexdigest()
