"""The time that a call has spent searching."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    """It stops while code compiles, or a short time limit would be over before the first generation."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._start = time.monotonic()
        self._held: list[float] = []  # the reading, once for each that has stopped it

    def now(self) -> float:
        with self._lock:
            return self._held[0] if self._held else time.monotonic() - self._start

    @contextmanager
    def stopped(self) -> Iterator[None]:
        with self._lock:
            self._held.append(self.now())
        try:
            yield
        finally:
            with self._lock:
                self._start = time.monotonic() - self._held.pop()
