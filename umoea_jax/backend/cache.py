"""Compiled programs on disk, in the user's own cache folder.

The cache only ever saves time: a file that is damaged, foreign or missing is compiled again, and a folder
that cannot be written is done without. Loading a program runs it, so nobody else may be able to write there.
"""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path

from umoea_jax.results.files import source_hash, write_atomically

_MAX_BYTES = 2**29
_SUFFIX = ".program"
_HASH_BYTES = 32


def folder() -> Path | None:
    """Where programs are kept, made if need be; None if the cache is off, or not the user's alone."""
    chosen = os.environ.get("UMOEA_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen == "":
        return None
    try:
        # JAX's own cache may be in a bucket, such as gs://…
        path = Path(chosen if chosen and "://" not in chosen else _users_folder()) / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None


def read(key: str) -> bytes | None:
    if (path := _path(key)) is None:
        return None
    try:
        data = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # the least recently used go first
    program = data[_HASH_BYTES:]
    return program if data[:_HASH_BYTES] == _seal(path, program) else None


def write(key: str, program: bytes) -> None:
    """Two writers of one key each put a whole file in place, and either will do."""
    if (path := _path(key)) is None:
        return
    with suppress(OSError):
        write_atomically(path, _seal(path, program) + program, private=True)
        _prune(path.parent)


def _users_folder() -> str:
    import platformdirs

    return platformdirs.user_cache_dir("umoea-jax", appauthor=False)


def _path(key: str) -> Path | None:
    where = folder()
    return where and where / (hashlib.sha256(source_hash() + key.encode()).hexdigest() + _SUFFIX)


def _seal(path: Path, program: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + program).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where a user's own folders are closed to others
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _prune(where: Path) -> None:
    files = []
    for path in where.glob(f"*{_SUFFIX}"):
        with suppress(FileNotFoundError):  # another process is pruning too
            files.append((path.stat(), path))
    excess = sum(status.st_size for status, _ in files) - _MAX_BYTES
    for status, path in sorted(files, key=lambda file: file[0].st_mtime):
        if excess <= 0:
            break
        path.unlink(missing_ok=True)
        excess -= status.st_size
