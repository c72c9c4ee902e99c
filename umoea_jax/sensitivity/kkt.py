"""The KKT conditions as equations, and whether the point where a descent ended is a smooth solution of them.

Every test compares a quantity with its own terms, so none depends on the units of the variables, the
objective or a constraint.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from umoea_jax.local.interior import Iterate, Oracle, Status, Task, optimality
from umoea_jax.local.interior.task import INWARD, Row, largest, or_one, scatter
from umoea_jax.sensitivity.basis import basis
from umoea_jax.support.bounds import last_bit, own_size
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Jacobian, PerConstraint, Point, Scalar

ConstraintJacobian: TypeAlias = Float[Array, "m D"]
Sides: TypeAlias = Bool[Array, " m+2*D"]  # the constraints, the lower bounds, then the upper bounds
Differentiate: TypeAlias = Callable[..., Callable[[Array], Any]]  # jax.jacrev or jax.jacfwd

_PROBE_POWERS = np.array([0.5, 0.35, 0.2])  # a probe moves the variables by ε to these powers of their sizes
_LEAST_PROBE = 10_000  # last bits
_MISS = 0.05  # of a probe's length, by which Newton's step may miss the way back
_LEVEL = 0.01  # of the forces on a variable: what may be left of them a short way from a smooth minimum
_CLOSE = 0.01  # of its terms: a descent that stalls so near a constraint may be held by it
BLUR = 30  # times the descent's `tol`: a distance or a force below it may be none


def cost(dim: int) -> int:
    """The evaluations charged for `Conditions.analyse`: a Jacobian, a Hessian, and 2 for each probe."""
    return 2 * dim + 4 * (len(_PROBE_POWERS) + 1)


class Pair(NamedTuple):
    """An entry for each variable and one for each constraint, such as a point and its multipliers."""

    x: Point
    c: PerConstraint


class Active(NamedTuple):
    held: Bool[Array, " D"]  # the variables that stay where they are, or on a bound
    on: Bool[Array, "2 D"]  # which bound they follow
    rows: Bool[Array, " m"]  # the constraints that hold as equations; they are independent


class Inverse(NamedTuple):
    """Of the KKT matrix [[H, Aᵀ], [A, 0]] of the free variables and the active constraints."""

    matrix: Float[Array, "n n"]
    rows: Int[Array, " n-D"]  # the constraints that it has room for

    def times(self, residual: Pair) -> Pair:
        x, c = jnp.split(dot(self.matrix, jnp.append(residual.x, residual.c[self.rows])), [len(residual.x)])
        return Pair(x, jnp.zeros_like(residual.c).at[self.rows].set(c))


class KktSolution(NamedTuple):
    point: Pair
    active: Active
    inverse: Inverse
    rows: ConstraintJacobian  # the constraints' Jacobian
    redundant: Sides  # those that hold, but follow from the active ones
    central: PerConstraint  # the descent's own multipliers, which redundant constraints share; 0 if inactive
    size: Point  # over which the functions are smooth
    is_stationary: Flag  # whether the Lagrangian is smooth and level there, so that f has a derivative
    responds: Flag  # whether it answers linearly to a small change, on one side at least
    is_regular: Flag  # on both sides, and with no constraint that holds without force

    def only_if(self, holds: Flag) -> KktSolution:
        """With none of its claims, unless this holds."""
        claims = ("is_stationary", "responds", "is_regular")
        return self._replace(**{name: getattr(self, name) & holds for name in claims})


@dataclass(frozen=True)
class Conditions:
    """One problem's KKT conditions. `values` gives (f, g, h) at a flat point, as one vector."""

    values: Callable[[Point], Row]
    differentiate: Differentiate
    lower: Point
    upper: Point
    discrete: Bool[np.ndarray, " D"]
    is_tall: bool = False  # whether the constraints are so many that the Jacobian must go by forward mode

    @property
    def oracle(self) -> Oracle:
        return Oracle(self.values, self._jacobian, jax.jacfwd(self._gradient))

    def place(self, x: Point, active: Active) -> Point:
        """x, whose held variables follow their bounds in a derivative."""
        bound = jnp.where(active.on[0], self.lower, jnp.where(active.on[1], self.upper, 0))
        return jnp.where(active.held, lax.stop_gradient(x) + (bound - lax.stop_gradient(bound)), x)

    def inside(self, x: Point) -> Point:
        """Off the bounds by a hair, where √x and its like have a slope. That is no part of a derivative."""
        hair = jnp.minimum(self._eps * own_size(x, self.lower, self.upper), (self.upper - self.lower) / 2)
        moved = jnp.where(self.discrete, x, jnp.clip(x, self.lower + hair, self.upper - hair))
        return x + lax.stop_gradient(moved - x)

    def lagrangian(self, point: Pair, active: Active) -> Scalar:
        return jnp.sum(self._weights(point, active) * self.values(self.inside(self.place(point.x, active))))

    def bound_multipliers(self, point: Pair, active: Active) -> Point:
        """The Lagrangian's gradient, which on a held variable is what its bound must bear."""
        return self._gradient(self.inside(self.place(point.x, active)), self._weights(point, active))

    def residual(self, point: Pair, active: Active) -> Pair:
        """The equations that the solution meets: a stationary Lagrangian, and the active constraints."""
        c = self.values(self.inside(self.place(point.x, active)))[1:]
        return Pair(
            jnp.where(active.held, 0, self.bound_multipliers(point, active)), jnp.where(active.rows, c, 0)
        )

    def analyse(self, task: Task, end: Iterate) -> KktSolution:
        """Of where a descent ended, whose `task` has the discrete variables pinned."""
        at = optimality.linearised(task, end)
        # A probe must be well above a variable's last bits, even where that is close to a landmark.
        least = jnp.minimum(at.unit / 4, _LEAST_PROBE * last_bit(end.x) / task.eps ** _PROBE_POWERS[1])
        size = or_one(jnp.where(at.is_singular, at.reach, jnp.maximum(at.reach, least)))
        x = self.inside(end.x)
        is_pinned = ~task.is_free
        rows = jnp.where(self.discrete, 0, self._jacobian(x)[1:])

        # Of a distance and its force one is all but zero. If both are, the two sides differ.
        measure = optimality.gradient_scale(end, at)
        distances = jnp.append(-at.c / or_one(at.terms), jnp.where(task.has_barrier, at.gaps / size, jnp.inf))
        forces = jnp.append(optimality.pulls(end, at), end.z / measure)
        either_way = np.append(task.is_equality, np.zeros(2 * task.dim, bool))
        holds = either_way | (forces >= distances)
        # Beside a bound that holds with no force, a variable's own terms vanish too.
        usual = jnp.abs(at.gradient) + at.bend + end.scales.f / (at.size + at.unit / 10)
        forces = forces.at[len(rows) :].set(jnp.ravel(end.z / usual))
        is_weak = ~either_way & (jnp.maximum(forces, distances) < BLUR * task.tol)
        on_rows, on_bounds = holds[: len(rows)], holds[len(rows) :].reshape(2, -1)

        norms = or_one(dot(jnp.where(is_pinned, 0, jnp.abs(rows)), size))
        normals = jnp.where(on_rows[:, None] & ~is_pinned, rows * size / norms[:, None], 0)
        bound_multipliers = jnp.sum(-INWARD * end.z * on_bounds, 0) * size
        kept, loads, held = basis(
            normals,
            end.y * norms * on_rows,
            task.is_equality,
            bound_multipliers,
            on_bounds.any(0) | is_pinned,
            is_pinned,
        )
        point = Pair(end.x, loads / norms)
        hessian = jax.jacfwd(self._gradient)(x, jnp.append(1, point.c))

        is_unused = ~held & (jnp.diagonal(hessian) == 0) & ~(kept[:, None] & (rows != 0)).any(0)
        is_at_lower = self._gradient(x, jnp.append(1, point.c)) > 0
        on = jnp.where(is_pinned, jnp.stack([is_at_lower, ~is_at_lower]), on_bounds) & held & ~self.discrete
        active = Active(held | is_unused, on, kept)
        inverse = _inverse(hessian, rows, active, size, norms, end.scales.f)
        # A variable that is all but zero, as w is where w·log w is steep, has few digits of its own.
        blur = BLUR * task.tol * at.size * at.is_singular + last_bit(end.x)
        passes, imbalance = self._probe(point, active._replace(held=held), inverse, size, measure, blur)
        # At a kink a variable may have no curvature either, but it does have a slope beside the point.
        passes &= ~(is_unused & (imbalance != 0)).any()
        is_level = end.curvature.is_exact & jnp.all(imbalance <= _LEVEL * measure)
        redundant = holds & ~jnp.append(kept, on)
        is_regular = passes.all(0).any() & ~(is_weak & ~redundant).any() & ~is_unused.any()
        may_hold = (end.status != Status.CONVERGED) & (distances[: len(rows)] < _CLOSE)
        central = jnp.where(on_rows | may_hold, end.y, 0)
        return KktSolution(
            point,
            active,
            inverse,
            rows,
            redundant,
            central,
            size,
            is_level | passes.any(),
            passes.any(),
            is_regular,
        )

    def _probe(
        self, point: Pair, active: Active, inverse: Inverse, size: Point, measure: Point, blur: Point
    ) -> tuple[Bool[Array, "2 sizes"], Point]:
        """From the predicted answer to a tilt of the problem, whether a Newton step leads back to the point.

        It does not at a kink, in a flat valley or short of convergence. The functions' own rounding is
        unknown, so tilts of several sizes are tried, to either side.

        With it comes the size of the Lagrangian's gradient just beside the point, which needs no inverse.
        """
        answer = inverse.times(Pair(measure * scatter(size.shape, size.dtype, 0), jnp.zeros_like(point.c)))
        span = jnp.maximum(largest(jnp.abs(answer.x) / size), 1e-3)
        lengths = (INWARD * self._eps**_PROBE_POWERS).astype(size.dtype)
        probes = jax.tree.map(lambda a, b: a + lengths.reshape(-1, 1) / span * b, point, answer)
        beside = point.x + lengths[:, :1] * size * scatter(size.shape, size.dtype, 1) * ~active.held
        x = jnp.clip(jnp.concatenate([beside, probes.x]), self.lower, self.upper)
        c = jnp.concatenate([jnp.stack([point.c, point.c]), probes.c])
        residuals = jax.vmap(lambda probe: self.residual(probe, active))(Pair(x, c))
        misses = x - point.x - jax.vmap(inverse.times)(residuals).x
        returns = jnp.abs(misses[2:]) <= _MISS * jnp.abs(lengths).reshape(-1, 1) * size + blur
        return returns.all(1).reshape(lengths.shape), jnp.abs(residuals.x[:2]).max(0)

    def _jacobian(self, x: Point) -> Jacobian:
        return (jax.jacfwd if self.is_tall else self.differentiate)(self.values)(x)

    def _gradient(self, x: Point, weights: Row) -> Point:
        return self.differentiate(lambda x: jnp.sum(weights * self.values(x)))(x)

    def _weights(self, point: Pair, active: Active) -> Row:
        return jnp.append(1, jnp.where(active.rows, point.c, 0))

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.lower.dtype).eps)


def _inverse(
    hessian: Float[Array, "D D"],
    rows: ConstraintJacobian,
    active: Active,
    size: Point,
    norms: PerConstraint,
    scale: Scalar,
) -> Inverse:
    room = min(rows.shape)
    chosen = jnp.argsort(~active.rows)[:room] if room < len(rows) else jnp.arange(room)
    is_used = jnp.append(~active.held, active.rows[chosen])
    is_used = is_used & is_used[:, None]
    matrix = jnp.block([[hessian, rows[chosen].T], [rows[chosen], jnp.zeros((room, room), rows.dtype)]])
    scaling = jnp.append(size / jnp.sqrt(scale), jnp.sqrt(scale) / norms[chosen])
    scaled = jnp.where(is_used, matrix * scaling * scaling[:, None], jnp.eye(len(matrix), dtype=rows.dtype))
    inverse = jnp.where(is_used, jnp.linalg.inv(scaled), 0)
    return Inverse(inverse * scaling * scaling[:, None], chosen)
