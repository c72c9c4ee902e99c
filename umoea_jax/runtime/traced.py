"""What the two ways of running a JAX problem share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache

import jax
import jax.numpy as jnp
import joblib
import numpy as np

from umoea_jax.backend import memory
from umoea_jax.backend.devices import check_precision
from umoea_jax.backend.programs import JACOBIAN, Programs, on_host
from umoea_jax.host.refinement.protocol import Slopes
from umoea_jax.host.stepped import HostRun, Question
from umoea_jax.runtime.checkpoint import Checkpoint
from umoea_jax.runtime.job import Job, Progress, Save
from umoea_jax.runtime.verification import gives_stored_values, stored_calls
from umoea_jax.search.model import Data, Model
from umoea_jax.search.state import Move
from umoea_jax.support.precision import float64_in_all_threads, warn_of_float32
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

    def __init__(self, job: Job) -> None:
        request = job.request
        check_precision(jax.local_devices()[0], request.dtype)
        self.job = job
        self.model = Model.of(job.instances[0], request.dtype)
        memory.check_memory(request.outline(self.model.n_ineq, self.model.n_eq), len(job), 1)
        if self.model.uses_float32 and request.dtype == np.float64:
            warn_of_float32("this problem's functions or args use float32")
        self.mode = self.model.gradient_mode(request.gradients)
        if self.model.description.calls_back and request.problem.variables.integer and self.mode != "off":
            # Python code sees the points, as a black box does, and differences keep them to whole numbers.
            self.mode = "finite"
        self.machine = request.machine(self.model.n_ineq, self.model.n_eq, self.mode, job.inputs(0).guesses)
        self.programs = Programs(self.machine, self.model, self.mode)
        self.least_chunk = max(self.machine.costs.values())
        self.data_on_host = lru_cache(maxsize=2 * joblib.cpu_count())(self._data_on_host)

    @property
    def fingerprint(self) -> str | None:
        return self.model.fingerprint

    def resume(self, file: Checkpoint) -> tuple[dict[int, Progress], Save]:
        known = file.load()
        if not file.is_recognised or self.model.description.calls_back:
            with self.setting():
                if not gives_stored_values(self._evaluate, stored_calls(known), _STORED_POINTS):
                    raise file.refusal("functions")
        return known, file.save

    @contextmanager
    def setting(self) -> Iterator[None]:
        """Callbacks to Python run on XLA's threads, which see only the global precision and would round."""
        calls_back = self.machine.dtype == np.float64 and self.model.description.calls_back
        with float64_in_all_threads() if calls_back else nullcontext():
            yield

    @contextmanager
    def precision(self) -> Iterator[None]:
        """JAX keeps it for each thread."""
        with jax.enable_x64(self.machine.dtype == np.float64):
            yield

    def data(self, instance: int) -> Data:
        """Only the first instance was traced, and its `args` may have been read anew."""
        return self.model.data_of(self.job.instances[instance]) if instance else self.model.data

    def reply(self, data: Data, question: Question) -> Numbers:
        """The answer to a run's question. A search on the host may ask for any number of points."""
        (points,) = question
        if isinstance(question, Slopes):
            return self.programs[JACOBIAN](data, points)
        if isinstance(points, jax.Array):
            return self.programs["values", len(points)](data, points)
        return self._values(data, np.asarray(points))

    def consult(self, run: HostRun, data: Data, stop: Callable[[], bool]) -> None:
        """Answer a search on the host until it ends, or `stop()`."""
        while run.move == Move.CONSULT and (question := run.question) and run.move == Move.CONSULT:
            run.answer(self.reply(data, question))
            run.forget_answers()
            if stop():
                return

    def _evaluate(self, run: int, point: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.values(self.data(self.job.instance(run)), jnp.asarray(point)))

    def _values(self, data: Data, points: np.ndarray) -> np.ndarray:
        """Whole batches, and the rest one by one: nothing is evaluated as padding."""
        batch = self.machine.batch
        whole = len(points) // batch * batch
        parts = [*points[:whole].reshape(-1, batch, points.shape[1]), *points[whole:, None]]
        return np.concatenate([np.asarray(self.programs["values", len(part)](data, part)) for part in parts])

    def _data_on_host(self, instance: int) -> Data:
        # Arrays of JAX's own CPU device pass through the host to reach ours.
        with self.precision():
            return jax.device_put(jax.device_get(self.data(instance)), on_host())
