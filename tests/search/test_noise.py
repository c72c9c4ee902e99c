"""Noisy problems, against means that are known in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from umoea_jax import Problem, Result, Solver, argmin, minimize, pareto_front, run
from umoea_jax.search.noise.surface import BLOCK, Surface

LOADS, SPREADS = np.array([500, 1000, 40_000.0]), np.array([100, 100, 2000.0])
LEAST_AREA = 9.099


def stress(x, xp=np):
    return xp.stack([600 / (x[0] ** 2 * x[1]), 600 / (x[0] * x[1] ** 2), -1.0])


def beam(x, normals, xp):
    return x[0] * x[1], {"yields": xp.mean((LOADS + SPREADS * normals) @ stress(x, xp) > 0) - 0.01}, None


@pytest.mark.parametrize("kind", [pytest.param("traced", marks=pytest.mark.slow), "black box"])
def test_a_chance_constraint_is_truly_met_with_a_margin_of_its_own_errors(kind, tmp_path):
    if kind == "traced":
        problem = Problem(
            lambda x, key: beam(x, jax.random.normal(key, (500, 3)), jnp), [1, 1], 5, noisy=True
        )
    else:
        rng = np.random.default_rng(0)
        problem = Problem.black_box(lambda x: beam(x, rng.normal(size=(500, 3)), np), [1, 1], 5, noisy=True)
    runs = 32 if kind == "traced" else 6
    result = minimize(problem, seeds=runs, max_evals=5000)
    risks = np.array([norm.cdf(stress(x) @ LOADS / np.linalg.norm(stress(x) * SPREADS)) for x in result.x])
    assert (
        result.feasible.mean() > 0.8 and (risks <= 0.01).mean() > 0.9 and risks[result.feasible].max() <= 0.01
    )
    assert np.median(result.f) == pytest.approx(LEAST_AREA, rel=0.02)
    assert (result.evals <= 5000).all() and (result.history.evals[:, -1] == result.evals).all()
    result.save(tmp_path / "beam")
    for seen in (result, Result.load(tmp_path / "beam")):
        (row,) = seen.constraints().to_records()
        assert (row["name"], row["active"], row["multiplier"]) == ("yields", True, None)
        assert row["standard_error"] == pytest.approx(
            np.sqrt(0.0085 / 500 / seen._calls[0].averaged), rel=0.25
        )
        assert row["value"] + 3 * row["standard_error"] <= 0
        assert "active   yields" in str(seen)


def test_a_mean_that_is_only_just_inside_its_limit_is_not_called_feasible():
    rng = np.random.default_rng(0)
    problem = Problem.black_box(lambda x: (x @ x, rng.normal(), None), [1, 1], 5, noisy=True)
    result = minimize(problem, seeds=6, max_evals=5000)
    assert (result.g < 0).any() and not result.feasible.any()
    assert "violated inequality g[0] = " in str(result) and " ± 0.0" in str(result)


def test_a_surface_is_blind_to_the_noise_that_a_block_shares(float64):
    rng = np.random.default_rng(0)
    u = rng.uniform(0.25, 0.75, (200, 2))
    cubic = 3 + u[:, 0] * u[:, 1] - u[:, 1] ** 3
    shared = np.repeat(100 * rng.normal(size=len(u) // BLOCK), BLOCK)
    values = np.c_[cubic + shared, rng.normal(size=len(u))]
    blank = Surface.flat(jnp.full(2, 0.5), 2)._replace(radius=jnp.full(2, 0.25))
    surface, fit = jax.jit(Surface.fitted)(blank, u, values, np.ones(len(u), bool))
    found = jax.jit(jax.vmap(surface.values))(surface.steps(u))
    assert_allclose(found[:, 0], cubic + shared.mean(), atol=1e-6)
    assert found[:, 1].std() < 0.2 and fit.deviation[1] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_keys_are_shared_by_what_is_compared_and_new_for_what_is_reported(lean):
    calls = []

    def note(x, key, f):
        calls.append((tuple(x.tolist()), tuple(key.tolist()), float(f)))

    def objective(x, centre, key):
        f = jnp.sum((x - centre - jax.random.normal(key, x.shape)) ** 2)
        jax.debug.callback(note, x, jax.random.key_data(key), f)
        return f

    problem = Problem(objective, [-5, -5], 5, args=1.0, noisy=True)
    result = minimize(problem, algorithm=lean, seeds=[3], max_evals=2500)
    jax.effects_barrier()
    count = result._calls[0].averaged
    earlier, fresh = calls[:-count], calls[-count:]
    assert len(calls) == result.best.evals <= 2500
    assert len({key for _, key, _ in earlier[:900]}) == 1 and len({key for _, key, _ in earlier}) > 200
    assert len({key for _, key, _ in fresh} - {key for _, key, _ in earlier}) == count
    assert {x for x, _, _ in fresh} == {tuple(result.best.x)}
    assert result.best.f == pytest.approx(np.mean([f for *_, f in fresh]))
    assert_allclose(result.best.x, 1, atol=0.25)


@pytest.mark.slow
def test_a_seed_repeats_and_resumes_to_the_same_bits(lean, assert_same_runs, tmp_path):
    def objective(x, key):
        return (x[0] - jax.random.normal(key)) ** 2

    problem = Problem(objective, [-50], [50], integer=True, noisy=True)
    solve = partial(minimize, problem, algorithm=lean, max_evals=2500)
    whole = solve(seeds=3)
    assert whole.x.tolist() == [[0]] * 3 and len(set(whole.f)) == 3
    steps = [solve(seeds=[2], checkpoint=tmp_path / "c", time_limit=1e-9) for _ in range(12)]
    assert 1500 < steps[-1].best.evals < whole.evals[2] and "lucky" in str(steps[-1])
    assert_same_runs(solve(seeds=[2], checkpoint=tmp_path / "c"), whole, [2])


@pytest.mark.slow
def test_it_steps_inside_jax_in_single_precision_and_keeps_an_exact_equality(lean):
    def functions(x, key):
        return x @ (np.float32([0.6, 0.8]) + 0.3 * jax.random.normal(key, (2,))), None, x @ x - 1

    solver = Solver(Problem(functions, [-2, -2], 2, noisy=True), algorithm=lean, max_evals=6000)

    def whole(key):
        state, _ = jax.lax.scan(
            lambda s, _: (solver.step(s), None), solver.init(key), length=solver.max_steps
        )
        return solver.result(state), solver.done(state)

    ends, done = jax.jit(jax.vmap(whole))(jax.vmap(jax.random.key)(np.array([0, 1, 2, 0])))
    assert done.all() and ends.feasible.all() and (ends.evals <= 6000).all()
    assert_allclose(ends.x, np.tile([-0.6, -0.8], (4, 1)), atol=0.08)
    assert_allclose(ends.h, 0, atol=1e-5)
    assert_array_equal(ends.x[0], ends.x[3])


def test_what_cannot_work_is_refused_with_its_cause():
    problem = Problem(lambda x, key: x @ jax.random.normal(key, (2,)), [0, 0], 1, noisy=True)
    key = jax.random.key(0)
    assert problem.evaluate([1, 0], key)[0] == jax.random.normal(key, (2,))[0]
    for error, words, call in [
        (TypeError, "with a key", lambda: problem.evaluate([0, 0])),
        (TypeError, "fixed key in `args`", lambda: argmin(problem)),
        (ValueError, "noisy.*united", lambda: minimize(problem, algorithm="local")),
        (ValueError, "nois", lambda: pareto_front(problem)),
        (ValueError, "no mean; raise it", lambda: run(problem, key, max_evals=5)),
        (TypeError, "takes a key last", lambda: minimize(Problem(lambda x: x[0], [0], 1, noisy=True))),
        (ValueError, "noisy must be", lambda: Problem(jnp.sum, [0], 1, noisy="yes")),
    ]:
        with pytest.raises(error, match=words):
            call()
