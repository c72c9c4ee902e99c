"""The few lines that a result prints: what was found, how far to trust it, and what holds it there."""

from __future__ import annotations

from collections import Counter

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from umoea_jax.results.calls import Calls
from umoea_jax.results.constraints import ConstraintReport
from umoea_jax.results.optima import Optima, gaps, share_value, zero_of
from umoea_jax.results.setup import Setup
from umoea_jax.results.table import Value, shown
from umoea_jax.search.outcome import ON_MODELS, Outcome
from umoea_jax.support.bounds import is_wide, last_bit

_MOST_LISTED = 10
_REASONS = {
    "budget": "spent the budget",
    "target": "reached the target",
    "unbounded": "found no floor",
    "callback": "stopped by the callback",
    "time limit": "hit the time limit",
    "stalled": "stalled short of an optimum",
    "infeasible": "stalled short of the constraints",
    "undefined": "had no finite values at the start",
    "error": "stopped by an error",
}


def summary(
    setup: Setup,
    runs: Outcome,
    status: Shaped[np.ndarray, " runs"],
    feasible: Bool[np.ndarray, " runs"],
    best: int,
    seeds: Int[np.ndarray, " runs"],
    optima: Optima,
    doubt: str,
    calls: Calls,
) -> tuple[str, dict[str, str]]:
    """A title, and lines by their labels."""
    run = jax.tree.map(lambda a: a[best], runs)
    count = len(status)
    f = 0 - run.f if setup.maximize else run.f
    if not runs.evals.any():
        return f"{setup.name or 'problem'}: no run was begun ({status[best]})", {}
    lines = {}
    is_local, is_noisy = not setup.members, calls.averaged is not None
    if (status == "unbounded").any():
        side, went, goes = ("above", "risen", "rises") if setup.maximize else ("below", "fallen", "falls")
        lines["best f"] = f"none: the problem is unbounded {side} (f had {went} to {f:.6g})"
        lines["runs"] = f"f {goes} without end toward a missing bound; a bound or a constraint is lacking"
    elif feasible[best]:
        lines["best f"] = f"{f:.10g} (seed {seeds[best]})"
        zero = zero_of(setup, runs, best)
        agreeing = feasible & share_value(runs.f, run.f, zero)
        trust = f"{agreeing.sum()} of {count} agree on the best value to 6 digits"
        if runs.reached_target.sum() > 1 and not is_noisy:
            # They were stopped on their way down, so their digits below the target say nothing.
            agreeing |= runs.reached_target
            trust = f"{runs.reached_target.sum()} of {count} reached the target"
        if is_local and (runs.history.x[:, 0] == run.history.x[0]).all():
            trust = "a descent from one start, which says nothing of other basins"
        elif count == 1:
            trust = "more seeds would show whether others agree"
        elif is_noisy:
            median = np.median(runs.f[feasible])
            trust = f"their median f is {0 - median if setup.maximize else median:.6g}"
        lines["runs"] = f"{feasible.sum()} of {count} feasible; {trust}"
        at_rest = agreeing & share_value(runs.f, run.f, zero)
        lines["but"] = _doubts(setup, jax.tree.map(lambda a: a[at_rest], runs))
        lines["optima"] = "" if is_noisy else _optima(optima, run, zero)
    elif is_noisy and np.isfinite(run.f) and (calls.averaged or 0) < 2:
        lines["best"] = f"no point was confirmed on fresh draws; the luckiest draw had f = {f:.10g}"
        lines["runs"] = f"0 of {count} feasible; let the runs finish, or raise max_evals"
    elif np.isfinite(run.f) and not np.isnan(run.violation):
        lines["best"] = f"no feasible point found; least violation {run.violation:.6g}, where f = {f:.10g}"
        cure = "try other starts or algorithm='united'" if status[best] == "infeasible" else "raise max_evals"
        other = (
            "average more samples in a draw"
            if is_noisy
            else "see which constraints clash with conflicts(problem)"
        )
        lines["runs"] = f"0 of {count} feasible; {cure}, or {other}"
    else:
        lines["best"] = (
            "no feasible point found: f or a constraint was NaN or infinite at every point evaluated"
        )
        lines["runs"] = f"0 of {count} feasible; check the functions and the bounds"
    lines["but"] = "; ".join(filter(None, [doubt, lines.get("but")]))
    names = setup.variables.names
    columns = setup.columns(run.x[None])
    lines["at"] = _listed([f"{name} = {_value(value)}" for name, (value,) in columns.items()])
    least = runs.evals.min()
    most = runs.evals.max()
    spent = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    reasons = ", ".join(f"{n} {_REASONS.get(why, why)}" for why, n in Counter(status.tolist()).most_common())
    lines["stopped"] = f"{reasons}; {spent} evaluations a run"
    if "optima" in lines and not is_noisy:
        lines |= _advice(run, status[best], agreeing, is_local)
    constraints = ConstraintReport(setup, run, calls)
    active = [constraints.names[k] for k in np.flatnonzero(constraints.is_active)]
    lines["violated"] = _listed(_violated(constraints))
    lines["active"] = _listed(active + _active_bounds(setup, run.x)) or "no constraint or bound"
    size = f"{len(names)} variable{'s' * (len(names) > 1)}"
    method = f"{setup.algorithm} algorithm"
    if run.history.episode[-1] == ON_MODELS:
        method = "search on models, for few calls"
    title = f"{setup.name or 'problem'}: {size}, {'maximised, ' * setup.maximize}{method}"
    return title, {label: text for label, text in lines.items() if text}


