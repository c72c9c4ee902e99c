"""The quadratic subproblem against SciPy, and the two forms of curvature against plain BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from umoea_jax.local.curvature import Dense, Limited, damped
from umoea_jax.local.quadratic import solve_quadratic
from umoea_jax.support.kernels import as_one_kernel

pytestmark = pytest.mark.usefixtures("float64")

PLAIN_AND_IN_A_KERNEL = [jax.jit(solve_quadratic), jax.jit(as_one_kernel(solve_quadratic))]

DIM, ROWS = 6, 4
ACCURACY = 3e-4  # the solver stops at about four digits of the step, which the next step corrects
solve = jax.jit(solve_quadratic)


def random_problem(rng, kind):
    """B, g, A and the limits of (A d, d), which some point meets."""
    root, rows = rng.normal(size=(DIM, DIM)), rng.normal(size=(ROWS, DIM))
    if kind == "repeated":
        rows[1], rows[3] = 2 * rows[0], rows[0] - rows[2]
    if kind == "zero row":
        rows[2] = 0
    point = rng.uniform(-1, 1, DIM)
    inside = np.r_[rows @ point, point]
    low, high = inside - rng.random(ROWS + DIM), inside + rng.random(ROWS + DIM)
    low[2:ROWS] = -np.inf
    if kind in ("equalities", "repeated"):
        low[:2] = high[:2] = inside[:2]
    if kind == "pinned":
        low[-2:] = high[-2:] = inside[-2:]
    return root @ root.T + 0.1 * np.eye(DIM), 5 * rng.normal(size=DIM), rows, low, high


def by_scipy(matrix, gradient, rows, low, high):
    sides, limits = np.r_[rows, -rows[:2]], np.r_[high[:ROWS], -low[:2]] + 1e-10
    return optimize.minimize(
        lambda d: (gradient @ d + d @ matrix @ d / 2, gradient + matrix @ d),
        np.zeros(DIM),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(low[ROWS:], high[ROWS:]),
        constraints=optimize.LinearConstraint(sides, ub=limits),
        options={"ftol": 1e-13, "maxiter": 500},
    ).x


@pytest.mark.parametrize("kind", ["plain", "equalities", "repeated", "zero row", "pinned"])
@pytest.mark.parametrize("guess", [0, 10], ids=["cold", "misled"])
def test_step_and_multipliers_solve_random_problems(kind, guess):
    rng = np.random.default_rng(0)
    for _ in range(25):
        matrix, gradient, rows, low, high = problem = random_problem(rng, kind)
        step, multipliers, consistent = jax.device_get(
            solve(Dense(matrix), *problem[1:], guess * rng.normal(size=ROWS + DIM))
        )
        assert consistent
        assert_allclose(step, by_scipy(*problem), atol=ACCURACY)
        normals = np.r_[rows, np.eye(DIM)]
        assert_allclose(gradient + matrix @ step + multipliers @ normals, 0, atol=1e-3)
        pressed = multipliers != 0
        assert_allclose(
            (normals @ step)[pressed], np.where(multipliers > 0, high, low)[pressed], atol=ACCURACY
        )


def test_the_units_of_objective_and_rows_do_not_matter():
    matrix, gradient, rows, low, high = problem = random_problem(np.random.default_rng(1), "equalities")
    units = np.r_[1e-8, 1e6, 1, 1e3, np.ones(DIM)]
    scaled = (Dense(1e9 * matrix), 1e9 * gradient, rows * units[:ROWS, None], low * units, high * units)
    assert_allclose(solve(*scaled, np.zeros(ROWS + DIM)).step, by_scipy(*problem), atol=ACCURACY)


def test_contradictory_rows_are_reported_and_met_halfway():
    rows, wide = np.eye(DIM)[[0, 0, 1, 2]], np.full(DIM, 9.0)
    low, high = np.r_[1, 3, -np.inf, -np.inf, -wide], np.r_[1, 3, -2, 5, wide]
    step, _, consistent = solve(Dense(np.eye(DIM)), np.ones(DIM), rows, low, high, np.zeros(ROWS + DIM))
    assert not consistent
    assert_allclose(step, [2, -2, -1, -1, -1, -1], atol=ACCURACY)


def test_a_row_beyond_the_bounds_gives_the_nearest_step_within_them():
    low, high = np.r_[5, [-np.inf] * 3, -np.ones(DIM)], np.r_[5, np.ones(3 + DIM)]
    step, _, consistent = solve(Dense(np.eye(DIM)), np.zeros(DIM), np.eye(ROWS, DIM), low, high, 0 * high)
    assert not consistent
    assert_allclose(step, np.eye(DIM)[0], atol=1e-6)


@pytest.mark.parametrize("lessons", [2, 7])
def test_limited_and_dense_curvature_are_bfgs_over_the_remembered_steps(lessons):
    rng = np.random.default_rng(lessons)
    truth, gradient, rows, low, high = random_problem(rng, "plain")
    steps, limited = rng.normal(size=(lessons, DIM)), Limited(jnp.ones(()), *jnp.zeros((2, 4, DIM)))
    for s in steps:
        limited = jax.jit(Limited.learn)(limited, s, truth @ s)
    y = truth @ steps[-1]
    inverse = np.eye(DIM) * (steps[-1] @ y) / (y @ y)
    dense = Dense(np.linalg.inv(inverse))
    for s in steps[-4:]:  # the textbook update of B's inverse
        y = truth @ s
        shear = np.eye(DIM) - np.outer(s, y) / (s @ y)
        inverse, dense = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y), dense.learn(s, y)
    matrix, diagonal = np.linalg.inv(inverse), rng.random(DIM)
    for curvature in (dense, limited):
        product, solution = curvature.times(gradient), curvature.solve(diagonal, rows, gradient)
        step = solve(curvature, gradient, rows, low, high, np.zeros(ROWS + DIM)).step
        assert_allclose(product, matrix @ gradient, rtol=1e-8)
        assert_allclose((matrix + np.diag(diagonal) + rows.T @ rows) @ solution, gradient, rtol=1e-8)
        assert_allclose(step, by_scipy(matrix, gradient, rows, low, high), atol=ACCURACY)


@pytest.mark.parametrize(("change", "expected"), [([3.0, 1], [3, 1]), ([-2.0, 5], [0.4, 2])])
def test_powells_damping_keeps_a_fifth_of_the_expected_curvature(change, expected):
    assert_allclose(damped(Dense(2 * jnp.eye(2)), jnp.array([1.0, 0]), jnp.array(change)), expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_kernel_solves_without_lapack_or_sorting_to_the_same_step(seed):
    """Narrow limits make it change its active set, and so search along a line."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(8, 8))
    centre = np.concatenate([rng.normal(size=5) / 9, np.zeros(8)])
    arguments = (Dense(root @ root.T + np.eye(8) / 9), 9 * rng.normal(size=8), rng.normal(size=(5, 8)))
    arguments += (centre - 0.3, centre + 0.3, np.zeros(13))
    plain, in_a_kernel = (solve(*arguments) for solve in PLAIN_AND_IN_A_KERNEL)
    assert plain.consistent and in_a_kernel.consistent
    np.testing.assert_allclose(in_a_kernel.step, plain.step, atol=1e-8)
