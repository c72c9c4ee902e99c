"""Runs of a JAX problem on a CPU: a thread for each core, which steps a block of them together."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import joblib
import numpy as np

from umoea_jax.backend import memory
from umoea_jax.backend.clock import Clock
from umoea_jax.backend.programs import LOOP, OUTCOME, START
from umoea_jax.host.stepped import SteppedBlock, first_state
from umoea_jax.results.progress import Progress
from umoea_jax.runtime.traced import HostRun, TracedRunner
from umoea_jax.search.job import Job
from umoea_jax.search.machine import ON_ITS_OWN
from umoea_jax.search.mail import wanted_at
from umoea_jax.search.model import Data, Model
from umoea_jax.search.packed import Addresses
from umoea_jax.search.questions import AskValues
from umoea_jax.search.state import ON_HOST, OVER
from umoea_jax.support.packing import Block

_LONG_RUN = 500_000  # evaluations, from which the search is compiled together with the problem
_PYTHONS_PART = 25_000  # of a generation: a core makes so many numbers in that time
_LONGEST_SLOT = 10**7  # likewise
_FEW = 4  # runs in a block


class ThreadedRunner(TracedRunner):
    """The budget decides how a run is compiled. The number of runs only groups them, which changes none."""

    def __init__(self, job: Job, model: Model, mode: str, clock: Clock, local_runs: int) -> None:
        self.is_long = job.request.max_evals >= _LONG_RUN and not job.request.record
        super().__init__(job, model, mode, clock, is_shared=job.request.max_evals < _LONG_RUN)
        self.budget = cache(partial(self.machine.budget, leeway=ON_ITS_OWN))
        runs, programs, trace = max(1, local_runs), self.programs, model.trace
        numbers = self.machine.batch * (trace.size + 10 * programs.shape.variables.dim)  # in a generation
        # A block cannot pause within a slot, and a loop or a callback may hide any amount of work.
        most = min(programs.rows, _FEW if trace.has_control_flow else math.ceil(_LONGEST_SLOT / numbers))
        if model.description.calls_back or not (programs.has_args_by_row or len(job.instances) == 1):
            most = 1
        # Python's part is the same for any block, and threads must take turns at it.
        useful = runs if most <= _FEW else math.ceil(math.sqrt(runs * numbers / _PYTHONS_PART))
        self.threads = min(joblib.cpu_count(), runs, useful)
        self.group_size = math.ceil(runs / (self.threads * math.ceil(runs / (self.threads * most))))
        self._rare = "AskNeighbours", len(programs.shape.continuous)
        memory.check_memory(self.machine, len(job), self.threads * programs.rows)

    def prepare(self) -> None:
        """Compile."""
        programs = self.programs
        own = [LOOP, START, OUTCOME] if self.is_long else programs.for_stepping
        programs.prepare(own + programs.for_refining * self.machine.refines)

    def answered(self, data: Data, asked: Addresses, mail: Block) -> Block:
        """Beside autodiff, differences are too rare to be compiled in advance."""
        programs = self.programs
        if self._rare in asked and not np.asarray(mail[0])[:, wanted_at(programs.mail, self._rare)].any():
            return mail
        return programs["answers", *asked](data, mail)

    def open(self, runs: list[int], saved: list[Progress | None]) -> _SteppedGroup:
        return _SteppedGroup(self, runs, saved)


class _SteppedGroup:
    def __init__(self, runner: ThreadedRunner, runs: list[int], saved: list[Progress | None]) -> None:
        self.runs = runs
        self._runner = runner
        self._has_moved = False
        self._runs = [
            HostRun(
                runner,
                run,
                (own and own.state) or first_state(runner.programs, runner.inputs(run)),
                runner.recorder(own),
            )
            for run, own in zip(runs, saved, strict=True)
        ]

    @property
    def evals(self) -> np.ndarray:
        return np.array([run.evals for run in self._runs])

    @property
    def finished(self) -> bool:
        return all(run.stage == OVER for run in self._runs)

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        with self._runner.precision():
            if self._runs[0].stage == ON_HOST:  # it is then alone
                self._runs[0].refine_on_host(stop)
            elif self._runner.is_long:  # likewise
                self._loop(evals)
            else:
                self._step(stop)
        self._has_moved = True

    def progress(self, with_state: bool) -> dict[int, Progress]:
        """An error may have cut the first chunk short."""
        with self._runner.precision():
            runs = zip(self.runs, self._runs, strict=True)
            return {number: run.progress(with_state) for number, run in runs if self._has_moved or run.evals}

    def _loop(self, evals: int) -> None:
        runner, (run,) = self._runner, self._runs
        data = runner.data_on_host((runner.job.instance(self.runs[0]),))
        until = np.int32(min(run.evals + evals - 1, runner.job.request.max_evals))
        block = runner.programs[LOOP](data, [np.asarray(vector)[None] for vector in run.state], until)
        run.arrive([np.asarray(matrix)[0] for matrix in block])

    def _step(self, stop: Callable[[], bool]) -> None:
        """Round the timetable, staying at a stage for as long as any run does, so that they keep together."""
        runner, programs = self._runner, self._runner.programs
        data = runner.data_on_host(tuple(map(runner.job.instance, self.runs)))
        block = SteppedBlock(programs, [run.state for run in self._runs])
        place = 0
        unserved = {row for row, stage in enumerate(block.stages) if stage >= 0}  # however short the chunk
        try:
            while max(block.stages) >= 0:
                while place not in block.stages:
                    place = (place + 1) % len(programs.stages)
                for asked in block.slots(place, stop):
                    posted = np.array(block.mail[0]) if runner.job.request.record else None
                    block.mail = runner.answered(data, asked, block.mail)
                    if posted is not None:
                        self._record(asked, posted, np.asarray(block.mail[0]))
                    if unserved:
                        unserved -= {row for row in unserved if block.stages[row] == place}
                if stop() and all(block.stages[row] < 0 for row in unserved):
                    break
        except BaseException:
            with suppress(RuntimeError):  # a program that raised has taken the block with it
                for run, state in zip(self._runs, block.states, strict=True):
                    run.show(state)
            raise
        for run, state in zip(self._runs, block.states, strict=True):
            run.arrive(state)

    def _record(self, asked: Addresses, posted: np.ndarray, answered: np.ndarray) -> None:
        """From the mail before and after the problem has answered it."""
        mail, padding = self._runner.programs.mail, self._runner.programs.padding
        for address in asked:
            for row in np.flatnonzero(posted[:, wanted_at(mail, address)]):
                question, answer = mail.unpack([answered[row]])[address]
                own = padding.question(question)
                if recorder := self._runs[row].recorder:
                    recorder.note(
                        own, answer[: len(own[0]), padding.rows] if isinstance(own, AskValues) else answer
                    )
