"""A black box's searches: the timetable's, a descent, one for few calls, and one for noise."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from umoea_jax.backend.clock import Clock
from umoea_jax.backend.programs import RECORD, START, Programs
from umoea_jax.host.blas import one_blas_thread
from umoea_jax.host.descent import HostDescent
from umoea_jax.host.protocol import Answers, Arrays, Asking, Evaluated, Points, Search
from umoea_jax.host.stepped import Stepper, first_state
from umoea_jax.host.surrogate.archive import Archive, Cube, Rules
from umoea_jax.host.tally import Tally
from umoea_jax.local.interior import Status
from umoea_jax.ranking.constraints import Limits
from umoea_jax.results.calls import Calls
from umoea_jax.search import plan
from umoea_jax.search.descent import Descent, has_come_down
from umoea_jax.search.ends import Ends
from umoea_jax.search.outcome import ON_MODELS, Outcome
from umoea_jax.search.packed import head
from umoea_jax.search.request import NOISY_DESCENT, Request
from umoea_jax.search.state import OVER, Inputs

_SEARCH_SHARE = 0.6  # of a noisy run's budget


def given_points(inputs: Inputs) -> Points:
    guesses = np.asarray(inputs.guesses)
    return guesses[~np.isnan(guesses).any(1)]


def search_named(
    name: str, request: Request, inputs: Inputs, sizes: tuple[int, int], clock: Clock, only_asks: bool
) -> Search:
    """`sizes` are the numbers of inequalities and equalities. The first question does not depend on them."""
    if name == plan.NOISY and request.is_local:
        raise ValueError(f"two calls at one point gave different values: {NOISY_DESCENT}")
    if name == plan.NOISY:
        return NoisySearch(request, inputs, sizes, clock, only_asks)
    if name == plan.DESCENT:
        return DescentSearch(request, inputs, sizes, clock)
    if name == plan.FEW_CALLS:
        return FewCallsSearch(request, inputs, sizes)
    # The call that looks for noise would cost a whole generation. So the last is begun, and cut short.
    evals = request.max_evals + (request.gradients == "off")
    return SteppedSearch(request, inputs, sizes, clock, only_asks, evals, consults=name == plan.ON_HOST)


class SteppedSearch(Search):
    """A stretch is a stage of the timetable."""

    def __init__(
        self,
        request: Request,
        inputs: Inputs,
        sizes: tuple[int, int],
        clock: Clock,
        only_asks: bool,
        evals: int,
        consults: bool = False,
    ) -> None:
        self._request = request
        machine = (request.outline if only_asks else request.machine)(
            *sizes, guesses=inputs.guesses, consults=consults
        )
        programs = Programs(machine, clock)
        needed = [*programs.for_stepping, *(programs.for_consulting if consults else [RECORD])]
        programs.prepare([START, (0, 0)] if only_asks else needed)
        budget = machine.budget(evals, leeway=math.inf)._replace(marks=inputs.budget.marks)
        with self._precision():
            start = first_state(programs, inputs._replace(budget=budget))
        self._stepper = Stepper(programs, request, start)
        super().__init__(Evaluated.none(request, sizes), start)

    @property
    def evals(self) -> int:
        return int(head(self._position.start)[1]) + super().evals

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        state = self._stepper.latest if self._under_way else self._position.start
        with self._precision():
            state = self._settled(state, self._position.called.then(called), self.evals + len(called.points))
            return self._stepper.outcome(state), Calls()

    def _stretch(self, known: Evaluated) -> Asking[Arrays | None]:
        state: Any = self._position.start
        if len(known.points):
            state = self._settled(state, known, self.evals)
        self._stepper.latest = state
        if head(state)[0] == OVER:
            return None
        state = yield from self._stepper.stage(state)
        _, asked, called = self._position
        return state if called is asked else self._settled(state, _others(called, asked), self.evals)

    def _sent(self, stretch: Asking[Arrays | None], values: Answers | None) -> Any:
        with self._precision():
            return super()._sent(stretch, values)

    def _settled(self, state: Any, calls: Evaluated, evals: int) -> Any:
        """With these calls entered too, and so many paid for in all."""
        cost = evals - int(head(state)[1])
        return self._stepper.recorded(state, *calls, cost) if cost or len(calls.points) else state

    def _precision(self) -> AbstractContextManager[object]:
        """The black box itself runs in the caller's own JAX mode."""
        return jax.enable_x64(self._request.dtype == np.float64)


