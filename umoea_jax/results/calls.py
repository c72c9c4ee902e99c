"""What a run has to tell beyond its outcome: its calls, those that failed, and the noise."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from problems_jax.variables import Variables
from umoea_jax.results.record import Record, stacked
from umoea_jax.results.storage import Arrays
from umoea_jax.results.table import Table
from umoea_jax.search.noise.settling import Estimate
from umoea_jax.search.outcome import Outcome

MOST_FAILURES = 10_000  # that a run lists; it counts them all
LEFT_OUT = {  # the message for each kind of noisy draw that no mean takes in
    "NaN": "a value of this draw was NaN",
    "infinite": "a value of this draw was infinite, or too large to average",
}


class Failure(NamedTuple):
    call: int  # its number in the run, from 1
    kind: str  # "raised", "died", "timed out", "NaN", or with noise "infinite"
    message: str
    x: tuple[float, ...]


class Calls(NamedTuple):
    """Of one run.

    Attributes:
        failures, failed: the first calls that failed, and the number of all.
        averaged: how many fresh calls a noisy answer is the mean of; None if the problem is not noisy.
        standard_error, constraint_errors: of that mean's f, and of its g and h.
        exhausted: whether the run ended because no new point was left.
        record: every call, with `record=True`. Else a black box's latest, for a checkpoint to go on from.
    """

    failures: tuple[Failure, ...] = ()
    failed: int = 0
    averaged: int | None = None
    standard_error: float = math.nan
    exhausted: bool = False
    constraint_errors: Sequence[float] = ()
    record: Record | None = None

    @classmethod
    def of(cls, answer: Estimate | None, evals: int) -> Calls:
        """Those of a run with this noisy `answer`, whose fresh draws were the last of its `evals`."""
        if answer is None:
            return cls()
        f, *c = answer.errors.tolist() if answer.draws else [math.nan]
        first, x = evals - len(answer.is_nan) + 1, tuple(answer.x.tolist())
        failures = sorted(
            Failure(first + draw, kind, LEFT_OUT[kind], x)
            for kind, is_such in (("NaN", answer.is_nan), ("infinite", answer.is_infinite))
            for draw in np.flatnonzero(is_such).tolist()
        )
        return cls(tuple(failures), len(failures), int(answer.draws), f, constraint_errors=c)


def calls_arrays(calls: Sequence[Calls]) -> Arrays:
    """For a stored file, which leaves them out if there is nothing to tell."""
    arrays = {}
    if any(run.failed or run.averaged is not None or run.exhausted for run in calls):
        arrays["calls"] = np.frombuffer(json.dumps([run[:-1] for run in calls]).encode(), np.uint8)
    if records := [run.record for run in calls if run.record is not None]:
        lengths = np.array([-1 if run.record is None else len(run.record) for run in calls])
        arrays |= {"record": stacked(records), "record.lengths": lengths}
    return arrays


def calls_from(arrays: Arrays) -> list[Calls]:
    calls = [Calls()] * len(arrays["seeds"])
    if "calls" in arrays:
        calls = [
            Calls(tuple(Failure(call, kind, message, tuple(x)) for call, kind, message, x in failures), *rest)
            for failures, *rest in json.loads(arrays["calls"].tobytes())
        ]
    if "record" in arrays:
        lengths = arrays["record.lengths"]
        records = np.split(arrays["record"], np.cumsum(np.maximum(lengths, 0))[:-1])
        calls = [
            run._replace(record=record) if length >= 0 else run
            for run, record, length in zip(calls, records, lengths, strict=True)
        ]
    return calls


def failures_table(calls: Sequence[Calls], seeds: Int[np.ndarray, " runs"], variables: Variables) -> Table:
    fields = ("seed", "call", "kind", "message")
    listed = [
        (seed, failure) for seed, run in zip(seeds.tolist(), calls, strict=True) for failure in run.failures
    ]
    points = np.array([failure.x for _, failure in listed]).reshape(-1, variables.dim)
    names = variables.columns(points, fields)
    rows = [(seed, *failure[:3], *x) for (seed, failure), *x in zip(listed, *names.values(), strict=True)]
    unlisted = sum(run.failed for run in calls) - len(rows)
    return Table(
        [*fields, *names], rows, note=f"{unlisted:,} later failures are left out." if unlisted else ""
    )


def calls_lines(calls: Sequence[Calls], best: int, outcome: Outcome) -> dict[str, str]:
    """The printout's lines on noise and failures. `outcome` is that of the `best` run."""
    lines = {}
    run = calls[best]
    if run.averaged is not None:
        mean = f"f is the mean of {run.averaged:,} fresh calls; standard error {run.standard_error:.2g}"
        lucky = "these values may be lucky ones: the run ended before it could take a mean of fresh draws"
        if len(outcome.g) + len(outcome.h):
            lucky += ", so they cannot show that a constraint is met"
        lines["noise"] = mean if run.averaged > 1 else lucky
        x = tuple(outcome.x.tolist())
        if lost := sum(failure.x == x for failure in run.failures):
            lines["noise"] += f"; it leaves out {lost:,} call{'s' * (lost > 1)} that failed at this point"
    if failed := sum(run.failed for run in calls):
        kinds = Counter(failure.kind for run in calls for failure in run.failures)
        listed = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
        lines["failed"] = f"{failed:,} call{'s' * (failed > 1)} ({listed}); see `failures`"
    return lines
