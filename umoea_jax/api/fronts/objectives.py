"""A problem with several objectives as one with a single objective, and the way back to their values."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from problems_jax import Problem, outputs
from problems_jax.problem import Function
from problems_jax.variables import Numbers, PyTree
from umoea_jax.evaluation.probe import Probe
from umoea_jax.search.request import Request

MOST_OBJECTIVES = 3


class Scalarisation(NamedTuple):
    """An instance: minimise weights·f, with each f below its bound. A missing third objective is 0."""

    weights: Float[np.ndarray, " 3"]
    bounds: Float[np.ndarray, " 3"]  # +∞ for none
    spans: Float[np.ndarray, " 3"]


def single_objective(problem: Problem) -> Problem:
    """The problem whose `args` are a `Scalarisation`."""
    xp: ModuleType = np if problem.calling else jnp

    def objective(x: PyTree, goal: Scalarisation) -> tuple[Numbers, list[object], object]:
        f, g, h = outputs.split(_call(problem, problem.objective, x))
        f = _objectives(problem, f)
        f = xp.concatenate([f, xp.zeros((*f.shape[:-1], MOST_OBJECTIVES - f.shape[-1]), f.dtype)], axis=-1)
        is_bounded = xp.isfinite(goal.bounds)
        excess = xp.where(is_bounded, (f - xp.where(is_bounded, goal.bounds, 0)) / goal.spans, -1)
        return (goal.weights * f).sum(-1), [excess] if g is None else [excess, g], h

    def without_goal(function: Function) -> Function:
        return lambda x, _: _call(problem, function, x)

    return problem.with_functions(
        objective, *(list(map(without_goal, c)) for c in (problem.ineq, problem.eq))
    )


def _call(problem: Problem, function: Function, x: PyTree) -> object:
    if not problem.calling:  # a NumPy array cannot be indexed by a traced value
        on_device = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, problem.args)
        problem = problem.with_args(on_device)
    return function(x, *problem.extra_arguments)


def _objectives(problem: Problem, returned: Any) -> Float[Numbers, "... objectives"]:
    xp: ModuleType = np if problem.calling else jnp
    axes = 2 if problem.calling and problem.calling.vectorized else 1
    f = outputs.real_array(xp, returned, "the objective")
    f = f.T if isinstance(returned, list | tuple) and axes == 2 else f  # one objective in each item
    if f.ndim != axes or not 2 <= f.shape[-1] <= MOST_OBJECTIVES:
        raise ValueError(
            f"for pareto_front the objective must return {'rows' if axes == 2 else 'an array'} "
            "of two or three values, "
            f"not shape {f.shape}; a tuple of three is read as (f, g, h), and one objective is for minimize"
        )
    return problem.signed(f * 1.0)


def probe_of(problem: Problem, request: Request) -> Probe:
    """One whose inequalities are the objectives to be minimised."""

    def as_constraints(x: PyTree, *_: object) -> tuple[Numbers, Numbers, None]:
        f = _objectives(problem, outputs.split(_call(problem, problem.objective, x))[0])
        return f[..., 0], f, None

    posed = problem.with_functions(as_constraints, None, None)
    posed.eq_tol = 0.0
    return Probe(replace(request, problem=posed))
