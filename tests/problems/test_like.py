"""Any pytree as the variables."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from umoea_jax import Problem, Result, argmin, minimize, run

NET = eqx.nn.MLP("scalar", "scalar", 2, 1, activation=jnp.tanh, key=jax.random.key(0))
T = np.linspace(-1, 1, 9)


def misfit(net):
    return jnp.mean((jax.vmap(net)(T) - np.tanh(2 * T)) ** 2)


class Line(eqx.Module):
    slope: jax.Array
    rows: np.ndarray
    shift: float
    label: str


LINE = Line(jnp.zeros(2), np.array([1, 0]), 0.5, "line")


def test_a_module_is_fitted_and_comes_back_as_one(tmp_path):
    problem = Problem(misfit, -3, 3, like=NET, ineq=lambda net: net(1.0) - 0.9)
    result = minimize(problem, x0=NET, seeds=2, max_evals=4000)
    net = result.best.x
    assert problem.dim == 7 and isinstance(net, eqx.nn.MLP) and net.activation is jnp.tanh
    assert net(1.0) == pytest.approx(0.9, abs=1e-5) and result.best.f < 1e-3
    assert misfit(net) == pytest.approx(result.best.f, rel=1e-3)
    assert result.x.layers[0].weight.shape == (2, 2, 1)
    assert result.best.multipliers.lower.layers[1].bias.shape == (1,)
    assert "layers.0.weight[1, 0] = " in str(result)
    result.save(tmp_path / "net")
    loaded = Result.load(tmp_path / "net")
    assert_array_equal(loaded.best.x["layers.0.weight"], net.layers[0].weight)
    assert minimize(problem, x0=loaded, max_evals=4000).history.f[0, 0] <= result.f[0] * (1 + 1e-9)


def test_only_floating_point_arrays_vary_and_a_start_is_evaluated_as_given(quick):
    seen = []

    def objective(line):
        seen.append(line)
        return (line.slope[line.rows[0]] - line.shift) ** 2

    start = eqx.tree_at(lambda line: line.slope, LINE, np.array([0.25, 0.5]))
    result = quick(Problem.black_box(objective, -1, 1, like=LINE), x0=start, target=0)
    assert len(seen) == 1 and seen[0].slope.tolist() == [0.25, 0.5]
    for line in (seen[0], result.best.x, pickle.loads(pickle.dumps(result)).best.x):
        assert (line.rows.tolist(), line.shift, line.label) == ([1, 0], 0.5, "line")


def test_a_bound_is_a_scalar_none_or_a_tree_like_it():
    def flat(lower, like=NET):
        problem = Problem(misfit, lower, None, like=like)
        assert np.isposinf(problem.variables.flatten(problem.upper)).all()
        return problem.variables.flatten(problem.lower).tolist()

    arrays = eqx.filter(NET, eqx.is_inexact_array)
    expected = np.concatenate([np.ravel(a) for a in jax.tree.leaves(arrays)]).tolist()
    assert flat(NET) == flat(arrays) == flat(arrays, arrays) == expected
    assert flat(jax.tree.map(lambda _: -2, arrays)) == flat(-2) == [-2] * 7
    pair = {"b": (np.zeros(2), np.zeros(2)), "a": np.zeros(1)}
    assert flat({"a": None, "b": ([1, 2], 3)}, pair) == [-np.inf, 1, 2, 3, 3]
    assert Problem(sum, 0, 5, like=pair, integer={"b": True}).variables.integer == (1, 2, 3, 4)


def test_a_list_of_lists_is_one_start_and_a_list_of_modules_several(quick):
    layers = [[np.ones(2), np.ones(1)], [np.ones(2), np.ones(1)]]
    result = quick(
        Problem.black_box(lambda x: abs(x[0][0] - 1).sum(), 0, 2, like=layers), x0=layers, target=0
    )
    assert result.best.evals == 1
    ones = eqx.tree_at(lambda line: line.slope, LINE, np.ones(2))
    problem = Problem.black_box(lambda line: abs(line.slope - 1).sum(), 0, 2, like=LINE)
    assert quick(problem, x0=[LINE, ones], target=0).best.evals == 2


@pytest.mark.parametrize(
    ("lower", "upper", "like", "words"),
    [
        (eqx.filter(NET, eqx.is_array), 3, None, "None at .*like="),
        (*[eqx.filter(NET, eqx.is_array)] * 2, None, "None at .*like="),
        ({"net": eqx.filter(NET, eqx.is_array)}, None, None, "None at net.*like="),
        (NET, 3, None, "like="),
        (0, 1, {"a": 1.0, "n": np.arange(2)}, "no floating-point array"),
        ([0, 1, 2], 5, np.zeros(2), r"lower must give a scalar or the shape \(2,\)"),
        (0, {"a": 1}, NET, "upper must be a scalar, None or a tree like"),
        (0, 1, np.zeros(10_001), "over the limit"),
    ],
)
def test_what_is_no_set_of_variables_is_refused(lower, upper, like, words):
    with pytest.raises(ValueError, match=words):
        Problem(misfit, lower, upper, like=like)


@pytest.mark.parametrize(
    ("like", "options", "words"),
    [
        ({"a": np.zeros(1), "k": 2.0}, {"lower": {"a": 0, "k": 0}}, "lower is given for k,"),
        ({"a": np.zeros(1), "k": (1, 2.0)}, {"upper": {"a": 9, "k": 5}}, "upper is given for k,"),
        ([np.zeros(1), np.arange(2)], {"integer": [False, True]}, "integer is given for 1,"),
        (LINE, {"lower": Line(-1, None, -1.0, "line")}, "lower is given for shift,"),
    ],
)
def test_a_bound_for_a_number_that_is_only_carried_along_is_refused(like, options, words):
    with pytest.raises(ValueError, match=words):
        Problem(sum, **{"lower": None, "upper": None} | options, like=like)


def test_a_tree_that_says_nothing_of_the_carried_numbers_is_a_bound():
    for lower in (LINE, jax.tree.map(lambda _: -2, LINE), Line(-1, None, -np.inf, "line")):
        assert Problem(sum, lower, 9, like=LINE).dim == 2


def test_run_gives_a_module_too():
    problem = Problem(misfit, -3, 3, like=NET)
    end = eqx.filter_eval_shape(run, problem, jax.random.key(0), algorithm="local", x0=NET)
    assert end.x.activation is jnp.tanh and end.x.layers[0].weight.shape == (2, 1)


@pytest.mark.slow
def test_argmin_differentiates_a_module(float64):
    def fitted(aim):
        problem = Problem(
            lambda line, aim: jnp.sum((line.slope[line.rows] - aim) ** 2), -9, 9, like=LINE, args=aim
        )
        line = argmin(problem, algorithm="local", x0=LINE)
        return line.shift * line.slope

    assert_allclose(jax.jacrev(fitted)(jnp.array([1.0, 2.0])), [[0, 0.5], [0.5, 0]], atol=1e-9)
