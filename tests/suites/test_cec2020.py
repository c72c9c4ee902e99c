import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import fminbound, fsolve, linprog

from problems_jax import catalogue, cec2020, published

NAMES = [f"RC{number:02}" for number in range(1, 58)]
ENTRIES = {entry.name.removeprefix("cec2020/"): entry for entry in catalogue()}
ERRATA = {"RC18": 6059.7143, "RC28": 16958.202, "RC30": 2.658559, "RC54": 4240.543893, "RC56": 14746.501557}
RECORDS = json.loads((Path(__file__).parents[2] / "benchmarks/results/cec2020_records.json").read_text())


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", NAMES)
def test_problem_matches_the_organisers_code(name, reference_values):
    (record,) = reference_values("cec2020", name)
    problem = cec2020(name)
    integer = problem.variables.discrete
    assert np.flatnonzero(integer).tolist() == record["integer"]
    np.testing.assert_allclose(problem.lower, np.where(integer, np.ceil(record["lower"]), record["lower"]))
    np.testing.assert_allclose(problem.upper, np.where(integer, np.floor(record["upper"]), record["upper"]))
    assert problem.eq_tol == 1e-4
    listed = None if name == "RC51" else pytest.approx(ERRATA.get(name, record["best_known"]), rel=1e-8)
    assert ENTRIES[name].best_known == listed

    points = np.array([point["x"] for point in record["points"]])
    f, g, h = jax.jit(jax.vmap(problem.evaluate))(np.where(integer, np.round(points), points))
    expected = {part: np.array([point[part] for point in record["points"]]) for part in "fgh"}
    if name == "RC24":  # where the links cannot meet, the organisers' f is a search among complex numbers
        expected["f"][np.any(expected["g"] == 1e4, axis=1)] = 1e4
    for part, ours in zip("fgh", (f, g, h), strict=True):
        assert ours.shape == expected[part].shape
        searched = (name, part) == ("RC24", "f")  # only as exact as the inner search
        np.testing.assert_allclose(ours, expected[part], rtol=1e-7 if searched else 1e-10, atol=1e-11)


@pytest.mark.parametrize("name", RECORDS)
def test_a_stored_record_is_feasible_and_beats_the_organisers_best(name, needs_data):
    needs_data(f"cec2020/{name}")
    problem = cec2020(name)
    x = np.array(RECORDS[name]["x"])
    f, g, h = jax.jit(problem.evaluate)(x)
    assert ((problem.lower <= x) & (x <= problem.upper)).all()
    assert (g <= 0).all() and (abs(h) <= 1e-4).all()
    assert f == pytest.approx(RECORDS[name]["f"], rel=1e-9)
    assert f < ENTRIES[name].best_known


# One of each model that has a root, a modulus, a guard or a solver inside.
@pytest.mark.parametrize("name", ["RC01", "RC24", "RC27", "RC33", "RC34", "RC42", "RC44", "RC45"])
def test_slopes_match_differences(name, needs_data):
    needs_data(f"cec2020/{name}")
    problem = cec2020(name)
    rng = np.random.default_rng(0)
    x = rng.uniform(problem.lower, problem.upper)
    if name == "RC24":
        x = np.array([122.4, 94.3, 104.1, 16.6, 63.0, 135.2, 2.4])  # its links meet here
    step = 1e-7 * rng.normal(size=x.size) * (problem.upper - problem.lower)
    flat = jax.jit(lambda x: jax.numpy.hstack(problem.evaluate(x)))
    change = (flat(x + step) - flat(x - step)) / 2
    np.testing.assert_allclose(jax.jit(jax.jacrev(flat))(x) @ step, change, rtol=1e-4, atol=1e-12)


def test_gripper_follows_scipys_bounded_search():
    def force(z, a, b, c, e, _f, length, _delta):
        gap = np.hypot(length - z, e)
        alpha = np.arccos((a**2 + gap**2 - b**2) / (2 * a * gap))
        beta = np.arccos((b**2 + gap**2 - a**2) / (2 * b * gap))
        return 100 * b * np.sin(alpha + beta) / (2 * c * np.cos(alpha + np.arctan(e / (length - z))))

    problem = cec2020("RC24")
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (2000, 7))
    f, g, _ = jax.device_get(jax.jit(jax.vmap(problem.evaluate))(points))
    meets = np.all(g != 1e4, axis=1)
    assert np.all(f[~meets] == 1e4)
    regular = np.flatnonzero(meets & (g[:, 5] < 0))[:60]  # the sixth constraint keeps a pole off the stroke
    assert len(regular) == 60
    for index in regular:
        x = tuple(points[index])
        weakest = fminbound(force, 0, 99.9999, x, xtol=1e-4)
        strongest = fminbound(lambda z, *x: -force(z, *x), 0, 99.9999, x, xtol=1e-4)
        # SciPy's tolerance has √2.2e-16 where MATLAB's has √eps.
        assert f[index] == pytest.approx(force(strongest, *x) - force(weakest, *x), rel=1e-7)


def test_gripper_has_the_entries_best_value_where_the_inner_search_changes_sides():
    evaluate = jax.jit(cec2020("RC24").evaluate)

    def spread(reach):
        def at(free):
            return evaluate(np.array([150, free[0], 200, 0, 150, reach, free[1]]))

        return at(fsolve(lambda free: np.array(at(free)[1])[[1, 3]], [149.88278, 2.297411], xtol=1e-12))[0]

    assert spread(100.94275979) == pytest.approx(2.5437856, abs=5e-8)
    assert spread(100.94277) > 70


def test_impossible_geometry_is_infeasible_and_has_finite_slopes():
    for name, x, impossible in [
        ("RC22", [17, 14, 48, 17, 14, 48, 1, 1, 1], [7]),  # a planet as large as the ring
        ("RC22", [17, 14, 14, 17, 14, 124, 1, 1, 1], [7]),  # planets too small to mesh
        ("RC24", [10, 10, 100, 0, 10, 300, 1], range(4)),  # links too short to meet
        ("RC26", [20] * 8 + [1] * 14, range(8)),  # all shafts in one place
    ]:
        evaluate = cec2020(name).evaluate
        x = np.array(x, float)
        (f, g, _), slopes = jax.jit(lambda x, fn=evaluate: (fn(x), jax.jacfwd(fn)(x)))(x)
        assert np.flatnonzero(np.isin(g, [1e4, 1e6])).tolist() == list(impossible)
        assert all(np.isfinite(part).all() for part in (f, g, *slopes))


@pytest.mark.parametrize("name", ["RC55", "RC56", "RC57"])
def test_linear_programme_gives_a_dairy_ration_its_best_known_cost(name, needs_data):
    needs_data(f"cec2020/{name}")
    evaluate = cec2020(name).evaluate
    prices, _, contents = jax.jit(jax.jacfwd(evaluate))(np.zeros(64))
    needs = -jax.jit(evaluate)(np.zeros(64))[2]
    found = linprog(
        prices, np.vstack([contents, -contents]), np.hstack([needs, -needs]) + 1e-4, bounds=(0, 10)
    )
    assert found.fun == pytest.approx(ENTRIES[name].best_known, rel=1e-6)


def test_published_results():
    rows = {(row.problem, row.algorithm): row for row in published("cec2020")}
    assert {(row.problem, (row.dim,)) for row in rows.values()} == {(n, ENTRIES[n].dims) for n in NAMES}
    assert len({algorithm for _, algorithm in rows}) == 8
    row = rows["RC01", "COLSHADE"]
    assert (row.median, row.feasibility_rate, row.median_violation) == (210.40554, 0.88, 0)
