"""What people ask of the interface: maximising, exact equalities, stopping, watching, other optima."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from umoea_jax import Optimizer, Problem, Result, argmin, minimize, minimize_batch, run, scipy_method

KINDS = [Problem, Problem.black_box]


def closeness(x, centre):
    return 10 - ((x - centre) ** 2).sum(-1)


def on_circle(kind=Problem, **options):
    return kind(lambda x: x[0] * x[1], [-2, -2], [2, 2], eq=lambda x: (x**2).sum() - 1, **options)


# Maximising


def test_the_largest_box_of_a_given_surface():
    def surface(x):
        return x[0] * x[1] + 2 * x[2] * (x[0] + x[1]) - 12

    box = Problem(jnp.prod, 0, [5, 5, 5], ineq=surface, maximize=True)
    best = minimize(box, seeds=2, max_evals=3000).best
    assert best.f == pytest.approx(4, abs=1e-10)
    np.testing.assert_allclose(best.x, [2, 2, 1], atol=1e-5)
    # The volume is (surface / 3)^1.5 / 2, which grows by 1/2 for each unit of surface.
    assert best.multipliers.ineq == pytest.approx([-0.5], abs=1e-5)
    early = minimize(box, seeds=2, max_evals=3000, target=3.9)
    assert early.status.tolist() == ["target"] * 2
    assert (early.f >= 3.9).all() and (early.evals < 2000).all()


@pytest.mark.parametrize("kind", KINDS)
def test_maximising_is_minimising_the_negative_in_the_users_sign(corner, quick, kind, tmp_path):
    problem = corner(kind=kind, objective=closeness, maximize=True)
    mirror = quick(corner(kind=kind, objective=lambda x, p: -closeness(x, p)), seeds=3)
    result = quick(problem, seeds=3, checkpoint=tmp_path / "checkpoint")
    result.save(tmp_path / "result")
    again = quick(problem, seeds=3, checkpoint=tmp_path / "checkpoint")
    for seen in (result, again, Result.load(tmp_path / "result"), Result.load(tmp_path / "checkpoint")):
        assert seen.x.tolist() == mirror.x.tolist()
        assert seen.history.f.tolist() == (-mirror.history.f).tolist()
        assert seen.best.f == seen.f.max() == max(seen.table()["f"]) == seen.optima()["f"][0]
        assert f"best f   {-mirror.best.f:.10g}" in str(seen)
    with np.load(tmp_path / "result") as stored:
        assert stored["f"].tolist() == result.f.tolist()
    assert problem.evaluate([2, 2])[0] == 10
    with pytest.raises(ValueError, match="different maximize"):
        quick(corner(kind=kind, objective=closeness), seeds=3, checkpoint=tmp_path / "checkpoint")


def test_ask_and_tell_and_scipy_maximise():
    options = {"algorithm": "paper", "max_evals": 2000, "maximize": True, "target": 9.9}
    optimizer = Optimizer([-4, -4], 4, **options)
    while not optimizer.done:
        optimizer.tell(closeness(optimizer.ask(), 2))
    assert optimizer.result().best.status == "target"
    assert optimizer.result().best.f >= 9.9
    found = scipy.optimize.minimize(closeness, [0, 0], 2, scipy_method, bounds=[(-4, 4)] * 2, options=options)
    assert found.fun == closeness(found.x, 2) >= 9.9


@pytest.mark.slow
def test_run_and_argmin_maximise(corner, lean, float64):
    problem = corner(objective=closeness, maximize=True)
    options = {"algorithm": lean, "max_evals": 2000}
    end = run(problem, jax.random.key(0), **options)
    assert end.f == end.history.f[-1] == pytest.approx(8, abs=0.1)
    slope = jax.grad(lambda p: argmin(problem.with_args(p), jax.random.key(0), **options)[0])
    assert slope(0.5) == pytest.approx(1)


# Exact equalities


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_sits_on_its_equality(kind):
    result = minimize(on_circle(kind), seeds=4, max_evals=6000)
    np.testing.assert_allclose(result.f, -0.5, rtol=0, atol=1e-11)
    assert np.abs(result.h).max() < 1e-11
    assert "best f   -0.5 " in str(result)
    assert on_circle().eq_tol == 1e-4


def test_a_given_tolerance_is_a_band():
    assert minimize(on_circle(eq_tol=1e-4), seeds=1, max_evals=3000).best.f == pytest.approx(
        -0.50005, abs=1e-10
    )


@pytest.mark.slow
def test_it_sits_there_in_single_precision_inside_jax():
    end = run(on_circle(), jax.random.key(0), max_evals=4000)
    assert end.f.dtype == np.float32
    assert end.f == pytest.approx(-0.5, abs=1e-6)


@pytest.mark.slow
def test_it_sits_there_after_a_search_on_the_host():
    problem = Problem(lambda x: x[0] * x[1], None, [None, None], eq=lambda x: (x**2).sum() - 1)
    np.testing.assert_allclose(minimize(problem, seeds=2, max_evals=3000).f, -0.5, rtol=0, atol=1e-10)


def test_an_equality_that_only_touches_zero_is_met_and_one_that_stays_above_is_not():
    problem = Problem(lambda x, _: (x[1] - 1) ** 2, [-2, -2], 2, eq=lambda x, gap: x[0] ** 2 + gap, args=0.0)
    result = minimize(problem, seeds=3, max_evals=6000)
    assert result.feasible.all()
    assert result.f.max() < 1e-8
    assert not minimize(problem.with_args(5e-5), seeds=3, max_evals=6000).feasible.any()


def test_an_equality_holds_exactly_where_it_costs_nothing():
    problem = Problem(lambda x: 1 + 0 * x[0], [-2, -2], 2, eq=lambda x: (x**2).sum() - 1)
    assert np.abs(minimize(problem, seeds=3, max_evals=3000).h).max() < 1e-12


# Stopping and watching


def valley(v):
    x, y, z = v
    return (x - 1) ** 2 + 10 * (y - x**2) ** 2 + (z + 0.5) ** 2 + 1


def test_patience_ends_a_run_that_is_done():
    values = []
    problem = Problem.black_box(lambda x: values.append(valley(x)) or values[-1], -3, [3, 3, 3])
    best = minimize(problem, patience=500).best
    assert best.status == "converged"
    assert best.f == pytest.approx(1, abs=1e-8)
    arrival = np.argmax(np.array(values) < best.f + 1e-6)
    assert arrival + 500 <= len(values) == best.evals < 1500
    found = scipy.optimize.minimize(
        valley, [0, 0, 0], method=scipy_method, bounds=[(-3, 3)] * 3, options={"patience": 500}
    )
    assert found.success and found.nfev < 1500


def test_without_patience_the_printout_says_when_the_work_was_done(corner):
    result = minimize(corner(), seeds=1, max_evals=6000)
    reached = int(str(result).split("reached after ")[1].split()[0].replace(",", ""))
    history = result.best.history
    assert np.all(history.f[history.evals >= reached] < 2 + 1e-7)
    assert np.all(history.f[history.evals < reached] > 2 + 1e-8)


def test_patience_holds_in_a_batch_a_checkpoint_and_on_the_host(corner, tmp_path):
    def solve(patience):
        return minimize_batch(corner(), [0.0, 2.0], seeds=2, patience=patience, checkpoint=tmp_path / "c")

    for result in solve(600) + solve(600):
        assert result.status.tolist() == ["converged"] * 2
        assert result.evals.max() < 2000
    with pytest.raises(ValueError, match="different patience"):
        solve(700)


def raise_stop(_):
    raise StopIteration


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stop", [lambda progress: "yes", raise_stop])
def test_a_callback_ends_the_call(corner, quick, kind, stop):
    result = quick(corner(kind=kind), seeds=1, callback=stop)
    assert result.status.tolist() == ["callback"]
    assert 0 < result.best.evals < 2000
    assert "stopped by the callback" in str(result)


@pytest.mark.parametrize("kind", KINDS)
def test_watching_changes_nothing(corner, quick, kind, assert_same_runs):
    seen = []
    result = quick(corner(kind=kind), seeds=2, callback=seen.append)
    assert_same_runs(result, quick(corner(kind=kind), seeds=2))
    assert_same_runs(seen[-1], result)
    assert seen[0].best.status == "unfinished"
    spent = [progress.evals.sum() for progress in seen]
    assert spent == sorted(spent)


def test_a_callback_that_fails_loses_nothing(corner):
    with pytest.raises(ZeroDivisionError) as caught:
        minimize_batch(corner(), [1.0, 2.0], algorithm="paper", callback=lambda results: len(results) / 0)
    assert caught.value.result[0].best.status == "error"


@pytest.mark.parametrize(
    "option", [{"patience": 0}, {"patience": 2.5}, {"patience": "long"}, {"patience": True}, {"callback": 3}]
)
def test_a_bad_way_to_stop_is_named(corner, option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} "):
        minimize(corner(), **option)


# The other optima, and what agreement is worth


def two_wells(x, tilt):
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + x[1] ** 2


def test_the_optima_are_the_roots_of_the_slope(corner, tmp_path):
    result = minimize(corner(0.02, objective=two_wells), seeds=8, max_evals=4000)
    optima = result.optima()
    left, _, right = np.sort(np.roots([4, 0, -4, 0.02]))
    assert optima.columns == ("f", "met", "x[0]", "x[1]")
    np.testing.assert_allclose(optima["x[0]"], [left, right], atol=1e-6)
    np.testing.assert_allclose(optima["f"], [two_wells([x, 0], 0.02) for x in (left, right)], atol=1e-10)
    assert min(optima["met"]) > 1 and sum(optima["met"]) >= 4 * 8
    assert "optima   2 met; see" in str(result)
    assert "  but " not in str(result)
    result.save(tmp_path / "result")
    assert Result.load(tmp_path / "result").optima() == optima


def test_runs_that_have_not_converged_are_no_optima(corner, quick):
    assert len(quick(corner(), max_evals=300).optima()) == 1


def test_there_is_no_optimum_without_a_feasible_point(corner, quick):
    assert len(quick(corner(ineq=lambda x, _: x.sum() + 9)).optima()) == 0


def test_runs_at_equal_optima_are_said_to_lie_apart(corner):
    text = str(minimize(corner(0.0, objective=two_wells), seeds=12, max_evals=3000))
    assert "12 of 12 agree" in text
    assert "they lie far apart (x[0] differs, from -1 to 1)" in text
    assert "2 met, of which 2 share the best value" in text


def test_a_plateau_is_no_evidence_even_from_one_start(corner, quick):
    flat = corner(objective=lambda x, p: jnp.where(((x - p) ** 2).sum() < 1e-12, 0.0, 1.0))
    assert "none of them improved on its first points, as on a plateau" in str(quick(flat, x0=[0, 0]))


@pytest.mark.parametrize(
    ("lower", "values", "is_far"),
    [
        (1e-20, [4e-8, 4e-11], True),
        (1e-20, [4e-8, 4.001e-8], False),
        (0, [4e-4, 4e-7], True),
        (0, [1e-9, 1e-17], False),
        (-46, [-17, -24], True),
        (-1e10, [0.5, 0.7], True),
        (-1, [1e-6, -1e-12], False),
    ],
)
def test_decades_count_as_far_unless_they_are_noise_around_zero(corner, quick, lower, values, is_far):
    assert ("far apart (x[1]" in str(ending_at(quick(corner(), seeds=2), lower, values))) == is_far


@pytest.mark.parametrize(
    ("lower", "value", "is_active"),
    [
        (0, 0.7, False),
        (0, 4e-9, False),
        (0, 0, True),
        (1e-20, 4e-15, False),
        (-1e10, -1e10, True),
        (3, 3 + 1e-9, True),
    ],
)
def test_a_bound_is_active_only_when_x_is_on_it(corner, quick, lower, value, is_active):
    result = ending_at(quick(corner(), seeds=2), lower, [value, value], upper=1e10)
    assert ("x[1] at its lower bound" in str(result)) == is_active


def ending_at(result, lower, values, upper=2):
    """The result, had its runs ended at one f and these values of x[1]."""
    setup = dataclasses.replace(result._setup, lower=(-4, lower), upper=(4, upper))
    outcome = result._outcome._replace(x=np.c_[[1.0, 1.0], values], f=np.full(2, 2.0))
    return Result(setup, result.seeds, outcome, result.status)
