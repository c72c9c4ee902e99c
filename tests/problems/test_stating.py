"""The forms in which people write a problem, and what they hear when it is wrong. Little here compiles."""

import sys
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, minimize, minimize_batch
from umoea_jax.backend import memory


class Beam(NamedTuple):
    width: float
    depths: np.ndarray


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize(
    "ineq",
    [
        lambda x: x - 1,
        lambda x: [x[0] - 1, x[1] - 1, x[2] - 1],
        lambda x: (x[0] - 1, x[1:] - 1),
        lambda x: {"z": x[0] - 1, "a": [x[1:] - 1, []]},
        lambda x: (x - 1).reshape(3, 1),
        [lambda x: x[:2] - 1, lambda x: x[2] - 1],
    ],
)
def test_constraints_in_any_form_are_one_vector(kind, ineq):
    f, g, h = kind(lambda x: x[:1], 0, [9, 9, 9], ineq=ineq).evaluate([2, 3, 5])
    assert (f.shape, f, g.tolist(), h.shape) == ((), 2, [1, 2, 4], (0,))


def test_an_objective_may_return_constraints_and_is_called_once():
    calls = []

    def everything(x):
        calls.append(x)
        return x.sum(), x - 1, None

    f, g, h = Problem.black_box(everything, 0, [9, 9], ineq=np.prod, eq=np.max).evaluate([2, 3])
    assert (f, g.tolist(), h.tolist(), len(calls)) == (5, [1, 2, 6], [3], 1)


@pytest.mark.parametrize(
    "ineq", [lambda x: x[:, 0], lambda x: x[:, :1], lambda x: [x[:, 0]], lambda x: [row[0] for row in x]]
)
def test_a_vectorised_constraint_has_a_row_for_each_point(ineq):
    problem = Problem.black_box(lambda x: x[:, 1], 0, [9, 9], ineq=ineq, vectorized=True)
    f, g, _ = problem.evaluate_flat(np.array([[1.0, 2], [3, 4], [5, 6]]))
    assert (f.tolist(), g.tolist()) == ([2, 4, 6], [[1], [3], [5]])


def test_bounds_broadcast_within_a_pytree_and_are_not_rounded():
    problem = Problem(lambda b: b.width * b.depths.sum(), 0.1, Beam(0.7, [[1, 2], [3, 4]]))
    assert problem.dim == 5
    assert problem.lower.depths.tolist() == [[0.1, 0.1], [0.1, 0.1]]
    assert problem.evaluate(problem.upper)[0] == pytest.approx(7)


def test_a_problem_passes_through_jit_vmap_and_grad():
    def make(a):
        return Problem(lambda x, args: args["a"] * args["use"](x), 0, [1, 1], args={"a": a, "use": jnp.sum})

    def value(problem):
        return problem.evaluate(problem.upper)[0]

    assert jax.jit(value)(make(3.0)) == 6
    assert jax.vmap(lambda a: value(make(a)))(jnp.array([1.0, 2.0])).tolist() == [2, 4]
    slope = jax.grad(value)(make(3.0))
    assert (slope.upper.tolist(), slope.args["a"]) == ([3, 3], 2)


@pytest.mark.slow
def test_named_integer_and_listed_variables_come_back_as_they_went_in():
    def cost(x):
        return (x["gauge"] - 1.5) ** 2 + jnp.sum((x["bolts"] - 2.6) ** 2) + (x["span"]["left"] - 0.3) ** 2

    problem = Problem(
        cost,
        lower={"gauge": 1.2, "bolts": [0, 4], "span": {"left": 0}},
        upper={"gauge": 3, "bolts": 9, "span": {"left": 1}},
        integer={"bolts": True},
        choices={"gauge": [2.5, 1.0, 1.6, 4.0]},
    )
    start = {"gauge": 2.5, "bolts": [9, 9], "span": {"left": 1}}
    result = minimize(problem, seeds=3, max_evals=3000, x0=[start, start])
    assert result.x["bolts"].tolist() == [[3, 4]] * 3
    assert result.x["gauge"].tolist() == [1.6] * 3
    assert result.best.x["span"]["left"] == pytest.approx(0.3, abs=1e-6)
    assert list(result.table().columns)[-4:] == ["gauge", "bolts[0]", "bolts[1]", "span.left"]


