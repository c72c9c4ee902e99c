"""Kinds of input that trip optimisers, solved with the defaults. Each answer is worked out by hand.

Most kinds vary their `args` and bounds, which compiles nothing more.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import umoea_jax
from umoea_jax import Problem

minimize = partial(umoea_jax.minimize, seeds=2)  # a run takes a second at the default budget


def assert_all_reach(result, x, f, tolerance=1e-6):
    assert result.feasible.all()
    np.testing.assert_allclose(result.f, f, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(result.x, np.broadcast_to(x, result.x.shape), atol=10 * tolerance**0.5)


class Watched:
    """Keeps the points that a black box is called at."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.extend(np.atleast_2d(x).copy())
        return self.function(x.T)


@pytest.mark.parametrize(("least", "side"), [(5, 2), (1e6, 2), (4.0001, 2), (1, 0.001)])
def test_with_no_feasible_point_the_least_violation_is_found_and_named(least, side):
    problem = Problem(
        lambda x, _: x @ x, [0, 0], [side, side], ineq=lambda x, least: least - x[0] * x[1], args=float(least)
    )
    result = minimize(problem)
    assert not result.feasible.any()
    np.testing.assert_allclose(result.x, side, rtol=1e-6)
    np.testing.assert_allclose(result.violation, least - side**2, rtol=1e-6)
    assert "no feasible point" in str(result)
    assert "violated inequality g[0]" in str(result)


def small_ball(centre=7.0, squared_radius=0.06):
    return Problem(
        lambda x, _: jnp.sum(x),
        np.full(6, -50),
        50,
        ineq=lambda x, ball: jnp.sum((x - ball[0]) ** 2) - ball[1],
        args=(centre, squared_radius),
    )


@pytest.mark.slow
def test_a_tiny_budget_gives_a_real_point():
    result = minimize(small_ball(), max_evals=100)
    assert (result.evals <= 100).all()
    np.testing.assert_allclose(result.f, result.x.sum(1), atol=1e-12)
    excess = np.maximum(((result.x - 7) ** 2).sum(1) - 0.06, 0)
    np.testing.assert_allclose(result.violation, excess, atol=1e-12)


@pytest.mark.parametrize(("centre", "step"), [(7.0, 0.1), (-49.0, 0.001), (33.0, 1e-5)])
def test_a_tiny_feasible_region_is_found(centre, step):
    assert_all_reach(minimize(small_ball(centre, 6 * step**2)), centre - step, 6 * (centre - step), 1e-8)


def root_objective(lower, upper):
    return Problem(lambda x: x[0] - 2 * jnp.sqrt(x[0]) + x[1] ** 2, [lower, -1], [upper, 1])


@pytest.mark.parametrize("lower", [-9, -4000])
def test_an_objective_that_is_mostly_nan(lower):
    assert_all_reach(minimize(root_objective(lower, 4)), [1, 0], -1)


def test_an_objective_that_is_always_nan_says_so():
    result = minimize(root_objective(-9, -1))
    assert not result.feasible.any()
    assert "NaN" in str(result)


@pytest.mark.parametrize(("lower", "root"), [(-4, 2.0), (-4000, 2.0), (-4, 0.01), (-4, 3.0)])
def test_a_nan_constraint_is_infeasible(lower, root):
    problem = Problem(
        lambda x, _: x[0] + x[1] ** 2, [lower, -1], [9, 1], ineq=lambda x, r: r - jnp.sqrt(x[0]), args=root
    )
    assert_all_reach(minimize(problem), [root**2, 0], root**2)


@pytest.mark.parametrize("x0", [0.2, [0.2], [0.9], np.float32([0.2]), [[0.2], [0.9]]])
def test_one_variable_started_on_a_bound(x0):
    result = minimize(Problem(lambda x: x[0], [0.2], [0.9]), x0=x0)
    assert result.f.tolist() == [0.2, 0.2]


def watched_box(function, lower, upper, max_evals=3000, **options):
    watched = Watched(function)
    result = minimize(Problem.black_box(watched, lower, upper, **options), seeds=1, max_evals=max_evals)
    return result, np.array(watched.points)


@pytest.mark.parametrize(("lower", "upper", "x"), [(-1, 1, 0.3), (0.1, 0.1, 0.1), (0.5, 0.5 + 1e-15, 0.5)])
def test_a_pinned_variable_never_moves(lower, upper, x):
    result, points = watched_box(lambda x: (x[0] - x[1]) ** 2 + x[1], [lower, 0.3], [upper, 0.3])
    assert (points[:, 1] == 0.3).all()
    assert_all_reach(result, [x, 0.3], (x - 0.3) ** 2 + 0.3)


