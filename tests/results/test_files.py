"""Saved results and checkpoints: what is kept, and what is refused and left as it was."""

import io
import json
import pickle
import shutil
from collections import namedtuple
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

from umoea_jax import Problem, Result, minimize, minimize_batch, paper, united

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.npz"


def rewrite(path, drop=None, **changes):
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive.files if name != drop}
    header = json.loads(arrays["header"].tobytes()) | changes
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def test_a_result_comes_back_whole(corner, quick, tmp_path, assert_same_runs):
    result, path = quick(corner(name="Träger"), seeds=[2**60, 1]), tmp_path / "new" / "folder" / "result"
    result.save(path)
    loaded = Result.load(str(path))
    assert_same_runs(loaded, result)
    assert str(loaded) == str(result)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("lower", "names"), [({"b": 0, "a": 0}, ["b", "a"]), (namedtuple("Point", "y x")(0, 0), ["y", "x"])]
)
def test_named_variables_come_back_by_name(quick, path, lower, names):
    result = quick(Problem.black_box(lambda x: 1.0, lower, 1), max_evals=100)
    result.save(path)
    x = Result.load(path).best.x
    assert list(x) == names
    assert list(x.values()) == [result.table()[name][0] for name in names]
    assert jax.tree.leaves(x) == result.history.x[0, -1].tolist()


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


DAMAGE = {
    "empty": lambda data: b"",
    "half": lambda data: data[: len(data) // 2],
    "last byte": lambda data: data[:-1],
    "flipped bit": lambda data: data[:4000] + bytes([data[4000] ^ 1]) + data[4001:],
    "text": lambda data: b"seed,f\n0,1\n",
    "pickle": lambda data: pickle.dumps({"x": 1}),
    "other arrays": lambda data: npz(x=np.zeros(3)),
    "other header": lambda data: npz(header=np.frombuffer(b'{"format": "other"}', np.uint8)),
    "pickled header": lambda data: npz(header=np.array([{}])),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_or_foreign_file_is_named_and_kept(corner, quick, path, damage):
    quick(corner(), checkpoint=path)
    path.write_bytes(data := DAMAGE[damage](path.read_bytes()))
    for read in (Result.load, lambda path: quick(corner(), checkpoint=path)):
        with pytest.raises(ValueError, match=r"cannot read .*runs\.npz"):
            read(path)
    assert path.read_bytes() == data


def test_a_newer_format_asks_for_an_upgrade(corner, quick, path):
    quick(corner()).save(path)
    rewrite(path, version=99)
    with pytest.raises(ValueError, match=r"runs\.npz.*version 99; upgrade"):
        Result.load(path)


def test_saving_spares_an_unfinished_checkpoint_and_a_read_only_file(corner, quick, path):
    result = quick(corner(kind=Problem.black_box), seeds=2, checkpoint=path, callback=lambda _: True)
    data = path.read_bytes()
    with pytest.raises(FileExistsError, match="unfinished job"):
        result.save(path)
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        quick(corner(kind=Problem.black_box), seeds=2, checkpoint=path)
    assert path.read_bytes() == data
    for save, name in [(result.save, "kept.npz"), (result.table().save, "kept.csv")]:
        path.with_name(name).touch(0o444)
        with pytest.raises(PermissionError, match="read-only"):
            save(path.with_name(name))


def test_a_second_job_is_refused_the_same_checkpoint(corner, quick, path):
    def start_another(_):
        with pytest.raises(BlockingIOError, match="another job is using"):
            quick(corner(), checkpoint=path)
        return True

    assert "callback" in quick(corner(), checkpoint=path, callback=start_another).status
    assert set(quick(corner(), checkpoint=path).status) == {"budget"}
    assert list(path.parent.iterdir()) == [path]


def test_a_saved_result_is_no_checkpoint(corner, quick, path):
    quick(corner()).save(path)
    with pytest.raises(ValueError, match=r"runs\.npz.*saved result"):
        quick(corner(), checkpoint=path)


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize(
    ("problem", "call", "what"),
    [
        ({"p": 2.5}, {}, "args"),
        ({"lower": [-4, -3]}, {}, "bounds"),
        ({"integer": [True, False]}, {}, "variables"),
        ({"objective": lambda x, p: abs(x - p).sum()}, {}, "functions"),
        ({"objective": lambda x, p: ((x - p) ** 2).sum() + 1e-6}, {}, "functions"),
        ({"ineq": lambda x, _: x.sum() - 1}, {}, "functions"),
        ({"ineq": None}, {}, "functions"),
        ({}, {"seeds": [20]}, "seeds"),
        ({}, {"max_evals": 1900}, "max_evals"),
        ({"p": 2.5}, {"max_evals": 4000, "seeds": 9}, "args"),
        ({"ineq": None}, {"max_evals": 4000}, "functions"),
        ({}, {"algorithm": paper(batch_size=50)}, "algorithm"),
        ({}, {"x0": [0, 0]}, "x0"),
        ({}, {"target": 0}, "target"),
        ({}, {"dtype": "float32"}, "dtype"),
    ],
)
def test_the_checkpoint_of_another_call_is_named_and_kept(corner, quick, path, kind, problem, call, what):
    quick(corner(kind=kind), checkpoint=path)
    data = path.read_bytes()
    with pytest.raises(ValueError, match=rf"runs\.npz is the checkpoint of another.*different {what}\)"):
        quick(corner(kind=kind, **problem), checkpoint=path, **call)
    assert path.read_bytes() == data


class Plant:
    def __init__(self, settings):
        self.settings = settings

    def __call__(self, x, _):
        return ((x - self.settings["centre"]) ** 2).sum()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda settings: lambda x, _: ((x - settings["centre"]) ** 2).sum(),
        lambda settings: partial(lambda s, x, _: ((x - s["centre"]) ** 2).sum(), settings),
        Plant,
        lambda settings: Plant(settings).__call__,
    ],
)
def test_data_that_a_black_box_holds_is_part_of_the_problem(corner, quick, path, wrap):
    def solve(centre):
        return quick(corner(kind=Problem.black_box, objective=wrap({"centre": centre})), checkpoint=path)

    assert solve(2).best.f == solve(2).best.f
    with pytest.raises(ValueError, match="different functions"):
        solve(3)


