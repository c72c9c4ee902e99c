"""A run on a black box: it hands out points, and takes their values in any order.

A point that the search asks for a second time is answered from memory, and its call goes to a new point
nearby. So every evaluation is one call, and no two calls are the same, but for those that look for
noise: the first round's best point, and now and then the `doubtful_points` of a pass-or-fail constraint.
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
from umoea_jax.evaluation.repeats import changes, doubtful_points
from umoea_jax.host.ledger import HostLedger
from umoea_jax.host.protocol import Answers, Evaluated, HostPoints, Search
from umoea_jax.host.searches import DescentSearch, NoisySearch, search_named
from umoea_jax.host.surrogate.archive import UnitCube
from umoea_jax.results.calls import LEFT_OUT, MOST_FAILURES, Calls, Failure
from umoea_jax.results.progress import Progress
from umoea_jax.results.record import check_size
from umoea_jax.results.result import Result
from umoea_jax.results.setup import Setup
from umoea_jax.search import plan
from umoea_jax.search.job import Job
from umoea_jax.search.noise.statistics import largest
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.precision import warn_of_float32, was_rounded

CallNumbers = Int[np.ndarray, " n"]  # in a run, from 0
# A look repeats a pass and a failure. At equal risks, it misses the noise at most one time in four.
_FIRST_LOOK = 8  # calls before the first of those looks. Another follows whenever the calls have doubled
_CALLS_FOR_ONE_MORE = 32  # that a run must have made for each further constraint that a look takes in
_LAST_LOOK = (10, 20)  # calls, in a run that ends early: a tenth of its budget, within these limits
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
    is_last: bool = False  # because the search has ended, or not all that it asked for can be called
    repeats: int = 0  # how many of its last calls are made a second time, to look for noise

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
        self._jump = np.zeros(1, request.dtype)  # of each value, between the calls that showed noise
        self._clock = clock or Clock()
        self._cube = UnitCube(inputs.box, request.problem.variables)
        self._memo = Memo(self._cube)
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
        if usable.any():
            self._check_sizes(f, g, h)
        if usable.all():
            values = np.concatenate([f[:, None], g, h], axis=1)
        else:
            values = np.full((len(f), self._round.values.shape[1]), np.nan)
            values[:, 0] = f
            if usable.any():
                values[usable, 1:] = np.concatenate([g, h], axis=1)[usable]
            self._note_failures(calls[np.isnan(f)], "NaN", "the objective returned NaN")
        if self._is_noisy:
            self._note_left_out(calls, values)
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
        self._round = _Round(*now[:4], waiting, now.answered + len(rows), *now[6:])
        target = self._request.target
        if target > -np.inf and not self._is_noisy and (values[:, 0] <= target).any():
            # A point that may have passed by luck is left to the search, whose end brings a look for noise.
            has_arrived = bool(self._report()[0].reached_target) and not len(self._doubtful(self._called))
            self._round = self._round._replace(is_cut=has_arrived)

    def _note_failures(self, calls: CallNumbers, kind: str, message: str) -> None:
        listed = calls[: MOST_FAILURES - len(self._failures)]
        points = self.points_of(listed).tolist()
        self._failed += len(calls)
        self._failures += [
            Failure(call + 1, kind, message, tuple(x))
            for call, x in zip(listed.tolist(), points, strict=True)
        ]

    def _note_left_out(self, calls: CallNumbers, values: Answers) -> None:
        """List the draws that no mean can take in, besides those whose objective is NaN."""
        is_usable = abs(values) < largest(self._request.dtype)
        if not is_usable.all():
            has_failed = ~is_usable.all(1) & ~np.isnan(values[:, 0])
            is_infinite = (~is_usable & ~np.isnan(values)).any(1)
            for kind, is_such in (("NaN", ~is_infinite), ("infinite", is_infinite)):
                self._note_failures(calls[has_failed & is_such], kind, LEFT_OUT[kind])

    @property
    def _called(self) -> Evaluated:
        """The calls of this round that have been answered."""
        now = self._round
        return Evaluated(now.points[~now.waiting], now.values[~now.waiting])

    def _report(self) -> tuple[Outcome, Calls]:
        called = self._called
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
        if now.repeats and (jump := self._changes()).any():
            self._go_on_with_noise(jump)
            self._move_on()
        elif self._is_noisy is None and self._sizes and (any(self._sizes) or not now.is_last):
            self._look_first()
            self._move_on()
        elif now.is_last:
            self._is_over = True
        elif self._sizes is None:
            self._extend()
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
        """Begin the round for a question, which is None if the search has ended."""
        none = self._none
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
        is_last = len(points) < len(asked) or not len(asked)
        again = self._look(none, start, len(points), is_last) if self._is_noisy is False else none.points
        if len(again):
            is_last |= len(points) + len(again) > room
            points = np.concatenate([points[: room - len(again)], again])
        values = np.full((len(points), none.values.shape[1]), np.nan, self._request.dtype)
        waiting = np.ones(len(points), bool)
        self._search = search
        self._round = _Round(start, asked, points, values, waiting, is_last=is_last, repeats=len(again))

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

    def _new_search(self, sizes: tuple[int, int], only_asks: bool = False, is_noisy: bool = False) -> Search:
        shared = self._request, self._inputs, sizes, self._clock, only_asks
        if is_noisy or self._is_noisy:
            return NoisySearch(*shared, self._jump)
        return search_named(self._plan.search, *shared, self._earlier)

    @property
    def _none(self) -> Evaluated:
        return Evaluated.none(self._request, self._sizes or (0, 0))

    def _rng(self, evals: int) -> np.random.Generator:
        return np.random.default_rng([evals, *self._inputs.key.tolist()])

    # Noise that was not declared

    def _look_first(self) -> None:
        """Add a second call at the first round's best point. If that has shown no noise, go on without."""
        now = self._round
        if not now.repeats and len(now.points) < self._request.max_evals:
            again = self._look(self._called, self.evals, 0, now.is_last)
            again = again if len(again) else self._report()[0].x[None]
            self._round = now.with_calls(again)._replace(repeats=len(again))
        else:
            self._is_noisy = False

    def _look(self, latest: Evaluated, start: int, count: int, is_last: bool) -> HostPoints:
        """The points to call again after a round's own `count`, if a look is due and any point is in doubt.

        One is due whenever the calls have doubled, and at the end of the run. The `latest` calls are
        those that the memo does not have yet.
        """
        end, budget = start + count, self._request.max_evals
        has_doubled = end >= _FIRST_LOOK and end.bit_length() > start.bit_length()
        if not (has_doubled or is_last or budget - end < 2):
            return self._none.points
        points = self._doubtful(latest, start)[: 2 + start // _CALLS_FOR_ONE_MORE]
        if is_last and len(points):
            spare = min(budget - end, np.clip(budget // 10, *_LAST_LOOK))
            points = np.resize(points, (max(len(points), spare), points.shape[1]))
        return points[: budget - start]

    def _doubtful(self, latest: Evaluated, start: int = 0) -> HostPoints:
        """The `doubtful_points` among the remembered calls and the `latest`."""
        if not (self._sizes and self._sizes[0]):
            return self._none.points
        calls = self._memo.calls(self._none).then(latest)
        return doubtful_points(calls, self._sizes[0], self._cube, self._rng(start))

    def _changes(self) -> np.ndarray:
        """How far each value of the round's repeated calls lies from that of the first call there."""
        now = self._round
        own = Evaluated(now.points[: -now.repeats], now.values[: -now.repeats])
        first = self._memo.recall(keys_of(now.points[-now.repeats :]), keys_of(own.points), own.values)
        # The earliest calls show the values' sizes best, since an active constraint ends near zero.
        known = self._memo.calls(self._none).then(own).values
        usual = known[np.isfinite(known[:, 0])][: self._request.batch]
        return changes(first, now.values[-now.repeats :], usual)

    def _go_on_with_noise(self, jump: np.ndarray) -> None:
        """Begin the search for a noisy problem. Its first round takes in all the calls so far."""
        assert self._sizes is not None
        now = self._round
        self._jump = np.nan_to_num(jump, posinf=0)
        asked = self._new_search(self._sizes, is_noisy=True).question
        assert asked is not None
        # Each call is charged. For one that the memo has dropped, another stands in.
        earlier = (np.resize(array, (now.start, array.shape[1])) for array in self._memo.calls(self._none))
        calls = Evaluated(*earlier).then(self._called)
        first = _Round(0, asked, *calls, np.zeros(self.evals, bool), self.evals)
        if not np.array_equal(asked, calls.points[: len(asked)]):
            room = self._request.max_evals - self.evals
            first = first.with_calls(asked[:room])._replace(is_last=len(asked) > room)
        self._search, self._round, self._is_noisy, self._is_exhausted = None, first, True, False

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
        flags = [self.has_values, self._is_exhausted, is_noisy, now.is_last]
        head = np.array([now.start, now.repeats, *flags], np.int64)
        own = [head, self._jump, now.asked, now.points, now.values.copy(), now.waiting, *self._memo.state]
        return own + (self._search.state if self._search else [])

    def _restore(self, saved: Progress) -> None:
        head, self._jump, asked, points, values, waiting, known, answers, *rest = saved.state or []
        start, repeats, has_values, is_exhausted, is_noisy, is_last = head.tolist()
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
        self._round = _Round(
            start,
            asked,
            points,
            values.copy(),
            waiting,
            int((~waiting).sum()),
            is_last=bool(is_last),
            repeats=repeats,
        )


def _widened(values: Answers, width: int) -> Answers:
    """With NaN for the constraints that had not been seen yet."""
    return np.pad(values, [(0, 0), (0, width - values.shape[1])], constant_values=np.nan)