def test_args_may_hold_sizes_flags_text_and_objects(quick):
    def objective(x, args):
        size, flipped, name, settings = args
        return (-1 if flipped else 1) * getattr(jnp, name)(x[:size]) * settings.scale

    args = (1, True, "sum", SimpleNamespace(scale=3.0))
    assert quick(Problem(objective, 0, [1, 1], args=args), x0=[1, 0.5], seeds=1).best.f == -3


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"objective": 3}, TypeError, "objective must be a function"),
        ({"ineq": [np.sum, 0]}, TypeError, "ineq must be a function"),
        ({"eq": {"type": "eq"}}, TypeError, "eq must be a function"),
        ({"lower": [0, 0, 0]}, ValueError, "different shapes"),
        ({"lower": {"a": 0}}, ValueError, "same variables"),
        ({"lower": ["a", "b"]}, ValueError, "real numbers"),
        ({"lower": [], "upper": []}, ValueError, "at least one variable"),
        ({"lower": np.inf, "upper": None}, ValueError, "no number lies between"),
        ({"integer": [True]}, ValueError, "integer gives x the shape"),
        ({"integer": [0, 2]}, ValueError, "True or False"),
        ({"upper": {"a": 1}, "lower": 0, "integer": {"b": True}}, ValueError, "integer names 'b'"),
        ({"choices": [1, 2]}, ValueError, "choices must map"),
        ({"choices": {2: [1]}}, ValueError, "choices names 2"),
        ({"choices": {0: []}}, ValueError, "list of finite numbers"),
        ({"choices": {0: ["steel", 1]}}, ValueError, "list of finite numbers"),
        ({"choices": {1: [5, 6]}}, ValueError, r"x\[1\].*none of its choices"),
        ({"eq_tol": -1}, ValueError, "eq_tol"),
        ({"eq_tol": np.nan}, ValueError, "eq_tol"),
        ({"workers": 0}, ValueError, "workers"),
    ],
)
def test_a_bad_statement_is_refused(changes, error, words):
    with pytest.raises(error, match=words):
        Problem.black_box(**{"objective": np.sum, "lower": [0, 0], "upper": [1, 1]} | changes)


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": lambda x: x}, r"must return a scalar.*\(2,\)"),
        ({"objective": lambda x: None}, "return statement"),
        ({"objective": lambda x: (x[0], x)}, "not 2 values"),
        ({"objective": lambda x: [x[0], x, x]}, "real numbers"),
        ({"objective": lambda x: x[0] * 1j}, "complex"),
        ({"objective": lambda x: "low"}, "real numbers"),
        ({"ineq": lambda x: x[0] <= 1}, "True or False"),
        ({"eq": lambda x: None}, "eq returned None"),
        ({"eq": lambda x: x, "eq_tol": [1, 2, 3]}, "3 entries.*2 equalities"),
    ],
)
def test_a_bad_return_value_is_refused(quick, kind, changes, words):
    with pytest.raises(ValueError, match=words):
        quick(kind(**{"objective": lambda x: x[0], "lower": [0, 0], "upper": [1, 1]} | changes))


def test_a_bug_in_a_traced_function_stays_what_it_is():
    with pytest.raises(KeyError, match="hieght"):
        minimize(Problem(lambda x: x["hieght"], {"height": 0}, 1))


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize(
    ("option", "values", "words"),
    [
        (
            "seeds",
            [0, -1, 2.5, True, "3", [], [-1], [0.5], [[1]], np.array(2.5), np.inf, [2**63]],
            "seeds must",
        ),
        ("seeds", [10**6 + 1, range(10**12)], "limit.*reduce seeds"),
        ("max_evals", [0, -5, 1.5, np.nan, np.inf, "many", True], "max_evals.*whole number"),
        ("max_evals", [10**9 + 1, 1e30], "limit.*reduce it"),
        ("algorithm", ["cma", 3], "unknown algorithm"),
        ("gradients", ["yes", True], "gradients must"),
        ("target", [np.nan, "low", [1, 2]], "target must"),
        ("time_limit", [0, -1, np.nan, "1h"], "time_limit must"),
        ("dtype", ["float16", int, "real"], "dtype must"),
        ("execution", ["gpu"], "execution must"),
        ("x0", [[0, 2], [[0, 0], [0, np.nan]]], r"x\[1\] = .*outside its bounds \[0, 1\]"),
        ("x0", [0.5, [0, 0, 0], [], [[0, 0], [0]], {"a": 1}, ["a", "b"], [0, None]], "^x0 "),
        ("x0", [np.zeros((40_001, 2))], "max_evals leaves room"),
    ],
)
def test_a_bad_option_is_refused_before_any_evaluation(kind, option, values, words):
    for value in values:
        with pytest.raises(ValueError, match=words):
            minimize(kind(pytest.fail, [0, 0], [1, 1]), **{option: value})


