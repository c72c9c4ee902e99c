"""`record=True`: every call, set against what the functions saw, or give at the same points."""

import pickle

import jax
import numpy as np
import pytest

from umoea_jax import Problem, Result, minimize, minimize_batch


def columns(table, *names):
    return np.transpose([table[name] for name in names])


def assert_is_the_corner(result, is_whole):
    table = result.evaluations
    assert table.columns == ("seed", "call", "f", "violation", "x[0]", "x[1]", "g[0]")
    x = columns(table, "x[0]", "x[1]")
    assert table["f"] == pytest.approx(((x - 2) ** 2).sum(1))
    assert table["g[0]"] == pytest.approx(x.sum(1) - 2)
    assert table["violation"] == np.maximum(table["g[0]"], 0).tolist()
    for seed, evals, f in zip(result.seeds, result.evals, result.f, strict=True):
        own = np.array(table["seed"]) == seed
        calls = np.array(table["call"])[own]
        assert f in np.array(table["f"])[own]
        # A derivative by autodiff costs 2 here, and has no row.
        assert calls[0] == 1 and set(np.diff(calls)) <= ({1} if is_whole else {1, 3, 5})
        assert evals - calls[-1] in ((0,) if is_whole else (0, 2, 4))


@pytest.mark.parametrize("gradients", ["auto", "finite"])
def test_a_jax_problem_makes_the_same_runs_and_lists_their_calls(corner, gradients, assert_same_runs):
    options = {"seeds": [3, 1, 4], "max_evals": 2400, "gradients": gradients}
    result = minimize(corner(), record=True, **options)
    assert_is_the_corner(result, is_whole=gradients == "finite")
    assert_same_runs(result, minimize(corner(), **options))


@pytest.mark.slow
@pytest.mark.parametrize("gradients", ["auto", "finite"])
def test_so_does_a_descent(corner, gradients):
    result = minimize(corner(), seeds=3, algorithm="local", gradients=gradients, record=True)
    assert_is_the_corner(result, is_whole=gradients == "finite")


@pytest.mark.slow
def test_so_does_the_search_on_the_host(corner):
    result = minimize(corner(integer=[True, False]), seeds=2, max_evals=2400, gradients="finite", record=True)
    assert_is_the_corner(result, is_whole=True)


@pytest.mark.slow
def test_a_noisy_problem_lists_each_draw():
    problem = Problem(lambda x, key: (x**2).sum() + 0.1 * jax.random.normal(key), [-1, -1], 1, noisy=True)
    result = minimize(problem, seeds=1, max_evals=3000, algorithm="paper", record=True)
    table = result.evaluations
    assert table["call"] == list(range(1, result.evals[0] + 1))
    assert np.std(table["f"] - (columns(table, "x[0]", "x[1]") ** 2).sum(1)) == pytest.approx(0.1, rel=0.4)


def test_a_black_box_lists_what_it_saw_by_name_and_in_the_users_sign(tmp_path):
    seen = []

    def simulate(x):
        seen.append((x["f"], x["metal"]))
        f = np.nan if x["f"] > 0.8 else x["f"] + (x["metal"] == "=tin")
        return f, {"f": x["f"] - 0.5}, None

    choices = {"metal": ["lead", "=tin"]}
    problem = Problem.black_box(simulate, {"f": 0}, {"f": 1}, choices=choices, maximize=True)
    result = minimize(problem, max_evals=40, record=True)
    table = result.evaluations
    assert table.columns == ("seed", "call", "f", "violation", "x.f", "metal", "g.f")
    assert list(zip(table["x.f"], table["metal"], strict=True)) == seen
    assert table["call"] == list(range(1, 41)) and result.best.f in table["f"]
    assert [row["call"] for row in table.to_records() if np.isnan(row["f"])] == result.failures["call"] != []
    result.save(tmp_path / "night.npz")
    for other in (Result.load(tmp_path / "night.npz"), pickle.loads(pickle.dumps(result))):
        assert other.evaluations.to_csv() == table.to_csv()


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
def test_a_job_that_was_stopped_has_the_record_of_an_unbroken_one(corner, quick, kind, tmp_path):
    options = {"seeds": 2, "record": True, "checkpoint": tmp_path / "job"}
    part = quick(corner(kind=kind), time_limit=1e-6, **options)
    assert 0 < len(Result.load(tmp_path / "job").evaluations) == part.evals.sum() < 4000
    assert (
        quick(corner(kind=kind), **options).evaluations
        == quick(corner(kind=kind), seeds=2, record=True).evaluations
    )
    with pytest.raises(ValueError, match="different record"):
        quick(corner(kind=kind), **options | {"record": False})


def test_each_instance_has_its_own(corner):
    results = minimize_batch(corner(), [2.0, 3.0], seeds=1, max_evals=2000, algorithm="paper", record=True)
    for p, result in zip((2, 3), results, strict=True):
        table = result.evaluations
        assert table["f"] == pytest.approx(((columns(table, "x[0]", "x[1]") - p) ** 2).sum(1))


def test_without_it_the_table_is_empty_and_says_why(corner, quick):
    table = quick(corner(), seeds=1).evaluations
    assert len(table) == 0 and "record=True" in repr(table)


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record": "all"}, "True or False"),
        ({"record": True, "max_evals": 10**7}, "over the limit of 25,000,000"),
    ],
)
def test_bad_input_is_refused_before_any_call(corner, kind, options, message):
    def objective(x, _):
        assert not isinstance(x, np.ndarray)
        return x.sum()

    with pytest.raises(ValueError, match=message):
        minimize(corner(kind=kind, objective=objective), **options)
