"""Noisy problems, against means that are known in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from umoea_jax import Optimizer, Problem, Result, Solver, argmin, minimize, pareto_front, run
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


def tank(objective, limit, samples=1, unit=1.0, most=20, **options):
    """A tank of size x overflows if an exponential inflow exceeds it, so its risk is exp(−x)."""
    rng = np.random.default_rng(0)

    def simulate(x):
        return objective(x[0]), unit * (np.mean(rng.exponential(size=samples) > x[0]) - limit), None

    return Problem.black_box(simulate, [0], [most], **options)


@pytest.mark.parametrize(
    "objective", [float, lambda size: (size - 9) ** 2], ids=["pressed against it", "held by the objective"]
)
@pytest.mark.parametrize(("samples", "unit"), [(1, 1e-9), (10, 1e6)])
def test_draws_that_never_failed_bound_a_risk_only_by_their_number(quick, objective, samples, unit):
    result = quick(tank(objective, 1e-6, samples, unit, noisy=True), seeds=6)
    assert not result.feasible.any()
    # The margin covers the exact upper limit of the risk for so many samples without a failure.
    bounds = [1 - norm.sf(3) ** (1 / (samples * run.averaged)) for run in result._calls]
    assert (result.violation / unit + 1e-6 > 0.9 * np.array(bounds)).all()
    assert "violated inequality" in str(result)


@pytest.mark.parametrize(("limit", "samples"), [(0.2, 1), (0.005, 100)])
def test_a_risk_that_the_draws_can_bound_is_met_near_its_limit(quick, limit, samples):
    result = quick(tank(float, limit, samples, noisy=True), seeds=8)
    risks = np.exp(-result.x[result.feasible, 0])
    assert len(risks) >= 6 and limit / 5 < np.median(risks) and risks.max() <= limit


@pytest.mark.parametrize(
    "constraint",
    [lambda x: 3 - x, lambda x: max(3 - x, 0), lambda x: float(x < 3), lambda x: (x < 3) - 1e-6],
    ids=["line", "hinge", "step", "step just inside"],
)
def test_a_constraint_without_noise_needs_no_margin(quick, constraint):
    rng = np.random.default_rng(0)
    problem = Problem.black_box(
        lambda x: (x[0] + 0.01 * rng.normal(), constraint(x[0]), None), [0], [20], noisy=True
    )
    result = quick(problem, seeds=3)
    assert result.feasible.all() and (result.x >= 3).all() and np.median(result.x) < 3.2
    assert result.constraints()["standard_error"] == [0]


@pytest.mark.parametrize(
    ("options", "is_whole"),
    [
        ({"max_evals": 60}, False),
        ({"max_evals": 60}, True),
        ({"max_evals": 2000, "algorithm": "paper"}, True),
        ({"max_evals": 2000, "algorithm": "paper"}, False),
    ],
    ids=["few calls", "a small space", "a space that one generation covers", "evolution"],
)
def test_noise_that_shows_only_near_a_limit_is_found(options, is_whole):
    problem = tank(float, 0.2, unit=250.0, most=9 if is_whole else 20, integer=is_whole)
    result = minimize(problem, seeds=12, record=True, **options)
    assert (np.exp(-result.x[result.feasible]) <= 0.2).all() and np.isfinite(result.standard_error).any()
    assert len(result.evaluations) == result.evals.sum() and (result.evals <= options["max_evals"]).all()
    assert result.feasible.mean() > 0.7 or options["max_evals"] == 60


@pytest.mark.usefixtures("trusting")
def test_a_run_that_finds_noise_late_resumes_to_the_same_bits(tmp_path, assert_same_runs):
    options = {"max_evals": 60, "seeds": [1]}
    unbroken = minimize(tank(float, 0.2), **options)
    problem = tank(float, 0.2)
    steps = [minimize(problem, checkpoint=tmp_path / "c", time_limit=1e-9, **options) for _ in range(60)]
    assert steps[5].plan.search != steps[-1].plan.search
    assert_same_runs(steps[-1], unbroken)


def test_a_run_cut_short_is_not_feasible_until_it_has_been_finished(quick, tmp_path):
    solve = partial(quick, tank(float, 0.2, noisy=True), checkpoint=tmp_path / "c")
    for _ in range(5):
        early = solve(time_limit=1e-9)
        for seen in (early, Result.load(tmp_path / "c")):
            assert not seen.feasible.any() and seen.best.violation == np.inf
            assert "cannot show that a constraint is met" in str(seen)
    for _ in range(2):  # the second call checks the stored mean against a few draws, which may all be equal
        best = solve().best
        assert best.feasible and np.exp(-best.x[0]) <= 0.2


def test_an_optimizer_claims_nothing_once_it_has_seen_noise():
    optimizer, rng = Optimizer([0], [20], max_evals=2000, algorithm="paper"), np.random.default_rng(0)
    for _ in range(10):
        x = optimizer.ask()[:, 0]
        optimizer.tell(x, 3 - x + rng.normal(size=len(x)))
    best = optimizer.result().best
    assert best.g[0] < 0 and not best.feasible


@pytest.mark.parametrize(
    ("f", "g", "kind", "is_feasible"),
    [
        (np.nan, -1, "NaN", True),
        (0, np.nan, "NaN", True),
        (np.inf, -1, "infinite", True),
        (0, np.inf, "infinite", False),
    ],
)
def test_every_draw_that_is_left_out_is_listed(quick, f, g, kind, is_feasible):
    rng, failed = np.random.default_rng(0), []

    def simulate(x):
        failed.append(rng.random() < 0.1)
        return (f, g, None) if failed[-1] else ((x[0] - 3) ** 2 + 0.1 * rng.normal(), x[0] - 30, None)

    result = quick(Problem.black_box(simulate, [0], [20], noisy=True))
    assert result.failures["call"] == (1 + np.flatnonzero(failed)).tolist()
    assert set(result.failures["kind"]) == {kind} and "failed at this point" in str(result)
    assert result.best.feasible == is_feasible


@pytest.mark.slow
def test_a_traced_run_lists_its_failed_draws_and_is_not_feasible_on_the_way(lean, tmp_path):
    def functions(x, key):
        luck, inflow = jax.random.uniform(key, (2,))
        f = jnp.select([luck < 0.1, luck < 0.2], [jnp.nan, jnp.inf], x[0])
        return f, (-jnp.log(inflow) > x[0]) - 0.3, None

    solve = partial(minimize, Problem(functions, [0], [20], noisy=True), algorithm=lean, max_evals=2500)
    assert not solve(seeds=4, record=True, time_limit=1e-9).feasible.any()
    result = solve(seeds=4, record=True)
    assert result.feasible.any() and (np.exp(-result.x[result.feasible]) <= 0.3).all()
    draws = {(row["seed"], row["call"]): row["f"] for row in result.evaluations.to_records()}
    for row in result.failures.to_records():
        assert_array_equal(draws[row["seed"], row["call"]], {"NaN": np.nan, "infinite": np.inf}[row["kind"]])
    averaged = sum(run.averaged for run in result._calls)
    assert len(result.failures) / (len(result.failures) + averaged) == pytest.approx(0.2, abs=0.04)
    result.save(tmp_path / "r")
    assert str(Result.load(tmp_path / "r")) == str(result) and "failed at this point" in str(result)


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
        def step(state, _):
            return solver.step(state), solver.result(state).feasible & ~solver.done(state)

        state, is_early = jax.lax.scan(step, solver.init(key), length=solver.max_steps)
        return solver.result(state), solver.done(state), is_early

    ends, done, is_early = jax.jit(jax.vmap(whole))(jax.vmap(jax.random.key)(np.array([0, 1, 2, 0])))
    assert done.all() and ends.feasible.all() and (ends.evals <= 6000).all() and not is_early.any()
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
