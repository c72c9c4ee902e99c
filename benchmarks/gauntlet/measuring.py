"""Running the trials, and scoring each run by the accuracy targets that it reaches."""

import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from timing.solvers import Case
from timing.worker import Worker

from gauntlet.trials import TRIALS, Trial
from umoea_jax import Algorithm, minimize, run, studies

_TARGETS = np.logspace(0, -8, 33)  # above the reference value, as shares of its size
_STAGES = np.geomspace(0.01, 1, 9)  # of the budget
_RATE_REPEATS = 5

Courses = Float[np.ndarray, "runs stages"]  # the best feasible f so far, or infinity


class Measured(NamedTuple):
    courses: Courses | None
    note: str  # how long it took, or why it was left out
    spent: float = 0  # the share of the budget


def measure(index: int, seeds: range, settings: dict[str, object], patience: str | None) -> Measured:
    """`settings` change `united`, by the paths of `umoea list united`."""
    jax.config.update("jax_enable_x64", True)
    trial = TRIALS[index]
    began = time.perf_counter()
    try:
        problem = trial.load()
    except OSError as error:
        return Measured(None, f"left out ({str(error).splitlines()[0]})")
    budget = trial.evals_per_variable * problem.dim
    options = {"max_evals": budget, "algorithm": _algorithm(trial, settings), "gradients": trial.gradients}
    options |= {"patience": patience} if patience else {}
    if trial.inside_jax:
        keys = jax.vmap(jax.random.key)(np.array(seeds))
        runs = jax.jit(jax.vmap(lambda key: run(problem, key, **options)))(keys)
    else:
        runs = minimize(problem, seeds=seeds, progress=False, **options)
    history = jax.device_get(runs.history)
    marks = np.sum(history.evals[:, :, None] <= _STAGES * budget, axis=1) - 1
    feasible_f = np.where(history.violation == 0, history.f, np.inf)
    courses = np.where(marks < 0, np.inf, np.take_along_axis(feasible_f, marks, axis=1))
    if trial.optimum is not None:
        courses = trial.optimum + np.abs(courses - trial.optimum)
    spent = float(np.mean(runs.evals)) / budget
    return Measured(courses, f"{time.perf_counter() - began:.0f} s, {spent:.0%} of the budget", spent)


def scores(courses: Courses, reference: float) -> dict[str, list[float]]:
    """For each run, the share of the targets that it reaches at the end, and on average over the stages."""
    reached = courses[:, :, None] <= reference + _TARGETS * max(1, abs(reference))
    return {
        "accuracy": reached[:, -1].mean(1).round(3).tolist(),
        "pace": reached.mean((1, 2)).round(3).tolist(),
    }


def rates(solver: str) -> dict[str, list[float]]:
    """On ball, for each core, as a share of pygmo's just before and after. A machine's speed drifts."""
    with Worker(Case(solver, 8)) as ours, Worker(Case("pygmo")) as yardstick:
        theirs = [yardstick.repeat()]
        found = []
        for _ in range(_RATE_REPEATS):
            rate = ours.repeat() / ours.timing.cores
            theirs.append(yardstick.repeat())
            found.append(round(rate / np.mean(theirs[-2:]), 3))
    return {"rate": found}


def _algorithm(trial: Trial, settings: dict[str, object]) -> Algorithm | str:
    algorithm: Algorithm | str = trial.algorithm
    for path, value in settings.items() if algorithm == "united" else ():
        algorithm = studies.with_setting(algorithm, path, value)
    return algorithm
