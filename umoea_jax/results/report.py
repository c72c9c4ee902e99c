"""The few lines that a result prints: what was found, how far to trust it, and what holds it there."""

from __future__ import annotations

from collections import Counter

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from umoea_jax.results.setup import Setup
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.bounds import extent

_MOST_LISTED = 10
_REASONS = {
    "budget": "spent the budget",
    "target": "reached the target",
    "unbounded": "found no floor",
    "time limit": "hit the time limit",
    "error": "stopped by an error",
}


def summary(
    setup: Setup,
    runs: Outcome,
    status: Shaped[np.ndarray, " runs"],
    feasible: Bool[np.ndarray, " runs"],
    best: int,
    seeds: Int[np.ndarray, " runs"],
) -> str:
    run = jax.tree.map(lambda a: a[best], runs)
    count = len(status)
    lines = {}
    if (status == "unbounded").any():
        lines["best f"] = f"none: the problem is unbounded below (f had fallen to {run.f:.6g})"
        lines["runs"] = "f falls without end toward a missing bound; a bound or a constraint is lacking"
    elif feasible[best]:
        lines["best f"] = f"{run.f:.10g} (seed {seeds[best]})"
        agreeing = np.sum(feasible & _agree(runs.f, run))
        trust = f"{agreeing} of {count} agree on the best value to 6 digits"
        if count == 1:
            trust = "more seeds would show whether others agree"
        lines["runs"] = f"{feasible.sum()} of {count} feasible; {trust}"
    elif np.isfinite(run.f) and not np.isnan(run.violation):
        lines["best"] = (
            f"no feasible point found; least violation {run.violation:.6g}, where f = {run.f:.10g}"
        )
        lines["runs"] = f"0 of {count} feasible; check the constraints below, or raise max_evals"
    else:
        lines["best"] = (
            "no feasible point found: f or a constraint was NaN or infinite at every point evaluated"
        )
        lines["runs"] = f"0 of {count} feasible; check the functions and the bounds"
    names = setup.variables.names
    lines["at"] = _listed([f"{name} = {value:.8g}" for name, value in zip(names, run.x, strict=True)])
    least = runs.evals.min()
    most = runs.evals.max()
    spent = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    reasons = ", ".join(f"{n} {_REASONS.get(why, why)}" for why, n in Counter(status.tolist()).most_common())
    lines["stopped"] = f"{reasons}; {spent} evaluations a run"
    lines["violated"] = _listed(_violated(setup, run))
    lines["active"] = _listed(_active(setup, run)) or "no constraint or bound"
    size = f"{len(names)} variable{'s' * (len(names) > 1)}"
    title = f"{setup.name or 'problem'}: {size}, {setup.algorithm} algorithm"
    return "\n".join([title, *(f"  {label:<9}{text}" for label, text in lines.items() if text)])


def _agree(f: Float[np.ndarray, " runs"], best: Outcome) -> Bool[np.ndarray, " runs"]:
    """A value near zero has no digits of its own, so it is judged by the values that its run passed."""
    passed = np.abs(best.history.f[np.isfinite(best.history.f)])
    return np.isclose(f, best.f, rtol=1e-6, atol=1e-8 * min(1, passed.max(initial=0)))


def _violated(setup: Setup, run: Outcome) -> list[str]:
    found = [f"inequality g[{k}] = {run.g[k]:.6g}" for k in np.flatnonzero(~(run.g <= 0))]
    return found + [f"equality h[{k}] = {run.h[k]:.6g}" for k in np.flatnonzero(~_equalities_met(setup, run))]


def _active(setup: Setup, run: Outcome) -> list[str]:
    near = np.maximum(
        1e-6 * np.minimum(run.g_sizes, 1), max(1e-10, 10 * np.finfo(run.f.dtype).eps) * run.g_sizes
    )
    found = [f"g[{k}]" for k in np.flatnonzero((run.g <= 0) & (run.g >= -near))]
    found += [f"h[{k}]" for k in np.flatnonzero(_equalities_met(setup, run))]
    ranges = extent(run.x, np.array(setup.lower), np.array(setup.upper))
    for name, x, lower, upper, whole in zip(
        setup.variables.names, run.x, setup.lower, setup.upper, ranges, strict=True
    ):
        if lower < upper and min(x - lower, upper - x) <= 1e-8 * whole:
            found.append(f"{name} at its {'lower' if x - lower < upper - x else 'upper'} bound")
    return found


def _equalities_met(setup: Setup, run: Outcome) -> Bool[np.ndarray, " n_eq"]:
    return np.abs(run.h) <= np.asarray(setup.eq_tol, run.h.dtype)


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f", and {more} more" if more > 0 else "")
