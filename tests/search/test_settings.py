"""A setting that is only a number is data: it compiles nothing, takes effect, and may be traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from umoea_jax import Cycle, Problem, minimize, paper, run, united
from umoea_jax.members import DE, GA
from umoea_jax.studies import with_setting

RIPPLES = Problem(
    lambda x: jnp.sum(x**2 - jnp.cos(7 * x - 1)), np.full(5, -4), 4, ineq=lambda x: 1 - jnp.sum(x**3)
)
CHANGES = {
    "paper": {
        "members.0.scale": (0.1, 0.3),
        "members.0.guide_share": 0.9,
        "members.1.eta": 20,
        "members.1.mutation_rate": 0.6,
        "cycle.length": 3,
        "cycle.elite_share": 1,
        "cycle.mixing_share": 0.1,
        "relaxation.power": 0.2,
    },
    "united": {
        "members.0.elite_share": 0.9,
        "members.0.final_size": 90,
        "members.1.parent_share": 0.1,
        "episodes.*.min_generations": 2,
        "polish.iterations": 1,
    },
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_new_number_changes_the_runs_and_compiles_nothing(name, compilations):
    def course(algorithm):
        result = minimize(
            RIPPLES, algorithm=algorithm, seeds=2, max_evals=30_000 if name == "paper" else 6000
        )
        return result.history.f.tobytes() + result.population.tobytes()

    usual = course(name)
    compilations.clear()
    assert [
        path for path, value in CHANGES[name].items() if course(with_setting(name, path, value)) == usual
    ] == []
    assert not compilations


@pytest.mark.slow
def test_a_grid_of_settings_and_seeds_is_one_program(float64):
    def algorithm(eta, length):
        return paper(members=[DE(), GA(eta=eta)], cycle=Cycle(length=length))

    def best(eta, length, key):
        return run(RIPPLES, key, algorithm=algorithm(eta, length), max_evals=3000).f

    etas, lengths = np.array([1.0, 30.0]), np.array([2, 25])
    keys = jax.vmap(jax.random.key)(np.arange(3))
    grid = jax.jit(jax.vmap(jax.vmap(best, (None, None, 0)), (0, 0, None)))(etas, lengths, keys)
    for row, settings in zip(grid, zip(etas, lengths, strict=True), strict=True):
        assert_allclose(
            row, minimize(RIPPLES, algorithm=algorithm(*settings), seeds=3, max_evals=3000).f, rtol=1e-6
        )


def test_every_number_of_united_can_be_traced(float64):
    from umoea_jax.support.settings import numbers_in, with_numbers

    def best(numbers):
        return run(RIPPLES, jax.random.key(0), algorithm=with_numbers(united(), numbers), max_evals=3000).f

    assert jax.eval_shape(best, np.array(numbers_in(united()))).dtype == np.float64


def test_a_number_in_an_array_is_the_same_setting():
    assert GA(eta=jnp.float32(3), beta=np.array([0.7, 0.1])) == GA()
    with pytest.raises(ValueError, match="eta must be at least 0"):
        GA(eta=jnp.float32(-1))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda x: GA(archive_share=x), "archive_share decides the program's shape"),
        (lambda x: GA(eta=jnp.stack([x, x])), "eta must be like 3.0"),
        (lambda x: minimize(RIPPLES, algorithm=paper(members=[GA(eta=x)])), "use run"),
    ],
)
def test_what_cannot_be_traced_says_so(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jit(use)(0.5)
