"""However a call ends, and with no option set, the user learns what it found and can go on."""

import os
import re
import signal
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, minimize, minimize_batch, pareto_front
from umoea_jax.api import ending
from umoea_jax.host.refinement import subproblem

SCRIPT = """
    import itertools, os, signal, sys
    from umoea_jax import Problem, minimize

    def simulate(x, calls=itertools.count(1)):
        if next(calls) == 40:
            {}
        return ((x - 0.5) ** 2).sum() + 3.25

    minimize(Problem.black_box(simulate, [-4, -4], 4), max_evals=50)
    print("went on")
"""


def stopping(function, at, error):
    def wrapped(*arguments):
        wrapped.calls += 1
        if wrapped.calls == at:
            raise error
        return function(*arguments)

    wrapped.calls = 0
    return wrapped


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize(
    ("mishap", "status"),
    [
        ("1 / 0", 1),
        ("sys.exit(7)", 7),
        ("signal.default_int_handler(0, None)", -signal.SIGINT),
        ("signal.raise_signal(signal.SIGTERM)", -signal.SIGTERM),
    ],
)
def test_a_script_stops_and_says_the_best_so_far(start_python, tmp_path, mishap, status):
    process = start_python(SCRIPT.format(mishap), XDG_STATE_HOME=str(tmp_path))
    output = process.communicate()[0]
    assert process.returncode == status and "went on\n" not in output
    f, x = re.search(r"best so far is f = (\S+) at x = \[(.*)\]", output).groups()
    assert (float(f), *map(float, x.split(","))) == pytest.approx((3.25, 0.5, 0.5), abs=1e-4)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def left_behind(monkeypatch, tmp_path):
    """Any search counts as long. It gives the path that an exception says to resume from."""
    monkeypatch.setattr(ending, "_SECONDS_WORTH_KEEPING", 1e-9)
    monkeypatch.setattr("platformdirs.user_state_path", lambda *_, **__: tmp_path)

    def find(error):
        path = Path(re.search(r"same call with checkpoint='(.*)'", "".join(error.__notes__))[1])
        assert os.name != "posix" or not any(
            p.stat().st_mode & 0o077 for p in [path, *path.parent.rglob("*")]
        )
        return path

    return find


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_long_search_leaves_a_private_checkpoint(left_behind, assert_same_runs, error):
    simulate = stopping(lambda x: ((x - 1) ** 4).sum(), 100, error)
    problem = Problem.black_box(simulate, [-4, -4], 4)
    with pytest.raises(error) as caught:
        minimize(problem, seeds=2, max_evals=70)
    assert caught.value.result.evals.tolist() == [70, 29]
    resumed = minimize(problem, seeds=2, max_evals=70, checkpoint=left_behind(caught.value))
    assert simulate.calls == 140 + 1 + 3
    assert_same_runs(resumed, minimize(problem, seeds=2, max_evals=70))


def test_so_does_a_traced_one(left_behind, corner, quick, assert_same_runs):
    with pytest.raises(ZeroDivisionError) as caught:
        quick(corner(), callback=lambda _: 1 / 0)
    assert_same_runs(quick(corner(), checkpoint=left_behind(caught.value)), quick(corner()))


def test_a_batch_has_a_result_for_each_instance():
    simulate = stopping(lambda x, p: (x["y"] - p) ** 2, 30, KeyboardInterrupt)
    problem = Problem.black_box(simulate, {"y": -4}, {"y": 4}, choices={"kind": ["a", "b"]}, args=0.0)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize_batch(problem, [1.0, 2.0, 3.0], max_evals=20)
    assert [result.best.evals for result in caught.value.result] == [20, 9, 0]
    *_, last = results = minimize_batch(problem, [1.0, 2.0, 3.0], max_evals=20, callback=lambda _: True)
    assert (len(results), last.best.status, last.best.feasible) == (3, "callback", False)
    assert np.isnan(last.best.f) and "no run was begun" in str(last) and len(last.table()) == 1


def trade(x):
    return np.array([x[0], (1 + x[1]) / (0.2 + x[0])])


@pytest.mark.parametrize("cut", ["time limit", "error"])
def test_a_front_that_was_cut_short_is_resumed_without_paying_twice(cut, tmp_path, left_behind):
    def front(simulate, **options):
        return pareto_front(Problem.black_box(simulate, [0, 0], 2), points=4, max_evals=30, **options)

    simulate, folder = stopping(trade, 400 * (cut == "error"), OSError), tmp_path / "front"
    if cut == "error":
        with pytest.raises(OSError) as caught:
            front(simulate)
        assert caught.value.result.status == "error"
        folder = left_behind(caught.value)
    else:
        assert front(simulate, checkpoint=folder, time_limit=1e-9).status == "time limit"
    whole = front(simulate, checkpoint=folder)
    assert whole.status == "budget" and whole.f[:, 1] == pytest.approx(1 / (0.2 + whole.f[:, 0]), rel=1e-3)
    assert simulate.calls <= 1.06 * whole.evals


@pytest.mark.slow
def test_every_call_of_a_front_is_guarded():
    def simulate(x, home=os.getpid()):  # noqa: B008
        assert os.getpid() != home, "called outside a worker"
        if x.sum() > 2.5:
            raise ArithmeticError
        return np.array([x[0], 1 + x[1] - x[0]])

    front = pareto_front(Problem.black_box(simulate, [0, 0], 2, on_error="skip"), points=2, max_evals=20)
    assert len(front) == 2 and len(front.failures)
    assert (np.add(front.failures["x[0]"], front.failures["x[1]"]) > 2.5).all()


@pytest.mark.slow
def test_a_time_limit_does_not_wait_for_a_long_step(monkeypatch):
    released, solve = threading.Event(), subproblem.ElasticQp.solve
    monkeypatch.setattr(subproblem.ElasticQp, "solve", lambda *a: released.wait(120) and solve(*a))
    problem = Problem(lambda x: jnp.sum((x - 1) ** 4), [-4] * 2, 4, integer=[True, False])
    try:
        best = minimize(problem, seeds=1, time_limit=1).best
        assert best.status == "time limit" and best.f == pytest.approx(((best.x - 1) ** 4).sum())
    finally:
        released.set()
