"""What the parts of `united` that no setting turns off earn, on CEC 2017. It resumes from its folder.

Each is patched out in a process of its own. `variants.py` has the parts that are settings.
"""

import argparse
import multiprocessing
import os
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

os.environ["UMOEA_CACHE_DIR"] = ""  # its keys know nothing of a patch

import jax.numpy as jnp
import numpy as np
from cec2017 import solve

from umoea_jax import studies
from umoea_jax.members import MatrixAdaptationES
from umoea_jax.search import episodes
from umoea_jax.search.infeasible_elite import InfeasibleElite

active_rates = MatrixAdaptationES._rates


def passive_rates(member, context):
    rates = active_rates(member, context)
    return rates._replace(matrix=jnp.maximum(rates.matrix, 0))


VARIANTS = {
    "complete": nullcontext(),
    "fixed lengths": patch.object(episodes.Schedule, "_earned_end", lambda _, state, ledger: state.end),
    "no hops": patch.object(episodes, "_HOPPING", 0),
    "no infeasible elite": patch.object(InfeasibleElite, "is_promising", lambda *_: jnp.array(False)),
    "passive ES": patch.object(MatrixAdaptationES, "_rates", passive_rates),
}


def runs(label, options):
    with VARIANTS[label]:
        return dict(solve(options.dim, 1000 + np.arange(options.runs), options.out / label))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("runs/parts"))
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found = {label: pool.apply(runs, (label, options)) for label in VARIANTS}
    print(studies.compare(found).tables["cec2017"].to_markdown())
