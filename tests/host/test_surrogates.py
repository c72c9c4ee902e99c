"""Few calls, and noisy ones."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import threadpoolctl

from umoea_jax import Optimizer, Problem, Result, minimize, scipy_method
from umoea_jax.host.surrogate.step import separating_plane
from umoea_jax.host.surrogate.taylor import Taylor
from umoea_jax.runtime import black_box

LOADS = np.array([50, 30, 16, 6, 1])


def beam(x):
    return x.sum(), LOADS @ x**-3.0 - 1, None


def test_a_hundred_calls_design_the_beam_and_compile_nothing(compilations):
    result = minimize(Problem.black_box(beam, [0.5] * 5, 20), max_evals=100, seeds=3)
    assert result.feasible.all()
    np.testing.assert_allclose(result.f, (LOADS**0.25).sum() ** (4 / 3), rtol=0.01)
    assert not compilations
    assert (result.history.f[:, -1] == result.f).all()


def test_ask_and_tell_and_scipy_make_few_calls_count_too(assert_same_runs):
    optimizer = Optimizer([0.5] * 5, 20, max_evals=100)
    while not optimizer.done:
        optimizer.tell(*zip(*(beam(x)[:2] for x in optimizer.ask()), strict=True))
    assert_same_runs(optimizer.result(), minimize(Problem.black_box(beam, [0.5] * 5, 20), max_evals=100))
    limit = {"type": "ineq", "fun": lambda x: -beam(x)[1]}
    answer = scipy.optimize.minimize(
        np.sum,
        [9] * 5,
        method=scipy_method,
        bounds=[(0.5, 20)] * 5,
        constraints=limit,
        options={"maxfev": 100},
    )
    assert (answer.fun, answer.nfev) == (pytest.approx(20.302734, rel=0.01), 100)


@pytest.mark.parametrize(("eq_tol", "total"), [(None, 4.5), (0.01, 4.51)])
def test_few_calls_use_a_band_only_if_it_is_given(eq_tol, total):
    problem = Problem.black_box(
        lambda x: ((x - [2.3, 3.4]) ** 2).sum(), [0, 0], 5, eq=lambda x: x.sum() - 4.5, eq_tol=eq_tol
    )
    assert minimize(problem, max_evals=60).best.x.sum() == pytest.approx(total, abs=1e-7)


def test_few_calls_with_labels_and_the_other_sign():
    table = {
        "steel": (7.8, 250, 1),
        "alu": (2.7, 150, 2.2),
        "titanium": (4.5, 800, 20),
        "brass": (8.5, 200, 5),
    }

    def saving(x):
        density, strength, price = table[x["metal"]]
        return -density * price * x["area"], 1000 / x["area"] - strength, None

    problem = Problem.black_box(
        saving, {"area": 0.1}, {"area": 20}, choices={"metal": list(table)}, maximize=True
    )
    best = minimize(problem, max_evals=200).best
    assert (best.x["metal"], best.f) == ("steel", pytest.approx(-31.2))


def test_few_calls_without_bounds_and_with_patience():
    problem = Problem.black_box(lambda x: ((x - [3, -1.5]) ** 2).sum() + 1, [None, None], [None, None])
    result = minimize(problem, max_evals=400, patience=60)
    assert (result.best.status, result.best.f) == ("converged", pytest.approx(1))
    assert result.best.evals < 400


def test_few_calls_list_the_optima_that_they_met():
    problem = Problem.black_box(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + 1, [-2, -2], 2)
    np.testing.assert_allclose(sorted(minimize(problem, max_evals=300).optima()["x[0]"]), [-1, 1], atol=1e-4)


def test_the_models_recover_a_quadratic_and_a_plane():
    rng = np.random.default_rng(0)
    curvature = rng.normal(size=(3, 3))
    slope = rng.normal(size=3)

    def truth(s):
        return np.stack([1 + s @ slope + ((s @ curvature) * s).sum(-1), 2 - s @ slope], axis=-1)

    steps = rng.uniform(-0.3, 0.3, (14, 3))
    models = Taylor(np.array([1.0, 2.0]), steps, truth(steps), 1e-16)
    step = np.array([0.1, -0.2, 0.25])
    np.testing.assert_allclose(models.centre + models.change(step), truth(step), atol=1e-7)
    gradients = models.tangent(step).gradients
    np.testing.assert_allclose(gradients[:, 0], slope + (curvature + curvature.T) @ step, atol=1e-6)


def test_the_slopes_of_a_model_with_a_long_tail_are_those_of_its_values():
    steps = np.random.default_rng(0).uniform(-0.3, 0.3, (12, 2))
    models = Taylor(np.ones(1), steps, np.exp(steps @ [[20], [-9]]), 1e-16)
    step = np.array([0.1, -0.05])
    exact = np.exp(step @ [20, -9]) * np.array([20, -9])
    nudges = 1e-6 * np.eye(2)
    gradients = models.tangent(step).gradients
    np.testing.assert_allclose(
        gradients, (models.change(step + nudges) - models.change(step - nudges)) / 2e-6, 1e-5
    )
    np.testing.assert_allclose(gradients[:, 0], exact, rtol=0.2)


def test_the_search_thinks_on_one_thread_and_the_simulator_keeps_its_own(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    thinking = set()
    calling = set()
    fit = Taylor.__init__
    monkeypatch.setattr(Taylor, "__init__", lambda *arguments: thinking.update(threads()) or fit(*arguments))
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        minimize(Problem.black_box(lambda x: calling.update(threads()) or x @ x, [-1, -1], 1), max_evals=8)
    assert (thinking, calling) == ({1}, {2})


def test_a_fence_stands_halfway_and_only_between_sets_that_lie_apart():
    good = np.array([[0.0, 0], [0, 1], [-1, 0]])
    plane = separating_plane(good, np.array([[2.0, -1], [2, 3]]))
    np.testing.assert_allclose([*plane.normal, plane.distance], [1, 0, 1], atol=1e-4)
    assert separating_plane(good, np.array([[2.0, 0.2], [-3, 0.2]])) is None


def noisy(function, *bounds, sigma=0.1, **options):
    rng = np.random.default_rng(1)

    def simulate(x):
        simulate.calls.append((x, function(x) + sigma * rng.normal()))
        return simulate.calls[-1][1]

    simulate.calls = []
    return Problem.black_box(simulate, *bounds, noisy=True, **options)


def test_a_noisy_answer_is_a_mean_of_fresh_calls(tmp_path):
    problem = noisy(lambda x: ((x - 1) ** 2).sum(), [-5] * 4, 5)
    result = minimize(problem, max_evals=5000)
    best = result.best
    calls = problem.objective.calls
    assert len(calls) == best.evals <= 5000
    np.testing.assert_allclose(best.x, 1, atol=0.05)
    fresh = np.array([f for _, f in calls[-result._calls[0].averaged :]])
    assert all((x == best.x).all() for x, _ in calls[-len(fresh) :])
    assert best.f == pytest.approx(fresh.mean(), abs=1e-12)
    assert best.standard_error == pytest.approx(0.1 / np.sqrt(len(fresh)), rel=0.2)
    assert abs(best.f) < 4 * best.standard_error
    assert f"standard error {best.standard_error:.2g}" in repr(result)
    result.save(tmp_path / "result")
    assert repr(Result.load(tmp_path / "result")) == repr(result)


def test_noise_with_a_constraint_and_a_target_that_only_luck_can_meet(quick):
    problem = noisy(lambda x: ((x - 2) ** 2).sum(), [-4, -4], 4, ineq=lambda x: x.sum() - 2)
    best = quick(problem, target=1.9).best
    assert (best.feasible, best.status) == (True, "budget")
    np.testing.assert_allclose(best.x, 1, atol=0.1)


@pytest.mark.usefixtures("trusting", "at_a_prompt")
def test_a_noisy_run_resumes_in_each_stage_and_warns_of_luck(quick, tmp_path, monkeypatch, assert_same_runs):
    def simulate(x):
        return ((x - 2) ** 2).sum() + 0.1 * np.sin(1e9 * x[0]), x.sum() - 2, None

    def interrupted(*arguments, calls=itertools.count(1), call=black_box.call_here):  # noqa: B008
        if next(calls) % 700 == 0:
            raise KeyboardInterrupt
        return call(*arguments)

    problem = Problem.black_box(simulate, [-4, -4], 4, noisy=True)
    unbroken = quick(problem)
    monkeypatch.setattr(black_box, "call_here", interrupted)
    for evals in (699, 1398):
        with pytest.warns(UserWarning, match="interrupted"):
            early = quick(problem, checkpoint=tmp_path / "c")
        assert early.best.evals == evals
        assert "lucky" in repr(early)
    assert_same_runs(quick(problem, checkpoint=tmp_path / "c"), unbroken)
