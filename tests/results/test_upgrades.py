"""What earlier releases stored. Commit 96ee063 wrote the samples of version 2, and d953347 those of 4."""

import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from umoea_jax import Problem, Result, minimize, paper, studies, united
from umoea_jax.members import DE, GA
from umoea_jax.search import algorithm
from umoea_jax.search.algorithm import Algorithm

SAMPLES = Path(__file__).parent / "samples"
CALLS = {
    "traced": (Problem, {"algorithm": "paper", "max_evals": 2000}),
    "black-box": (Problem.black_box, {"max_evals": 80}),
    "changed": (
        Problem.black_box,
        {"algorithm": paper(members=[DE(fixed_probability=0.5)], batch_size=20), "max_evals": 600},
    ),
}
STORED = [*((name, 2) for name in CALLS), ("traced", 3)]


@pytest.fixture
def counted(corner):
    def objective(x, p):
        counted.calls += isinstance(x, np.ndarray)
        return ((x - p) ** 2).sum(-1)

    def counted(kind=Problem.black_box):
        return corner(kind=kind, objective=objective)

    counted.calls = 0
    return counted


@pytest.fixture
def later_release(monkeypatch):
    """One with other generations, and a `paper` with another setting."""
    batch_for = Algorithm.batch_for

    def changed(**changes):
        return replace(paper(cycle=replace(paper().cycle, length=20)), **changes)

    def install():
        monkeypatch.setattr(Algorithm, "batch_for", lambda *call: batch_for(*call) + 4)
        monkeypatch.setitem(algorithm.READY_MADE, "paper", changed)
        return changed

    return install


@pytest.mark.parametrize("version", [2, 3])
def test_a_result_opens_whole(version):
    result = Result.load(SAMPLES / f"traced-result-v{version}.npz")
    assert result.evals.tolist() == [2000, 2000]
    assert result.f == pytest.approx(((result.x - 2) ** 2).sum(1))
    assert result.g[:, 0] == pytest.approx(result.x.sum(1) - 2)
    assert result.history.f[:, -1].tolist() == result.f.tolist()
    assert "2 of 2 feasible" in str(result)


@pytest.mark.parametrize(("name", "version"), STORED)
def test_finished_runs_are_kept(name, version, counted, tmp_path, later_release, assert_same_runs):
    sample = SAMPLES / f"{name}-finished-v{version}.npz"
    path, (kind, options) = Path(shutil.copy(sample, tmp_path)), CALLS[name]
    changed = later_release()
    if name == "changed":
        options = options | {"algorithm": changed(members=[DE(fixed_probability=0.5)], batch_size=20)}
    assert_same_runs(minimize(counted(kind), seeds=2, checkpoint=path, **options), Result.load(sample))
    assert counted.calls <= 3
    assert path.read_bytes() == sample.read_bytes()


@pytest.mark.parametrize(("name", "version"), STORED)
def test_unfinished_runs_go_on_with_the_rest_of_their_budget(name, version, counted, tmp_path):
    path, (kind, options) = shutil.copy(SAMPLES / f"{name}-unfinished-v{version}.npz", tmp_path), CALLS[name]
    before = Result.load(path)
    after = minimize(counted(kind), seeds=2, checkpoint=path, **options)
    assert set(after.status) == {"budget"} and set(options["max_evals"] - after.evals) <= set(range(20))
    assert (after.f <= before.f).all() and after.f == pytest.approx(2, abs=0.02)
    assert (after.history.f[:, 0] == before.history.f[:, 0]).all()
    assert (np.diff(after.history.evals) >= 0).all() and (after.history.f[:, -1] == after.f).all()
    assert kind is Problem or counted.calls == (after.evals - before.evals).sum() + 3


def test_finished_and_new_runs_of_other_shapes_share_a_result(counted, tmp_path, later_release):
    options = {"seeds": 3, "max_evals": 80, "checkpoint": tmp_path / "job"}
    before = minimize(counted(), callback=lambda runs: len(runs) == 2, **options)
    later_release()
    after = minimize(counted(), **options)
    assert after.population.shape[1] > before.population.shape[1]
    assert after.f[0] == before.f[0] and after.f == pytest.approx(2, abs=1e-6)
    assert counted.calls <= 3 * 80 + 3


