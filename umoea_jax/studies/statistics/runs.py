"""Independent runs on one problem, and their order under Deb's feasibility rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from problems_jax.suites.definition import EQ_TOL
from umoea_jax import Result


class RunsLike(Protocol):
    """Anything with one entry a run in each of three arrays, such as a `umoea_jax.Result`."""

    @property
    def f(self) -> ArrayLike: ...
    @property
    def violation(self) -> ArrayLike: ...
    @property
    def feasible(self) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class Runs:
    """The final values of some runs. A violation of NaN is one that was not recorded.

    Attributes:
        progress: how far f moved in each run, from the first mark of its history. It is empty without one.
    """

    f: Float[np.ndarray, " runs"]
    violation: Float[np.ndarray, " runs"]
    feasible: Bool[np.ndarray, " runs"]
    maximize: bool = False
    progress: Float[np.ndarray, " runs"] = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, runs: RunsLike) -> "Runs":
        """Check `runs`, and count a run without a finite f as infeasible."""
        if not all(hasattr(runs, name) for name in ("f", "violation", "feasible")):
            raise TypeError(f"runs need the arrays f, violation and feasible; got {type(runs).__name__}")
        f = np.asarray(runs.f, float)
        violation = reported_violation(runs)
        feasible = np.asarray(runs.feasible, bool)
        if f.ndim != 1 or not f.size or not f.shape == violation.shape == feasible.shape:
            raise ValueError(
                "f, violation and feasible need one entry for each of one or more runs; "
                f"their shapes are {f.shape}, {violation.shape} and {feasible.shape}"
            )
        feasible = feasible & np.isfinite(f)
        violation = np.where(~feasible & (violation <= 0), np.inf, violation)
        progress = runs.progress if isinstance(runs, Runs) else np.empty(0)
        if isinstance(runs, Result):
            with np.errstate(invalid="ignore"):
                progress = np.abs(runs.history.f[:, 0] - f)
        return cls(f, violation, feasible, getattr(runs, "maximize", False), progress)

    @property
    def sign(self) -> int:
        """What turns f into a score, of which less is better, and back."""
        return -1 if self.maximize else 1

    @property
    def scores(self) -> Float[np.ndarray, " runs"]:
        """From best to worst, an infeasible run counting as +∞."""
        return np.sort(np.where(self.feasible, self.sign * self.f, np.inf))


def reported_violation(runs: RunsLike) -> Float[np.ndarray, " runs"]:
    """The runs' violation, by their suite's own measure if they solved a problem of CEC 2017 or CEC 2020.

    That is the mean over all constraints of the positive g, and of the |h| beyond the band, counted whole.
    """
    if not (isinstance(runs, Result) and (runs.name or "").startswith(("cec2017/", "cec2020/"))):
        return np.asarray(runs.violation, float)
    misses = np.hstack([np.maximum(runs.g, 0), np.where(np.abs(runs.h) <= EQ_TOL, 0, np.abs(runs.h))])
    mean = misses.sum(axis=1, dtype=float) / max(misses.shape[1], 1)
    return np.where(runs.feasible, 0, np.where(mean > 0, mean, np.inf))  # a failed run may have NaN or 0


def median_run(runs: Runs) -> int:
    """The position of the middle run under Deb's rules; of two middle ones, the worse."""
    return int(np.argsort(deb_levels([runs])[0], kind="stable")[len(runs.f) // 2])


def deb_levels(groups: Sequence[Runs], atol: float = 0.0) -> list[Int[np.ndarray, " runs"]]:
    """For each group, whole numbers that order all the runs: feasible ones by f, then others by violation.

    Feasible runs within `atol` of the best one tie with it. If a violation is unknown, the infeasible
    runs all tie, so that leaving violations out of a file neither helps nor harms an algorithm.
    """
    f = np.concatenate([runs.sign * runs.f for runs in groups])
    violation = np.concatenate([runs.violation for runs in groups])
    feasible = np.concatenate([runs.feasible for runs in groups])
    if np.isnan(violation[~feasible]).any():
        violation = np.ones_like(violation)
    f = np.maximum(f, f.min(where=feasible, initial=np.inf) + atol)
    levels = np.unique(np.where(feasible, f, violation), return_inverse=True)[1] + len(f) * ~feasible
    return np.split(levels, np.cumsum([len(runs.f) for runs in groups])[:-1])