def _advice(
    best: Outcome, status: str, agreeing: Bool[np.ndarray, " runs"], is_local: bool
) -> dict[str, str]:
    """More search where the runs disagree, and less where they all arrived early."""
    if 2 * agreeing.sum() <= len(agreeing):
        cure = "more seeds, or algorithm='united'" if is_local else "a larger max_evals, or more seeds"
        return {"more": f"few runs found the best value, so there may be a better one; try {cure}"}
    if agreeing.all() and best.last_progress <= best.evals / 2 and status == "budget":
        sooner = 'patience="auto" ends a run sooner'
        return {"early": f"best value reached after {best.last_progress:,} evaluations; {sooner}"}
    return {}


def _doubts(setup: Setup, agreeing: Outcome) -> str:
    """Why runs that share a value may be no evidence for it."""
    count = len(agreeing.f)
    if count < 2:
        return ""
    doubts = []
    apart = gaps(setup, agreeing.x)
    if apart.max() >= 1:
        widest = int(np.argmax(apart))
        name = setup.variables.names[widest]
        values = setup.columns(agreeing.x[np.argsort(agreeing.x[:, widest])])[name]
        where = f"{name} differs, from {_value(values[0], 3)} to {_value(values[-1], 3)}"
        if _value(values[0], 3) == _value(values[-1], 3):
            where = f"{name} differs, from {_value(values[0])} to {_value(values[-1])}"
        doubts.append(
            f"they lie far apart ({where}): equal optima, a plateau, or a variable that f barely feels"
        )
    first = agreeing.history
    if np.all((first.violation[:, 0] == 0) & (first.f[:, 0] == agreeing.f)):
        doubts.append("none of them improved on its first points, as on a plateau")
    if setup.members and agreeing.converged.all():
        spent = f"{agreeing.evals.max():,} of {setup.max_evals:,} evaluations"
        doubts.append(f"their patience ran out within {spent}, so all may have missed a narrow basin")
    return "; ".join(doubts)


def _optima(optima: Optima, best: Outcome, zero: float) -> str:
    count = len(optima.f)
    equal = share_value(optima.f, best.f, zero).sum()
    if count < 2:
        return f"{count} met"
    return (
        f"{count} met"
        + (f", of which {equal} share the best value" if equal > 1 else "")
        + "; see `optima()`"
    )


def _value(value: Value, digits: int = 8) -> str:
    return value if isinstance(value, str) else shown(value, digits)


def _violated(constraints: ConstraintReport) -> list[str]:
    def said(k: int) -> str:
        kind = "equality" if constraints.is_equality[k] else "inequality"
        error = f" ± {constraints.errors[k]:.2g}" if constraints.errors[k] > 0 else ""
        return f"{kind} {constraints.names[k]} = {constraints.values[k]:.6g}{error}"

    return list(map(said, np.flatnonzero(~constraints.is_met).tolist()))


def _active_bounds(setup: Setup, x: Float[np.ndarray, " D"]) -> list[str]:
    """Those that x matches to 10 digits of its range, or to its last bits.

    A wide range makes nothing near, so there x must match the bound's own digits.
    """
    variables = setup.variables
    names = variables.names
    wide = is_wide(np.array(setup.lower), np.array(setup.upper))
    found = []
    for i in variables.as_written:
        width = setup.upper[i] - setup.lower[i]
        for side, bound in (("lower", setup.lower[i]), ("upper", setup.upper[i])):
            digits = (1e-8 * abs(bound) or 1e-12) if wide[i] else 1e-10 * width
            near = min(digits + 2 * last_bit(x[i]), 1e-3 * width)
            if (
                width > 0
                and np.isfinite(bound)
                and abs(float(x[i]) - bound) <= near
                and i not in variables.unordered
            ):
                found.append(f"{names[i]} at its {side} bound")
    return found


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f", and {more} more" if more > 0 else "")
