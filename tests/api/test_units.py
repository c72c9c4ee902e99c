"""No verdict and no optimum depends on the units of f, a constraint or a variable."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Optimizer, Problem, minimize

ONES = {"f": 1.0, "g": 1.0, "h": 1.0, "x": np.ones(3)}


def drawn_units(count):
    """Each unit alone at both ends of the range, and then all at random."""
    for size in (1e-12, 1e12):
        yield from (ONES | {name: size} for name in "fgh")
        yield from (ONES | {"x": np.where(np.arange(3) == i, size, 1)} for i in (0, 2))
    for f, g, h, *x in 10 ** np.random.default_rng(22).uniform(-12, 12, (count, 6)):
        yield {"f": f, "g": g, "h": h, "x": np.array(x)}


def label(units):
    return ",".join(f"{size:.0e}" for size in np.hstack(list(units.values())))


def mirrored(x, given):
    """With an area of 4, the optima are ±(1, 4, 0), where f = 17. The largest area is 25."""
    units, area = given
    a, b, c = x / units["x"]
    return units["f"] * (a**2 + b**2 + c**2), units["g"] * (a**2 - 1), units["h"] * (a * b - area)


def stated(units, area=4.0, kind=Problem):
    return kind(mirrored, -5 * units["x"], 5 * units["x"], args=(units, area))


@pytest.mark.slow
@pytest.mark.parametrize("units", [ONES, *drawn_units(6)], ids=label)
def test_the_whole_printout_is_the_same_in_any_units(units):
    result = minimize(stated(units), seeds=6, max_evals=8000)
    assert np.abs(result.x / units["x"]) == pytest.approx(np.tile([1, 4, 0], (6, 1)), abs=1e-4)
    assert result.f / units["f"] == pytest.approx(17, rel=1e-7)
    assert set(result.status) == {"budget"}
    assert len(result.optima()["f"]) == 2
    assert "6 of 6 feasible; 6 of 6 agree" in str(result)
    assert str(result).endswith("active   g[0], h[0]")
    assert not minimize(stated(units, 25.1), seeds=2, max_evals=8000).feasible.any()


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("kind", "options", "digits"),
    [
        (Problem, {"algorithm": "paper", "seeds": 2, "max_evals": 60_000}, 1e-2),
        (Problem, {"target": 17.001, "seeds": 2}, 1e-4),
        (Problem, {"gradients": "off", "seeds": 2, "max_evals": 20_000}, 1e-2),
        (Problem.black_box, {"max_evals": 3000}, 1e-6),
        (Problem.black_box, {"max_evals": 300}, 1e-4),
    ],
    ids=["paper", "target", "no polish", "black box", "few calls"],
)
def test_every_path_judges_an_equality_by_its_own_terms(kind, options, digits, size):
    units = ONES | {"h": size}
    best = minimize(stated(units, kind=kind), **options).best
    assert best.feasible and best.x[0] * best.x[1] == pytest.approx(4, rel=1e-5)
    assert best.f == pytest.approx(17, rel=digits)
    assert not minimize(stated(units, 25.1, kind), **options).feasible.any()


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_ask_and_tell_judges_it_so_too(size):
    optimizer = Optimizer([0.1, 0.1], [10, 10], max_evals=150)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x.sum(1), h=size * (x.prod(1) - 4))
    assert optimizer.result().best.x == pytest.approx([2, 2], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize("ohms", [1e-12, 0.1, 1e12])
def test_whole_numbers_must_add_up_in_any_units(kind, ohms):
    def chain(total):
        return kind(
            lambda n, a: n.sum(), [0, 0], 9, integer=True, args=(ohms, total),
            eq=lambda n, a: 7 * a[0] * n[0] + 3 * a[0] * n[1] - a[1] * a[0],
        )  # fmt: skip

    best = minimize(chain(33.0), seeds=1, max_evals=2000).best
    assert best.feasible and best.x.tolist() == [3, 4]
    assert not minimize(chain(11.0), seeds=1, max_evals=2000).best.feasible


def test_a_given_tolerance_stays_absolute():
    problem = Problem.black_box(np.sum, [0.1, 0.1], 10, eq=lambda x: 1e-3 * (x.prod() - 4), eq_tol=3e-3)
    assert minimize(problem, max_evals=200).best.x == pytest.approx([1, 1], abs=1e-2)


@pytest.mark.slow
def test_an_integer_programme_in_large_units():
    """Of plants with the fixed costs below and room for 4 each, the three cheapest make 10."""
    fixed = np.array([9.0, 5, 14, 6, 12, 7, 13, 11])

    def plan(x, size):
        made, built = x[:8] / size, x[8:]
        return made.sum() + fixed @ built, jnp.append(made - 4 * built, 10 - made.sum()), None

    for size in (1.0, 5e10):
        problem = Problem(plan, 0, np.repeat([4 * size, 1], 8), integer=np.arange(16) >= 8, args=size)
        assert minimize(problem, seeds=2, max_evals=4000).f == pytest.approx([28, 28])


@pytest.mark.parametrize("size", [1e300, 1e308])
def test_a_box_too_vast_to_cross_is_refused(size):
    problem = Problem.black_box(lambda x: abs(x[0] / size - 0.5), [-1.5 * size], [1.5 * size])
    with pytest.raises(ValueError, match=re.escape("x[0] has a bound beyond 1e+154")):
        minimize(problem, max_evals=2400)
