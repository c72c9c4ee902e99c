"""A write replaces a regular file whole, or changes nothing."""

import os
import stat

import pytest

from umoea_jax.support import files
from umoea_jax.support.files import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs pipes, and folders that can be synced")


@pytest.mark.parametrize(("refusals", "contents"), [(2, b"new"), (99, b"old")])
def test_a_file_that_a_reader_holds_open_as_on_windows(tmp_path, monkeypatch, refusals, contents):
    attempts = []

    def replace(draft, target, replace=os.replace):
        attempts.append(draft)
        if len(attempts) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    path = tmp_path / "file"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(files, "_PAUSES", (0, 0, 0))
    if contents == b"new":
        write_atomically(path, b"new")
    else:
        with pytest.raises(PermissionError, match="file"):
            write_atomically(path, b"new")
    assert path.read_bytes() == contents
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_the_file_is_synced_before_the_rename_and_its_folder_after(tmp_path, monkeypatch):
    path = tmp_path / "file"
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.exists()))
    )
    write_atomically(path, b"new")
    assert synced == [(False, False), (True, True)]


@posix
@pytest.mark.parametrize("name", ["pipe", "link"])
def test_a_pipe_is_never_replaced(tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    with pytest.raises(OSError, match="regular file"):
        write_atomically(tmp_path / name, b"new")
    assert (tmp_path / name).is_fifo()
