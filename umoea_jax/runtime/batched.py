"""Runs of a JAX problem on accelerators: each device has a pool of them, as large as its memory allows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from umoea_jax.backend import compiler, memory
from umoea_jax.backend.compiler import Recipe
from umoea_jax.host.stepped import HostRun
from umoea_jax.runtime.job import Job, Progress
from umoea_jax.runtime.traced import TracedRunner
from umoea_jax.search.lanes import Pool
from umoea_jax.search.model import Data
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.state import Inputs, Move
from umoea_jax.search.steps import Steps, head
from umoea_jax.support.jax_internals import is_key
from umoea_jax.support.packing import Packed
from umoea_jax.support.types import Numbers

T = TypeVar("T")

_EACH = PartitionSpec("runs")
_SHARED = PartitionSpec()


class BatchedRunner(TracedRunner):
    threads = 1

    def __init__(self, job: Job, local_runs: int, devices: Sequence[jax.Device] | None = None) -> None:
        super().__init__(job)
        self.mesh = Mesh(np.array(devices or jax.local_devices()), ("runs",))
        self.steps = Steps(self.machine)
        self.shares_data = len(job.instances) == 1
        self.group_size = memory.group_size(self.machine, local_runs)
        memory.check_memory(self.machine, len(job), self.threads)

    def prepare(self) -> None:
        """Compile."""
        self.advance, self.start, self.outcome = compiler.build(self.recipes())
        if self.machine.consults:
            self.programs.prepare(self.programs.for_consulting)

    def recipes(self) -> list[Recipe]:
        """Of `advance`, `start` and `outcome`. Each device loops on its own share, and waits for no other."""
        steps = self.steps
        on_cpu = self.mesh.devices[0].platform == "cpu"
        args_spec = _SHARED if self.shares_data else _EACH
        data_axes = Data(None, None if self.shares_data else 0)  # type: ignore[arg-type]

        def advance(data: Data, states: Packed, evals: Int[Array, ""]) -> Packed:
            pool = Pool(steps, self.mode, self.model, data, data_axes, on_cpu)
            spent = steps.layout.unpack(states).ledger.evals
            # Relative to the first, since a sum of evaluations could overflow.
            mean = spent[0] + jnp.mean((spent - spent[0]).astype(jnp.float32)).astype(jnp.int32)
            return pool.advance(states, mean + evals - 1)

        def data() -> Data:
            closed_over, args = self.model.shapes
            return Data(self._shapes(closed_over, _SHARED), self._shapes(args, args_spec))

        def states() -> list[jax.ShapeDtypeStruct]:
            return self._shapes(list(steps.layout.arrays), _EACH)

        def recipe(name: object, function: Callable[..., object], specs: tuple, shapes: Callable) -> Recipe:
            mapped = jax.shard_map(function, mesh=self.mesh, in_specs=specs, out_specs=_EACH, check_vma=False)
            return Recipe((name, self.machine, self.group_size), mapped, shapes, tuple(self.mesh.devices))

        count = jax.ShapeDtypeStruct((), np.int32)
        return [
            recipe(
                ("pool", self.programs.identity, self.shares_data),
                advance,
                (Data(_SHARED, args_spec), _EACH, _SHARED),  # type: ignore[arg-type]
                lambda: [data(), states(), self._shapes(count, _SHARED)],
            ),
            recipe("starts", jax.vmap(steps.start), (_EACH,), lambda: [self._shapes(steps.inputs, _EACH)]),
            recipe("outcomes", jax.vmap(steps.outcome), (_EACH,), lambda: [states()]),
        ]

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Batch:
        return _Batch(self, runs, saved)

    def put(self, arrays: T, spec: PartitionSpec = _EACH) -> T:
        return jax.device_put(arrays, NamedSharding(self.mesh, spec))

    def _shapes(self, tree: T, spec: PartitionSpec) -> T:
        runs = (self.group_size,) if spec == _EACH else ()
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*runs, *a.shape), a.dtype, sharding=sharding), tree
        )


class _Batch:
    """Runs whose states are on the devices."""

    def __init__(self, runner: BatchedRunner, runs: list[int], saved: list[Progress | None]) -> None:
        self.runs = runs
        self._runner = runner
        self._has_moved = False
        self._consulting: dict[int, HostRun] = {}  # by row
        job = runner.job
        padded = runs + runs[:1] * (runner.group_size - len(runs))
        if runner.shares_data:
            self._data = runner.put(runner.data(0), _SHARED)
        else:
            args = stacked_args([runner.data(job.instance(run)) for run in padded])
            shared = runner.put(runner.data(0).closed_over, _SHARED)
            self._data = Data(shared, runner.put(args))
        inputs: Inputs = jax.tree.map(lambda *rows: np.stack(rows), *map(job.inputs, padded))
        self._states = runner.start(runner.put(inputs))

        shapes = runner.steps.layout.arrays
        known = {row: p.state for row, p in enumerate(saved) if p and p.state}
        over = [np.zeros(shape.shape, shape.dtype) for shape in shapes]  # its move is DONE
        over[0][1] = 1  # and it has begun
        self._replace(known | dict.fromkeys(range(len(runs), len(padded)), over))

    @property
    def evals(self) -> np.ndarray:
        return self._heads()[:, 1].astype(np.int64)

    @property
    def finished(self) -> bool:
        return bool(np.all(self._heads()[:, 0] == Move.DONE))

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        runner = self._runner
        with runner.precision():
            evals = min(evals, runner.job.request.max_evals)
            self._states = runner.advance(self._data, self._states, runner.put(np.int32(evals), _SHARED))
            self._has_moved = True
            self._consult(stop)

    def progress(self, with_state: bool) -> dict[int, Progress]:
        if not self._has_moved:
            return {}
        now = self._states  # a chunk may end meanwhile, in another thread
        with self._runner.precision():
            outcomes: Outcome = jax.device_get(self._runner.outcome(now))
        states = jax.device_get(now) if with_state and not outcomes.finished.all() else None
        found = {}
        for row, run in enumerate(self.runs):
            outcome = jax.tree.map(itemgetter(row), outcomes).trimmed(self._runner.job.request_of(run).marks)
            found[run] = Progress(outcome, None if outcome.finished else states and [a[row] for a in states])
        return found

    def _consult(self, stop: Callable[[], bool]) -> None:
        """Runs that need the host take turns on it. One that is cut short goes on at the next chunk."""
        runner = self._runner
        waiting = np.flatnonzero(self._heads()[:, 0] == Move.CONSULT).tolist()
        states = jax.device_get(self._states) if waiting else []
        served = {}
        for row in sorted(waiting, key=lambda row: row not in self._consulting):
            if row not in self._consulting:
                request = runner.job.request_of(self.runs[row])
                self._consulting[row] = HostRun(runner.programs, request, [a[row] for a in states])
            run = self._consulting[row]
            runner.consult(run, runner.data_on_host(runner.job.instance(self.runs[row])), stop)
            if run.move != Move.CONSULT:
                served[row] = self._consulting.pop(row).state
            if stop():
                break
        self._replace(served)

    def _replace(self, states: Mapping[int, Sequence[Numbers]]) -> None:
        if not states:
            return
        arrays = [np.array(array) for array in self._states]
        for row, state in states.items():
            for array, part in zip(arrays, state, strict=True):
                array[row] = part
        self._states = self._runner.put(arrays)

    def _heads(self) -> Int[np.ndarray, "runs 2"]:
        return head(self._states)[: len(self.runs)]


def stacked_args(instances: Sequence[Data]) -> list[Numbers]:
    columns = zip(*(data.args for data in instances), strict=True)
    return [jnp.stack(column) if is_key(column[0]) else np.stack(column) for column in columns]
