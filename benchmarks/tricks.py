"""What each trick that leans on XLA's undocumented behaviour gains: the share of the rate left without it.

The job is `paper` on ball. It runs beside a process that has all the tricks, as a machine's speed drifts.
"""

import importlib
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from threading import Barrier

import jax

from umoea_jax.support import jax_internals, kernels

LOOPED, STEPPED = 600_000, 400_000  # budgets
TRICKS = {
    "single kernels": LOOPED,
    "stored values": LOOPED,
    "counted ranks": LOOPED,
    "compiler options": LOOPED,
    "inline device": STEPPED,
}


def rate(without: str | None, budget: int, start: Barrier) -> float:
    """Evaluations for each second of the processor's time."""
    match without:  # before the search is imported
        case "single kernels":
            jax_internals.KNOWN_XLA = False
        case "stored values":
            kernels.computed_once = lambda values: values
        case "counted ranks":
            importlib.import_module("umoea_jax.ranking.population").in_one_kernel = lambda: False
        case "compiler options":
            jax_internals._CPU_OPTIONS.clear()
        case "inline device":
            jax_internals._inline_device = lambda: jax.devices()[0]
    from gpu.tasks import ball

    from umoea_jax import minimize

    options = {"algorithm": "paper", "seeds": 8, "max_evals": budget, "progress": False}
    minimize(ball(), time_limit=0.01, **options)
    start.wait()
    began = time.process_time()
    return minimize(ball(), **options).evals.sum() / (time.process_time() - began)


if __name__ == "__main__":
    os.environ["UMOEA_CACHE_DIR"] = ""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        for trick, budget in TRICKS.items():
            left, whole = pool.map(rate, [trick, None], [budget] * 2, [manager.Barrier(2)] * 2)
            print(f"Without {trick}: {left / whole:.2f}", flush=True)
