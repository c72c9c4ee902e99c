"""The next episode's points fill the rounds of a black box's polish."""

import math

import numpy as np
import pytest

from umoea_jax import Problem, minimize, united
from umoea_jax.host import courses
from umoea_jax.runtime import black_box

pytestmark = pytest.mark.slow


def valley(x):
    return ((x[..., :-1] - 1) ** 2 + 10 * (x[..., 1:] - x[..., :-1] ** 2) ** 2).sum(-1) + 1


def solve(max_evals=1000, **options):
    """The result, and the points of each round."""
    rounds = []

    def simulate(x):
        rounds.append(x.copy())
        return valley(x)

    problem = Problem.black_box(simulate, [-4] * 4, 4, vectorized=True)
    return minimize(problem, max_evals=max_evals, **options), rounds


def solve_in_turn(monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr(courses, "may_overlap", lambda *_: False)
        return solve(**options)


def busy_workers(rounds):
    return sum(map(len, rounds)) / sum(math.ceil(len(points) / 4) for points in rounds)


def polish_starts(rounds):
    """The rounds of four differences that follow a whole generation of eight."""
    return [
        place
        for place in range(1, len(rounds))
        if len(rounds[place - 1]) > 4
        and len(rounds[place]) == 4
        and np.ptp(rounds[place], axis=0).max() < 1e-5
    ]


def test_four_workers_would_be_busy_and_every_call_is_counted(monkeypatch):
    result, rounds = solve(seeds=4)
    assert len(np.concatenate(rounds)) == result.evals.sum()
    assert (result.evals <= 1000).all()
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert busy_workers(rounds) > max(3.3, 1.1 * busy_workers(solve_in_turn(monkeypatch, seeds=4)[1]))


def test_a_head_start_costs_no_call(monkeypatch):
    """The first polish is the same, and so is the next episode's length. Only the order differs."""

    def calls_before_second_polish(rounds):
        return sum(map(len, rounds[: polish_starts(rounds)[1]]))

    _, overlapped = solve()
    _, in_turn = solve_in_turn(monkeypatch)
    assert polish_starts(overlapped)[1] < polish_starts(in_turn)[1]
    assert calls_before_second_polish(overlapped) == calls_before_second_polish(in_turn)


@pytest.mark.parametrize("options", [{"target": 1 + 1e-8}, {"patience": 200}])
def test_a_run_that_may_stop_early_makes_no_call_ahead(options, monkeypatch):
    result, rounds = solve(**options)
    assert result.best.evals < 1000
    np.testing.assert_array_equal(
        np.concatenate(rounds), np.concatenate(solve_in_turn(monkeypatch, **options)[1])
    )


def test_overlapped_polishes_end_on_an_exact_equality():
    """The better basin wins, and its point does not use the equality's band."""

    def simulate(x):
        return 10 * (x[:, 0] ** 2 - 1) ** 4 + x[:, 0] + x[:, 1], None, x[:, 1] - x[:, 0] ** 3

    grid = np.linspace(-2, 2, 2_000_001)
    least = (10 * (grid**2 - 1) ** 4 + grid + grid**3).min()
    result = minimize(Problem.black_box(simulate, [-2, -8], [2, 8], vectorized=True), max_evals=900, seeds=8)
    np.testing.assert_allclose(result.f, least, atol=1e-7)
    assert np.abs(result.h).max() < 1e-8


def test_no_budget_is_passed_wherever_it_ends():
    algorithm = united(batch_size=8)
    for budget in range(20, 520, 13):
        result, rounds = solve(budget, algorithm=algorithm)
        calls = np.concatenate(rounds)
        assert budget - 8 < len(calls) == result.best.evals <= budget
        assert result.best.f == valley(calls).min()
        assert result.status.tolist() == ["budget"]


@pytest.mark.usefixtures("trusting", "at_a_prompt")
def test_a_run_stopped_at_any_call_of_a_polish_resumes_to_the_same_bits(
    tmp_path, monkeypatch, assert_same_runs
):
    problem = Problem.black_box(valley, [-4] * 4, 4)
    unbroken, rounds = solve()
    starts = np.cumsum([0, *map(len, rounds)])
    first = polish_starts(rounds)[0]
    taken_over = next(place for place in range(first, len(rounds)) if len(rounds[place]) == 8)
    stops = {
        *range(starts[first], starts[first] + 12),
        *range(starts[taken_over] - 10, starts[taken_over] + 2),
    }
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
            stopped = minimize(problem, max_evals=1000, checkpoint=tmp_path / "c")
        assert stopped.best.evals == len(calls)
        assert stopped.best.f == valley(np.concatenate(calls)).min()
    assert_same_runs(minimize(problem, max_evals=1000, checkpoint=tmp_path / "c"), unbroken)
    np.testing.assert_array_equal(np.concatenate(calls), np.concatenate(rounds))
