"""Few calls: CEC 2006 and the engineering designs as black boxes, at 15, 30 and 100 calls a variable.

    python benchmarks/few_calls.py umoea SLSQP --seeds 3    # adds the runs that the CSV lacks
    python benchmarks/few_calls.py                          # only the table

A run's score is the share of 41 targets, from 1e2 to 1e-6 above the best known value, that its best feasible
point reaches. The peers work in the unit box, start anew from a random point whenever they stop, and pay
nothing for a repeated point. They get each equality as its band, and each limit 1e-8 tighter, since they
converge on a limit from either side. They do not plan by their budget, so one run serves all three.
"""

import argparse
import time
import warnings
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
from quality import records
from quality.meter import BudgetSpent, Meter
from scipy import optimize

import problems_jax
from umoea_jax import Problem, minimize
from umoea_jax.results.table import Table

BUDGETS = (15, 30, 100)  # calls a variable
TARGETS = np.logspace(2, -6, 41)
MARGIN = 1e-8
RUNS = Path(__file__).parent / "results" / "few_calls.csv"
ENTRIES = [
    entry
    for entry in problems_jax.catalogue()
    if entry.name.startswith(("cec2006/", "engineering/")) and entry.best_known is not None
]
HELD_OUT = ENTRIES[2::3]  # no setting was chosen on these


class UnitBox:
    """The problem as a peer sees it. `reached` has (f, violation, calls) at each budget passed."""

    def __init__(self, problem: Problem, per_variable: int) -> None:
        self.meter = Meter(problem, per_variable * problem.dim)
        self.dim = problem.dim
        self.limits = self.meter.n_ineq + 2 * self.meter.n_eq
        self.reached: dict[int, tuple[float, float, int]] = {}

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """f, and the values that must be 0 or less."""
        meter = self.meter
        try:
            f, g, h = meter.split(meter((meter.lower + u * (meter.upper - meter.lower))[None])[0])
        finally:
            if meter.evals in [budget * self.dim for budget in BUDGETS]:
                self.reached[meter.evals] = (float(meter.f), float(meter.violation), meter.evals)
        band = meter.problem.eq_tol
        return float(f), np.concatenate([g, h - band, -h - band]) + MARGIN


def scipy_peer(method: str, **options: float):
    def descend(box: UnitBox, rng: np.random.Generator) -> None:
        limits = [optimize.NonlinearConstraint(lambda u: box(u)[1], -np.inf, 0)] if box.limits else []
        optimize.minimize(
            lambda u: box(u)[0],
            rng.random(box.dim),
            method=method,
            bounds=[(0, 1)] * box.dim,
            constraints=limits,
            options=options,
        )

    return descend


def nomad(box: UnitBox, rng: np.random.Generator) -> None:
    import PyNomad

    meter = box.meter
    # It is told the discrete variables, as positions in their lists.
    lower = np.where(meter.discrete, 0, meter.lower)
    upper = np.where(meter.discrete, np.round(meter.upper), meter.upper)
    start = lower + rng.random(box.dim) * (upper - lower)

    def answer(point) -> int:
        x = np.array([point.get_coord(i) for i in range(box.dim)])
        with suppress(BudgetSpent):
            if meter.remaining:
                f, limits = box((x - meter.lower) / (meter.upper - meter.lower))
                point.setBBO(" ".join(map(repr, [f, *(limits - MARGIN).tolist()])).encode())
                return 1
        return 0

    settings = [
        f"BB_OUTPUT_TYPE OBJ {'PB ' * box.limits}",
        f"BB_INPUT_TYPE ( {' '.join(np.where(meter.discrete, 'I', 'R'))} )",
        f"MAX_BB_EVAL {meter.remaining}",
        f"SEED {rng.integers(1000)}",
        "DISPLAY_DEGREE 0",
    ]
    start = np.where(meter.discrete, np.round(start), start)
    PyNomad.optimize(answer, start.tolist(), lower.tolist(), upper.tolist(), settings)


