"""A checkpoint goes on with a larger budget or more seeds."""

import shutil
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest

from umoea_jax import Problem, Result, minimize, minimize_batch

SAMPLES = Path(__file__).parents[1] / "results" / "samples"


@pytest.fixture
def valley():
    """A black box that notes its calls."""

    def f(x):
        problem.seen.append(tuple(x))
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    problem = Problem.black_box(f, [-2, -2], [2, 2], ineq=lambda x: x.sum() - 2.5)
    problem.seen = []
    return problem


@pytest.mark.parametrize(
    ("algorithm", "budgets"),
    [
        ("united", (30, 60, 200)),
        ("paper", (2000, 2500)),
        pytest.param("united", (100, 2400, 3000), marks=pytest.mark.slow),
        pytest.param("local", (30, 60), marks=pytest.mark.slow),
    ],
)
def test_a_larger_budget_repeats_no_call(valley, trusting, tmp_path, algorithm, budgets):
    options = {"algorithm": algorithm, "checkpoint": tmp_path / "job", "record": True}
    results = [minimize(valley, max_evals=budget, **options) for budget in budgets]
    last = results[-1]
    assert budgets[-2] < last.evals[0] == len(valley.seen) <= budgets[-1] == last.max_evals
    assert len(valley.seen) - len(set(valley.seen)) == 1  # the call that looks for noise
    assert list(zip(last.evaluations["x[0]"], last.evaluations["x[1]"], strict=True)) == valley.seen
    assert last.evaluations["call"] == list(range(1, last.evals[0] + 1))
    assert (np.diff([result.best.f for result in results]) <= 0).all() and last.best.f < results[0].best.f
    assert (np.diff(last.history.evals) >= 0).all() and last.history.f[0, -1] == last.best.f
    assert Result.load(tmp_path / "job").best.f == last.best.f


def test_a_job_that_is_broken_off_at_each_budget_repeats_only_the_checks(valley, tmp_path):
    for budget, stop in [(60, 25), (100, 70), (100, 85), (150, 999)]:
        result = minimize(
            valley,
            max_evals=budget,
            checkpoint=tmp_path / "job",
            callback=lambda runs, n=stop: runs.evals[0] >= n,
        )
    repeats = sum(count - 1 for count in Counter(valley.seen).values())
    assert result.evals[0] == 150 and len(valley.seen) <= 150 + 3 * 3 and repeats <= 1 + 3 * 3


@pytest.mark.parametrize("version", [2, 3])
def test_a_journal_of_the_smaller_budget_counts(corner, version, tmp_path):
    calls = []
    path = shutil.copy(SAMPLES / f"killed-v{version}.npz", tmp_path)
    journal = Path(shutil.copy(SAMPLES / f"killed-v{version}.npz.calls", tmp_path))
    paid = Result.load(path).best.evals + len(journal.read_text().splitlines()) - 1
    problem = corner(kind=Problem.black_box, objective=lambda x, p: calls.append(x) or ((x - p) ** 2).sum())
    result = minimize(problem, seeds=2, max_evals=100, checkpoint=path)
    assert result.evals.tolist() == [100, 100] and len(calls) == 200 - paid + 2


def test_more_seeds_give_the_runs_of_the_larger_job(corner, tmp_path, assert_same_runs):
    options = {"algorithm": "paper", "max_evals": 2000}
    minimize_batch(corner(), [2.0, 3.0], seeds=[5, 1], checkpoint=tmp_path / "job", **options)
    more = minimize_batch(corner(), [2.0, 3.0], seeds=6, checkpoint=tmp_path / "job", **options)
    for result, whole in zip(more, minimize_batch(corner(), [2.0, 3.0], seeds=6, **options), strict=True):
        assert_same_runs(result, whole)


def test_more_seeds_call_a_black_box_for_those_alone(valley, trusting, tmp_path):
    minimize(valley, seeds=[1], max_evals=30, checkpoint=tmp_path / "job")
    assert minimize(valley, seeds=3, max_evals=30, checkpoint=tmp_path / "job").evals.tolist() == [30] * 3
    assert len(valley.seen) == 90


@pytest.mark.parametrize("version", [2, 3])
def test_a_jax_problem_goes_on_from_an_earlier_format(corner, quick, version, tmp_path):
    path = shutil.copy(SAMPLES / f"traced-finished-v{version}.npz", tmp_path)
    before = Result.load(path)
    after = quick(corner(), seeds=3, max_evals=6000, checkpoint=path)
    assert after.evals.tolist() == [6000] * 3 and (after.f[:2] < before.f).all()
    assert (after.history.f[:2, 0] == before.history.f[:, 0]).all()


def test_a_run_that_ended_by_itself_stays_ended(corner, quick, tmp_path):
    options = {"seeds": 2, "target": 2.5, "checkpoint": tmp_path / "job"}
    before, after = (quick(corner(), max_evals=budget, **options) for budget in (2000, 4000))
    assert set(after.status) == {"target"} and after.evals.tolist() == before.evals.tolist()


def test_a_run_with_no_new_point_left_is_exhausted(trusting, tmp_path):
    problem = Problem.black_box(lambda x: (x[0] - 3) ** 2, [0], [6], integer=True)
    results = [minimize(problem, max_evals=budget, checkpoint=tmp_path / "job") for budget in (8, 50)]
    assert results[-1].status[0] == "exhausted" and results[-1].evals[0] == 8 and results[-1].best.f == 0


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [True, False])
def test_a_noisy_answer_stays_a_mean_of_fresh_draws(is_traced, tmp_path):
    rng = np.random.default_rng(0)
    problem = Problem.black_box(lambda x: (x**2).sum() + 0.1 * rng.normal(), [-1, -1], 1)
    if is_traced:
        problem = Problem(lambda x, key: (x**2).sum() + 0.1 * jax.random.normal(key), [-1, -1], 1, noisy=True)
    for budget in (3000, 3200, 6400):
        best = minimize(
            problem, seeds=1, max_evals=budget, algorithm="paper", checkpoint=tmp_path / "job"
        ).best
        assert abs(best.f - (best.x**2).sum()) < 4 * best.standard_error < 0.1
    assert 5500 < best.evals <= 6400
