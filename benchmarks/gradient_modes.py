"""`united` on the CEC 2010 protocol, for each way of using gradients. It resumes from its folder."""

import argparse
from pathlib import Path

import numpy as np
from joined import cec2010

from umoea_jax import Table, minimize
from umoea_jax.studies import published_figures, reaches
from umoea_jax.studies.statistics.published import best_published_means

FIRST_SEED = 1000


def scores(gradients, runs, folder):
    """For each cell, f of each run; an infeasible run counts as infinite."""
    found, seeds = {}, range(FIRST_SEED, FIRST_SEED + runs)
    for problem in cec2010(10) + cec2010(30):
        name = problem.name.removeprefix("cec2010/")
        checkpoint = folder / f"{gradients}-{name}-{problem.dim}.npz"
        result = minimize(problem, seeds=seeds, gradients=gradients, checkpoint=checkpoint)
        found[name, problem.dim] = np.where(result.feasible, result.f, np.inf)
    return found


def tables(modes):
    paper, best = (
        {cell: row.mean for cell, row in published_figures()["UMOEAs"].items()},
        best_published_means(),
    )

    def missed(runs, statistic, goals):
        cells = [
            f"{name}/{dim}" for (name, dim), f in runs.items() if not reaches(statistic(f), goals[name, dim])
        ]
        return f"{len(runs) - len(cells)}" + (f" (not {', '.join(cells)})" if cells else "")

    summary = [
        (
            mode,
            *(missed(runs, *rule) for rule in ((np.median, paper), (np.mean, paper), (np.mean, best))),
            f"{np.isfinite(list(runs.values())).sum()} of {np.size(list(runs.values()))}",
        )
        for mode, runs in modes.items()
    ]
    columns = [
        "median reaches the paper",
        "mean reaches the paper",
        "mean reaches the best published",
        "feasible",
    ]
    yield Table(["gradients", *columns], summary)
    statistics = [(mode, statistic) for mode in modes for statistic in (np.median, np.mean)]
    yield Table(
        ["problem", "D", "paper's mean", "best published", *(f"{m}: {s.__name__}" for m, s in statistics)],
        [
            (*cell, paper[cell], best[cell], *(s(modes[m][cell]) for m, s in statistics))
            for cell in sorted(paper)
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modes", nargs="*", default=["finite", "auto", "off"])
    parser.add_argument("--out", type=Path, default=Path("runs/modes"))
    parser.add_argument("--runs", type=int, default=25)
    options = parser.parse_args()
    for table in tables({mode: scores(mode, options.runs, options.out) for mode in options.modes}):
        print(table.to_markdown())
