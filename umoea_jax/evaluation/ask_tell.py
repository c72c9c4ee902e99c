"""A run on a black box: it hands out points, and takes their values in any order.

A point that the search asks for a second time is answered from memory, and its call goes to a new point
nearby. So every evaluation is one call, and no two calls are the same, but for one: the first round's best
point is called again, to see whether there is noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from umoea_jax.backend.clock import Clock
from umoea_jax.backend.memory import check_memory
from umoea_jax.evaluation.memo import Memo, keys_of
from umoea_jax.evaluation.recorder import Recorder
from umoea_jax.host.ledger import HostLedger
from umoea_jax.host.protocol import Answers, Evaluated, HostPoints, Search
from umoea_jax.host.searches import DescentSearch, search_named
from umoea_jax.host.surrogate.archive import UnitCube
from umoea_jax.results.calls import MOST_FAILURES, Calls, Failure
from umoea_jax.results.progress import Progress
from umoea_jax.results.record import check_size
from umoea_jax.results.result import Result
from umoea_jax.results.setup import Setup
from umoea_jax.search import plan
from umoea_jax.search.job import Job
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.precision import warn_of_float32, was_rounded

CallNumbers = Int[np.ndarray, " n"]  # in a run, from 0
_ROUNDING = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-6}
_MOST_EXTRA_CALLS = 1000  # at a time, while no call has given values
_KEPT_TO_GO_ON = 2**21  # numbers of the latest calls, over all runs: 16 MB of a checkpoint


class _Round(NamedTuple):
    """The calls for one question. It is replaced in one step, so Ctrl-C never finds half of it."""

    start: int  # the number of its first call
    asked: HostPoints
    points: HostPoints  # to be called
    values: Answers
    waiting: Bool[np.ndarray, " n"]
    answered: int = 0
    is_cut: bool = False  # by a target that has been reached

    def with_calls(self, points: HostPoints) -> _Round:
        return self._replace(
            points=np.concatenate([self.points, points]),
            values=np.pad(self.values, [(0, len(points)), (0, 0)], constant_values=np.nan),
            waiting=np.concatenate([self.waiting, np.ones(len(points), bool)]),
        )


class AskTell:
    """`points` are the flat points wanted next, and `wanted` the numbers of their calls.

    Only a call that gives values shows how many constraints there are. So the search is set up at the end of
    the first round, which grows until it has had one.
    """

    _round: _Round

    def __init__(self, job: Job, run: int, saved: Progress | None = None, clock: Clock | None = None) -> None:
        assert job.plan is not None
        self._plan = job.plan
        self._outline = job.outline
        self._request = request = job.request_of(run)
        self._inputs = inputs = job.inputs(run)
        # None until the repeated call has shown it.
        self._is_noisy = True if job.plan.search == plan.NOISY else None
        self._clock = clock or Clock()
        self._memo = Memo(UnitCube(inputs.box, request.problem.variables))
        self._search: Search | None = None
        self._sizes: tuple[int, int] | None = None  # the numbers of inequalities and equalities
        self._failures: list[Failure] = []
        self._failed = 0
        self._is_over = False
        self._is_exhausted = False
        self._recorded_calls = job.recorded_calls
        most = math.inf if request.record else _KEPT_TO_GO_ON / len(job)
        self._recorder = Recorder(saved.calls.record if saved else None, most=most)
        self._earlier = self._recall(job, run)
        if saved:
            self._restore(saved)
        else:
            self._take(0, self._new_search(self._sizes or (0, 0), only_asks=not self._sizes).question)

    @property
    def evals(self) -> int:
        return self._round.start + self._round.answered

    @property
    def has_values(self) -> bool:
        """Whether any call has succeeded."""
        return self._sizes is not None

    @property
    def finished(self) -> bool:
        self._move_on()
        return self._is_over or self._round.is_cut

    @property
    def wanted(self) -> CallNumbers:
        self._move_on()
        return self._round.start + self._round.waiting.nonzero()[0]

    @property
    def points(self) -> HostPoints:
        return self.points_of(self.wanted)

    def points_of(self, calls: CallNumbers) -> HostPoints:
        return self._round.points[calls - self._round.start]

    def answer(
        self, f: Float[np.ndarray, " n"], g: np.ndarray, h: np.ndarray, calls: CallNumbers | None = None
    ) -> None:
        """g is (n, inequalities) and h is (n, equalities). By default they are for the first calls wanted.

        Where f is not finite the constraints count for nothing, and may be left out.
        """
        calls = self.wanted[: len(f)] if calls is None else calls
        usable = np.isfinite(f)
        if usable.all():
            self._check_sizes(f, g, h)
            self._enter(calls, np.concatenate([f[:, None], g, h], axis=1))
            return
        if usable.any():
            self._check_sizes(f, g, h)
        values = np.full((len(f), self._round.values.shape[1]), np.nan)
        values[:, 0] = f
        if usable.any():
            values[usable, 1:] = np.concatenate([g, h], axis=1)[usable]
        self._note_failures(calls[np.isnan(f)], "NaN", "the objective returned NaN")
        self._enter(calls, values)

    def fail(self, calls: CallNumbers, kind: str, message: str) -> None:
        """The calls are charged, and rank last."""
        self._note_failures(calls, kind, message)
        self._enter(calls, np.full((len(calls), self._round.values.shape[1]), np.nan))

    def think_ahead(self) -> None:
        """For when there is only waiting to do."""
        if self._search:
            self._search.think_ahead()

    def progress(self, with_state: bool = False) -> Progress | None:
        """None until the first answer."""
        if not self.evals:
            return None
        finished = self.finished
        outcome, calls = self._report()
        calls = calls._replace(
            failures=tuple(sorted(self._failures)),
            failed=self._failed,
            exhausted=self._is_exhausted and self._is_over and not outcome.reached_target,
            record=self._recorder.record() if with_state or self._request.record else None,
        )
        outcome = outcome._replace(
            finished=np.bool_(finished), converged=np.bool_(outcome.converged and finished)
        )
        return Progress(outcome, self._state() if with_state and not finished else None, calls)

    def result(self, seeds: np.ndarray, stopped: str) -> Result | None:
        """For a caller that drives this one run itself. None until the first answer."""
        if (progress := self.progress()) is None:
            return None
        result = Result._of_runs(
            Setup.of(self._request, self._plan.given([progress.calls.averaged])),
            seeds,
            [progress.outcome],
            stopped,
        )
        return result._with_calls([progress.calls])

    # Answers

    def _check_sizes(self, f: np.ndarray, g: np.ndarray, h: np.ndarray) -> None:
        sizes = (g.shape[1], h.shape[1])
        if self._sizes is None:
            check_memory(self._outline(*sizes), 1, 1)
            check_size(self._recorded_calls, self._request.problem.dim + sum(sizes))
            if self._request.dtype == np.float64 and any(map(was_rounded, (f, g, h))):
                warn_of_float32("this problem's functions return float32")
            self._round = self._round._replace(values=_widened(self._round.values, 1 + sum(sizes)))
            self._sizes = sizes
        elif sizes != self._sizes:
            raise ValueError(
                f"there were {self._sizes[0]} inequalities and {self._sizes[1]} equalities at first, "
                f"but now {sizes[0]} and {sizes[1]}; their number must not change"
            )

    def _enter(self, calls: CallNumbers, values: Answers) -> None:
        now = self._round
        rows = calls - now.start
        now.values[rows] = values
        self._recorder.add(calls + 1, now.points[rows], now.values[rows])
        waiting = now.waiting.copy()
        waiting[rows] = False
        self._round = _Round(*now[:4], waiting, now.answered + len(rows), now.is_cut)
        target = self._request.target
        if target > -np.inf and not self._is_noisy and (values[:, 0] <= target).any():
            has_arrived = bool(self._report()[0].reached_target)
            self._round = self._round._replace(is_cut=has_arrived)

    def _note_failures(self, calls: CallNumbers, kind: str, message: str) -> None:
        listed = calls[: MOST_FAILURES - len(self._failures)]
        points = self.points_of(listed).tolist()
        self._failed += len(calls)
        self._failures += [
            Failure(call + 1, kind, message, tuple(x))
            for call, x in zip(listed.tolist(), points, strict=True)
        ]

    def _report(self) -> tuple[Outcome, Calls]:
        now = self._round
        called = Evaluated(now.points[~now.waiting], now.values[~now.waiting])
        if self._search is not None:
            return self._search.report(called)
        sizes = self._sizes or self._request.stated_sizes
        ledger = HostLedger(
            self._request, self._inputs.box, sizes[0], called.points, _widened(called.values, 1 + sum(sizes))
        )
        if self._is_noisy:
            return ledger.outcome()._replace(reached_target=np.False_), Calls(averaged=0)
        has_no_start = self._request.is_local and self._is_over and not self.has_values
        return ledger.outcome()._replace(stalled=np.bool_(has_no_start)), Calls()

    # Questions

    def _move_on(self) -> None:
        """Once a round is answered in full, get the next."""
        now = self._round
        if now.answered < len(now.points) or self._is_over or now.is_cut:
            return
        if len(now.points) < len(now.asked) or not len(now.asked):
            self._is_over = True
        elif self._sizes is None:
            self._extend()
        elif self._is_noisy is None:
            self._look_for_noise(self._sizes)
            self._move_on()
        else:
            search = self._search or self._new_search(self._sizes)
            if search.evals < self.evals:  # after Ctrl-C it may have had these values already
                self._tell(search)
            self._take(self.evals, search.question, search)
            self._move_on()

    def _tell(self, search: Search) -> None:
        now = self._round
        asked = called = Evaluated(now.points, now.values)
        if self._is_noisy and now.points is not now.asked:
            # The question comes last if it was put only when the noise had shown.
            count = len(now.asked)
            shift = count if np.array_equal(now.points[-count:], now.asked) else 0
            called = Evaluated(*(np.roll(array, shift, axis=0) for array in called))
            asked = Evaluated(now.asked, called.values[:count])
        elif not self._is_noisy:
            keys = keys_of(now.points)
            if now.points is not now.asked:
                asked = Evaluated(now.asked, self._memo.recall(keys_of(now.asked), keys, now.values))
            self._memo.add(keys, now.values)
        search.answer(asked, called)

    def _take(self, start: int, asked: HostPoints | None, search: Search | None = None) -> None:
        """A round with fewer calls than the question has points is the run's last."""
        none = Evaluated.none(self._request, self._sizes or (0, 0))
        points = asked = none.points if asked is None else asked
        room = self._request.max_evals - start
        if len(asked) > room:
            points = asked[:room]
        keys = [] if self._is_noisy else keys_of(points)
        if repeats := self._memo.repeats(keys):
            others = self._memo.new_points(points[repeats], keys, self._rng(start))
            points = np.delete(points, repeats[len(others) :], axis=0)
            points[repeats[: len(others)]] = others
            self._is_exhausted = len(others) < len(repeats)
        values = np.full((len(points), none.values.shape[1]), np.nan, self._request.dtype)
        self._search = search
        self._round = _Round(start, asked, points, values, np.ones(len(points), bool))

    def _extend(self) -> None:
        """No call has given values yet, so try anywhere, or wherever else a descent may start."""
        now = self._round
        count = min(len(now.points), _MOST_EXTRA_CALLS, self._request.max_evals - len(now.points))
        if self._request.is_local:
            starts = DescentSearch(self._request, self._inputs, (0, 0), self._clock).starts
            extra = starts[len(now.points) :][: min(count, 1)]
        else:
            extra = self._memo.new_points(
                now.points[:count], keys_of(now.points), self._rng(self.evals), far=True
            )
            self._is_exhausted = count > 0 and not len(extra)
        self._is_over = not len(extra)
        self._round = now.with_calls(extra)

    def _look_for_noise(self, sizes: tuple[int, int]) -> None:
        """Call the first round's best point again, and when that has its values, compare them."""
        now = self._round
        (same,) = np.nonzero((now.points == now.points[-1]).all(1))
        room = self._request.max_evals - len(now.points)
        if len(same) == 1 and room:
            self._round = now.with_calls(self._report()[0].x[None])
        elif len(same) == 1 or not _shows_noise(now.values, *same):
            self._is_noisy = False
        else:
            asked = self._new_search(sizes, is_noisy=True).question
            assert asked is not None
            if not np.array_equal(asked, now.points[: len(asked)]):
                now = now.with_calls(asked[:room])
            # With no room for the question, the round is the run's last.
            self._round = now._replace(
                asked=asked if len(asked) <= room else np.concatenate([now.points, asked])
            )
            self._is_noisy = True

    def _new_search(self, sizes: tuple[int, int], only_asks: bool = False, is_noisy: bool = False) -> Search:
        name = plan.NOISY if is_noisy or self._is_noisy else self._plan.search
        return search_named(name, self._request, self._inputs, sizes, self._clock, only_asks, self._earlier)

    def _rng(self, evals: int) -> np.random.Generator:
        return np.random.default_rng([evals, *self._inputs.key.tolist()])

    # Checkpoints

    def _recall(self, job: Job, run: int) -> Evaluated | None:
        """The calls from before this search, which it will not make again."""
        outcome, known = job.earlier.get(run, (None, None))
        if outcome is None or known is None or not len(known):
            return None
        earlier = Evaluated(*np.hsplit(known, [len(outcome.x)]))
        keys = keys_of(earlier.points)
        self._memo.add(keys, earlier.values)
        self._sizes = len(outcome.g), len(outcome.h)
        if len(set(keys)) < outcome.evals and not self._is_noisy:
            self._is_noisy = False  # a call was repeated, or these are the last of many
        return earlier

    def _state(self) -> list[np.ndarray]:
        now = self._round
        is_noisy = -1 if self._is_noisy is None else self._is_noisy
        head = np.array([now.start, self.has_values, self._is_exhausted, is_noisy], np.int64)
        own = [head, now.asked, now.points, now.values.copy(), now.waiting, *self._memo.state]
        return own + (self._search.state if self._search else [])

    def _restore(self, saved: Progress) -> None:
        head, asked, points, values, waiting, known, answers, *rest = saved.state or []
        start, has_values, is_exhausted, is_noisy = head.tolist()
        sizes = (len(saved.outcome.g), len(saved.outcome.h))
        if start:
            self._search = self._new_search(sizes, is_noisy=is_noisy > 0)
            self._search.restore(rest)
        dtype = self._request.dtype
        self._memo.restore(
            known.view(dtype).reshape(-1, points.shape[1]), answers.view(dtype).reshape(-1, values.shape[1])
        )
        self._sizes = sizes if has_values else None
        self._is_exhausted = bool(is_exhausted)
        self._is_noisy = None if is_noisy < 0 else bool(is_noisy)
        self._failures = list(saved.calls.failures)
        self._failed = saved.calls.failed
        points = asked if np.array_equal(points, asked) else points
        self._round = _Round(start, asked, points, values.copy(), waiting, int((~waiting).sum()))


def _shows_noise(values: Answers, first: int, second: int) -> bool:
    """Whether two calls at one point differ by more than another order of adding would explain."""
    known = np.ma.masked_invalid(values)
    sizes = np.maximum(np.ma.median(abs(known), axis=0), abs(known[first]))
    return bool(
        np.ma.filled(abs(known[first] - known[second]) > _ROUNDING[values.dtype] * sizes, False).any()
    )


def _widened(values: Answers, width: int) -> Answers:
    """With NaN for the constraints that had not been seen yet."""
    return np.pad(values, [(0, 0), (0, width - values.shape[1])], constant_values=np.nan)
