"""A solve sees a NumPy array as it is now and in the solve's precision, and leaves JAX as it found it."""

import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from umoea_jax import Problem, Solver, minimize
from umoea_jax.support.jax_internals import Trace


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("jit_first", [True, False])
def test_data_and_indices_in_a_closure_keep_each_precision(jit_first):
    centre, order = np.array([0.1, 0.2, 0.3]), np.array([2, 0, 1])

    def distance(x):
        return jnp.sum((x[order] - centre) ** 2 + (x[order] - jnp.asarray(centre)) ** 2)

    own = jax.jit(distance)
    if jit_first:
        own(jnp.zeros(3))
    result = minimize(Problem(distance, [-1] * 3, 1), seeds=1, algorithm="local")
    assert_allclose(result.x[0], [0.2, 0.3, 0.1], atol=1e-10, rtol=0)  # float32 is 1e-9 away
    value = own(jnp.zeros(3))
    assert value.dtype == np.float32 and value == pytest.approx(0.28)


@pytest.mark.filterwarnings("error")
def test_a_buffer_that_is_filled_again_is_read_again():
    centre, order = np.zeros(2), np.array([0, 1])

    def distance(x):
        return jnp.sum((x[order] - centre) ** 2)

    own = jax.jit(distance)
    own(jnp.zeros(2))  # its trace holds JAX's conversions of both arrays
    results = []
    for values, places in [([1, 2], [0, 1]), ([3, -1], [1, 0])]:
        centre[:], order[:] = values, places
        results.append(
            minimize(Problem(distance, [-4, -4], 4), algorithm="local", x0=[0, 0], dtype="float32")
        )
    assert_allclose([result.best.x for result in results], [[1, 2], [-1, 3]], atol=1e-3)


def test_an_array_is_one_constant_however_often_it_is_used_and_is_not_kept_alive():
    data = np.linspace(0, 1, 50)
    trace = Trace.of(lambda x, data=data: x * data + data - x / data, jnp.ones(50)).detached()
    gone = weakref.ref(data)
    del data
    assert len(trace.constants) == 1 and gone() is None


def test_jax_converts_in_its_own_way_in_other_threads_and_afterwards():
    data, constants = np.linspace(0, 1, 50), []

    def convert():
        constants.append(jax.make_jaxpr(lambda x: x + data)(jnp.ones(50)).consts[0])

    def objective(x):
        with ThreadPoolExecutor(1) as other:
            other.submit(convert).result()
        return jnp.sum(x - data[:2])

    convert()
    Solver(Problem(objective, [0, 0], 1), algorithm="local")
    convert()
    assert len(constants) == 3 and len(set(map(id, constants))) == 1
    assert jax._src.dtypes.canonicalize_value is jax._src.api.canonicalize_value
