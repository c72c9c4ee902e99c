"""One NumPy array serves a float64 solve and a float32 `jit`, in either order."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from umoea_jax import Problem, minimize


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


def test_an_array_is_one_constant_however_often_it_is_used():
    data = np.linspace(0, 1, 50)
    assert len(jax.make_jaxpr(lambda x: x * data + data - x / data)(jnp.ones(50)).consts) == 1


def test_an_array_is_not_kept_alive_nor_taken_for_the_next_at_its_address():
    traces = []
    for value in range(20):
        data = np.full(50, value, np.float64)
        traces.append(jax.make_jaxpr(lambda x, data=data: x + data)(jnp.ones(50)).consts)
        gone = weakref.ref(data)
        del data
        assert gone() is None and traces[-1][0][0] == value
