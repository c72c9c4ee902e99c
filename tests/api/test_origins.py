"""No verdict depends on where a variable's origin lies, and an optimum moves only with that origin.

Each property is tried in frames: a unit for each variable and each function, and an origin for each variable,
up to 1e9 ranges away. A frame is data, so all of them share compiled code.
"""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, argmin, conflicts, minimize

LOWER, UPPER = np.array([-3.0, -6, -2]), np.array([7.0, 4, 8])
RANGE = 10


class Frame(NamedTuple):
    origin: np.ndarray
    unit: np.ndarray
    scales: np.ndarray  # of f, g and h

    def outer(self, u):
        return self.origin + self.unit * np.asarray(u)

    def inner(self, x):
        return (x - self.origin) / self.unit

    @property
    def rounding(self):
        """The largest step between the floats, in the problem's own units."""
        return np.max(np.spacing(np.abs(self.origin)) / self.unit)

    def __str__(self):
        return ",".join(f"{ranges:.0e}" for ranges in self.origin / self.unit / RANGE)


def drawn_frames(count):
    """The plain frame, each variable alone at the furthest origin, and then everything at random."""
    ones = np.ones(3)
    yield from (Frame(1e9 * RANGE * away, ones, ones) for away in (0 * ones, *np.diag([1.0, -1, 1]), ones))
    rng = np.random.default_rng(37)
    for _ in range(count):
        unit, ranges = 10 ** rng.uniform(-6, 4, 3), rng.choice([-1, 0, 1], 3) * 10 ** rng.uniform(0, 9, 3)
        yield Frame(ranges * RANGE * unit, unit, 10 ** rng.uniform(-9, 9, 3))


FRAMES = list(drawn_frames(7))
in_every_frame = pytest.mark.parametrize("frame", FRAMES, ids=str)


def mirrored(x, given):
    """With an area of 2.5, the optima are (1, 2.5, 0.7) and (−1, −2.5, 0.7), where f = 7.25.

    The bound on the second variable allows an area of 6 at most.
    """
    frame, area = given
    a, b, c = frame.inner(x)
    f, g, h = frame.scales
    return f * (a**2 + b**2 + (c - 0.7) ** 2), g * (a**2 - 1), h * (a * b - area)


def stated(frame, area=2.5, kind=Problem):
    return kind(mirrored, frame.outer(LOWER), frame.outer(UPPER), args=(frame, area))


def assert_optimal(frame, x, digits):
    """To these digits of the problem's own units, beside a few of the variables' last bits."""
    a, b, c = frame.inner(x).T
    allowed = digits + 50 * frame.rounding
    assert np.abs(np.c_[np.abs(a) - 1, np.abs(b) - 2.5, c - 0.7]).max() <= allowed
    assert np.abs(a * b - 2.5).max() <= 1e-5 + 50 * frame.rounding


@pytest.mark.slow
@in_every_frame
def test_the_default_search_prints_the_same(frame):
    result = minimize(stated(frame), seeds=6, max_evals=8000)
    # Values alone place the free variable to half of their digits, and the best point goes by its value.
    assert_optimal(frame, result.x, 1e-6 + 3 * frame.rounding**0.5)
    assert result.f / frame.scales[0] == pytest.approx(7.25, abs=1e-7 + 200 * frame.rounding)
    assert set(result.status) == {"budget"} and len(result.optima()) == 2
    text = str(result)
    assert "6 of 6 feasible; 6 of 6 agree" in text and text.endswith("active   g[0], h[0]")
    printed = [float(value) for value in re.findall(r"x\[\d\] = ([-+.\de]+)", text)]
    assert frame.inner(printed) == pytest.approx(frame.inner(result.best.x), abs=1e-5)
    assert not minimize(stated(frame, 6.01), seeds=2, max_evals=8000).feasible.any()


@in_every_frame
@pytest.mark.parametrize("kind", [Problem, Problem.black_box], ids=["traced", "black box"])
def test_a_descent_stays_in_its_basin_and_converges(frame, kind):
    starts = frame.outer([[0.8, 2, 3], [-0.5, -3, -1]])
    result = minimize(stated(frame, kind=kind), algorithm="local", x0=starts)
    assert set(result.status) == {"converged"} and result.feasible.all()
    assert np.sign(frame.inner(result.x)[:, 0]).tolist() == [1, -1]
    assert_optimal(frame, result.x, 1e-7 if kind is Problem else 1e-5 + frame.rounding**0.5)
    assert minimize(stated(frame, 6.01, kind), algorithm="local", x0=starts[0]).best.status == "infeasible"


@in_every_frame
def test_a_descent_does_not_leave_a_narrow_basin(frame):
    def dips(x, frame):
        u = frame.inner(x)
        return frame.scales[0] * (jnp.sum(u**2) / 100 - jnp.exp(-jnp.sum((u - 3) ** 2) / 0.5))

    problem = Problem(dips, frame.outer(LOWER), frame.outer(UPPER), args=frame)
    best = minimize(problem, algorithm="local", x0=frame.outer([3.1, 2.9, 3])).best
    assert best.status == "converged" and frame.inner(best.x) == pytest.approx(3, abs=0.03)


