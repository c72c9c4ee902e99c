"""`run` under JAX's transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, Solver, run

quick_run = partial(run, algorithm="paper", max_evals=2000)


def test_a_key_makes_the_run_of_its_seed(corner, quick):
    with jax.enable_x64():
        typed = jax.jit(quick_run)(corner(), jax.random.key(3))
    expected = quick(corner(), seeds=[3]).best
    assert typed.x.dtype == np.float64
    np.testing.assert_allclose(typed.x, expected.x, rtol=1e-9)
    assert typed.evals == expected.evals


def test_a_legacy_key_makes_the_same_run(corner):
    solver = Solver(corner(), algorithm="paper", max_evals=2000)
    typed, legacy = solver.init(jax.random.key(3)), solver.init(jax.random.PRNGKey(3))
    jax.tree.map(np.testing.assert_array_equal, typed, legacy)


@pytest.mark.slow
def test_keys_and_problems_are_mapped_in_32_bit_mode(corner):
    problems = jax.tree.map(lambda *a: jnp.array(a), corner(0.5), corner(3.0), corner(3.0, lower=[2, -4]))
    keys = jax.random.split(jax.random.key(0), 4)
    final = jax.jit(jax.vmap(lambda p: jax.vmap(lambda key: run(p, key, max_evals=3000))(keys)))(problems)
    assert final.x.dtype == np.float32
    assert final.feasible.all() and (final.evals <= 3000).all()
    np.testing.assert_allclose(final.f, np.repeat([[0], [8], [10]], 4, axis=1), atol=1e-3)


@pytest.mark.slow
def test_a_problem_may_be_made_of_traced_values(lean):
    def solve(centre, key):
        problem = Problem(lambda x: (x["n"] - centre) ** 2, {"n": centre - 9}, centre + 9, integer=True)
        return quick_run(problem, key, algorithm=lean).x["n"]

    with jax.enable_x64():
        found = jax.vmap(solve)(jnp.array([2.4, -70.6]), jax.random.split(jax.random.PRNGKey(0)))
    assert found.tolist() == [2, -71]


def test_numpy_args_may_be_indexed_by_a_variable():
    problem = Problem(lambda i, costs: costs[i.astype(int)], 0, 2, integer=True, args=np.array([3.0, 1, 2]))
    assert jax.eval_shape(partial(quick_run, problem), jax.random.key(0)).x.shape == ()


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
@pytest.mark.parametrize("where", ["args", "bounds", "closure"])
def test_a_derivative_is_refused_and_argmin_named(corner, differentiate, where):
    def least(a):
        changes = {"args": {"p": a}, "bounds": {"lower": [a, a]}, "closure": {"ineq": lambda x, _: a - x[0]}}
        return quick_run(corner(**changes[where]), jax.random.key(0)).f

    with pytest.raises(TypeError, match="argmin"):
        jax.eval_shape(differentiate(least), 0.5)


def test_a_run_may_be_a_constant_of_what_is_differentiated(corner):
    def least(p):
        return p * quick_run(jax.lax.stop_gradient(corner(p)), jax.random.key(0, impl="rbg")).f

    assert jax.eval_shape(jax.grad(least), 0.5).shape == ()


@pytest.mark.parametrize("key", [0, None, np.zeros(2), np.zeros((3, 2), np.uint32)])
def test_what_is_not_one_key_is_refused(corner, key):
    with pytest.raises(TypeError, match="one key"):
        quick_run(corner(), key)


def test_a_black_box_is_refused(corner):
    with pytest.raises(TypeError, match="minimize or Optimizer"):
        quick_run(corner(kind=Problem.black_box), jax.random.key(0))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["paper", "united"])
def test_a_batch_of_runs_lowers_for_cuda_with_no_call_to_the_host(corner, algorithm):
    solve = jax.jit(
        jax.vmap(lambda key: run(corner(eq=lambda x, _: x[0] - x[1]), key, algorithm=algorithm).x)
    )
    with jax.enable_x64():
        exported = jax.export.export(solve, platforms=["cuda"])(jax.ShapeDtypeStruct((16, 2), np.uint32))
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].shape == (16, 2)
    assert "callback" not in exported.mlir_module()