def _others(called: Evaluated, asked: Evaluated) -> Evaluated:
    is_other = np.ones(len(called.points), bool)
    count = min(len(called.points), len(asked.points))
    is_other[:count] = (called.points[:count] != asked.points[:count]).any(1)
    return Evaluated(*(array[is_other] for array in called))


class _ArchivedSearch(Search):
    """A search in NumPy, which is one stretch and keeps its calls in an `Archive`."""

    def __init__(
        self,
        request: Request,
        inputs: Inputs,
        sizes: tuple[int, int],
        search: Callable[[Archive], Asking[None]],
    ) -> None:
        super().__init__(Evaluated.none(request, sizes), [])
        limits = Limits.exact(*sizes, request.eq_tol(sizes[1]), request.dtype)
        self._rules = Rules(limits.is_equality, np.asarray(limits.allowance), request.problem.exact)
        self._request = request
        self._box = inputs.box
        self._n_ineq = sizes[0]
        self._search = search
        self.archive = Archive(Cube(inputs.box, request.problem.variables), self._rules)

    def think_ahead(self) -> None:
        if super().question is None or self.archive.meanwhile is None:
            return
        under_way, self._under_way = self._under_way, None
        with np.errstate(all="ignore"), one_blas_thread():
            self.archive.meanwhile()
        self.archive.meanwhile = None
        self._under_way = under_way

    def _stretch(self, known: Evaluated) -> Asking[None]:
        self.archive = Archive(self.archive.cube, self._rules)
        if len(known.points):
            self.archive.add(known.points, known.values.astype(np.float64))
        yield from self._search(self.archive)

    def _sent(self, stretch: Asking[Arrays | None], values: Answers | None) -> Any:
        """Overflow and 0/0 are expected in a search, but its settings must not leak to the black box."""
        with np.errstate(all="ignore"), one_blas_thread():
            return super()._sent(stretch, values)


class _TalliedSearch(_ArchivedSearch):
    """One whose answer is the best of its calls."""

    @property
    def question(self) -> Points | None:
        question = super().question
        # A call may prove to be within its bands only when later ones have been made.
        if self.evals and (self._request.patience or self._request.target > -np.inf):
            tally = self._tally(self._position.called)
            return None if tally.is_stale or tally.reached_target else question
        return question

    @abstractmethod
    def _tally(self, called: Evaluated) -> Tally: ...


class DescentSearch(_TalliedSearch):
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
            if np.array_equal(self.question, point[None]):  # type: ignore[arg-type]
                super().answer(Evaluated(point[None], values[None]), self._none)

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        called = self._position.called.then(called)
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


class FewCallsSearch(_TalliedSearch):
    def __init__(self, request: Request, inputs: Inputs, sizes: tuple[int, int]) -> None:
        from umoea_jax.host.surrogate.frugal import Frugal  # it needs SciPy's solvers, slow to import

        def search(archive: Archive) -> Asking[None]:
            rng = np.random.default_rng([*inputs.key.tolist(), len(archive)])
            frugal = Frugal(archive, request.max_evals, float(np.finfo(request.dtype).eps), rng)
            return frugal.search(given_points(inputs))

        super().__init__(request, inputs, sizes, search)

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        called = self._position.called.then(called)
        self.think_ahead()  # so that the archive is the same, however the search has come here
        archive = self.archive
        places = {point.tobytes(): call for call, point in enumerate(called.points)}
        rested = {archive.points[end].tobytes(): is_stationary for end, is_stationary in archive.ends.items()}
        outcome = self._tally(called).outcome({places[key]: rested[key] for key in rested if key in places})
        history = outcome.history._replace(episode=np.full_like(outcome.history.episode, ON_MODELS))
        return outcome._replace(history=history), Calls()

    def _tally(self, called: Evaluated) -> Tally:
        archive = self.archive
        if not archive.rules.exact:
            return Tally(self._request, self._box, self._n_ineq, *called)
        bands = {point.tobytes(): band for point, band in zip(archive.points, archive.bands, strict=True)}
        return Tally(self._request, self._box, self._n_ineq, *called, archive.price, bands)


