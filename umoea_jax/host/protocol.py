"""The one way in which a search on the host gets values: it is a generator, which yields questions and is
sent their answers.

Its questions depend on those answers alone. So one that was broken off, by Ctrl-C or a kill, is restored by
answering it again.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from umoea_jax.results.calls import Calls
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.questions import Question
from umoea_jax.search.request import Request

T = TypeVar("T")
HostPoints: TypeAlias = Float[np.ndarray, "n D"]  # the problem's own
Answers: TypeAlias = Float[np.ndarray, "n 1+m"]  # f, g and h; NaN where a call failed
Asking: TypeAlias = Generator[Question, np.ndarray, T]
Snapshot: TypeAlias = list[np.ndarray]


class Evaluated(NamedTuple):
    points: HostPoints
    values: Answers

    @classmethod
    def none(cls, request: Request, sizes: tuple[int, int]) -> Evaluated:
        """`sizes` are the numbers of inequalities and equalities."""
        return cls(*(np.empty((0, width), request.dtype) for width in (request.problem.dim, 1 + sum(sizes))))

    def then(self, later: Evaluated) -> Evaluated:
        return Evaluated(*map(np.concatenate, zip(self, later, strict=True))) if len(self.points) else later


class Position(NamedTuple):
    """It is replaced in one step, so Ctrl-C never finds half of it."""

    start: Snapshot  # of the stretch under way
    asked: Evaluated  # since then
    called: Evaluated  # other points where those asked for were known already, and there may be more


class Search(ABC):
    """A black box's search. It goes in stretches, each a generator that returns where the next one starts."""

    def __init__(self, none: Evaluated, start: Snapshot) -> None:
        self._none = none
        self._position = Position(start, none, none)
        self._under_way: tuple[Asking[Snapshot | None], HostPoints | None] | None = None

    @abstractmethod
    def _stretch(self, known: Evaluated) -> Asking[Snapshot | None]:
        """It returns None if it is the last. It has had the `known` calls, without asking for them."""

    @abstractmethod
    def report(self, called: Evaluated) -> tuple[Outcome, Calls]:
        """The run so far, counting these calls toward the question."""

    def think_ahead(self) -> None:
        """While the question's calls are made. It changes nothing but the time that the answer takes."""
        return

    @property
    def evals(self) -> int:
        """Of the questions answered."""
        return len(self._position.called.points)

    @property
    def question(self) -> HostPoints | None:
        """None at the end."""
        while self._under_way is None:
            self._replay()
        return self._under_way[1]

    def answer(self, asked: Evaluated, called: Evaluated) -> None:
        under_way, self._under_way = self._under_way, None
        start, earlier, calls = self._position
        self._position = Position(start, earlier.then(asked), calls.then(called))
        if under_way and under_way[1] is not None and np.array_equal(under_way[1], asked.points):
            self._under_way = self._sent(under_way[0], asked.values)

    @property
    def state(self) -> Snapshot:
        start, asked, called = self._position
        return [*map(np.array, start), *asked, *called]

    def restore(self, state: Snapshot) -> None:
        self._under_way = None
        self._position = Position(state[:-4], Evaluated(*state[-4:-2]), Evaluated(*state[-2:]))

    def _replay(self) -> None:
        _, (points, values), called = self._position
        under_way = self._sent(self._stretch(self._none), None)
        while under_way and (question := under_way[1]) is not None and len(points):
            if not np.array_equal(question, points[: len(question)]):
                # Another processor rounds otherwise. The stretch starts anew, and has all its calls.
                under_way = self._sent(self._stretch(called), None)
                break
            under_way = self._sent(under_way[0], values[: len(question)])
            points, values = points[len(question) :], values[len(question) :]
        self._under_way = under_way

    def _sent(
        self, stretch: Asking[Snapshot | None], values: Answers | None
    ) -> tuple[Asking[Snapshot | None], HostPoints | None] | None:
        """The stretch with its next question, or None if the next stretch has begun."""
        try:
            return stretch, np.asarray(stretch.send(values)[0])  # type: ignore[arg-type]
        except StopIteration as end:
            if end.value is None:
                return stretch, None
            self._position = Position(end.value, self._none, self._none)
            return None
