"""A search in NumPy, which is restored by giving it its answers again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from umoea_jax.host.blas import one_blas_thread
from umoea_jax.host.surrogate.archive import Answers, Archive, Asking, Cube, Points, Rules
from umoea_jax.ranking.constraints import Limits
from umoea_jax.search.request import Request
from umoea_jax.search.state import Inputs


class Evaluated(NamedTuple):
    points: Points
    values: Answers

    def then(self, later: Evaluated) -> Evaluated:
        return Evaluated(*map(np.concatenate, zip(self, later, strict=True)))


class Replayed:
    """The search is a generator, so its state is the answers that it has had."""

    def __init__(
        self,
        request: Request,
        inputs: Inputs,
        sizes: tuple[int, int],
        search: Callable[[Archive], Asking[None]],
    ) -> None:
        limits = Limits.exact(*sizes, request.eq_tol(sizes[1]), request.dtype)
        rules = Rules(limits.is_equality, np.asarray(limits.allowance), request.problem.exact)
        cube = Cube(inputs.box, request.problem.variables)
        self._blank_archive = lambda: Archive(cube, rules)
        self._search = search
        self._under_way: tuple[Asking[None], Points | None] | None = None
        self.asked = no_calls(request, sizes)
        self.archive = self._blank_archive()

    @property
    def question(self) -> Points | None:
        if self._under_way is None:
            self._under_way = self._replay()
        return self._under_way[1]

    def answer(self, asked: Evaluated) -> None:
        under_way = self._under_way
        self._under_way = None
        self.asked = self.asked.then(asked)
        if under_way and under_way[1] is not None and np.array_equal(under_way[1], asked.points):
            self._under_way = _sent(under_way[0], asked.values)

    def think_ahead(self) -> None:
        if self.question is None or self.archive.meanwhile is None:
            return
        under_way = self._under_way
        self._under_way = None
        with _thinking():
            self.archive.meanwhile()
        self.archive.meanwhile = None
        self._under_way = under_way

    def _replay(self) -> tuple[Asking[None], Points | None]:
        points, values = self.asked
        self.archive = self._blank_archive()
        search, question = _sent(self._search(self.archive), None)
        start = 0
        while question is not None and start < len(points):
            rows = slice(start, start + len(question))
            if not np.array_equal(question, points[rows]):
                # Another processor rounds otherwise. The search starts anew, and has all the calls.
                self.archive = self._blank_archive()
                self.archive.add(points, values.astype(np.float64))
                return _sent(self._search(self.archive), None)
            search, question = _sent(search, values[rows])
            start = rows.stop
        return search, question


def no_calls(request: Request, sizes: tuple[int, int]) -> Evaluated:
    return Evaluated(
        *(np.empty((0, width), request.dtype) for width in (request.problem.dim, 1 + sum(sizes)))
    )


@contextmanager
def _thinking() -> Iterator[None]:
    """Overflow and 0/0 are expected in a search, but its settings must not leak to the black box."""
    with np.errstate(all="ignore"), one_blas_thread():
        yield


def _sent(search: Asking[None], values: Answers | None) -> tuple[Asking[None], Points | None]:
    with _thinking():
        try:
            return search, search.send(None if values is None else values.astype(np.float64))  # type: ignore[arg-type]
        except StopIteration:
            return search, None
