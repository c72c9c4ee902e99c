"""A JAX problem's runs, many to a compiled call: in lock step under `vmap`, with a block for each device.

A CPU makes its descents in blocks too, one after another, as each is too short for a call of its own. A noisy
problem's runs are compiled in the same way, and have a block each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any
from weakref import WeakSet

import jax
import joblib
import numpy as np
from jax import Array, lax
from jax.sharding import make_single_device_sharding
from jaxtyping import Int

from umoea_jax.backend import compiler, memory
from umoea_jax.backend.clock import Clock
from umoea_jax.backend.compiler import Recipe
from umoea_jax.evaluation.recorder import recorded
from umoea_jax.local.interior import most_cost
from umoea_jax.results.calls import Calls
from umoea_jax.results.progress import Progress
from umoea_jax.runtime.traced import HostRun, TracedRunner
from umoea_jax.search.job import Job
from umoea_jax.search.model import Data, Model
from umoea_jax.search.noise.settling import Estimate
from umoea_jax.search.noise.stochastic import Stochastic
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.packed import Headed, head, layout_of
from umoea_jax.search.state import ON_HOST, OVER, Inputs
from umoea_jax.support.jax_internals import inline_device
from umoea_jax.support.masking import in_any_run
from umoea_jax.support.packing import Packed
from umoea_jax.support.types import Flag, Numbers

_NUMBERS_IN_A_BLOCK = 2**13  # of its matrices and data, on a CPU
_MOST_IN_A_BLOCK = 64
_FIRST_STEPS = 4  # of a descent's call, until the scheduler knows their speed

_Report = tuple[Outcome, Estimate | None]  # with that of a noisy run


class BlockRunner(TracedRunner):
    """Without `devices`, a block's size goes by the problem alone, so any job has the same program."""

    def __init__(
        self, job: Job, model: Model, mode: str, clock: Clock, local_runs: int, devices: Sequence[jax.Device]
    ) -> None:
        super().__init__(job, model, mode, clock, is_shared=False)
        dim = job.request.problem.dim
        self.shares_data = len(job.instances) == 1
        if job.request.is_local:
            self.least_chunk = _FIRST_STEPS * most_cost(dim, False, self.search.has_hessian)
        self.is_mapped = bool(devices)
        self.devices = devices or [inline_device()]
        if devices:
            self.group_size = memory.block_size(self.machine, local_runs, devices)
        elif job.request.problem.noisy:
            self.group_size = 1
        else:
            size = (dim + model.n_ineq + model.n_eq) ** 2
            size += 0 if self.shares_data else sum(map(np.size, model.data.args))
            self.group_size = int(np.clip(_NUMBERS_IN_A_BLOCK // size, 1, _MOST_IN_A_BLOCK))
        self.threads = min(
            len(devices) or joblib.cpu_count(), math.ceil(max(1, local_runs) / self.group_size)
        )
        memory.check_memory(self.machine, len(job), self.threads)
        self._blocks = [WeakSet[_Block]() for _ in self.devices[: self.threads]]  # those open, by device

    def prepare(self) -> None:
        """Compile."""
        self._programs = compiler.build([self.recipe(device) for device in self.devices[: self.threads]])
        if self.machine.refines:
            self.programs.prepare(self.programs.for_refining)

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Block:
        """On the device that has least to do."""
        place = int(np.argmin([sum(not block.finished for block in own) for own in self._blocks]))
        block = _Block(self, self._programs[place], self.devices[place], runs, saved)
        self._blocks[place].add(block)
        return block

    def arguments(self, runs: list[int]) -> tuple[Data, np.ndarray, Inputs]:
        """A place that holds no run repeats one under `vmap`, and otherwise has no budget."""
        padded = runs + runs[:1] * (self.group_size - len(runs))
        data = self.data(0)
        if not self.shares_data:
            data = data._replace(args=self.stacked_args(list(map(self.job.instance, padded))))
        inputs: Inputs = jax.tree.map(lambda *rows: np.array(rows), *map(self.inputs, runs))
        rows = np.where(np.arange(len(padded)) < len(runs), np.arange(len(padded)), 0)
        inputs = jax.tree.map(lambda field: field[rows], inputs)
        inputs.budget.evals[len(runs) :] *= self.is_mapped
        return data, self.search.settings, inputs

    def recipe(self, device: jax.Device) -> Recipe:
        shape: Any = self.search.shape
        slots = self.budget(self.job.request.max_evals).slots
        records = self.job.request.record

        def oracle_of(data: Data, ticket: Any) -> Any:
            asked = self.model.asked(self.mode, shape.has_hessian, data)
            return recorded(asked, ticket) if records else asked

        def first(search: Any, data: Data, ticket: Any, inputs: Inputs) -> Headed:
            return Headed.of(search, search.start(oracle_of(data, ticket), inputs))

        def one(
            data: Data, settings: Array, until: Array, own: tuple[list[Numbers], Inputs, Packed, Array]
        ) -> tuple[Packed, _Report]:
            args, inputs, packed, ticket = own
            data = data if self.shares_data else data._replace(args=args)
            inputs = inputs._replace(settings=settings)
            search = shape.given(inputs)
            start = partial(first, search, data, ticket, inputs)
            layout = layout_of(jax.eval_shape(start))
            held = layout.unpack(packed)
            state = lax.cond((held.evals == 0) & (inputs.budget.evals > 0), start, lambda: held).state

            def goes_on(state: Any) -> Flag:
                return in_any_run((search.next_stage(state) >= 0) & (search.evals(state) < until))

            state = lax.while_loop(goes_on, partial(search.step, oracle_of(data, ticket), slots=slots), state)
            answer = search.answer(state) if isinstance(search, Stochastic) else None
            return layout.pack(Headed.of(search, state)), (search.outcome(state), answer)

        def block(
            data: Data, settings: Array, inputs: Inputs, states: Packed, tickets: Array, until: Array
        ) -> tuple[Packed, _Report]:
            own = [] if self.shares_data else data.args, inputs, states, tickets
            each = partial(one, data, settings, until)
            return jax.vmap(each)(own) if self.is_mapped else lax.map(each, own)

        def shapes() -> list[object]:
            data, settings, inputs = jax.eval_shape(lambda both: both, self.arguments([0]))
            layout = layout_of(
                jax.eval_shape(
                    partial(first, self.search),
                    self.model.data,
                    np.int32(0),
                    self.inputs(0)._replace(settings=settings),
                )
            )
            states = [jax.ShapeDtypeStruct((self.group_size, *a.shape), a.dtype) for a in layout.vectors]
            sharding = make_single_device_sharding(device)
            counts = [jax.ShapeDtypeStruct(size, np.int32) for size in ((self.group_size,), ())]
            arguments = [data, settings, inputs, states, *counts]
            return jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
            )

        sizes = (
            self.group_size,
            self.is_mapped,
            self.shares_data,
            self.machine.warps,
            slots,
            records and recorded,
        )
        return Recipe(("block", shape, sizes, self.programs.identity), block, shapes, (device,))


class _Block:
    """Its states stay on the device, but for those of the runs that the host is searching for."""

    def __init__(
        self,
        runner: BlockRunner,
        program: jax.stages.Compiled,
        device: jax.Device,
        runs: list[int],
        saved: list[Progress | None],
    ) -> None:
        self.runs = runs
        self._runner = runner
        self._program = program
        self._on_host: dict[int, HostRun] = {}  # by row
        states: Any = [np.zeros(shape.shape, shape.dtype) for shape in program.in_avals[0][3]]
        for row, progress in enumerate(saved):
            for array, part in zip(states, (progress and progress.state) or (), strict=False):
                array[row] = part
        self._now: tuple[Packed, _Report | None] = states, None
        self._arguments = runner.arguments(runs)
        self._recorders = list(map(runner.recorder, saved))
        tickets = [recorder.ticket if recorder else 0 for recorder in self._recorders]
        self._tickets = np.resize(np.array(tickets, np.int32), runner.group_size)
        if runner.is_mapped:
            self._arguments = jax.device_put(self._arguments, device)

    @property
    def evals(self) -> np.ndarray:
        return self._heads[:, 1].astype(np.int64)

    @property
    def finished(self) -> bool:
        return self._now[1] is not None and bool(np.all(self._heads[:, 0] == OVER))

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        """The device goes on with the other runs while the host's cores search for those that need it."""
        runner = self._runner
        more = evals
        searches: dict[int, Future[None]] = {}
        with runner.precision(), ThreadPoolExecutor(joblib.cpu_count()) as cores:
            while not self.finished:
                states = self._now[0]
                for row in [row for row, run in self._on_host.items() if run.stage != ON_HOST]:
                    searches.pop(row, None)
                    states = _with_row(states, row, jax.device_get(self._on_host.pop(row).state))
                until = min(int(self.evals.max()) + more, runner.job.request.max_evals + 1)
                self._now = jax.block_until_ready(
                    self._program(*self._arguments, states, self._tickets, np.int32(until))
                )
                more = min(4 * more, max(evals, 16 * runner.least_chunk))
                for row in np.flatnonzero(self._heads[:, 0] == ON_HOST).tolist():
                    if row not in searches:
                        searches[row] = cores.submit(
                            self._refine_on_host, row, self._now[0], stop, not searches
                        )
                is_idle = np.all(self._heads[:, 0] < 0)
                for search in wait(searches.values(), None if is_idle else 0, FIRST_COMPLETED).done:
                    search.result()
                if stop():
                    break
        for search in searches.values():
            search.result()

    def progress(self, with_state: bool) -> dict[int, Progress]:
        states, outcomes = self._now
        if outcomes is None:
            return {}
        fields, structure = jax.tree.flatten(outcomes)
        job = self._runner.job
        found = {}
        for row, (run, *own) in enumerate(zip(self.runs, *map(np.asarray, fields), strict=False)):
            outcome, answer = jax.tree.unflatten(structure, own)
            outcome = outcome.trimmed(job.request_of(run).marks)
            state = (
                [np.asarray(array)[row] for array in states] if with_state and not outcome.finished else None
            )
            record = recorder.record(outcome.evals) if (recorder := self._recorders[row]) else None
            found[run] = Progress(
                outcome, state, Calls.of(answer, int(outcome.evals))._replace(record=record)
            )
        with self._runner.precision():
            return found | {
                self.runs[row]: run.progress(with_state) for row, run in self._on_host.copy().items()
            }

    @property
    def _heads(self) -> Int[np.ndarray, "runs 2"]:
        return head(self._now[0])[: len(self.runs)]

    def _refine_on_host(self, row: int, states: Packed, stop: Callable[[], bool], is_first: bool) -> None:
        """The first makes headway however short the chunk."""
        if stop() and not is_first:
            return
        with self._runner.precision():
            if row not in self._on_host:
                self._on_host[row] = HostRun(self._runner, self.runs[row], jax.device_get(_row(states, row)))
            self._on_host[row].refine_on_host(stop)


@jax.jit
def _row(states: Packed, row: int) -> Packed:
    return [array[row] for array in states]


@jax.jit
def _with_row(states: Packed, row: int, state: Packed) -> Packed:
    return [array.at[row].set(part) for array, part in zip(states, state, strict=True)]
