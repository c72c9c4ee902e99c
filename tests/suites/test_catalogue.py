import re

import jax
import numpy as np
import pytest

from problems_jax import catalogue, cec2006, cec2010, cec2017, cec2020, engineering, load, published


@pytest.mark.parametrize("entry", catalogue(), ids=lambda entry: entry.name)
def test_problem_loads_with_the_same_functions_and_stays_in_float32(entry, needs_data):
    needs_data(entry.name)
    for dim in {entry.dims[0], entry.dims[-1]}:
        problem = entry.load(dim)
        assert (problem.name, problem.dim) == (entry.name, dim)
        assert jax.tree.structure(load(entry.name.upper(), dim)) == jax.tree.structure(problem)
        with jax.enable_x64(True):
            values = jax.eval_shape(problem.objective, np.ones(dim, np.float32))
        assert {value.dtype.name for value in jax.tree.leaves(values)} == {"float32"}
    for constraints, kind in zip(values[1:], ("inequalit", "equalit"), strict=True):
        stated = re.search(rf"(\d+) (?:transformed |rotated )?{kind}", entry.description)
        assert (int(stated[1]) if stated else 0) == (0 if constraints is None else constraints.size)


def test_constructors_agree_with_the_catalogue():
    assert cec2010("c07").objective is load("cec2010/C07").objective is cec2010("C07", dim=10).objective
    assert cec2006("G06").objective is load("cec2006/g06").objective
    assert engineering("Spring").objective is load("engineering/spring").objective


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cec2010("C19"), "unknown CEC 2010 problem 'C19'.*C01.*C18"),
        (lambda: cec2010(7), "unknown CEC 2010 problem 7"),
        (lambda: cec2010("C06", dim=20), "C06 has no dimension 20.*10, 30"),
        (lambda: cec2010("C04", dim=5), "no dimension 5.*2, 4, …, 30"),
        (lambda: cec2010("C07", dim=31), "no dimension 31.*2, 3, …, 30"),
        (lambda: cec2010("C07", dim="10"), "no dimension '10'"),
        (lambda: cec2006("g25"), "unknown CEC 2006 problem 'g25'.*g24"),
        (lambda: engineering("bridge"), "'bridge'.*welded_beam"),
        (lambda: load("cec2006/g06", dim=10), "g06 has no dimension 10.*dim = 2"),
        (lambda: load("cec2010/C7"), "'cec2010/C7'.*cec2010 has C01"),
        (lambda: load("welded-beam"), "did you mean engineering/welded_beam"),
        (lambda: load("c07"), "did you mean cec2010/C07 or cec2017/C07"),
        (lambda: cec2017("C29"), "unknown CEC 2017 problem 'C29'.*C28"),
        (lambda: cec2017("C01", dim=20), "no dimension 20.*10, 30, 50, 100"),
        (lambda: cec2020("RC58"), "unknown CEC 2020 problem 'RC58'.*RC57"),
        (lambda: load("cec2020/RC37", dim=10), "no dimension 10.*dim = 126"),
        (lambda: published("cec2006"), "published results 'cec2006'.*cec2010, cec2017, cec2020"),
        (lambda: load("xyz"), "suites are cec2010, cec2006, engineering"),
    ],
)
def test_refusal_names_the_cause_and_the_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()
