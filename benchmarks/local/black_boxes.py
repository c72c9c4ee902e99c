"""Calls of a smooth black box from a given start, beside SciPy's SLSQP with its own differences.

The problems named hs are from Hock and Schittkowski, "Test examples for nonlinear programming codes" (1981).
"""

import numpy as np
from scipy import optimize

from umoea_jax import Problem, minimize

_TIMES = np.linspace(0, 6, 30)


def _rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _hs43(x):
    g = [
        x @ x + x @ [1, -1, 1, -1] - 8,
        x**2 @ [1, 2, 1, 2] - x[0] - x[3] - 10,
        x**2 @ [2, 1, 1, 0] + x @ [2, -1, 0, -1] - 5,
    ]
    return x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7], g, []


# name: (x -> (f, g, h), x0, lower, upper)
PROBLEMS = {
    "Rosenbrock, 6": (lambda x: (_rosenbrock(x), [], []), np.zeros(6), -5, 5),
    "Rosenbrock in a disc": (lambda x: (_rosenbrock(x), [x @ x - 1], []), [0.1, 0.1], -2, 2),
    "a decay's fit": (
        lambda x: (np.sum((x[0] * np.exp(-x[1] * _TIMES) + x[2] - 2.5 / (1 + _TIMES)) ** 2), [], []),
        [2, 1, 0.5],
        0,
        10,
    ),
    "ellipsoid on a ball, 10": (
        lambda x: ((x - 2) ** 2 @ np.arange(1, 11), [x @ x - 4], [x[0] - x[1] - 0.2]),
        np.full(10, 0.1),
        -5,
        5,
    ),
    "hs43": (_hs43, np.zeros(4), -10, 10),
    "hs71": (lambda x: (x[0] * x[3] * x[:3].sum() + x[2], [25 - x.prod()], [x @ x - 40]), [1, 5, 5, 1], 1, 5),
    "sphere, 8": (lambda x: (np.sum((x - 1) ** 2), [], []), np.zeros(8), -5, 5),
    "a linear programme": (lambda x: (-x @ [3, 4], [x @ [1, 2] - 4, x @ [3, 1] - 6], []), [0.5, 0.5], 0, 10),
}


def calls():
    ratios = []
    print("black boxes: calls against SLSQP's, and how much higher f ends")
    for name, (function, x0, lower, upper) in PROBLEMS.items():
        lower, upper = np.full(len(x0), lower), np.full(len(x0), upper)
        ours = minimize(Problem.black_box(function, lower, upper), algorithm="local", x0=x0).best
        f, count = _by_slsqp(function, x0, optimize.Bounds(lower, upper))
        ratios.append(ours.evals / count)
        print(
            f"  {name:24} {ours.evals:4} and {count:4}, {ratios[-1]:.1f}×; {ours.f - f:+.0e}; {ours.status}"
        )
    print(f"  geometric mean {np.exp(np.mean(np.log(ratios))):.2f}×")


def _by_slsqp(function, x0, bounds):
    """A point counts once, for f and the constraints together."""
    seen = {}

    def part(k, sign):
        return lambda x: sign * np.array(seen.setdefault(x.tobytes(), function(x))[k])

    constraints = [{"type": "ineq", "fun": part(1, -1)}, {"type": "eq", "fun": part(2, 1)}]
    end = optimize.minimize(
        part(0, 1), x0, method="SLSQP", bounds=bounds, constraints=constraints, options={"ftol": 1e-9}
    )
    return end.fun, len(seen)
