"""Calls a second of a simulator that sleeps 50 ms, with one worker and with four, over a whole run.

    python benchmarks/workers.py 400 1200    # the budgets

The time counts the start of the workers, and leaves out compiling, which a first run without the sleep does.
"""

import sys
import time

import numpy as np

from umoea_jax import Problem, minimize
from umoea_jax.support.table import Table


def simulate(x: np.ndarray, seconds: float) -> tuple[float, float, None]:
    time.sleep(seconds)
    return (x[0] - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2, x.sum() - 1.5, None


def rate(max_evals: int, workers: int, seconds: float = 0.05) -> float:
    start = time.perf_counter()
    problem = Problem.black_box(simulate, [-4, -4], 4, args=seconds, workers=workers)
    return minimize(problem, max_evals=max_evals, seeds=[1000]).best.evals / (time.perf_counter() - start)


if __name__ == "__main__":
    rows = []
    for budget in map(int, sys.argv[1:] or [400, 1200]):
        rate(budget, 1, seconds=0)
        one, four = (rate(budget, workers) for workers in (1, 4))
        rows.append((budget, round(one, 1), round(four, 1), round(four / one, 2)))
    print(Table(["budget", "1 worker", "4 workers", "ratio"], rows, "Calls a second"))
