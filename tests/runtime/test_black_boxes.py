"""Functions that are called on the host, and the ask/tell object that shares their core."""

import os
import traceback
import warnings

import jax
import numpy as np
import pytest

from umoea_jax import Optimizer, PrecisionWarning, Problem, minimize, minimize_batch
from umoea_jax.evaluation import ask_tell


def distance(x, centre):
    return ((x - centre) ** 2).sum(-1)


@pytest.fixture
def box(corner):
    return lambda objective=distance, **options: corner(
        kind=Problem.black_box, objective=objective, **options
    )


@pytest.mark.parametrize(("vectorized", "workers"), [(True, 1), (False, 2), (True, 2)])
def test_every_way_of_calling_makes_the_same_run(box, quick, assert_same_runs, tmp_path, vectorized, workers):
    def logged(x, centre):
        with open(tmp_path / str(os.getpid()), "a") as log:
            log.write("." * len(np.atleast_2d(x)))
        return ((x - centre) ** 2).sum(-1)

    result = quick(box(logged, ineq=lambda x, _: x.sum(-1) - 2, vectorized=vectorized, workers=workers))
    assert_same_runs(result, quick(box()))
    calls = {int(log.name): len(log.read_text()) for log in tmp_path.iterdir()}
    assert sum(calls.values()) == result.best.evals == 2000
    assert (os.getpid() in calls) == (workers == 1)


def test_a_black_box_gets_numpy_points_of_its_own_and_its_args_untouched(box, quick, assert_same_runs):
    args = {"centre": 2.0, "kinds": set()}

    def careless(x, given):
        assert given is args
        given["kinds"].add((type(x), x.dtype.name, jax.enable_x64.value))
        x -= given["centre"]
        return (x**2).sum()

    assert_same_runs(quick(box(careless, p=args)), quick(box()))
    assert args["kinds"] == {(np.ndarray, "float64", False)}


def test_a_target_ends_the_calls_at_once(box, quick):
    calls = []
    result = quick(box(lambda x, p: calls.append(x) or distance(x, p)), target=2.5)
    assert result.best.status == "target"
    assert len(calls) == result.best.evals
    assert [distance(x, 2) <= 2.5 and x.sum() <= 2 for x in calls] == [False] * (len(calls) - 1) + [True]


def test_a_time_limit_leaves_every_run_a_real_point(box, quick):
    calls = []
    result = quick(box(lambda x, p: calls.append(x) or distance(x, p)), seeds=3, time_limit=1e-9)
    assert result.status.tolist() == ["time limit"] * 3
    assert result.x.tolist() == np.array(calls).tolist()


def test_a_batch_of_black_boxes(box, quick, assert_same_runs):
    results = minimize_batch(box(), [0.5, 3.0], algorithm="paper", max_evals=2000)
    for result, p in zip(results, [0.5, 3.0], strict=True):
        assert_same_runs(result, quick(box(p=p)))


@pytest.mark.parametrize("failure", [ZeroDivisionError("no mesh"), StopIteration()])
def test_an_exception_brings_its_traceback_its_point_and_the_progress(box, quick, failure):
    calls = []

    def simulate(x, p):
        calls.append(x)
        if len(calls) == 2251:
            raise failure
        return distance(x, p)

    with pytest.raises(type(failure)) as caught:
        quick(box(simulate), seeds=3)
    error = caught.value
    assert error is failure
    assert traceback.extract_tb(error.__traceback__)[-1].name == "simulate"
    assert error.x.tolist() == calls[-1].tolist()
    assert str(calls[-1][0]) in error.__notes__[0]
    assert error.result.status.tolist() == ["budget", "error"]
    assert error.result.evals.tolist() == [2000, 250]
    assert error.result.f[1] == min(distance(x, 2) for x in calls[2000:-1] if x.sum() <= 2)


@pytest.mark.parametrize("portable", [True, False])
def test_an_exception_in_a_worker(box, quick, portable):
    class SolverError(Exception):
        def __init__(self, step, reason):
            super().__init__(f"{reason} at step {step}")

    def simulate(x, p):
        if abs(x - 1).max() < 0.1:
            raise ArithmeticError("diverged") if portable else SolverError(3, "diverged")
        return ((x - p) ** 2).sum()

    with pytest.raises(ArithmeticError if portable else SolverError, match="diverged") as caught:
        quick(box(simulate, ineq=lambda x, _: x.sum() - 2, workers=2))
    assert abs(caught.value.x - 1).max() < 0.1
    assert "in simulate" in "".join(traceback.format_exception(caught.value))
    assert caught.value.result.best.status == "error"


