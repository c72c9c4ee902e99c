"""Models of the kinds that users bring: switches, many rows, no bounds, many decades, and great size.

python benchmarks/real_models.py cases     8 runs of each small case, at the default budget
python benchmarks/real_models.py circles   26 circles in the unit square
python benchmarks/real_models.py growth    a sparse model from 100 to 1,000 variables
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax import Problem
from umoea_jax import minimize

SEEDS = range(1000, 1008)


class Case(NamedTuple):
    problem: Problem
    is_right: Callable[[np.ndarray, float], bool]  # given x and f
    options: dict


def scattered(c, i):
    return i * np.sqrt(c) % 1


def portfolio():
    """At most 4 of 20 assets."""
    i = np.arange(1, 21)
    gain = 0.04 + 0.08 * scattered(5, i)
    beta = 0.5 + scattered(2, i)
    risk = 0.02 * np.outer(beta, beta) + np.diag((0.15 + 0.2 * scattered(3, i)) ** 2)

    def model(x):
        w, z = x.reshape(2, 20)
        return w @ risk @ w - 0.5 * gain @ w, jnp.append(w - z, z.sum() - 4), w.sum() - 1

    problem = Problem(model, np.zeros(40), 1, integer=np.arange(40) >= 20, eq_tol=1e-8)
    return Case(problem, lambda x, f: abs(f + 0.02158206) < 1e-7, {})


def assignment():
    cost = 1 + np.floor(99 * scattered(2, np.arange(1, 65) ** 2)).reshape(8, 8)

    def model(x):
        return jnp.sum(cost * x), None, jnp.append(x.sum(0), x.sum(1)) - 1

    return Case(Problem(model, np.zeros((8, 8)), 1, integer=True), lambda x, f: f == 132, {})


def dispatch():
    """A day of a grid, a generator and a battery: a linear programme, given 100·D evaluations."""
    t = np.arange(24)
    load = 60 + 30 * np.sin(2 * np.pi * (t - 9) / 24)
    price = 0.2 + 0.15 * np.sin(2 * np.pi * (t - 11) / 24) + 0.05 * scattered(2, t)

    def model(x):
        grid, made, charged, drawn = x
        stored = jnp.cumsum(0.95 * charged - drawn / 0.95)
        ramp = jnp.diff(made)
        g = jnp.concatenate([stored - 50, -stored - 50, ramp - 10, -ramp - 10])
        h = jnp.append(grid + made - charged + drawn - load, stored[-1])
        return jnp.sum(price * grid + 0.22 * made + 0.01 * drawn), g, h

    upper = np.repeat([[100], [50], [25], [25]], 24, axis=1)
    problem = Problem(model, 0, upper, eq_tol=1e-8)
    return Case(problem, lambda x, f: abs(f - 291.534549) < 1e-5, {"max_evals": 100 * 96})


def misfit(x):
    t = np.arange(21) / 2
    return jnp.sum((x[0] * jnp.exp(-x[1] * t) + x[2] - 3 * np.exp(-0.7 * t) + 1.5) ** 2)


def fit(bound, x0):
    problem = Problem(misfit, [-bound, 0, -bound], bound)
    return Case(problem, lambda x, f: np.allclose(x, [3, 0.7, -1.5], atol=1e-6), {"x0": x0})


def equilibrium():
    """Six species whose amounts span seven decades, over their logarithms."""
    energy = np.array([0, 0, -13, 1.3, 11, 12.5])
    atoms = np.array([[2, 0, 2, 1, 1, 0], [0, 2, 1, 1, 0, 1]])
    amounts = [3.9147e-6, 0.499905, 0.999805, 3.8125e-4, 4.047e-8, 3.227e-6]

    def model(x):
        n = jnp.exp(x)
        return jnp.sum(n * (energy + x - jnp.log(n.sum()))), None, atoms @ n - 2

    problem = Problem(model, np.full(6, -46), 0.7)
    return Case(problem, lambda x, f: np.allclose(np.exp(x), amounts, rtol=0.01, atol=0), {})


def cases(only):
    listed = {
        "On/off variables": portfolio(),
        "Binaries with equalities": assignment(),
        "Many linear constraints": dispatch(),
        "Amounts of many sizes": equilibrium(),
    }
    for bound in (np.inf, 1e6, 1e10, 1e20):
        for x0 in (None, [1, 1, 0]):
            listed[f"A fit within ±{bound:g}{', from x0' if x0 else ''}"] = fit(bound, x0)
    for name, case in listed.items():
        if only in name:
            began = time.perf_counter()
            result = minimize(case.problem, seeds=SEEDS, **case.options)
            right = sum(map(case.is_right, result.x[result.feasible], result.f[result.feasible]))
            print(f"{name}: {right} of {len(result)} right, {time.perf_counter() - began:.1f} s", flush=True)


def circles():
    """The largest sum of radii: 78 variables and 429 inequalities."""
    i, j = np.triu_indices(26, 1)

    def model(v):
        x, y, r = v
        overlap = (r[i] + r[j]) ** 2 - (x[i] - x[j]) ** 2 - (y[i] - y[j]) ** 2
        return -r.sum(), jnp.concatenate([r - x, x + r - 1, r - y, y + r - 1, overlap]), None

    problem = Problem(model, 0, np.repeat([[1], [1], [0.5]], 26, axis=1))
    began = time.perf_counter()
    for seed in SEEDS:
        best = minimize(problem, seeds=[seed], target=-2.63).best
        print(f"seed {seed}: {-best.f:.6f}, {time.perf_counter() - began:.0f} s from the start", flush=True)


def control(steps):
    """Steer y′ = u − y³ along a sine: two variables and one equality for each step."""
    wanted = np.sin(9 * np.arange(steps) / steps)

    def model(x):
        y, u = x
        before = jnp.append(1.0, y[:-1])
        return jnp.sum((y - wanted) ** 2 + 0.1 * u**2), None, y - before - 0.1 * (u - before**3)

    def by_shooting(u):
        """The same without constraints, for another solver to find the optimum."""
        _, y = jax.lax.scan(lambda y, u: (y + 0.1 * (u - y**3),) * 2, 1.0, u)
        return jnp.sum((y - wanted) ** 2 + 0.1 * u**2)

    return Problem(model, np.full((2, steps), -2), 2, eq_tol=1e-8), by_shooting


def growth():
    from scipy.optimize import minimize as descend

    for dim in (100, 300, 1000):
        problem, by_shooting = control(dim // 2)
        with jax.enable_x64(True):
            both = jax.jit(jax.value_and_grad(by_shooting))
            box = [(-2, 2)] * (dim // 2)
            optimum = descend(both, np.zeros(dim // 2), jac=True, bounds=box, tol=1e-13).fun
        seconds = []
        for seed in SEEDS[:2]:
            began = time.perf_counter()
            best = minimize(problem, seeds=[seed], target=optimum * (1 + 1e-6)).best
            seconds.append(time.perf_counter() - began)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
            30 if sys.platform == "darwin" else 20
        )
        print(
            f"{dim} variables: {best.status} after {best.evals / dim:.0f}·D evaluations; {seconds[0]:.1f} s, "
            f"then {seconds[1]:.1f} s once compiled; {peak:.2f} GiB at the peak",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["cases", "circles", "growth"])
    parser.add_argument("--only", default="", help="the cases whose name holds this text")
    options = parser.parse_args()
    {"cases": lambda: cases(options.only), "circles": circles, "growth": growth}[options.what]()
