"""Simulators that raise, die, hang or return one NaN. Their budgets are small, so nothing compiles."""

import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import psutil
import pytest

from umoea_jax import Problem, Result, minimize
from umoea_jax.evaluation.evaluator import FIRST_CALLS
from umoea_jax.runtime import black_box


def fragile(fault, edge=3.2, log=None):
    """Its optimum is (1, 2), and it fails where x + y is over the edge."""

    def simulate(x):
        if x.sum() > edge:
            if fault == "raised":
                raise ArithmeticError("no mesh")
            if fault == "died":
                os._exit(3)
            if fault == "NaN":
                return np.nan
            if log:
                child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
                (log / f"{os.getpid()} {child.pid}").touch()
            time.sleep(60)
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, x[0] - 5, None

    return simulate


def box(function, **options):
    return Problem.black_box(function, [-2, -2], 2.2, **options)


def assert_ended(log):
    pids = [int(pid) for file in log.iterdir() for pid in file.name.split()]
    assert pids

    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(500):
        if not any(map(is_alive, pids)):
            return
        time.sleep(0.02)
    pytest.fail("a process has been left behind")


@pytest.mark.parametrize("fault", ["raised", "died", "timed out", "NaN"])
def test_a_simulator_that_fails_in_places(fault, tmp_path):
    problem = box(fragile(fault), on_error="skip", timeout=1 if fault == "timed out" else None)
    result = minimize(problem, max_evals=60, x0=[2, 2])
    np.testing.assert_allclose(result.best.x, [1, 2], atol=1e-6)
    failures = result.failures
    assert result.best.evals == 60
    assert (failures["call"][0], failures["x[0]"][0]) == (1, 2)
    assert set(failures["kind"]) == {fault}
    assert np.add(failures["x[0]"], failures["x[1]"]).min() > 3.2
    assert f"{len(failures)} {fault}" in repr(result)
    result.save(tmp_path / "result")
    assert Result.load(tmp_path / "result").failures == failures


@pytest.mark.parametrize("options", [{}, {"on_error": "skip"}])
def test_a_thousand_calls_with_failures(options):
    result = minimize(box(fragile("raised" if options else "NaN"), **options), max_evals=1000)
    np.testing.assert_allclose(result.best.x, [1, 2], atol=1e-6)
    assert len(result.failures) > 0


def test_the_search_learns_to_follow_the_edge_of_a_failing_region():
    result = minimize(box(fragile("NaN", edge=2)), max_evals=200, seeds=3)
    assert np.median(result.f) == pytest.approx(0.5, abs=0.01)


def test_a_run_whose_first_round_fails_still_finds_the_rest_of_the_box(quick):
    for result in (
        minimize(box(fragile("NaN", edge=0)), x0=[[2, 2 - k / 9] for k in range(4)], max_evals=100),
        quick(box(fragile("NaN", edge=0)), x0=[[2, 2 - k / 99] for k in range(100)]),
    ):
        assert result.failures["call"][:4] == [1, 2, 3, 4]
        assert result.best.f == pytest.approx(4.5, abs=0.3)
        assert result.best.evals <= result.max_evals


@pytest.mark.parametrize(
    ("fault", "options", "kind", "words"),
    [
        ("raised", {}, ArithmeticError, "no mesh"),
        ("died", {"workers": 2}, RuntimeError, "exit code 3"),
        ("timed out", {"timeout": 0.5}, TimeoutError, "more than 0.5 s"),
    ],
)
def test_by_default_a_failure_names_its_point_and_the_option(fault, options, kind, words):
    with pytest.raises(kind, match=words) as caught:
        minimize(box(fragile(fault), **options), x0=[[0, 0], [2, 1.5]], max_evals=50)
    assert caught.value.x.tolist() == [2, 1.5]
    assert 'on_error="skip"' in "".join(caught.value.__notes__)
    assert caught.value.result.best.status == "error"


def test_a_solve_that_raised_resumes_with_skip(tmp_path, assert_same_runs):
    options = {"x0": [[0, 0], [2, 2]], "max_evals": 40}
    with pytest.raises(ArithmeticError):
        minimize(box(fragile("raised")), checkpoint=tmp_path / "c", **options)
    skipping = box(fragile("raised"), on_error="skip")
    assert_same_runs(minimize(skipping, checkpoint=tmp_path / "c", **options), minimize(skipping, **options))


