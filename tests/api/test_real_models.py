"""Missing bounds and switches, through every entry point. The problems share two shapes."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from umoea_jax import (
    Optimizer,
    Problem,
    Result,
    argmin,
    minimize,
    minimize_batch,
    scipy_method,
)

TRUTH = [3, 0.7, -1.5]
BUDGET = 6000


def misfit(x, truth=TRUTH, xp=jnp):
    t = np.arange(21) / 2
    return xp.sum((x[0] * xp.exp(-x[1] * t) + x[2] - truth[0] * xp.exp(-truth[1] * t) - truth[2]) ** 2)


def plain_misfit(x):
    with np.errstate(all="ignore"):
        return misfit(x, xp=np)


@pytest.mark.parametrize("x0", [None, [1, 1, 0]])
@pytest.mark.parametrize("bound", [np.inf, 1e10, 1e20, 1e308])
def test_a_huge_bound_does_as_well_as_none(bound, x0):
    result = minimize(Problem(misfit, [-bound, 0, -bound], bound), x0=x0, seeds=2, max_evals=BUDGET)
    assert result.x == pytest.approx(np.tile(TRUTH, (2, 1)), abs=1e-6)
    assert "no constraint or bound" in repr(result)
    assert set(result.status) == {"budget"}


def test_none_is_no_bound():
    problem = Problem(sum, {"a": None, "b": [0, None]}, {"a": 2, "b": None})
    assert problem.variables.flatten(problem.lower).tolist() == [-np.inf, 0, -np.inf]
    assert problem.variables.flatten(problem.upper).tolist() == [2, np.inf, np.inf]


def test_many_decades():
    sizes = np.array([2e-11, 3e-2, 4e10])

    def rugged(x):
        decades = jnp.log10(x / sizes)
        return jnp.sum(decades**2 + 3 * (1 - jnp.cos(2 * np.pi * decades)))

    result = minimize(Problem(rugged, [1e-12] * 3, 1e12), seeds=2, max_evals=3 * BUDGET)
    assert result.x == pytest.approx(np.tile(sizes, (2, 1)), rel=1e-5, abs=0)


def test_a_start_is_evaluated_as_given_and_infinity_is_no_start():
    problem = Problem(misfit, [None, 0, None], None)
    assert minimize(problem, x0=TRUTH, seeds=1, max_evals=BUDGET, target=1e-20).best.x.tolist() == TRUTH
    with pytest.raises(ValueError, match=r"x0 has x\[0\] = inf"):
        minimize(problem, x0=[np.inf, 1, 1])


def test_a_result_has_multipliers_and_a_strict_header(tmp_path):
    problem = Problem(lambda x: (x[0] - 5e7) ** 2 / 1e14 + 2 * x[1] + x[2] ** 2, [None, 0, None], None)
    minimize(problem, seeds=1, max_evals=BUDGET).save(tmp_path / "free.npz")
    json.loads(np.load(tmp_path / "free.npz")["header"].tobytes(), parse_constant=pytest.fail)
    result = Result.load(tmp_path / "free.npz")
    assert result.best.x == pytest.approx([5e7, 0, 0], rel=1e-6, abs=1e-6)
    assert result.best.multipliers.lower == pytest.approx([0, 2, 0])
    assert "x[1] at its lower bound" in repr(result)


def test_a_problem_without_a_floor_is_reported(tmp_path):
    problem = Problem(lambda x: x[0] ** 2 - jnp.log(x[1]) + x[2] ** 2, [None, 0, None], None)
    minimize(problem, seeds=2, max_evals=BUDGET).save(tmp_path / "falling.npz")
    result = Result.load(tmp_path / "falling.npz")
    assert set(result.status) == {"unbounded"}
    assert "unbounded below" in repr(result)


def test_a_plateau_and_an_idle_variable_are_not_called_unbounded():
    problem = Problem(lambda x: x[0] ** 2 - 1 + jnp.exp(-x[1]), [None, 0, None], None)
    result = minimize(problem, seeds=2, max_evals=BUDGET)
    assert set(result.status) == {"budget"}
    assert result.f == pytest.approx(-1)


def test_many_instances():
    truths = np.array([TRUTH, [-200, 0.1, 40]])
    problem = Problem(misfit, [None, 0, None], None, args=truths[0])
    results = minimize_batch(problem, truths, seeds=1, max_evals=BUDGET)
    assert np.array([result.best.x for result in results]) == pytest.approx(truths, rel=1e-5)


def test_scipy_needs_no_bounds():
    options = {"method": scipy_method, "options": {"maxfev": BUDGET}}
    found = scipy.optimize.minimize(
        plain_misfit, [1, 1, 0], bounds=[(None, None), (0, None), (None, 9)], **options
    )
    assert found.success
    assert found.x == pytest.approx(TRUTH, abs=1e-5)
    falling = scipy.optimize.minimize(np.sum, [1, 1, 0], **options)
    assert (falling.success, falling.status) == (False, 3)


def test_ask_and_tell_makes_the_run_of_a_black_box():
    optimizer = Optimizer([None, 0, None], None, max_evals=BUDGET)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell([plain_misfit(x) for x in points])
    best = minimize(Problem.black_box(plain_misfit, [None, 0, None], None), max_evals=BUDGET).best
    assert optimizer.result().best.x.tolist() == best.x.tolist()
    assert best.x == pytest.approx(TRUTH, abs=1e-5)


@pytest.mark.slow
def test_argmin_and_the_run_inside_it_need_no_bounds(float64):
    """The optimum of a perfect fit is the truth, so its derivative by the truth is the identity."""

    def optimum(truth):
        problem = Problem(misfit, [None, 0, None], None, args=truth)
        return argmin(problem, jax.random.key(0), max_evals=BUDGET)

    x, pull_back = jax.vjp(optimum, jnp.array(TRUTH))
    assert x == pytest.approx(np.array(TRUTH), abs=1e-8)
    assert pull_back(jnp.array([1.0, 2, 3]))[0] == pytest.approx(np.array([1, 2, 3]), abs=1e-6)


def plants(x, xp=jnp):
    """The first and third are the best to open, and share the demand in the ratio 0.3 : 0.2."""
    made, is_open = x[:3], x[3:]
    cost = np.array([9, 14, 7]) @ is_open + np.array([0.2, 0.9, 0.3]) @ made**2
    return cost, made - 30 * is_open, xp.sum(made) - 17


PLANTS = {"lower": 0, "upper": [None] * 3 + [1] * 3, "integer": np.arange(6) >= 3, "eq_tol": 1e-9}
OPTIMUM = [10.2, 0, 6.8, 1, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("execution", ["threads", "vmap"])
def test_switches_are_whole_and_a_closed_plant_makes_exactly_nothing(execution):
    result = minimize(Problem(plants, **PLANTS), seeds=2, max_evals=BUDGET, execution=execution)
    assert result.x == pytest.approx(np.tile(OPTIMUM, (2, 1)), abs=1e-6)
    assert (result.x[:, [1, 3, 4, 5]] == [0, 1, 0, 1]).all()
    assert (result.history.x[..., 3:] % 1 == 0).all()
    assert (result.evals <= BUDGET).all()


@pytest.mark.slow
def test_a_black_box_that_dies_in_the_search_on_the_host_resumes_to_the_same_bits(tmp_path):
    calls = []

    def simulator(x):
        assert (x[3:] % 1 == 0).all()
        if len(calls) == fails_at:
            raise RuntimeError("out of licences")
        calls.append(x)
        return plants(x, np)

    problem = Problem.black_box(simulator, **PLANTS)
    fails_at = -1
    whole = minimize(problem, max_evals=BUDGET).best
    assert whole.evals == len(calls)
    assert whole.x == pytest.approx(OPTIMUM, abs=1e-5)

    # Only the search on the host steps one variable at a time.
    steps = np.flatnonzero((np.diff(calls, 2, axis=0) != 0).sum(1) == 3)
    fails_at = steps[steps > 480][20]
    calls.clear()
    with pytest.raises(RuntimeError, match="licences"):
        minimize(problem, max_evals=BUDGET, checkpoint=tmp_path / "plants.npz")
    fails_at = -1
    resumed = minimize(problem, max_evals=BUDGET, checkpoint=tmp_path / "plants.npz").best
    assert (resumed.x.tolist(), resumed.evals) == (whole.x.tolist(), whole.evals)
