"""What `repr(problem)` says: the variables with their bounds, and the constraints."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from problems_jax.variables import Numbers, is_traced

if TYPE_CHECKING:
    from problems_jax.problem import Problem

_MOST_LISTED = 12


def printout(problem: Problem) -> str:
    kind = "Problem.black_box" if problem.calling else "Problem"
    aim = f"{'maximise' if problem.maximize else 'minimise'}{' the mean of' * problem.noisy} f"
    title = f"{kind}{f' {problem.name!r}' * bool(problem.name)}: {aim} over {problem.dim:,} variable"
    lines = [title + "s" * (problem.dim > 1)]
    for label, items in (("variables", _variables(problem)), ("subject to", _constraints(problem))):
        more = len(items) - _MOST_LISTED
        listed = items[:_MOST_LISTED] + [f"and {more:,} more"] * (more > 0)
        lines += [f"  {label * (not row):<12}{_on_one_line(item)}" for row, item in enumerate(listed)]
    return "\n".join(lines)


def _variables(problem: Problem) -> list[str]:
    variables = problem.variables
    try:
        lower, upper = (np.asarray(bound, float) for bound in problem.flat_bounds)
        ranges = list(map(_range, lower.tolist(), upper.tolist()))
    except (TypeError, ValueError):  # JAX puts tracers and placeholders in a pytree's leaves
        ranges = ["its bounds"] * variables.dim
    for position in variables.integer:
        ranges[position] += ", integer"
    for position, values in variables.choices:
        ranges[position] = f"{{{', '.join(f'{value:g}' for value in values)}}} and {ranges[position]}"
    for position, options in zip(variables.unordered, variables.options, strict=True):
        ranges[position] = f"{{{', '.join(options)}}}"
    names = variables.names
    return [f"{names[i]} in {ranges[i]}" for i in variables.as_written]


def _range(lower: float, upper: float) -> str:
    """Two bounds, with a digit more for each that they share."""
    ratio = abs(lower) / (upper - lower) if 0 < upper - lower < np.inf else 1
    digits = min(17, 6 + int(np.log10(max(1, ratio))))
    return f"[{lower:.{digits}g}, {upper:.{digits}g}]"


def _constraints(problem: Problem) -> list[str]:
    """Only a call shows them all. A JAX problem is traced for that, and a black box is never called."""
    names = problem.constraint_names
    if not (problem.calling or names.ineq or names.eq or is_traced(problem)):
        for reading in problem.readings():
            with suppress(Exception):  # a solve will say what is wrong with the functions
                key = jax.eval_shape(jax.random.key, 0) if problem.takes_key else None
                point = jax.ShapeDtypeStruct((problem.dim,), jax.numpy.result_type(float))
                jax.eval_shape(partial(_evaluate, reading), reading.data, point, key)
                break
    found = []
    for letter, sign, known, functions, keys in zip(
        "gh", "≤=", (names.ineq, names.eq), (problem.ineq, problem.eq), problem._keys, strict=True
    ):
        own = [name or f"{letter}[{k}]" for k, name in enumerate(known)]
        stated = keys or [f"{getattr(function, '__name__', letter)}(x)" for function in functions]
        found += [f"{name} {sign} 0".replace("<lambda>", letter) for name in own or stated]
    return found


def _evaluate(problem: Problem, data: list[Numbers], x: jax.Array, key: jax.Array | None) -> None:
    problem.with_data(data).evaluate_flat(x, key)


def _on_one_line(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
