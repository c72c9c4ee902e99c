"""Ctrl-C and SIGTERM, held back until they can lose nothing."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_SIGACTION_BYTES = 512  # more than the C struct takes on any system


class Interrupt:
    """Within `with`, a signal waits for `check` or `during`, which raise KeyboardInterrupt.

    A second Ctrl-C is raised wherever it falls. SIGTERM is delivered again on leaving, when the work has been
    saved. A program's own handler of Ctrl-C, or a thread other than the main one, is left alone.
    """

    def __init__(self) -> None:
        self.is_terminated = False
        self._pending = False
        self._welcome = False
        self._undo = ExitStack()

    def __enter__(self) -> Interrupt:
        if not _in_main_thread():
            return self
        self._undo.enter_context(sigterm_postponed(self._handle_sigterm))
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle_ctrl_c)
            self._undo.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def check(self) -> None:
        if self._pending:
            raise KeyboardInterrupt

    def during(self, work: Callable[[*Ts], T], *arguments: *Ts) -> T:
        """Do work that may take long, and that is safe to break off."""
        self._welcome = True
        try:
            self.check()
            return work(*arguments)
        finally:
            self._welcome = False

    def _handle_ctrl_c(self, *_: object) -> None:
        self.check()
        self._stop_soon()

    def _handle_sigterm(self) -> None:
        self.is_terminated = True
        self._stop_soon()

    def _stop_soon(self) -> None:
        self._pending = True
        if self._welcome:
            raise KeyboardInterrupt


@contextmanager
def sigterm_postponed(stop: Callable[[], None]) -> Iterator[None]:
    """A first SIGTERM in here calls `stop`. On leaving, it ends the process or goes to its handler."""
    previous = signal.getsignal(signal.SIGTERM)
    if not _in_main_thread() or previous in (None, signal.SIG_IGN):
        yield
        return
    process = os.getpid()
    received = False

    def handle(*_: object) -> None:
        nonlocal received
        if os.getpid() != process:  # a forked child inherits the handler, and has nothing to save
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
        elif not received:
            received = True
            stop()

    with sigterm_heeded():
        try:
            signal.signal(signal.SIGTERM, handle)
            yield
        finally:
            if signal.getsignal(signal.SIGTERM) is handle:
                signal.signal(signal.SIGTERM, previous)
            if received:
                _deliver_sigterm()


@contextmanager
def sigterm_heeded() -> Iterator[None]:
    """In here SIGTERM does what Python's `signal` module says that it does.

    `jax.distributed.initialize` sets a handler from C++ that only takes a note. Python cannot see that one,
    so the C library is asked for it, to put it back afterwards.
    """
    handler = signal.getsignal(signal.SIGTERM)
    if sys.platform == "win32" or handler is None or not _in_main_thread():
        yield
        return
    sigaction = ctypes.CDLL(None).sigaction
    native = ctypes.create_string_buffer(_SIGACTION_BYTES)
    sigaction(signal.SIGTERM, None, native)
    signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) == handler:
            sigaction(signal.SIGTERM, native, None)


def _deliver_sigterm() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # absent, broken or closed
            stream.flush()
    fatal = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    signal.raise_signal(signal.SIGTERM)
    if fatal:  # the kernel spares a container's first process
        raise SystemExit(128 + signal.SIGTERM)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
