"""The local solver by itself, against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from umoea_jax.local.interior import Oracle, Status, Task, init, most_cost, step
from umoea_jax.local.interior.task import default_tol
from umoea_jax.support.bounds import within_horizon

pytestmark = pytest.mark.usefixtures("float64")
INF = np.inf


def begun(values, x0, lower, upper, n_eq=0, hessian=True, eq_tol=()):
    x0 = jnp.asarray(x0, float)
    lower, upper = within_horizon(
        *(jnp.broadcast_to(jnp.asarray(b, float), x0.shape) for b in (lower, upper))
    )
    n_ineq = jax.eval_shape(values, x0).size - 1 - n_eq
    task = Task(
        lower, upper, jnp.asarray(eq_tol, float), jnp.asarray(default_tol(x0.dtype, False)), n_ineq, n_eq
    )
    second = jax.hessian(lambda x, weights: values(x) @ weights) if hessian else None
    x = task.starts(x0)[0]
    return task, Oracle(values, jax.jacfwd(values), second), init(task, x, values(x), hessian)


def descend(*arguments, **options):
    task, oracle, state = begun(*arguments, **options)
    return jax.lax.while_loop(lambda s: s.status == Status.RUNNING, lambda s: step(task, oracle, s)[0], state)


def programmes(count, dim=6):
    """Convex and quadratic, with 3 inequalities, an equality stated twice, a pinned and an open variable."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(count, dim, dim))
    rows = rng.normal(size=(count, 5, dim))
    rows[:, 4] = 2 * rows[:, 3]
    inside = rng.uniform(-0.5, 0.5, (count, dim)) * (np.arange(dim) > 0)
    limits = np.einsum("nmd,nd->nm", rows, inside) + np.array([0.3, 0.3, 0.3, 0, 0])
    return root @ root.transpose(0, 2, 1) + np.eye(dim), 10 * rng.normal(size=(count, dim)), rows, limits


LOWER = np.array([0, -INF, -1, -1, -1, -1])
UPPER = np.array([0, INF, 1, 1, 1, 1])


def by_slsqp(matrix, linear, rows, limits):
    constraints = (
        optimize.LinearConstraint(rows[:3], ub=limits[:3]),
        optimize.LinearConstraint(rows[3], limits[3], limits[3]),
    )
    return optimize.minimize(
        lambda x: (x @ matrix @ x / 2 + linear @ x, matrix @ x + linear),
        np.zeros(6),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(LOWER, UPPER),
        constraints=constraints,
        options={"ftol": 1e-13},
    ).x


@pytest.mark.parametrize(
    ("x64", "hessian", "tolerance"), [(True, True, 1e-6), (True, False, 1e-5), (False, True, 1e-3)]
)
def test_quadratic_programmes_in_any_units_end_where_slsqp_does_and_exactly_on_their_bounds(
    x64, hessian, tolerance
):
    data = programmes(40)
    expected = np.array(list(map(by_slsqp, *data)))
    rng = np.random.default_rng(1)
    units = 10.0 ** rng.integers(-4, 5, (40, 6)) ** np.isfinite(LOWER)
    scales = 10.0 ** rng.integers(-6, 7, (40, 6))

    def solve(matrix, linear, rows, limits, unit, scale):
        def values(v):
            x = v / unit
            return scale * jnp.append(x @ matrix @ x / 2 + linear @ x, rows @ x - limits)

        lower, upper = (jnp.asarray(bound.tolist()) * unit for bound in (LOWER, UPPER))
        end = descend(values, jnp.minimum(0.9 * unit, upper), lower, upper, 2, hessian)
        return end, (end.x == lower) | (end.x == upper)

    with jax.enable_x64(x64):
        ends, is_on_bound = jax.jit(jax.vmap(solve))(*data, units, scales)
    assert_array_equal(ends.status, Status.CONVERGED)
    assert_allclose(np.array(ends.x) / units, expected, atol=tolerance)
    assert (np.array(ends.values)[:, 1:4] <= 0).all()
    is_active = np.isclose(expected, LOWER, atol=1e-9) | np.isclose(expected, UPPER, atol=1e-9)
    assert is_active[:, 2:].sum() > 40
    assert_array_equal(is_on_bound, is_active)


