"""A write replaces a regular file whole, or changes nothing."""

import os
import stat

import pytest

from umoea_jax.results import files
from umoea_jax.results.files import write_atomically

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


def test_a_disk_that_has_no_permissions(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "chmod", refuse)
    for contents in (b"first", b"second"):
        write_atomically(tmp_path / "file", contents)
    assert (tmp_path / "file").read_bytes() == b"second"


@posix
def test_a_dead_jobs_claim_blocks_nobody_although_its_child_lives(tmp_path, start_python):
    process = start_python("""
        import os, pathlib, time
        from umoea_jax.results.files import claimed
        with claimed(pathlib.Path("job")):
            if not os.fork():
                print(os.getpid(), flush=True)
            time.sleep(60)
    """)
    child = int(process.stdout.readline())
    with pytest.raises(BlockingIOError), files.claimed(tmp_path / "job"):
        pass
    process.kill()
    process.wait()
    with files.claimed(tmp_path / "job"):
        os.kill(child, 9)
    assert not list(tmp_path.iterdir())
