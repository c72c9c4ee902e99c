"""Small matrices on one thread. More are slower, crowd a simulator's workers and decide the last bits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_in_use = threading.RLock()  # the setting is the whole process's, so two threads would restore each other's


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _in_use, _libraries().limit(limits=1):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")