@pytest.mark.parametrize(("budget", "calls"), [(100, FIRST_CALLS), (7, 7)])
def test_if_all_the_first_calls_fail_the_first_error_is_shown(budget, calls):
    with pytest.raises(ArithmeticError, match=f"All {calls} calls so far have failed") as caught:
        minimize(box(fragile("raised", edge=-9), on_error="skip"), x0=[1, 1], max_evals=budget)
    assert caught.value.x.tolist() == [1, 1]


def test_a_vectorised_call_takes_no_good_point_down_with_it(assert_same_runs):
    one = fragile("raised")
    many = box(lambda x: [one(point)[0] for point in x], vectorized=True, on_error="skip")
    result = minimize(many, max_evals=40, x0=[2, 2])
    assert np.add(result.failures["x[0]"], result.failures["x[1]"]).min() > 3.2
    assert result.best.f < 1e-10


def test_a_timeout_ends_the_call_and_what_it_started(tmp_path):
    problem = box(fragile("timed out", log=tmp_path), on_error="skip", timeout=1)
    minimize(problem, max_evals=2, x0=[[2, 2], [0, 0]])
    assert_ended(tmp_path)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_time_limit_holds_during_a_hang(workers, tmp_path):
    problem = box(fragile("timed out", log=tmp_path if workers > 1 else None), workers=workers)
    result = minimize(problem, max_evals=50, x0=[[0, 0], [2, 2]], time_limit=2)
    assert result.best.status == "time limit"
    assert result.best.evals <= 3  # had the hang been waited for, it would be counted
    if workers > 1:
        assert_ended(tmp_path)


def test_a_first_call_that_outlasts_the_time_limit_is_an_error(monkeypatch):
    monkeypatch.setattr(black_box, "_FIRST_GRACE_SECONDS", 0.01)
    with pytest.raises(TimeoutError, match="first call"):
        minimize(box(fragile("timed out")), max_evals=50, x0=[2, 2], time_limit=0.01)


@pytest.mark.usefixtures("at_a_prompt")
def test_ctrl_c_holds_during_a_hang(tmp_path):
    def press(_):
        if any(tmp_path.iterdir()):
            signal.raise_signal(signal.SIGINT)

    problem = box(fragile("timed out", log=tmp_path), on_error="skip")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="interrupted"):
            result = minimize(problem, max_evals=50, x0=[[0, 0], [2, 2]], callback=press)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (result.best.status, result.best.evals) == ("interrupted", 1)
    assert_ended(tmp_path)


def test_a_killed_solve_leaves_no_worker_behind(start_python, tmp_path):
    (tmp_path / "log").mkdir()
    process = start_python("""
        import os, subprocess, sys
        from umoea_jax import Problem, minimize

        def simulate(x):
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
            open(f"log/{os.getpid()} {child.pid}", "w").close()
            child.wait()

        minimize(Problem.black_box(simulate, [0], [1], on_error="skip"), max_evals=9)
    """)
    while not any((tmp_path / "log").iterdir()):
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.05)
    process.kill()
    assert_ended(tmp_path / "log")


def test_a_function_that_cannot_leave_the_process_is_still_skipped():
    lock = threading.Lock()

    def simulate(x):
        with lock:
            return fragile("raised")(x)

    with pytest.warns(UserWarning, match="cannot be sent to a worker"):
        assert len(minimize(box(simulate, on_error="skip"), max_evals=20, x0=[2, 2]).failures) > 0
    with pytest.raises(TypeError, match="cannot be sent to a worker"):
        minimize(box(simulate, timeout=5), max_evals=20)


@pytest.mark.parametrize(
    "option",
    [{"on_error": "ignore"}, {"timeout": 0}, {"timeout": "1 min"}, {"timeout": np.nan}, {"noisy": 0.1}],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        box(np.sum, **option)


def test_a_traced_model_that_raises_says_how_to_go_on(corner, quick):
    """The callback stands for diffrax's `max_steps`, which raises through one too."""

    def check(x):
        if np.abs(x - 1).max() < 0.02:
            raise RuntimeError("The maximum number of solver steps was reached")
        return x

    def objective(x, p):
        checked = jax.pure_callback(
            check, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
        )
        return ((checked - p) ** 2).sum()

    with pytest.raises(jax.errors.JaxRuntimeError) as caught:
        quick(corner(objective=objective), seeds=1, max_evals=20_000)
    assert all(words in str(caught.value) for words in ("solver steps", "throw=False", "return NaN"))
    assert caught.value.result.best.status == "error"
    assert caught.value.result.best.evals >= 100