class NoisySearch(_ArchivedSearch):
    """The timetable searches without differences. Regression and repeated calls then settle the answer."""

    def __init__(
        self, request: Request, inputs: Inputs, sizes: tuple[int, int], clock: Clock, only_asks: bool
    ) -> None:
        request = replace(request, gradients="off")
        super().__init__(request, inputs, sizes, self._settle)
        self._inputs = inputs
        share = max(request.batch, int(_SEARCH_SHARE * request.max_evals))
        # A draw that meets the target may be luck.
        inputs = inputs._replace(target=np.full_like(inputs.target, -np.inf))
        self._first = SteppedSearch(replace(request, target=-np.inf), inputs, sizes, clock, only_asks, share)

    @property
    def evals(self) -> int:
        return self._first.evals + super().evals

    @property
    def question(self) -> Points | None:
        question = self._first.question
        return super().question if question is None else question

    @property
    def state(self) -> Arrays:
        return [*self._first.state, *super().state]

    def restore(self, state: Arrays) -> None:
        super().restore(state[-4:])
        self._first.restore(state[:-4])

    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        if self._first.question is None:
            super().answer(asked, called)
        else:
            self._first.answer(asked, called)

    def think_ahead(self) -> None:
        """It has nothing to think of."""

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        if self._first.question is not None:
            return self._first.report(called)[0], Calls(averaged=0)
        outcome, _ = self._first.report(self._none)
        evals = np.int32(self.evals + len(called.points))
        marks = np.asarray(self._inputs.budget.marks[: self._request.marks])
        is_later = marks > outcome.evals
        history = outcome.history._replace(
            evals=np.where(is_later, np.minimum(marks, evals), outcome.history.evals)
        )
        is_over = self.question is None
        outcome = outcome._replace(
            evals=evals,
            finished=np.bool_(is_over),
            converged=outcome.converged & is_over,
            ends=Ends.none(len(outcome.x), self._request.dtype),
            history=history,
        )
        fresh = self.archive.fresh
        if not (is_over and len(fresh)):
            return outcome, Calls(averaged=0)
        points, values = (array[fresh] for array in self._position.asked)
        error = float(values[:, 0].std(ddof=1) / np.sqrt(len(fresh))) if len(fresh) > 1 else np.nan
        # Taken about the first value, the mean of a function without noise is exactly its value.
        mean = values[:1] + (values - values[:1]).mean(0)
        return self._at_mean(outcome, points[:1], mean), Calls(averaged=len(fresh), standard_error=error)

    def _at_mean(self, outcome: Outcome, point: Points, mean: Answers) -> Outcome:
        bands = {point.tobytes(): self.archive.rules.band}
        settled = Tally(self._request, self._box, self._n_ineq, point, mean, None, bands).outcome()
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

        outcome, _ = self._first.report(self._none)
        band = np.append(np.zeros(self._n_ineq), outcome.eq_tol)
        archive.rules = Rules(archive.rules.is_equality, band, archive.rules.exact)
        spent = int(outcome.evals)
        evals = min(self._request.max_evals - spent, max(spent, 100)) - len(archive)
        rng = np.random.default_rng([*self._inputs.key.tolist(), spent + len(archive)])
        return settle(archive, np.concatenate([outcome.x[None], outcome.population]), evals, rng)