KNOTS = np.linspace(-3, 3, 13)
LOGITS = np.array([0.0, 5, -10, -30, 4])
# name: (values, x0, lower, upper, equalities, the optimum, how near)
HARD = {
    "a start on a saddle": (
        lambda x: [x[0] ** 2 - x[1] ** 2 + x[1] ** 4],
        [0, 0],
        [-5, -5],
        5,
        0,
        -0.25,
        1e-12,
    ),
    "a start where the constraint has no slope": (lambda x: [x[0], x @ x - 1], [0, 0], -5, 5, 1, -1, 1e-12),
    # Wächter and Biegler (2000): on it, interior-point methods with no elastic constraints fail.
    "linearisations that contradict the bounds": (
        lambda x: [x[0], x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        [-2, 3, 1],
        [-INF, 0, 0],
        INF,
        2,
        1,
        1e-12,
    ),
    "more equalities than variables": (
        lambda x: [x[0], x @ x - 2, x[0] - x[1], x[0] * x[1] - 1],
        [3, 0.5],
        0,
        5,
        3,
        1,
        1e-10,
    ),
    "a degenerate vertex": (
        lambda x: [-x[0] - x[1], x[0] + 2 * x[1] - 3, x @ x - 2],
        [0, 0],
        -1,
        1,
        0,
        -2,
        0,
    ),
    "no objective": (lambda x: [0 * x[0], x @ x - 1, x[0] - x[1]], [1, 2], -5, 5, 2, 0, 0),
    "variables twelve decades apart": (
        lambda x: [(x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2],
        [1, 1],
        -INF,
        INF,
        0,
        0,
        1e-15,
    ),
    "a start a hundred decades too high": (
        lambda x: [jnp.cosh(x - 1).sum()],
        [230, -100],
        -300,
        300,
        0,
        2,
        1e-12,
    ),
    "endless slopes on the bounds": (
        lambda x: [jnp.sqrt(x[1:]).sum() + (x[0] - 1) ** 2],
        [0.7] * 3,
        0,
        2,
        0,
        0,
        1e-12,
    ),
    "no value on the bounds": (
        lambda x: [x @ jnp.log(x) - x @ LOGITS, x.sum() - 1],
        [0.2] * 5,
        0,
        1,
        1,
        -np.log(np.exp(LOGITS).sum()),
        1e-9,
    ),
    "no value beyond a line": (
        lambda x: [x[0] + x[1] ** 2 - jnp.log(x[0] - 1) / 100],
        [9, 1],
        -10,
        10,
        0,
        1.01 + np.log(100) / 100,
        1e-12,
    ),
    "NaN in a branch that is not taken": (
        lambda x: [jnp.nansum((x[0] * np.array([1, np.nan]) - 2) ** 2)],
        [0],
        -5,
        5,
        0,
        0,
        1e-12,
    ),
    "a table's knots": (
        lambda x: [jnp.interp(x, KNOTS, (KNOTS - 0.5) ** 2 + abs(KNOTS - 0.5)).sum() + x @ x / 10],
        [-2, 2.2, 1.3],
        -3,
        3,
        0,
        0.075,
        1e-7,
    ),
    "a kink in a constraint": (
        lambda x: [-x.sum(), abs(x * np.arange(1, 4)).max() - 1],
        [0, 0, 0],
        -5,
        5,
        0,
        -11 / 6,
        1e-6,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_it_converges_in_spite_of(name):
    values, x0, lower, upper, n_eq, best, tolerance = HARD[name]
    end = jax.jit(lambda: descend(lambda x: jnp.hstack(values(x)), x0, lower, upper, n_eq))()
    assert end.status == Status.CONVERGED
    assert end.values[0] == pytest.approx(best, abs=tolerance, rel=0)
    g, h = np.split(np.array(end.values[1:]), [len(end.values) - 1 - n_eq])
    assert (g <= 0).all() and (abs(h) < 1e-10).all()


def test_fits_by_the_largest_error_end_where_a_linear_programme_does():
    rng = np.random.default_rng(2)
    matrices, readings = rng.normal(size=(12, 30, 4)), rng.normal(size=(12, 30))

    def by_highs(a, b):
        rows = np.c_[np.r_[a, -a], -np.ones(60)]
        return optimize.linprog(np.eye(5)[4], rows, np.r_[b, -b], bounds=(None, None)).fun

    ends = jax.jit(jax.vmap(lambda a, b: descend(lambda x: abs(a @ x - b).max()[None], np.ones(4), -5, 5)))(
        matrices, readings
    )
    assert_allclose(ends.values[:, 0], list(map(by_highs, matrices, readings)), rtol=1e-5)


def test_an_equality_may_use_the_band_that_it_is_given():
    def solve(centre, eq_tol):
        end = descend(
            lambda x: jnp.array([((x - centre) ** 2).sum(), x.sum()]), [3, 1], -5, 5, 1, eq_tol=eq_tol[None]
        )
        return end.status, end.values[1]

    eq_tol = np.array([1e-4, 1e-9, 0.5, 0.5, 1e-30])
    status, h = jax.jit(jax.vmap(solve))(np.array([1, 1, -1, 0.1, 0]), eq_tol)
    assert_array_equal(status, Status.CONVERGED)
    assert (abs(h) <= eq_tol).all()
    assert_allclose(h, [1e-4, 1e-9, -0.5, 0.2, 0], atol=1e-9, rtol=1e-6)


def test_a_band_that_leaves_only_a_sliver_is_given_up_for_the_exact_equality():
    """MINLPLib's `house`, whose optimum of -4500 is proved, and not unique."""

    def values(x):
        a, b, c, d, e, f, floor, annex = x
        g = [d / 3 - a, a - d / 2, 1500 - b * (d - a), b / 2 - e]
        h = [floor - a * b - e * d, annex - a * c, f - b - e, c - b / 2 - e]
        return jnp.array([-floor - annex, *g, *h])

    lower = [-INF, -INF, -INF, 40, -INF, 56, -INF, -INF]
    upper = [INF, INF, INF, 68, INF, 100, 3000, INF]
    starts = np.clip(np.random.default_rng(0).uniform(0, 100, (16, 8)), lower, upper)
    ends = jax.jit(jax.vmap(lambda x0: descend(values, x0, lower, upper, 4, eq_tol=[1e-6] * 4)))(starts)
    found = np.asarray(ends.values)[ends.status == Status.CONVERGED]
    assert len(found) >= 12
    assert_allclose(found[:, 0], -4500, rtol=1e-7)
    assert (found[:, 1:5] <= 0).all()
    assert (abs(found[:, 5:]) <= 1e-6).all()


def test_a_step_has_no_loop_and_leaves_an_ended_descent_as_it_is():
    task, oracle, first = begun(lambda x: jnp.array([x @ x, 1 - x.sum()]), [3, 1], -5, 5)
    text = jax.jit(lambda state: step(task, oracle, state)).lower(first).as_text()
    assert "cholesky" in text or "potrf" in text
    assert "stablehlo.while" not in text

    def keep(state, _):
        state, cost = step(task, oracle, state)
        return state, (state.x, cost)

    end, (x, costs) = jax.lax.scan(keep, first, length=40)
    taken = int(end.iterations)
    assert taken < 20
    assert_allclose(end.x, 0.5, atol=1e-12)
    assert (x[taken - 1 :] == end.x).all() and not costs[taken:].any()
    assert costs[0] == 2 + 2 + 6 and costs.max() <= most_cost(2, True, True)
