"""Response surfaces (Box and Wilson, 1951): polynomials fitted to noisy values, and their best points.

Points that share their random numbers form a block, as in a randomised block design. Only the differences
within a block give the surface its shape, so whatever noise they have in common cancels. Each order of
terms is shrunk by as much as the evidence asks (MacKay, 1992), so noise alone makes no curvature.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Float, Int

from umoea_jax.local import interior
from umoea_jax.local.interior import Oracle, Status, Task
from umoea_jax.local.interior.task import Row, default_tol, or_one
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, Mask, PerConstraint, Point, Points, Scalar, Values

BLOCK = 4  # points

_MOST_VARIABLES = {"mixed cubic": 4, "products": 16, "powers": 100}  # with such terms
_FIRST_RIDGES = np.array([0.01, 0.1, 0.3, 1, 1])  # for each order, and each point
_REFITS = 6  # of MacKay's fixed-point iteration; a fixed number, so that it compiles as a plain loop
_MOST_ITERATIONS = 60  # of the local solver, on a surface


class Fit(NamedTuple):
    is_known: Flag  # whether there were points enough
    bend: Float[Array, "D 1+m"]  # the size of the terms beyond the quadratic, as a share of all
    certainty: Float[Array, "D 1+m"]  # the largest t² among them
    slope_errors: Float[Array, "D 1+m"]  # standard errors, over the radius
    deviation: Row  # of the values about the surface
    highest: Row  # of the values


class Surface(NamedTuple):
    """Of f and the constraints, over the steps from `origin` in units of `radius`."""

    origin: Point
    radius: Point
    level: Row
    weights: Float[Array, "terms 1+m"]
    caution: Point  # f's penalty on the square of a step, so that a slope within its error leads nowhere

    @classmethod
    def flat(cls, origin: Point, width: int) -> Surface:
        weights = jnp.zeros((len(_monomials(len(origin))[0]), width), origin.dtype)
        return cls(origin, 0 * origin, weights[0], weights, 0 * origin)

    def steps(self, u: Points) -> Points:
        return jnp.where(self.radius > 0, (u - self.origin) / or_one(self.radius), 0)

    def values(self, step: Point) -> Row:
        return self.level + dot(_terms(step), self.weights)

    @property
    def jacobian(self) -> Float[Array, "D 1+m"]:
        """On average, over the radius."""
        return 3**0.5 * self.weights[: len(self.origin)]

    def fitted(self, u: Points, values: Values, counts: Mask) -> tuple[Surface, Fit]:
        """To the rows that count, which come in whole blocks."""
        dim, first = len(self.origin), values[jnp.argmax(counts)]
        values = jnp.where(counts[:, None], values - first, 0)
        places, orders = _monomials(dim)
        has = (places % dim == np.arange(dim)[:, None, None]) & (places >= dim)  # by variable and term
        is_fixed = (has.any(2) & (self.radius == 0)[:, None]).any(0)
        terms = jnp.where(counts[:, None], jax.vmap(_terms)(self.steps(u)), 0)
        x, y = _within_blocks(jnp.where(is_fixed, 0, terms), counts), _within_blocks(values, counts)
        freedom = (counts.sum() - counts.reshape(-1, BLOCK).any(1).sum()).astype(x.dtype)
        gram = dot(x.T, x)
        weights, variances, least = (
            a.T for a in lax.map(lambda y: _regress(x, y, gram, orders, freedom), y.T)
        )

        residuals = jnp.where(counts[:, None], values - dot(terms, weights), 0)
        level = residuals.sum(0) / counts.sum()
        scatter = jnp.where(counts[:, None], residuals - level, 0)
        is_higher = (has.any(2) & (orders > 2))[:, :, None]
        fit = Fit(
            is_known=(freedom >= jnp.sum(self.radius > 0) + 2) & jnp.isfinite(weights).all(),
            bend=jnp.sqrt(jnp.sum(is_higher * weights**2, 1) / or_one(jnp.sum(weights**2, 0))),
            certainty=jnp.max(is_higher * weights**2 / or_one(variances), 1),
            slope_errors=jnp.sqrt(3 * least[:dim]),
            deviation=jnp.sqrt(jnp.sum(scatter**2, 0) / counts.sum()),
            highest=first + jnp.max(values, 0),
        )
        return self._replace(level=first + level, weights=weights), fit

    def best(self, lower: Point, upper: Point, start: Point, n_ineq: int, margins: PerConstraint) -> Point:
        """The best point between those two, with the inequalities tightened by their margins."""

        def values(step: Point) -> Row:
            return self.values(step) + jnp.append(dot(self.caution, step**2), margins)

        dtype, n_eq = start.dtype, len(margins) - n_ineq
        tol = np.array(default_tol(dtype, False), dtype)
        task = Task(self.steps(lower), self.steps(upper), np.zeros(0, dtype), tol, n_ineq, n_eq)
        oracle = Oracle(values, jax.jacfwd(values), jax.hessian(lambda z, weights: dot(weights, values(z))))
        first = task.inside(self.steps(start))
        end = lax.while_loop(
            lambda state: (state.status == Status.RUNNING) & (state.iterations < _MOST_ITERATIONS),
            lambda state: interior.step(task, oracle, state)[0],
            interior.init(task, first, values(first), True, False),
        )
        inside = jnp.clip(self.origin + end.x * self.radius, lower, upper)
        return jnp.where(end.x <= task.lower, lower, jnp.where(end.x >= task.upper, upper, inside))


@cache
def _monomials(dim: int) -> tuple[Int[np.ndarray, "terms 3"], Int[np.ndarray, " terms"]]:
    """Each term's factors, as degree × dim + variable; and its order, from linear (0) to quartic (4).

    Squares and products of two variables are orders of their own.
    """
    each = range(dim)
    terms = [(0, [dim + i]) for i in each] + [(1, [2 * dim + i]) for i in each]
    if dim <= _MOST_VARIABLES["products"]:
        terms += [(2, [dim + i, dim + j]) for i, j in combinations(each, 2)]
    if dim <= _MOST_VARIABLES["mixed cubic"]:
        terms += [(3, [2 * dim + i, dim + j]) for i, j in permutations(each, 2)]
        terms += [(3, [dim + i for i in three]) for three in combinations(each, 3)]
    if dim <= _MOST_VARIABLES["powers"]:
        terms += [(degree, [degree * dim + i]) for degree in (3, 4) for i in each]
    places = [[*factors, 0, 0][:3] for _, factors in terms]
    return np.array(places, np.int32), np.array([order for order, _ in terms])


def _terms(z: Point) -> Array:
    """Products of Legendre's polynomials, which over the region are uncorrelated and of size 1."""
    legendre = [z**0, z, (3 * z**2 - 1) / 2, (5 * z**3 - 3 * z) / 2, (35 * z**4 - 30 * z**2 + 3) / 8]
    table = jnp.concatenate([(2 * degree + 1) ** 0.5 * own for degree, own in enumerate(legendre)])
    first, second, third = table[_monomials(len(z))[0].T]
    return first * second * third


