"""One call of a black box: what it is asked, and what came of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from problems_jax import Problem
from umoea_jax.evaluation.worker import Returned

BatchValues = tuple[np.ndarray, np.ndarray, np.ndarray]  # f, g and h, with a row for each point

_LONGEST_MESSAGE = 300


class Call(NamedTuple):
    """It has one point, unless the problem is vectorised."""

    run: int
    numbers: Int[np.ndarray, " n"]  # of its evaluations in the run
    points: Float[np.ndarray, "n D"]


class Finished(NamedTuple):
    """A call with its values, or else with the kind of its failure."""

    call: Call
    values: BatchValues | None
    kind: str = ""
    message: str = ""
    error: BaseException | None = None  # not kept in the journal

    @classmethod
    def of(cls, problem: Problem, call: Call, returned: Returned) -> Finished:
        outputs, kind, error = returned
        if outputs is not None:
            try:
                return cls(call, values_of(problem, outputs, call.points))
            except Exception as unreadable:
                kind = "raised"
                error = unreadable
        message = f"{type(error).__name__}: {error}" if kind == "raised" else str(error)
        return cls(call, None, kind, message[:_LONGEST_MESSAGE], error)


def flat_argument(problem: Problem, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "*n D"]:
    """All rows if the problem is vectorised, else the first."""
    assert problem.calling is not None
    return np.asarray(points if problem.calling.vectorized else points[0], np.float64)


def call_here(problem: Problem, points: Float[np.ndarray, "n D"]) -> Returned:
    flat = flat_argument(problem, points)
    extra = problem.extra_arguments
    try:
        outputs = [function(problem.argument(flat), *extra) for function in problem.functions]
    except Exception as error:
        return Returned(None, "raised", error)
    return Returned(outputs)


def values_of(problem: Problem, outputs: list[object], points: Float[np.ndarray, "n D"]) -> BatchValues:
    """One NaN or infinity may stand for all the values of a call that has failed."""
    flat = flat_argument(problem, points)
    count = len(flat) if flat.ndim > 1 else 1
    if isinstance(outputs[0], float | np.floating) and not math.isfinite(outputs[0]):
        return np.full(count, problem.signed(outputs[0])), np.empty((count, 0)), np.empty((count, 0))
    f, g, h = problem.values_of(outputs, flat)
    return (f, g, h) if flat.ndim > 1 else (f[None], g[None], h[None])


def with_point(error: BaseException, problem: Problem, points: Float[np.ndarray, "n D"]) -> BaseException:
    x = problem.argument(flat_argument(problem, points))
    with np.printoptions(floatmode="unique"):
        attach(error, f"The black box was called at x = {x!r}", x=x)
    return error


def attach(error: BaseException, note: str, **attributes: object) -> None:
    error.add_note(note)
    vars(error).update(attributes)
