"""The polish of a black box sends differences along with a probe."""

import math

import numpy as np
import pytest

from umoea_jax import Problem, minimize
from umoea_jax.host import courses, lookahead
from umoea_jax.runtime import black_box

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def rounds_of_the_polish_alone(monkeypatch):
    monkeypatch.setattr(courses, "may_overlap", lambda *_: False)


def valley(x):
    return ((x[..., :-1] - 1) ** 2 + 10 * (x[..., 1:] - x[..., :-1] ** 2) ** 2).sum(-1) + 1


def solve(**options):
    """The result, and the points of each round."""
    rounds = []

    def simulate(x):
        rounds.append(x.copy())
        return valley(x)

    problem = Problem.black_box(simulate, [-4] * 6, 4, vectorized=True)
    return minimize(problem, max_evals=1500, **options), rounds


def wasted_probes(rounds):
    """Rounds of a probe and two differences that the other four do not follow."""
    sizes = [len(points) for points in rounds]
    return [place for place, size in enumerate(sizes[:-1]) if size == 3 and sizes[place + 1] != 4]


def test_four_workers_would_be_busy_and_every_call_is_counted(monkeypatch):
    def busy_workers(rounds):
        return sum(map(len, rounds)) / sum(math.ceil(len(points) / 4) for points in rounds)

    result, rounds = solve(seeds=3)
    assert len(np.concatenate(rounds)) == result.evals.sum()
    assert (result.evals <= 1500).all()
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert 0 < 2 * len(wasted_probes(rounds)) < 0.03 * result.evals.sum()
    monkeypatch.setattr(lookahead.RunAhead, "_is_in_stride", lambda *_: False)
    assert busy_workers(rounds) > max(3, 1.05 * busy_workers(solve(seeds=3)[1]))


@pytest.mark.usefixtures("trusting", "at_a_prompt")
def test_a_run_stopped_around_such_a_probe_resumes_to_the_same_bits(tmp_path, monkeypatch, assert_same_runs):
    problem = Problem.black_box(valley, [-4] * 6, 4)
    unbroken, rounds = solve()
    starts = np.cumsum([0, *map(len, rounds)])
    wasted = wasted_probes(rounds)[0]
    used = next(place for place in range(len(rounds)) if [*map(len, rounds[place : place + 2])] == [3, 4])
    stops = {*range(starts[used], starts[used] + 8), *range(starts[wasted], starts[wasted] + 4)}
    calls = []

    def interrupted(problem, points, call=black_box.call_here):
        if len(calls) in stops:
            stops.remove(len(calls))
            raise KeyboardInterrupt
        calls.append(points)
        return call(problem, points)

    monkeypatch.setattr(black_box, "call_here", interrupted)
    while stops:
        with pytest.warns(UserWarning, match="interrupted"):
            stopped = minimize(problem, max_evals=1500, checkpoint=tmp_path / "c")
        assert stopped.best.evals == len(calls)
    assert_same_runs(minimize(problem, max_evals=1500, checkpoint=tmp_path / "c"), unbroken)
    np.testing.assert_array_equal(np.concatenate(calls), np.concatenate(rounds))
