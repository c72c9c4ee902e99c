"""What a command sets up before it solves anything."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path


@contextmanager
def solving(float64: bool = True) -> Iterator[None]:
    """Compiled code is kept on disk, a user's arrays keep their digits, and their prints stay off stdout."""
    import jax

    with suppress(RuntimeError):  # no home folder
        chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        if folder := _user_cache() if chosen is None else chosen:
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    with jax.enable_x64(float64), redirect_stdout(sys.stderr):
        yield


def check_writable(folder: Path) -> None:
    """Refuse now a folder that would otherwise be refused after the work."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"cannot write in {folder}: {existing} is a file")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write in {folder}: {existing} is read-only")


def _user_cache() -> str:
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return os.path.join(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "umoea-jax")
