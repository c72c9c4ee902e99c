"""The public state machine, and runs in lock step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from umoea_jax import Problem, Solver, minimize, paper, run
from umoea_jax.members import DE
from umoea_jax.support.masking import in_any_run, repeat


def scanned(step, state, length):
    return lax.scan(lambda state, _: (step(state), None), state, length=length)[0]


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["paper", "local", "united"])
@pytest.mark.usefixtures("float64")
def test_steps_end_where_run_does_and_then_change_nothing(corner, algorithm):
    options = {"algorithm": algorithm, "max_evals": 6000}
    solver = Solver(corner(), **options)
    states = [solver.init(jax.random.key(1))]
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(states[0]))
    assert type(solver.max_steps) is int
    while not solver.done(states[-1]):
        states.append(solver.step(states[-1]))
    assert 2 < len(states) <= solver.max_steps + 1
    runs = list(map(solver.result, states))
    assert (np.diff([so_far.evals for so_far in runs]) >= 0).all()
    assert runs[1].evals < runs[-1].evals <= 6000
    assert_same(solver.result(solver.step(states[-1])), runs[-1])
    whole = run(corner(), jax.random.key(1), **options)
    assert whole.evals == runs[-1].evals
    np.testing.assert_allclose([whole.x, runs[-1].x], 1, atol=1e-2 if algorithm == "paper" else 1e-7)
    np.testing.assert_allclose(whole.x, runs[-1].x, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_it_is_made_from_traced_args_and_scanned_in_either_order(corner):
    def solver_of(p):
        return Solver(corner(p), algorithm=paper(members=[DE()]), max_evals=8000, target=0.001)

    def whole(p, key):
        solver = solver_of(p)
        return solver.result(scanned(solver.step, solver.init(key), solver.max_steps))

    @jax.jit
    def together(ps, keys):
        states = jax.vmap(lambda p, key: solver_of(p).init(key))(ps, keys)
        step = jax.vmap(lambda p, state: solver_of(p).step(state))
        states = scanned(lambda states: step(ps, states), states, solver_of(0.0).max_steps)
        return jax.vmap(lambda p, state: solver_of(p).result(state))(ps, states)

    ps, keys = jnp.array([0.5, 2, 3]), jax.random.split(jax.random.key(0), 3)
    for runs in (jax.jit(jax.vmap(whole))(ps, keys), together(ps, keys)):
        np.testing.assert_allclose(runs.f, [0, 2, 8], atol=2e-3)
        assert runs.evals[0] < 4000 and runs.evals[1:].tolist() == [8000, 8000]


@pytest.mark.usefixtures("float64")
def test_more_starting_points_than_a_round_holds_are_all_evaluated(corner):
    x0 = np.random.default_rng(0).uniform(-4, 0, (1500, 2))
    x0[-1] = 1
    solver = Solver(corner(), algorithm="paper", max_evals=1600)
    assert solver.result(solver.init(jax.random.key(0), x0)).x.tolist() == [1, 1]


@pytest.mark.parametrize("order", ["vmap of scan", "scan of vmap"])
def test_under_vmap_a_round_has_no_branch_and_no_loop_of_unknown_length(order):
    def count_to(limit, state):
        return repeat(5, lambda n: n < limit, lambda n, is_kept: jnp.where(is_kept, n + 1, n), state)

    limits, zeros = jnp.array([3, 8, 20]), jnp.zeros(3, int)
    if order == "vmap of scan":
        both = jax.vmap(lambda limit, zero: scanned(lambda n: count_to(limit, n), zero, 2))
    else:
        both = lambda limits, zeros: scanned(lambda n: jax.vmap(count_to)(limits, n), zeros, 2)  # noqa: E731
    compiled = jax.jit(both).lower(limits, zeros).compile()
    assert compiled(limits, zeros).tolist() == [3, 8, 10]
    text = compiled.as_text()
    assert " conditional(" not in text and text.count(" while(") == text.count("known_trip_count")


def test_any_run_means_those_of_every_vmap():
    flags = jnp.array([[False, False], [False, True]])
    assert jax.vmap(jax.vmap(in_any_run))(flags).all()
    assert not jax.vmap(in_any_run)(flags[0]).any()


@pytest.mark.slow
def test_few_evaluations_are_wasted_and_each_run_is_its_own():
    made = []

    def count(x):
        made.append(x.size // 4)
        return np.zeros(x.shape[:-1], x.dtype)

    def objective(x):
        zero = jax.pure_callback(count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")
        return zero + jnp.sum(x**2 - 3 * jnp.cos(4 * x))

    problem = Problem(objective, [-4] * 4, 4, ineq=lambda x: 1 - x.sum())
    options = {"gradients": "finite", "execution": "vmap"}
    result = minimize(problem, seeds=6, **options)
    assert result.evals.sum() <= sum(made) < 1.6 * result.evals.sum()
    assert result.feasible.all() and (result.evals > 0.999 * result.max_evals).all()

    among_others = minimize(problem, seeds=[100, 101, 102, 2, 1, 0], **options)
    assert among_others.history.x[:-4:-1].tobytes() == result.history.x[:3].tobytes()
