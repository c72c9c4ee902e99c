"""Real models with known optima, as their authors state them, beside SCIP and restarted SLSQP.

    python benchmarks/minlplib.py FOLDER [--solvers umoea run scip slsqp] [--seeds 3] [--out FILE]

FOLDER holds models of MINLPLib (minlplib.org, CC BY 4.0): `instances.jsonl`, with a line for each, and
`models.py`, which turns a line into bounds and a function. Each run adds a row to the CSV file, and runs that
it already has are skipped, so `--solvers` with no names only prints the table.

A run *reaches* the best known value if it is feasible and f ≤ best + 1e-4·max(1, |best|), and it ends there.
Ours must meet every g ≤ 0 exactly and every |h| ≤ 1e-6; the others may miss any constraint by 1e-6.
Every third model was held out of all tuning.
"""

import argparse
import csv
import importlib
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

import umoea_jax
from problems_jax import Problem

EVALS_PER_VARIABLE = 5000
TOLERANCE = 1e-6
PEER_SECONDS = 3
FIRST_SEED = 1000
COLUMNS = ["solver", "model", "seed", "integers", "held_out", "reached", "f", "miss", "evals", "seconds"]


class Answer(NamedTuple):
    x: np.ndarray | None
    f: float
    feasible: bool
    evals: int | None


class Model:
    def __init__(self, reader, record):
        self.record = record
        self.lower, self.upper, self.integer = reader.bounds(record)
        self.function = reader.function(record, jnp)
        self.in_numpy = reader.function(record, np)
        self.goal = record["best"] + 1e-4 * max(1, abs(record["best"]))
        self.budget = EVALS_PER_VARIABLE * len(self.lower)

    def miss(self, x):
        """The worst g or |h|, by an evaluator that no solver used."""
        with np.errstate(all="ignore"):
            _, g, h = self.in_numpy(x)
        return float(np.max([0, *g, *np.abs(h)]))


def umoea(model):
    problem = Problem(model.function, model.lower, model.upper, integer=model.integer, eq_tol=TOLERANCE)

    def solve(seed):
        best = umoea_jax.minimize(problem, seeds=[seed], max_evals=model.budget, target=model.goal).best
        return Answer(best.x, float(best.f), best.feasible, best.evals)

    return solve


def in_lock_step(model):
    """Through `jit(vmap(run))`, which has no search on the host."""
    problem = Problem(model.function, model.lower, model.upper, integer=model.integer, eq_tol=TOLERANCE)
    runs = jax.jit(
        jax.vmap(lambda key: umoea_jax.run(problem, key, max_evals=model.budget, target=model.goal))
    )

    def solve(seed):
        end = jax.tree.map(lambda field: np.asarray(field)[0], runs(jax.random.key(seed)[None]))
        return Answer(end.x, float(end.f), bool(end.feasible), int(end.evals))

    return solve


def scip(model):
    """It reads the formulas, which the others do not see."""
    import pyscipopt

    def solve(seed):
        solver = pyscipopt.Model()
        solver.hideOutput()
        solver.setParams({"limits/time": PEER_SECONDS, "randomization/randomseedshift": seed})
        solver.setParam("limits/primal", model.goal)
        bounds = zip(model.record["lower"], model.record["upper"], model.integer, strict=True)
        x = [solver.addVar(lb=lower, ub=upper, vtype="I" if whole else "C") for lower, upper, whole in bounds]
        names = {name: getattr(pyscipopt, name) for name in ("sqrt", "log", "exp", "sin", "cos")} | {"x": x}
        f = solver.addVar(lb=None)
        solver.setObjective(f)
        solver.addCons(eval(model.record["objective"], names) - f <= 0)
        for text in model.record["ineq"]:
            solver.addCons(eval(text, names) <= 0)
        for text in model.record["eq"]:
            solver.addCons(eval(text, names) == 0)
        solver.optimize()
        if not solver.getNSols():
            return Answer(None, np.inf, False, None)
        return Answer(np.array([solver.getVal(v) for v in x]), solver.getObjVal(), True, None)

    return solve


