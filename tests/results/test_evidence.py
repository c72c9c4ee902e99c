"""What a result claims: that runs agree or converged, that optima are distinct, and what ran."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, minimize, pareto_front

T = np.linspace(0, 1, 31)
BASIS, DATA = np.vander(T, 4), np.cos(2 * T) + 0.05 * np.sin(37 * T)
CONVEX = {
    "absolute deviations": lambda: Problem(lambda c: jnp.abs(BASIS @ c - DATA).sum(), [-9] * 4, 9),
    "largest error": lambda: Problem(lambda c: jnp.abs(BASIS @ c - DATA).max(), [-9] * 4, 9),
    "kink": lambda: Problem(lambda x: jnp.abs(jnp.diff(x)).sum() + jnp.sum((x - T[:4]) ** 2), [-9] * 4, 9),
    "no bounds": lambda: Problem(lambda c: jnp.sum((BASIS @ c - DATA) ** 2), [None] * 4, None),
    "dependent equalities": lambda: Problem(
        lambda x: x @ x, [-9] * 4, 9, eq=lambda x: jnp.array([1, 2]) * (x.sum() - 1)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_problem_has_one_optimum(name):
    assert len(minimize(CONVEX[name](), seeds=12, max_evals=30_000).optima()["f"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("norm", [jnp.sum, jnp.max], ids=["absolute deviations", "largest error"])
def test_no_fit_with_kinks_has_a_second_optimum(norm):
    """With four variables a descent all but never comes to rest too soon, so this takes fits with six."""
    basis, rng = np.vander(T, 6), np.random.default_rng(5)
    for data in np.exp(T) + 0.05 * rng.normal(size=(8, len(T))):
        fit = Problem(lambda c, data: norm(jnp.abs(basis @ c - data)), [-99] * 6, 99, args=data)
        assert len(minimize(fit, seeds=4).optima()) == 1


@pytest.mark.slow
def test_a_width_that_collapses_to_its_bound_is_listed_only_as_the_best():
    """The likelihood of two Gaussians has no ceiling where one of them shrinks onto a single reading."""

    def misfit(x, data):
        parts = jax.scipy.stats.norm.logpdf(data[:, None], x[:2], x[2:4]) + jnp.log(
            jnp.array([x[4], 1 - x[4]])
        )
        return -jax.nn.logsumexp(parts, 1).sum()

    lower, upper, rng = np.array([-6.0, -6, 0, 0, 0]), np.array([6.0, 6, 4, 4, 1]), np.random.default_rng(6)
    for data in rng.normal([-2] * 10 + [1] * 10, [0.4] * 10 + [1.1] * 10, (6, 20)):
        _, *others = minimize(Problem(misfit, lower, upper, args=data), seeds=4).optima().rows
        for f, _, *x in others:
            near = np.clip(x + 1e-3 * np.r_[np.eye(5), -np.eye(5)], lower, upper)
            with jax.enable_x64():
                assert f - np.nanmin(jax.vmap(misfit, (0, None))(near, data)) < 0.01


def test_runs_that_stopped_at_the_target_all_count(corner, quick):
    result = quick(corner(0.3), target=1e-3)
    assert set(result.status) == {"target"} and len(set(result.f)) == 8
    assert "8 of 8 reached the target" in str(result) and "more" not in str(result)
    assert result.optima()["met"] == [8]


def test_runs_that_lost_patience_are_weaker_evidence(corner):
    assert "their patience ran out within" in str(minimize(corner(), patience="auto"))
    assert "\n  but" not in str(minimize(corner(), max_evals=3000))


def test_the_advice_follows_the_agreement(corner):
    def needles(x, _):
        return jnp.sum(jnp.sin(1e4 * jnp.floor(300 * x).sum() + 1e3 * jnp.floor(300 * x).prod()))

    scattered, agreed = (str(minimize(p, max_evals=3000)) for p in (corner(objective=needles), corner()))
    assert "try a larger max_evals" in scattered and "patience" not in scattered
    assert 'patience="auto"' in agreed and "larger max_evals" not in agreed


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_runs_agree_only_if_their_values_do(corner, quick, size):
    result = quick(corner(size, objective=lambda x, size: size * (1 + jnp.sum(x**2))), max_evals=300)
    assert np.sort(result.f)[1] > (1 + 1e-5) * result.f.min()
    assert "1 of 8 agree" in str(result)


def test_runs_agree_on_a_zero_although_it_has_no_digits(corner):
    result = minimize(corner(0.3), max_evals=3000, gradients="finite")
    assert result.f.max() < 1e-12
    assert "8 of 8 agree" in str(result)


def test_a_vast_value_is_no_proof_that_there_is_no_floor():
    def solve(objective, size):
        return minimize(Problem(objective, [None] * 2, None, args=size), seeds=2, max_evals=4000)

    bounded = solve(lambda x, size: -size / (1 + jnp.sum((x - 1) ** 2)), 1e200)
    assert set(bounded.status) == {"budget"} and bounded.x == pytest.approx(1, abs=1e-6)
    for size in (1e-12, 1e12):
        assert set(solve(lambda x, size: size * (x[0] + x[1] ** 2), size).status) == {"unbounded"}


@pytest.mark.slow
def test_a_stall_short_of_the_constraints_is_not_convergence():
    problem = Problem(lambda x: x.sum(), np.full(100, -5), 5, ineq=lambda x: jnp.sum((x - 1) ** 2) - 0.01)
    best = minimize(problem, seeds=1, x0=np.full(100, 1.1), patience=50, max_evals=100_000).best
    assert (best.status, best.feasible) == ("converged", True)


def test_a_search_of_few_calls_names_no_member():
    result = minimize(Problem.black_box(lambda x: x @ x, [-5, -5], 4), max_evals=30)
    assert not result.history.probabilities.any() and (result.history.leader == -1).all()
    assert "search on models" in str(result).splitlines()[0]


@pytest.mark.parametrize("budget", [300, 2400])
def test_noise_that_was_not_declared_is_averaged(budget):
    rng = np.random.default_rng(4)
    problem = Problem.black_box(lambda x: 1e-9 * (x @ x + rng.normal(0, 0.2)), [-5, -5], 4)
    best = minimize(problem, max_evals=budget).best
    assert abs(best.f - 1e-9 * best.x @ best.x) < 4 * best.standard_error < 2e-10


def test_a_model_without_noise_pays_one_call_for_the_look():
    calls = []
    result = minimize(Problem.black_box(lambda x: calls.append(tuple(x)) or x @ x, [-5, -5], 4), max_evals=60)
    assert len(set(calls)) + 1 == len(calls) == result.best.evals
    assert np.isnan(result.best.standard_error)


def test_a_front_refuses_noise_that_was_not_declared():
    rng = np.random.default_rng(0)
    problem = Problem.black_box(
        lambda x: np.array([x[0], 1 - x[0] + x[1]]) + rng.normal(0, 0.1, 2), [0, 0], 1
    )
    with pytest.raises(ValueError, match="two calls at one point gave different values"):
        pareto_front(problem, points=3, max_evals=60)


def test_gaps_in_the_data_do_not_stop_the_polish(corner):
    """The slope of `nansum` is NaN there."""
    data = np.where(np.arange(31) % 5, 0.25 - 0.5 * T, np.nan)
    problem = corner(objective=lambda c, _: jnp.nansum(jnp.sqrt(1 + (c[0] + c[1] * T - data) ** 2) - 1))
    best = minimize(problem, seeds=1, max_evals=3000, target=1e-13).best
    assert best.status == "target" and best.evals < 800
