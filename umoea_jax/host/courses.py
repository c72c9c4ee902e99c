"""A black box's searches: the machine's, one for few calls, a descent, and one for noise."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Protocol

import jax
import numpy as np

from umoea_jax.backend.clock import Clock
from umoea_jax.backend.programs import HEAD_START, RECORD, START, TAKE_OVER, Programs
from umoea_jax.host.descent import HostDescent
from umoea_jax.host.lookahead import RunAhead
from umoea_jax.host.overlap import OverlappedRun, may_overlap
from umoea_jax.host.replay import Evaluated, Replayed, no_calls
from umoea_jax.host.surrogate.archive import Answers, Archive, Asking, Points, Rules
from umoea_jax.host.tally import Tally
from umoea_jax.local.interior import Status
from umoea_jax.results.calls import Calls
from umoea_jax.search.algorithm import united
from umoea_jax.search.descent import Descent, has_come_down
from umoea_jax.search.ends import Ends
from umoea_jax.search.outcome import ON_MODELS, Outcome
from umoea_jax.search.request import NOISY_DESCENT, Request
from umoea_jax.search.state import Inputs, Move

FEW_CALLS = 200  # for each variable
_MOST_FEW_CALLS = 5000
_MOST_VARIABLES = 60  # beyond them the models take too long
_SEARCH_SHARE = 0.6  # of a noisy run's budget


class Course(Protocol):
    """A search that asks for points and is told their values. After Ctrl-C it can be asked again."""

    @property
    def evals(self) -> int:
        """Of the questions answered."""

    @property
    def question(self) -> Points | None:
        """None at the end."""

    @property
    def state(self) -> list[np.ndarray]: ...
    def restore(self, state: list[np.ndarray]) -> None: ...
    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        """The calls are other points where those asked for were known already, and there may be more."""

    def think_ahead(self) -> None:
        """While the question's calls are made. It changes nothing but the time that the answer takes."""
        return

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        """The run so far, counting calls toward the question."""


def has_few_calls(request: Request) -> bool:
    """Whether models take the place of the default algorithm, if the values have no noise."""
    dim = request.problem.dim
    is_short = dim <= _MOST_VARIABLES and request.max_evals <= min(FEW_CALLS * dim, _MOST_FEW_CALLS)
    return is_short and request.algorithm == united() and request.gradients != "off"


def given_points(inputs: Inputs) -> Points:
    guesses = np.asarray(inputs.guesses)
    return guesses[~np.isnan(guesses).any(1)]


def course_for(
    request: Request, inputs: Inputs, sizes: tuple[int, int], clock: Clock, is_noisy: bool, only_asks: bool
) -> Course:
    """`sizes` are the numbers of inequalities and equalities. The first question does not depend on them."""
    if request.is_local and is_noisy:
        raise ValueError(f"two calls at one point gave different values: {NOISY_DESCENT}")
    if request.is_local:
        return DescentCourse(request, inputs, sizes, clock)
    if is_noisy:
        return NoisyCourse(request, inputs, sizes, clock, only_asks)
    if has_few_calls(request):
        return FrugalCourse(request, inputs, sizes)
    if request.gradients == "off":
        # The call that looks for noise would cost a whole generation. So the last is begun, and cut short.
        budget = request.outline().budget(request.max_evals + 1)
        inputs = inputs._replace(budget=budget._replace(marks=inputs.budget.marks))
    return MachineCourse(request, inputs, sizes, clock, only_asks)


class MachineCourse(Course):
    def __init__(
        self, request: Request, inputs: Inputs, sizes: tuple[int, int], clock: Clock, only_asks: bool
    ) -> None:
        self._request = request
        self._none = no_calls(request, sizes)
        self._unentered = self._none  # calls that the machine did not ask for, until its move ends
        programs = Programs(
            (request.outline if only_asks else request.machine)(*sizes, guesses=inputs.guesses)
        )
        overlaps = may_overlap(request, programs.machine)
        needed = [*programs.for_stepping, RECORD, *([HEAD_START, TAKE_OVER] if overlaps else [])]
        with clock.stopped():
            programs.prepare([START, ("ask", Move.SEED)] if only_asks else needed)
        with self._precision():
            self._run = (OverlappedRun if overlaps else RunAhead).start(programs, request, inputs)

    @property
    def evals(self) -> int:
        return self._run.evals

    @property
    def question(self) -> Points | None:
        with self._precision():
            question = self._run.question
        return None if question is None else np.asarray(question[0])

    @property
    def state(self) -> list[np.ndarray]:
        # The values of one move are stored as one array, however many questions they answer.
        answers = np.concatenate([self._none.values, *self._run.answers])
        return [*map(np.array, self._run.state), answers, *self._unentered]

    def restore(self, state: list[np.ndarray]) -> None:
        answers = state[-3]
        self._unentered = Evaluated(*state[-2:])
        with self._precision():
            self._run = type(self._run)(self._run.programs, self._request, state[:-3])  # type: ignore[arg-type]
            while len(answers) and (question := self._run.question):
                self._run.answer(answers[: len(question[0])])
                answers = answers[len(question[0]) :]

    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        run = self._run
        if called is not asked:
            is_other = np.ones(len(called.points), bool)
            is_other[: len(asked.points)] = (called.points[: len(asked.points)] != asked.points).any(1)
            self._unentered = self._unentered.then(Evaluated(*(array[is_other] for array in called)))
        with self._precision():
            if run.question is not None:
                run.answer(asked.values)
            if len(self._unentered.points) and not run.answers:
                cost = len(called.points) - len(asked.points) - len(self._unentered.points)
                run.leap(lambda state: run.recorded(state, *self._unentered, cost))
                self._unentered = self._none

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        pending = self._unentered.then(called)
        with self._precision():
            outcome = self._run.outcome(*pending) if len(pending.points) else self._run.outcome()
        evals = np.int32(self.evals + len(called.points))  # the unentered calls have been paid for
        history = outcome.history._replace(evals=np.minimum(outcome.history.evals, evals))
        return outcome._replace(evals=evals, history=history), Calls()

    def _precision(self) -> AbstractContextManager[object]:
        """The black box itself runs in the caller's own JAX mode."""
        return jax.enable_x64(self._request.dtype == np.float64)


