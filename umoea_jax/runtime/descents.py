"""A JAX problem's descents, many to a call: in turn on a CPU's core, and all at once on an accelerator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import jax
import joblib
import numpy as np
from jax import Array, lax
from jax.sharding import make_single_device_sharding

from umoea_jax.backend import compiler, memory
from umoea_jax.backend.compiler import Recipe
from umoea_jax.local.interior import most_cost
from umoea_jax.runtime.batched import stacked_args
from umoea_jax.runtime.job import Job, Progress
from umoea_jax.runtime.traced import TracedRunner
from umoea_jax.search.descent import Descent, DescentState
from umoea_jax.search.model import Data
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.state import Inputs
from umoea_jax.support.jax_internals import inline_device
from umoea_jax.support.packing import Layout, Packed
from umoea_jax.support.types import Numbers

_NUMBERS_IN_A_BLOCK = 2**13  # of its matrices and data, on a CPU
_MOST_IN_A_BLOCK = 64
_FIRST_STEPS = 4  # of a call, until the scheduler knows their speed


class DescentRunner(TracedRunner):
    """On a CPU a block's size depends on the problem alone, so that any number of runs has one program."""

    def __init__(self, job: Job, local_runs: int, is_mapped: bool) -> None:
        super().__init__(job)
        self.descent = Descent.of_model(job.request, self.model, self.mode)
        self.shares_data = len(job.instances) == 1
        self.least_chunk = _FIRST_STEPS * most_cost(job.request.problem.dim, False, self.descent.has_hessian)
        self._is_mapped = is_mapped
        self.devices = jax.local_devices() if is_mapped else [inline_device()]
        size = (job.request.problem.dim + self.model.n_ineq + self.model.n_eq) ** 2
        size += 0 if self.shares_data else sum(map(np.size, self.model.data.args))
        if is_mapped:
            self.group_size = max(
                1, math.ceil(memory.group_size(self.machine, local_runs) / len(self.devices))
            )
        else:
            self.group_size = int(np.clip(_NUMBERS_IN_A_BLOCK // size, 1, _MOST_IN_A_BLOCK))
        workers = len(self.devices) if is_mapped else joblib.cpu_count()
        self.threads = min(workers, math.ceil(max(1, local_runs) / self.group_size))
        memory.check_memory(self.machine, len(job), self.threads)
        self._opened = 0

    def prepare(self) -> None:
        """Compile."""
        self._programs = compiler.build([self.recipe(device) for device in self.devices[: self.threads]])

    def open(self, runs: list[int], saved: list[Progress | None]) -> _Block:
        self._opened += 1
        return _Block(self, self._programs[self._opened % len(self._programs)], runs, saved)

    def arguments(self, runs: list[int]) -> tuple[Data, Inputs]:
        """A place that holds no run has no budget."""
        job = self.job
        padded = runs + runs[:1] * (self.group_size - len(runs))
        data = self.data(0)
        if not self.shares_data:
            data = data._replace(args=stacked_args([self.data(job.instance(run)) for run in padded]))
        inputs: Inputs = jax.tree.map(lambda *rows: np.array(rows), *map(job.inputs, runs))
        inputs = jax.tree.map(lambda rows: np.resize(rows, (len(padded), *rows.shape[1:])), inputs)
        inputs.budget.evals[len(runs) :] = 0
        return data, inputs

    def recipe(self, device: jax.Device) -> Recipe:
        descent, model = self.descent, self.model

        def one(
            data: Data, until: Array, own: tuple[list[Numbers], Inputs, Packed]
        ) -> tuple[Packed, Outcome]:
            args, inputs, packed = own
            oracle = descent.oracle(model, data if self.shares_data else data._replace(args=args))
            start = partial(descent.start, oracle, inputs)
            layout = Layout.of(jax.eval_shape(start))
            state = layout.unpack(packed)
            state = lax.cond((state.ledger.evals == 0) & (inputs.budget.evals > 0), start, lambda: state)
            state = descent.advance(oracle, inputs, state, until)
            return layout.pack(state), descent.outcome(inputs, state)

        def block(data: Data, inputs: Inputs, states: Packed, until: Array) -> tuple[Packed, Outcome]:
            own = [] if self.shares_data else data.args, inputs, states
            each = partial(one, data, until)
            return jax.vmap(each)(own) if self._is_mapped else lax.map(each, own)

        def shapes() -> list[object]:
            data, inputs = jax.eval_shape(lambda both: both, self.arguments([0]))
            oracle = descent.oracle(model, model.data)
            layout: Layout[DescentState] = Layout.of(
                jax.eval_shape(partial(descent.start, oracle), self.job.inputs(0))
            )
            states = [jax.ShapeDtypeStruct((self.group_size, *a.shape), a.dtype) for a in layout.arrays]
            sharding = make_single_device_sharding(device)
            arguments = [data, inputs, states, jax.ShapeDtypeStruct((), np.int32)]
            return jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
            )

        shape = self.group_size, self._is_mapped, self.shares_data, self.machine.warps
        return Recipe(("descents", descent, shape, self.programs.identity), block, shapes, (device,))


class _Block:
    def __init__(
        self,
        runner: DescentRunner,
        program: jax.stages.Compiled,
        runs: list[int],
        saved: list[Progress | None],
    ) -> None:
        self.runs = runs
        self._runner = runner
        self._program = program
        self._arguments = runner.arguments(runs)
        self._saved_evals = np.array([progress.outcome.evals if progress else 0 for progress in saved])
        states = [np.zeros(shape.shape, shape.dtype) for shape in program.in_avals[0][2]]
        for row, progress in enumerate(saved):
            for array, part in zip(states, (progress and progress.state) or (), strict=False):
                array[row] = part
        self._now: tuple[Packed, Outcome | None] = states, None  # type: ignore[assignment]

    @property
    def evals(self) -> np.ndarray:
        outcomes = self._now[1]
        return self._saved_evals if outcomes is None else np.asarray(outcomes.evals)[: len(self.runs)]

    @property
    def finished(self) -> bool:
        outcomes = self._now[1]
        return outcomes is not None and bool(np.asarray(outcomes.finished).all())

    def advance(self, evals: int, stop: Callable[[], bool]) -> None:
        runner = self._runner
        more = evals
        with runner.precision():
            while not self.finished:
                until = min(int(self.evals.max()) + more, runner.job.request.max_evals)
                self._now = jax.block_until_ready(
                    self._program(*self._arguments, self._now[0], np.int32(until))
                )
                more = min(4 * more, max(evals, 16 * runner.least_chunk))
                if stop():
                    return

    def progress(self, with_state: bool) -> dict[int, Progress]:
        states, outcomes = self._now
        if outcomes is None:
            return {}
        fields, structure = jax.tree.flatten(outcomes)
        job = self._runner.job
        found = {}
        for row, (run, *own) in enumerate(zip(self.runs, *map(np.asarray, fields), strict=False)):
            outcome = jax.tree.unflatten(structure, own).trimmed(job.request_of(run).marks)
            state = (
                [np.asarray(array)[row] for array in states] if with_state and not outcome.finished else None
            )
            found[run] = Progress(outcome, state)
        return found
