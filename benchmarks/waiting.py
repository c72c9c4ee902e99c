"""How long a notebook waits: for the cells of someone who explores a model, with every option at its default.

    python benchmarks/waiting.py                  # this installation, and SciPy's differential evolution
    python benchmarks/waiting.py --against PYTHON # and another, such as an earlier release

The cells run in one process, with an empty cache. Each minimises Σ (x − 1)² + cos(k x) within ±5, in the ball
of radius 2. The seconds are the median of the repeats.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from umoea_jax import Problem, Table, minimize


class Cell(NamedTuple):
    dim: int
    k: float
    quartic: bool = False  # with 0.1 Σ x⁴
    products: bool = True  # with x[i] x[i + 1] ≤ 0.7

    def f(self, xp, x):
        value = xp.sum((x - 1) ** 2) + xp.sum(xp.cos(self.k * x))
        return value + 0.1 * xp.sum(x**4) if self.quartic else value

    def g(self, xp, x):
        ball = xp.stack([x @ x - 4])
        return xp.concatenate([ball, x[:-1] * x[1:] - 0.7]) if self.products else ball


CELLS = {
    "the first call": Cell(6, 3, products=False),
    "the same again": Cell(6, 3, products=False),
    "a constant": Cell(6, 2, products=False),
    "a term": Cell(6, 2, quartic=True, products=False),
    "more constraints": Cell(6, 2),
    "one more variable": Cell(7, 2),
    "ten variables": Cell(10, 2),
    "a constant again": Cell(10, 2.5),
    "twenty variables": Cell(20, 2.5),
}


def ours(cell, **options):
    problem = Problem(partial(cell.f, jnp), [-5] * cell.dim, 5, ineq=partial(cell.g, jnp))
    return minimize(problem, progress=False, **options).best.f


def by_scipy(cell):
    from scipy.optimize import NonlinearConstraint, differential_evolution

    limits = NonlinearConstraint(partial(cell.g, np), -np.inf, 0)
    return differential_evolution(partial(cell.f, np), [(-5, 5)] * cell.dim, constraints=limits, rng=0).fun


SOLVERS = {"defaults": ours, 'patience="auto"': partial(ours, patience="auto"), "SciPy": by_scipy}


def timed(solve, cell):
    start = time.perf_counter()
    f = float(solve(cell))
    return time.perf_counter() - start, f


def in_a_new_process(python, solver):
    with tempfile.TemporaryDirectory() as folder:
        settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        command = [python, os.path.abspath(__file__), "--only", solver]
        settings["UMOEA_CACHE_DIR"] = folder
        return json.loads(subprocess.check_output(command, env=settings, cwd=folder))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", metavar="PYTHON", help="the interpreter of another installation")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=SOLVERS, help="in this process; prints each cell's seconds and f")
    options = parser.parse_args()
    if options.only:
        print(json.dumps([timed(SOLVERS[options.only], cell) for cell in CELLS.values()]))
        return
    columns = {solver: (sys.executable, solver) for solver in SOLVERS}
    columns |= {"the other": (options.against, "defaults")} if options.against else {}
    turns = np.array([[in_a_new_process(*own) for own in columns.values()] for _ in range(options.repeats)])
    seconds, values = np.median(turns, 0).T
    spreads = [f"{spread:.0e}" for spread in np.ptp(values, 1)]
    rows = list(zip(CELLS, *seconds.T.round(1), spreads, strict=True))
    print(Table(["cell", *columns, "spread of f"], rows).to_markdown())


if __name__ == "__main__":
    main()
