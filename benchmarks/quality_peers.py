"""Compare the answers of `united` with those of SciPy and pymoo, on the same problems and budgets.

    python benchmarks/quality_peers.py --suites engineering --budget small --runs 3
    python benchmarks/quality_peers.py --report

One evaluation is f, g and h at one point, finite differences included. A run's answer is the best point
that it evaluated, by Deb's rules. Finished runs go to a CSV and are not run again.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
from joined import cec2010
from quality import records
from quality.peers import PEERS, run_peer
from quality.report import OURS, report

from problems_jax import Problem, catalogue
from umoea_jax import minimize

SUITES = ("engineering", "cec2010", "cec2006")
FIRST_SEED = 1000


def _problems(suites: Sequence[str], dims: Sequence[int]) -> Iterator[tuple[str, Problem]]:
    for suite in dict.fromkeys(suites):
        for entry in catalogue():
            if entry.name.startswith(f"{suite}/"):
                for dim in sorted(set(dims)) if suite == "cec2010" else entry.dims:
                    yield entry.name, entry.load(dim)


def _max_evals(name: str, dim: int, budget: str) -> int:
    if budget == "small":
        return records.SMALL_BUDGET_PER_DIM * dim
    return 500_000 if name.startswith("cec2006/") else 20_000 * dim


def _solve(
    solver: str, problem: Problem, max_evals: int, seeds: list[int]
) -> Iterator[tuple[float, float, int]]:
    """(f, violation, evals) for each seed, as soon as it is known."""
    if solver == OURS:
        if problem.name.startswith("cec2010/"):
            (problem,) = (p for p in cec2010(problem.dim) if p.name == problem.name)
        result = minimize(problem, seeds=seeds, max_evals=max_evals, gradients="finite")
        yield from zip(result.f.tolist(), result.violation.tolist(), result.evals.tolist(), strict=True)
        return
    for seed in seeds:
        with jax.enable_x64(True):
            answer = run_peer(PEERS[solver], problem, max_evals, seed)
        yield answer


def compare(
    solvers: Sequence[str], suites: Sequence[str], dims: Sequence[int], budget: str, runs: int, path: Path
) -> None:
    """Do the runs that the CSV lacks."""
    done = {run[:5] for run in records.read(path)}
    for name, problem in _problems(suites, dims):
        max_evals = _max_evals(name, problem.dim, budget)
        for solver in dict.fromkeys(solvers):
            cell = solver, name, problem.dim, max_evals
            if seeds := [seed for seed in range(FIRST_SEED, FIRST_SEED + runs) if (*cell, seed) not in done]:
                for seed, answer in zip(seeds, _solve(solver, problem, max_evals, seeds), strict=True):
                    records.append(path, records.Run(*cell, seed, *answer))
                    print(*cell, seed, *answer, file=sys.stderr, flush=True)
        jax.clear_caches()  # the programs of many problems add up in memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--solvers", nargs="+", choices=[OURS, *PEERS], default=[OURS, *PEERS])
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--dims", nargs="+", type=int, choices=[10, 30], default=[10, 30], help="of CEC 2010")
    parser.add_argument(
        "--budget",
        choices=["protocol", "small"],
        default="small",
        help="protocol: 20,000·D, or 500,000 for CEC 2006; small (the default): 1,000·D",
    )
    parser.add_argument("--runs", type=int, default=3, help=f"seeds start at {FIRST_SEED}")
    parser.add_argument("--csv", type=Path, default=Path(__file__).parent / "results" / "quality_peers.csv")
    parser.add_argument("--report", action="store_true", help="print the CSV as Markdown tables; run nothing")
    options = parser.parse_args()
    if options.runs < 1:
        parser.error(f"--runs must be at least 1, not {options.runs}")
    try:
        finished = records.read(options.csv)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if not options.report:
        compare(options.solvers, options.suites, options.dims, options.budget, options.runs, options.csv)
    elif finished:
        print(report(finished))
    else:
        parser.error(f"{options.csv} holds no runs yet")


if __name__ == "__main__":
    main()
