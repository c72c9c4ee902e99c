"""Calls that another search has left in the journal, as before an upgrade. They count, though none asks."""

import numpy as np

from umoea_jax.evaluation.calls import Finished
from umoea_jax.host.ledger import HostLedger
from umoea_jax.results.calls import Calls, Failure
from umoea_jax.results.progress import Progress
from umoea_jax.runtime import continuation
from umoea_jax.search.job import Job


def with_calls(job: Job, run: int, stored: Progress | None, calls: list[Finished]) -> Progress:
    """What the checkpoint has of the run, followed by the journal's calls."""
    request = job.request
    spent = int(stored.outcome.evals) if stored else 0
    # A kill between the writing of the two files leaves calls that are in both.
    if stored and max(finished.call.numbers[-1] for finished in calls) < spent:
        return stored
    usable = [values for _, values, *_ in calls if values and np.isfinite(values[0]).any()]
    n_ineq, n_eq = request.stated_sizes
    if usable:
        n_ineq, n_eq = (part.shape[1] for part in usable[0][1:])
    points = np.concatenate([finished.call.points for finished in calls])
    values = np.full((len(points), 1 + n_ineq + n_eq), np.nan, request.dtype)
    failures = []
    start = 0
    for call, known, kind, message, _ in calls:
        rows = slice(start, start := start + len(call.points))
        if known and np.isfinite(known[0]).any():
            values[rows] = np.column_stack(known)
        for row in rows.start + np.flatnonzero(np.isnan(values[rows, 0])):
            failures.append(Failure(int(row) + 1, kind or "NaN", message, tuple(points[row].tolist())))
    outcome = HostLedger(request, job.inputs(run).box, n_ineq, points, values).outcome()
    is_recorded = not stored or stored.calls.record is not None
    record = np.column_stack([1 + np.arange(len(points)), points, values]) if is_recorded else None
    made = Calls(tuple(failures), len(failures), 0 if request.problem.noisy else None, record=record)
    later = Progress(outcome._replace(finished=np.False_), None, made)
    if not stored:
        return later
    whole = continuation.joined(request, stored, later)
    # Its points are few, and the checkpoint's were chosen from many.
    population = np.concatenate([outcome.population[:1], stored.outcome.population[:-1]])
    return whole._replace(outcome=whole.outcome._replace(population=population))
