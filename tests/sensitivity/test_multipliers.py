import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from umoea_jax import Problem, Result, minimize


def objective(v, p):
    x = v["x"] / p["unit"]
    smooth = jnp.sum((x - p["centre"]) ** 2) + 3 * v["pinned"] + (v["count"] - 1.2) ** 2
    return p["f"] * (smooth + p["kink"] * jnp.abs(x[4] - 0.3))


def ineq(v, p):
    x = v["x"] / p["unit"]
    return p["c"] * jnp.array([x[0] - p["limit"], x[4] - 4])


def eq(v, p):
    return (v["x"] / p["unit"])[1] - 1


def solve(unit=(1.0,) * 5, **changes):
    unit = np.array(unit)
    args = {
        "centre": np.array([3.0, -2, -7, 9, 0]),
        "unit": unit,
        "f": 1.0,
        "c": 1.0,
        "kink": 0.0,
        "limit": 1.0,
    }
    lower, upper = {"x": -5 * unit, "pinned": 2, "count": 0}, {"x": 5 * unit, "pinned": 2, "count": 3}
    problem = Problem(
        objective, lower, upper, ineq=ineq, eq=eq, args=args | changes, integer={"count": True}, eq_tol=1e-7
    )
    return minimize(problem, seeds=1, max_evals=8000)


@pytest.mark.parametrize(
    ("unit", "f", "c"), [([1.0] * 5, 1.0, 1.0), ([1e-4, 1e3, 1e5, 1e-3, 1.0], 1e-6, 1e5)]
)
def test_multipliers_match_the_closed_form_in_any_units(unit, f, c):
    best = solve(unit, f=f, c=c).best
    # At x = (1, 1, −5, 5, 0) the gradient 2 (x − centre) is (−4, 6, 4, −8, 0).
    assert_allclose(best.multipliers.ineq * c / f, [4, 0], atol=1e-5)
    assert_allclose(best.multipliers.eq / f, [-6], atol=1e-5)
    assert_allclose(best.multipliers.lower["x"] * unit / f, [0, 0, 4, 0, 0], atol=1e-5)
    assert_allclose(best.multipliers.upper["x"] * unit / f, [0, 0, 0, 8, 0], atol=1e-5)
    assert_allclose([best.multipliers.lower["pinned"] / f, best.multipliers.upper["pinned"]], [3, 0])
    assert best.multipliers.lower["count"] == best.multipliers.upper["count"] == 0
    assert best.kkt_residual < 1e-5
    assert not jax.config.jax_enable_x64


def test_a_multiplier_is_what_loosening_the_constraint_gains():
    gain = (solve(limit=0.999).best.f - solve(limit=1.001).best.f) / 0.002
    assert solve().best.multipliers.ineq[0] == pytest.approx(gain, rel=1e-4)


def test_a_kink_has_a_large_residual_and_no_multipliers():
    best = solve(kink=5.0).best
    assert best.x["x"][4] == pytest.approx(0.3, abs=1e-3)
    assert best.kkt_residual > 0.01
    assert best.multipliers is None


def test_an_infeasible_point_has_neither(tmp_path):
    result = solve(limit=-6.0)
    result.save(tmp_path / "result.npz")
    for best in (result.best, Result.load(tmp_path / "result.npz").best):
        assert (best.feasible, best.multipliers, best.kkt_residual) == (False, None, None)


def test_they_survive_saving_twice(tmp_path):
    result = solve()
    result.save(tmp_path / "first.npz")
    Result.load(tmp_path / "first.npz").save(tmp_path / "second.npz")
    loaded = Result.load(tmp_path / "second.npz").best
    assert loaded.kkt_residual == result.best.kkt_residual
    jax.tree.map(np.testing.assert_array_equal, loaded.multipliers, result.best.multipliers)


def test_a_function_that_changed_after_the_solve_changes_nothing_and_cannot_spoil_a_save(tmp_path):
    settings = {"centre": 0.25}
    problem = Problem(lambda x: (x[0] - settings["centre"]) ** 2, [-1], [1])
    kept, changed, broken = (minimize(problem, seeds=1, max_evals=6000, algorithm="paper") for _ in range(3))
    assert kept.best.kkt_residual < 1e-3
    assert kept.best.multipliers.lower == kept.best.multipliers.upper == 0
    settings["centre"] = 0.5
    assert changed.best.kkt_residual == kept.best.kkt_residual
    settings.clear()
    broken.save(tmp_path / "result.npz")
    assert Result.load(tmp_path / "result.npz").best.f == broken.best.f


def test_a_black_box_is_not_called_again():
    calls = []
    problem = Problem.black_box(lambda x: calls.append(x) or x[0] ** 2, [-1], [1])
    best = minimize(problem, max_evals=200, algorithm="paper").best
    assert (best.multipliers, best.kkt_residual, len(calls)) == (None, None, best.evals)
