import jax
import numpy as np
import pytest

from problems_jax import catalogue, cec2006

pygmo = pytest.importorskip("pygmo")
BEST_KNOWN = {entry.name: entry.best_known for entry in catalogue()}


@pytest.mark.parametrize("number", range(1, 25))
def test_problem_matches_pygmo(number):
    problem = cec2006(f"g{number:02}")
    oracle, best_x = pygmo.problem(pygmo.cec2006(number)), pygmo.cec2006(number).best_known()
    np.testing.assert_array_equal([problem.lower, problem.upper], oracle.get_bounds())

    random = np.random.default_rng(number).uniform(*oracle.get_bounds(), (200, problem.dim))
    points = np.vstack([best_x, random])
    with jax.enable_x64(True):
        f, g, h = map(np.asarray, jax.jit(jax.vmap(problem.evaluate))(points))
    assert (g.shape[1], h.shape[1]) == (oracle.get_nic(), oracle.get_nec())
    expected = np.array([oracle.fitness(x) for x in points])
    # Rounding error follows the size of a formula's terms, even where they cancel.
    tolerance = 1e-12 * (np.abs(expected) + np.median(np.abs(expected), axis=0))
    np.testing.assert_array_less(np.abs(np.column_stack([f, h, g]) - expected), tolerance)

    feasible = np.all(g[0] <= 1e-9) and np.all(np.abs(h[0]) <= 1e-4 + 1e-9)
    assert BEST_KNOWN[problem.name] == (pytest.approx(f[0], rel=1e-13) if feasible else None)
