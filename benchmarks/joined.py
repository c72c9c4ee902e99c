"""Problems of one dimension as branches of one function, so that a study compiles once and not for each.

Constraints that are always met pad them to the same number. They add nothing to a violation.
"""

import jax
import jax.numpy as jnp

import problems_jax
from umoea_jax import Problem

INEQUALITIES, EQUALITIES = 3, 4  # the most in CEC 2010


def joined(problems):
    def padded(problem, x):
        f, g, h = problem.evaluate(x)
        return (
            f,
            jnp.pad(g, (0, INEQUALITIES - len(g)), constant_values=-1),
            jnp.pad(h, (0, EQUALITIES - len(h))),
        )

    def evaluate(x, index):
        return jax.lax.switch(index, [lambda x, p=p: padded(p, x) for p in problems], x)

    return [Problem(evaluate, p.lower, p.upper, args=i, name=p.name) for i, p in enumerate(problems)]


def cec2010(dim):
    return joined([entry.load(dim) for entry in problems_jax.catalogue() if entry.name.startswith("cec2010")])