@pytest.mark.parametrize(
    "other",
    [
        paper(members=[DE(fixed_probability=0.4)], batch_size=20),
        paper(members=[DE()], batch_size=20),
        paper(members=[DE(fixed_probability=0.5), GA()], batch_size=20),
        paper(members=[DE(fixed_probability=0.5)], batch_size=20, scale_constraints=True),
        united(members=[DE(fixed_probability=0.5)], batch_size=20),
        "paper",
    ],
)
def test_other_changes_to_the_algorithm_are_still_refused(other, counted, tmp_path):
    path = shutil.copy(SAMPLES / "changed-finished-v2.npz", tmp_path)
    with pytest.raises(ValueError, match="different algorithm"):
        minimize(counted(), seeds=2, checkpoint=path, algorithm=other, max_evals=600)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_every_journalled_call_counts(version, counted, tmp_path):
    path = shutil.copy(SAMPLES / f"killed-v{version}.npz", tmp_path)
    journal = Path(shutil.copy(SAMPLES / f"killed-v{version}.npz.calls", tmp_path))
    header, *lines = journal.read_text().splitlines()
    assert len(lines) >= 3 and json.loads(header)["follows"]
    paid = Result.load(path).best.evals + len(lines)
    best = minimize(counted(), max_evals=80, checkpoint=path).best
    assert (best.evals, counted.calls) == (80, 80 - paid + 2)
    assert best.f == pytest.approx(2, abs=1e-6)
    assert not journal.exists()


def test_a_record_opens_whole_and_goes_on(counted, tmp_path):
    stored = Result.load(SAMPLES / "recorded-result-v4.npz").evaluations
    assert stored["call"] == [*range(1, 41)] * 2
    assert stored["f"] == pytest.approx((np.subtract([stored["x[0]"], stored["x[1]"]], 2) ** 2).sum(0))
    path = shutil.copy(SAMPLES / "recorded-finished-v4.npz", tmp_path)
    longer = minimize(counted(), seeds=2, max_evals=60, record=True, checkpoint=path).evaluations
    assert tuple(row for row in longer.rows if row[1] <= 40) == stored.rows
    assert len(longer) == 120 and counted.calls == 40 + 3


def test_an_unfinished_search_with_an_equality_opens_whole_and_goes_on(corner, tmp_path):
    path = shutil.copy(SAMPLES / "equality-unfinished-v4.npz", tmp_path)
    before = Result.load(path).best
    assert (before.status, before.evals, before.feasible) == ("unfinished", 503, True)
    assert before.f == pytest.approx(28.34728444) == ((before.x - 2) ** 2).sum()
    assert before.h == pytest.approx(before.x[0] - before.x[1] - 1, abs=1e-12)
    after = minimize(corner(eq=lambda x, _: x[0] - x[1] - 1), seeds=1, max_evals=3000, checkpoint=path).best
    assert after.status == "budget" and 2900 < after.evals <= 3000
    assert after.feasible and after.x == pytest.approx([1.5, 0.5], abs=1e-4)
    assert after.history.f[0] == before.history.f[0]


def test_a_noisy_result_opens_whole_and_is_saved_again_whole(tmp_path):
    stored = Result.load(SAMPLES / "noisy-result-v4.npz")
    stored.save(tmp_path / "again")
    for result in (stored, Result.load(tmp_path / "again")):
        assert result.f.tolist() == [2.111966077960929, 2.150970607266872]
        assert result.standard_error == pytest.approx([0.01231784, 0.01154482])
        assert result.feasible.tolist() == [False, True] and result.evals.tolist() == [600, 600]
        assert result.constraints()["standard_error"] == pytest.approx([0.01252126])
        assert "mean of 64 fresh calls" in str(result)


class Scatter:
    def __init__(self):
        self.seeds = []

    def __call__(self, problem, seed, max_evals, width):
        self.seeds.append(seed)
        for x in np.random.default_rng(seed).uniform(-width, width, (max_evals, 2)):
            problem.evaluate(x)


@pytest.mark.filterwarnings("error")
def test_a_studys_folder_keeps_the_runs_of_other_optimisers_and_goes_on(corner, tmp_path):
    folder, scatter = shutil.copytree(SAMPLES / "study-v4", tmp_path / "study"), Scatter()
    stored = studies.read_results(folder / "algorithms-wide-runs.csv")
    widths = {"wide": 4, "narrow": 2, "new": 1}
    entrants = [studies.External(name, partial(scatter, width=width)) for name, width in widths.items()]
    problem = corner(kind=Problem.black_box, name="corner")
    results = studies.algorithm_study(entrants, problem, runs=2, max_evals=40, out=folder).results
    assert scatter.seeds == [0, 1]
    for name, cells in stored.items():
        assert results[name]["corner", 2].f.tolist() == cells["corner", 2].f.tolist()
