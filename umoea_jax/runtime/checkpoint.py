"""A job's progress on disk. The file is a result, plus the state of each unfinished run."""

from __future__ import annotations

import glob
import os
import re
import warnings
from contextlib import AbstractContextManager
from os import PathLike
from pathlib import Path

import jax
import numpy as np

from umoea_jax.members.tracing import TracedMember
from umoea_jax.results import storage
from umoea_jax.results.calls import calls_arrays, calls_from
from umoea_jax.results.files import check_regular, check_replaceable, claimed, source_hash, write_atomically
from umoea_jax.results.identity import Identity, digest, refusal
from umoea_jax.results.progress import Progress
from umoea_jax.results.result import Result
from umoea_jax.results.setup import Setup
from umoea_jax.runtime import continuation
from umoea_jax.search.job import Earlier, Job
from umoea_jax.support.jax_internals import settings


def pack_progress(job: Job, known: dict[int, Progress], header: storage.Json) -> bytes:
    runs = sorted(known)
    setup = Setup.of(job.request, job.plan and job.plan.given(known[run].calls.averaged for run in runs))
    result = Result._of_runs(
        setup, job.seeds.take(runs, mode="wrap"), [known[run].outcome for run in runs], "unfinished"
    )
    arrays = storage.outcome_arrays(result._outcome, setup.maximize) | {
        "runs": np.array(runs, np.int64),
        "seeds": result.seeds,
        "status": result.status,
    }
    arrays |= calls_arrays([known[run].calls for run in runs])
    for run, progress in known.items():
        arrays |= {f"state.{run}.{index}": array for index, array in enumerate(progress.state or [])}
        if progress.state and run in job.earlier:
            outcome, called = job.earlier[run]
            earlier = storage.outcome_arrays(outcome, setup.maximize) | (
                {} if called is None else {"known": called}
            )
            arrays |= {f"earlier.{run}.{name}": array for name, array in earlier.items()}
    header = header | {"runs": len(job), "states": [len(known[run].state or []) for run in runs]}
    return storage.pack(
        {"kind": "checkpoint", "setup": setup.to_json(), "instances": len(job.instances), **header}, arrays
    )


def unpack_progress(header: storage.Json, arrays: storage.Arrays) -> dict[int, Progress]:
    outcomes = storage.outcome_from(header, arrays)
    calls = calls_from(arrays)
    lengths = header.get("states") or [0] * len(calls)
    known = {}
    for row, run in enumerate(arrays["runs"].tolist()):
        state: list[np.ndarray] = []
        while (name := f"state.{run}.{len(state)}") in arrays:
            state.append(arrays[name])
        state = state if len(state) == lengths[row] else []
        known[run] = Progress(jax.tree.map(lambda a, row=row: a[row], outcomes), state or None, calls[row])
    return known


