"""A process that makes one call at a time. It imports neither JAX nor the solver, and so starts quickly."""

from __future__ import annotations

import gc
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from joblib.externals.loky.backend import get_context

from umoea_jax.evaluation.processes import Supervisor, end_with_descendants

LOST = "lost"  # the kind of a call that could not be made, through no fault of the function's
_POLL_SECONDS = 0.05
_EXIT_SECONDS = 1.0  # for an idle worker to close its files
_X64 = "JAX_ENABLE_X64"
_starting = threading.Lock()


class Returned(NamedTuple):
    """How a call ended: with what each function returned, or with an error and its kind."""

    outputs: list[object] | None
    kind: str = ""
    error: BaseException | None = None


class Payload(NamedTuple):
    """The user's functions, with those settings of the caller's that change what they compute."""

    functions: Sequence[Callable[..., object]]
    extra: tuple[object, ...]
    x64: bool
    numpy_errors: dict[str, Any]

    def pack(self) -> bytes:
        # JAX's arrays must be unpickled in their own precision.
        return bytes([self.x64]) + cloudpickle.dumps(self)

    @staticmethod
    def is_x64(packed: bytes) -> bool:
        return bool(packed[0])

    @staticmethod
    def unpack(packed: bytes) -> Payload:
        with _precision(Payload.is_x64(packed)):
            return pickle.loads(packed[1:])

    def call(self, arguments: bytes) -> bytes:
        """From each function's x to the reply, both pickled."""
        try:
            with _precision(self.x64), np.errstate(**self.numpy_errors):
                pairs = zip(self.functions, pickle.loads(arguments), strict=True)
                outputs = [function(x, *self.extra) for function, x in pairs]
                return cloudpickle.dumps(Returned(_on_host(outputs)))
        except BaseException as error:
            return _raised(error)


