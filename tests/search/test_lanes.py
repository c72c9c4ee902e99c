"""The pool of runs: few evaluations are wasted, and no run notices the others."""

import jax
import jax.numpy as jnp
import numpy as np

from umoea_jax import Problem, minimize


def test_lanes_stay_full_and_each_run_is_its_own():
    made = []

    def objective(x):
        def count(x):
            made.append(x.size // 2)
            return np.zeros(x.shape[:-1], x.dtype)

        zero = jax.pure_callback(count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")
        return zero + jnp.sum(x**2 - 3 * jnp.cos(4 * x))

    problem = Problem(objective, [-4, -4], 4, ineq=lambda x: 1 - x.sum())
    options = {"max_evals": 6000, "gradients": "finite", "execution": "vmap"}
    result = minimize(problem, seeds=30, **options)
    assert result.evals.sum() <= sum(made) < 1.35 * result.evals.sum()
    assert result.feasible.all() and (result.evals > 5900).all()

    among_others = minimize(problem, seeds=[*range(100, 125), 4, 3, 2, 1, 0], **options)
    assert among_others.history.x[:-6:-1].tobytes() == result.history.x[:5].tobytes()
