"""The time that a call has spent searching."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    """It stops while code compiles, or a short time limit would be over before the first generation."""

    def __init__(self) -> None:
        self._start = time.monotonic()

    def now(self) -> float:
        return time.monotonic() - self._start

    @contextmanager
    def stopped(self) -> Iterator[None]:
        before = self.now()
        try:
            yield
        finally:
            self._start = time.monotonic() - before