PEERS = {
    "SLSQP": scipy_peer("SLSQP", ftol=1e-10, maxiter=1000),
    "COBYQA": scipy_peer("COBYQA", initial_tr_radius=0.2, final_tr_radius=1e-8, feasibility_tol=MARGIN),
    "NOMAD": nomad,
}


def run_peer(solver: str, problem: Problem, seed: int, budgets: list[int]) -> dict[int, tuple]:
    box = UnitBox(problem, max(budgets))
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"), suppress(BudgetSpent):
        while box.meter.remaining:
            with suppress(np.linalg.LinAlgError):
                PEERS[solver](box, rng)
    return {budget * problem.dim: box.reached[budget * problem.dim] for budget in budgets}


def as_black_box(problem: Problem) -> Problem:
    variables = problem.variables
    return Problem.black_box(
        jax.jit(problem.evaluate),
        problem.lower,
        problem.upper,
        integer=np.isin(np.arange(problem.dim), variables.integer),
        choices=dict(variables.choices),
        eq_tol=problem.eq_tol,
    )


def run_ours(problem: Problem, seed: int, budgets: list[int]) -> dict[int, tuple]:
    runs = (minimize(problem, seeds=[seed], max_evals=budget * problem.dim) for budget in budgets)
    return {run.max_evals: (float(run.best.f), float(run.best.violation), run.best.evals) for run in runs}


def score(error: float) -> float:
    return float(np.mean(error <= TARGETS))


def table(runs: list[records.Run]) -> Table:
    """Each peer beside this solver, on the problems that both have run."""
    best_known = {entry.name: entry.best_known for entry in ENTRIES}
    scores: dict[tuple[str, int], dict[str, list[float]]] = {}
    for run in runs:
        by_problem = scores.setdefault((run.solver, run.budget // run.dim), {})
        by_problem.setdefault(run.problem, []).append(score(run.score - best_known[run.problem]))

    def share(solver: str, budget: int, names: set[str]) -> float | None:
        by_problem = scores.get((solver, budget), {})
        means = [np.mean(by_problem[name]) for name in names & by_problem.keys()]
        return round(float(np.mean(means)), 3) if means else None

    rows = []
    held_out = {entry.name for entry in HELD_OUT}
    for solver, budget in sorted(scores, key=lambda key: key[::-1]):
        if solver != "umoea":
            names = set(scores[solver, budget])
            shares = [share(who, budget, on) for on in (names, names & held_out) for who in (solver, "umoea")]
            rows.append((budget, solver, len(names), *shares))
    columns = ["calls/D", "peer", "problems", "its share", "ours", "its, held out", "ours, held out"]
    return Table(columns, rows, "Share of the accuracy targets reached")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("solvers", nargs="*", help=f"any of umoea, {', '.join(PEERS)}")
    parser.add_argument("--seeds", type=int, default=1, help="counted from 1000")
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS, choices=BUDGETS)
    parser.add_argument("--max-dim", type=int, default=100, help="leave out larger problems")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    done = {(run.solver, run.problem, run.budget, run.seed) for run in records.read(RUNS)}
    for entry in sorted(ENTRIES, key=lambda entry: entry.dims):
        problem = entry.load()
        black_box = as_black_box(problem)
        for solver in options.solvers if problem.dim <= options.max_dim else ():
            for seed in range(1000, 1000 + options.seeds):
                lacking = [
                    b for b in options.budgets if (solver, entry.name, b * problem.dim, seed) not in done
                ]
                if not lacking:
                    continue
                start = time.process_time()
                if solver == "umoea":
                    reached = run_ours(black_box, seed, lacking)
                else:
                    reached = run_peer(solver, problem, seed, lacking)
                for budget, end in reached.items():
                    records.append(RUNS, records.Run(solver, entry.name, problem.dim, budget, seed, *end))
                print(f"{solver} on {entry.name}: {time.process_time() - start:.1f} CPU s", flush=True)
    print(table(records.read(RUNS)))


if __name__ == "__main__":
    main()
