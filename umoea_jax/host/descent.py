"""A descent on a black box. It makes the compiled solver's steps, but tries their points one at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from umoea_jax.backend.clock import Clock
from umoea_jax.backend.programs import on_numpy
from umoea_jax.host.protocol import Answers, Asking, HostPoints
from umoea_jax.host.surrogate.archive import Archive
from umoea_jax.local.interior import Iterate, Status, line, oracle, solver, update
from umoea_jax.search.descent import Descent
from umoea_jax.search.questions import AskValues
from umoea_jax.search.state import Inputs
from umoea_jax.support.types import Flag, Values


class HostDescent:
    """`state` is the solver's, as NumPy arrays, and `bands` are those of its iterates, by their bytes."""

    def __init__(self, descent: Descent, inputs: Inputs, clock: Clock) -> None:
        self._descent = descent.shape
        self._inputs = inputs._replace(settings=descent.settings)
        self._clock = clock
        self._programs: dict[object, Callable[..., Any]] = {}
        self._known: dict[bytes, np.ndarray] = {}
        self.state: Iterate | None = None
        self.bands: dict[bytes, np.ndarray] = {}
        self.has_no_start = False

    @property
    def starts(self) -> HostPoints:
        return self._call(Descent.starts, self._inputs)

    def search(self, archive: Archive) -> Asking[None]:
        """The archive has calls only if a replay has gone another way. Their best is then the start."""
        self._known = {}
        self.state = None
        inputs = self._inputs
        if archive.usable.any():
            best = archive.best(np.flatnonzero(archive.usable), np.zeros(archive.values.shape[1] - 1))
            inputs = inputs._replace(guesses=archive.points[[best]].astype(inputs.guesses.dtype))
        starts = self._call(Descent.starts, inputs)
        yield from self._values(starts[:1])
        for x in starts[1:]:
            (values,) = yield from self._values(x[None])
            if np.isfinite(values).all():
                self.state = self._call(Descent.init, inputs, x, values)
                break
        self.has_no_start = self.state is None
        while self.state is not None and self.state.status == Status.RUNNING:
            self.state = yield from self._step(self.state)
            self.bands[self.state.x.tobytes()] = np.asarray(self.state.band)

    def _step(self, state: Iterate) -> Asking[Iterate]:
        near = self._call(_neighbours, self._inputs, state)
        planned, searched, point = self._call(
            _plan, self._inputs, state, near, (yield from self._values(near))
        )
        values = np.full((line.TRIALS, len(state.values)), np.nan, state.values.dtype)
        for trial in range(line.TRIALS):
            if searched.system.is_factored:
                values[trial] = (yield from self._values(point[None]))[0]
            settled, points, has_succeeded = self._call(_settle, self._inputs, planned, searched, values)
            if has_succeeded:
                break
            point = points[(trial + 1) % line.TRIALS]
        return settled

    def _values(self, points: HostPoints) -> Asking[Answers]:
        """No point is asked for twice."""
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._known}
        if new:
            answers = yield AskValues(np.stack(list(new.values())))
            self._known |= zip(new, answers.astype(points.dtype), strict=True)
        return np.stack([self._known[point.tobytes()] for point in points])

    def _call(self, stage: Callable[..., Any], *arguments: PyTree[np.ndarray]) -> Any:
        @wraps(stage)
        def given(descent: Descent, inputs: Inputs, *others: PyTree) -> PyTree:
            return stage(descent.given(inputs), inputs, *others)

        if stage not in self._programs:
            self._programs[stage] = on_numpy(
                self._descent, given, arguments, self._descent.dtype, self._clock
            )
        return self._programs[stage](*arguments)


def _neighbours(descent: Descent, inputs: Inputs, state: Iterate) -> Array:
    task = descent.task(inputs.box)
    return oracle.neighbours(task, state.x, oracle.balanced_step(task, state))


def _plan(
    descent: Descent, inputs: Inputs, state: Iterate, near: Array, values: Values
) -> tuple[Iterate, line.Line, Array]:
    task = descent.task(inputs.box)
    state, searched = solver.plan(task, state, oracle.differences(state.x, state.values, near, values), None)
    return state, searched, line.first_trial(task, state, searched)[: task.dim]


def _settle(
    descent: Descent, inputs: Inputs, state: Iterate, searched: line.Line, values: Values
) -> tuple[Iterate, Array, Flag]:
    """As if there were no more trials than these."""
    task = descent.task(inputs.box)
    tried = line.trials(task, state, searched, values[0])
    found = line.verdicts(task, state, searched, tried, values)
    return (
        update.settle(task, state, searched, tried, values, found),
        tried.w[:, : task.dim],
        found.is_enough.any(),
    )
