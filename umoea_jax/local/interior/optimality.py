"""The problem linearised at an iterate, and how far that is from meeting the conditions of optimality."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from umoea_jax.local.interior.state import Iterate, Scales
from umoea_jax.local.interior.task import INWARD, PerBound, Primal, Row, Task, largest, or_one
from umoea_jax.ranking import bands
from umoea_jax.support.bounds import last_bit
from umoea_jax.support.precision import dot
from umoea_jax.support.types import PerConstraint, Scalar

HAIR = 2  # of a variable's last bits: no iterate aims nearer to a bound
PLATEAU = 10  # iterations which show that the error has ceased to fall
_INERT = 1e-6  # of the strongest force on any variable: a weaker one is judged against this
_SCALE_DECAY, _SLOPE_DECAY = 0.01, 0.5  # in an iteration, at most: the gradient vanishes at a free minimum
_MARGIN = 4  # times its rounding: how far inside its limit a constraint is aimed, so that it rounds to met


class Linearised(NamedTuple):
    gradient: Primal
    rows: Float[Array, "m N"]
    hessian: Float[Array, "N N"]
    c: PerConstraint  # the residuals, with their margins
    margin: PerConstraint
    gaps: PerBound
    size: Primal
    bit: Primal  # the least change of each variable that can be relied on
    reach: Primal  # the size, but less beside a bound where a slope is endless, as that of √x is
    unit: Primal
    row_unit: PerConstraint
    terms: PerConstraint  # how much each constraint changes over the variables' sizes
    rounding: PerConstraint  # and with their last bits
    force: Primal  # the size of what the Lagrangian's gradient adds up
    bend: Primal  # how much that changes within the variables' reach

    @property
    def is_singular(self) -> Bool[Array, " N"]:
        return self.reach < self.size / 10

    @property
    def open_gaps(self) -> PerBound:
        """The gaps, less what rounding keeps open. A constraint may pass on that of another variable."""
        return jnp.maximum(self.gaps - 2 * HAIR * (self.bit + jnp.finfo(self.unit.dtype).eps * self.unit), 0)

    @property
    def open_c(self) -> PerConstraint:
        """The residuals, less what rounding keeps open."""
        return jnp.sign(self.c) * jnp.maximum(jnp.abs(self.c) - 2 * self.rounding, 0)

    @property
    def blur(self) -> Scalar:
        """How well values alone can place a minimum, as a share of the sizes: to half of the digits."""
        return jnp.minimum(jnp.sqrt(largest(self.bit / self.size)), 0.01)

    def rounding_of(self, f: Scalar) -> Scalar:
        """The rounding of the Lagrangian, where the objective has this value."""
        eps = jnp.finfo(f.dtype).eps
        return eps * jnp.abs(f) + dot(self.force, jnp.maximum(eps * self.reach, self.bit - eps * self.size))

    def length(self, step: Primal) -> Scalar:
        """The length of a step in the variables' sizes, apart from their last bits."""
        return largest((jnp.abs(step) - self.bit) / self.size)


def linearised(task: Task, state: Iterate) -> Linearised:
    jacobian = task.with_slacks(state.jacobian, state.uses_slacks)
    hessian = jnp.pad(state.curvature.matrix, (0, len(task.eq_tol)))
    size = task.sizes(state.w)
    unit = task.units(state.x)
    c = task.residuals(state.w, state.values)
    row_unit = or_one(jnp.maximum(dot(jnp.abs(state.jacobian[1:]), unit), jnp.abs(c)))
    terms = task.without_padding(dot(jnp.abs(jacobian[1:]), size))
    bit = last_bit(state.w) + task.eps * size
    rounding = task.without_padding(dot(jnp.abs(jacobian[1:]), bit))
    eq_tol = task.of_rows(task.eq_tol)
    outward = task.of_rows(state.w[task.dim :]) / or_one(eq_tol)
    margin = jnp.where(
        task.is_equality, outward * jnp.minimum(_MARGIN * rounding, eq_tol), _MARGIN * rounding
    )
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
        bit=bit,
        reach=reach,
        unit=task.joined(unit, row_unit[len(c) - len(task.eq_tol) :]),
        row_unit=row_unit,
        terms=terms,
        rounding=rounding,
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
    c = jnp.maximum(old.c, jnp.abs(at.c) + jnp.where(state.iterations == 0, at.terms, 0))
    first = jnp.where(state.iterations == 0, dot(jnp.abs(at.gradient), at.size), old.first)
    return Scales(f, slope, jnp.maximum(old.steepest, slope), first, c, jnp.fmax(old.forces, at.force))


def band_at(task: Task, state: Iterate, at: Linearised, w: Primal, values: Row) -> PerConstraint:
    """Within which each constraint counts as met at w, by what the step from the iterate has shown.

    Evidence from earlier steps holds for as long as the steps are short. See `bands`.
    """
    if task.eq_tol.size or not task.n_eq:
        return task.of_rows(task.eq_tol)
    before, after, move = state.values[1:], values[1:], w - state.w
    expected = before + dot(at.rows, move)
    last_bits = dot(jnp.abs(at.rows), last_bit(state.w))
    band = bands.by_derivatives(after, at.terms, last_bits, state.scales.c, w.dtype)
    band = band.of_equalities(task.is_equality).at_rest(state.record.idle > PLATEAU)
    # An equality that no free variable enters stands apart: it neither needs a step, nor spoils one.
    is_on_root = bands.is_on_root(band, expected, after) & (at.length(move) <= 0.1)
    is_on_root &= jnp.all(is_on_root | ~task.is_equality | (at.terms == 0))
    is_removed = bands.has_removed(band, before, expected, after) | (state.band > 0)
    is_removed &= bands.is_short(move, state.w, at.size)
    return jnp.where((is_on_root | is_removed) & jnp.isfinite(band.width), band.width, 0)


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
    """The worst of stationarity, feasibility and complementarity, each as a share of its own terms.

    What the last bits of the variables explain is no error.
    """
    measure = gradient_scale(state, at)
    c = at.open_c / or_one(at.terms)
    of_rows = jnp.where(task.is_equality | (c > 0), jnp.abs(c), jnp.minimum(-c, pulls(state, at)))
    of_bounds = jnp.minimum(at.open_gaps / at.size, state.z / measure).max(0)
    of_variables = stationarity(task, state, at, at.bend)
    return jnp.maximum(jnp.maximum(largest(of_rows), largest(of_bounds)), of_variables)


def stationarity(task: Task, state: Iterate, at: Linearised, bend: Primal) -> Scalar:
    """The most force that is left on any variable, as a share of its own forces and this `bend`.

    A stiff variable must not excuse a soft one, so none is judged against more than it has itself felt.
    """
    rounding = dot(jnp.abs(at.hessian), at.bit) * bend / or_one(at.bend)
    inert, strongest = _INERT * state.scales.f / at.size, state.scales.forces
    floor = jnp.where(strongest > 0, jnp.minimum(inert, strongest), inert)
    return largest((imbalance(task, state, at) - rounding) / (at.force + bend + floor))