class _ReplayedCourse(Course):
    """A search that is a generator, whose state is its calls."""

    def __init__(
        self,
        request: Request,
        inputs: Inputs,
        sizes: tuple[int, int],
        search: Callable[[Archive], Asking[None]],
    ) -> None:
        self._request = request
        self._box = inputs.box
        self._n_ineq = sizes[0]
        self._called = no_calls(request, sizes)
        self._search = Replayed(request, inputs, sizes, search)

    @property
    def evals(self) -> int:
        return len(self._called.points)

    @property
    def question(self) -> Points | None:
        question = self._search.question
        # A call may prove to be within its bands only when later ones have been made.
        if self.evals and (self._request.patience or self._request.target > -np.inf):
            tally = self._tally(self._called)
            return None if tally.is_stale or tally.reached_target else question
        return question

    @property
    def state(self) -> list[np.ndarray]:
        return [*self._search.asked, *self._called]

    def restore(self, state: list[np.ndarray]) -> None:
        self._search.asked = Evaluated(*state[:2])
        self._called = Evaluated(*state[2:])

    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        self._called = self._called.then(called)
        self._search.answer(asked)

    def think_ahead(self) -> None:
        self._search.think_ahead()

    def _tally(self, called: Evaluated) -> Tally:
        raise NotImplementedError


class DescentCourse(_ReplayedCourse):
    def __init__(self, request: Request, inputs: Inputs, sizes: tuple[int, int], clock: Clock) -> None:
        self._descent = HostDescent(Descent.of(request, *sizes, "finite"), inputs, clock)
        super().__init__(request, inputs, sizes, self._descent.search)

    @property
    def starts(self) -> Points:
        return self._descent.starts

    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        """If the first point had no values, the calls have gone on through the `starts`."""
        super().answer(asked, called)
        for point, values in zip(*called, strict=True) if called is not asked else ():
            if np.array_equal(self._search.question, point[None]):  # type: ignore[arg-type]
                self._search.answer(Evaluated(point[None], values[None]))

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        called = self._called.then(called)
        self.think_ahead()
        outcome = self._tally(called).outcome()
        state = self._descent.state
        if state is None:
            return outcome._replace(stalled=np.bool_(self._descent.has_no_start)), Calls()
        if has_come_down(state, outcome.f, outcome.violation):
            last = int(np.argmax((called.points == state.x).all(1)))
            outcome = self._tally(called).outcome({last: True}, last)
            return outcome._replace(converged=np.True_), Calls()
        is_unbounded = state.status == Status.UNBOUNDED
        return outcome._replace(unbounded=is_unbounded, stalled=state.status != Status.RUNNING), Calls()

    def _tally(self, called: Evaluated) -> Tally:
        unmeasured = dict.fromkeys(
            map(np.ndarray.tobytes, called.points), np.zeros(called.values.shape[1] - 1)
        )
        return Tally(self._request, self._box, self._n_ineq, *called, None, unmeasured | self._descent.bands)


