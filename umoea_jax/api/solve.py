"""One job, from its checkpoint to its results."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Generic, TypeVar

import jax
import numpy as np

from umoea_jax.api.plan import with_black_box_plan, with_traced_plan
from umoea_jax.backend.clock import Clock
from umoea_jax.backend.devices import check_precision
from umoea_jax.evaluation.verification import check_reach, doubt_about
from umoea_jax.results.progress import Progress, Save
from umoea_jax.results.result import Result, Setup
from umoea_jax.runtime import hosts
from umoea_jax.runtime.black_box import BlackBoxRunner
from umoea_jax.runtime.blocks import BlockRunner
from umoea_jax.runtime.checkpoint import Checkpoint
from umoea_jax.runtime.interrupt import Interrupt
from umoea_jax.runtime.progress_bar import progress_bar
from umoea_jax.runtime.scheduler import Runner, Scheduler
from umoea_jax.runtime.threaded import ThreadedRunner
from umoea_jax.runtime.traced import TracedRunner, raising_model_explained
from umoea_jax.search.job import Job
from umoea_jax.search.model import Model
from umoea_jax.sensitivity.optimality import optimality
from umoea_jax.support.jax_internals import without_mesh

T = TypeVar("T")


@dataclass(frozen=True)
class RunOptions:
    """Those of `minimize`'s options that change no run, unless they end it."""

    checkpoint: str | PathLike[str] | None
    progress: bool | None
    time_limit: float | None
    execution: str | None
    callback: Callable[..., object] | None

    def __post_init__(self) -> None:
        limit = self.time_limit
        if limit is not None and not (isinstance(limit, numbers.Real) and limit > 0):
            raise ValueError(f"time_limit must be a positive number of seconds, not {limit!r}")
        if self.execution not in (None, "threads", "vmap"):
            raise ValueError(f"execution must be None, 'threads' or 'vmap', not {self.execution!r}")
        if not (self.callback is None or callable(self.callback)):
            raise ValueError(f"callback must be a function of the runs so far, not {self.callback!r}")


class Solve(Generic[T]):
    """`present` turns the results of the instances into what the caller gets."""

    _runner: Runner

    def __init__(self, job: Job, run_options: RunOptions, present: Callable[[list[Result]], T]) -> None:
        self._job = job
        self._run_options = run_options
        self._present = present
        self._known: dict[int, Progress] = {}
        self._clock = Clock()
        self._callers_mode = jax.enable_x64.value
        self.unsaved_seconds = 0.0

    def run(self, interrupt: Interrupt) -> T:
        job, run_options, clock = self._job, self._run_options, self._clock
        deadline = run_options.time_limit or math.inf
        runs = hosts.own_runs(job)
        save: Save | None = None
        with ExitStack() as claim, self._in_its_mode():
            with clock.stopped():
                self._runner = runner = interrupt.during(self._new_runner, len(runs), interrupt, deadline)
                job = runner.job
                if run_options.checkpoint is not None:
                    file = Checkpoint(run_options.checkpoint, job, runner.fingerprint)
                    claim.enter_context(file.claimed())
                    self._known, save = runner.resume(file)
            with (
                runner.setting(),
                nullcontext() if job.request.problem.calling else raising_model_explained(),
                progress_bar(job.request.problem.name or "solving", run_options.progress) as report,
            ):
                scheduler = Scheduler(runner, self._known, clock, deadline, report, save, interrupt)
                try:
                    is_stopped = scheduler.run(runs, self._watch if run_options.callback else None)
                finally:
                    self.unsaved_seconds = 0.0 if save else clock.now()
                interrupt.check()
            everything = interrupt.during(hosts.gather, job, self._known)
            if save and everything is not self._known:
                save(everything)
            self._known = everything
            if not everything:
                raise TimeoutError(
                    f"the first call of the black box had not ended when time_limit={deadline} was over"
                )
            results = self._results("callback" if is_stopped else "time limit")
            for instance in {job.instance(min(everything)), job.instance(max(everything))}:
                self._verify(instance, results[instance])
        return self._present(results)

    def so_far(self, status: str) -> T | None:
        return self._present(self._results(status)) if self._known else None

    def leave(self, path: Path) -> None:
        if self._known:
            with self._in_its_mode():
                Checkpoint(path, self._job, self._runner.fingerprint).write(self._known, private=True)

    @contextmanager
    def _in_its_mode(self) -> Iterator[None]:
        """A black box's functions run in the caller's own JAX mode."""
        request = self._job.request
        x64 = self._callers_mode if request.problem.calling else request.dtype == np.float64
        with without_mesh(), jax.enable_x64(x64):
            yield

    def _new_runner(self, local_runs: int, interrupt: Interrupt, deadline: float) -> Runner:
        request = self._job.request
        if request.problem.calling:
            self._job = with_black_box_plan(self._job)
            return BlackBoxRunner(self._job, interrupt, self._clock, deadline)
        model = Model.of(self._job.instances[0], request.dtype)
        self._job, mode, devices = with_traced_plan(self._job, model, local_runs, self._run_options.execution)
        for device in devices[:1]:
            check_precision(device, request.dtype)
        if devices or request.is_local or request.problem.noisy:
            return BlockRunner(self._job, model, mode, self._clock, local_runs, devices)
        return ThreadedRunner(self._job, model, mode, self._clock, local_runs)

    def _watch(self, known: dict[int, Progress]) -> bool:
        callback = self._run_options.callback
        if not (callback and known):
            return False
        results = self._results("unfinished", self._job.instance(max(known)) + 1)
        try:
            with jax.enable_x64(self._callers_mode):
                return bool(callback(self._present(results)))
        except StopIteration:
            return True

    def _results(self, stopped: str, instances: int | None = None) -> list[Result]:
        """One for each instance, or for the first so many."""
        job, known, runner = self._job, self._known, self._runner
        setup = Setup.of(
            job.request, job.plan and job.plan.given(run.calls.averaged for run in known.values())
        )
        begun: dict[int, list[int]] = {}
        for run in sorted(known):
            begun.setdefault(job.instance(run), []).append(run)
        results = {
            instance: Result._of_runs(
                setup,
                job.seeds[np.array(runs) % len(job.seeds)],
                [known[run].outcome for run in runs],
                stopped,
                partial(optimality, runner.model, runner.data(instance))
                if isinstance(runner, TracedRunner) and not job.request.problem.noisy
                else None,
            )._with_calls([known[run].calls for run in runs])
            for instance, runs in begun.items()
        }
        any_one = next(iter(results.values()))
        wanted = range(instances or len(job.instances))
        return [results.get(instance) or any_one._unbegun(job.seeds, stopped) for instance in wanted]

    def _verify(self, instance: int, result: Result) -> None:
        runner = self._runner
        check_reach(self._job.request.problem, result._best_outcome)
        if isinstance(runner, TracedRunner) and not runner.job.request.problem.noisy:
            result._doubt = doubt_about(runner.model, runner.data(instance), result._best_outcome)
            if result._doubt:
                warnings.warn(result._doubt, stacklevel=6)
