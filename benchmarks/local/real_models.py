"""Descents on MINLPLib's continuous models under `jit(vmap(run))`, beside IPOPT from the same random starts.

Our end counts if it misses no constraint by more than 1e-6, and has the best known value or passes a KKT
test of our own. IPOPT's counts by the same test, and also whenever it reports success.
"""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

from local import peers
from umoea_jax import Problem, run

STARTS = 8
SEED = 1000
_REACH = 10  # of a start, where a variable has no bounds of its own size


def descents():
    reader = importlib.import_module("models")
    totals = np.zeros((2, 2), int)
    records = [record for record in reader.records() if not record["integer"]]
    for record in records:
        counts = _counts(reader, record)
        totals += counts
        if counts[0, 0] != counts[1, 0]:
            print(f"  {record['name']}: {counts[0, 0]} against {counts[1, 0]}", flush=True)
        jax.clear_caches()
    (ours, our_best), (theirs, their_best) = totals
    print(
        f"minlplib: of {STARTS * len(records)} descents, {ours} end at a feasible local optimum, against "
        f"IPOPT's {theirs} ({ours / theirs:.2f}×); {our_best} and {their_best} at the best known value"
    )


def _counts(reader, record):
    import casadi

    lower, upper, _ = reader.bounds(record)
    centre = np.clip(0, lower, upper)
    reach = np.where(upper - lower < 1e6, np.inf, _REACH)
    box = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
    starts = np.random.default_rng(SEED).uniform(*box, (STARTS, len(lower)))

    problem = Problem(reader.function(record, jnp), lower, upper)
    ours = jax.jit(jax.vmap(lambda x0: run(problem, jax.random.key(0), algorithm="local", x0=x0).x))(starts)

    x = casadi.SX.sym("x", len(lower))
    names = {name: getattr(casadi, name) for name in ("sqrt", "log", "exp", "sin", "cos")} | {
        "abs": casadi.fabs,
        "x": x,
    }
    (f,), g, h = (
        [eval(text, names) for text in texts]
        for texts in ([record["objective"]], record["ineq"], record["eq"])
    )
    solve = peers.ipopt(x, f, g, h, lower, upper)
    theirs = [solve([], x0) for x0 in starts]

    values = casadi.vertcat(f, *g, *h)
    measure = casadi.Function("measure", [x], [values, casadi.jacobian(values, x)])
    goal = record["best"] + 1e-4 * max(1, abs(record["best"]))

    def score(end, has_succeeded=False):
        values, jacobian = (part.full() for part in measure(end))
        values = values.ravel()
        is_feasible = np.r_[values[1 : 1 + len(g)], abs(values[1 + len(g) :]), 0].max() <= 1e-6
        is_best = is_feasible and values[0] <= goal
        is_optimum = (
            has_succeeded
            or is_best
            or (is_feasible and _is_stationary(end, values, jacobian, len(g), lower, upper))
        )
        return is_optimum, is_best

    return np.array(
        [
            np.sum([score(end) for end in np.array(ours)], 0),
            np.sum([score(end, ok) for end, _, ok in theirs], 0),
        ]
    )


def _is_stationary(x, values, jacobian, n_ineq, lower, upper):
    """By least squares over the multipliers of what is active, with no help from the solver."""
    if not np.isfinite(jacobian).all():
        return False
    size = np.maximum(1, abs(x))
    gradient, rows = jacobian[0] * size, jacobian[1:] * size
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    is_equality = np.arange(len(rows)) >= n_ineq
    is_active = is_equality | (values[1:] >= -1e-6 * norms)
    axes = np.eye(len(x))
    normals = np.r_[
        (rows / norms[:, None])[is_active],
        -axes[x - lower <= 1e-6 * size],
        axes[upper - x <= 1e-6 * size],
        0 * axes[:1],
    ]
    least = np.zeros(len(normals))
    least[: is_active.sum()] = np.where(is_equality[is_active], -np.inf, 0)
    scale = max(1, abs(gradient).max())
    return abs(lsq_linear(normals.T, -gradient / scale, (least, np.inf), method="bvls").fun).max() <= 1e-5
