"""Ending a worker together with what it has started, even if the solve itself is killed.

Run as a script, this is the supervisor. It reads "+pid" and "-pid" until its input closes, and then ends the
workers that are left. A thread in the worker would not do, since a call into C can hold the interpreter.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import psutil


def end_with_descendants(pid: int) -> None:
    """A worker leads a process group, which also holds the children that have lost their parents."""
    family = []
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        family = [worker, *worker.children(recursive=True)]
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


class Supervisor:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__], stdin=subprocess.PIPE, bufsize=0, start_new_session=True
        )

    def watch(self, pid: int) -> None:
        self._say(f"+{pid}\n")

    def release(self, pid: int) -> None:
        self._say(f"-{pid}\n")

    def close(self) -> None:
        """Every worker has been ended."""
        with self._lock:
            self._process.kill()
            self._process.communicate()

    def _say(self, line: str) -> None:
        with self._lock, suppress(OSError, ValueError):  # it is gone
            assert self._process.stdin is not None
            self._process.stdin.write(line.encode())


def _guard() -> None:
    watched: set[int] = set()
    for pid in map(int, sys.stdin):
        (watched.add if pid > 0 else watched.discard)(abs(pid))
    for pid in watched:
        end_with_descendants(pid)


if __name__ == "__main__":
    _guard()
