"""Writing a file so that a crash leaves the old contents or the new, never a part."""

import os
import secrets
import shutil
import time
from contextlib import suppress
from pathlib import Path

_PAUSES = (0.01, 0.04, 0.15, 0.3)  # seconds between attempts to replace a file that is in use


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace the file at `path` with `data` in one step, making its folders as needed."""
    check_replaceable(path)
    target = Path(os.path.realpath(path))  # write through a symbolic link, as open() does
    target.parent.mkdir(parents=True, exist_ok=True)
    # Not tempfile: its files are private to their owner, whatever the umask says.
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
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
    """Raise an OSError if something other than a regular file is there. A rename would destroy it."""
    if os.path.isdir(path):
        raise IsADirectoryError(f"{path} is a folder: give the name of a file")
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(f"{path} is a device, pipe or socket: give the name of a regular file")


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
