"""What idle slots cost in lock step: `united` with execution="vmap", measured on the CPU.

The problem counts the points that it is evaluated at, and D for each Jacobian. The counter has no second
derivative, so the polish uses BFGS.
"""

import argparse

import jax
import numpy as np

import problems_jax
from umoea_jax import Problem, Table, minimize

OPTIONS = {"seeds": range(1000, 1008), "progress": False}


class Counted:
    """The same problem, with a count of the evaluations made."""

    def __init__(self, problem):
        self.made = 0

        def count(x, each):
            def note(x):
                self.made += each * x.size // problem.dim
                return np.zeros(x.shape[:-1], x.dtype)

            return jax.pure_callback(note, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

        zero = jax.custom_jvp(lambda x: count(x, 1))
        # The count is the slope too, or XLA would drop it from a Jacobian.
        zero.defjvp(
            lambda primals, tangents: (slope := count(primals[0], problem.dim), slope * tangents[0][0])
        )

        def evaluate(x):
            f, g, h = problem.evaluate(x)
            return f + zero(x), g, h

        self.problem = Problem(evaluate, problem.lower, problem.upper, eq_tol=problem.eq_tol)


def made_over_charged(problem, gradients):
    counted = Counted(problem)
    charged = minimize(counted.problem, gradients=gradients, execution="vmap", **OPTIONS).evals.sum()
    return round(counted.made / charged, 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["C06", "C14"])
    parser.add_argument("--max-evals", type=int)
    options = parser.parse_args()
    OPTIONS["max_evals"] = options.max_evals
    rows = []
    for name in options.problems:
        problem = problems_jax.cec2010(name, 10)
        ratios = [made_over_charged(problem, gradients) for gradients in ("auto", "finite")]
        rows.append((name, *ratios))
    print(Table(["problem", "made / charged, autodiff", "with differences"], rows).to_markdown())
