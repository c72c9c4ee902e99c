"""Asking the user's own functions whether a stored job, or a compiled model's answer, is theirs."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import chain, zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from problems_jax import Problem
from umoea_jax.results.progress import Progress
from umoea_jax.search.model import Data, Model
from umoea_jax.search.outcome import Outcome
from umoea_jax.support.jax_internals import copied, fresh_conversions
from umoea_jax.support.types import Numbers

HostRow = Float[np.ndarray, " 1+m"]  # f, g and h at one point
Evaluate = Callable[[int, np.ndarray], HostRow | None]  # for a run and a flat point; None if the call fails

_ROUNDING = 1e3  # times ε: what another processor, or another order of adding, may change
_LAST_BITS = np.array([[-1000], [-100], [-10], [10], [100], [1000]])  # times ε
_OF_A_BAND = 1e-3  # a change of h that decides nothing
_DEVIATIONS = 5.0
_DEVIATIONS_OF_THREE = 100.0  # by a scatter that three calls show; noise passes it once in some thousands
_confirmed: set[Hashable] = set()  # of models with loops, each call of which would compile them again


class StoredCall(NamedTuple):
    """A point with its values, or with the first of them alone.

    Attributes:
        sizes: what each value's rounding is measured against.
        deviation, averaged: of a noisy f, if it is the mean of several calls.
        scatter: the standard deviation of each constraint's draws there.
    """

    run: int
    x: Float[np.ndarray, " D"]
    values: HostRow
    sizes: HostRow
    is_whole: bool = True
    deviation: float = math.nan
    averaged: int = 1
    scatter: np.ndarray | float = 0.0

    @classmethod
    def best_of(cls, run: int, outcome: Outcome) -> StoredCall:
        passed = np.abs(outcome.history.f[np.isfinite(outcome.history.f)])
        sizes = np.hstack([passed[:1].sum(), outcome.g_sizes, 1e6 * outcome.eq_tol])
        return cls(run, outcome.x, np.hstack([outcome.f, outcome.g, outcome.h]), sizes)

    def differs(self, values: HostRow, allowed: HostRow | float = 0.0, rounding: float | None = None) -> bool:
        """Whether `values` are others, by more than rounding and what is `allowed`."""
        values = values if self.is_whole else values[:1]
        if values.shape != self.values.shape:
            return True
        share = rounding or _ROUNDING * float(np.finfo(self.x.dtype).eps)
        margin = np.nan_to_num(allowed + share * self.sizes)
        return not np.allclose(values, self.values, share, margin, equal_nan=True)


def stored_calls(known: dict[int, Progress]) -> list[StoredCall]:
    """Best points and those passed on the way, in turn, from the two ends of the job inward."""
    runs = [run for run in sorted(known) if np.isfinite(known[run].outcome.f)]
    by_run = [_calls_of(run, known[run]) for run in dict.fromkeys([*runs[:1], *runs[::-1][:4]])]
    bests = [calls[0] for calls in by_run]
    passed = [call for calls in by_run for call in calls[1:]]
    return [call for call in chain(*zip_longest(bests, passed)) if call]


def gives_stored_values(evaluate: Evaluate, stored: Sequence[StoredCall], most_calls: int) -> bool:
    """A value that differs is asked for twice more, as it may be noise. A call that fails shows nothing."""
    has_agreed = not stored
    for call in stored:
        if most_calls <= 0:
            break
        most_calls -= 1
        values = evaluate(call.run, call.x)
        if values is None or not np.isfinite(values[0]):
            continue
        if call.differs(values, _allowed_noise(call, [values])):
            most_calls -= 2
            again = (evaluate(call.run, call.x) for _ in range(2))
            draws = [values, *(v for v in again if v is not None and v.shape == values.shape)]
            if call.differs(np.mean(draws, axis=0), _allowed_noise(call, draws)):
                return False
        has_agreed = True
    return has_agreed


@fresh_conversions()
def doubt_about(model: Model, data: Data, outcome: Outcome) -> str:
    """Why the user's own functions cannot confirm a run's answer, or "". Call it in the model's precision.

    Raises a RuntimeError if they are plainly other functions than those that were compiled.
    """
    # Python code in a model was called all along, and a call beyond the budget may be dear.
    if model.description.calls_back or model.description in _confirmed or not np.isfinite(outcome.f):
        return ""
    answer = StoredCall.best_of(0, outcome)
    rounding = float(np.finfo(outcome.x.dtype).eps) ** 0.5

    def own(as_array: Callable[[Numbers], Numbers] = jnp.asarray) -> HostRow:
        x, args = jax.tree.map(as_array, (outcome.x, data.args))
        return np.hstack(model.problem.with_data(args).evaluate_flat(x))

    def differ(values: HostRow, others: HostRow) -> bool:
        return answer._replace(values=others, sizes=answer.sizes * rounding).differs(
            values, rounding=rounding
        )

    values = None
    # JAX compiles each operation on its own arrays, and most models also take NumPy's.
    with suppress(Exception), np.errstate(all="ignore"):
        values = own(copied)
    try:
        values = own() if values is None or differ(values, answer.values) else values
    except Exception as error:  # the user's code may raise anything
        return f"called by themselves at this point, the functions raise {error!r}"
    if not differ(values, answer.values):
        if model.trace.has_control_flow:
            _confirmed.add(model.description)
        return ""
    f = f"f = {model.problem.signed(values[0]):.10g}"
    found = f"give {f}" if differ(values[:1], answer.values[:1]) else "give other constraints"
    if differ(own(), values):
        return (
            f"the functions change from call to call, and now {found}; JAX compiled one draw of them. "
            "Draw them from a key, with noisy=True; or pass them in `args`; or use Problem.black_box"
        )
    # JAX fuses some of a function's operations even outside `jit`, so its trace may round otherwise.
    replayed, scatter = _replayed(model, data, outcome.x)
    harmless = _DEVIATIONS * scatter + np.append(np.zeros(1 + len(outcome.g)), _OF_A_BAND * outcome.eq_tol)
    if differ(replayed, values) and answer._replace(values=values).differs(replayed, harmless):
        raise RuntimeError(
            f"called by themselves at the answer, the functions {found}, unlike the code that JAX "
            "traced. If they changed during the solve, solve again; else state them with Problem.black_box"
        )
    if answer.differs(values, rounding=rounding):
        return f"called by themselves at this point, the functions {found}: rounding decides the value there"
    return ""


def _replayed(model: Model, data: Data, x: np.ndarray) -> tuple[HostRow, HostRow]:
    """The trace's values, and how far the last bits of x move them: large terms that cancel show only so."""
    moved = x * (1 + _LAST_BITS * np.finfo(x.dtype).eps)
    points = [x, *np.where(model.problem.variables.discrete, x, moved).astype(x.dtype)]
    trace = model.original
    values = np.array([np.hstack(trace.replay(trace.constants, data.args, point)) for point in points])
    with np.errstate(invalid="ignore"):
        return values[0], np.nan_to_num(np.abs(values - values[0]), posinf=0).max(0)