def test_a_finished_checkpoint_calls_only_three_stored_points(corner, quick, path, capsys, assert_same_runs):
    problem = corner(kind=Problem.black_box, objective=lambda x, p: print(end=".") or ((x - p) ** 2).sum())
    first = quick(problem, checkpoint=path)
    assert_same_runs(quick(problem, checkpoint=path), first)
    assert_same_runs(Result.load(path), first)
    assert len(capsys.readouterr().out) == 2003


def test_a_black_box_that_was_only_reworded_keeps_its_checkpoint(corner, quick, path, assert_same_runs):
    first = quick(corner(kind=Problem.black_box), checkpoint=path)
    reworded = corner(kind=Problem.black_box, objective=lambda x, p: (x - p) @ (x - p))
    assert_same_runs(quick(reworded, checkpoint=path), first)


def test_a_trace_from_another_jax_is_judged_by_its_stored_points(corner, quick, path, assert_same_runs):
    first = quick(corner(), checkpoint=path)
    rewrite(path, tracer="another", fingerprint="another")
    with pytest.raises(ValueError, match="different functions"):
        quick(corner(objective=lambda x, p: abs(x - p).sum()), checkpoint=path)
    assert_same_runs(quick(corner(), checkpoint=path), first)


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
def test_each_call_under_a_time_limit_goes_on_from_the_last(corner, quick, path, assert_same_runs, kind):
    solve = partial(quick, corner(kind=kind), seeds=2)
    spent = [solve(checkpoint=path, time_limit=1e-9).evals for _ in range(3)]
    assert (np.diff(spent, axis=0) > 0).all()
    assert_same_runs(solve(checkpoint=path), solve())


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize("change", [{"drop": "state.0.1"}, {"engine": "another release"}])
def test_a_run_whose_state_is_of_no_use_goes_on_from_its_best_points(
    corner, quick, path, assert_same_runs, kind, change
):
    solve = partial(quick, corner(kind=kind), seeds=1)
    if kind is not Problem:
        solve(checkpoint=path, callback=lambda runs: runs.evals[0] >= 200)
    *_, before = (solve(checkpoint=path, time_limit=1e-9).best for _ in range(3))
    rewrite(path, **change)
    copy = shutil.copy(path, path.with_name("copy"))
    whole = solve(checkpoint=path)
    assert whole.best.f < before.f and 1900 <= whole.best.evals <= 2000
    kept = whole.best.history.evals <= before.evals - 100
    assert kept.any() and (whole.best.history.f[kept] == before.history.f[kept]).all()
    spent = [solve(checkpoint=copy, time_limit=1e-9).best.evals for _ in range(3)]
    assert (np.diff([before.evals, *spent]) > 0).all()
    assert_same_runs(solve(checkpoint=copy), whole)


