"""How long a notebook waits for a small problem: at first, in the next process, and after a change.

    python benchmarks/waiting.py                  # this installation
    python benchmarks/waiting.py --against PYTHON # and another, such as an earlier release

The problem has 6 variables and one inequality, and gets 8 seeds of 20,000. The seconds are those of the call
to `minimize`, as the median of the repeats.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile

from umoea_jax import Table

NOTEBOOK = """
import json, sys, time
import jax.numpy as jnp
from umoea_jax import Problem, minimize

def wait(ripple, max_evals=20_000):
    objective = lambda x: jnp.sum((x - 1) ** 2) + jnp.sum(ripple(3 * x))
    problem = Problem(objective, [-5] * 6, 5, ineq=lambda x: jnp.sum(x**2) - 4)
    start = time.perf_counter()
    minimize(problem, seeds=8, max_evals=max_evals, progress=False)
    return time.perf_counter() - start

steps = [(jnp.cos,), (jnp.sin,), (jnp.sin, 25_000), (jnp.sin, 25_000)]
print(json.dumps([wait(*step) for step in steps[: int(sys.argv[1])]]))
"""
CASES = [
    "first answer, empty cache",
    "after an edit",
    "after a new budget",
    "nothing changed",
    "the next process",
]


def waits(python):
    with tempfile.TemporaryDirectory() as folder:
        settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        options = {"env": settings | {"UMOEA_CACHE_DIR": folder}, "cwd": folder, "text": True}
        first, second = (
            subprocess.check_output([python, "-c", NOTEBOOK, steps], **options) for steps in "41"
        )
    return json.loads(first) + json.loads(second)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", metavar="PYTHON", help="the interpreter of another installation")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    pythons = [sys.executable, *filter(None, [options.against])]
    turns = [[waits(python) for python in pythons] for _ in range(options.repeats)]
    medians = [list(map(statistics.median, zip(*own, strict=True))) for own in zip(*turns, strict=True)]
    if options.against:
        medians.append([ours / other for ours, other in zip(*medians, strict=True)])
    rows = [
        (case, *(round(value, 2) for value in values)) for case, *values in zip(CASES, *medians, strict=True)
    ]
    print(Table(["wait", "seconds", "the other", "ratio"][: 1 + len(medians)], rows).to_markdown())
