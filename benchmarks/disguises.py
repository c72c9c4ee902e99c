"""Does `united` lean on the benchmark's habits? Solve problems in disguise, and one with 1,000 variables.

The problems are the ten of CEC 2010 whose optimum is 0. A run succeeds if it reaches 1e-6 in the original
units, and stops there.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np
from joined import joined, sizes

import problems_jax
from umoea_jax import Problem, Table, minimize

SEEDS = range(1000, 1025)


def disguises(dim):
    """Keyword arguments of `disguised`, by name."""
    return {
        "as published": {},
        "optimum 5% from a corner": {"corner": True},
        "units from 1e-6 to 1e6": {"units": np.logspace(-6, 6, dim)},
        "f × 1e-8": {"scale": 1e-8},
        "f × 1e8": {"scale": 1e8},
        "f + 1e6": {"offset": 1e6},
        "constraints × 1e-6 … 1e6": {"factors": (1e6, 1e-6, 1e3, 1e-6, 1e6)},
    }


def disguised(problem, optimum, corner=False, units=1.0, scale=1.0, offset=0.0, factors=(1.0,) * 5):
    inequalities, _ = sizes(problem)
    g_sizes, h_sizes = np.split(np.array(factors), [inequalities])

    def evaluate(x, args):
        f, g, h = problem.objective(x / args["units"], args["index"])
        return args["scale"] * f + args["offset"], g * g_sizes, h * h_sizes

    lower, upper = problem.lower, problem.upper
    if corner:
        lower, upper = optimum - 0.05 * (upper - lower), optimum + 0.95 * (upper - lower)
    args = {"index": problem.args, "units": units * np.ones_like(lower), "scale": scale, "offset": offset}
    return Problem(evaluate, lower * units, upper * units, args=args, eq_tol=1e-4 * h_sizes)


def in_disguise(dim, gradients):
    entries = [e for e in problems_jax.catalogue() if e.name.startswith("cec2010") and e.best_known == 0]
    originals, optima, rows = joined([entry.load(dim) for entry in entries]), {}, []
    for name, changes in disguises(dim).items():
        target, results = changes.get("scale", 1) * 1e-6 + changes.get("offset", 0), []
        for index, original in enumerate(originals):
            problem = disguised(original, optima.get(index), **changes)
            results.append(minimize(problem, seeds=SEEDS, target=target, gradients=gradients))
            optima.setdefault(index, results[-1].best.x)
        arrived = np.concatenate([result.status == "target" for result in results])
        evals = np.concatenate([result.evals for result in results])
        rows.append((name, f"{arrived.sum()} of {len(arrived)}", f"{np.median(evals):,.0f}"))
    return Table(["disguise", "runs that reach the optimum", "median evaluations"], rows)


def large(dim=1000):
    """A badly conditioned chain, with half of the bounds, an inequality and an equality active."""
    weights, centre = np.logspace(0, 3, dim), np.where(np.arange(dim) % 2, 6.0, 1.0)
    problem = Problem(
        lambda x: jnp.sum(weights * (x - centre) ** 2) + jnp.sum((x[2:] - x[:-2]) ** 2),
        np.full(dim, -5.0),
        5.0,
        ineq=lambda x: jnp.sum(x[::2] ** 2) - dim / 4,
        eq=lambda x: jnp.sum(x[: dim // 2 : 2]) - dim / 20,
    )
    rows = []
    for gradients in ("auto", "off"):
        start = time.perf_counter()
        result = minimize(problem, seeds=SEEDS[:2], max_evals=1000 * dim, gradients=gradients)
        seconds = round(time.perf_counter() - start)
        residual = f"{result.best.kkt_residual:.1e}"
        rows.append(
            (gradients, *(f"{f:.9g}" for f in result.f), int(result.feasible.sum()), residual, seconds)
        )
    return Table(["gradients", "f, one run", "f, another", "feasible", "KKT residual", "seconds"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10, choices=(10, 30))
    parser.add_argument("--gradients", default="finite", choices=("auto", "finite", "off"))
    options = parser.parse_args()
    print(in_disguise(options.dim, options.gradients).to_markdown(), flush=True)
    print(large().to_markdown())
