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
from umoea_jax.backend.programs import GENERATIONS, answering
from umoea_jax.host.stepped import SteppedBlock, first_state, unanswered
from umoea_jax.results.progress import Progress
from umoea_jax.runtime.traced import HostRun, TracedRunner
from umoea_jax.search.job import Job
from umoea_jax.search.machine import ON_ITS_OWN
from umoea_jax.search.model import Data, Model
from umoea_jax.search.questions import AskNeighbours, Question
from umoea_jax.search.state import ON_HOST, OVER
from umoea_jax.search.timetable import BREED
from umoea_jax.support.types import Numbers

_LONG_RUN = 500_000  # evaluations, from which the generations are compiled together with the problem
_WORTH_A_THREAD = (
    20_000  # numbers that a block's generation makes: with fewer, threads only fight over Python
)


class ThreadedRunner(TracedRunner):
    """How the runs are grouped changes none of them."""

    def __init__(self, job: Job, model: Model, mode: str, clock: Clock, local_runs: int) -> None:
        super().__init__(job, model, mode, clock, pads=True)
        self.budget = cache(partial(self.machine.budget, leeway=ON_ITS_OWN))
        self.is_long = job.request.max_evals >= _LONG_RUN
        runs, programs = max(1, local_runs), self.programs
        numbers = runs * self.machine.batch * (model.trace.size + 10 * programs.shape.variables.dim)
        is_dear = (
            self.is_long
            or self.machine.consults
            or model.trace.has_control_flow
            or model.description.calls_back
        )
        self.threads = min(
            joblib.cpu_count(), runs if is_dear else min(runs, math.ceil(numbers / _WORTH_A_THREAD))
        )
        most = programs.rows if programs.has_args_by_row or len(job.instances) == 1 else 1
        self.group_size = math.ceil(runs / (self.threads * math.ceil(runs / (self.threads * most))))
        memory.check_memory(self.machine, len(job), self.threads * programs.rows)

    def prepare(self) -> None:
        """Compile."""
        programs = self.programs
        programs.prepare(
            programs.for_stepping(self.is_long) + programs.for_consulting * self.machine.consults
        )

    def answers(self, data: Data, asked: list[Question]) -> list[Numbers]:
        """Beside autodiff, differences are too rare to be compiled in advance."""
        if isinstance(asked[0], AskNeighbours) and not any(bytes(memoryview(asked[0].is_wanted))):
            return [unanswered(self.programs, asked[0])]
        return self.programs[answering(asked)](data, asked)

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Group:
        return _Group(self, runs, saved)


class _Group:
    def __init__(self, runner: ThreadedRunner, runs: list[int], saved: list[Progress | None]) -> None:
        self.runs = runs
        self._runner = runner
        self._has_moved = False
        self._runs = [
            HostRun(runner, run, (own and own.state) or first_state(runner.programs, runner.inputs(run)))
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
                self._runs[0].consult(stop)
            else:
                self._step(evals, stop)
        self._has_moved = True

    def progress(self, with_state: bool) -> dict[int, Progress]:
        """An error may have cut the first chunk short."""
        with self._runner.precision():
            runs = zip(self.runs, self._runs, strict=True)
            return {number: run.progress(with_state) for number, run in runs if self._has_moved or run.evals}

    def _step(self, evals: int, stop: Callable[[], bool]) -> None:
        """Round the timetable, staying at a stage for as long as any run does, so that they keep together."""
        runner, programs = self._runner, self._runner.programs
        data = runner.data_on_host(tuple(map(runner.job.instance, self.runs)))
        generations = np.int32(min(evals // runner.machine.batch, 2**30))
        block = SteppedBlock(programs, [run.state for run in self._runs])
        place = 0
        try:
            while max(block.stages) >= 0:
                while place not in block.stages:
                    place = (place + 1) % len(programs.stages)
                if runner.is_long and place == BREED:
                    block.call(programs[GENERATIONS], data, generations)
                else:
                    slots, answers = block.slots(place, stop), None
                    with suppress(StopIteration):
                        while asked := slots.send(answers):
                            answers = runner.answers(data, asked)
                if stop():
                    break
        except BaseException:
            with suppress(RuntimeError):  # a program that raised has taken the block with it
                for run, state in zip(self._runs, block.states, strict=True):
                    run.show(state)
            raise
        for run, state in zip(self._runs, block.states, strict=True):
            run.arrive(state)
