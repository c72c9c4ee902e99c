import math
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.io import loadmat

from problems_jax import catalogue, cec2017, published

NAMES = [f"C{number:02}" for number in range(1, 29)]
BEST_KNOWN = {entry.name: entry.best_known for entry in catalogue()}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def point_at(needs_data):
    """The x at which a problem's shifted and transformed variable is z."""

    def find(name, z):
        needs_data(f"cec2017/{name}")
        number = int(name[1:])
        file = f"Function{number}.mat" if number < 12 else "ShiftAndRotation.mat"
        stored = loadmat(Path(os.environ["UMOEA_DATA"], "cec2017", "data", file))
        return stored["o"][0, : z.size] + (np.linalg.solve(stored[f"M_{z.size}"], z) if number > 20 else z)

    return find


@pytest.mark.parametrize("name", NAMES)
def test_values_match_the_organisers_code(name, reference_values):
    records = reference_values("cec2017", name)
    assert [record["dim"] for record in records] == [10, 10, 30, 30]
    evaluate = {dim: jax.jit(cec2017(name, dim).evaluate) for dim in (10, 30)}
    for record in records:
        for part, ours in zip("fgh", evaluate[record["dim"]](np.array(record["x"])), strict=True):
            assert ours.shape == np.shape(record[part])
            # C28's sin z³ magnifies the rounding of the matrix product.
            np.testing.assert_allclose(ours, record[part], rtol=1e-8 if name == "C28" else 1e-11, atol=1e-11)


@pytest.mark.parametrize("name", [name for name in NAMES if BEST_KNOWN[f"cec2017/{name}"] == 0])
def test_best_known_zero_is_feasible_and_has_finite_slopes(name, point_at):
    x = point_at(name, np.full(50, float(name in ("C05", "C13", "C22"))))  # Rosenbrock's zero is at 1
    problem = cec2017(name, 50)
    (f, g, h), slopes = jax.jit(lambda x: (problem.evaluate(x), jax.jacrev(problem.evaluate)(x)))(x)
    assert np.all((problem.lower <= x) & (x <= problem.upper))
    assert abs(f) < 1e-10 and np.all(g <= 1e-10) and np.all(np.abs(h) < 1e-10)
    assert all(np.isfinite(slope).all() for slope in slopes)


@pytest.mark.parametrize("name", ["C14", "C19", "C20"])
def test_roots_have_finite_slopes_at_the_shift(name, point_at):
    x = point_at(name, np.zeros(10))
    assert all(np.isfinite(slope).all() for slope in jax.jit(jax.jacrev(cec2017(name).evaluate))(x))


@pytest.mark.parametrize("name", ["C19", "C28"])
def test_least_violation_at_the_largest_size_is_the_derived_one(name, point_at):
    x = point_at(name, np.zeros(100))
    _, g, _ = jax.jit(cec2017(name, 100).evaluate)(x)
    np.testing.assert_allclose(g, [10 * 99 * (math.exp(5) - 1), -50])


def test_boxes_and_band(needs_data):
    needs_data("cec2017/C01")
    narrow = {"C04": 10, "C05": 10, "C06": 20, "C07": 50, "C09": 10, "C19": 50, "C28": 50}
    for name in NAMES:
        problem = cec2017(name)
        assert problem.upper.tolist() == (-problem.lower).tolist() == [narrow.get(name, 100)] * 10
        assert problem.eq_tol == 1e-4


def test_published_results():
    rows = {(row.problem, row.dim, row.algorithm): row for row in published("CEC2017")}
    assert {key[:2] for key in rows} == {(name, dim) for name in NAMES for dim in (10, 30, 50, 100)}
    assert len({algorithm for _, _, algorithm in rows}) == 14
    infeasible = rows["C17", 30, "HECO-DE 2019"]
    assert (infeasible.feasibility_rate, infeasible.mean_violation, infeasible.digits) == (0, 14.9, None)
    assert infeasible.includes_infeasible
    rounded = rows["C04", 30, "UDE-III"]
    assert (rounded.mean, rounded.digits, rounded.includes_infeasible) == (6.51, 3, False)
    assert math.isnan(rounded.median)