def check_reach(problem: Problem, best: Outcome) -> None:
    """Raise a ValueError if f was flat wherever the search went, and the box is too vast for it to cross."""
    lower, upper = problem.flat_bounds
    most = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(0)
    first = jax.tree.map(lambda field: field[0], best.history)
    is_flat = first.violation == 0 and first.f == best.f and best.evals > 10 * first.evals
    if is_flat and most.max() > (reach := np.finfo(best.x.dtype).max ** 0.5):
        raise ValueError(
            f"f did not change where the search could go: {problem.variables.names[most.argmax()]} has a "
            f"bound beyond {reach:.0e}, which stands for none. State it in larger units"
        )


def _calls_of(run: int, progress: Progress) -> list[StoredCall]:
    outcome, _, calls = progress
    best = StoredCall.best_of(run, outcome)
    if calls.averaged and calls.averaged > 1:
        deviations = np.append(calls.standard_error, calls.constraint_errors or 0) * calls.averaged**0.5
        best = best._replace(deviation=deviations[0], averaged=calls.averaged, scatter=deviations[1:])
    if calls.averaged is not None and (calls.averaged < 2 or np.isinf(outcome.violation)):
        # A constraint may have passed by luck, and a few calls cannot show the scatter of such a one.
        best = best._replace(values=best.values[:1], sizes=best.sizes[:1], is_whole=False)
    history = outcome.history
    _, firsts = np.unique(history.f, return_index=True)
    rows = [row for row in sorted(firsts) if np.isfinite(history.f[row]) and (history.x[row] != best.x).any()]
    return [best] + [
        StoredCall(run, history.x[row], history.f[row, None], best.sizes[:1], False, best.deviation)
        for row in rows
    ]


def _allowed_noise(call: StoredCall, draws: list[HostRow]) -> HostRow:
    """How far the mean of fresh calls may lie from the stored values."""
    allowed = np.zeros(len(call.values))
    if len(draws) > 1 and len(draws[0]) >= len(allowed):
        allowed += _DEVIATIONS_OF_THREE * np.std(draws, axis=0, ddof=1)[: len(allowed)]
    if call.is_whole:  # three draws of a constraint that rarely fails show no scatter of their own
        allowed[1:] = np.fmax(allowed[1:], _DEVIATIONS * call.scatter)
    if call.averaged > 1:  # the deviation is known at this very point, the better the more calls it is from
        widening = 1 + 30 / (call.averaged - 1) ** 2
        allowed[0] = _DEVIATIONS * widening * call.deviation * (1 / len(draws) + 1 / call.averaged) ** 0.5
    else:  # the stored draw was the luckiest of many
        allowed[0] = np.fmax(allowed[0], 2 * _DEVIATIONS * call.deviation)
    return allowed
