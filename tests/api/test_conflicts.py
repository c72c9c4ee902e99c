"""Conflicts whose members and moves are worked out by hand. `benchmarks/planted.py` has generated models."""

import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, conflicts, minimize

PLATE = {
    "light": lambda x: x[0] + x[1] - 9,
    "short": lambda x: x[0] - 1,
    "thin": lambda x: 1000 * (x[1] - 1),
    "large": lambda x: 3 - x[0] * x[1],
}


def moves(table):
    return dict(zip(table["name"], table["move"], strict=True))


@pytest.mark.parametrize("kind", [Problem, pytest.param(Problem.black_box, marks=pytest.mark.slow)])
def test_it_names_the_set_and_each_move_in_its_own_units(kind):
    table = conflicts(kind(lambda x: x[0], [0, 0], [5, 5], ineq=PLATE, maximize=True))
    assert moves(table) == pytest.approx({"short": 2, "thin": 2000, "large": 2}, rel=1e-4)
    assert table["suffices"] == [True] * 3 and "no proof" in table.note


def test_a_feasible_model_has_none(corner):
    table = conflicts(corner())
    assert len(table) == 0 and "feasible point was found" in table.note


def test_an_infeasible_printout_points_to_it(corner, quick):
    assert "conflicts(problem)" in str(quick(corner(lower=[2, 2]), seeds=1))
    assert "conflicts" not in str(quick(corner(), seeds=1))


@pytest.mark.slow
def test_of_two_conflicts_it_gives_the_smaller_and_says_that_more_remain():
    ineq = PLATE | {"cold": lambda x: x[2] - 1, "hot": lambda x: 1.5 - x[2]}
    table = conflicts(Problem(jnp.sum, [0, 0, 0], 5, ineq=ineq))
    assert moves(table) == pytest.approx({"cold": 0.5, "hot": 0.5}, rel=1e-4)
    assert table["suffices"] == [False, False]


@pytest.mark.slow
@pytest.mark.parametrize(("eq_tol", "band"), [(None, 0), (0.01, 0.01)])
def test_equalities_take_part(eq_tol, band):
    eq = {"circle": lambda x: x[0] ** 2 + x[1] ** 2 - 1, "level": lambda x: x[2] - x[0] * x[1]}
    problem = Problem(jnp.sum, [-3, -3, -3], 3, eq=eq, ineq={"far": lambda x: 2 - x[0]}, eq_tol=eq_tol)
    table = conflicts(problem)
    assert moves(table) == pytest.approx({"far": 2 - (1 + band) ** 0.5, "circle": 3 - band}, rel=1e-4)
    assert table["kind"] == ["inequality", "equality"]


@pytest.mark.slow
def test_bounds_and_whole_numbers_always_hold():
    ineq = {"gap": lambda x, most: jnp.abs(x["n"] - 2.5) - most, "loose": lambda x, _: x["y"] - 1}
    problem = Problem(lambda x, _: x["y"], {"n": 0, "y": 0}, 5, ineq=ineq, integer={"n": True}, args=0.2)
    assert moves(conflicts(problem)) == pytest.approx({"gap": 0.3})
    assert minimize(problem.with_args(0.5), seeds=1, max_evals=10_000).best.feasible


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"noisy": True}, {}, "noise"),
        ({}, {"seeds": 0}, "seeds"),
        ({}, {"max_evals": 0}, "max_evals"),
        ({}, {"x0": [7]}, "x0"),
    ],
)
def test_bad_input_is_refused_before_any_call(options, call, message):
    with pytest.raises(ValueError, match=message):
        conflicts(Problem.black_box(pytest.fail, [0], [1], **options), **call)
    with pytest.raises(TypeError, match="expected a Problem"):
        conflicts(np.sum)


@pytest.mark.slow
def test_a_constraint_is_not_moved_by_going_where_it_is_undefined():
    ineq = {"root": lambda x: 2 - jnp.sqrt(x[0]), "small": lambda x: x[0] - 1}
    table = conflicts(Problem(jnp.sum, [-5, -5], 5, ineq=ineq))
    assert moves(table) == pytest.approx({"root": 1, "small": 3})
