"""Runs of a JAX problem. A CPU gives each core one run at a time; accelerators take them in batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import joblib
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from problems_jax import Problem
from umoea_jax.execution import memory
from umoea_jax.execution.job import Job, Progress, fits
from umoea_jax.search.compiled import advance
from umoea_jax.search.machine import Inputs, Machine
from umoea_jax.search.model import Model
from umoea_jax.search.space import Box
from umoea_jax.support.jax_internals import compiler_options, inline_device, is_key
from umoea_jax.support.precision import warn_of_float32

_MAX_RUNS_PER_DEVICE = 4096


class TracedRunner:
    """Advances groups of runs through one compiled function."""

    def __init__(self, job: Job, execution: str | None, local_runs: int) -> None:
        self.job, request = job, job.request
        self.model = model = Model.of(job.instances[0], request.dtype)
        if model.uses_float32 and request.dtype == np.float64:
            warn_of_float32("this problem's functions or args use float32")
        self.machine = request.machine(model.n_ineq, model.n_eq, model.gradient_mode(request.gradients))
        self.least_chunk = max(self.machine.costs.values())
        self.batched = execution == "vmap" or (execution is None and jax.default_backend() != "cpu")
        self.threads = 1 if self.batched else min(joblib.cpu_count(), max(1, local_runs))
        self.group_size = _group_size(self.machine, local_runs) if self.batched else 1
        memory.check_memory(self.machine, len(job), self.threads)
        self._leaves = lru_cache(maxsize=2 * self.threads)(self._device_leaves)

    @property
    def fingerprint(self) -> str:
        return self.model.fingerprint

    @contextmanager
    def setting(self) -> Iterator[None]:
        """Callbacks to Python run on XLA's threads, which see only the global precision and would round."""
        switch = self.model.callbacks and self.machine.dtype == np.float64 and not jax.enable_x64.get_global()
        if switch:
            jax.config.update("jax_enable_x64", True)
        try:
            yield
        finally:
            if switch:
                jax.config.update("jax_enable_x64", False)

    def prepare(self) -> None:
        """Compile."""
        guesses = self.job.inputs(0).guesses.shape
        self._chunk, self._blank = _compile(self.machine, self.model, guesses, self.batched, self.group_size)

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Group:
        blank, structure = jax.tree.flatten(self._blank)
        states = [p.state if p and p.state and fits(p.state, blank) else None for p in saved]
        per_run = [
            (self.job.inputs(run), np.array(state is None), jax.tree.unflatten(structure, state or blank))
            for run, state in zip(runs, states, strict=True)
        ]
        instances = tuple(run // len(self.job.seeds) for run in runs)
        if not self.batched:
            return _Group(self, runs, self._leaves(instances), *per_run[0])
        # The places that pad a batch repeat its first run, so they finish with it.
        padding = self.group_size - len(runs)
        stacked = jax.tree.map(lambda *a: np.stack(a), *per_run, *per_run[:1] * padding)
        return _Group(self, runs, self._leaves(instances + instances[:1] * padding), *stacked)

    def _device_leaves(self, instances: tuple[int, ...]) -> list[Any]:
        # Only the first instance was traced, and may have been read anew; a batch holds arrays alone.
        leaves = [jax.tree.leaves(self.job.instances[i] if i else self.model.problem) for i in instances]
        with jax.enable_x64(self.machine.dtype == np.float64):
            if self.batched:
                return jax.device_put([_stack(column) for column in zip(*leaves, strict=True)], _sharding())
            # Arrays of JAX's own CPU device pass through the host to reach ours.
            return jax.device_put(jax.device_get(leaves[0]), _single_device())


class _Group:
    """Runs that advance together, with their state on the device."""

    def __init__(
        self, runner: TracedRunner, runs: list[int], leaves: Any, inputs: Inputs, fresh: Any, state: Any
    ):
        self.runs, self._runner, self._leaves, self._inputs = runs, runner, leaves, inputs
        self._fresh, self._latest = fresh, (state, None)
        self.evals = np.zeros(len(runs), np.int64) + np.asarray(state[0].ledger.evals).ravel()[: len(runs)]
        self._running, self.finished = np.ones(len(runs), bool), False

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        machine = self._runner.machine
        with jax.enable_x64(machine.dtype == np.float64):
            limit = min(int(self.evals[self._running].min()) + evals, machine.max_evals)
            until = np.full(np.shape(self._fresh), limit, np.int32)
            state, outcome = self._runner._chunk(
                self._leaves, self._inputs, self._fresh, self._latest[0], until
            )
        spent, finished = (
            np.ravel(a)[: len(self.runs)] for a in jax.device_get((outcome.evals, outcome.finished))
        )
        self._fresh, self._latest = np.zeros_like(self._fresh), (state, outcome)
        self._running, self.evals, self.finished = ~finished, spent.astype(np.int64), bool(finished.all())

    def progress(self, with_state: bool) -> dict[int, Progress]:
        state, outcome = self._latest
        if outcome is None:
            return {}
        resumable = with_state and not np.all(np.asarray(outcome.finished))
        progress = jax.tree.map(np.array, Progress(outcome, jax.tree.leaves(state) if resumable else None))
        if not self._runner.batched:
            return {self.runs[0]: progress}
        return {run: jax.tree.map(itemgetter(row), progress) for row, run in enumerate(self.runs)}


def chunk(
    machine: Machine, problem: Problem, inputs: Inputs, fresh: Any, held: Any, until: Any, fuse: bool = False
) -> Any:
    """Start a run, or continue it from `held`, up to `until` evaluations."""
    state, history = jax.lax.cond(fresh, partial(_start, machine, inputs), lambda: held)
    held = advance(machine, problem, state, history, until, fuse)
    return held, machine.outcome(*held)


def _start(machine: Machine, inputs: Inputs) -> Any:
    state = machine.init(inputs)
    return state, machine.blank_history(state)


@lru_cache(maxsize=12)  # each holds about 50 MB
def _compile(
    machine: Machine, model: Model, guesses: tuple[int, ...], batched: bool, size: int
) -> tuple[Any, Any]:
    """The compiled chunk, and zeros in the shape of one run's state."""
    leaves, structure = jax.tree.flatten(model.problem)
    array, vector = jax.ShapeDtypeStruct, model.point
    inputs = Inputs(
        array((2,), np.uint32), Box(vector, vector), array((), vector.dtype), array(guesses, vector.dtype)
    )
    held = jax.eval_shape(partial(_start, machine), inputs)
    held = jax.tree.map(lambda a: array(a.shape, a.dtype), held)
    shapes = (
        jax.eval_shape(lambda: jax.tree.map(jnp.asarray, leaves)),
        inputs,
        array((), bool),
        held,
        array((), np.int32),
    )

    def function(
        leaves: list[Any], inputs: Inputs, fresh: Any, held: Any, until: Any, fuse: bool = False
    ) -> Any:
        return chunk(machine, jax.tree.unflatten(structure, leaves), inputs, fresh, held, until, fuse)

    blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), held)
    if batched:
        # Each device loops on its own share of the batch; none waits for another within a chunk.
        spec = PartitionSpec("runs")
        mapped = jax.shard_map(
            jax.vmap(function), mesh=_sharding().mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
        shapes = jax.tree.map(lambda a: array((size, *a.shape), a.dtype, sharding=_sharding()), shapes)
        return _compiled(mapped, shapes), blank
    shapes = jax.tree.map(lambda a: array(a.shape, a.dtype, sharding=_single_device()), shapes)
    blank = jax.device_put(blank, _single_device())
    if jax.default_backend() == "cpu":
        with suppress(jax.errors.JaxRuntimeError):  # another XLA may refuse what this one can fuse
            return _compiled(partial(function, fuse=True), shapes), blank
    return _compiled(function, shapes), blank


def _compiled(function: Callable[..., Any], shapes: Any) -> Any:
    return jax.jit(function, compiler_options=compiler_options()).lower(*shapes).compile()


def _single_device() -> Sharding:
    device = inline_device() if jax.default_backend() == "cpu" else jax.local_devices()[0]
    return make_single_device_sharding(device)


def _sharding() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()), ("runs",)), PartitionSpec("runs"))


def _group_size(machine: Machine, runs: int) -> int:
    """Equal batches that fill at most half of the devices' memory, a whole number of runs on each."""
    devices = jax.local_devices()
    shared = memory.available_bytes() // len(devices)
    room = min((device.memory_stats() or {}).get("bytes_limit", shared) for device in devices) // 2
    per_device = int(np.clip(room // memory.working_bytes(machine), 1, _MAX_RUNS_PER_DEVICE))
    groups = math.ceil(max(1, runs) / (per_device * len(devices)))
    return math.ceil(max(1, runs) / (groups * len(devices))) * len(devices)


def _stack(arrays: Sequence[Any]) -> Any:
    return jnp.stack(arrays) if is_key(arrays[0]) else np.stack(arrays)
