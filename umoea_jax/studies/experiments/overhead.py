"""The optimiser's overhead as CEC 2010 defines it: (T2 − T1)/T1."""

import json
import time
import timeit

import jax
import numpy as np

from problems_jax import Problem
from umoea_jax.results.files import write_atomically
from umoea_jax.results.table import Table
from umoea_jax.studies.experiments.experiment import Experiment, compile_for, solved
from umoea_jax.studies.experiments.external import External
from umoea_jax.support.bounds import within_horizon

EVALS = 10_000
_BATCH = 100
METHODS = {
    "scaled": f"T2 is one run of the whole budget, scaled to {EVALS:,} evaluations.",
    "exact": f"T2 is a run with a budget of {EVALS:,}.",
    "off": "Not measured, as asked.",
}


def timings(experiment: Experiment, problem: Problem, method: str) -> tuple[float, float]:
    """T1 and T2 in seconds, measured once and then kept beside the problem's runs."""
    file = experiment.file(problem, f".{method}-timing.json")
    if file and file.exists():
        bare, whole = json.loads(file.read_bytes())
        return bare, whole
    measured = _bare_seconds(problem), _run_seconds(experiment, problem, method)
    if file:
        write_atomically(file, json.dumps(measured).encode())
    return measured


def overhead_table(times: dict[int, list[tuple[float, float]]], method: str) -> Table:
    means = {dim: np.mean(pairs, axis=0) for dim, pairs in times.items()}
    note = f"T1 is {EVALS:,} bare evaluations, compiled, in batches of {_BATCH}. " if times else ""
    return Table(
        ["dim", "t1_seconds", "t2_seconds", "overhead"],
        [[dim, *(float(f"{v:.3g}") for v in (t1, t2, (t2 - t1) / t1))] for dim, (t1, t2) in means.items()],
        "Overhead (T2 − T1)/T1, without compilation",
        note + METHODS[method],
    )


def _bare_seconds(problem: Problem) -> float:
    with jax.enable_x64(True):
        shape = (EVALS // _BATCH, _BATCH, problem.dim)
        points = jax.device_put(
            np.random.default_rng(0).uniform(*within_horizon(problem.lower, problem.upper), shape)
        )
        evaluate = jax.jit(lambda x: jax.lax.map(jax.vmap(problem.evaluate), x))
        return min(timeit.repeat(lambda: jax.block_until_ready(evaluate(points)), number=1, repeat=4))


def _run_seconds(experiment: Experiment, problem: Problem, method: str) -> float:
    arguments = experiment.arguments(problem) | {"seeds": experiment.seeds[:1], "progress": False}
    if method == "exact":
        arguments["max_evals"] = EVALS
    # The study may have found its runs on disk.
    warm = () if isinstance(experiment.algorithm, External) else compile_for(problem, arguments).status
    start = time.perf_counter()
    result = solved(problem, arguments)
    seconds = time.perf_counter() - start
    if "interrupted" in (*warm, *result.status):
        raise KeyboardInterrupt
    return seconds * EVALS / max(1, int(result.evals[0]))
