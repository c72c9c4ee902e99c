"""Noisy problems whose means are known in closed form: how near the answers are, and how many truly hold.

python benchmarks/noise.py [--only NAME ...] [--black-box] [--first-seed 1000]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

from umoea_jax import Problem, Table, minimize

RUNS = 32
Normal = Callable[..., Any]  # draws standard normals of a shape


class Case(NamedTuple):
    model: Callable[[Any, Any, Normal], Any]  # of the array library, x and the draws
    means: Callable[[np.ndarray], tuple[float, float]]  # the true f, and the true largest violation
    best: float
    lower: list[float]
    upper: list[float]
    integer: list[bool] | None = None


LOADS, SPREADS = np.array([500, 1000, 40_000.0]), np.array([100, 100, 2000.0])


def _stress(xp: Any, x: Any) -> Any:
    return xp.stack([600 / (x[0] ** 2 * x[1]), 600 / (x[0] * x[1] ** 2), -1.0])


def _beam(xp: Any, x: Any, normal: Normal) -> Any:
    """A cantilever that may yield in 1% of cases, by 500 samples."""
    return x[0] * x[1], xp.mean((LOADS + SPREADS * normal((500, 3))) @ _stress(xp, x) > 0) - 0.01, None


def _beam_means(x: np.ndarray) -> tuple[float, float]:
    weights = _stress(np, x)
    return x.prod(), norm.cdf(weights @ LOADS / np.linalg.norm(weights * SPREADS)) - 0.01


def _newsvendor(xp: Any, x: Any, normal: Normal) -> Any:
    demand = 50 + 10 * normal(())
    return xp.maximum(x[0] - demand, 0) + 4 * xp.maximum(demand - x[0], 0)


def _newsvendor_means(x: np.ndarray) -> tuple[float, float]:
    z = (x[0] - 50) / 10
    return 10 * (z + 5 * (norm.pdf(z) - z * norm.sf(z))), 0


RISKS = np.array([1.0, 2, 4, 4])
CASES = {
    "beam": Case(_beam, _beam_means, 9.099, [1, 1], [5, 5]),
    "newsvendor": Case(_newsvendor, _newsvendor_means, 50 * norm.pdf(norm.ppf(0.8)), [0], [200]),
    "whole papers": Case(
        _newsvendor, _newsvendor_means, _newsvendor_means(np.array([58]))[0], [0], [200], [True]
    ),
    "portfolio": Case(
        lambda xp, x, normal: ((x @ (RISKS**0.5 * normal((4,)))) ** 2, None, x.sum() - 1),
        lambda x: (RISKS @ x**2, abs(x.sum() - 1) - 1e-5),
        0.5,
        [0] * 4,
        [1] * 4,
    ),
    "circle": Case(
        lambda xp, x, normal: (3 + x @ (np.array([0.6, 0.8]) + 0.5 * normal((2,))), None, x @ x - 1),
        lambda x: (3 + x @ [0.6, 0.8], abs(x @ x - 1) - 1e-5),
        2,
        [-2, -2],
        [2, 2],
    ),
    "ball": Case(
        lambda xp, x, normal: (((x - 2 - normal((8,))) ** 2).sum(), x @ x - 8 + 0.5 * normal(()), None),
        lambda x: (((x - 2) ** 2).sum() + 8, x @ x - 8),
        16,
        [-5] * 8,
        [5] * 8,
    ),
    "valley": Case(
        lambda xp, x, normal: 1 + (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2 + 0.1 * normal(()),
        lambda x: (1 + (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2, 0),
        1,
        [-3, -3],
        [3, 3],
    ),
    "switch": Case(
        lambda xp, x, normal: (
            x[0] + 1.5 * x[1] + 0.2 * normal((2,)) @ x,
            3 + 0.5 * normal(()) - x[0] - x[1] ** 2 / 2 - x[1],
            None,
        ),
        lambda x: (x[0] + 1.5 * x[1], 3 - x[0] - x[1] ** 2 / 2 - x[1]),
        3,
        [0, 0],
        [5, 4],
        [False, True],
    ),
}


def _problem(case: Case, is_black_box: bool, seed: int) -> Problem:
    options: dict[str, Any] = {
        "lower": case.lower,
        "upper": case.upper,
        "integer": case.integer,
        "noisy": True,
    }
    if is_black_box:
        normal = np.random.default_rng(seed).standard_normal
        return Problem.black_box(lambda x: case.model(np, x, normal), **options)

    def model(x: jax.Array, key: jax.Array) -> Any:
        keys = iter(jax.random.split(key))
        return case.model(jnp, x, lambda shape: partial(jax.random.normal, next(keys))(shape))

    return Problem(model, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--black-box", action="store_true")
    parser.add_argument("--first-seed", type=int, default=1000, help="tune on seeds below 1000")
    options = parser.parse_args()
    rows = []
    for name in options.only:
        case, seeds = CASES[name], range(options.first_seed, options.first_seed + RUNS)
        result = minimize(_problem(case, options.black_box, seeds[0]), seeds=seeds, max_evals=5000)
        f, violation = np.array(list(map(case.means, result.x))).T
        gaps = np.round(100 * np.quantile(f / case.best - 1, [0.5, 0.9]), 2)
        rows.append((name, result.feasible.sum(), (violation <= 0).sum(), *gaps))
    columns = ["problem", "said feasible", "truly feasible", "median gap, %", "90th percentile"]
    print(Table(columns, rows, f"{RUNS} runs of 5,000 evaluations"))


if __name__ == "__main__":
    main()
