"""A black box's searches: the timetable's, a descent, one for few calls, and one for noise."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np

from umoea_jax.backend.clock import Clock
from umoea_jax.backend.programs import RECORD, START, Programs, on_numpy
from umoea_jax.host.blas import one_blas_thread
from umoea_jax.host.descent import HostDescent
from umoea_jax.host.ledger import HostLedger
from umoea_jax.host.protocol import Answers, Asking, Evaluated, HostPoints, Search, Snapshot
from umoea_jax.host.stepped import Stepper, first_state
from umoea_jax.host.surrogate.archive import Archive, ConstraintRows, UnitCube
from umoea_jax.local.interior import Status
from umoea_jax.ranking.constraints import Limits
from umoea_jax.results.calls import Calls
from umoea_jax.search import plan
from umoea_jax.search.descent import Descent, has_come_down
from umoea_jax.search.noise.settling import SHARE, Estimate, Settling
from umoea_jax.search.outcome import ON_MODELS, History, Outcome
from umoea_jax.search.packed import head
from umoea_jax.search.questions import AskValues
from umoea_jax.search.request import NOISY_DESCENT, Request
from umoea_jax.search.state import OVER, Inputs


def given_points(inputs: Inputs) -> HostPoints:
    guesses = np.asarray(inputs.guesses)
    return guesses[~np.isnan(guesses).any(1)]


def search_named(
    name: str,
    request: Request,
    inputs: Inputs,
    sizes: tuple[int, int],
    clock: Clock,
    only_asks: bool,
    earlier: Evaluated | None,
) -> Search:
    """`sizes` are the numbers of inequalities and equalities. The first question does not depend on them.

    The search for few calls also learns from the run's `earlier` ones.
    """
    if name == plan.DESCENT:
        return DescentSearch(request, inputs, sizes, clock)
    if name == plan.FEW_CALLS:
        return FewCallsSearch(request, inputs, sizes, earlier or Evaluated.none(request, sizes))
    # The call that looks for noise would cost a whole generation. So the last is begun, and cut short.
    evals = request.max_evals + (request.gradients == "off")
    return SteppedSearch(request, inputs, sizes, clock, only_asks, evals, refines=name == plan.ON_HOST)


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
        refines: bool = False,
    ) -> None:
        self._request = request
        machine = (request.outline if only_asks else request.machine)(
            *sizes, guesses=inputs.guesses, refines=refines
        )
        programs = Programs(machine, clock)
        needed = [*programs.for_stepping, *(programs.for_refining if refines else [RECORD])]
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

    def _stretch(self, known: Evaluated) -> Asking[Snapshot | None]:
        state: Any = self._position.start
        if len(known.points):
            state = self._settled(state, known, self.evals)
        self._stepper.latest = state
        if head(state)[0] == OVER:
            return None
        state = yield from self._stepper.stage(state)
        _, asked, called = self._position
        return state if called is asked else self._settled(state, _others(called, asked), self.evals)

    def _sent(self, stretch: Asking[Snapshot | None], values: Answers | None) -> Any:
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
    """A search in NumPy, which is one stretch, keeps its calls in an `Archive`, and answers with the best."""

    def __init__(
        self,
        request: Request,
        inputs: Inputs,
        sizes: tuple[int, int],
        search: Callable[[Archive], Asking[None]],
    ) -> None:
        super().__init__(Evaluated.none(request, sizes), [])
        limits = Limits.exact(*sizes, request.eq_tol(sizes[1]), request.dtype)
        self._rules = ConstraintRows(limits.is_equality, np.asarray(limits.allowance), request.problem.exact)
        self._request = request
        self._box = inputs.box
        self._n_ineq = sizes[0]
        self._search = search
        self.archive = Archive(UnitCube(inputs.box, request.problem.variables), self._rules)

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

    def _sent(self, stretch: Asking[Snapshot | None], values: Answers | None) -> Any:
        """Overflow and 0/0 are expected in a search, but its settings must not leak to the black box."""
        with np.errstate(all="ignore"), one_blas_thread():
            return super()._sent(stretch, values)

    @property
    def question(self) -> HostPoints | None:
        question = super().question
        # A call may prove to be within its bands only when later ones have been made.
        if self.evals and (self._request.patience or self._request.target > -np.inf):
            ledger = self._ledger(self._position.called)
            return None if ledger.is_stale or ledger.reached_target else question
        return question

    @abstractmethod
    def _ledger(self, called: Evaluated) -> HostLedger: ...


class DescentSearch(_ArchivedSearch):
    def __init__(self, request: Request, inputs: Inputs, sizes: tuple[int, int], clock: Clock) -> None:
        self._descent = HostDescent(Descent.of(request, *sizes, "finite"), inputs, clock)
        super().__init__(request, inputs, sizes, self._descent.search)

    @property
    def starts(self) -> HostPoints:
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
        outcome = self._ledger(called).outcome()
        state = self._descent.state
        if state is None:
            return outcome._replace(stalled=np.bool_(self._descent.has_no_start)), Calls()
        if has_come_down(state, outcome.f, outcome.violation):
            last = int(np.argmax((called.points == state.x).all(1)))
            outcome = self._ledger(called).outcome({last: True}, last)
            return outcome._replace(converged=np.True_), Calls()
        is_unbounded = state.status == Status.UNBOUNDED
        return outcome._replace(unbounded=is_unbounded, stalled=state.status != Status.RUNNING), Calls()

    def _ledger(self, called: Evaluated) -> HostLedger:
        unmeasured = dict.fromkeys(
            map(np.ndarray.tobytes, called.points), np.zeros(called.values.shape[1] - 1)
        )
        return HostLedger(
            self._request, self._box, self._n_ineq, *called, None, unmeasured | self._descent.bands
        )


class FewCallsSearch(_ArchivedSearch):
    def __init__(self, request: Request, inputs: Inputs, sizes: tuple[int, int], earlier: Evaluated) -> None:
        from umoea_jax.host.surrogate.multistart import Multistart  # it needs SciPy's solvers, slow to import

        def search(archive: Archive) -> Asking[None]:
            rng = np.random.default_rng([*inputs.key.tolist(), len(archive)])
            if len(earlier.points):
                archive.add(earlier.points, earlier.values.astype(np.float64))
            evals, eps = request.max_evals + len(earlier.points), float(np.finfo(request.dtype).eps)
            multistart = Multistart(archive, evals, request.target, eps, rng)
            return multistart.search(given_points(inputs))

        super().__init__(request, inputs, sizes, search)

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        called = self._position.called.then(called)
        self.think_ahead()  # so that the archive is the same, however the search has come here
        archive = self.archive
        places = {point.tobytes(): call for call, point in enumerate(called.points)}
        rested = {archive.points[end].tobytes(): is_stationary for end, is_stationary in archive.ends.items()}
        outcome = self._ledger(called).outcome({places[key]: rested[key] for key in rested if key in places})
        history = outcome.history._replace(episode=np.full_like(outcome.history.episode, ON_MODELS))
        return outcome._replace(history=history), Calls()

    def _ledger(self, called: Evaluated) -> HostLedger:
        archive = self.archive
        if not archive.rules.exact:
            return HostLedger(self._request, self._box, self._n_ineq, *called)
        bands = {point.tobytes(): archive.proven_band(place) for place, point in enumerate(archive.points)}
        return HostLedger(self._request, self._box, self._n_ineq, *called, archive.penalty, bands)


class NoisySearch(Search):
    """The timetable searches without differences, and a `Settling` follows.

    `jump` is the most by which each value has been seen to differ between two calls at one point.
    """

    def __init__(
        self,
        request: Request,
        inputs: Inputs,
        sizes: tuple[int, int],
        clock: Clock,
        only_asks: bool,
        jump: np.ndarray,
    ) -> None:
        if request.is_local:
            raise ValueError(f"two calls at one point gave different values: {NOISY_DESCENT}")
        super().__init__(Evaluated.none(request, sizes), [])
        self._jump = np.broadcast_to(jump, 1 + sum(sizes))
        self._request = request = replace(request, gradients="off")
        self._inputs = inputs
        self._sizes = sizes
        self._clock = clock
        self._settling = self._planned(int(SHARE * request.max_evals))
        self._answer: Estimate | None = None
        share = max(request.batch, request.max_evals - self._settling.evals)
        # A draw that meets the target may be luck.
        inputs = inputs._replace(target=np.full_like(inputs.target, -np.inf))
        self._first = SteppedSearch(replace(request, target=-np.inf), inputs, sizes, clock, only_asks, share)

    @property
    def evals(self) -> int:
        return self._first.evals + super().evals

    @property
    def question(self) -> HostPoints | None:
        question = self._first.question
        return super().question if question is None else question

    @property
    def state(self) -> Snapshot:
        return [*self._first.state, *super().state]

    def restore(self, state: Snapshot) -> None:
        super().restore(state[-4:])
        self._first.restore(state[:-4])

    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        if self._first.question is None:
            super().answer(asked, called)
        else:
            self._first.answer(asked, called)

    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        if self._first.question is not None:
            return self._first.report(called)[0], Calls(averaged=0)
        found = self._first.report(self._none)[0]._replace(finished=np.bool_(self.question is None))
        answer = self._answer if found.finished and self._answer else Estimate.none(found.x, len(self._jump))
        evals = np.int32(self.evals + len(called.points))
        marks = self._inputs.budget.marks[: self._request.marks]
        return self._settling.settled(found, answer, evals, marks, self._inputs.target), Calls.of(
            answer, int(evals)
        )

    def _planned(self, evals: int) -> Settling:
        problem = self._request.problem
        return Settling.of(problem.variables, self._inputs.box, *self._sizes, problem.exact, evals)

    def _stretch(self, known: Evaluated) -> Asking[None]:
        found, _ = self._first.report(self._none)
        room = self._request.max_evals - int(found.evals) - len(known.points)
        settling = self._settling
        if found.converged:  # its patience ended the search, and the rest keeps in proportion
            settling = self._planned(min(settling.evals, 2 ** max(7, int(found.evals).bit_length())))
        if left := min(settling.stages, room // settling.size):
            # Without a history, the shapes are the same for any budget.
            start = (
                self._inputs.key,
                self._inputs.box,
                found._replace(history=cast(History, None)),
                np.int32(left),
                self._jump,
            )
            state = self._call(settling, Settling.begin, *start)
            for _ in range(left):
                points, _ = self._call(settling, Settling.ask, state)
                values = yield AskValues(points)
                state = self._call(settling, Settling.tell, state, points, values.astype(points.dtype))
            self._answer = self._call(settling, Settling.answer, state)

    def _call(self, settling: Settling, method: Callable[..., Any], *arguments: Any) -> Any:
        return on_numpy(settling, method, arguments, self._request.dtype, self._clock)(*arguments)
