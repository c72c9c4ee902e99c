"""A job's progress on disk. The file is a result, plus the state of each unfinished run."""

from __future__ import annotations

import glob
import hashlib
import os
import re
import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path

import jax
import numpy as np

from problems_jax.variables import PyTree
from umoea_jax.execution import cache
from umoea_jax.execution.job import Job, Progress
from umoea_jax.members.tracing import TracedMember
from umoea_jax.results import storage
from umoea_jax.results.calls import calls_arrays, calls_from
from umoea_jax.results.result import Result
from umoea_jax.results.setup import Setup
from umoea_jax.search.algorithm import Algorithm, paper, united
from umoea_jax.search.episodes import Episode
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.files import check_replaceable, write_atomically
from umoea_jax.support.jax_internals import is_key, settings
from umoea_jax.support.release import VERSION


def pack_progress(job: Job, known: dict[int, Progress], header: storage.Json) -> bytes:
    runs = np.array(sorted(known), np.int64)
    setup = Setup.of(job.request)
    result = Result._of_runs(
        setup, job.seeds[runs % len(job.seeds)], [known[run].outcome for run in runs], "unfinished"
    )
    arrays = storage.outcome_arrays(result._outcome, setup.maximize) | {
        "runs": runs,
        "seeds": result.seeds,
        "status": result.status,
    }
    arrays |= calls_arrays([known[run].calls for run in runs])
    for run, progress in known.items():
        arrays |= {f"state.{run}.{index}": array for index, array in enumerate(progress.state or [])}
    return storage.pack(
        {"kind": "checkpoint", "setup": setup.to_json(), "instances": len(job.instances), **header}, arrays
    )


def unpack_progress(header: storage.Json, arrays: storage.Arrays) -> dict[int, Progress]:
    outcomes = storage.outcome_from(header, arrays)
    calls = calls_from(arrays)
    known = {}
    for row, run in enumerate(arrays["runs"].tolist()):
        state: list[np.ndarray] = []
        while (name := f"state.{run}.{len(state)}") in arrays:
            state.append(arrays[name])
        known[run] = Progress(jax.tree.map(lambda a, row=row: a[row], outcomes), state or None, calls[row])
    return known


class Checkpoint:
    """Each host writes a file of its own and reads all, so a job resumes on any number of hosts.

    Attributes:
        is_recognised: whether all that was loaded has the `fingerprint` of the job's trace. A black box has
            none, and one from another JAX or release says nothing: stored points must then vouch for it.
    """

    def __init__(self, path: str | PathLike[str], job: Job, fingerprint: str | None = None) -> None:
        self._path = Path(path)
        self._job = job
        host = jax.process_index()
        self.own_path = self._path.with_name(f"{self._path.name}.host{host}") if host else self._path
        self.identity = _identity(job)
        self.is_recognised = fingerprint is not None
        # What gives a stored state its meaning. It changes with a release, and the runs' outcomes stay good.
        engine = f"{VERSION} {_digest(_describe(job.request.algorithm))}"
        self._header = {"identity": self.identity, "fingerprint": fingerprint, "engine": engine}
        self._header["tracer"] = _tracer(job.request.dtype)
        self._failing = False  # one warning is enough for a series of failed writes

    def refusal(self, *differing: str) -> ValueError:
        return ValueError(
            f"{self._path} is the checkpoint of another problem or call (different {', '.join(differing)}); "
            "choose another path, or delete it to start afresh"
        )

    def load(self) -> dict[int, Progress]:
        """The furthest progress of each run. Raises a ValueError if a file is not this job's."""
        others = self._path.parent.glob(glob.escape(self._path.name) + ".host*")
        known: dict[int, Progress] = {}
        for path in [self._path, *(path for path in others if re.fullmatch(r"\.host\d+", path.suffix))]:
            for run, progress in self._read(path).items() if path.exists() else ():
                if run not in known or _stage(progress) > _stage(known[run]):
                    known[run] = progress
        self.own_path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.own_path.parent, os.W_OK):
            raise PermissionError(f"cannot write the checkpoint {self.own_path}: its folder is read-only")
        return known

    def save(self, known: dict[int, Progress]) -> bool:
        """Whether it was written. If not, the old file and the solve are as they were."""
        header = self._header | {"members": self._members(known)}
        try:
            write_atomically(self.own_path, pack_progress(self._job, known, header))
        except OSError as error:
            if not self._failing:
                warnings.warn(
                    f"cannot write the checkpoint {self.own_path} ({error.strerror or error}); "
                    "it keeps its earlier contents until a later write succeeds",
                    stacklevel=2,
                )
            self._failing = True
        else:
            self._failing = False
        return not self._failing

    def _read(self, path: Path) -> dict[int, Progress]:
        if not path.is_dir():  # `reading` has its own words for a folder, but would wait for ever on a pipe
            check_replaceable(path)
        with storage.reading(path) as (header, arrays):
            if header["kind"] != "checkpoint":
                raise ValueError("it is a saved result, not a checkpoint; choose another path")
            known = unpack_progress(header, arrays)
            stored = header["identity"]
            if header["version"] == 1:
                stored = self._from_version_1(stored)
            differing = [name for name, value in self.identity.items() if stored[name] != value]
            setup = Setup.from_json(header["setup"])
            resumable = header["engine"] == self._header["engine"]
        if header.get("tracer") != self._header["tracer"]:
            self.is_recognised = False
        elif not differing:
            traces = {"fingerprint": self._header["fingerprint"], "members": self._members(known)}
            names_of = {"fingerprint": "functions", "members": "members"}
            differing = [names_of[name] for name, value in traces.items() if header[name] != value]
        if differing:
            raise self.refusal(*differing)
        names = self._job.request.problem.constraint_names
        if not (names.ineq or names.eq):  # a black box whose runs have all finished is never called
            names.ineq = setup.ineq_names
            names.eq = setup.eq_names
        if resumable:
            return known
        if not self._same_shapes(next(iter(known.values())).outcome):
            raise ValueError(
                f"{path} comes from a release with another algorithm; Result.load reads its runs, "
                "and another path starts afresh"
            )
        return {run: progress._replace(state=None) for run, progress in known.items()}

    def _from_version_1(self, stored: dict[str, str]) -> dict[str, str]:
        """It had none of the later options, and could not tell a given eq_tol from the default."""
        algorithm = stored["algorithm"]
        if self._job.request.algorithm.episodes == united().episodes:
            # `united(batch_size=...)` is stored with the default episodes of its day.
            algorithm = algorithm.replace(repr(_episodes_of_version_1()), repr(united().episodes))
        later = {"maximize": "False", "patience": "None", "labels": "()", "noisy": "False"}
        return stored | later | {"equalities": self.identity["equalities"], "algorithm": algorithm}

    def _members(self, known: dict[int, Progress]) -> list[str]:
        """The fingerprints of the user's own."""
        sizes = max((len(progress.outcome.g), len(progress.outcome.h)) for progress in known.values())
        members = self._job.request.algorithm_for(*sizes).members
        return [member.fingerprint for member in members if isinstance(member, TracedMember)]

    def _same_shapes(self, outcome: Outcome) -> bool:
        """Whether a stored run can share a result with new ones."""
        setup = Setup.of(self._job.request)
        history = outcome.history
        marks = self._job.request.marks
        stored = len(outcome.population), history.improvement.shape, history.probabilities.shape
        return stored == (self._job.request.batch, (marks, len(setup.members)), (marks, len(setup.operators)))


