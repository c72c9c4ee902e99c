"""Compiled programs on disk, in the user's own cache folder.

The cache only ever saves time: a file that is damaged, foreign or missing is compiled again, and a folder
that cannot be written is done without. Loading a program runs it, so nobody else may be able to write there.
"""

import ast
import hashlib
import os
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

from umoea_jax.results.files import source_files, write_atomically

_MAX_BYTES = 2**29
_MAX_BYTES_OF_HASHES = 2**12
_SUFFIX = ".program"
_HASH_BYTES = 32
# No program is made in these folders. What they decide reaches one only through its key, or as an argument.
_MAKE_NO_PROGRAM = (
    *(
        f"umoea_jax/{name}/"
        for name in ("api", "cli", "host/refinement", "host/surrogate", "results", "studies")
    ),
    "problems_jax/suites/",
)
# It is read now, so that it is the source of the running code even if the files are edited later.
_SOURCE = tuple(text for name, text in source_files().items() if not name.startswith(_MAKE_NO_PROGRAM))


def folder(name: str = "programs") -> Path | None:
    """Where programs are kept, made if need be; None if the cache is off, or not the user's alone."""
    chosen = os.environ.get("UMOEA_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen == "":
        return None
    try:
        # JAX's own cache may be in a bucket, such as gs://…
        path = Path(chosen if chosen and "://" not in chosen else _users_folder()) / name
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None


def read(key: str) -> bytes | None:
    """The program that this code stored under the key, if there is one."""
    path = _path(key)
    return _read(path) if path else None


def write(key: str, program: bytes) -> None:
    """Two writers of one key each put a whole file in place, and either will do."""
    if path := _path(key):
        _write(path, program, _MAX_BYTES)


def _read(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # the least recently used go first
    program = data[_HASH_BYTES:]
    return program if data[:_HASH_BYTES] == _seal(path, program) else None


def _write(path: Path, program: bytes, most_bytes: int) -> None:
    with suppress(OSError):
        write_atomically(path, _seal(path, program) + program, private=True)
        _prune(path.parent, f"*{path.suffix}", most_bytes)


@cache
def _code_hash(source: tuple[bytes, ...]) -> bytes:
    """A hash of the source without its comments, docstrings and layout.

    Parsing takes a good part of a second, so the hash is kept on disk, under that of the source's bytes.
    """
    where = folder("sources")
    path = where and where / (hashlib.sha256(b"\0".join(source)).hexdigest() + ".hash")
    if path and (found := _read(path)):
        return found
    found = hashlib.sha256("\n".join(map(_code, source)).encode()).digest()
    if path:
        _write(path, found, _MAX_BYTES_OF_HASHES)
    return found


def _code(text: bytes) -> str:
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return ast.dump(tree)


def _users_folder() -> str:
    import platformdirs

    return platformdirs.user_cache_dir("umoea-jax", appauthor=False)


def _path(key: str) -> Path | None:
    where = folder()
    return where and where / (hashlib.sha256(_code_hash(_SOURCE) + key.encode()).hexdigest() + _SUFFIX)


def _seal(path: Path, program: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + program).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where a user's own folders are closed to others
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _prune(where: Path, pattern: str, most_bytes: int) -> None:
    files = []
    for path in where.glob(pattern):
        with suppress(FileNotFoundError):  # another process is pruning too
            files.append((path.stat(), path))
    excess = sum(status.st_size for status, _ in files) - most_bytes
    for status, path in sorted(files, key=lambda file: file[0].st_mtime):
        if excess <= 0:
            break
        path.unlink(missing_ok=True)
        excess -= status.st_size
