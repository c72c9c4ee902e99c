"""What a command sets up before it solves anything."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path


@contextmanager
def solving(float64: bool = True) -> Iterator[None]:
    """A user's arrays keep their digits, and their prints stay off stdout."""
    import jax

    with jax.enable_x64(float64), redirect_stdout(sys.stderr):
        yield


def check_writable(folder: Path) -> None:
    """Refuse now a folder that would otherwise be refused after the work."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"cannot write in {folder}: {existing} is a file")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write in {folder}: {existing} is read-only")