def test_a_function_is_not_a_problem():
    with pytest.raises(TypeError, match="expected a Problem"):
        minimize(np.sum)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ([], "no instance"),
        (3.0, "list of instances"),
        ({"a": np.zeros(2), "b": np.zeros(3)}, "share the length"),
        ([np.zeros(2), np.zeros(3)], "same structure and shapes"),
        ([{"a": 1}, {"b": 1}], "same structure and shapes"),
    ],
)
def test_a_bad_batch_is_refused(corner, args, words):
    with pytest.raises(ValueError, match=words):
        minimize_batch(corner(), args)


def test_too_many_variables_are_refused():
    with pytest.raises(ValueError, match=r"dimension is 10,001.*reduce"):
        minimize(Problem(pytest.fail, np.zeros(10_001), 1))


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize(("dim", "seeds", "cure"), [(100, 10**6, "seeds"), (10_000, 1, "the dimension")])
def test_what_cannot_fit_in_memory_is_refused(monkeypatch, compilations, kind, dim, seeds, cure):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**28)
    with pytest.raises(ValueError, match=f"GiB.*reduce {cure}"):
        minimize(kind(jnp.sum, np.zeros(dim), 1), seeds=seeds)
    assert not compilations


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_what_is_past_a_limit_is_refused_before_it_is_allocated(start_python):
    script = """
        import resource, jax.numpy as jnp, numpy as np, psutil
        from umoea_jax import Problem, minimize, minimize_batch, paper

        jnp.zeros(1)
        room = psutil.Process().memory_info().vms + 2**30
        resource.setrlimit(resource.RLIMIT_AS, (room, room))
        bowl = Problem(lambda x, a: x @ x, [-1, -1], 1, args=0.0)
        for call in [
            lambda: minimize(Problem(jnp.sum, np.zeros(10**7), 1)),
            lambda: minimize(Problem(jnp.sum, [0], [1], ineq=lambda x: jnp.full(10**8, x[0]))),
            lambda: minimize(Problem.black_box(np.sum, [0], [1], ineq=lambda x: np.zeros(2 * 10**6))),
            lambda: minimize(bowl, seeds=range(2**64)),
            lambda: minimize_batch(bowl, np.zeros(10**7)),
            lambda: minimize(bowl, algorithm=paper(batch_size=10**9)),
            lambda: minimize(bowl, seeds=50_000),
        ]:
            try:
                call()
            except ValueError as error:
                print(error)
    """
    lines = start_python(script).communicate()[0].splitlines()
    causes = ["dimension", "constraints", "constraints", "runs", "runs", "batch_size", "reduce seeds"]
    assert len(lines) == len(causes) and all(map(str.__contains__, lines, causes)), lines


@pytest.mark.parametrize("lower", [[-1j, 0], np.full(2, -1 + 0j), {"z": -1 - 1j}])
def test_a_complex_bound_is_refused(lower):
    with pytest.raises(ValueError, match="complex; make the real and the imaginary part"):
        Problem(sum, lower, 1)


def test_constraints_that_a_loop_has_made_all_alike_are_refused():
    with pytest.raises(ValueError, match="made in a loop"):
        Problem(sum, [0, 0], 1, eq=[lambda x: x[i] for i in range(2)])  # noqa: B023
    bound = Problem(sum, [0, 0], 1, eq=[lambda x, i=i: x[i] for i in range(2)])
    assert bound.evaluate([0.25, 0.5])[2].tolist() == [0.25, 0.5]
