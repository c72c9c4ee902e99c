"""Runs whose state is of no use, as after an upgrade. Each goes on as a new search from its best points.

That search has what is left of the budget, and knows nothing else of the run. Here the two are made one.
"""

from __future__ import annotations

import jax
import numpy as np

from umoea_jax.results.calls import MOST_FAILURES, Calls
from umoea_jax.results.progress import Progress
from umoea_jax.search.budget import history_marks
from umoea_jax.search.ends import KEPT
from umoea_jax.search.job import Job
from umoea_jax.search.outcome import History, Outcome
from umoea_jax.search.request import Request

_OF_THE_BEST_POINT = ("x", "f", "g", "h", "violation", "eq_tol", "g_sizes", "last_progress")


def begin(job: Job, run: int, progress: Progress) -> Progress:
    """The run ends here if it has reached its target, or has no room for a generation."""
    request = job.request
    outcome = progress.outcome
    job.earlier.pop(run, None)
    if outcome.reached_target or request.max_evals - outcome.evals < request.batch:
        outcome = outcome._replace(finished=np.True_)
    else:
        job.earlier[run] = outcome
    return Progress(outcome, None, progress.calls)


def own_part(job: Job, run: int, whole: Progress | None) -> Progress | None:
    """What the present search is restored from."""
    if whole is None or whole.state is None:
        return None
    spent = job.spent(run)
    own = tuple(f._replace(call=f.call - spent) for f in whole.calls.failures if f.call > spent)
    failed = whole.calls.failed - len(whole.calls.failures) + len(own)
    return whole._replace(calls=whole.calls._replace(failures=own, failed=failed))


def whole(job: Job, run: int, before: Progress | None, own: Progress) -> Progress:
    """`before` is the whole run as it was last seen."""
    if before is None or run not in job.earlier:
        return own
    spent = job.spent(run)
    failures = tuple(failure for failure in before.calls.failures if failure.call <= spent)
    earlier = Progress(job.earlier[run], None, Calls(failures, len(failures)))
    # The search evaluates the earlier best point again, and today's verdict on it is the one that counts.
    return joined(job.request, earlier, own, supersedes=own.outcome.evals >= job.request.batch)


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
    if is_worse and not (supersedes and np.isfinite(later.f)):
        kept = {name: getattr(earlier, name) for name in _OF_THE_BEST_POINT}
        course = {
            name: np.full_like(getattr(later.history, name), kept[name]) for name in ("x", "f", "violation")
        }
        outcome = outcome._replace(**kept, history=outcome.history._replace(**course))
    ends = jax.tree.map(lambda *parts: np.concatenate(parts), earlier.ends, later.ends)
    best_ends = np.argsort(ends.f, kind="stable")[:KEPT]
    history = jax.tree.map(lambda *parts: np.concatenate(parts), earlier.history, outcome.history)
    outcome = outcome._replace(
        ends=jax.tree.map(lambda field: field[best_ends], ends), history=_at_marks(request, history)
    )
    failures = [failure._replace(call=failure.call + int(spent)) for failure in second.calls.failures]
    calls = second.calls._replace(
        failures=(*first.calls.failures, *failures)[:MOST_FAILURES],
        failed=first.calls.failed + second.calls.failed,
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
