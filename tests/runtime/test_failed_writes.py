"""A checkpoint that cannot be written costs a warning, and never the solve."""

import errno
import os

import pytest

from umoea_jax import Result
from umoea_jax.cli import main
from umoea_jax.runtime import checkpoint, scheduler
from umoea_jax.studies.experiments.experiment import Experiment


@pytest.fixture
def full_disk(monkeypatch):
    """Save after every small chunk, and fail the writes whose numbers are given."""
    for name in ("_CHUNK_SECONDS", "_SAVE_SECONDS", "_WORK_PER_SAVE"):
        monkeypatch.setattr(scheduler, name, 0)

    def fail(numbers, write=checkpoint.write_atomically):
        writes = []

        def flaky(path, data, private):
            writes.append(data)
            if len(writes) in numbers:
                raise OSError(errno.ENOSPC, "No space left on device")
            write(path, data, private)

        monkeypatch.setattr(checkpoint, "write_atomically", flaky)
        return writes

    return fail


def test_a_later_write_makes_up_for_failed_ones(corner, quick, tmp_path, full_disk, assert_same_runs):
    full_disk({1, 2})
    with pytest.warns(UserWarning, match="cannot write the checkpoint.*No space") as heard:
        result = quick(corner(), checkpoint=tmp_path / "c")
    assert len(heard) == 1
    assert_same_runs(result, quick(corner()))
    assert_same_runs(Result.load(tmp_path / "c"), result)


def test_the_old_file_stays_and_resumes(corner, quick, tmp_path, full_disk, assert_same_runs):
    writes = full_disk(range(2, 10**6))
    with pytest.warns(UserWarning, match="cannot write the checkpoint"):
        result = quick(corner(), checkpoint=tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == writes[0]
    full_disk(())
    assert_same_runs(quick(corner(), checkpoint=tmp_path / "c"), result)


def test_a_study_does_not_report_from_a_file_that_lags(corner, quick, tmp_path, full_disk, assert_same_runs):
    full_disk(range(2, 10**6))
    experiment = Experiment("any", 1, algorithm="paper", runs=8, max_evals=2000, out=tmp_path)
    with pytest.warns(UserWarning, match="cannot write the checkpoint"):
        experiment.solve(corner())
    assert_same_runs(experiment.results["paper"]["problem", 2], quick(corner()))


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_pipe_is_refused_before_any_work(corner, quick, tmp_path, capsys):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="regular file"):
        quick(corner(), checkpoint=tmp_path / "pipe")
    assert main(["solve", "cec2006/g06", "--out", str(tmp_path / "pipe")]) == 1
    assert "regular file" in capsys.readouterr().err
    assert (tmp_path / "pipe").is_fifo()
