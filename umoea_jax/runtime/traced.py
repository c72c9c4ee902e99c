"""What the two ways of running a JAX problem share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, lru_cache

import jax
import jax.numpy as jnp
import joblib
import numpy as np
from jax.stages import Compiled

from umoea_jax.backend import memory
from umoea_jax.backend.clock import Clock
from umoea_jax.backend.programs import Programs, on_host, placed
from umoea_jax.evaluation.recorder import Recorder
from umoea_jax.evaluation.verification import gives_stored_values, stored_calls
from umoea_jax.host.protocol import Asking
from umoea_jax.host.stepped import Stepper
from umoea_jax.results.calls import Calls
from umoea_jax.results.progress import Progress, Save
from umoea_jax.results.record import check_size
from umoea_jax.runtime.checkpoint import Checkpoint
from umoea_jax.search.budget import Budget
from umoea_jax.search.job import Job
from umoea_jax.search.mail import address_of, wanted_at
from umoea_jax.search.model import Data, Model
from umoea_jax.search.packed import head
from umoea_jax.search.questions import AskValues, Question
from umoea_jax.search.solver import search_for
from umoea_jax.search.state import OVER, Inputs
from umoea_jax.search.timetable import Timetable
from umoea_jax.support.jax_internals import compile_afresh, inline_device, is_key, lower
from umoea_jax.support.packing import Packed
from umoea_jax.support.precision import warn_of_float32
from umoea_jax.support.types import Numbers

_STORED_POINTS = 30  # of a checkpoint that the trace cannot vouch for
_RAISING_MODEL = (
    "One point that raises ends the whole solve. To go on past it, have the model report a failure and "
    "return NaN there, which ranks last: with diffrax, Optimistix or Lineax, pass throw=False and use "
    "jnp.where(solution.result == RESULTS.successful, value, jnp.nan). "
    'Or state it as Problem.black_box(..., on_error="skip").'
)


@contextmanager
def raising_model_explained() -> Iterator[None]:
    """JAX's own error for a callback that raised names neither the model nor the cure."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "callback" not in str(error).lower():
            raise
        # Its text holds the callback's traceback, whose first line at the margin is the cause.
        text = str(error).rpartition("(most recent call last):\n")[2]
        cause = next((line for line in text.splitlines() if line[:1].strip()), text)
        explained = jax.errors.JaxRuntimeError(f"the model raised in JAX ({cause}). {_RAISING_MODEL}")
        vars(explained)["result"] = None  # unless a run has a point to show
        raise explained from error


