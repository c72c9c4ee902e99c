"""`algorithm="local"` at each entry point, and warm starts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from umoea_jax import (
    Optimizer,
    Problem,
    Result,
    local_search,
    minimize,
    minimize_batch,
    pareto_front,
    run,
    scipy_method,
)
from umoea_jax.cli import main
from umoea_jax.runtime import blocks

KEY = jax.random.key(0)
local = partial(minimize, algorithm="local")


def ripples(x, shift, xp=jnp):
    return xp.sum((x - shift) ** 2 / 10 - 10 * xp.cos(2 * np.pi * (x - shift)))


RIPPLED = Problem(ripples, [-5.5] * 3, 5.5, args=0.0)  # with a minimum near each whole point


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2], 25 - x.prod(), x @ x - 40


HS71 = 17.0140173  # Hock and Schittkowski's


def recorded(function, calls):
    def call(x):
        calls.append(x.copy())
        return function(x)

    return call


@pytest.mark.parametrize("kind", ["traced", "black box"])
def test_a_descent_from_each_point_of_x0_stays_in_its_basin(kind):
    rng = np.random.default_rng(0)
    basins = rng.integers(-4, 5, (30, 3))
    problem = (
        RIPPLED if kind == "traced" else Problem.black_box(partial(ripples, xp=np), [-5.5] * 3, 5.5, args=0.0)
    )
    result = local(problem, x0=basins + rng.uniform(-0.4, 0.4, basins.shape))
    assert set(result.status) == {"converged"}
    assert_allclose(result.x, basins, atol=0.01)


def test_one_start_is_one_run_and_is_no_evidence_of_more():
    result = local(RIPPLED, x0=[1.2, -2.1, 0.3])
    assert len(result) == 1 and result.algorithm == "local"
    assert_array_equal(result.history.x[0, 0], [1.2, -2.1, 0.3])
    assert result.history.f[0, -1] == result.f[0] and result.history.evals[0, -1] == result.evals[0]
    assert result.best.kkt_residual < 1e-9
    assert "says nothing of other basins" in repr(local(RIPPLED, x0=[1.2, -2.1, 0.3], seeds=4))


def test_without_x0_each_run_has_a_start_of_its_own_whatever_the_others_are(assert_same_runs, tmp_path):
    many = local(RIPPLED, seeds=70)
    assert len(many.optima()) > 50
    assert_same_runs(local(RIPPLED, seeds=[66, 3]), many, [66, 3])
    many.save(tmp_path / "r.npz")
    assert_same_runs(Result.load(tmp_path / "r.npz"), many)


@pytest.mark.slow
def test_all_at_once_and_inside_jax_they_end_at_the_same_points(float64):
    expected = local(RIPPLED, seeds=5)
    assert_allclose(local(RIPPLED, seeds=5, execution="vmap").x, expected.x, atol=1e-9)
    inside = jax.jit(jax.vmap(lambda seed: run(RIPPLED, jax.random.key(seed), algorithm="local")))(
        np.arange(5)
    )
    assert_allclose(inside.x, expected.x, atol=1e-9)
    assert_array_equal(inside.evals, expected.evals)


def _troubled(xp, x, args):
    limit, tilt, hole = args
    f = (1 - tilt) * (x[0] - 1) ** 2 + tilt * x[0] + 100 * (x[1] - 0.5) ** 4
    return xp.where(x[1] > hole, f, np.nan), x[1] ** 2 - limit, None


@pytest.mark.parametrize(
    ("status", "args", "options"),
    [
        ("converged", (1.0, 0.0, -9.0), {}),
        ("infeasible", (-1.0, 0.0, -9.0), {}),
        ("unbounded", (1.0, 1.0, -9.0), {}),
        ("undefined", (1.0, 0.0, 3.0), {}),
        ("stalled", (9.0, 0.0, 1.0), {}),
        ("budget", (1.0, 0.0, -9.0), {"max_evals": 40}),
        ("target", (1.0, 0.0, -9.0), {"target": 0.01}),
    ],
)
@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
def test_it_says_why_it_ended(kind, status, args, options):
    function = partial(_troubled, jnp if kind is Problem else np)
    result = local(kind(function, [-np.inf, -4], [np.inf, 2.5], args=args), x0=[3, 2], **options)
    assert result.status[0] == status
    assert result.evals[0] <= options.get("max_evals", 40_000)
    assert "stopped" in repr(result)


def test_a_black_box_is_charged_each_call_and_gets_none_twice_or_outside_its_bounds():
    calls = []
    best = local(Problem.black_box(recorded(hs71, calls), [1] * 4, 5), x0=[1, 5, 5, 1]).best
    assert best.status == "converged" and best.x[0] == 1
    assert best.f == pytest.approx(HS71, abs=1e-7)
    assert best.evals == len(calls) < 100
    assert len(np.unique(calls, axis=0)) == len(calls) - 1  # but for the one that looks for noise
    assert np.min(calls) >= 1 and np.max(calls) <= 5
    for budget in (1, 2, 3, 11):
        assert (
            local(Problem.black_box(hs71, [1] * 4, 5), x0=[1, 5, 5, 1], max_evals=budget).evals[0] == budget
        )


def test_ask_and_tell_and_scipy_make_the_same_descent():
    expected = local(Problem.black_box(hs71, [1] * 4, 5), x0=[1, 5, 5, 1]).best
    optimizer = Optimizer([1] * 4, 5, algorithm="local", x0=[1, 5, 5, 1])
    while not optimizer.done:
        optimizer.tell(*np.transpose([hs71(x) for x in optimizer.ask()]))
    assert_array_equal(optimizer.result().best.x, expected.x)

    constraints = [
        {"type": "ineq", "fun": lambda x: -hs71(x)[1]},
        {"type": "eq", "fun": lambda x: hs71(x)[2]},
    ]
    solve = partial(
        optimize.minimize,
        lambda x: hs71(x)[0],
        [1, 5, 5, 1],
        method=scipy_method,
        bounds=[(1, 5)] * 4,
        constraints=constraints,
    )
    end = solve(options={"algorithm": "local"})
    assert end.success and end.nfev == expected.evals
    assert_array_equal(end.x, expected.x)
    assert not solve(options={"algorithm": "local", "maxfev": expected.evals - 12}).success


@pytest.mark.parametrize("kind", ["traced", "black box"])
def test_a_descent_that_is_stopped_again_and_again_ends_on_the_same_bits(
    kind, tmp_path, assert_same_runs, monkeypatch
):
    monkeypatch.setattr(blocks, "_FIRST_STEPS", 1)
    problem = (
        RIPPLED if kind == "traced" else Problem.black_box(partial(ripples, xp=np), [-5.5] * 3, 5.5, args=0.0)
    )
    solve = partial(local, problem, x0=[1.3, -2.2, 0.4])
    stops = 0
    while (result := solve(checkpoint=tmp_path / "c.npz", time_limit=1e-9)).status[0] == "time limit":
        stops += 1
    assert stops > 1
    assert_same_runs(result, solve())


def test_a_batch_goes_on_from_last_times_results(compilations):
    basins = np.random.default_rng(1).integers(-3, 4, (70, 3))
    shifts = np.linspace(0, 0.1, 70)
    results = [local(RIPPLED, x0=basin) for basin in basins]
    for moved in range(1, 6):
        compilations.clear()
        results = minimize_batch(RIPPLED, shifts + moved / 5, algorithm="local", x0=results)
    assert not compilations
    assert_allclose([result.best.x for result in results], basins + 1 + shifts[:, None], atol=0.01)
    with pytest.raises(ValueError, match="69 results, but there must be one for each of 70"):
        minimize_batch(RIPPLED, shifts, algorithm="local", x0=results[1:])


def test_any_algorithm_starts_each_instance_from_its_own_result(corner, quick):
    earlier = [quick(corner(p), seeds=2) for p in (-2.0, 0.5)]
    for seeds in (None, 3):
        again = minimize_batch(
            corner(), [-2.0, 0.5], algorithm="paper", max_evals=2000, x0=earlier, seeds=seeds
        )
        for result, before in zip(again, earlier, strict=True):
            assert (result.history.f[:, 0] <= (before.best.f if seeds else before.f)).all()


@pytest.mark.parametrize("algorithm", ["local", "paper"])
def test_run_takes_a_traced_x0_and_patience(algorithm, float64):
    def needle(v, centre):
        return -jnp.exp(-1e4 * jnp.sum((v["x"] - centre) ** 2))

    def tick(x, centre):
        problem = Problem(needle, {"x": [-np.inf] * 4}, {"x": [np.inf] * 4}, args=centre)
        end = run(problem, KEY, algorithm=algorithm, x0=x, max_evals=100_000, patience=500)
        return end.x, (end.f, end.evals)

    _, (f, evals) = jax.lax.scan(tick, {"x": jnp.ones(4)}, 1 + np.arange(4) / 1000)
    assert (f < (-1 + 1e-9 if algorithm == "local" else -0.5)).all()
    assert (evals < 50_000).all()


@pytest.mark.slow
def test_a_model_with_only_a_reverse_rule_descends_without_a_hessian():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, change: (2 * x * change,))
    for algorithm in ("local", local_search(hessian="bfgs", tol=1e-9)):
        result = minimize(
            Problem(lambda x: -square(x - 1).sum(), [-5] * 2, [0.5, 5], maximize=True),
            algorithm=algorithm,
            seeds=2,
        )
        assert set(result.status) == {"converged"}
        assert_allclose(result.x, [[0.5, 1]] * 2, atol=1e-7)
        assert_allclose(result.f, -0.25)


@pytest.mark.slow
def test_a_front_by_descents():
    problem = Problem(lambda x: jnp.array([x @ x, (x - 1) @ (x - 1)]), [-2, -2], 2)
    front = pareto_front(problem, points=5, algorithm="local")
    assert len(front.f) == 5
    assert_allclose(np.sqrt(front.f).sum(1), np.sqrt(2), atol=1e-3)


def test_the_command_line(capsys):
    assert main(["solve", "cec2006/g06", "-a", "local", "--set", "tol=1e-8", "--x0", "15,5"]) == 0
    printed = capsys.readouterr().out
    assert "-6961.81387" in printed and "1 converged" in printed
    main(["list", "local"])
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if "'" in line] == [
        "name",
        "hessian",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: local(Problem(jnp.sum, [0, 0], 3, integer=[False, True])), r"x\[1\] is not.*united"),
        (
            lambda: run(Problem(jnp.sum, [0], 3, choices={0: [1, 2]}), KEY, algorithm="local"),
            "continuous.*united",
        ),
        (lambda: local(RIPPLED, gradients="off"), "needs gradients"),
        (lambda: local(Problem.black_box(np.sum, [0], 1, noisy=True)), "noisy.*united"),
        (
            lambda: local(Problem.black_box(lambda x: np.random.default_rng().normal(), [0], 1)),
            "different values.*united",
        ),
        (lambda: local(RIPPLED, x0=np.zeros((3, 3)), seeds=2), "3 points.*raise seeds"),
        (lambda: run(RIPPLED, KEY, algorithm="local", x0=np.zeros((2, 3))), "starts from one"),
        (lambda: run(RIPPLED, KEY, x0=[0, 9, 0]), "outside its bounds"),
        (lambda: local_search(tol=0), "tol must be"),
        (lambda: local_search(hessian="exact"), "'auto' or 'bfgs'"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_black_box_may_start_on_a_bound_where_it_has_no_value():
    def entropy(w):
        return (w @ np.log(w) if w.all() else np.nan), None, w.sum() - 1

    best = local(Problem.black_box(entropy, [0] * 3, 1), x0=[1, 0, 0]).best
    assert best.status == "converged"
    assert_allclose(best.x, 1 / 3, atol=1e-6)
