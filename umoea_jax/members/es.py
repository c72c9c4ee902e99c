"""The matrix-adaptation evolution strategy, MA-ES (Beyer and Sendhoff, 2017).

It learns a square root M of the covariance directly, so it needs no eigendecomposition. M also shrinks along
the worst samples, as in active CMA-ES (Jastrebski and Arnold, 2006). Past `full_matrix_up_to` variables M is
a diagonal, learned faster as in sep-CMA-ES (Ros and Hansen, 2008).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from umoea_jax.members.protocol import Context, Member
from umoea_jax.operators import draws, mean_and_spread
from umoea_jax.ranking.population import Population
from umoea_jax.support.checks import is_share, require
from umoea_jax.support.precision import dot
from umoea_jax.support.settings import number, share_of
from umoea_jax.support.types import PerPoint, Point, Points, Scalar

# The strategy searches an unbounded space, which is folded onto the box like a concertina. The folds are
# rounded over this share of the box, so that an optimum on a bound looks like any smooth minimum.
_ROUNDING = 0.02
_LARGEST_STEP = 0.5  # of the box; a wider Gaussian folds back onto itself


class Rates(NamedTuple):
    """They follow from the settings and the sizes."""

    weights: PerPoint  # of the samples in the mean, best first. They sum to 1
    path: Scalar
    gain: Scalar  # of the mean's drift, in the path
    matrix: Float[Array, " 1+n"]  # of the path, and of each sample


class ESMemory(NamedTuple):
    mean: Point
    step_size: Scalar
    matrix: Float[Array, "D D"] | Point  # full, or its diagonal
    path: Point
    noise: Points  # the standard normal draws behind the last proposal
    rates: Rates


@dataclass(frozen=True)
class MatrixAdaptationES(Member):
    """Samples a Gaussian whose mean, size and shape follow the best of each batch.

    Attributes:
        parent_share: μ/λ.
        full_matrix_up_to: the largest dimension that gets a full matrix.

    Raises:
        ValueError: if a setting is out of range.
    """

    name = "MA-ES"
    operators = ("Gaussian",)

    parent_share: float = number(1 / 3)
    full_matrix_up_to: int = 100

    def __post_init__(self) -> None:
        require(self, "between 0 and 1", is_share, "parent_share")
        require(self, "at least 0", lambda value: value >= 0, "full_matrix_up_to")

    def start(self, population: Population, context: Context) -> ESMemory:
        rates = self._rates(context)
        u = _unfold(population.x, context)
        mean = dot(rates.weights, draws.rows(u, context.fitness(population).order()))
        spread = jnp.maximum(mean_and_spread(u)[1], 4 * jnp.finfo(u.dtype).eps)
        shape = _without_padding(spread / spread.max(), context)
        matrix = jnp.diag(shape) if len(mean) <= self.full_matrix_up_to else shape
        return ESMemory(
            mean, spread.max(), matrix, jnp.zeros_like(mean), jnp.zeros(u.shape, jnp.float32), rates
        )

    def propose(
        self, key: PRNGKeyArray, population: Population, memory: ESMemory, context: Context
    ) -> tuple[Points, ESMemory]:
        noise = draws.normal(key, memory.noise.shape, jnp.float32)
        noise = _without_padding(draws.unpadded(noise, context.dim), context)
        u = memory.mean + memory.step_size * _stretch(memory.matrix, noise.astype(memory.mean.dtype))
        return _fold(u, context), memory._replace(noise=noise)

    def update(
        self, population: Population, memory: ESMemory, trials: Population, context: Context
    ) -> tuple[Population, ESMemory]:
        matrix, rates = memory.matrix, memory.rates
        z = draws.rows(memory.noise, context.fitness(trials).order())
        drift = dot(rates.weights, z.astype(matrix.dtype))
        path = (1 - rates.path) * memory.path + rates.gain * drift
        mean = memory.mean + memory.step_size * _stretch(matrix, drift)

        # M ← M (I + ½ Σ rate·(v vᵀ − I)), over the path and the draws. The sum is mostly noise: float32 does.
        v = jnp.concatenate([path[None].astype(z.dtype), z])
        weighted = v.T * rates.matrix.astype(z.dtype)
        if matrix.ndim == 2:
            pull = dot(matrix, dot(weighted, v).astype(matrix.dtype))
        else:
            pull = matrix * jnp.sum(weighted * v.T, -1)
        matrix = (1 - jnp.sum(rates.matrix, -1)) * matrix + pull

        # M keeps its largest entry at 1, so that the step size alone says how far a sample may land.
        largest = jnp.abs(matrix).max()
        growth = jnp.exp(jnp.minimum(rates.path / 2 * (jnp.sum(path**2, -1) / _dim(context) - 1), 1))
        step_size = jnp.minimum(memory.step_size * largest * growth, _LARGEST_STEP)
        return trials, ESMemory(mean, step_size, matrix / largest, path, memory.noise, rates)

    def follow(self, memory: ESMemory, x: Point, context: Context) -> ESMemory:
        # The mean moves to x's image on its own fold, where the matrix still points the right way.
        phase = _phase(memory.mean)
        return memory._replace(mean=memory.mean - phase + jnp.copysign(_unfold(x, context), phase))

    def probabilities(self, memory: ESMemory) -> Array:
        return jnp.ones(1)

    def _rates(self, context: Context) -> Rates:
        """CMA-ES's c_σ, c₁ and c_μ (Hansen's tutorial, 2016). A full matrix learns at twice those rates."""
        dim, dtype = _dim(context), context.lower.dtype
        parents = share_of(context.batch, self.parent_share).astype(dtype)
        merits = jnp.log(parents + 0.5) - np.log(np.arange(1, context.batch + 1), dtype=dtype)
        sides = jnp.maximum(jnp.stack([merits, -merits]), 0)
        weights, negative_weights = sides / jnp.maximum(jnp.sum(sides, -1), jnp.finfo(dtype).tiny)[:, None]
        mass = 1 / jnp.sum(weights**2, -1)
        path = (mass + 2) / (dim + mass + 5)
        speed = 2 if len(context.lower) <= self.full_matrix_up_to else (dim + 2) / 3
        one = jnp.minimum(0.5, speed * 2 / ((dim + 1.3) ** 2 + mass))
        many = jnp.minimum(1 - one, speed * 2 * (mass - 2 + 1 / mass) / ((dim + 2) ** 2 + mass))
        # More than this could shrink M to nothing along one bad sample.
        shrink = jnp.minimum(many, 2 * (1 - one - many) / dim)
        matrix = jnp.append(one, many * weights - shrink * negative_weights) / 2
        return Rates(weights, path, jnp.sqrt(mass * path * (2 - path)), matrix)


def _dim(context: Context) -> Scalar:
    return jnp.asarray(len(context.lower) if context.dim is None else context.dim, context.lower.dtype)


def _without_padding(z: Array, context: Context) -> Array:
    return z if context.dim is None else jnp.where(np.arange(z.shape[-1]) < context.dim, z, 0)


def _stretch(matrix: Array, z: Array) -> Array:
    return dot(z, matrix.T) if matrix.ndim == 2 else z * matrix


def _phase(u: Array) -> Array:
    """u, less whole periods of the folding, in [−1, 1]."""
    return u - 2 * jnp.round(u / 2)


def _fold(u: Array, context: Context) -> Array:
    """Points of the box: u = 0 is the lower bound, 1 the upper one, and 2 the lower one again."""
    along = jnp.abs(_phase(u))
    edge = jnp.minimum(along, 1 - along)
    inset = jnp.where(edge < _ROUNDING, edge**2 / (2 * _ROUNDING), edge - _ROUNDING / 2) / (1 - _ROUNDING)
    width = context.upper - context.lower
    return jnp.where(along < 0.5, context.lower + width * inset, context.upper - width * inset)


def _unfold(x: Array, context: Context) -> Array:
    """The inverse of `_fold` in [0, 1]."""
    width = context.upper - context.lower
    share = jnp.where(width > 0, jnp.clip((x - context.lower) / width, 0, 1), 0.5)
    inset = jnp.minimum(share, 1 - share) * (1 - _ROUNDING)
    edge = jnp.where(inset < _ROUNDING / 2, jnp.sqrt(2 * _ROUNDING * inset), inset + _ROUNDING / 2)
    return jnp.where(share < 0.5, edge, 1 - edge)