class TracedRunner:
    """A job's problem, traced, with the programs that answer for it on the host."""

    def __init__(self, job: Job, model: Model, mode: str, clock: Clock, is_shared: bool) -> None:
        """`mode` is that of `Model.gradient_mode`."""
        request = job.request
        self.job = job
        self.model = model
        self.mode = mode
        outline = job.outline(model.n_ineq, model.n_eq)
        memory.check_memory(outline, len(job), 1)
        check_size(job.recorded_calls, request.problem.dim + model.n_ineq + model.n_eq)
        if model.uses_float32 and request.dtype == np.float64:
            warn_of_float32("this problem's functions or args use float32")
        self.search = search_for(request, model, mode, job.inputs(0).guesses, outline.refines)
        self.machine = self.search.machine if isinstance(self.search, Timetable) else outline
        self.programs = Programs(self.machine, clock, model, mode, is_shared)
        self.least_chunk = request.batch
        self._draws = np.random.default_rng(0)  # for checking a noisy problem's checkpoint
        self.budget: Callable[[int], Budget] = cache(self.search.budget)
        self.data_on_host = lru_cache(maxsize=2 * joblib.cpu_count())(self._data_on_host)

    @property
    def fingerprint(self) -> str | None:
        return self.model.fingerprint

    def resume(self, file: Checkpoint) -> tuple[dict[int, Progress], Save]:
        known = file.load()
        needs_check = not file.is_recognised or self.model.description.calls_back
        if needs_check and not gives_stored_values(self._evaluate, stored_calls(known), _STORED_POINTS):
            raise file.refusal("functions")
        return known, file.save

    def setting(self) -> AbstractContextManager[None]:
        """A JAX problem needs nothing to be set up around its runs."""
        return nullcontext()

    @contextmanager
    def precision(self) -> Iterator[None]:
        """JAX keeps it for each thread."""
        with jax.enable_x64(self.machine.dtype == np.float64):
            yield

    def data(self, instance: int) -> Data:
        """Only the first instance was traced, and its `args` may have been read anew."""
        return self.model.data_of(self.job.instances[instance]) if instance else self.model.data

    def inputs(self, run: int) -> Inputs:
        inputs = self.job.inputs(run)
        return inputs._replace(
            budget=self.budget(int(inputs.budget.evals))._replace(marks=inputs.budget.marks)
        )

    def recorder(self, saved: Progress | None) -> Recorder | None:
        if not self.job.request.record:
            return None
        return (
            Recorder(saved.calls.record, int(head(saved.state)[1])) if saved and saved.state else Recorder()
        )

    def stacked_args(self, instances: Sequence[int]) -> list[Numbers]:
        columns = zip(*(self.data(instance).args for instance in instances), strict=True)
        return [jnp.stack(column) if is_key(column[0]) else np.stack(column) for column in columns]

    def reply(self, data: Data, question: Question) -> np.ndarray:
        """To a search on the host, which may ask for any number of points."""
        if not isinstance(question, AskValues):
            return self._answer(data, question)
        # Whole batches, and the rest one by one: nothing is evaluated as padding.
        points, batch = question.points, self.machine.batch
        whole = len(points) // batch * batch
        parts = [*points[:whole].reshape(-1, batch, points.shape[1]), *points[whole:, None]]
        return np.concatenate([self._answer(data, AskValues(part)) for part in parts])

    def _answer(self, data: Data, question: Question) -> np.ndarray:
        mail, address = self.programs.mail, address_of(question)
        row = np.zeros(mail.vectors[0].shape, self.machine.dtype)
        mail.unpack([row])[address].question[0][:] = question[0]
        row[wanted_at(mail, address)] = 1
        (block,) = self.programs["answers", address](data, [row[None]])
        return mail.unpack([np.asarray(block)[0]])[address].answer

    def _evaluate(self, run: int, point: np.ndarray) -> np.ndarray:
        data = self.data(self.job.instance(run))
        if data.key is not None:
            data = data._replace(key=self._draws.integers(2**32, size=2, dtype=np.uint32))
        return np.asarray(self._values(*jax.device_put(jax.device_get((data, point)), on_host())))

    @cached_property
    def _values(self) -> Compiled:
        """The program that gives f, g and h at one point, for checking a checkpoint."""
        shapes = jax.tree.map(placed, (self.model.shapes, self.model.point))
        return compile_afresh(lower(self.model.values, shapes), inline_device(), effort=0)

    def _data_on_host(self, instances: tuple[int, ...]) -> Data:
        """For a block of runs of these instances."""
        data, programs = self.data(instances[0]), self.programs
        with self.precision():
            if programs.has_args_by_row:
                data = data._replace(args=self.stacked_args((instances * programs.rows)[: programs.rows]))
            # Arrays of JAX's own CPU device pass through the host to reach ours.
            return jax.device_put(jax.device_get(data), on_host())


class HostRun:
    """A run whose state is on the host. Call it in the machine's precision."""

    def __init__(
        self, runner: TracedRunner, run: int, state: Packed, recorder: Recorder | None = None
    ) -> None:
        self._runner = runner
        self.recorder = recorder
        self._instance = runner.job.instance(run)
        self._stepper = Stepper(runner.programs, runner.job.request_of(run), state)
        self._under_way: tuple[Asking[Packed], Question] | None = None
        self.arrive(state)

    def arrive(self, state: Packed) -> None:
        self.state = state  # before the stage under way
        self.stage = int(head(state)[0])
        self.show(state)

    def show(self, state: Packed) -> None:
        """One from within a stage, which the run cannot go on from."""
        self._stepper.latest = state

    @property
    def evals(self) -> int:
        return int(head(self._stepper.latest)[1])

    def refine_on_host(self, stop: Callable[[], bool]) -> None:
        """Answer a search on the host until it ends, or `stop()`."""
        data = self._runner.data_on_host((self._instance,))
        search, question = self._under_way or (self._stepper.stage(self.state), None)
        self._under_way = None

        def reply(question: Question) -> np.ndarray:
            answer = self._runner.reply(data, question)
            if self.recorder:
                self.recorder.note(question, answer)
            return answer

        try:
            question = search.send(reply(question or next(search)))
            while not stop():
                question = search.send(reply(question))
            self._under_way = search, question
        except StopIteration as end:
            self.arrive(end.value)

    def progress(self, with_state: bool) -> Progress:
        state = list(map(np.array, self.state)) if with_state and self.stage != OVER else None
        outcome = self._stepper.outcome(self._stepper.latest)
        return Progress(
            outcome, state, Calls(record=self.recorder.record(outcome.evals) if self.recorder else None)
        )
