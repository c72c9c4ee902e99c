"""Calls a second of a simulator that sleeps 50 ms, with one worker and with four, over a whole solve.

The time counts the start of the workers, and leaves out compiling, which a first run without the sleep does.
"""

import time
from typing import NamedTuple

import numpy as np

from umoea_jax import Problem, minimize
from umoea_jax.results.table import Table


class Case(NamedTuple):
    variables: int
    max_evals: int
    seeds: int


CASES = [
    Case(10, 300, 1),  # few calls, and too few for two searches
    Case(2, 400, 1),
    Case(6, 600, 1),
    Case(6, 1200, 1),
    Case(2, 600, 1),  # just above them, where the polish has its largest share
    Case(4, 1000, 1),
    Case(6, 3000, 1),
    Case(2, 600, 4),  # seeds fill each other's gaps
]


def simulate(x: np.ndarray, seconds: float) -> tuple[float, float, None]:
    time.sleep(seconds)
    valley = np.sum((x[:-1] - 1) ** 2 + 10 * (x[1:] - x[:-1] ** 2) ** 2)
    return valley, x.mean() - 0.75, None


def rate(case: Case, workers: int, seconds: float = 0.05) -> float:
    start = time.perf_counter()
    problem = Problem.black_box(simulate, [-4] * case.variables, 4, args=seconds, workers=workers)
    result = minimize(problem, max_evals=case.max_evals, seeds=1000 + np.arange(case.seeds))
    return result.evals.sum() / (time.perf_counter() - start)


if __name__ == "__main__":
    rows = []
    for case in CASES:
        rate(case, 1, seconds=0)
        one, four = (rate(case, workers) for workers in (1, 4))
        rows.append((*case, round(one, 1), round(four, 1), round(four / one, 2)))
    print(Table([*Case._fields, "1 worker", "4 workers", "ratio"], rows, "Calls a second"))