class FrugalCourse(_ReplayedCourse):
    def __init__(self, request: Request, inputs: Inputs, sizes: tuple[int, int]) -> None:
        from umoea_jax.host.surrogate.frugal import Frugal  # it needs SciPy's solvers, slow to import

        def search(archive: Archive) -> Asking[None]:
            rng = np.random.default_rng([*inputs.key.tolist(), len(archive)])
            frugal = Frugal(archive, request.max_evals, float(np.finfo(request.dtype).eps), rng)
            return frugal.search(given_points(inputs))

        super().__init__(request, inputs, sizes, search)

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        called = self._called.then(called)
        self.think_ahead()  # so that the archive is the same, however the search has come here
        archive = self._search.archive
        places = {point.tobytes(): call for call, point in enumerate(called.points)}
        rested = {archive.points[end].tobytes(): is_stationary for end, is_stationary in archive.ends.items()}
        outcome = self._tally(called).outcome({places[key]: rested[key] for key in rested if key in places})
        history = outcome.history._replace(episode=np.full_like(outcome.history.episode, ON_MODELS))
        return outcome._replace(history=history), Calls()

    def _tally(self, called: Evaluated) -> Tally:
        archive = self._search.archive
        if not archive.rules.exact:
            return Tally(self._request, self._box, self._n_ineq, *called)
        bands = {point.tobytes(): band for point, band in zip(archive.points, archive.bands, strict=True)}
        return Tally(self._request, self._box, self._n_ineq, *called, archive.price, bands)


class NoisyCourse(Course):
    """The machine searches without differences. Regression and repeated calls then settle the answer."""

    def __init__(
        self, request: Request, inputs: Inputs, sizes: tuple[int, int], clock: Clock, only_asks: bool
    ) -> None:
        self._request = request = replace(request, gradients="off")
        self._inputs = inputs
        self._sizes = sizes
        share = max(request.batch, int(_SEARCH_SHARE * request.max_evals))
        budget = request.outline(*sizes).budget(share)._replace(marks=inputs.budget.marks)
        # A draw that meets the target may be luck.
        inputs = inputs._replace(budget=budget, target=np.full_like(inputs.target, -np.inf))
        self._machine = MachineCourse(replace(request, target=-np.inf), inputs, sizes, clock, only_asks)
        self._settling = Replayed(request, inputs, sizes, self._settle)
        self._none = no_calls(request, sizes)

    @property
    def evals(self) -> int:
        return self._machine.evals + len(self._settling.asked.points)

    @property
    def question(self) -> Points | None:
        question = self._machine.question
        return self._settling.question if question is None else question

    @property
    def state(self) -> list[np.ndarray]:
        return [*self._machine.state, *self._settling.asked]

    def restore(self, state: list[np.ndarray]) -> None:
        self._settling.asked = Evaluated(*state[-2:])
        self._machine.restore(state[:-2])

    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        if self._machine.question is None:
            self._settling.answer(asked)
        else:
            self._machine.answer(asked, called)

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        if self._machine.question is not None:
            return self._machine.report(called)[0], Calls(averaged=0)
        outcome, _ = self._machine.report(self._none)
        evals = np.int32(self.evals + len(called.points))
        marks = np.asarray(self._inputs.budget.marks[: self._request.marks])
        is_later = marks > outcome.evals
        history = outcome.history._replace(
            evals=np.where(is_later, np.minimum(marks, evals), outcome.history.evals)
        )
        is_over = self._settling.question is None
        outcome = outcome._replace(
            evals=evals,
            finished=np.bool_(is_over),
            converged=outcome.converged & is_over,
            ends=Ends.none(len(outcome.x), self._request.dtype),
            history=history,
        )
        fresh = self._settling.archive.fresh
        if not (is_over and len(fresh)):
            return outcome, Calls(averaged=0)
        points, values = (array[fresh] for array in self._settling.asked)
        error = float(values[:, 0].std(ddof=1) / np.sqrt(len(fresh))) if len(fresh) > 1 else np.nan
        # Taken about the first value, the mean of a function without noise is exactly its value.
        mean = values[:1] + (values - values[:1]).mean(0)
        return self._at_mean(outcome, points[:1], mean), Calls(averaged=len(fresh), standard_error=error)

    def _at_mean(self, outcome: Outcome, point: Points, mean: Answers) -> Outcome:
        bands = {point.tobytes(): self._settling.archive.rules.band}
        settled = Tally(self._request, self._inputs.box, self._sizes[0], point, mean, None, bands).outcome()
        is_last = outcome.history.evals == outcome.evals
        history = outcome.history._replace(
            x=np.where(is_last[:, None], settled.x, outcome.history.x),
            f=np.where(is_last, settled.f, outcome.history.f),
            violation=np.where(is_last, settled.violation, outcome.history.violation),
        )
        fields = {
            name: getattr(settled, name)
            for name in ("x", "f", "g", "h", "violation", "eq_tol", "reached_target")
        }
        return outcome._replace(**fields, history=history)

    def _settle(self, archive: Archive) -> Asking[None]:
        from umoea_jax.host.surrogate.settling import settle  # it needs SciPy's solvers, slow to import

        outcome, _ = self._machine.report(self._none)
        band = np.append(np.zeros(self._sizes[0]), outcome.eq_tol)
        archive.rules = Rules(archive.rules.is_equality, band, archive.rules.exact)
        spent = int(outcome.evals)
        evals = min(self._request.max_evals - spent, max(spent, 100)) - len(archive)
        rng = np.random.default_rng([*self._inputs.key.tolist(), spent + len(archive)])
        return settle(archive, np.concatenate([outcome.x[None], outcome.population]), evals, rng)