def test_a_batch_resumes(corner, path, assert_same_runs):
    solve = partial(minimize_batch, corner(), [0.5, 3.0], seeds=2, algorithm="paper", max_evals=2000)
    assert solve(checkpoint=path, time_limit=1e-9)[1].best.status == "time limit"
    for resumed, unbroken in zip(solve(checkpoint=path), solve(), strict=True):
        assert_same_runs(resumed, unbroken)
    with pytest.raises(ValueError, match="minimize_batch"):
        Result.load(path)


def test_the_sample_result_of_version_1_opens_whole():
    result = Result.load(SAMPLES / "result-v1.npz")
    assert (result.name, result.algorithm, result.max_evals) == ("sample", "paper", 40)
    assert result.seeds.tolist() == [7, 3]
    assert result.status.tolist() == ["budget"] * 2
    n, (a, b) = result.x["n"], result.x["size"].T
    assert result.f.tolist() == (n + a * b).tolist()
    assert result.g[:, 0].tolist() == (1 - a).tolist()
    assert result.h[:, 0].tolist() == (a - b).tolist()
    assert result.history.f[:, -1].tolist() == result.f.tolist()
    assert set(n) <= {1, 2, 3}
    assert "size[1] = " in str(result)


def test_a_result_of_version_1_is_saved_again_whole(path, assert_same_runs):
    old = Result.load(SAMPLES / "result-v1.npz")
    old.save(path)
    assert_same_runs(Result.load(path), old)
    assert str(Result.load(path)) == str(old)


def test_the_sample_result_of_version_2_opens_whole():
    """It maximised (kind == "b") + 2 − (y − 0.75)² with y ≤ 0.5, and failed above y = 0.9."""
    result = Result.load(SAMPLES / "result-v2.npz")
    assert result.maximize and result.seeds.tolist() == [7, 3]
    assert result.status.tolist() == ["converged"] * 2
    assert list(result.best.x.items()) == [("y", pytest.approx(0.5)), ("kind", "b")]
    assert result.f == pytest.approx([2.9375] * 2)
    assert result.history.f[:, -1].tolist() == result.f.tolist()
    assert result.optima()["f"][0] == result.best.f
    assert min(result.failures["y"]) > 0.9
    assert "active   reach" in str(result)


@pytest.mark.parametrize("version", [1, 2])
def test_the_sample_checkpoint_opens_and_resumes(corner, path, version):
    """Its first run has finished, and its second was cut off after 250 evaluations."""
    shutil.copy(SAMPLES / f"checkpoint-v{version}.npz", path)
    stored = Result.load(path)
    assert stored.status.tolist() == ["budget", "unfinished"]
    assert stored.evals.tolist() == [2000, 250]
    problem = corner(kind=Problem.black_box)
    resumed = minimize(problem, seeds=2, algorithm="paper", max_evals=2000, checkpoint=path)
    assert resumed.status.tolist() == ["budget", "budget"]
    assert resumed.history.x[0].tolist() == stored.history.x[0].tolist()
    assert resumed.f.tolist() == ((resumed.x - 2) ** 2).sum(1).tolist()
    np.testing.assert_allclose(resumed.f, 2, atol=0.1)


def test_a_checkpoint_of_version_1_is_known_by_a_changed_united_although_its_episodes_differ(corner, path):
    shutil.copy(SAMPLES / "checkpoint-v1-united.npz", path)
    stored = Result.load(path)
    options = {"seeds": 1, "max_evals": 600, "checkpoint": path}
    problem = corner(kind=Problem.black_box)
    with pytest.raises(ValueError, match="different algorithm"):
        minimize(problem, algorithm=united(batch_size=8, episodes=united().episodes[:2]), **options)
    resumed = minimize(problem, algorithm=united(batch_size=8), **options)
    assert resumed.history.x.tolist() == stored.history.x.tolist()