def _regress(
    x: Array, y: Array, gram: Array, orders: np.ndarray, freedom: Scalar
) -> tuple[Array, Array, Array]:
    """A column's weights with their variances, and the variances that they would have alone and unshrunk."""
    size, eps = or_one(jnp.abs(y).max()), float(jnp.finfo(y.dtype).eps)
    y, of_order = y / size, (orders == np.arange(len(_FIRST_RIDGES))[:, None]).astype(y.dtype)
    identity = jnp.eye(len(gram), dtype=y.dtype)

    def refit(ridges: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        inverse = cho_solve((jnp.linalg.cholesky(gram + ridges[orders] * identity), True), identity)
        weights = dot(inverse, dot(y, x))
        determined = jnp.clip(1 - ridges[orders] * jnp.diagonal(inverse), 0, 1)
        noise = jnp.sum((y - dot(x, weights)) ** 2) / jnp.maximum(freedom - determined.sum(), 1) + eps**2
        ridges = noise * dot(of_order, determined) / (dot(of_order, weights**2) + eps**2)
        found = weights, noise * jnp.diagonal(inverse), noise / or_one(jnp.diagonal(gram))
        return jnp.clip(ridges, eps**0.7 * freedom, 1e3 * freedom), found

    found = lax.scan(refit, freedom * _FIRST_RIDGES.astype(y.dtype), length=_REFITS)[1]
    return size * found[0][-1], size**2 * found[1][-1], size**2 * found[2][-1]


def _within_blocks(rows: Array, counts: Mask) -> Array:
    """Less the mean of their block. A row that does not count is 0, before and after."""
    blocks, counts = rows.reshape(-1, BLOCK, rows.shape[1]), counts.reshape(-1, BLOCK, 1)
    means = blocks.sum(1, keepdims=True) / jnp.maximum(counts.sum(1, keepdims=True), 1)
    return jnp.where(counts, blocks - means, 0).reshape(rows.shape)