def test_the_number_of_constraints_must_not_change(box, quick):
    with pytest.raises(ValueError, match="1 inequalities and 0 equalities at first, but now 2") as caught:
        quick(box(ineq=lambda x, _: x if x[0] < -3 else x[0]), x0=[0, 0])
    assert caught.value.result.best.evals > 0


def test_a_vectorised_function_that_returns_columns_is_refused(box, quick):
    with pytest.raises(ValueError, match=r"a row for each of 100 points, not shape \(2, 100\)"):
        quick(box(ineq=lambda x, _: x.T, vectorized=True))


def test_float32_values_are_warned_of_unless_they_are_exact(box, quick):
    with pytest.warns(PrecisionWarning) as heard:
        quick(box(lambda x, p: np.float32(distance(x, p))))
    assert [warning.filename for warning in heard] == [__file__]
    with warnings.catch_warnings(action="error"):
        quick(box(lambda x, p: np.float32(distance(x, p) // 1 / 4)))


def test_new_seeds_bounds_and_functions_compile_nothing(box, quick, compilations):
    quick(box())
    compilations.clear()
    quick(box(lambda x, _: x[0], lower=[0, 1], p="other"), seeds=[8], x0=[2, 2], target=-1)
    assert not compilations


def tell_all(optimizer):
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(distance(x, 2), x.sum(1) - 2)
    return optimizer.result()


@pytest.fixture
def optimizer():
    return Optimizer([-4, -4], 4, algorithm="paper", max_evals=2000)


def test_ask_and_tell_make_the_run_of_minimize(box, assert_same_runs):
    result = tell_all(Optimizer([-4, -4], 4, seed=5, x0=[3, 3], max_evals=6000))
    assert_same_runs(result, minimize(box(), seeds=[5], x0=[3, 3], max_evals=6000))
    assert result.best.f == pytest.approx(2)


def test_mistakes_in_telling_lose_nothing(optimizer, box, quick, assert_same_runs):
    with pytest.raises(RuntimeError, match="before the first tell"):
        optimizer.result()
    with pytest.raises(RuntimeError, match="ask for points"):
        optimizer.tell([1.0])
    optimizer.ask()[:] = 0
    x = optimizer.ask()
    with pytest.raises(ValueError, match="each of the 100 points"):
        optimizer.tell(distance(x, 2)[1:], x.sum(1) - 2)
    optimizer.tell(distance(x, 2).tolist(), (x.sum(1) - 2).tolist())
    with pytest.raises(RuntimeError, match="ask for points"):
        optimizer.tell(distance(x, 2), x.sum(1) - 2)
    assert (optimizer.result().best.status, optimizer.result().best.evals) == ("unfinished", 100)
    with pytest.raises(ValueError, match="must not change"):
        optimizer.tell(distance(optimizer.ask(), 2))
    assert_same_runs(tell_all(optimizer), quick(box()))
    with pytest.raises(RuntimeError, match="over"):
        optimizer.ask()


@pytest.mark.parametrize("nth", [1, 2, 5])
def test_ask_and_tell_go_on_after_ctrl_c(optimizer, box, quick, assert_same_runs, monkeypatch, nth):
    expected, take, calls = quick(box()), ask_tell.AskTell._take, iter(range(1, 99))

    def interrupted(*arguments, **options):
        if next(calls) == nth:
            raise KeyboardInterrupt
        take(*arguments, **options)

    monkeypatch.setattr(ask_tell.AskTell, "_take", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tell_all(optimizer)
    assert_same_runs(tell_all(optimizer), expected)


def test_ask_gives_named_variables():
    x = Optimizer({"a": 0, "b": 2}, {"a": 1, "b": 3}, algorithm="paper", max_evals=2000).ask()
    assert x["a"].shape == x["b"].shape == (100,)
    assert x["a"].max() <= 1 < 2 <= x["b"].min()


def test_a_vectorised_function_with_a_large_budget_gets_wide_generations():
    sizes = []
    problem = Problem.black_box(lambda x: sizes.append(len(x)) or x.sum(1), [0, 0], 1, vectorized=True)
    minimize(problem, max_evals=20_000, target=2)
    assert sizes == [80]
