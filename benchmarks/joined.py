"""Problems of one dimension as branches of one function, so that a study compiles once and not for each.

Constraints that are always met pad them to the same number. They add nothing to a violation.
"""

import jax
import jax.numpy as jnp
import numpy as np

import problems_jax
from umoea_jax import Problem


def sizes(problem):
    """How many inequalities and equalities it has."""
    _, g, h = jax.eval_shape(problem.evaluate, np.zeros(problem.dim))
    return g.size, h.size


def joined(problems):
    inequalities, equalities = np.max([sizes(problem) for problem in problems], axis=0)

    def padded(problem, x):
        f, g, h = problem.evaluate(x)
        return (
            f,
            jnp.pad(g, (0, inequalities - len(g)), constant_values=-1),
            jnp.pad(h, (0, equalities - len(h))),
        )

    def evaluate(x, index):
        return jax.lax.switch(index, [lambda x, p=p: padded(p, x) for p in problems], x)

    return [
        Problem(evaluate, p.lower, p.upper, args=index, name=p.name, eq_tol=p.eq_tol)
        for index, p in enumerate(problems)
    ]


def suite(name, dim):
    return [entry.load(dim) for entry in problems_jax.catalogue() if entry.name.startswith(f"{name}/")]


def cec2010(dim):
    return joined(suite("cec2010", dim))
