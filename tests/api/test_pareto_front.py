"""Fronts of two and three objectives, against those that can be worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, minimize, pareto_front
from umoea_jax.api.fronts import spacing
from umoea_jax.results import drawing


def outside(x):
    return 1 - (x**2).sum(-1)


def circle(kind=Problem, **options):
    return kind(lambda x: x, [0, 0], [2, 2], **{"ineq": outside} | options)


def assert_undominated(f):
    assert np.all(f[:, None] <= f, axis=2).sum() == len(f)


def test_the_quarter_circle_is_covered_evenly():
    front = pareto_front(circle(name="$5"), points=12, seeds=1, max_evals=2500)
    assert front.f.shape == (12, 2)
    assert front.f.tolist() == front.x.tolist()
    assert (outside(front.x) <= 0).all()
    np.testing.assert_allclose(np.hypot(*front.f.T), 1, atol=1e-9)
    np.testing.assert_allclose(np.degrees(np.arctan2(*front.f.T)), np.linspace(0, 90, 12), atol=0.5)
    assert front.table().columns == ("f[0]", "f[1]", "x[0]", "x[1]")
    assert front.plot(drawing.offscreen_axes()).collections[0].get_offsets().tolist() == front.f.tolist()
    assert "12 points" in str(front)


@pytest.mark.slow
def test_a_broken_front_is_covered_on_both_sides():
    """The line x + y = 1, without 0.3 < x < 0.7."""

    def cut(x):
        return jnp.maximum(1 - x.sum(), jnp.minimum(0.7 - x[0], 0.7 - x[1]))

    front = pareto_front(circle(ineq=cut), points=12, seeds=1, max_evals=1000)
    assert_undominated(front.f)
    np.testing.assert_allclose(front.f.sum(1), 1, atol=1e-6)
    np.testing.assert_allclose(front.f[:, 0], np.r_[0:0.3:6j, 0.7:1:6j], atol=0.03)


@pytest.mark.slow
def test_a_black_box_is_maximised_by_name_and_every_call_is_counted(tmp_path):
    calls = []

    def gains(x, size):
        calls.append(x)
        return [size * x["y"], x["x"]]

    def inside(x, _):
        return x["x"] ** 2 + x["y"] ** 2 - 1

    problem = Problem.black_box(gains, {"y": 0, "x": 0}, 2, ineq=inside, args=1000, maximize=True)
    front = pareto_front(problem, points=4, max_evals=1000, checkpoint=tmp_path)
    assert (len(front), front.evals) == (4, len(calls))
    assert front.f.tolist() == np.c_[1000 * front.x["y"], front.x["x"]].tolist()
    np.testing.assert_allclose(np.hypot(front.x["x"], front.x["y"]), 1, atol=1e-6)
    calls.clear()
    assert pareto_front(problem, points=4, max_evals=1000, checkpoint=tmp_path).table() == front.table()
    assert len(calls) < 100


def test_three_objectives_cover_their_triangle():
    problem = Problem(lambda x: jnp.r_[x, 1 - x.sum()], [0, 0], 1, ineq=lambda x: x.sum() - 1)
    front = pareto_front(problem, points=10, seeds=1, max_evals=2500)
    assert front.f.shape == (10, 3)
    np.testing.assert_allclose(front.f.min(0), 0, atol=1e-6)
    anywhere = np.random.default_rng(0).dirichlet(np.ones(3), 1000)
    # A regular grid of 10 leaves no place further than 0.27 from a point.
    assert np.linalg.norm(anywhere[:, None] - front.f, axis=2).min(1).max() < 0.33


def test_a_target_in_a_wide_gap_lies_on_the_curved_surface():
    known = np.array([(i, j, 12 - i - j) for i in range(13) for j in range(13 - i)], float)
    known /= np.linalg.norm(known, axis=1, keepdims=True)
    known = known[known.sum(1) / np.sqrt(3) < 0.93]  # so a flat lid on the gap is at a radius under 0.93
    target = spacing.unexplored(known, known[:0], 1).places
    assert np.linalg.norm(target) == pytest.approx(1, abs=0.02)


def test_objectives_that_agree_have_one_point_and_an_impossible_problem_none():
    agreeing = Problem(lambda x: jnp.array([x[0], 2 * x[0]]), [0, 0], 2, ineq=outside)
    assert pareto_front(agreeing, seeds=1, max_evals=2500).f.tolist() == [[0, 0]]
    empty = pareto_front(circle(ineq=lambda x: x.sum() + 1), seeds=1, max_evals=2500)
    assert len(empty) == len(empty.table()) == 0
    assert "no feasible point" in str(empty)


def test_a_callback_ends_it_with_the_front_so_far():
    front = pareto_front(circle(), seeds=1, max_evals=2500, callback=lambda front: len(front) > 4)
    assert front.status == "callback"
    assert 4 < len(front) < 30
    assert_undominated(front.f)


def test_a_point_that_is_ahead_by_a_trifle_is_dominated():
    assert spacing.undominated(np.array([[0, 1.7], [1e-9, 1], [1, 0], [1, 0]])).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("objective", "options", "words"),
    [
        (lambda x: x[0], {}, r"two or three values, not shape \(\)"),
        (lambda x: jnp.r_[x, x], {}, r"two or three values, not shape \(4,\)"),
        (lambda x: (x[0], x[1], x[0]), {}, "a tuple of three is read as"),
        (lambda x: x, {"points": 1}, "points must"),
        (lambda x: x, {"time_limit": -1}, "time_limit must"),
    ],
)
def test_bad_input_is_named(objective, options, words):
    with pytest.raises(ValueError, match=words):
        pareto_front(Problem(objective, [0, 0], 1), **options)


def test_minimize_points_here():
    with pytest.raises(ValueError, match="pareto_front"):
        minimize(circle())