@pytest.mark.slow
@in_every_frame
@pytest.mark.parametrize("budget", [300, 4000], ids=["few calls", "evolution"])
def test_a_black_box_ends_at_the_optimum(frame, budget):
    best = minimize(stated(frame, kind=Problem.black_box), max_evals=budget).best
    assert best.feasible
    assert_optimal(frame, best.x, 1e-3 + 3 * frame.rounding**0.5)
    assert not minimize(stated(frame, 6.01, Problem.black_box), max_evals=budget).best.feasible


@pytest.mark.slow
@in_every_frame
@pytest.mark.usefixtures("float64")
def test_argmin_has_the_same_derivative(frame):
    def optimum(area):
        x, info = argmin(
            stated(frame, area), algorithm="local", x0=frame.outer([0.8, 2, 3]), full_output=True
        )
        return (x, info.f), (x, info)

    (slope, of_f), (x, info) = jax.jacfwd(optimum, has_aux=True)(2.5)
    assert info.feasible and info.differentiable
    assert_optimal(frame, np.asarray(x), 1e-7)
    assert slope / frame.unit == pytest.approx([0, 1, 0], abs=1e-4)
    assert of_f / frame.scales[0] == pytest.approx(5, rel=1e-4)
    assert not optimum(6.01)[1][1].feasible


@pytest.mark.slow
@in_every_frame
@pytest.mark.usefixtures("float64")
def test_argmin_has_a_derivative_in_the_middle_of_a_range_and_on_a_bound(frame):
    def nearest(centre):
        def distance(x, given):
            return jnp.sum((given[0].inner(x) - given[1]) ** 2)

        problem = Problem(distance, frame.outer(LOWER), frame.outer(UPPER), args=(frame, centre))
        return argmin(problem, algorithm="local")

    slope = jax.jacfwd(nearest)(jnp.array([2.0, -7.0, 7.99]))
    assert slope / frame.unit[:, None] == pytest.approx(np.diag([1, 0, 1]), abs=1e-4)


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_a_time_without_bounds_is_found_to_its_last_bits(start):
    def job(x, start):
        late = x - start - np.array([1000, 1100])
        return jnp.sum(jnp.sqrt(1 + late**2)), None, x[1] - x[0] - 60

    best = minimize(Problem(job, [None] * 2, None, args=start), algorithm="local", x0=[start] * 2).best
    assert best.status == "converged" and best.x - start == pytest.approx([1020, 1080], abs=1e-3)
    assert abs(best.h[0]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("frame", FRAMES[::2], ids=str)
def test_the_same_constraints_conflict(frame):
    def schedule(x, frame):
        start, end, _ = frame.inner(x)
        _, g, h = frame.scales
        return (
            end,
            {"early": g * (start - 5)},
            {"short": h * (end - start - 1), "long": h * (end - start - 1.5)},
        )

    table = conflicts(Problem(schedule, frame.outer(LOWER), frame.outer(UPPER), args=frame), max_evals=3000)
    assert table["name"] == ["short", "long"] and all(table["suffices"])
    assert np.divide(table["move"], frame.scales[2]) == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.slow
@in_every_frame
def test_a_model_with_integers_ends_at_the_optimum(frame):
    """n crates of radius r hold 50: n·r² = 50, at a cost of 3·n + 4·r. That is least at n = 3."""
    whole = frame._replace(origin=np.r_[np.round(frame.origin[0] / frame.unit[0]), frame.origin[1:]])
    whole = whole._replace(unit=np.r_[1, frame.unit[1:]])

    def crates(x, frame):
        n, r, c = frame.inner(x)
        return frame.scales[0] * (3 * n + 4 * r + (c - 1) ** 2), None, frame.scales[2] * (n * r**2 - 50)

    problem = Problem(
        crates, whole.outer([1, 0, -2]), whole.outer([11, 10, 8]), integer=[True, False, False], args=whole
    )
    result = minimize(problem, seeds=2, max_evals=4000)
    assert result.feasible.all()
    n, r, c = whole.inner(result.x).T
    assert n.tolist() == [3, 3] and r == pytest.approx((50 / 3) ** 0.5, abs=1e-5 + 50 * whole.rounding)
    assert c == pytest.approx(1, abs=1e-3 + 10 * whole.rounding**0.5)


@pytest.mark.parametrize("origin", [0.0, 2_460_310.0, -1.7e9])
def test_a_table_shows_the_digits_that_matter(origin):
    problem = Problem.black_box(lambda x: (x[0] - origin - 0.2437) ** 2, [origin], [origin + 0.5])
    result = minimize(problem, max_evals=40)
    for table in (result.table(), result.optima()):
        assert float(str(table).split()[-1]) - origin == pytest.approx(0.2437, abs=1e-5)
        assert table["x[0]"] == [result.best.x[0]]
    assert "active   no constraint or bound" in str(result)
    assert f"[{origin:.12g}, {origin + 0.5:.12g}]" in repr(problem)
