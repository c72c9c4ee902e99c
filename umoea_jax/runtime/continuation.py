"""Runs whose state is of no use, after an upgrade or with a larger budget. Each goes on as a new search.

That search starts from the run's best points, with what is left of the budget. Here the two are made one.
"""

from __future__ import annotations

import jax
import numpy as np

from umoea_jax.results.calls import MOST_FAILURES
from umoea_jax.results.progress import Progress
from umoea_jax.results.record import Record, shifted, stacked
from umoea_jax.search.budget import history_marks
from umoea_jax.search.ends import KEPT
from umoea_jax.search.job import Earlier, Job
from umoea_jax.search.outcome import History, Outcome
from umoea_jax.search.request import Request

_OF_THE_BEST_POINT = ("x", "f", "g", "h", "violation", "eq_tol", "g_sizes", "last_progress")


def extended(request: Request, progress: Progress) -> Progress:
    """For a larger budget than it was stored with. If the budget ended it, it is no longer finished."""
    outcome, _, calls = progress
    has_own_end = outcome.reached_target | outcome.unbounded | outcome.converged | outcome.stalled
    outcome = outcome._replace(
        finished=outcome.finished & (has_own_end | calls.exhausted),
        history=_at_marks(request, outcome.history),
    )
    return Progress(outcome, None, calls._replace(record=np.empty((0, 1))) if calls.record is None else calls)


def begin(job: Job, run: int, progress: Progress) -> Progress:
    """The run ends here if it has reached its target, or has no room for a generation."""
    request = job.request
    outcome, _, calls = progress
    job.earlier.pop(run, None)
    if (record := calls.record) is not None:  # workers that were broken off have left gaps in the numbers
        record = record.copy()
        record[:, 0] = np.minimum(record[:, 0], outcome.evals - np.arange(len(record))[::-1])
    if outcome.reached_target or request.max_evals - outcome.evals < request.batch:
        outcome = outcome._replace(finished=np.True_)
    elif record is None:
        job.earlier[run] = Earlier(outcome, None)
    else:
        is_of_use = request.problem.calling and calls.averaged is None and np.isfinite(outcome.f)
        job.earlier[run] = Earlier(outcome, _with_best(record, outcome) if is_of_use else record[:0])
    return Progress(outcome, None, calls._replace(record=record))


def _with_best(record: Record, outcome: Outcome) -> np.ndarray:
    best = np.hstack([outcome.x, outcome.f, outcome.g, outcome.h])
    known = stacked([record[:, 1:]], len(best)).astype(best.dtype)
    return known if (known[:, : len(outcome.x)] == outcome.x).all(1).any() else np.vstack([best, known])


def own_part(job: Job, run: int, whole: Progress | None) -> Progress | None:
    """What the present search is restored from."""
    if whole is None or whole.state is None:
        return None
    spent, calls = job.spent(run), whole.calls
    own = tuple(f._replace(call=f.call - spent) for f in calls.failures if f.call > spent)
    failed = calls.failed - len(calls.failures) + len(own)
    record = None if calls.record is None else shifted(calls.record, -spent)
    return whole._replace(calls=calls._replace(failures=own, failed=failed, record=record))


def whole(job: Job, run: int, before: Progress | None, own: Progress) -> Progress:
    """`before` is the whole run as it was last seen."""
    if before is None or run not in job.earlier:
        return own
    spent, calls = job.spent(run), before.calls
    outcome, known = job.earlier[run]
    failures = tuple(failure for failure in calls.failures if failure.call <= spent)
    record = None if calls.record is None else calls.record[calls.record[:, 0] <= spent]
    earlier = Progress(outcome, None, calls._replace(failures=failures, failed=len(failures), record=record))
    # If the search evaluates the earlier best point again, today's verdict on it is the one that counts.
    return joined(job.request, earlier, own, known is None and own.outcome.evals >= job.request.batch)


def joined(request: Request, first: Progress, second: Progress, supersedes: bool = False) -> Progress:
    """Two stretches of a run. The better best point is kept, unless the second `supersedes` the first."""
    earlier, later = conformed(request, first.outcome), second.outcome
    spent = earlier.evals
    outcome = later._replace(
        evals=spent + later.evals,
        last_progress=spent + later.last_progress,
        history=later.history._replace(evals=spent + later.history.evals),
    )
    is_worse = bool(np.lexsort(np.transpose([_rank(later), _rank(earlier)]))[0])
    keeps = is_worse and not (supersedes and np.isfinite(later.f))
    # With noise, a mean of fresh draws counts for more than any lucky one.
    has_mean = [(stretch.calls.averaged or 0) > 1 for stretch in (first, second)]
    has_mean[1] &= bool(later.finished)
    keeps = keeps if has_mean[0] == has_mean[1] else has_mean[0]
    if keeps:
        kept = {name: getattr(earlier, name) for name in _OF_THE_BEST_POINT}
        level = {
            name: np.full_like(getattr(later.history, name), kept[name]) for name in ("x", "f", "violation")
        }
        outcome = outcome._replace(**kept, history=outcome.history._replace(**level))
    ends = jax.tree.map(lambda *parts: np.concatenate(parts), earlier.ends, later.ends)
    best_ends = np.argsort(ends.f, kind="stable")[:KEPT]
    history = jax.tree.map(lambda *parts: np.concatenate(parts), earlier.history, outcome.history)
    outcome = outcome._replace(
        ends=jax.tree.map(lambda field: field[best_ends], ends), history=_at_marks(request, history)
    )
    failures = [failure._replace(call=failure.call + int(spent)) for failure in second.calls.failures]
    records = [] if first.calls.record is None else [first.calls.record]
    records += [] if second.calls.record is None else [shifted(second.calls.record, spent)]
    calls = (first if keeps and has_mean[0] else second).calls._replace(
        failures=(*first.calls.failures, *failures)[:MOST_FAILURES],
        failed=first.calls.failed + second.calls.failed,
        exhausted=second.calls.exhausted,
        record=stacked(records) if records else None,
    )
    return Progress(outcome, second.state, calls)


def conformed(request: Request, outcome: Outcome) -> Outcome:
    """With the shapes of today's runs, so that it can share a result with them."""
    history = outcome.history
    if len(history.evals) != request.marks:
        history = _at_marks(request, history)
    members = request.algorithm.members
    widths = {"improvement": len(members), "probabilities": sum(len(m.operators) for m in members)}
    if any(getattr(history, name).shape[1] != width for name, width in widths.items()):
        others = {name: np.zeros((request.marks, width), request.dtype) for name, width in widths.items()}
        history = history._replace(**others, leader=np.full_like(history.leader, -1))
    rows = np.arange(request.batch) % len(outcome.population)
    return outcome._replace(history=history, population=outcome.population[rows])


def _at_marks(request: Request, history: History) -> History:
    marks = history_marks(request.max_evals, request.batch)
    rows = np.maximum(np.searchsorted(history.evals, marks, side="right") - 1, 0)
    return jax.tree.map(lambda field: field[rows], history)


def _rank(outcome: Outcome) -> tuple[float, float]:
    """By Deb's rules, with the main key last."""
    is_usable = np.isfinite(outcome.f) and not np.isnan(outcome.violation)
    return (outcome.f, outcome.violation) if is_usable else (np.inf, np.inf)