class Checkpoint:
    """Each host writes a file of its own and reads all, so a job resumes on any number of hosts.

    Attributes:
        is_recognised: whether all that was loaded has the `fingerprint` of the job's trace. A black box has
            none, and one from another JAX or release says nothing: stored points must then vouch for it.
    """

    def __init__(self, path: str | PathLike[str], job: Job, fingerprint: str | None) -> None:
        self._path = Path(path)
        self._job = job
        host = jax.process_index()
        self.own_path = self._path.with_name(f"{self._path.name}.host{host}") if host else self._path
        self.identity = Identity(job)
        self.is_recognised = fingerprint is not None
        self._header = self.identity.header | {"fingerprint": fingerprint}
        self._header["tracer"] = _tracer(job.request.dtype)
        # The states of a CPU's threads are padded, and those under `vmap` are not.
        self._header["engine"] = digest(self._header["engine"], job.plan and job.plan.execution)
        self._failing = False  # one warning is enough for a series of failed writes

    def refusal(self, *differing: str) -> ValueError:
        return refusal(self._path, "is the checkpoint", list(differing))

    def claimed(self) -> AbstractContextManager[None]:
        """Two jobs would write over each other."""
        self.own_path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.own_path.parent, os.W_OK):
            raise PermissionError(f"cannot write the checkpoint {self.own_path}: its folder is read-only")
        return claimed(self.own_path)

    def load(self) -> dict[int, Progress]:
        """The furthest progress of each run. Raises a ValueError if a file is not this job's."""
        job = self._job
        others = self._path.parent.glob(glob.escape(self._path.name) + ".host*")
        found: dict[int, tuple[Progress, Earlier | None]] = {}
        for path in [self._path, *(path for path in others if re.fullmatch(r"\.host\d+", path.suffix))]:
            for run, stored in self._read(path).items() if path.exists() else ():
                if run not in found or _stage(stored[0]) > _stage(found[run][0]):
                    found[run] = stored
        known = {run: progress for run, (progress, _) in found.items()}
        job.earlier.update({run: earlier for run, (_, earlier) in found.items() if earlier})
        shapes = {tuple(map(np.shape, jax.tree.leaves(progress.outcome))) for progress in known.values()}
        if len(shapes) == 1 and sum(progress.outcome.finished for progress in known.values()) == len(job):
            return known
        check_replaceable(self.own_path)
        for run, progress in known.items():
            known[run] = progress._replace(outcome=continuation.conformed(job.request, progress.outcome))
            if not (progress.outcome.finished or progress.state):
                known[run] = continuation.begin(job, run, known[run])
        return known

    def write(self, known: dict[int, Progress], private: bool = False) -> None:
        header = self._header | {"members": self._members(known)}
        write_atomically(self.own_path, pack_progress(self._job, known, header), private)

    def save(self, known: dict[int, Progress]) -> bool:
        """Whether it was written. If not, the old file and the solve are as they were."""
        try:
            self.write(known)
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

    def _read(self, path: Path) -> dict[int, tuple[Progress, Earlier | None]]:
        """Each run, with what it had come to before its present search."""
        if not path.is_dir():  # `reading` has its own words for a folder, but would wait for ever on a pipe
            check_regular(path)
        with storage.reading(path) as (header, arrays):
            if header["kind"] != "checkpoint":
                raise ValueError("it is a saved result, not a checkpoint; choose another path")
            known = unpack_progress(header, arrays)
            differing = self.identity.differences(header, header["version"], arrays["population"].shape[1])
            setup = Setup.from_json(header["setup"])
        if differing:
            raise self.refusal(*differing)
        has_same_members = header.get("members") == self._members(known)
        if header.get("tracer") != self._header["tracer"]:
            self.is_recognised = False
        elif header["fingerprint"] != self._header["fingerprint"]:
            raise self.refusal("functions")
        elif not has_same_members:
            raise self.refusal("members")
        names = self._job.request.problem.constraint_names
        if not (names.ineq or names.eq):  # a black box whose runs have all finished is never called
            names.ineq, names.ineq_parts = setup.ineq_names, setup.ineq_parts
            names.eq, names.eq_parts = setup.eq_names, setup.eq_parts
        if header["engine"] != self._header["engine"] or not has_same_members:
            known = {run: progress._replace(state=None) for run, progress in known.items()}
        if self.identity.has_larger_budget(header):
            known = {
                run: continuation.extended(self._job.request, progress) for run, progress in known.items()
            }
        parts: dict[int, storage.Arrays] = {}
        for key in (key for key in arrays if key.startswith("earlier.")):
            _, number, name = key.split(".", 2)
            parts.setdefault(int(number), {})[name] = arrays[key][()]
        earlier = {
            run: Earlier(storage.outcome_from(header, own), own.get("known")) for run, own in parts.items()
        }
        places = self.identity.places(header) or []
        return {
            places[run]: (progress, earlier.get(run) if progress.state else None)
            for run, progress in known.items()
        }

    def _members(self, known: dict[int, Progress]) -> list[str]:
        """The fingerprints of the user's own."""
        sizes = max((len(progress.outcome.g), len(progress.outcome.h)) for progress in known.values())
        members = self._job.request.algorithm_for(*sizes).members
        return [member.fingerprint for member in members if isinstance(member, TracedMember)]


def _stage(progress: Progress) -> tuple[bool, int, bool]:
    return bool(progress.outcome.finished), int(progress.outcome.evals), progress.state is not None


def _tracer(dtype: np.dtype) -> str:
    """All that a fingerprint depends on, besides the user's code."""
    with jax.enable_x64(dtype == np.float64):
        return digest(repr((jax.__version__, jax.default_backend(), settings(), source_hash())))
