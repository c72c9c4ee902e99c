"""Runs of a JAX problem on a CPU: a thread for each core, with one run at a time.

A short job is stepped from the host, on programs that are likely to be compiled already. A long one waits
for a program that holds both the timetable and the problem, and loops on its own. Their bits are the same.
"""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import joblib
import numpy as np

from umoea_jax.backend import memory
from umoea_jax.backend.programs import LOOP, OUTCOME, START
from umoea_jax.results.progress import Progress
from umoea_jax.runtime.traced import HostRun, TracedRunner
from umoea_jax.search.job import Job
from umoea_jax.search.machine import ON_ITS_OWN
from umoea_jax.search.model import Model
from umoea_jax.search.state import ON_HOST, OVER

# Stepping so many generations from the host takes about as long as compiling the loop.
_GENERATIONS_WORTH_A_LOOP = 80_000
_SLOW_ANSWER_SECONDS = 3e-4

_stepped: Counter[int] = Counter()  # generations so far in this process, by the hash of a problem and shape


class ThreadedRunner(TracedRunner):
    group_size = 1

    def __init__(self, job: Job, model: Model, mode: str, local_runs: int) -> None:
        super().__init__(job, model, mode)
        self.threads = min(joblib.cpu_count(), max(1, local_runs))
        self.budget = cache(partial(self.machine.budget, leeway=ON_ITS_OWN))
        self.loops = False
        self.turn_to_step = threading.Lock()
        self._generations = local_runs * job.request.max_evals // self.machine.batch
        self._key = hash((self.machine, self.programs.identity))
        memory.check_memory(self.machine, len(job), self.threads)

    def prepare(self) -> None:
        """Compile. A problem that is solved again and again earns its loop too."""
        is_long = _stepped[self._key] + self._generations >= _GENERATIONS_WORTH_A_LOOP
        self.loops = is_long or self.programs.is_compiled(LOOP)
        self.programs.prepare([LOOP, START, OUTCOME] if self.loops else self.programs.for_stepping)
        if self.machine.consults:
            self.programs.prepare(self.programs.for_consulting)

    def count_stepping(self, evals: int) -> None:
        _stepped[self._key] += evals // self.machine.batch

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Run:
        return _Run(self, runs, saved[0])


class _Run:
    def __init__(self, runner: ThreadedRunner, runs: list[int], saved: Progress | None) -> None:
        self.runs = runs
        self._runner = runner
        self._has_moved = False
        self._is_slow = False
        state: Any = saved.state if saved and saved.state else runner.programs[START](runner.inputs(runs[0]))
        self._run = HostRun(runner, runs[0], state)

    @property
    def evals(self) -> np.ndarray:
        return np.array([self._run.evals])

    @property
    def finished(self) -> bool:
        return self._run.stage == OVER

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        runner, run = self._runner, self._run
        before = run.evals
        until = min(before + evals - 1, runner.job.request.max_evals)
        with runner.precision():
            if run.stage == ON_HOST:
                run.consult(stop)
            elif runner.loops:
                data = runner.data_on_host(runner.job.instance(self.runs[0]))
                run.arrive(runner.programs[LOOP](data, run.state, np.int32(until)))
            else:
                with runner.turn_to_step:
                    while run.stage >= 0 and run.evals <= until:
                        run.go_on(self._answering)
                    runner.count_stepping(run.evals - before)
        self._has_moved = True

    def progress(self, with_state: bool) -> dict[int, Progress]:
        if not (self._has_moved or self._run.evals):  # an error may have cut its first chunk short
            return {}
        with self._runner.precision():
            return {self.runs[0]: self._run.progress(with_state)}

    @contextmanager
    def _answering(self) -> Iterator[None]:
        """Threads take turns, as they would only fight over the interpreter, unless the problem is slow."""
        lets_go = self._is_slow
        if lets_go:
            self._runner.turn_to_step.release()
        began = time.perf_counter()
        try:
            yield
        finally:
            self._is_slow = time.perf_counter() - began > _SLOW_ANSWER_SECONDS
            if lets_go:
                self._runner.turn_to_step.acquire()