@pytest.mark.parametrize(
    ("lower", "upper", "cure"),
    [
        (np.inf, np.inf, "None for no bound"),
        (None, -np.inf, "None for no bound"),
        (np.nan, 1, "give it a number"),
        (2, 1, "swap"),
    ],
)
def test_bad_bounds_name_the_variable_and_the_cure(lower, upper, cure):
    with pytest.raises(ValueError, match=rf"^y has bounds .*{cure}"):
        Problem(pytest.fail, {"x": 0, "y": lower}, {"x": 1, "y": upper})
    with pytest.raises(ValueError, match=rf"^x\[1\] has bounds .*{cure}"):
        Problem.black_box(pytest.fail, [0, lower], [1, upper])


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), [(4, 6), (-3, 0), (0, 10**9)])
def test_a_pinned_integer(a, b):
    problem = Problem(lambda x: (x[0] - 9) ** 2 + (x[1] - 2.4) ** 2, [a, 0], [a, b], integer=[True, True])
    assert_all_reach(minimize(problem), [a, min(b, 2)], (a - 9) ** 2 + (min(b, 2) - 2.4) ** 2, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "upper", "least", "most"), [(2.5, 7.5, 3, 7), (-7.5, -0.5, -7, -1), (2.001, 3.999, 3, 3)]
)
def test_integers_between_fractional_bounds(lower, upper, least, most):
    result, points = watched_box(lambda x: x[0] - x[1], [lower] * 2, [upper] * 2, integer=[True, True])
    assert set(points.ravel()) == set(range(least, most + 1))
    assert result.best.x.tolist() == [least, most]


def test_bounds_with_no_integer_between_them_are_refused():
    with pytest.raises(ValueError, match=r"x\[1\].*no integer"):
        Problem(jnp.sum, [2.5, 2.2], [7.5, 2.8], integer=[True, True])


@pytest.mark.parametrize(("a", "b"), [(1.0, 2.0), (0.1, 3.9), (0.0, 4.0)])
def test_more_equalities_than_variables(a, b):
    def equalities(x, r):
        return [x[0] + x[1] - r[0] - r[1], x[0] * x[1] - r[0] * r[1], x @ x - r @ r]

    problem = Problem(lambda x, _: x[0], [0, 0], [4, 4], eq=equalities, args=np.array([a, b]))
    assert_all_reach(minimize(problem), [a, b], a)


@pytest.mark.parametrize("weights", [(1, 2, 4), (1, 1, 1), (0.2, 1, 5)])
def test_a_curved_equality(weights):
    w = np.array(weights, float)
    problem = Problem(lambda x, w: w @ x, [0.1] * 3, [10] * 3, eq=lambda x, _: jnp.prod(x) - 1, args=w)
    mean = w.prod() ** (1 / 3)  # the arithmetic mean is least where it is the geometric
    assert_all_reach(minimize(problem), mean / w, 3 * mean)


@pytest.mark.parametrize(("scale", "eq_tol"), [(1.0, 1e-10), (1e8, 1e-4), (1e-8, [1e-14])])
@pytest.mark.parametrize("side", [2.0, 7.3])
def test_a_tight_or_scaled_equality(scale, eq_tol, side):
    problem = Problem(
        lambda x, _: x[0] + x[1],
        [0.1, 0.1],
        [10, 10],
        eq=lambda x, a: a[0] * (x[0] * x[1] - a[1] ** 2),
        eq_tol=eq_tol,
        args=(scale, side),
    )
    assert_all_reach(minimize(problem), side, 2 * side)


@pytest.mark.slow
def test_each_equality_has_its_own_tolerance():
    problem = Problem.black_box(np.sum, [0, 0], [2, 2], eq=lambda x: x - 1, eq_tol=[0.25, 1e-9])
    assert_all_reach(minimize(problem, max_evals=3000), [0.75, 1], 1.75)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_black_box_is_never_called_outside_the_box(sign):
    lower, upper = sorted([0, sign])
    result, points = watched_box(
        lambda x: (sign * x[0] + (x[1] - 1) ** 2, np.sqrt(sign * x[0]) + x[1] - 0.5, None),
        [lower, 0],
        [upper, 1],
        max_evals=6000,
        vectorized=True,
    )
    assert ((points >= [lower, 0]) & (points <= [upper, 1])).all()
    assert_all_reach(result, [0, 0.5], 0.25)


