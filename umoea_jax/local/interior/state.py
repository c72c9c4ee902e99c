"""What a descent is between two iterations."""

from enum import IntEnum
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from umoea_jax.local.interior.task import PerBound, Primal, Row
from umoea_jax.support.types import Count, Flag, Jacobian, PerConstraint, Point, Scalar


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2  # perhaps short of the constraints, or with no values at its start
    UNBOUNDED = 3


class Curvature(NamedTuple):
    """The Hessian of the Lagrangian, or its quasi-Newton stand-in."""

    matrix: Float[Array, "D D"]
    is_exact: Flag
    is_blank: Flag  # whether a quasi-Newton matrix has yet to see a step
    is_current: Flag  # whether the last step was too small to outdate it
    kinks: Scalar  # the recent steps whose change of gradient the exact Hessian could not explain
    seen: Point  # how much each entry of the gradient changes over the variables' sizes, by the long steps


class Scales(NamedTuple):
    """What the tests and settings are relative to, so that no unit matters."""

    f: Scalar  # its change over the variables' own sizes, to second order
    slope: Scalar  # its recent change over their units, to first order
    steepest: Scalar  # the largest such slope
    first: Scalar  # its change over the variables' sizes at the start, to first order
    c: PerConstraint  # the most that each has been, or its terms at the start
    forces: Primal  # the most that the forces on each variable have been


class BestSoFar(NamedTuple):
    """The progress so far."""

    error: Scalar  # when it last halved
    f: Scalar  # when it last fell by much
    violation: Scalar  # likewise
    idle: Count  # iterations since any of these
    failures: Count  # line searches in a row that found nothing
    has_tried_to_end: Flag


class Rest(NamedTuple):
    """The best point at which the descent has come to rest on a kink."""

    w: Primal
    f: Scalar  # +∞ if there has been none
    misses: Count  # restarts since then, which have all come to rest above it


class Iterate(NamedTuple):
    """The multipliers have the signs of ∇f + Jᵀy − z[0] + z[1] = 0."""

    w: Primal
    values: Row
    y: PerConstraint
    z: PerBound
    band: PerConstraint  # within which each constraint counts as met
    uses_slacks: Flag  # once it is false they stay at 0, and the equalities are met exactly
    status: Count
    iterations: Count
    jacobian: Jacobian  # where the last step began
    move: Point  # that step; zero if it failed
    was_poor: Flag  # whether it fell short of what its model promised
    curvature: Curvature
    barrier: Scalar
    penalty: PerConstraint
    shift: Scalar  # of the Hessian's diagonal
    relief: Scalar  # what the shift is multiplied by next, unless it proves too small
    radius: Scalar  # of the trust region, in units
    scales: Scales
    record: BestSoFar
    rest: Rest

    @property
    def x(self) -> Point:
        return self.w[: len(self.move)]
