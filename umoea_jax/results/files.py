"""Writing a file so that a crash leaves the old contents or the new, never a part."""

import hashlib
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import BinaryIO

_PAUSES = (0.01, 0.04, 0.15, 0.3)  # seconds between attempts to replace a file that is in use
_claims: set[BinaryIO] = set()


def write_atomically(path: str | os.PathLike[str], data: bytes, private: bool = False) -> None:
    """Replace the file at `path` with `data` in one step, making its folders as needed.

    Only its owner can read a new file that is `private`. One that is there keeps its permissions.
    """
    check_replaceable(path)
    target = Path(os.path.realpath(path))  # write through a symbolic link, as open() does
    target.parent.mkdir(parents=True, exist_ok=True)
    # Not tempfile: its files are private to their owner, whatever the umask says.
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if private else 0o666)) as file:
            with suppress(OSError):  # it is new, or the disk has no permissions, as with FAT and CIFS
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


def check_replaceable(path: str | os.PathLike[str]) -> None:
    """Raise an OSError unless a file could be written in place there. A rename would not ask."""
    check_regular(path)
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise PermissionError(f"{path} is read-only: choose another path, or make it writable")


def check_regular(path: str | os.PathLike[str]) -> None:
    if os.path.isdir(path):
        raise IsADirectoryError(f"{path} is a folder: give the name of a file")
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(f"{path} is a device, pipe or socket: give the name of a regular file")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Raise a BlockingIOError if another job is using the file. The system ends a dead job's claim."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    lock = Path(f"{os.path.realpath(path)}.lock")
    while True:
        with lock.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BlockingIOError(
                    f"another job is using {path}: wait for it, or choose another"
                ) from None
            except OSError:  # some network disks have no locks
                pass
            if os.fstat(file.fileno()).st_nlink:  # else its last holder has just removed it
                _claims.add(file)
                try:
                    yield
                finally:
                    _claims.discard(file)
                    lock.unlink(missing_ok=True)
                return


def _drop_claims() -> None:
    """A forked child would hold its parent's claims, even after the parent has died."""
    while _claims:
        _claims.pop().close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_claims)


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses for as long as a reader, such as a virus scanner, has the target open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            os.replace(draft, target)
            return
        time.sleep(pause)
    os.replace(draft, target)


def _sync_folder(folder: Path) -> None:
    """Make the rename outlast a power cut. Windows and some network file systems have no way to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@cache
def source_files() -> dict[str, bytes]:
    """The source of both packages by path, such as "umoea_jax/api/run.py", as it was when first asked for."""
    root = Path(__file__).parents[2]
    paths = [
        path for package in ("umoea_jax", "problems_jax") for path in sorted((root / package).rglob("*.py"))
    ]
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in paths}


@cache
def source_hash() -> bytes:
    """A version number would miss a change in a checkout."""
    return hashlib.sha256(b"".join(source_files().values())).digest()
