"""Newton's step on the barrier problem, condensed to the primal variables.

A constraint is c = excess − slack, where both are positive and have a barrier. Its multiplier y lies between
a floor (0, or −penalty for an equality) and the penalty. Excess and slack are always the best for their c,
so the merit is a function of the primal variables alone.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from umoea_jax.local.interior.optimality import HAIR, Linearised
from umoea_jax.local.interior.state import Iterate
from umoea_jax.local.interior.task import INWARD, PerBound, Primal, Task, largest, or_one
from umoea_jax.support import cholesky
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, PerConstraint, Scalar

_BARRIER_CHANGE = (1e-3, 3.0)  # the least and the most, in one iteration
_INERT = 1e-3  # of the slope of f: all the forces on a variable


class Direction(NamedTuple):
    w: Primal
    y: PerConstraint
    z: PerBound
    slack: PerConstraint


class System(NamedTuple):
    factor: Float[Array, "N N"]  # Cholesky's, of H + Jᵀ·stiffness·J and a diagonal
    stiffness: PerConstraint
    slack: PerConstraint
    is_factored: Flag

    def solve(self, task: Task, force: Primal) -> Primal:
        return jnp.where(task.is_free, -cholesky.solve(self.factor, force), 0)


def floor(task: Task, state: Iterate) -> PerConstraint:
    return jnp.where(task.is_equality, -state.penalty, 0)


def split(task: Task, state: Iterate, c: PerConstraint) -> tuple[PerConstraint, PerConstraint]:
    """The excess and the slack of least merit."""
    least = state.barrier / (state.penalty - floor(task, state))
    both = least + 2 * least * (least / (jnp.hypot(c, 2 * least) + jnp.abs(c)))
    return both + jnp.maximum(c, 0), both + jnp.maximum(-c, 0)


def factored(task: Task, state: Iterate, at: Linearised) -> System:
    """If the shift is too small to make it positive, the iteration is spent on raising that."""
    excess, slack = split(task, state, at.c)
    terms = or_one(at.terms)
    # A constraint that was any stiffer would leave no digits for the Hessian.
    load = jnp.maximum(state.scales.f, largest(task.without_padding(jnp.abs(state.y) * terms)))
    give = task.eps**0.5 * terms * (terms / load)
    stiffness = 1 / (excess / (state.penalty - state.y) + slack / (state.y - floor(task, state)) + give)
    matrix = at.hessian + dot(at.rows.T * stiffness, at.rows)
    diagonal = jnp.sum(state.z / at.gaps, 0) + ~task.is_free
    diagonal += 4 * task.eps * jnp.abs(jnp.diagonal(matrix))
    # √x bends down without end toward its bound. The shift would have to match that in every variable.
    diagonal -= jnp.where(at.is_singular, jnp.minimum(jnp.diagonal(at.hessian), 0), 0)
    # Likewise, a shift that made up for a faint variable's curvature would be far too large for it to move.
    is_inert = at.force * at.unit < _INERT * state.scales.slope
    diagonal -= jnp.where(is_inert & ~at.is_singular, 2 * jnp.minimum(jnp.diagonal(at.hessian), 0), 0)
    # With the barrier in the shift, a variable that nothing else holds is not pushed away for ever.
    diagonal += (state.shift + state.barrier) / at.unit / at.unit
    factor = cholesky.factor(matrix + jnp.diag(diagonal))
    return System(factor, stiffness, slack, jnp.isfinite(factor[-1, -1]))


def direction(task: Task, state: Iterate, at: Linearised, system: System, aims: Aims) -> Direction:
    """Toward the point where each multiplier and what it belongs to have these products."""
    above_floor = state.y - floor(task, state)
    gap = at.c - aims.excess / (state.penalty - state.y) + aims.slack / above_floor
    pull = dot(state.y + system.stiffness * gap, at.rows) - jnp.sum(INWARD * aims.bounds / at.gaps, 0)
    w = system.solve(task, at.gradient + pull)
    y = system.stiffness * (dot(at.rows, w) + gap)
    z = (aims.bounds - state.z * INWARD * w) / at.gaps - state.z
    return Direction(w, y, z, (aims.slack - system.slack * y) / above_floor - system.slack)


class Aims(NamedTuple):
    excess: Scalar
    slack: PerConstraint
    bounds: PerBound

    @classmethod
    def of(cls, task: Task, state: Iterate, at: Linearised, barrier: Scalar) -> Aims:
        bounds = jnp.where(task.has_barrier, jnp.maximum(barrier, state.z * HAIR * at.bit), 0)
        return cls(barrier, jnp.full_like(at.c, barrier), bounds)

    def corrected(self, task: Task, affine: Direction, share: Scalar) -> Aims:
        """Mehrotra's correction for the products that Newton's step leaves out."""
        slack = self.slack - jnp.where(task.is_equality, 0, share * affine.slack * affine.y)
        return Aims(self.excess, slack, self.bounds - share * INWARD * affine.w * affine.z)


def longest(task: Task, at: Linearised, system: System, step: Direction, share: Scalar | float) -> Scalar:
    """The length, up to 1, that uses this share of the way to a bound or to a loose inequality."""
    is_loose = ~task.is_equality & (at.c < -1e-6 * at.terms - 4 * at.rounding)
    to_rows = task.without_padding(jnp.where(is_loose, -step.slack / system.slack, 0))
    to_bounds = jnp.where(task.has_barrier, -INWARD * step.w / at.gaps, 0)
    return 1 / jnp.maximum(1, largest(jnp.append(to_rows, to_bounds)) / share)


def gain(state: Iterate, at: Linearised, step: Direction) -> Scalar:
    """Twice what the step's quadratic model promises, apart from the constraints."""
    return jnp.abs(dot(step.w, dot(at.hessian, step.w))) + state.shift * jnp.sum((step.w / at.unit) ** 2)


def next_barrier(task: Task, state: Iterate, at: Linearised, gained: Scalar, length: Scalar) -> Scalar:
    """A share of what is left to gain, which is the smaller the further the step without a barrier gets."""
    left = (
        jnp.sum(state.z * at.open_gaps)
        + jnp.sum(task.without_padding(jnp.abs(state.y * at.open_c)))
        + length * gained
    )
    count = jnp.maximum(1, task.has_barrier.sum() + task.without_padding(jnp.ones_like(at.c)).sum()).astype(
        left.dtype
    )
    left /= count
    centring = jnp.clip((1 - length) ** 2, jnp.minimum(0.1, jnp.sqrt(left / state.scales.f)) / 5, 0.5)
    least, most = _BARRIER_CHANGE
    barrier = jnp.clip(
        centring * left, jnp.where(state.record.failures > 0, 1, least) * state.barrier, most * state.barrier
    )
    # It raises the multipliers, which raise it in turn. So f and the violations set its limit.
    violation = jnp.where(task.is_equality, jnp.abs(at.c), jnp.maximum(at.c, 0))
    barrier = jnp.minimum(barrier, (state.scales.slope + dot(jnp.abs(state.y), violation) / count) / 10)
    return jnp.maximum(jnp.where(jnp.isnan(barrier), state.barrier, barrier), task.eps**1.5 * state.scales.f)
