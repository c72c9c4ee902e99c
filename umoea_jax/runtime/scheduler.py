"""The loop that advances all runs in chunks, and attends to the clock, the user and the disk in between."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from umoea_jax.backend.clock import Clock
from umoea_jax.results.progress import Progress, Save
from umoea_jax.runtime import continuation
from umoea_jax.runtime.checkpoint import Checkpoint
from umoea_jax.runtime.interrupt import Interrupt
from umoea_jax.search.job import Job

_CHUNK_SECONDS = 0.3
_FIRST_WATCHED_CHUNK_SECONDS = 1e-3  # they then double, so that even a short solve can be stopped
_WATCH_SECONDS = 0.5  # at most, between two looks; with a chunk, less than a second
_WORK_PER_WATCH = 10  # seconds of work for each that a look takes
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 1.0  # for a chunk to end once it should. A long step then goes on alone, and is dropped
_SAVE_SECONDS = 1.0
_WORK_PER_SAVE = 20  # seconds of work for each that saving takes, up to a minute

# Sees the runs so far, and says whether to stop.
Watch = Callable[[dict[int, Progress]], bool]


class Group(Protocol):
    """Runs that advance together."""

    runs: list[int]

    @property
    def evals(self) -> np.ndarray: ...
    @property
    def finished(self) -> bool: ...
    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        """Spend about `evals` evaluations on each run or, if it can watch the clock, go on until `stop()`."""

    def progress(self, with_state: bool) -> dict[int, Progress]: ...


class Runner(Protocol):
    job: Job
    threads: int  # 0 runs in the caller's thread
    group_size: int
    least_chunk: int

    @property
    def fingerprint(self) -> str | None:
        """Of the problem's trace, if it has one."""

    def resume(self, file: Checkpoint) -> tuple[dict[int, Progress], Save]:
        """What the checkpoint holds, and the way to write it. Raises a ValueError if it is another job's."""

    def setting(self) -> AbstractContextManager[None]:
        """What must hold for as long as its runs are under way."""

    def prepare(self) -> None: ...
    def open(self, runs: list[int], saved: list[Progress | None]) -> Group: ...


class Scheduler:
    """`known` holds each run's progress, and is up to date however `run` ends."""

    def __init__(
        self,
        runner: Runner,
        known: dict[int, Progress],
        clock: Clock,
        deadline: float,
        report: Callable[[float], None],
        save: Save | None,
        interrupt: Interrupt,
    ) -> None:
        self._interrupt = interrupt
        self._clock = clock
        self.known = known
        self._runner = runner
        self._deadline = deadline
        self._report = report
        self._save = save
        self._max_evals = runner.job.request.max_evals
        self._open: dict[Group, float] = {}  # with the time by which each must make way
        self._rate = 0.0  # evaluations a second, of one run
        self._next_save = 0.0
        self._next_watch = 0.0
        self._chunk_seconds = _CHUNK_SECONDS

    def run(self, runs: list[int], watch: Watch | None = None) -> bool:
        """Returns whether `watch` stopped it."""
        if watch:
            self._chunk_seconds = _FIRST_WATCHED_CHUNK_SECONDS
        runner = self._runner
        size = self._runner.group_size
        todo = [run for run in runs if run not in self.known or not self.known[run].outcome.finished]
        waiting = deque(todo[start : start + size] for start in range(0, len(todo), size))
        lanes = max(1, runner.threads)
        closed = len(runs) - len(todo)
        if not waiting:
            return False
        with self._clock.stopped():
            self._interrupt.during(runner.prepare)
        pool = ThreadPoolExecutor(len(waiting))  # it starts a thread only when none is free
        busy = dict[Future[None], Group]()
        try:
            while waiting or self._open:
                self._interrupt.check()
                while waiting and len(self._open) < lanes:
                    # Under a time limit, the runs still to come each get an equal share of what is left.
                    share = max(0, self._deadline - self._clock.now()) / math.ceil(len(waiting) / lanes)
                    members = waiting.popleft()
                    group = runner.open(
                        members,
                        [continuation.own_part(runner.job, run, self.known.get(run)) for run in members],
                    )
                    self._open[group] = self._clock.now() + share
                for group in self._advance(pool, busy):
                    if group.finished or self._clock.now() >= self._open[group]:
                        self._note([group], self._save is not None)
                        closed += len(group.runs)
                        del self._open[group]
                self._report((closed + sum(g.evals.sum() for g in self._open) / self._max_evals) / len(runs))
                if self._save and self._clock.now() >= self._next_save:
                    self._collect()
                is_over = not (waiting or self._open)
                if watch and (is_over or self._clock.now() >= self._next_watch) and self._look(watch):
                    return not is_over
                self._chunk_seconds = min(2 * self._chunk_seconds, _CHUNK_SECONDS)
        finally:
            pool.shutdown(wait=False)
            wait(busy, _GRACE_SECONDS)
            self._collect()
        return False

    def _note(self, groups: Iterable[Group], with_state: bool) -> None:
        for group in groups:
            is_over = group.finished
            for run, own in group.progress(with_state).items():
                self.known[run] = continuation.whole(self._runner.job, run, self.known.get(run), own)
            for run in group.runs if is_over else ():
                outcome, _, calls = self.known[run]
                if not outcome.finished:  # it was to go on, and had no new point to call
                    outcome = outcome._replace(finished=np.True_)
                    self.known[run] = Progress(outcome, None, calls._replace(exhausted=True))

    def _look(self, watch: Watch) -> bool:
        start = self._clock.now()
        self._note(self._open, self._save is not None)
        stops = watch(self.known)
        end = self._clock.now()
        self._next_watch = end + min(_WATCH_SECONDS, _WORK_PER_WATCH * (end - start))
        return stops

    def _advance(self, pool: ThreadPoolExecutor, busy: dict[Future[None], Group]) -> list[Group]:
        """Keep every open group going; return those that have ended a chunk."""
        if not self._runner.threads:
            self._chunk(*self._open)
            return list(self._open)
        for group in self._open.keys() - busy.values():
            busy[pool.submit(self._chunk, group)] = group
        ended = wait(busy, _POLL_SECONDS, FIRST_COMPLETED).done
        for future in ended:
            future.result()
        late = self._clock.now() - _GRACE_SECONDS
        ended |= {
            future
            for future, g in busy.items()
            if late > max(self._deadline, self._open[g]) and g.evals.all()
        }
        return [busy.pop(future) for future in ended]

    def _chunk(self, group: Group) -> None:
        start = self._clock.now()
        before = group.evals
        end = min(start + self._chunk_seconds, self._open[group])
        group.advance(
            max(self._runner.least_chunk, int(self._rate * (end - start))), lambda: self._clock.now() >= end
        )
        self._rate = float(np.max(group.evals - before)) / max(self._clock.now() - start, 1e-6)

    def _collect(self) -> None:
        self._note(self._open, with_state=True)
        start = self._clock.now()
        if self._save and self.known:
            self._save(self.known)
        end = self._clock.now()
        self._next_save = end + max(_SAVE_SECONDS, min(60, _WORK_PER_SAVE * (end - start)))
