"""How many runs of `united` reach the best known value on CEC 2006 and the designs, and how soon.

A run stops when it arrives, which cannot change whether it does. `umoea bench` spends the whole budget.
"""

import numpy as np

import problems_jax
from umoea_jax import Table, minimize

SEEDS = range(1000, 1025)


def row(entry):
    best = entry.best_known
    if entry.name.startswith("cec2006"):
        options = {"max_evals": 500_000, "target": None if best is None else best + 1e-4}
    else:
        options = {"target": best + 1e-6 * abs(best)}
    result = minimize(entry.load(), seeds=SEEDS, **options)
    arrived = result.status == "target"
    evals = (
        (round(np.median(result.evals[arrived])), result.evals[arrived].max())
        if arrived.any()
        else (None, None)
    )
    return entry.name, result.feasible.sum(), arrived.sum(), *evals


if __name__ == "__main__":
    entries = [e for e in problems_jax.catalogue() if e.name.startswith(("cec2006", "engineering"))]
    columns = ["problem", "feasible", "arrived", "median evaluations", "most evaluations"]
    print(Table(columns, list(map(row, entries))).to_markdown())
