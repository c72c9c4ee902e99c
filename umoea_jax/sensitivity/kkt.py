"""Newton's method on the KKT conditions, and the tests of whether their solution has a derivative.

A convex quadratic subproblem picks the active set, and the exact Hessian then gives the step on it (the
SQP-EQP scheme). Every test compares a quantity with its own rounding error, so none depends on the units of
the variables, the objective or a constraint.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float
from numpy.typing import DTypeLike

from umoea_jax.local.curvature import Dense
from umoea_jax.local.quadratic import solve_quadratic
from umoea_jax.sensitivity.optimality import unit_lengths
from umoea_jax.support.bounds import extent, own_size
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Jacobian, PerConstraint, Point

Square: TypeAlias = Float[Array, "D D"]
Rows: TypeAlias = Float[Array, "m D"]
Sides: TypeAlias = Bool[Array, " m+2*D"]  # the constraints, the lower bounds, then the upper bounds
Differentiate: TypeAlias = Callable[[Callable[[Point], Array]], Callable[[Point], Array]]

_MAX_STEPS = 15
_PROBE_POWERS = (0.25, 0.375, 0.5)  # a probe is ε^−power times as large as the rounding error


def cost(dim: int) -> int:
    """The evaluations charged for `Conditions.solve`: each gradient, Jacobian or Hessian counts as D + 1."""
    return (2 * _MAX_STEPS + 2 * len(_PROBE_POWERS) + 4) * (dim + 1)


class Pair(NamedTuple):
    """An entry for each variable and one for each constraint, such as a point and its multipliers."""

    x: Point
    c: PerConstraint


class Active(NamedTuple):
    held: Bool[Array, " D"]  # the variables that stay where they are, or on a bound
    at_upper: Bool[Array, " D"]  # which bound that is
    rows: Bool[Array, " m"]  # the constraints that hold as equations


class Inverse(NamedTuple):
    """The pseudo-inverse of the KKT matrix [[H, Aᵀ], [A, 0]] of the active rows and the free variables."""

    along: Square  # Z (ZᵀHZ)⁻¹ Zᵀ, where Z spans the null space of A; NaN unless ZᵀHZ is positive
    across: Float[Array, "D m"]  # how x answers to each constraint's value
    hessian: Square

    def times(self, residual: Pair) -> Pair:
        x = dot(self.along, residual.x) + dot(self.across, residual.c)
        return Pair(x, dot(residual.x - dot(self.hessian, x), self.across))

    def bound(self, noise: Pair) -> Pair:
        """The most that residuals of this size can move the solution."""
        x = dot(jnp.abs(self.along), noise.x) + dot(jnp.abs(self.across), noise.c)
        return Pair(x, dot(noise.x + dot(jnp.abs(self.hessian), x), jnp.abs(self.across)))


class Iterate(NamedTuple):
    """A point with its multipliers, and the linearisation that led to them."""

    point: Pair
    active: Active
    inverse: Inverse
    slopes: Jacobian  # of f, then of each constraint
    hessian: Square  # of the Lagrangian
    noise: Pair  # the rounding error of the Lagrangian's gradient, and of each constraint
    settled: Flag


class Solution(NamedTuple):
    point: Pair
    active: Active
    inverse: Inverse
    rows: Rows  # the constraints' Jacobian
    tight: Sides  # those that hold with equality
    accepted: Flag  # whether the point meets the exact constraints, and is no worse than the start
    regular: Flag  # whether it is also a smooth, isolated minimum whose active set is stable


@dataclass(frozen=True)
class Conditions:
    """One problem's KKT conditions. `values` gives (f, g, h) at a flat point, as one vector."""

    values: Callable[[Point], Float[Array, " 1+m"]]
    differentiate: Differentiate  # jax.jacrev or jax.jacfwd
    lower: Point
    upper: Point
    discrete: Bool[np.ndarray, " D"]
    is_equality: Bool[np.ndarray, " m"]

    def place(self, x: Point, active: Active) -> Point:
        """x with its held variables on their bounds, which they then follow in a derivative."""
        bound = jnp.where(active.at_upper, self.upper, self.lower)
        return jnp.where(active.held & ~self.discrete, bound, x)

    def residual(self, point: Pair, active: Active) -> Pair:
        """The equations that the solution meets: a stationary Lagrangian, and the active constraints."""
        x = self.place(jnp.where(active.held, lax.stop_gradient(point.x), point.x), active)
        x += lax.stop_gradient(self.inside(x) - x)
        gradient = self._lagrangian_gradient(x, jnp.where(active.rows, point.c, 0))
        return Pair(jnp.where(active.held, 0, gradient), jnp.where(active.rows, self.values(x)[1:], 0))

    def solve(self, start: Point) -> Solution:
        """Polish a point that is near a minimum, and judge the outcome."""
        first = Pair(start, jnp.zeros(len(self.is_equality), start.dtype))
        step = jax.jit(self._step)
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(step, first))
        last, _ = lax.while_loop(
            lambda held: (held[1] < _MAX_STEPS) & ((held[1] < 2) | ~held[0].settled),
            lambda held: (step(held[0].point), held[1] + 1),
            (blank._replace(point=first), 0),
        )
        return self._judge(last, start)

    def _step(self, point: Pair) -> Iterate:
        x = self.inside(point.x)
        c = self.values(point.x)[1:]
        slopes = self._slopes(x)
        hessian = jax.jacfwd(self._lagrangian_gradient)(x, point.c)
        hessian = jnp.where(self._fixed | self._fixed[:, None], 0, hessian)
        gradient = slopes[0]
        rows = slopes[1:]
        guess, active = self._identify(point, c, slopes, hessian)
        inverse = self._invert(x, rows, hessian, active)

        # The exact step starts from the subproblem's multipliers, which share out a redundant load.
        shift = self.place(point.x, active) - point.x
        pull = gradient + dot(guess.c, rows) + dot(hessian, shift)
        change = inverse.times(Pair(jnp.where(active.held, 0, pull), c + dot(rows, shift)))
        exact = jnp.isfinite(change.x).all()
        moved = jnp.where(exact, point.x - change.x, guess.x)
        multipliers = jnp.where(active.rows, guess.c - jnp.where(exact, change.c, 0), 0)
        pressure = gradient + dot(multipliers, rows)
        active = active._replace(at_upper=jnp.where(self._fixed, pressure < 0, active.at_upper))
        moved = jnp.where(self._fixed, point.x, jnp.clip(self.place(moved, active), self.lower, self.upper))

        # Curving down into the box, as √x does, only presses a variable harder onto its bound.
        bend = jnp.where(jnp.diag(active.held), jnp.maximum(hessian, 0), jnp.abs(hessian))
        forces = jnp.abs(gradient) + dot(jnp.abs(multipliers), jnp.abs(rows))
        grain = self._grain(x)
        noise = Pair(dot(bend, grain) + self._eps * forces, dot(jnp.abs(rows), grain))
        error = inverse.bound(noise)
        settled = (jnp.abs(moved - point.x) <= 4 * (error.x + grain)).all()
        settled &= (jnp.abs(multipliers - point.c) <= 4 * error.c).all()
        return Iterate(Pair(moved, multipliers), active, inverse, slopes, hessian, noise, settled)

    def _identify(
        self, point: Pair, c: PerConstraint, slopes: Jacobian, hessian: Square
    ) -> tuple[Pair, Active]:
        """The next point and active set by a subproblem whose diagonal curvature bounds the true one."""
        unit = self.unit(point.x)
        gradient = slopes[0] * unit
        rows = slopes[1:] * unit
        diagonal = dot(jnp.abs(hessian), unit) * unit + jnp.abs(gradient).max()
        scale = _or_one(diagonal.max())
        norms = _or_one(jnp.abs(rows).max(1))
        below, above = ((bound - point.x) / _or_one(unit) for bound in (self.lower, self.upper))
        step, forces, _ = solve_quadratic(
            Dense(jnp.diag(jnp.where(diagonal > 0, diagonal / scale, 1))),
            gradient / scale,
            rows / norms[:, None],
            jnp.concatenate([jnp.where(self.is_equality, -c / norms, -jnp.inf), below * ~self._fixed]),
            jnp.concatenate([-c / norms, above * ~self._fixed]),
            jnp.concatenate([point.c * norms / scale, jnp.zeros_like(unit)]),
        )
        on_rows = forces[: len(c)]
        on_bounds = forces[len(c) :]
        active = Active(self._fixed | (on_bounds != 0), on_bounds > 0, self.is_equality | (on_rows != 0))
        return Pair(point.x + step * unit, on_rows * scale / norms), active

    def _invert(self, x: Point, rows: Rows, hessian: Square, active: Active) -> Inverse:
        """By the null-space method, with redundant rows dropped by a singular value decomposition."""
        free = ~active.held
        identity = jnp.eye(len(x), dtype=x.dtype)
        norms = _or_one(jnp.abs(rows * self.unit(x)).max(1))
        unit = self.unit(x) * free
        normals = jnp.where(active.rows[:, None], rows * unit / norms[:, None], 0)
        left, sizes, right = jnp.linalg.svd(normals, full_matrices=False)
        kept = sizes > self._dependent
        right = jnp.where(kept[:, None] & free, right, 0)
        lift = dot(right.T / jnp.where(kept, sizes, 1), left.T) * active.rows
        tangent = identity * free - dot(right.T, right)

        hessian = jnp.where(free & free[:, None], hessian, 0)
        curved = hessian * unit * unit[:, None]
        reduced = dot(tangent, dot(curved, tangent)) + _or_one(jnp.abs(curved).max()) * (identity - tangent)
        factor = lax.linalg.cholesky(reduced)
        flat = jnp.any(jnp.diagonal(factor) ** 2 <= 16 * self._eps * jnp.diagonal(reduced))
        along = jnp.where(flat, jnp.nan, dot(tangent, cho_solve((factor, True), tangent)))
        across = lift - dot(along, dot(curved, lift))
        return Inverse(along * unit * unit[:, None], across * unit[:, None] / norms, hessian)

    def _judge(self, last: Iterate, start: Point) -> Solution:
        (x, multipliers), active, inverse, slopes, hessian, noise, _ = last
        rows = slopes[1:]
        grain = self._grain(x)
        error = inverse.bound(noise)
        smooth, margin = self._probe(last, error)

        before, after = jax.vmap(self.values)(jnp.stack([start, x]))
        drift = grain + jnp.where(smooth, error.x, 0)
        gaps = jnp.where(self.is_equality, -jnp.abs(after[1:]), -after[1:])
        gaps = jnp.concatenate([gaps, x - self.lower, self.upper - x])
        blur = margin * jnp.concatenate([dot(jnp.abs(rows), drift), drift, drift])
        broken = jnp.where(self.is_equality, jnp.abs(before[1:]), jnp.maximum(before[1:], 0))
        price = 2 * jnp.sum(jnp.abs(multipliers) * broken)  # of leaving the edge of a tolerance
        rounding = self._eps * jnp.abs(after[0]) + jnp.sum(noise.x * grain) / self._eps
        accepted = (gaps >= -blur).all() & (after[0] <= before[0] + price + margin * rounding)

        # Each constraint or bound that holds must press with a clear force, or repeat others that do.
        pressure = slopes[0] + dot(multipliers, rows)
        doubt = noise.x + dot(jnp.abs(hessian), error.x) + dot(error.c, jnp.abs(rows))
        bounds = jnp.concatenate([~active.at_upper, active.at_upper]) & jnp.tile(active.held, 2)
        working = jnp.concatenate([active.rows, bounds])
        forces = jnp.concatenate([multipliers, pressure, -pressure])
        doubt = margin * jnp.concatenate([error.c, doubt, doubt])
        either_way = jnp.concatenate([self.is_equality, self._fixed, self._fixed])
        tight = (gaps <= blur) & ~jnp.concatenate([jnp.zeros_like(active.rows), self._fixed, self._fixed])
        firm = working & (either_way | (forces > doubt))
        stable = (~working | either_way | (tight & (forces >= -doubt))).all()
        stable &= self._spans(x, rows, firm, tight)
        return Solution(last.point, active, inverse, rows, tight, accepted, accepted & smooth & stable)

    def _probe(self, last: Iterate, error: Pair) -> tuple[Array, Array]:
        """Whether the point answers linearly to a small tilt of the problem, and by what factor to doubt it.

        From the predicted answer on either side, a Newton step must lead back to the point. It does not at a
        kink, in a flat valley or short of convergence. The functions' own rounding is unknown, so tilts of
        several sizes are tried.
        """
        sizes = (self._eps ** -np.array(_PROBE_POWERS)).astype(error.x.dtype)
        tilt = Pair(*(a * scatter(a.shape, a.dtype, seed) for seed, a in enumerate(last.noise)))
        answer = last.inverse.times(tilt)

        def returns(size: Array) -> Array:
            probe = jax.tree.map(lambda a, b: a + size * b, last.point, answer)
            # A free variable may lie on a redundant bound, which cuts its step short.
            step = jnp.where(last.active.held, 0, size * answer.x + (self.inside(probe.x) - probe.x))
            miss = step - last.inverse.times(self.residual(probe, last.active)).x
            allowed = self._eps**0.2 * jnp.abs(size) * error.x
            local = jnp.abs(size) * error.x <= self._extent(last.point.x)
            return jnp.all((jnp.abs(miss) <= allowed + self._grain(probe.x)) & local)

        passed = jax.vmap(returns)(jnp.concatenate([sizes, -sizes])).reshape(2, -1).all(0)
        return passed.any(), jnp.asarray(sizes)[jnp.argmax(passed)] / 4

    def _spans(self, x: Point, rows: Rows, firm: Sides, tight: Sides) -> Flag:
        """Whether the firm normals span the tight ones, and nearby too: curves that only touch do not."""
        unit = self.unit(x)
        inward = jnp.where(x - self.lower < self.upper - x, 0.05, -0.05) * unit
        nearby = self._slopes(x + inward * jnp.abs(scatter(x.shape, x.dtype, 2)))[1:]

        def rank(rows: Rows, chosen: Sides) -> Array:
            on_bound = chosen[len(rows) :].reshape(2, -1).any(0) | self._fixed
            normals = rows * unit / _or_one(jnp.abs(rows * unit).max(1))[:, None]
            normals = jnp.where(chosen[: len(rows), None] & ~on_bound, normals, 0)
            return on_bound.sum() + jnp.sum(jnp.linalg.svd(normals, compute_uv=False) > self._dependent)

        ranks = jax.vmap(rank)(jnp.stack([rows, rows, nearby]), jnp.stack([firm, tight, tight]))
        return (ranks[0] == ranks[1]) & (ranks[2] <= ranks[1])

    def _slopes(self, x: Point) -> Jacobian:
        slopes = self.differentiate(self.values)(x)
        return jnp.where(self.discrete, 0, slopes)

    def _lagrangian_gradient(self, x: Point, multipliers: PerConstraint) -> Point:
        weights = jnp.concatenate([jnp.ones(1, x.dtype), multipliers])
        return self.differentiate(lambda x: jnp.sum(weights * self.values(x)))(x)

    def inside(self, x: Point) -> Point:
        """Off the bounds by a hair, where √x and its like have a slope."""
        hair = jnp.minimum(self._grain(x), (self.upper - self.lower) / 2)
        return jnp.where(self._fixed, x, jnp.clip(x, self.lower + hair, self.upper - hair))

    def _grain(self, x: Point) -> Point:
        """The rounding error of each variable."""
        return self._eps * own_size(x, self.lower, self.upper)

    def _extent(self, x: Point) -> Point:
        return extent(x, self.lower, self.upper)

    def unit(self, x: Point) -> Point:
        return jnp.where(self._fixed, 0, unit_lengths(x, self.lower, self.upper))

    @property
    def _fixed(self) -> Bool[Array, " D"]:
        return self.discrete | (self.lower == self.upper)

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.lower.dtype).eps)

    @property
    def _dependent(self) -> float:
        """The singular value of unit normals below which they count as dependent."""
        return self._eps ** (2 / 3)


def scatter(shape: tuple[int, ...], dtype: DTypeLike, seed: int) -> np.ndarray:
    """Fixed numbers of either sign and of size ½ to 1: a direction that no problem has reason to share."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, shape)
    return np.asarray(draws + np.copysign(0.5, draws), dtype)


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
