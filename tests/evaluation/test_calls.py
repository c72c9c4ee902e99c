"""No call is paid for twice, within a run or across a kill, but for those that check for noise or edits."""

import base64
import itertools
import json
import time

import numpy as np
import pytest
import scipy.optimize

from umoea_jax import Problem, Result, minimize
from umoea_jax.evaluation import memo
from umoea_jax.runtime import checkpoint


def watched(function):
    def wrapped(x, *args):
        wrapped.points.append(tuple(x))
        return function(x, *args)

    wrapped.points = []
    return wrapped


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 700])
def test_a_small_space_is_called_once_and_the_run_ends(budget):
    function = watched(lambda x: ((x - [1, 4, 2.2, 9]) ** 2).sum())
    result = minimize(Problem.black_box(function, [0] * 4, 5, integer=[True] * 4), max_evals=budget)
    assert len(set(function.points)) + 1 == len(function.points) == result.best.evals == (budget or 6**4 + 1)
    assert result.best.status == ("budget" if budget else "exhausted")
    assert result.best.x.tolist() == [1, 4, 2, 5]


@pytest.mark.parametrize(("lower", "upper", "count"), [([0, 0], [2, 3], 13), ([1, 1], [1, 1], 1)])
def test_few_calls_end_when_no_point_is_left(lower, upper, count):
    function = watched(np.sum)
    result = minimize(Problem.black_box(function, lower, upper, integer=[True, True]), max_evals=100)
    assert sorted(set(function.points)) == list(itertools.product(*map(range, lower, np.add(upper, 1))))
    assert (result.best.status, result.best.evals) == ("exhausted", count)


def test_a_search_that_has_converged_calls_nothing_twice(corner, quick):
    function = watched(lambda x, _: x.sum())
    result = quick(corner(kind=Problem.black_box, objective=function, lower=[4 - 1e-13, 4 - 1e-13]))
    assert len(set(function.points)) + 1 == len(function.points) == result.best.evals == 2000


@pytest.mark.parametrize(("algorithm", "budget"), [("united", 30), ("united", 300), ("paper", 2000)])
def test_only_a_constraint_that_passes_or_fails_costs_more_than_one_repeated_call(algorithm, budget):
    def repeats(constraints):
        function = watched(lambda x: (x[0] + x[1], constraints(x), None))
        best = minimize(Problem.black_box(function, [-4, -4], 4), algorithm=algorithm, max_evals=budget).best
        assert best.feasible and np.isnan(best.standard_error)
        assert len(function.points) == best.evals <= budget
        return len(function.points) - len(set(function.points))

    assert repeats(lambda x: 1 - x[0]) == repeats(lambda x: x[1] - 3) == repeats(lambda x: 1 - x.sum()) == 1
    assert 1 < repeats(lambda x: float(x[0] < 1)) <= {30: 7, 300: 20, 2000: 30}[budget]


def test_the_memory_of_calls_is_bounded(corner, quick, monkeypatch, tmp_path):
    monkeypatch.setattr(memo, "_MAX_BYTES", 50_000)
    sizes = []
    add = memo.Memo.add
    monkeypatch.setattr(memo.Memo, "add", lambda self, *a: add(self, *a) or sizes.append(len(self._values)))
    assert quick(corner(kind=Problem.black_box)).best.evals == 2000
    assert 100 < max(sizes) < 300


@pytest.mark.usefixtures("trusting")
def test_a_journal_stands_in_for_a_checkpoint_that_was_never_written(
    corner, tmp_path, monkeypatch, assert_same_runs
):
    problem = corner(kind=Problem.black_box, objective=lambda x, p: print(end="") or ((x - p) ** 2).sum())
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save", lambda *_: False)
        first = minimize(problem, max_evals=30, checkpoint=tmp_path / "c")
    assert [file.name for file in tmp_path.iterdir()] == ["c.calls"]
    with (tmp_path / "c.calls").open("ab") as file:
        file.write(b'\n[0, "", "", [["<i8", [1], "AA')  # as a kill may leave it
    monkeypatch.setattr("umoea_jax.runtime.black_box.call_here", pytest.fail)
    assert_same_runs(minimize(problem, max_evals=30, checkpoint=tmp_path / "c"), first)
    assert [file.name for file in tmp_path.iterdir()] == ["c"]


