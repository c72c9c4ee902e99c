"""Whether a checkpoint or a journal belongs to a call. That goes by what the user asked for, and by no
setting that a release chooses for them."""

from __future__ import annotations

import hashlib
import json
import re
from collections import defaultdict
from functools import cached_property
from pathlib import Path

import jax
import numpy as np

from problems_jax.variables import PyTree
from umoea_jax.results.files import source_hash
from umoea_jax.results.setup import Setup
from umoea_jax.results.storage import Json
from umoea_jax.search.algorithm import READY_MADE, Algorithm
from umoea_jax.search.job import Job
from umoea_jax.support.jax_internals import is_key

Settings = dict[str, str]  # by path, such as "members.0.eta"


class Identity:
    """All of a call but its functions.

    Attributes:
        header: for a stored file. Its "engine" is what gives meaning to a run's private state.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        request = job.request
        self._call = _call(job)
        self._defaults = {name: _text(make()) for name, make in READY_MADE.items()}
        sizes = request.batch, request.max_evals
        engine = digest(source_hash().hex(), jax.__version__, sizes, _text(request.algorithm))
        self.header: Json = {"identity": self._call, "defaults": self._defaults, "engine": engine}
        self.header["seeds"] = job.seeds.tolist()

    def has_larger_budget(self, stored: Json) -> bool:
        return int(stored["identity"]["max_evals"]) < self._job.request.max_evals

    def places(self, stored: Json) -> list[int] | None:
        """Of the stored job's runs in this one. None if it had a seed that this one lacks."""
        job, seeds = self._job, self.header["seeds"]
        theirs = stored.get("seeds")
        if theirs is None:  # before format 4 there is only a digest, by which our first seeds can be known
            counts = (len(seeds), *range(1, min(len(seeds), _MOST_SEEDS_TRIED)))
            theirs = next(
                (seeds[:n] for n in counts if digest(job.seeds[:n]) == stored["identity"]["seeds"]), []
            )
        free = defaultdict(list)
        for place, seed in reversed(list(enumerate(seeds))):
            free[seed].append(place)
        found = [free[seed].pop() for seed in theirs if free[seed]]
        if not found or len(found) < len(theirs):
            return None
        return [first + place for first in range(0, len(job), len(seeds)) for place in found]

    def differences(self, stored: Json, version: int, batch: int | None = None) -> list[str]:
        """By the names that the user knows. `version` and `batch` are those of the file's writer."""
        theirs = stored["identity"]
        # An option that a release did not have yet was at its default.
        differing = [name for name, ours in self._call.items() if (_LATER | theirs).get(name, ours) != ours]
        defaults = stored.get("defaults") or self._released_defaults[str(version)]
        is_upgraded = version < 3 or defaults != self._defaults
        if is_upgraded and "algorithm" in differing and self._means_the_same(theirs["algorithm"], defaults):
            differing.remove("algorithm")
        places, guesses = self.places(stored), self._job.guesses
        allowed = {"seeds": places is not None, "max_evals": self.has_larger_budget(stored)}
        if places and guesses is not None and guesses.ndim == 3:  # each seed or each run has its own
            own = guesses[places[: len(places) * len(guesses) // len(self._job)]]
            used = own[:, : batch or self._job.request.batch] if version < 3 else own
            allowed["x0"] = theirs["x0"] in (digest(own), digest(used))
        return [name for name in differing if not allowed.get(name)]

    def _means_the_same(self, algorithm: str, defaults: dict[str, str]) -> bool:
        """Whether the user's changes are the same, to ready-made algorithms that may differ."""
        their_base, theirs, their_changes = _changes(algorithm, defaults)
        our_base, ours, our_changes = _changes(self._call["algorithm"], self._defaults)
        changed = (their_changes | our_changes) & theirs.keys() & ours.keys()
        if self._job.request.batch_size:  # version 2 stored the size that it chose for a vectorised function
            changed.discard(".batch_size")
        return their_base == our_base and all(theirs[path] == ours[path] for path in changed)

    @cached_property
    def _released_defaults(self) -> dict[str, dict[str, str]]:
        """By format version, for those whose files do not hold them."""
        return json.loads(Path(__file__).with_name("released_defaults.json").read_bytes())


_LATER = {"maximize": "False", "patience": "None", "labels": "()", "noisy": "False", "record": "False"}
_MOST_SEEDS_TRIED = 10_000


def refusal(path: Path, what: str, differing: list[str]) -> ValueError:
    return ValueError(
        f"{path} {what} of another problem or call (different {', '.join(differing)}); "
        "choose another path, or delete it to start afresh"
        + ". A job can go on with a larger max_evals, or with all its seeds and more"
        * bool({"max_evals", "seeds"} & set(differing))
    )


def digest(*values: PyTree) -> str:
    """Of numbers and text. Other objects are left to the trace, or to the stored points."""
    found = hashlib.sha256()
    for value in values:
        value = jax.random.key_data(value) if is_key(value) else value
        if isinstance(value, int | float | str | tuple | np.ndarray | np.generic | jax.Array):
            array = np.asarray(value)
            found.update(b"" if array.dtype == object else repr(array.shape).encode() + array.tobytes())
    return found.hexdigest()


def _call(job: Job) -> dict[str, str]:
    request = job.request
    setup = Setup.of(request)
    is_ready_made = any(request.algorithm == make() for make in READY_MADE.values())
    return {
        "bounds": digest(setup.lower, setup.upper),
        "variables": repr((setup.variables.labels, setup.variables.integer, setup.variables.choices)),
        "eq_tol": repr(setup.eq_tol),
        "equalities": "exact" if request.problem.exact else "within eq_tol",
        "labels": repr(setup.variables.options),
        "maximize": str(setup.maximize),
        "noisy": str(request.problem.noisy),
        "patience": str(request.patience),
        "record": str(request.record),
        "args": digest(*(leaf for problem in job.instances for leaf in jax.tree.leaves(problem.args))),
        "seeds": digest(job.seeds),
        "x0": digest(job.guesses),
        "algorithm": request.algorithm.name if is_ready_made else _text(request.algorithm),
        "max_evals": str(request.max_evals),
        "gradients": request.gradients,
        "target": repr(request.target),
        "dtype": request.dtype.name,
    }


def _text(algorithm: Algorithm) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", repr(algorithm))


def _changes(algorithm: str, defaults: dict[str, str]) -> tuple[str, Settings, set[str]]:
    """The ready-made algorithm that is nearest, all the settings, and the paths of those that differ."""
    settings = _settings(defaults.get(algorithm, algorithm))
    changes = {name: dict(settings.items() - _settings(text).items()) for name, text in defaults.items()}
    base = min(changes, key=lambda name: len(changes[name]))
    return base, settings, set(changes[base])


def _settings(text: str, path: str = "") -> Settings:
    """From a repr. That of a user's own member need not be Python, so it is only cut at its commas."""
    whole = re.fullmatch(r"([\w.<>]*)\((.*?),?\)", text, re.DOTALL)
    if not whole:
        return {path: text}
    parts, depth = [""], 0
    for piece in re.split(r"(, |[()\[\]{}])", whole[2]):
        depth += (piece in tuple("([{")) - (piece in tuple(")]}"))
        if piece == ", " and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    found = {path: whole[1] or f"{len(parts)} items"}
    for place, part in enumerate(parts):
        name, _, value = part.partition("=") if re.match(r"\w+=", part) else (place, "", part)
        found |= _settings(value, f"{path}.{name}")
    return found
