"""What holds for any box, mask and budget. Each mask and budget compiles, so most examples vary the rest."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from umoea_jax import Problem, minimize, paper
from umoea_jax.members import DE

seeded = settings(derandomize=True, database=None, deadline=None, phases=[Phase.generate])
seen = []
MIXED = [False, True, False]


@st.composite
def boxes(draw, mask):
    """Wide, thin, pinned and far from zero. An integer's bounds may be fractions, but hold a whole number."""
    lower = np.array([draw(st.floats(-1e6, 1e6, allow_subnormal=False)) for _ in mask])
    widths = [draw(st.sampled_from([0, 1e-9, 0.3, 2.5, 1e5])) for _ in mask]
    return lower, np.where(mask, np.ceil(lower), lower) + widths


def values(x, centre):
    offset = x - centre
    return (offset**2).sum(), offset[0] + 0.1, offset.sum() - 0.2


def black_box(x, centre):
    seen.append(x.copy())
    return values(x, centre)


def traced(x, centre):
    jax.debug.callback(lambda x: seen.append(np.array(x)), x)
    return values(x, centre)


def check(data, kind, function, mask, budget, **options):
    lower, upper = data.draw(boxes(mask))
    centre = lower + data.draw(st.floats(-0.5, 1.5)) * (upper - lower)
    problem = kind(function, lower, upper, integer=mask, args=centre, eq_tol=1e-4)
    seen.clear()
    best = minimize(problem, seeds=[data.draw(st.integers(0, 2**63 - 1))], max_evals=budget, **options).best
    jax.effects_barrier()

    points = np.array(seen)
    assert ((lower <= points) & (points <= upper)).all()
    assert (points[:, mask] % 1 == 0).all()
    assert 0 < len(points) <= best.evals <= budget
    assert (points == best.x).all(1).any()
    f, g, h = np.array([values(x, centre) for x in (best.x, *points)]).T
    violation = np.maximum(g, 0) + np.maximum(np.abs(h) - 1e-4, 0)
    np.testing.assert_allclose([best.f, best.violation], [f[0], violation[0]], rtol=1e-12, atol=1e-10)
    assert best.feasible == (best.violation == 0)
    assert best.violation <= violation.min() * (1 + 1e-12) + 1e-10
    if kind is not Problem:
        assert len(points) == best.evals
        assert best.f <= f[violation == 0].min(initial=np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(("mask", "budget"), [([False], 1), (MIXED, 7), (MIXED, 257)])
@settings(seeded, max_examples=15)
@given(data=st.data())
def test_a_jax_problem(mask, budget, data):
    check(data, Problem, traced, mask, budget)


@pytest.mark.slow
@pytest.mark.parametrize(("mask", "budget"), [([False] * 4, 3), (MIXED, 611)])
@settings(seeded, max_examples=25)
@given(data=st.data())
def test_a_black_box(mask, budget, data):
    check(data, Problem.black_box, black_box, mask, budget)


@pytest.mark.slow
@settings(seeded, max_examples=5)
@given(data=st.data(), mask=st.lists(st.booleans(), min_size=1, max_size=6), budget=st.integers(1, 999))
def test_any_mask_and_budget(data, mask, budget):
    check(data, Problem.black_box, black_box, mask, budget, algorithm=paper(members=[DE()]))
