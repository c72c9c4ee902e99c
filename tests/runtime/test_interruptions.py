"""Real signals: Ctrl-C keeps the best so far, and a killed job resumes to the same bits."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from umoea_jax import Problem, Result, minimize
from umoea_jax.evaluation import ask_tell
from umoea_jax.runtime import checkpoint, scheduler


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A shell starts background jobs with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def pressing_ctrl_c(function, nth, after=False):
    """The function, with the signal arriving just before or after its nth call."""

    def wrapped(*arguments, **options):
        wrapped.calls += 1
        if wrapped.calls == nth and not after:
            signal.raise_signal(signal.SIGINT)
        value = function(*arguments, **options)
        if wrapped.calls == nth and after:
            signal.raise_signal(signal.SIGINT)
        return value

    wrapped.calls = 0
    return wrapped


@pytest.mark.usefixtures("at_a_prompt")
def test_ctrl_c_in_the_middle_of_a_batch(corner, quick, tmp_path, assert_same_runs):
    points, plain = [], corner(kind=Problem.black_box)
    objective = pressing_ctrl_c(lambda x, p: points.append(x) or plain.objective(x, p), 251)
    with pytest.warns(UserWarning, match="interrupted.* best so far is f = "):
        result = quick(
            corner(kind=Problem.black_box, objective=objective), seeds=2, checkpoint=tmp_path / "c"
        )
    assert (result.best.status, result.best.evals, len(points)) == ("interrupted", 250, 250)
    assert result.best.f == min(plain.objective(x, 2) for x in points if x.sum() <= 2)
    assert_same_runs(quick(plain, seeds=2, checkpoint=tmp_path / "c"), quick(plain, seeds=2))


def test_ctrl_c_before_any_value_is_raised(corner, quick):
    with pytest.raises(KeyboardInterrupt):
        quick(corner(kind=Problem.black_box, objective=pressing_ctrl_c(pytest.fail, 1)))


@pytest.mark.parametrize("after", [False, True])
@pytest.mark.parametrize(
    ("owner", "name", "nth"),
    [
        (ask_tell.AskTell, "answer", 1),
        (ask_tell.AskTell, "answer", 200),
        (ask_tell.AskTell, "_tell", 1),
        (ask_tell.AskTell, "_take", 4),
        (ask_tell.AskTell, "_report", 1),
        (checkpoint, "write_atomically", 1),
    ],
)
@pytest.mark.usefixtures("at_a_prompt")
def test_ctrl_c_at_an_awkward_moment_loses_no_call(
    corner, quick, tmp_path, monkeypatch, assert_same_runs, owner, name, nth, after
):
    calls, plain = [], corner(kind=Problem.black_box)
    counted = corner(kind=Problem.black_box, objective=lambda x, p: calls.append(x) or plain.objective(x, p))
    monkeypatch.setattr(owner, name, pressing_ctrl_c(getattr(owner, name), nth, after))
    with pytest.warns(UserWarning, match="interrupted"):
        result = quick(counted, seeds=2, checkpoint=tmp_path / "c")
    assert result.evals.sum() == Result.load(tmp_path / "c").evals.sum() == len(calls) < 4000
    assert_same_runs(quick(plain, seeds=2, checkpoint=tmp_path / "c"), quick(plain, seeds=2))


@pytest.mark.usefixtures("at_a_prompt")
def test_ctrl_c_while_compiled_runs_are_under_way(corner, quick, tmp_path, monkeypatch, assert_same_runs):
    monkeypatch.setattr(scheduler, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(scheduler, "wait", pressing_ctrl_c(scheduler.wait, 1))
    with pytest.warns(UserWarning, match="interrupted"):
        result = quick(corner(), checkpoint=tmp_path / "c")
    assert "interrupted" in result.status
    np.testing.assert_allclose(result.f, ((result.x - 2) ** 2).sum(1))
    assert_same_runs(quick(corner(), checkpoint=tmp_path / "c"), quick(corner()))


def test_solving_works_off_the_main_thread(corner, quick, assert_same_runs):
    with ThreadPoolExecutor(1) as pool:
        assert_same_runs(pool.submit(quick, corner()).result(), quick(corner()))


# Small chunks, and a pause once a run is well under way, so that the kill finds one unfinished.
DOOMED = """
    import pathlib, sys, time
    from umoea_jax import Problem, minimize
    from umoea_jax.runtime import checkpoint
    from umoea_jax.runtime import scheduler

    def save_and_pause(self, known, save=checkpoint.Checkpoint.save):
        save(self, known)
        if any(p.state and p.outcome.evals > 500 for p in known.values()):
            pathlib.Path("paused").touch()
            time.sleep(600)

    checkpoint.Checkpoint.save = save_and_pause
    scheduler._CHUNK_SECONDS = scheduler._SAVE_SECONDS = scheduler._WORK_PER_SAVE = 0
    functions = lambda x, p: ((x - p) ** 2).sum(-1), lambda x, _: x.sum(-1) - 2
    kind = Problem if sys.argv[1] == "traced" else Problem.black_box
    options = {} if kind is Problem else {"vectorized": True}
    problem = kind(functions[0], [-4, -4], 4, ineq=functions[1], args=2.0, **options)
    minimize(problem, seeds=2, max_evals=6000, checkpoint="c")
"""


@pytest.mark.parametrize("kind", ["traced", "black box"])
def test_a_killed_job_resumes_to_the_same_bits(corner, start_python, tmp_path, assert_same_runs, kind):
    problem = corner() if kind == "traced" else corner(kind=Problem.black_box, vectorized=True)
    solve = partial(minimize, problem, seeds=2, max_evals=6000)
    unbroken = solve()
    process = start_python(DOOMED, kind)
    while not (tmp_path / "paused").exists():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.05)
    process.kill()
    process.wait()
    stored = Result.load(tmp_path / "c")
    assert set(stored.status) == {"unfinished"}
    # One more chunk goes on from the stored state; a restart would be back at its first points.
    step = solve(checkpoint=tmp_path / "c", time_limit=1e-9)
    assert step.evals.max() > stored.evals.max() > 500
    assert_same_runs(solve(checkpoint=tmp_path / "c"), unbroken)
