"""Runs of a JAX problem on a CPU: a thread for each core, with one run at a time.

A short job is stepped from the host, on programs that are likely to be compiled already. A long one waits
for a program that holds both the machine and the problem, and loops on its own. Their bits are the same.
"""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import joblib
import numpy as np

from umoea_jax.backend import memory
from umoea_jax.backend.programs import LOOP, OUTCOME, START
from umoea_jax.host.stepped import HostRun
from umoea_jax.runtime.job import Job, Progress
from umoea_jax.runtime.traced import TracedRunner
from umoea_jax.search.state import Move

# Stepping so many generations from the host takes about as long as compiling the loop.
_GENERATIONS_WORTH_A_LOOP = 80_000
_SLOW_ANSWER_SECONDS = 3e-4

_stepped: Counter[int] = Counter()  # generations so far in this process, by the hash of a problem and shape


class ThreadedRunner(TracedRunner):
    group_size = 1

    def __init__(self, job: Job, local_runs: int) -> None:
        super().__init__(job)
        self.threads = min(joblib.cpu_count(), max(1, local_runs))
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
        self._data = runner.data_on_host(runner.job.instance(runs[0]))
        self._has_moved = False
        request = runner.job.request_of(runs[0])
        if saved and saved.state:
            self._run = HostRun(runner.programs, request, saved.state)  # type: ignore[arg-type]
        else:
            self._run = HostRun.start(runner.programs, request, runner.job.inputs(runs[0]))

    @property
    def evals(self) -> np.ndarray:
        return np.array([self._run.evals])

    @property
    def finished(self) -> bool:
        return self._run.move == Move.DONE

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        run = self._run
        until = min(run.evals + evals - 1, self._runner.job.request.max_evals)
        with self._runner.precision():
            if run.move == Move.CONSULT:
                self._runner.consult(run, self._data, stop)
            elif self._runner.loops:
                run.leap(lambda state: self._runner.programs[LOOP](self._data, state, np.int32(until)))
            else:
                self._step(until)
        self._has_moved = True

    def progress(self, with_state: bool) -> dict[int, Progress]:
        if not (self._has_moved or self._run.evals):  # an error may have cut its first chunk short
            return {}
        state = list(map(np.array, self._run.state)) if with_state and not self.finished else None
        with self._runner.precision():
            return {self.runs[0]: Progress(self._run.outcome(), state)}

    def _step(self, until: int) -> None:
        """Threads take turns, as they would only fight over the interpreter, unless the problem is slow."""
        run = self._run
        turn = self._runner.turn_to_step
        is_slow = False
        before = run.evals
        with turn:
            while run.evals <= until and run.move != Move.CONSULT and (question := run.question):
                if run.move == Move.CONSULT:  # the moves that only think have led there
                    break
                began = time.perf_counter()
                with _released(turn) if is_slow else nullcontext():
                    reply = self._runner.reply(self._data, question)
                    is_slow = time.perf_counter() - began > _SLOW_ANSWER_SECONDS
                run.answer(reply)
            self._runner.count_stepping(run.evals - before)


@contextmanager
def _released(lock: threading.Lock) -> Iterator[None]:
    lock.release()
    try:
        yield
    finally:
        lock.acquire()