def test_a_damaged_line_of_the_journal_is_called_again(corner, tmp_path, monkeypatch, assert_same_runs):
    function = watched(lambda x, p: ((x - p) ** 2).sum())
    problem, journal = corner(kind=Problem.black_box, objective=function), tmp_path / "c.calls"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save", lambda *_: False)
        first = minimize(problem, max_evals=30, checkpoint=tmp_path / "c")
    lines = journal.read_text().splitlines()
    fields = json.loads(lines[12])
    fields[3][2][2] = base64.b64encode(np.float64(-1).tobytes()).decode()
    journal.write_text("\n".join([*lines[:12], json.dumps(fields), *lines[13:]]))
    assert_same_runs(minimize(problem, max_evals=30, checkpoint=tmp_path / "c"), first)
    assert function.points[32:] == [function.points[11]]  # after two that check the function


def test_another_problems_journal_is_not_believed(corner, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save", lambda *_: False)
        minimize(corner(kind=Problem.black_box), max_evals=30, checkpoint=tmp_path / "c")
    other = corner(kind=Problem.black_box, objective=lambda x, _: 7.0)
    noted = (tmp_path / "c.calls").read_bytes()
    with pytest.raises(ValueError, match=r"c\.calls holds the calls of another"):
        minimize(other, max_evals=30, checkpoint=tmp_path / "c")
    assert (tmp_path / "c.calls").read_bytes() == noted


def test_few_calls_resume_where_the_arithmetic_differs(corner, tmp_path, monkeypatch):
    function = watched(lambda x, p: ((x - p) ** 4).sum())
    problem = corner(kind=Problem.black_box, objective=function)
    for _ in range(15):
        minimize(problem, max_evals=60, checkpoint=tmp_path / "c", time_limit=1e-9)
    monkeypatch.setattr("umoea_jax.host.surrogate.multistart._FIRST_RADIUS", 0.2999)
    result = minimize(problem, max_evals=60, checkpoint=tmp_path / "c")
    assert result.best.f == pytest.approx(2, abs=1e-6)
    assert len(function.points) <= 60 + 3 * 15  # each resumption tries three


FAULTY = """
    import os, sys, time, zlib
    from umoea_jax import Problem, minimize

    def simulate(x):
        def note(event):
            with open(sys_log, "a") as log:
                log.write(f"{event} {x.tobytes().hex()}\\n")

        note("began")
        luck = zlib.crc32(x.tobytes()) % 100
        if luck < 16:
            note("ended")
            raise ArithmeticError("diverged") if luck < 14 else os._exit(1)
        # The job is killed while every worker waits here, so the test knows just which calls have finished.
        while os.path.exists("hold"):
            note("held")
            time.sleep(60)
        time.sleep(60 if luck < 20 else 0.02)
        note("ended")
        return (x[0] - 2) ** 2 + (x[1] - 2) ** 4, x.sum() - 2, None

    sys_log = sys.argv[1] + ".log"
    problem = Problem.black_box(simulate, [-4, -4], 4, workers=2, on_error="skip", timeout=1.5)
    minimize(problem, max_evals=120, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_faults_and_three_kills_lose_no_call_and_repeat_none(start_python, tmp_path, assert_same_runs):
    def events(kind):
        lines = (tmp_path / "c.log").read_text().splitlines() if (tmp_path / "c.log").exists() else []
        return [line.split()[1] for line in lines if line.startswith(kind)]

    def wait_until(condition):
        while not condition():
            assert process.poll() is None, process.communicate()[0]
            time.sleep(0.01)

    unbroken = start_python(FAULTY.replace('"hold"', '"never"'), "unbroken")
    for calls in (5, 40, 80):
        process = start_python(FAULTY, "c")
        wait_until(lambda calls=calls: len(events("ended")) >= calls)
        held = len(events("held"))
        (tmp_path / "hold").touch()
        wait_until(lambda held=held: len(events("held")) > held)
        time.sleep(0.5)
        process.kill()
        process.wait()
        (tmp_path / "hold").unlink()
    for last in (start_python(FAULTY, "c"), unbroken):
        output = last.communicate()[0]
        assert last.returncode == 0, output

    result = Result.load(tmp_path / "c")
    assert_same_runs(result, Result.load(tmp_path / "unbroken"))
    # With u = 2 − x and v = 2 − y, the optimum has u + v = 2 and 2u = 4v³.
    v = scipy.optimize.brentq(lambda v: 2 * v**3 + v - 2, 0, 2)
    assert result.best.f == pytest.approx((2 - v) ** 2 + v**4, abs=1e-6)
    assert set(result.failures["kind"]) == {"raised", "died", "timed out"}
    assert len(set(events("began"))) + 1 == result.best.evals == 120
    assert len(events("ended")) - len(set(events("ended"))) <= 1 + 3 * 3
