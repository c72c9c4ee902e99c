"""The Lagrange multipliers of a result's best point, and how nearly it meets the first-order conditions."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from problems_jax.variables import PyTree, Variables
from umoea_jax.search.model import Data, Model
from umoea_jax.support.bounds import extent, within_horizon
from umoea_jax.support.types import Numbers

_NEAR = 1e-3  # a constraint further away than this, in units of the variables, has no multiplier
_STATIONARY = 1e-2  # a point with a larger residual has no multipliers


class Multipliers(NamedTuple):
    """What each constraint costs: ∇f + ineq·∇g + eq·∇h − lower + upper = 0 at the optimum.

    Attributes:
        ineq: ≥ 0. Loosening g ≤ 0 to g ≤ δ lowers the best f by ineq·δ.
        eq: of either sign. Moving h = 0 to h = δ lowers the best f by eq·δ.
        lower, upper: ≥ 0, shaped as x. Moving a bound outward by δ lowers the best f by this times δ.
            They are 0 for integer variables and choices.

    If the problem is maximised, the same equation holds for its own f, so every ≥ 0 becomes ≤ 0.
    """

    ineq: Float[Numbers, " n_ineq"]
    eq: Float[Numbers, " n_eq"]
    lower: PyTree
    upper: PyTree


class Optimality(NamedTuple):
    """The flat form, which a file stores. `multipliers` are of g, h, the lower and the upper bounds."""

    multipliers: Float[np.ndarray, " m+2*D"]
    kkt_residual: Float[np.ndarray, ""]

    def named(self, variables: Variables, n_ineq: int) -> Multipliers | None:
        if not self.kkt_residual <= _STATIONARY:
            return None
        ineq, eq, *bounds = np.split(self.multipliers.copy(), [n_ineq, -2 * variables.dim, -variables.dim])
        return Multipliers(ineq, eq, *map(variables.unflatten, bounds))


def _unit_lengths(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The unit that each variable is measured in: its own size, within 1% and 100% of its range."""
    whole = extent(x, lower, upper)
    return (abs(x) + whole / 100).clip(max=whole)


def optimality(model: Model, data: Data, x: Float[np.ndarray, " D"]) -> Optimality | None:
    """At the feasible flat point x. None if the functions have no derivatives there."""
    from scipy.optimize import nnls  # slow to import, and seldom needed

    problem = model.problem
    variables = problem.variables
    lower, upper = within_horizon(*(np.asarray(bound, float) for bound in problem.flat_bounds))
    if variables.discrete.all():
        return None
    # A hair inside the bounds, where √x and its like have a slope.
    hair = np.minimum(
        np.spacing(np.abs(x) + extent(x, lower, upper) / 100, dtype=x.dtype), upper / 2 - lower / 2
    )
    inside = np.where(variables.discrete, x, np.clip(x, lower + hair, upper - hair))
    unit = np.where(variables.discrete, 0, _unit_lengths(inside, lower, upper))
    away = inside + np.where(x - lower < upper - x, unit, -unit) * np.linspace(0.3, 0.5, len(x))

    with jax.enable_x64(x.dtype == np.float64):
        mode = model.gradient_mode("auto")
        if mode == "finite":
            return None
        measure = jax.jit(lambda data, x: (model.values(data, x), model.jacobian(mode, data, x)))
        measured = [measure(data, point.astype(x.dtype)) for point in (inside, away)]
    (at_inside, jacobian), (_, jacobian_away) = jax.tree.map(lambda a: np.asarray(a, np.float64), measured)
    c = at_inside[1:]
    jacobian = np.where(variables.discrete, 0, jacobian)
    gradient = jacobian[0] * unit
    rows = jacobian[1:] * unit
    # At a free minimum the gradient vanishes, so its size nearby is the yardstick.
    nearby = np.abs(np.nan_to_num(jacobian_away[0], posinf=0, neginf=0) * unit)
    scale = max(np.abs(gradient).max(), nearby.max()) or 1.0
    if not np.isfinite(gradient).all():
        return None

    norms = np.linalg.norm(rows, axis=1)
    is_equality = np.arange(len(c)) >= model.n_ineq
    if not np.isfinite(norms[is_equality | (c == 0)]).all():
        return None
    lengths = np.r_[norms, unit, unit]
    with np.errstate(all="ignore"):
        distance = np.r_[np.where(is_equality, 0, -c), x - lower, upper - x] / lengths
    near = np.flatnonzero((distance <= _NEAR) & (lengths > 0) & np.isfinite(lengths))
    general = near[near < len(c)]
    bounds = near[near >= len(c)] - len(c)
    normals = np.concatenate(
        [
            rows[general] / norms[general, None],
            np.where(bounds < len(x), -1, 1)[:, None] * (bounds[:, None] % len(x) == np.arange(len(x))),
        ]
    )

    # Least squares on stationarity and complementarity together. An equality can push either way.
    system = np.concatenate([normals.T, np.diag(np.maximum(distance[near], 0))])
    two_way = np.flatnonzero(is_equality[general])
    goal = np.r_[-gradient / scale, np.zeros(len(near))]
    forces = np.zeros(len(near))
    if len(near):
        forces, backward = np.split(nnls(np.c_[system, -system[:, two_way]], goal)[0], [len(near)])
        forces[two_way] -= backward

    multipliers = np.zeros(len(distance))
    multipliers[near] = scale * forces / lengths[near]
    # A pinned variable is held by whichever bound it presses on.
    bound_multipliers = jacobian[0] + multipliers[general] @ jacobian[1 + general]
    multipliers[len(c) :] += np.where(
        np.tile(lower == upper, 2), np.r_[bound_multipliers, -bound_multipliers].clip(0), 0
    )
    return Optimality(multipliers, np.abs(system @ forces - goal).max())
