"""`patience="auto"` goes by how often a run's searches have arrived at its best value."""

import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, minimize
from umoea_jax.ranking.population import Population
from umoea_jax.search.ends import Ends
from umoea_jax.search.ledger import Ledger
from umoea_jax.search.patience import Patience


@pytest.mark.parametrize(
    ("wish", "values", "met", "expected"),
    [
        ("auto", [], [], 80_000),
        ("auto", [2.0, 3.0], [1, 9], 80_000),
        ("auto", [2.0, 2.0 + 1e-7, 3.0], [2, 1, 9], 20_000),
        ("auto", [2.0], [500], 1000),
        (700, [2.0], [5], 700),
    ],
)
def test_it_halves_with_each_further_arrival(wish, values, met, expected, float64):
    ends = Ends.none(1, float)
    ends.f[: len(values)], ends.met[: len(met)] = values, met
    ledger = Ledger.blank(Population(jnp.zeros(1), jnp.array(2.0), jnp.zeros(0)), exact=False)
    assert Patience.of(wish, 10, 24, np.zeros(())).after(ends, ledger) == expected


def test_a_smooth_problem_stops_early_and_a_rugged_one_goes_on(corner):
    smooth = minimize(corner(), seeds=3, patience="auto")
    assert set(smooth.status) == {"converged"}
    assert smooth.f == pytest.approx(2, abs=1e-9)
    assert smooth.evals.max() < 4000

    rugged = Problem(lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)) + 1, np.full(6, -5), 4)
    assert minimize(rugged, seeds=1, max_evals=40_000, patience="auto").evals.min() > 4000


def test_any_other_word_is_refused(corner):
    with pytest.raises(ValueError, match="or 'auto', not 'automatic'"):
        minimize(corner(), patience="automatic")
