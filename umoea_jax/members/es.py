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
from umoea_jax.support.kernels import total
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Point, Points, Scalar

# The strategy searches an unbounded space, which is folded onto the box like a concertina. The folds are
# rounded over this share of the box, so that an optimum on a bound looks like any smooth minimum.
_ROUNDING = 0.02


class Memory(NamedTuple):
    mean: Point
    step_size: Scalar
    matrix: Float[Array, "D D"] | Point  # full, or its diagonal
    path: Point
    noise: Points  # the standard normal draws behind the last proposal


@dataclass(frozen=True)
class MatrixAdaptationES(Member):
    """Samples a Gaussian whose mean, size and shape follow the best of each batch.

    Attributes:
        parent_share: μ/λ.
        full_matrix_up_to: the largest dimension that gets a full matrix.
    """

    name = "MA-ES"
    operators = ("Gaussian",)

    parent_share: float = 1 / 3
    full_matrix_up_to: int = 100

    def __post_init__(self) -> None:
        require(self, "between 0 and 1", is_share, "parent_share")
        require(self, "at least 0", lambda value: value >= 0, "full_matrix_up_to")

    def start(self, population: Population, context: Context) -> Memory:
        weights = self._weights(context)
        u = _unfold(population.x, context)
        mean = dot(weights, draws.rows(u, context.fitness(population).order()[: len(weights)]))
        spread = jnp.maximum(mean_and_spread(u)[1], 4 * jnp.finfo(u.dtype).eps)
        shape = spread / spread.max()
        matrix = jnp.diag(shape) if len(mean) <= self.full_matrix_up_to else shape
        return Memory(mean, spread.max(), matrix, jnp.zeros_like(mean), jnp.zeros(u.shape, jnp.float32))

    def propose(
        self, key: PRNGKeyArray, population: Population, memory: Memory, context: Context
    ) -> tuple[Points, Memory]:
        noise = draws.normal(key, memory.noise.shape, jnp.float32)
        u = memory.mean + memory.step_size * _stretch(memory.matrix, noise.astype(memory.mean.dtype))
        return _fold(u, context), memory._replace(noise=noise)

    def update(
        self, population: Population, memory: Memory, trials: Population, context: Context
    ) -> tuple[Population, Memory]:
        weights = self._weights(context)
        matrix = memory.matrix
        dim = len(memory.mean)
        mass = float(1 / np.sum(weights**2))
        path_rate = (mass + 2) / (dim + mass + 5)
        speed = 2 if matrix.ndim == 2 else (dim + 2) / 3
        one_rate = min(0.5, speed * 2 / ((dim + 1.3) ** 2 + mass))
        many_rate = min(1 - one_rate, speed * 2 * (mass - 2 + 1 / mass) / ((dim + 2) ** 2 + mass))

        # More than this could shrink M to nothing along one bad sample.
        shrink_rate = min(many_rate, 2 * (1 - one_rate - many_rate) / dim)

        z = draws.rows(memory.noise, context.fitness(trials).order())
        drift = dot(weights, z[: len(weights)].astype(matrix.dtype))
        path = (1 - path_rate) * memory.path + (mass * path_rate * (2 - path_rate)) ** 0.5 * drift
        mean = memory.mean + memory.step_size * _stretch(matrix, drift)

        # M ← M (I + ½ Σ rate·(v vᵀ − I)), over the path and the draws. The sum is mostly noise: float32 does.
        v = jnp.concatenate([path[None].astype(z.dtype), z])
        rates = np.concatenate([[one_rate], many_rate * weights, shrink_rate * self._demerits(context)]) / 2
        weighted = v.T * rates.astype(z.dtype)
        if matrix.ndim == 2:
            pull = dot(matrix, dot(weighted, v).astype(matrix.dtype))
        else:
            pull = matrix * total(weighted * v.T)
        matrix = (1 - float(rates.sum())) * matrix + pull

        # M keeps its largest entry at 1, so that the step size alone says how far a sample may land.
        largest = jnp.abs(matrix).max()
        growth = jnp.exp(jnp.minimum(path_rate / 2 * (total(path**2) / dim - 1), 1))
        step_size = jnp.minimum(memory.step_size * largest * growth, 0.5)
        return trials, Memory(mean, step_size, matrix / largest, path, memory.noise)

    def follow(self, memory: Memory, x: Point, context: Context) -> Memory:
        # The mean moves to x's image on its own fold, where the matrix still points the right way.
        phase = _phase(memory.mean)
        return memory._replace(mean=memory.mean - phase + jnp.copysign(_unfold(x, context), phase))

    def probabilities(self, memory: Memory) -> Array:
        return jnp.ones(1)

    def _weights(self, context: Context) -> np.ndarray:
        """Of the parents, best first. They sum to 1."""
        merits = self._merits(context)
        weights = merits[merits > 0]
        return (weights / weights.sum()).astype(context.lower.dtype)

    def _demerits(self, context: Context) -> np.ndarray:
        """The weights of the other samples. They sum to −1."""
        merits = self._merits(context)
        weights = merits[merits < 0]
        return weights / -weights.sum()

    def _merits(self, context: Context) -> np.ndarray:
        parents = max(1, round(self.parent_share * context.batch))
        return np.log(parents + 0.5) - np.log(np.arange(1, context.batch + 1))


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
