"""`pareto_front` beside pymoo's NSGA-II, with as many points and the same total evaluations.

    python benchmarks/pareto.py [--seeds 3] [--max-evals-per-variable 250] [PROBLEM ...]

Both solve pymoo's own problems, ours as a vectorised black box. The measure is pymoo's IGD+, with each
objective scaled by the true front's range; lower is better. The true fronts are worked out here.
"""

import argparse

import numpy as np
import scipy.optimize
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.igd_plus import IGDPlus
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting
from pymoo.util.ref_dirs import get_reference_directions

from umoea_jax import Problem, Table, pareto_front

POINTS = 30
FIRST_SEED = 1000
STEPS = np.linspace(0, 1, 2000)[:, None]


def along(*lines):
    return np.concatenate([np.add(start, STEPS * np.subtract(end, start)) for start, end in lines])


def bnh(_):
    return along(([0, 0], [3, 3]), ([3, 3], [5, 3]))


def osy(_):
    """The five lines on which its front is known to lie, taken a little too long."""
    return along(
        ([5, 1, 1, 0, 5, 0], [5, 1, 5, 0, 5, 0]),
        ([5, 1, 1, 0, 1, 0], [5, 1, 5, 0, 1, 0]),
        ([4, 2 / 3, 1, 0, 1, 0], [5, 1, 1, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [0, 2, 4, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [1, 1, 1, 0, 1, 0]),
    )


def tnk(_):
    """The edge of its first constraint."""
    angle = STEPS * np.pi / 2
    return np.sqrt(1 + 0.1 * np.cos(16 * angle)) * np.c_[np.sin(angle), np.cos(angle)]


def welded_beam(problem):
    """SciPy's SLSQP for the least cost, as the allowed deflection grows from its least."""
    x = np.array([1.7, 0.5, 10, 5])
    found = []
    for deflection in np.geomspace(2.1952 / 5000, 0.02, 150):

        def slack(x, deflection=deflection):
            f, g = problem.evaluate(x, return_values_of=["F", "G"])
            return np.r_[-g, 1 - f[1] / deflection]

        x = scipy.optimize.minimize(
            lambda x: problem.evaluate(x, return_values_of=["F"])[0],
            x,
            method="SLSQP",
            bounds=list(zip(problem.xl, problem.xu, strict=True)),
            constraints={"type": "ineq", "fun": slack},
            tol=1e-10,
        ).x
        found.append(x)
    return np.array(found)


def c2dtlz2(_):
    """The unit sphere."""
    f = get_reference_directions("das-dennis", 3, n_partitions=60)
    angles = np.c_[np.arcsin(f[:, 2] / np.linalg.norm(f, axis=1)), np.arctan2(f[:, 1], f[:, 0])]
    return np.c_[angles / (np.pi / 2), np.full((len(f), 10), 0.5)]


CANDIDATES = {candidates.__name__: candidates for candidates in (bnh, osy, tnk, welded_beam, c2dtlz2)}


def true_front(name, problem):
    f, g = problem.evaluate(CANDIDATES[name](problem), return_values_of=["F", "G"])
    f = f[(g <= 1e-7).all(1)]
    f = f[NonDominatedSorting().do(f, only_non_dominated_front=True)]
    # One point in each cell of a grid, so that no stretch counts for more than its length.
    cells = np.round(100 * (f - f.min(0)) / np.ptp(f, axis=0))
    return f[np.unique(cells, axis=0, return_index=True)[1]]


def ours(problem, seed, evals_per_variable):
    def evaluate(x):
        out = {}
        problem._evaluate(x, out)  # without pymoo's bookkeeping, which costs more than the functions
        return out["F"], out["G"], None

    stated = Problem.black_box(evaluate, problem.xl, problem.xu, vectorized=True)
    return pareto_front(stated, points=POINTS, seeds=[seed], max_evals=evals_per_variable * problem.n_var)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CANDIDATES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--max-evals-per-variable", type=int, default=250)
    options = parser.parse_args()
    rows = []
    for name in options.problems:
        problem = get_problem(name)
        distance = IGDPlus(true_front(name, problem), zero_to_one=True)
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            front = ours(problem, seed, options.max_evals_per_variable)
            theirs = minimize(problem, NSGA2(pop_size=POINTS), ("n_eval", front.evals), seed=seed).F
            ours_away = distance(front.f) if len(front) else np.inf
            rows.append([name, seed, front.evals, len(front), ours_away, distance(theirs)])
            print(*rows[-1], flush=True)
    print(Table(["problem", "seed", "evals", "points", "pareto_front", "NSGA-II"], rows, "IGD+"))


if __name__ == "__main__":
    main()
