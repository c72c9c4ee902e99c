"""`scipy_method`, called as SciPy calls it. The constrained cases all have their optimum at (1, 1)."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, OptimizeWarning

from umoea_jax import scipy_method

HALF_PLANE = LinearConstraint([1, 1], ub=2)


def distance(x, centre=2.0):
    return ((x - centre) ** 2).sum()


def solve(fun=distance, x0=(0, 0), options=(), **arguments):
    arguments = {"bounds": [(-4, 4)] * 2, "constraints": HALF_PLANE} | arguments
    options = {"algorithm": "paper", "maxfev": 2000} | dict(options)
    return optimize.minimize(fun, x0, method=scipy_method, options=options, **arguments)


def test_the_answer_is_that_of_slsqp():
    arguments = {
        "args": (np.array([3.0, 1.0, -1.0]),),
        "bounds": Bounds(-2, [2, 2, 2]),
        "constraints": [
            NonlinearConstraint(lambda x: [x @ x, x[0] - x[1], x[2]], [1, 0.5, -np.inf], [3, 0.5, np.inf]),
            {"type": "ineq", "fun": lambda x, a, b: x[2] + a * b, "args": (0.1, 2)},
        ],
        "tol": 1e-10,
    }
    ours = optimize.minimize(distance, [0, 0, 0], method=scipy_method, options={"maxfev": 3000}, **arguments)
    with pytest.warns(OptimizeWarning):  # of mixing equalities and inequalities
        theirs = optimize.minimize(distance, [1, 0, 0], method="SLSQP", **arguments)
    assert isinstance(ours, OptimizeResult)
    assert (ours.success, ours.status) == (True, 0)
    assert ours.maxcv <= 1e-10
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-7)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [
        {"constraints": {"type": "ineq", "fun": lambda x: 2 - x.sum()}},
        {"constraints": ({"type": "INEQ", "fun": lambda x, a: [a - x.sum()], "args": [2], "jac": None},)},
        {"constraints": [LinearConstraint(sparse.csr_array([[1.0, 1.0]]), -np.inf, 2)]},
        {"constraints": LinearConstraint(sparse.csr_matrix([[-1.0, -1.0]]), lb=-2)},
        {"constraints": NonlinearConstraint(np.sum, -np.inf, 2)},
        {"constraints": NonlinearConstraint(lambda x: [x[0], x.sum()], -np.inf, [np.inf, 2])},
        {"bounds": Bounds(-4, 4, keep_feasible=True)},
        {"bounds": np.array([[-4, 4], [-4, 4]])},
        {"fun": lambda x: (distance(x), 2 * (x - 2)), "jac": True},
        {"fun": lambda x: np.array([distance(x)]), "jac": pytest.fail, "hess": pytest.fail},
        {"fun": lambda x, centre: distance(x, centre), "args": 2.0},
        {"options": {"maxfev": None, "max_evals": 2000, "rng": 0}},
        {"options": {"maxfev": None, "maxiter": 20, "seed": 0}},
    ],
)
def test_every_form_of_one_problem_gives_the_same_run(arguments):
    result, expected = solve(**arguments), solve()
    assert result.x.tolist() == expected.x.tolist()
    assert (result.nfev, result.nit) == (2000, 20)
    np.testing.assert_allclose(result.x, 1, atol=0.1)


def test_x0_is_clipped_and_evaluated_first_and_calls_are_counted():
    calls = []
    result = solve(lambda x: calls.append(x) or distance(x), x0=[9, -9], bounds=[(-4, 4), (0.5, 0.5)])
    assert calls[0].tolist() == [4, 0.5]
    assert {x[1] for x in calls} == {0.5}
    assert len(calls) == result.nfev


def test_seeds_and_generators_repeat():
    seeds = [1, 2, np.random.default_rng(1), np.random.default_rng(1), np.random.RandomState(1)]
    values = [solve(options={"seed": seed}).fun for seed in seeds]
    assert values[2] == values[3]
    assert len(set(values)) == 4


def test_both_kinds_of_callback():
    points, results = [], []
    solve(callback=points.append)
    final = solve(callback=lambda intermediate_result: results.append(intermediate_result))
    assert [result.nit for result in results] == list(range(1, 21))
    assert [distance(x) for x in points] == [result.fun for result in results]
    assert results[-1].fun == final.fun


def test_a_callback_stops_the_run_as_it_does_scipys_own():
    def stop(x):
        raise StopIteration

    ours, theirs = solve(callback=stop), optimize.minimize(distance, [0, 0], callback=stop)
    assert (ours.nit, ours.nfev) == (1, 100)
    assert (ours.success, ours.status, ours.message) == (theirs.success, theirs.status, theirs.message)


@pytest.mark.parametrize("answer", [True, np.True_])
def test_a_callback_that_returns_true_stops_the_run(answer):
    result = solve(callback=lambda x: answer)
    assert (result.nit, result.nfev, result.success, result.status) == (1, 100, False, 99)
    assert solve(callback=lambda intermediate_result: intermediate_result.nit == 3).nit == 3


@pytest.mark.parametrize("answer", [False, 12, np.ones(2)])
def test_other_answers_of_a_callback_do_not(answer):
    assert solve(callback=lambda x: answer).nfev == 2000


@pytest.mark.parametrize(
    ("arguments", "total"),
    [({"tol": 0.01}, 4.5), ({"options": {"tol": 0.01}}, 4.5), ({"options": {"eq_tol": 0.01}}, 4.51)],
)
def test_only_eq_tol_loosens_an_equality(arguments, total):
    options = {"algorithm": None, "maxfev": 3000} | arguments.get("options", {})
    line = LinearConstraint([1, 1], 4.5, 4.5)
    result = solve(args=(np.array([2.3, 3.4]),), constraints=line, **arguments | {"options": options})
    assert result.success
    assert result.x.sum() == pytest.approx(total, abs=1e-9)
    assert result.fun == pytest.approx((5.7 - total) ** 2 / 2, abs=1e-9)


def test_a_small_tol_is_needed_for_success_and_is_no_band():
    tiny, options = LinearConstraint([1e-9, 1e-9], 9e-9, 9e-9), {"algorithm": None, "maxfev": 60}
    assert not solve(constraints=tiny, tol=1e-6, options=options).success
    beyond_rounding = NonlinearConstraint(lambda x: 1e12 * (x[0] ** 2 - 2), 0, 0)
    assert solve(constraints=beyond_rounding, options=options).success
    assert "not met to `tol`" in solve(constraints=beyond_rounding, tol=1e-9, options=options).message


def test_scipys_other_habits():
    class Log(list):  # falsy, while it is empty
        def __call__(self, xk, state):
            self.append(distance(xk) - state.fun)

    result = solve(callback=(log := Log()), options={"maxiter": np.inf})
    assert (result.nfev, log) == (2000, [0] * result.nit)


def test_no_feasible_point_is_no_success(capsys):
    result = solve(constraints=LinearConstraint([1, 1], lb=9), options={"disp": True})
    assert (result.success, result.status) == (False, 1)
    assert result.maxcv == pytest.approx(9 - result.x.sum())
    assert "no feasible point" in capsys.readouterr().out


def test_integrality_with_no_constraints():
    options = {"integrality": [1, 1], "algorithm": None, "maxfev": 3000}
    assert solve(args=(2.4,), constraints=None, options=options).x.tolist() == [2, 2]


@pytest.mark.usefixtures("at_a_prompt")
def test_ctrl_c_and_errors_keep_the_progress():
    def failing(error):
        calls = iter(range(999))

        def function(x):
            if next(calls) == 150:
                raise error
            return distance(x)

        return function

    with pytest.warns(UserWarning, match="interrupted"):
        interrupted = solve(failing(KeyboardInterrupt))
    assert (interrupted.status, interrupted.nfev) == (2, 150)
    with pytest.raises(OSError) as caught:
        solve(failing(OSError))
    assert caught.value.result.best.f == interrupted.fun


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"options": {"popsize": 9}}, "Unknown solver options: popsize"),
        ({"constraints": LinearConstraint([1, 1], ub=2, keep_feasible=True)}, "keep_feasible"),
    ],
)
def test_what_is_ignored_is_warned_of(arguments, words):
    with pytest.warns(OptimizeWarning, match=words) as heard:
        solve(**arguments)
    assert heard[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": [(0, 1), (0, np.nan)]}, r"x\[1\].*give it a number"),
        ({"bounds": Bounds(np.inf, np.inf)}, r"x\[0\].*None for no bound"),
        ({"bounds": [(0, 1)] * 3}, "x0 has 2 entries"),
        ({"bounds": [0, 1]}, "pairs"),
        ({"constraints": {"type": "less", "fun": np.sum}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, "'fun'"),
        ({"constraints": np.sum}, "must be a dict"),
        ({"constraints": NonlinearConstraint(np.sum, 2, 1)}, "no number lies between"),
        ({"constraints": NonlinearConstraint(np.sin, 0, [1, 1, 1])}, "2 values"),
        ({"options": {"maxiter": 0}}, "maxiter"),
        ({"tol": -1}, "tol"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] < 1}}, "True or False"),
        ({"options": {"seed": -1}}, "seed"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(**arguments)


def test_importing_the_package_is_light_and_changes_no_setting(start_python):
    process = start_python("""
        import sys, jax
        before = dict(jax.config.values)
        from umoea_jax import *
        assert before.items() <= jax.config.values.items()
        assert not {"scipy.optimize", "scipy.stats", "matplotlib", "pandas"} & sys.modules.keys()
        assert not {"highspy", "pooch", "platformdirs"} & sys.modules.keys()
        assert not jax._src.xla_bridge.backends_are_initialized()  # jax.distributed must come first
    """)
    output = process.communicate()[0]
    assert process.returncode == 0, output


def bowl(x):
    return np.sum(np.arange(1, 13) * (x - 0.5) ** 2) + np.sum((x - 0.5) ** 4) + 1


def test_a_smooth_problem_ends_long_before_its_budget_and_sooner_for_a_loose_tol():
    arguments = {"x0": np.zeros(12), "bounds": [(-4, 4)] * 12, "method": scipy_method}
    usual, loose = (optimize.minimize(bowl, tol=tol, **arguments) for tol in (None, 0.1))
    assert usual.success and loose.success
    assert usual.fun - 1 < 1e-9 and loose.fun - 1 < 0.1
    assert loose.nfev <= usual.nfev < 12_000


@pytest.mark.slow
def test_tol_ends_a_crawl_and_no_patience_spends_the_budget():
    def calls(tol, **options):
        return solve(tol=tol, options={"maxfev": 20_000} | options).nfev

    assert calls(0.1) < calls(1e-4) <= calls(0.1, patience=None) == 20_000


def test_tol_is_that_of_a_descent():
    def calls(tol):
        return solve(lambda x: np.sum((x - 0.5) ** 4) + 1, tol=tol, options={"algorithm": "local"}).nfev

    assert calls(1e-2) < calls(1e-10)
