"""The problem linearised at an iterate, and how far that is from meeting the conditions of optimality."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from umoea_jax.local.interior.state import Iterate, Scales
from umoea_jax.local.interior.task import INWARD, PerBound, Primal, Task, largest, or_one
from umoea_jax.ranking import bands
from umoea_jax.support.precision import dot
from umoea_jax.support.types import PerConstraint, Scalar

_INERT = 1e-6  # of the strongest force on any variable: a weaker one is judged against this
_SCALE_DECAY, _SLOPE_DECAY = 0.01, 0.5  # in an iteration, at most: the gradient vanishes at a free minimum
_MARGIN = 8  # times ε and its terms: how far inside its limit a constraint is aimed, so that it rounds to met


class Linearised(NamedTuple):
    gradient: Primal
    rows: Float[Array, "m N"]
    hessian: Float[Array, "N N"]
    c: PerConstraint  # the residuals, with their margins
    margin: PerConstraint
    gaps: PerBound
    size: Primal
    reach: Primal  # the same, but less beside a bound where a slope is endless, as that of √x is
    unit: Primal
    row_unit: PerConstraint
    terms: PerConstraint  # the size of what each constraint adds up
    force: Primal  # the same, of the Lagrangian's gradient
    bend: Primal  # how much that changes within the variables' reach

    @property
    def is_singular(self) -> Bool[Array, " N"]:
        return self.reach < self.size / 10


def linearised(task: Task, state: Iterate) -> Linearised:
    jacobian = task.with_slacks(state.jacobian, state.uses_slacks)
    hessian = jnp.pad(state.curvature.matrix, (0, len(task.eq_tol)))
    size = task.sizes(state.w)
    unit = task.units(state.x)
    c = task.residuals(state.w, state.values)
    row_unit = or_one(jnp.maximum(dot(jnp.abs(state.jacobian[1:]), unit), jnp.abs(c)))
    terms = task.without_padding(dot(jnp.abs(jacobian[1:]), size))
    rounding = _MARGIN * task.eps * terms
    eq_tol = task.of_rows(task.eq_tol)
    outward = task.of_rows(state.w[task.dim :]) / or_one(eq_tol)
    margin = jnp.where(task.is_equality, outward * jnp.minimum(rounding, eq_tol), rounding)
    gaps = task.gaps(state.w)
    force = dot(jnp.abs(jnp.append(1, state.y)), jnp.abs(jacobian))
    holds = jnp.where(task.has_barrier, gaps, size).min(0), force / jnp.abs(jnp.diagonal(hessian))
    reach = jnp.fmin(size, jnp.maximum(*holds))
    return Linearised(
        gradient=jacobian[0],
        rows=jacobian[1:],
        hessian=hessian,
        c=c + margin,
        margin=margin,
        gaps=gaps,
        size=size,
        reach=reach,
        unit=task.joined(unit, row_unit[len(c) - len(task.eq_tol) :]),
        row_unit=row_unit,
        terms=terms,
        force=force,
        bend=dot(jnp.abs(hessian), reach),
    )


def rescaled(state: Iterate, at: Linearised) -> Scales:
    """They follow the iterates, as a far start says nothing of the optimum. A constant f's are 1."""
    old = state.scales
    slope = largest(jnp.abs(at.gradient) * (at.reach / at.size) * at.unit)
    change = largest((jnp.abs(at.gradient) + at.bend) * at.reach)
    f = jnp.where(slope > 0, jnp.maximum(change, _SCALE_DECAY * old.f), or_one(old.f))
    slope = jnp.where(slope > 0, jnp.maximum(slope, _SLOPE_DECAY * old.slope), or_one(old.slope))
    c = jnp.maximum(old.c, jnp.abs(at.c) + dot(jnp.abs(at.rows), jnp.minimum(at.size, at.gaps.min(0))))
    return Scales(f, slope, jnp.maximum(old.steepest, slope), c)


def band(task: Task, state: Iterate, at: Linearised) -> PerConstraint:
    if task.eq_tol.size or not task.n_eq:
        return task.of_rows(task.eq_tol)
    found = bands.by_derivatives(state.values[1:], at.terms, state.scales.c, 0.0, state.w.dtype)
    return found.of_equalities(task.is_equality).width


def imbalance(task: Task, state: Iterate, at: Linearised) -> Primal:
    """The size of the Lagrangian's gradient."""
    gradient = at.gradient + dot(state.y, at.rows) - jnp.sum(INWARD * state.z, 0)
    return jnp.where(task.is_free, jnp.abs(gradient), 0)


def gradient_scale(state: Iterate, at: Linearised) -> Primal:
    """What a force on each variable is measured against."""
    return at.force + at.bend + _INERT * state.scales.f / at.size


def pulls(state: Iterate, at: Linearised) -> PerConstraint:
    """The force of each constraint, by that measure."""
    return jnp.abs(state.y) * dot(jnp.abs(at.rows), 1 / gradient_scale(state, at))


def error(task: Task, state: Iterate, at: Linearised) -> Scalar:
    """The worst of stationarity, feasibility and complementarity, each as a share of its own terms."""
    measure = gradient_scale(state, at)
    c = at.c / or_one(at.terms)
    of_rows = jnp.where(task.is_equality | (c > 0), jnp.abs(c), jnp.minimum(-c, pulls(state, at)))
    of_bounds = jnp.minimum(at.gaps / at.size, state.z / measure).max(0)
    return jnp.maximum(
        largest(of_rows), largest(jnp.maximum(imbalance(task, state, at) / measure, of_bounds))
    )