class Worker:
    """Its process starts when first needed, and again after a call has ended it.

    It is loky's, but in no executor: that would replace it, unknown to the supervisor, once its memory grew.
    """

    def __init__(self, supervisor: Supervisor, environment: dict[str, str]) -> None:
        self._supervisor = supervisor
        self._environment = environment
        self._process: multiprocessing.process.BaseProcess | None = None
        self._model: bytes | None = None
        self.is_cancelled = False  # set from another thread, to break off a call

    def call(self, model: bytes, arguments: bytes, timeout: float | None) -> Returned:
        """The `timeout` starts once the process has the model."""
        try:
            if self._process is None or not self._process.is_alive():
                self._start(Payload.is_x64(model))
            if self._model is not model:
                loaded = self._exchange(b"M" + model, math.inf)
                if loaded.error:
                    return loaded
                self._model = model
            return self._exchange(b"C" + arguments, timeout or math.inf)
        except TimeoutError:
            self._end()
            return Returned(None, "timed out", TimeoutError(f"the call took more than {timeout} s"))
        except (EOFError, ConnectionError):
            return Returned(None, "died", RuntimeError(f"the call ended its process ({self._cause()})"))

    def close(self) -> None:
        if self._process is not None:
            self._pipe.close()
            self._await_exit(_EXIT_SECONDS)
            self._end()

    def _start(self, x64: bool) -> None:
        self._end()
        context = get_context("loky")
        environment = self._environment | {_X64: str(int(x64))}
        with _starting:
            # A cluster's worker may be a daemon, which Python forbids to have children lest they outlive it.
            vars(multiprocessing.current_process())["_config"].pop("daemon", None)
            self._pipe, other_end = context.Pipe()
            process = context.Process(target=_serve, args=(other_end,), env=environment)
            process.start()
        other_end.close()
        self._supervisor.watch(process.pid)
        self._process = process

    def _exchange(self, message: bytes, timeout: float) -> Returned:
        assert self._process is not None
        self._pipe.send_bytes(message)
        end = time.monotonic() + timeout
        while not self._pipe.poll(min(_POLL_SECONDS, max(0, end - time.monotonic()))):
            if self.is_cancelled or time.monotonic() >= end:
                raise TimeoutError
            if not (self._process.is_alive() or self._pipe.poll()):  # its children may hold the pipe open
                raise EOFError
        return read_reply(self._pipe.recv_bytes())

    def _cause(self) -> str:
        assert self._process is not None
        self._await_exit(_EXIT_SECONDS)
        code = self._process.exitcode
        self._end()
        if code is not None and code < 0:
            return f"signal {-code}: {signal.strsignal(-code)}"
        return f"exit code {code}"

    def _await_exit(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while self._process and self._process.is_alive() and time.monotonic() < end:
            time.sleep(0.002)

    def _end(self) -> None:
        if self._process is not None and self._process.pid is not None:
            end_with_descendants(self._process.pid)
            self._process.join()
            self._supervisor.release(self._process.pid)
            self._pipe.close()
        self._process = None
        self._model = None


def call_anywhere(
    task: int, model: bytes, arguments: bytes, timeout: float | None, guarded: bool
) -> tuple[int, bytes]:
    """On a cluster's worker. A `guarded` call gets a process of its own, which it can lose."""
    if not guarded:
        try:
            return task, Payload.unpack(model).call(arguments)
        except Exception as error:  # `call` itself raises none
            return task, _not_loaded(error)
    supervisor = Supervisor()
    worker = Worker(supervisor, {})
    try:
        returned = worker.call(model, arguments, timeout)
    finally:
        worker.close()
        supervisor.close()
    return task, cloudpickle.dumps(returned._replace(error=returned.error and _portable(returned.error)))


def read_reply(reply: bytes) -> Returned:
    try:
        return pickle.loads(reply)
    except Exception as error:
        error.add_note("What the call returned or raised in its worker could not be read here.")
        return Returned(None, "raised", error)


def _serve(pipe: Connection) -> None:
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()  # out of the reach of Ctrl-C, and at the head of whatever the calls start
    gc.freeze()  # the solve waits for this process to end, which then need not sweep its imports
    with suppress(EOFError, ConnectionError):
        while message := pipe.recv_bytes():
            if message.startswith(b"M"):
                try:
                    model = Payload.unpack(message[1:])
                    reply = pickle.dumps(Returned([]))
                except BaseException as error:
                    reply = _not_loaded(error)
            else:
                reply = model.call(message[1:])
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            pipe.send_bytes(reply)


def _precision(x64: bool) -> AbstractContextManager[object]:
    """JAX takes a second to import, which a model without it is spared if the environment has the setting."""
    if "jax" not in sys.modules and os.environ.get(_X64, "0") == str(int(x64)):
        return nullcontext()
    import jax

    return jax.enable_x64(x64)


def _on_host(output: Any) -> Any:
    """With NumPy's arrays for JAX's, which a reader in another precision would round."""
    if type(output) in (list, tuple):
        return type(output)(map(_on_host, output))
    if type(output) is dict:
        return {key: _on_host(value) for key, value in output.items()}
    return (
        np.asarray(output)
        if "jax" in sys.modules and isinstance(output, sys.modules["jax"].Array)
        else output
    )


def _not_loaded(error: BaseException) -> bytes:
    """The reply of a worker that cannot unpickle the model. No point is to blame, so nothing is charged."""
    error.add_note("A worker could not load the model. Each needs all the modules that the functions use.")
    return _raised(error, LOST)


def _raised(error: BaseException, kind: str = "raised") -> bytes:
    error.add_note("In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return cloudpickle.dumps(Returned(None, kind, _portable(error)))


class _Rebuilt:
    """Unpickles as an exception of the same class, with text in the place of what cannot travel."""

    def __init__(self, error: BaseException) -> None:
        kind = next(kind for kind in type(error).__mro__ if _travels(kind))
        arguments = tuple(value if _travels(value) else repr(value) for value in error.args)
        attributes = {name: value if _travels(value) else repr(value) for name, value in vars(error).items()}
        self._parts = (kind, arguments, attributes)

    def __reduce__(self) -> tuple[Callable[..., BaseException], tuple[object, ...]]:
        return _rebuild, self._parts


def _rebuild(
    kind: type[BaseException], arguments: tuple[object, ...], attributes: dict[str, object]
) -> BaseException:
    """Without its `__init__`, which may want other arguments than it keeps."""
    error = kind.__new__(kind)
    error.args = arguments
    vars(error).update(attributes)
    return error


def _portable(error: BaseException) -> Any:
    with suppress(Exception):
        copy = pickle.loads(cloudpickle.dumps(error))
        if str(copy) == str(error) and vars(copy).keys() == vars(error).keys():
            return error
    return _Rebuilt(error)


def _travels(value: object) -> bool:
    try:
        pickle.loads(cloudpickle.dumps(value))
    except Exception:  # pickling may raise anything
        return False
    return True
