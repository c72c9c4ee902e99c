"""However a call is ended, by an error, `sys.exit`, Ctrl-C or SIGTERM, the user gets what it has found."""

from __future__ import annotations

import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from umoea_jax.evaluation.calls import attach
from umoea_jax.results.front import Front
from umoea_jax.results.result import Result
from umoea_jax.runtime.interrupt import Interrupt

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

_SECONDS_WORTH_KEEPING = 60


class Work(Protocol[T_co]):
    @property
    def unsaved_seconds(self) -> float:
        """Of search that no checkpoint holds."""

    def run(self, interrupt: Interrupt) -> T_co: ...
    def so_far(self, status: str) -> T_co | None: ...
    def leave(self, path: Path) -> None:
        """Write a checkpoint, which only its owner can read."""


def to_the_end(work: Work[T]) -> T:
    """Any exception has the work so far as `result`. At a prompt or in a notebook, Ctrl-C returns it."""
    found, notes = None, []
    try:
        with Interrupt() as interrupt:
            try:
                return work.run(interrupt)
            except BaseException as error:
                status = "error" if isinstance(error, Exception | SystemExit) else "interrupted"
                if (found := work.so_far(status)) is None:
                    raise
                notes = [_best_of(found), *_rescued(work)]
                if interrupt.is_terminated or isinstance(error, SystemExit):  # no traceback will show them
                    print(*notes, sep="\n", file=sys.stderr)
                    notes = []
                raise
    except BaseException as error:  # a handler of SIGTERM may have raised another
        if found is None:
            raise
        if isinstance(error, KeyboardInterrupt) and hasattr(sys, "ps1"):
            warnings.warn(" ".join(["interrupted: the result holds the runs so far.", *notes]), stacklevel=4)
            return found
        attach(error, "The runs so far are in this exception's `result`.", result=found, findings=notes)
        for note in notes:
            error.add_note(note)
        raise


def _best_of(found: Any) -> str:
    if isinstance(found, Front):
        return f"The front so far: {found!r}"
    results: list[Result] = found if isinstance(found, list) else [found]
    index = max((index for index, result in enumerate(results) if result.evals.any()), default=0)
    best = results[index].best
    which = f" for instance {index}, the last begun," if len(results) > 1 else ""
    caveat = "" if best.feasible else f" (infeasible, by {best.violation:.6g})"
    x = jax.tree.map(lambda part: np.asarray(part).tolist() if np.size(part) <= 1000 else part, best.x)
    return f"The best so far{which} is f = {best.f:.10g}{caveat} at x = {x!r}."


def _rescued(work: Work[object]) -> list[str]:
    if work.unsaved_seconds < _SECONDS_WORTH_KEEPING:
        return []
    import platformdirs

    try:
        folder = platformdirs.user_state_path("umoea-jax", appauthor=False) / "unfinished"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = folder / f"{time.strftime('%Y-%m-%d-%H%M%S')}-{os.urandom(3).hex()}"
        work.leave(path)
    except (OSError, RuntimeError) as error:  # the latter if there is no home folder
        return [f"No checkpoint could be left ({error})."]
    return [f"To resume, make the same call with checkpoint={str(path)!r}."]
