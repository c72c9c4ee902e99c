"""The search on the host: a descent from the episode's best point, then moves that look for a better one."""

from __future__ import annotations

import numpy as np

from umoea_jax.host.refinement.incumbent import Incumbent
from umoea_jax.host.refinement.integer_moves import IntegerMoves
from umoea_jax.host.refinement.least_violation import minimise_violation
from umoea_jax.host.refinement.moves import Moves, sample
from umoea_jax.host.refinement.oracle import HostOracle, Refining
from umoea_jax.host.refinement.protocol import EvaluatedPoint, Refinement, RefinementTask

# Work is in steps of a small SQP. Tuned on MINLPLib, against the time that it takes.
_WORK_PER_VARIABLE, _MOST_VARIABLES = 55, 150
_WORK_PER_INTEGER, _MOST_INTEGERS = 150, 15
_USUAL_EVALS, _GROWTH = 5000, 0.3  # for each variable; the work goes by this power of a budget over that
_FEW = 12  # variables, on which evolution alone does well
_DECAY = 2.5  # a power of the episodes begun. One long search does more than many short ones
_LEAST_WORK = 400  # with integers: enough for each move to have a turn
_SURVEYED = 3  # points
_ALWAYS_AFTER = 5  # episodes; later ones are followed ever more rarely


def refine(task: RefinementTask) -> Refinement:
    """Improve on an episode's best point. The run keeps the best of the points that this asks for."""
    search = _refine(task)
    answer = None
    while True:
        # Overflow and 0/0 are expected here, but NumPy's setting must not leak to the problem's own code.
        with np.errstate(all="ignore"):
            try:
                request = search.send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
        answer = yield request


def _refine(task: RefinementTask) -> Refinement:
    oracle = HostOracle(task)
    start = EvaluatedPoint(oracle.own(task.start.x), task.start.values)
    best = EvaluatedPoint(oracle.own(task.best.x), task.best.values)
    is_news = bool((start.x == best.x).all())
    # A long run has many short episodes, and a descent after each would be most of its time.
    if not is_news and oracle.rng.random() * task.episodes > _ALWAYS_AFTER:
        return False
    points = yield from _far_apart(oracle, start)
    if not (points and oracle.box.free.any()):
        return False
    yield from oracle.survey(points)

    incumbent = Incumbent(oracle, best)
    if not is_news and task.is_equality.any() and oracle.meets(best):
        yield from incumbent.improve(best.x)
    yield from incumbent.improve(points[0].x, thorough=True)

    integers = (oracle.is_integer & oracle.tight.free).sum()
    kind = IntegerMoves if integers else Moves
    yield from kind(incumbent, points, _work(task, integers), task.evals_left // 2).search()
    if incumbent.f == np.inf and is_news:
        yield from minimise_violation(oracle, incumbent.best.point)
    return incumbent.diverged


def _work(task: RefinementTask, integers: int) -> float:
    """What this call may spend."""
    dim = len(task.lower)
    effort = (task.max_evals / (_USUAL_EVALS * dim)) ** _GROWTH * min(dim / _FEW, 1)
    work = effort * (
        _WORK_PER_VARIABLE * min(dim, _MOST_VARIABLES) + _WORK_PER_INTEGER * min(integers, _MOST_INTEGERS)
    )
    return max(work, _LEAST_WORK * bool(integers)) / max(task.episodes, 1) ** _DECAY


def _far_apart(oracle: HostOracle, start: EvaluatedPoint) -> Refining[list[EvaluatedPoint]]:
    """The start and some far points, or nearer ones where the problem is undefined so far away."""
    points = [start] if start.finite else []
    share = 1.0
    for attempt in range(20):
        x = sample(oracle, start.x if attempt % 4 == 3 else None)
        x = start.x + share * (x - start.x) if start.finite and share < 1 else x
        point = yield from oracle.point(np.where(oracle.is_integer, np.round(x), x))
        if point.finite:
            points.append(point)
        else:
            share *= 0.5
        if len(points) == _SURVEYED:
            return points
    return []
