"""Making a loop one kernel changes no value, whatever the loop holds."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from umoea_jax import Problem, minimize, paper
from umoea_jax.backend import compiler
from umoea_jax.members import DE
from umoea_jax.ranking.population import Fitness
from umoea_jax.support import jax_internals, kernels
from umoea_jax.support.jax_internals import cpu_options
from umoea_jax.support.precision import dot

pytestmark = pytest.mark.usefixtures("float64")

X, A = np.linspace(0.1, 0.9, 400), np.eye(400)[::-1]
INDEX = np.arange(400) % 7

# For each: one step of a loop over x with the constants c, and whether it fits in a kernel.
STEPS = {
    "arithmetic": (lambda x, c: jnp.sin(x) * c[0] + kernels.computed_once(x.max()), True),
    "scatter": (lambda x, c: x.at[INDEX].add(x / 100), True),
    "small product": (lambda x, c: jnp.tanh(x.reshape(20, 20) @ x.reshape(20, 20).T / 20).ravel(), True),
    "batched product": (lambda x, c: jnp.tanh(x.reshape(4, 10, 10) @ x.reshape(4, 10, 10) / 9).ravel(), True),
    "a constant that XLA drops": (lambda x, c: x / 2 + 0 * c[1], True),
    "an empty constant": (lambda x, c: x / 2 + c[2].sum(), True),
    "an unused constant": (jax.jit(lambda x, c: x / 2), True),
    "a table": (lambda x, c: jnp.tanh(A[:, :20] @ x[:20]), True),
    "a constant that XLA works out": (lambda x, c: x * c[3], True),
    "a sum": (lambda x, c: x / x.sum(), True),
    "a product with one result": (lambda x, c: x / (x @ x), True),
    "large product": (lambda x, c: A @ x, False),
    "sort": (lambda x, c: jnp.sort(-x), False),
    "linear algebra": (lambda x, c: x / jnp.linalg.det(x[:25].reshape(5, 5) + jnp.eye(5)), False),
}


@pytest.mark.parametrize(("step", "fits"), STEPS.values(), ids=STEPS)
@pytest.mark.usefixtures("optimised")
def test_a_loop_gives_the_same_values_as_one_kernel(step, fits):
    def run(x, constants, count):
        constants = (*constants, jnp.cos(jnp.asarray(X)))

        def loop(x):
            return jax.lax.fori_loop(0, count, lambda _, x: step(x, constants), x)

        return kernels.as_one_kernel(loop)(x)

    constants = (np.float64(0.7), np.int32(3), np.zeros(0))
    lowered = jax.jit(run, compiler_options=cpu_options()).lower(X, constants, 3)
    expected = jnp.array(X)
    for _ in range(3):
        expected = step(expected, (*constants, np.cos(X)))
    assert_allclose(lowered.compile()(X, constants, 3), expected)
    assert ("xla_cpu_small_call" in lowered.as_text()) == (fits and jax_internals.KNOWN_XLA)


CONSTANT_TO_XLA = {
    "the slope of one variable": lambda x: jax.jacfwd(lambda x: jnp.atleast_1d(x[0]))(x[:1]),
    "whole numbers times zero": lambda x: 0 * x.astype(int),
    "the power zero": lambda x: x**0,
    "a branch that is never taken": lambda x: jnp.where(jnp.array(True), np.arange(400.0), x),
}


@pytest.mark.parametrize("function", CONSTANT_TO_XLA.values(), ids=CONSTANT_TO_XLA)
def test_a_kernel_may_turn_out_constant(function):
    kernel = jax.jit(kernels.as_one_kernel(function), compiler_options=cpu_options())
    assert_array_equal(kernel(X), function(jnp.asarray(X)))


@pytest.mark.parametrize("sizes", [(3, 4, 5), (60, 30, 20), (90, 50, 40)])
def test_a_product_in_a_kernel_is_numpys(sizes):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=sizes[:2]), rng.normal(size=sizes[1:])
    kernel = jax.jit(kernels.as_one_kernel(dot), compiler_options=cpu_options())
    assert_allclose(kernel(a, b), a @ b, atol=1e-12)


@pytest.mark.parametrize("n", [2, 5, 32, 100, 255, 256, 257])
def test_ranking_in_a_kernel_is_a_stable_sort(n):
    f = np.random.default_rng(n).integers(0, n, n).astype(float)
    order = kernels.as_one_kernel(lambda f: Fitness.of(f, jnp.zeros(n)).order())
    assert_array_equal(jax.jit(order, compiler_options=cpu_options())(f), np.argsort(f, kind="stable"))


@pytest.mark.parametrize("n", [1, 3, 100])
def test_the_best_point_is_the_same_in_a_kernel(n):
    def best(f, violation):
        return Fitness.of(f, violation).best()

    rng = np.random.default_rng(n)
    plain, kernel = jax.jit(best), jax.jit(kernels.as_one_kernel(best), compiler_options=cpu_options())
    for _ in range(300):
        f, violation = (
            rng.choice(rng.choice(kinds, 3), n)
            for kinds in ([-1, -0.0, 0, 2, np.inf, -np.inf, np.nan], [0, 0, 1, 2, np.inf, np.nan])
        )
        assert kernel(f, violation) == plain(f, violation)


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [7, 3000])
def test_a_fit_to_stored_data_solves_with_and_without_kernels(max_evals, monkeypatch):
    table = np.random.default_rng(0).normal(size=(300, 2))
    problem = Problem(
        lambda x, args: jnp.sum((table @ (x - args[0])) ** 2) + 0 * args[1], [-1, -1], 1, args=(0.5, 3, A)
    )
    options = {"algorithm": paper(members=[DE()], batch_size=20), "seeds": 2, "max_evals": max_evals}
    fused = minimize(problem, **options)
    monkeypatch.setattr(jax_internals, "KNOWN_XLA", False)
    monkeypatch.setattr(compiler, "_kept", OrderedDict())
    monkeypatch.setenv("UMOEA_CACHE_DIR", "")
    assert_allclose(fused.x, minimize(problem, **options).x)
    assert_allclose(fused.f, (((fused.x - 0.5) @ table.T) ** 2).sum(1))
