"""A padded run is the run of the problem as it was stated, but for rounding."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from umoea_jax import Problem, minimize, paper
from umoea_jax.members import DE

CENTRE = np.array([1.0, -2.0, 0.5])


def bumpy(x):
    return jnp.sum((x - CENTRE) ** 2 + jnp.cos(3 * x), -1)


def ball(x):
    return jnp.sum(x**2, -1) - 4


def plane(x):
    return jnp.sum(x, -1) - 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "constraints"),
    [("paper", {"ineq": ball, "eq": plane, "eq_tol": 0.01}), ("united", {"ineq": ball})],
)
def test_the_first_episodes_spend_and_find_what_they_would_without_padding(algorithm, constraints, looping):
    problem = Problem(bumpy, np.full(3, -4), 4, **constraints)
    padded = minimize(problem, algorithm=algorithm, seeds=3, max_evals=3000)
    looping()
    plain = minimize(problem, algorithm=algorithm, seeds=3, max_evals=3000)
    early = plain.history.evals[0] < 1200
    assert_array_equal(padded.history.evals[:, early], plain.history.evals[:, early])
    assert_allclose(padded.history.x[:, early], plain.history.x[:, early], atol=1e-5)
    assert_allclose(padded.f, plain.f, rtol=1e-6)


def test_differences_are_taken_for_the_problems_own_variables_alone():
    calls = []
    problem = Problem.black_box(lambda x: calls.append(x) or np.sum((x - CENTRE) ** 2), np.full(3, -4), 4)
    result = minimize(problem, max_evals=6000, target=1e-12)
    assert result.best.f <= 1e-12
    assert np.shape(calls) == (result.best.evals, 3)


def test_a_users_member_sees_the_sizes_that_were_stated(corner, quick):
    seen = set()

    @dataclass(frozen=True)
    class Mine(DE):
        def propose(self, key, population, memory, context):
            seen.add((population.x.shape[1], population.c.shape[1], len(context.lower), context.dim))
            return super().propose(key, population, memory, context)

    quick(corner(), algorithm=paper(members=[Mine()]), seeds=1)
    assert seen == {(2, 1, 2, None)}
