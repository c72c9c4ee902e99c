"""`united` on CEC 2017 against the published entries, as `umoea bench cec2017` does, with one compilation.

It resumes from its folder.
"""

import argparse
from pathlib import Path

import numpy as np
from joined import joined, sizes, suite

from umoea_jax import minimize, studies
from umoea_jax.studies.statistics.runs import Runs, reported_violation


def runs_of(result, problem):
    """The suite's violation is a mean over the problem's own constraints, without the padding."""
    padding = (result.g.shape[1] + result.h.shape[1]) / sum(sizes(problem))
    return Runs(result.f, padding * reported_violation(result), result.feasible)


def solve(dim, seeds, folder):
    problems = suite("cec2017", dim)
    for problem, branch in zip(problems, joined(problems), strict=True):
        checkpoint = folder / f"{problem.name.partition('/')[2]}-{dim}-{seeds[0]}-{len(seeds)}.npz"
        result = minimize(branch, seeds=seeds, gradients="finite", checkpoint=checkpoint)
        yield (problem.name, dim), runs_of(result, problem)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("runs/cec2017"))
    options = parser.parse_args()
    found = dict(solve(options.dim, options.first_seed + np.arange(options.runs), options.out))
    tables = studies.compare({"united": found}).tables
    print(tables["cec2017"].to_markdown(), tables["cec2017-problems"].to_markdown(), sep="\n")
