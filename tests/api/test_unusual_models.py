"""Models with operations that a search cannot take as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

from umoea_jax import Problem, minimize


@pytest.mark.slow
def test_a_sparse_matrix_with_no_batching_rule_is_solved_with_its_derivatives(float64):
    dense = np.array([[2.0, 0, 1], [0, 3, 0], [1, 0, 4]])
    matrix, aim = sparse.CSC.fromdense(dense), dense @ [1, -1, 0.5]
    problem = Problem(lambda x: jnp.sum((matrix @ x - aim) ** 2), [-2] * 3, 2, ineq=lambda x: x[1] + 1.5)
    result = minimize(problem, algorithm="local", x0=[0, 0, 0])
    assert_allclose(result.best.x, [1, -1.5, 0.5], atol=1e-7)
    assert "difference" not in result.plan.derivatives
    assert_allclose(result.best.multipliers.ineq, [9], rtol=1e-5)


def test_a_callback_that_does_not_say_how_to_batch_is_called_for_each_point(corner, quick):
    def distance(x, p):
        return jax.pure_callback(lambda y: np.sum(np.square(y)), jax.ShapeDtypeStruct((), x.dtype), x - p)

    assert quick(corner(objective=distance), seeds=1).best.f == pytest.approx(2, abs=0.02)


@pytest.mark.slow
def test_a_complex_equality_holds_in_both_parts():
    root = {"root": lambda x: (x[0] + 1j * x[1]) ** 2 - (3 + 4j), "real": lambda x: x[2] - x[0]}
    result = minimize(Problem(jnp.sum, [0] * 3, 5, eq=root), algorithm="local", x0=[1, 2, 3])
    assert_allclose(result.best.x, [2, 1, 2], atol=1e-7)
    assert result.h.shape == (1, 3) and result.best.feasible
    assert "root[1]" in str(result.constraints())


@pytest.mark.parametrize(("kind", "role"), [(Problem, "ineq"), (Problem.black_box, "eq")])
def test_any_other_complex_constraint_is_refused_with_its_cure(kind, role):
    with pytest.raises(ValueError, match="real part, the imaginary part"):
        kind(lambda x: x[0], [0], [1], **{role: lambda x: x * 1j}).evaluate([0.5])


@pytest.mark.parametrize("table", [np.array([3.0, 1.0]), [3.0, 1.0]])
def test_a_table_that_jax_cannot_index_is_refused_with_its_cure(table):
    problem = Problem(lambda x: table[x["kind"]], None, None, choices={"kind": ["a", "b"]})
    with pytest.raises(TypeError, match=r"jnp\.asarray\(table\)\[i\]"):
        minimize(problem)
