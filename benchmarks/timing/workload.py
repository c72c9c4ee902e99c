"""The ball problem: Rosenbrock's function on [−5, 10]^D with Σx² ≤ 25.

It is so cheap that the optimiser's own cost shows. The functions take one point or rows of points, in NumPy
or JAX, so every solver that can take a function gets the same one.
"""

from typing import Any

import numpy as np

LOWER, UPPER = -5.0, 10.0
OPTIMUM = 1.76378586948  # at D = 30
TARGET = OPTIMUM + 1e-6


def rosenbrock(x: Any) -> Any:
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def ball(x: Any) -> Any:
    return (x**2).sum(-1) - 25


def optimum_by_slsqp() -> float:
    from scipy.optimize import minimize, rosen, rosen_der

    inside = {"type": "ineq", "fun": lambda x: -ball(x), "jac": lambda x: -2 * x}
    options = {"ftol": 1e-14, "maxiter": 1000}
    start = np.full(30, 0.9)
    return minimize(rosen, start, jac=rosen_der, method="SLSQP", constraints=inside, options=options).fun
