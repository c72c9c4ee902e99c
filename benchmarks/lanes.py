"""How full the accelerator path keeps its lanes: `united` with execution="vmap", measured on the CPU.

The problem counts the points that it is evaluated at, and D for each Jacobian. The time is taken apart,
without that counter.
"""

import argparse
import time

import jax
import numpy as np

import problems_jax
from umoea_jax import Problem, Table, minimize

OPTIONS = {"seeds": range(1000, 1032), "max_evals": 50_000, "progress": False}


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


def cpu_seconds(problem, execution):
    # A budget so large that "threads" compiles its loop, which it then uses for any.
    minimize(problem, execution=execution, **OPTIONS | {"max_evals": 10**6}, time_limit=0.01)
    start = time.process_time()
    minimize(problem, execution=execution, **OPTIONS)
    return round(time.process_time() - start, 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["C06", "C14"])
    rows = []
    for name in parser.parse_args().problems:
        problem = problems_jax.cec2010(name, 10)
        ratios = [made_over_charged(problem, gradients) for gradients in ("auto", "finite")]
        threads, vmap = (cpu_seconds(problem, execution) for execution in ("threads", "vmap"))
        rows.append((name, *ratios, threads, vmap, round(vmap / threads, 1)))
    columns = [
        "made / charged, autodiff",
        "with differences",
        "CPU s, threads",
        "CPU s, vmap",
        "vmap / threads",
    ]
    print(Table(["problem", *columns], rows).to_markdown())
