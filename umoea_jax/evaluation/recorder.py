"""Keeping a run's calls as they are made: from Python, or from within a compiled program."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import Array, lax

from umoea_jax.host.protocol import Answers, HostPoints
from umoea_jax.local.interior import Oracle
from umoea_jax.results.record import Record, stacked
from umoea_jax.search.model import Draws
from umoea_jax.search.questions import AskValues, Question

_tickets = itertools.count(1)
_by_ticket: WeakValueDictionary[int, Recorder] = WeakValueDictionary()


class Recorder:
    """Calls are numbered by the evaluations spent, so a derivative by autodiff leaves a gap.

    Attributes:
        ticket: by which a compiled program finds it.
    """

    def __init__(self, record: Record | None = None, evals: int = 0, most: float = math.inf) -> None:
        """It goes on from a `record` at so many `evals`, and keeps about the last `most` numbers."""
        self._parts = deque([np.empty((0, 1)) if record is None else record])
        self._size = self._parts[0].size
        self._evals = evals
        self._most = most
        self.ticket = next(_tickets)
        _by_ticket[self.ticket] = self

    def add(self, numbers: np.ndarray, points: HostPoints, values: Answers) -> None:
        self._parts.append(np.concatenate([numbers[:, None], points, values], axis=1, dtype=np.float64))
        self._size += self._parts[-1].size
        while self._size - self._parts[0].size > self._most:
            self._size -= self._parts.popleft().size

    def note(self, question: Question, answer: np.ndarray) -> None:
        if isinstance(question, AskValues):
            self.add(self._evals + 1 + np.arange(len(answer)), np.asarray(question.points), answer)
        self._evals += len(question[0])

    def record(self, until: float = math.inf) -> Record:
        """In the order of the calls. Of one that was made twice, as after a pause, the later is kept."""
        rows = stacked(list(self._parts))[::-1]
        numbers, latest = np.unique(rows[:, 0], return_index=True)
        return rows[latest[numbers <= until]]


def recorded(asked: Oracle | Draws, ticket: Array) -> Oracle | Draws:
    """The same functions, whose every answer passes through the recorder with that ticket."""
    if not isinstance(asked, Oracle):
        return lambda key: recorded(asked(key), ticket)  # type: ignore[return-value]

    def through(function: Callable[..., Array], x: Array, *others: Array) -> Array:
        answer = function(x, *others)
        # A callback's thread may be in 32-bit mode, and would round. So the numbers travel as their bits.
        bits = [lax.bitcast_convert_type(array, np.uint8) for array in (x, answer)]
        note = partial(_note, function is asked.values)
        shape = jax.ShapeDtypeStruct(bits[1].shape, np.uint8)
        noted = jax.pure_callback(note, shape, ticket, *bits, vmap_method="broadcast_all")
        return lax.bitcast_convert_type(noted, answer.dtype)

    return Oracle(*(function and partial(through, function) for function in asked))  # type: ignore[arg-type]


def _note(are_values: bool, ticket: Array, x: Array, answer: Array) -> Array:
    recorder = _by_ticket[int(np.ravel(ticket)[0])]
    points, values = (np.array(bits).view(f"f{bits.shape[-1]}")[..., 0] for bits in (x, answer))
    points = points.reshape(-1, points.shape[-1])
    if are_values:
        recorder.note(AskValues(points), values.reshape(len(points), -1))
    else:
        recorder._evals += points.size
    return answer