def test_an_infinite_slope_on_a_bound():
    problem = Problem(
        lambda x: x[0] + (x[1] - 1) ** 2, [0, 0], [1, 1], ineq=lambda x: jnp.sqrt(x[0]) + x[1] - 0.5
    )
    assert_all_reach(minimize(problem), [0, 0.5], 0.25)


def test_a_black_box_is_called_as_often_as_evals_says():
    weights = np.arange(1, 6) ** 3
    result, points = watched_box(lambda x: weights @ (x - 0.3) ** 4, [-2] * 5, [2] * 5, max_evals=2434)
    assert len(points) == result.best.evals <= 2434
    assert result.best.f < 1e-6


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e6, 1), (-1e6, 1), (0, 1e-12), (1e9, 1e9)])
def test_an_offset_or_a_scale_changes_no_answer(offset, scale):
    def objective(x, a):
        return a[0] + a[1] * jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - 1))))

    result = minimize(Problem(objective, [-5] * 3, [5] * 3, args=np.array([offset, scale], float)))
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_new_args_seeds_and_bounds_compile_nothing(compilations):
    def solve(p, seeds, side):
        problem = Problem(
            lambda x, p: jnp.sum((x - p) ** 2), [-side] * 2, side, ineq=lambda x, _: x.sum() - 2, args=p
        )
        return minimize(problem, seeds=seeds)

    # The repair of an infeasible leader is compiled when a run first needs it, and few runs do.
    assert_all_reach(solve(4, 40, 4.5), 1, 18)
    compilations.clear()
    assert_all_reach(solve(0, 2, 4), 0, 0)
    assert_all_reach(solve(2, [7, 8, 9], 4), 1, 2)
    assert_all_reach(solve(3, [2**40], 5.5), 1, 8)
    assert not compilations


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("form", [np.float32, np.float64, list, jnp.array])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_bounds_in_any_precision_are_kept_as_given(x64, form, sign):
    with jax.enable_x64(x64):
        lower, upper = form([0.1, 0.1]), form([0.7, 0.7])
        problem = Problem(lambda x, sign: sign * jnp.sum(x), lower, upper, args=sign)
        result = minimize(problem, x0=form([0.1, 0.7]))
    lower, upper = np.float64(lower), np.float64(upper)
    assert result.x.dtype == np.float64
    assert ((lower <= result.x) & (result.x <= upper)).all()
    np.testing.assert_allclose(result.best.x, lower if sign > 0 else upper, rtol=1e-12)


def through_scipy(x):
    return (brentq(lambda t: t**3 + t - x[0], -1, 3) - 1) ** 2 + (x[1] - 0.5) ** 2


def test_a_function_that_calls_scipy_solves_as_a_black_box():
    result = minimize(Problem.black_box(through_scipy, [0, 0], [10, 1]), max_evals=3000)
    assert_all_reach(result, [2, 0.5], 0, 1e-10)


def assigning(x):
    x[0] = 1
    return x.sum()


def filling(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out.sum()


@pytest.mark.parametrize(
    "function",
    [
        through_scipy,
        assigning,
        filling,
        lambda x: np.sin(x).sum(),
        lambda x: float(x[0]),
        lambda x: x[0] if x[0] > 1 else x[1],
        lambda x: [1.0, 2.0][int(x[0])],
        lambda x: x[x > 0].sum(),
        lambda x: np.array([x[0], x[1]]).sum(),
        lambda x: {0.0: 1.0}[x[0]],
        lambda x: sum(x.tolist()),
        lambda x: float(f"{x[0]:.3f}"),
    ],
)
def test_a_function_that_jax_cannot_trace_points_to_black_box(function):
    with pytest.raises(TypeError, match=r"Problem\.black_box"):
        minimize(Problem(function, [0, 0], [10, 1]))


@pytest.mark.parametrize("limit", [0.2, 0.01, 1.0])
def test_limits_on_simulated_states(limit):
    def simulate(controls, limit):
        _, states = jax.lax.scan(lambda s, u: (s / 2 + u,) * 2, 0.0, controls)
        return controls @ controls, states[0] ** 2 - limit**2, states[1] - 1

    u = min(limit, 0.4)
    result = minimize(Problem(simulate, [-2, -2], [2, 2], args=limit))
    assert_all_reach(result, [u, 1 - u / 2], u**2 + (1 - u / 2) ** 2, 2e-4)
