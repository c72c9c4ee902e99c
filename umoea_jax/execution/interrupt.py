"""Ctrl-C, held back until it can lose nothing."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Interrupt:
    """Within `with`, a first Ctrl-C waits for `check` or `during`; a second one is raised wherever it falls.

    A program that handles the signal itself, or a thread other than the main one, is left alone.
    """

    def __init__(self) -> None:
        self._pending = self._welcome = self._installed = False

    def __enter__(self) -> Interrupt:
        in_main = threading.current_thread() is threading.main_thread()
        self._installed = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._installed:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def check(self) -> None:
        if self._pending:
            raise KeyboardInterrupt

    def during(self, work: Callable[..., T], *arguments: Any) -> T:
        """Do work that may take long, and that is safe to break off."""
        self._welcome = True
        try:
            self.check()
            return work(*arguments)
        finally:
            self._welcome = False

    def _handle(self, *_: object) -> None:
        again, self._pending = self._pending, True
        if again or self._welcome:
            raise KeyboardInterrupt