def slsqp(model):
    """From random starts, with Jacobians. Integers are relaxed, rounded, then held for another descent."""
    dim = len(model.lower)
    split = 1 + len(model.record["ineq"])
    values = jax.jit(lambda x: jnp.hstack(model.function(x)))
    jacobians = jax.jit(jax.jacfwd(values))
    jacobians(np.ones(dim))
    values(np.ones(dim))

    def solve(seed):
        rng = np.random.default_rng(seed)
        value = Counted(values, 1)
        jacobian = Counted(jacobians, dim)
        constraints = [
            {"type": "ineq", "fun": lambda x: -value(x)[1:split], "jac": lambda x: -jacobian(x)[1:split]},
            {"type": "eq", "fun": lambda x: value(x)[split:], "jac": lambda x: jacobian(x)[split:]},
        ]

        def descend(x, lower, upper):
            size = max(1, abs(value(x)[0]))
            return minimize(
                lambda x: value(x)[0] / size,
                x,
                jac=lambda x: jacobian(x)[0] / size,
                method="SLSQP",
                bounds=Bounds(lower, upper),
                constraints=constraints,
                options={"maxiter": 300, "ftol": 1e-12},
            ).x

        best = Answer(None, np.inf, False, 0)
        end = time.process_time() + PEER_SECONDS
        while (
            best.f > model.goal and value.evals + jacobian.evals < model.budget and time.process_time() < end
        ):
            origin = np.clip(0, model.lower, model.upper)
            reach = 10 ** rng.uniform(0, 3)
            low = np.where(np.isinf(model.lower), origin - reach, model.lower)
            high = np.where(np.isinf(model.upper), origin + reach, model.upper)
            x = descend(rng.uniform(low, high), model.lower, model.upper)
            if model.integer.any():
                x = np.where(model.integer, np.round(x), x)
                if not model.integer.all():
                    x = descend(x, *(np.where(model.integer, x, b) for b in (model.lower, model.upper)))
            if model.miss(x) <= TOLERANCE and value(x)[0] < best.f:
                best = Answer(x, float(value(x)[0]), True, None)
        return best._replace(evals=value.evals + jacobian.evals)

    return solve


class Counted:
    """A function that is charged once for each point, however often SLSQP asks."""

    def __init__(self, function, cost):
        self.function = function
        self.cost = cost
        self.evals = 0
        self.x = None

    def __call__(self, x):
        if not np.array_equal(x, self.x):
            self.x = x.copy()
            self.answer = np.array(self.function(x))
            self.evals += self.cost
        return self.answer


SOLVERS = {"umoea": umoea, "run": in_lock_step, "scip": scip, "slsqp": slsqp}


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def measure(reader, solver, seeds, path, names):
    done = {(row["solver"], row["model"], int(row["seed"])) for row in read(path)}
    for index, record in enumerate(reader.records()):
        missing = [seed for seed in seeds if (solver, record["name"], seed) not in done]
        if not missing or (names and record["name"] not in names):
            continue
        model = Model(reader, record)
        solve = SOLVERS[solver](model)
        for seed in missing:
            began = time.process_time()
            answer = solve(seed)
            seconds = time.process_time() - began
            reached = answer.feasible and answer.f <= model.goal
            miss = np.inf if answer.x is None else model.miss(answer.x)
            row = [solver, record["name"], seed, model.integer.sum(), int(index % 3 == 2), int(reached)]
            with path.open("a", newline="") as file:
                numbers = [f"{answer.f:.10g}", f"{miss:.9g}", answer.evals, f"{seconds:.2f}"]
                csv.writer(file, lineterminator="\n").writerow(row + numbers)


def table(rows):
    runs = defaultdict(list)
    for row in rows:
        kind = "With integers" if int(row["integers"]) else "Continuous"
        for part in ("all", "held out" if int(row["held_out"]) else "tuned on"):
            runs[kind, part, row["solver"]].append(int(row["reached"]))
    lines = ["| Models | " + " | ".join(SOLVERS) + " |", "|---" * (1 + len(SOLVERS)) + "|"]
    for kind in ("Continuous", "With integers"):
        for part in ("all", "tuned on", "held out"):
            cells = [runs[kind, part, solver] for solver in SOLVERS]
            shares = [f"{np.mean(cell):.0%} ({sum(cell)} of {len(cell)})" if cell else "" for cell in cells]
            lines.append(f"| {kind}, {part} | " + " | ".join(shares) + " |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--models", nargs="+", help="only these")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "minlplib.csv")
    options = parser.parse_args()
    if not all((options.folder / name).is_file() for name in ("instances.jsonl", "models.py")):
        parser.error(f"{options.folder} must hold instances.jsonl and models.py")
    sys.path.insert(0, str(options.folder))
    reader = importlib.import_module("models")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="scipy")
    if not options.out.exists():
        options.out.write_text(",".join(COLUMNS) + "\n")
    for solver in options.solvers:
        measure(reader, solver, range(FIRST_SEED, FIRST_SEED + options.seeds), options.out, options.models)
    print(table(read(options.out)))


if __name__ == "__main__":
    main()