def _stage(progress: Progress) -> tuple[bool, int, bool]:
    return bool(progress.outcome.finished), int(progress.outcome.evals), progress.state is not None


def _tracer(dtype: np.dtype) -> str:
    """All that a fingerprint depends on, besides the user's code."""
    with jax.enable_x64(dtype == np.float64):
        return _digest(repr((jax.__version__, jax.default_backend(), settings(), cache.source_hash())))


def _identity(job: Job) -> dict[str, str]:
    """Everything but the functions that decides the runs, by the name that the user knows it under."""
    request = job.request
    setup = Setup.of(job.request)
    ready_made = request.algorithm in (paper(), united())
    return {
        "bounds": _digest(setup.lower, setup.upper),
        "variables": repr((setup.variables.labels, setup.variables.integer, setup.variables.choices)),
        "eq_tol": repr(setup.eq_tol),
        "equalities": "exact" if request.problem.exact else "within eq_tol",
        "labels": repr(setup.variables.options),
        "maximize": str(setup.maximize),
        "noisy": str(bool(request.problem.calling and request.problem.calling.noisy)),
        "patience": str(request.patience),
        "args": _digest(*(leaf for problem in job.instances for leaf in jax.tree.leaves(problem.args))),
        "seeds": _digest(job.seeds),
        "x0": _digest(job.guesses),
        "algorithm": request.algorithm.name if ready_made else _describe(request.algorithm),
        "max_evals": str(request.max_evals),
        "gradients": request.gradients,
        "target": repr(request.target),
        "dtype": request.dtype.name,
    }


def _episodes_of_version_1() -> tuple[Episode, ...]:
    """Those of `united`, whose last two differed."""
    *same, contest, refining = united().episodes
    return *same, replace(contest, share=0.1), replace(refining, member=None, share=0.1)


def _describe(algorithm: Algorithm) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", repr(algorithm))


def _digest(*values: PyTree) -> str:
    """Of numbers and text. Other objects are left to the trace, or to the stored points."""
    digest = hashlib.sha256()
    for value in values:
        value = jax.random.key_data(value) if is_key(value) else value
        if isinstance(value, int | float | str | tuple | np.ndarray | np.generic | jax.Array):
            array = np.asarray(value)
            digest.update(b"" if array.dtype == object else repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
