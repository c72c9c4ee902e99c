"""Random draws from 32 bits each, and a fast key type to draw them with.

The draws take any JAX key. A run converts its key with `fast_key`, because on a CPU JAX's own generators
cost more than all the rest of a generation (`benchmarks/random_bits.py`). The fast generator is
counter-based: word i of a stream is Austin Appleby's MurmurHash3 (x86, 32 bits) of the two words
(i, key[1]) with seed key[0].
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PRNGKeyArray, UInt

from umoea_jax.support.jax_internals import define_key_type
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.types import Count, Numbers

Shape = tuple[int, ...]
Words = TypeVar("Words", Array, np.ndarray)  # of 32 bits
_word = np.uint32


def _murmur3(seed: Words, *message: Words) -> Words:
    def rotate(word: Words, by: int) -> Words:
        return (word << by) | (word >> (32 - by))

    h = seed
    for word in message:
        h = h ^ rotate(word * _word(0xCC9E2D51), 15) * _word(0x1B873593)
        h = rotate(h, 13) * _word(5) + _word(0xE6546B64)
    h = h ^ 4 * len(message)
    h = (h ^ (h >> 16)) * _word(0x85EBCA6B)
    h = (h ^ (h >> 13)) * _word(0xC2B2AE35)
    return h ^ (h >> 16)


def _counters(shape: Shape) -> Array:
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _random_bits(key: Array, bit_width: int, shape: Shape) -> Array:
    if bit_width == 64:
        return lax.bitcast_convert_type(_random_bits(key, 32, (*shape, 2)), jnp.uint64)
    return _murmur3(key[0], _counters(shape), key[1]).astype(f"uint{bit_width}")


def _child_keys(key: Array, labels: Array) -> Array:
    # A three-word message keeps keys apart from the stream.
    return computed_once(_murmur3(key[0], labels[..., None], key[1], _counters((2,))))


_FAST = define_key_type(
    key_shape=(2,),
    seed=lambda seed: _child_keys(jnp.zeros(2, jnp.uint32), seed.astype(jnp.uint32)),
    split=lambda key, shape: _child_keys(key, ~_counters(shape)),
    fold_in=lambda key, data: _child_keys(key, jnp.asarray(data).astype(jnp.uint32)),
    random_bits=_random_bits,
    name="murmur3",
    tag="mur",
)


def fast_key_data(key: PRNGKeyArray) -> Array:
    """Two words that stand for any JAX key; unlike a key, they can be stored."""
    return _murmur3(_counters((2,)), *jax.random.key_data(key))


def fast_key_of_seed(seed: int) -> np.ndarray:
    """`fast_key_data(jax.random.key(seed))`, worked out on the host."""
    return np.asarray(_murmur3(np.arange(2, dtype=_word), *np.array([[seed >> 32], [seed % 2**32]], _word)))


def fast_key(data: UInt[Numbers, " 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(data), impl=_FAST)


def uniform(key: PRNGKeyArray, shape: Shape, dtype: DTypeLike = float) -> Array:
    """Uniform in the open interval (0, 1)."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    kept = min(31, jnp.finfo(dtype).nmant)
    whole = (jax.random.bits(key, shape, jnp.uint32) >> (32 - kept)).astype(jnp.int32)
    return (whole.astype(dtype) + 0.5) * 2.0**-kept


def chance(key: PRNGKeyArray, probability: ArrayLike, shape: Shape, dim: Count | None = None) -> Array:
    """True with the given probability, to 16 bits. `dim` is that of `unpadded`."""
    size = math.prod(shape)
    words = flat(lambda n: jax.random.bits(key, n, jnp.uint32), (-(-size // 2),))
    halves = lax.bitcast_convert_type(words, jnp.uint16).ravel()[:size].reshape(shape)
    return unpadded(halves, dim) < computed_once(
        jnp.round(jnp.asarray(probability) * 2**16).astype(jnp.int32)
    )


def integers(key: PRNGKeyArray, shape: Shape, low: int | Array, high: int | Array) -> Array:
    """Whole numbers in [low, high), for ranges far smaller than 2²³."""
    count = jnp.asarray(high - low, jnp.float32)
    return jnp.asarray(low, jnp.int32) + (uniform(key, shape, jnp.float32) * count).astype(jnp.int32)


def normal(key: PRNGKeyArray, shape: Shape, dtype: DTypeLike = float) -> Array:
    """Standard normal, to within 5e-4: a random step needs no more, and XLA cannot vectorise `erf_inv`.

    The quantile function is formula 26.2.23 of Abramowitz and Stegun.
    """

    def draw(n: Shape) -> Array:
        u = uniform(key, n, jnp.float32)
        t = jnp.sqrt(-2 * jnp.log(jnp.minimum(u, 1 - u)))
        size = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
            1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
        )
        return jnp.where(u < 0.5, -size, size)

    return flat(draw, shape).astype(dtype)


def flat(draw: Callable[[Shape], Array], shape: Shape) -> Array:
    """`draw` in a kernel of its own, as one long row. Short rows would waste most of a CPU's vector lanes."""
    return computed_once(draw((math.prod(shape),))).reshape(shape)


def unpadded(drawn: Array, dim: Count | None) -> Array:
    """Draws whose first `dim` columns hold what rows of that length would, so padding changes no run."""
    if dim is None:
        return drawn
    row, column = (lax.broadcasted_iota(jnp.int32, drawn.shape, axis) for axis in range(2))
    return rows(drawn.ravel(), row * dim + column)


def rows(x: ArrayLike, index: ArrayLike) -> Array:
    """x[index] for indices drawn in range, without the cost of checking them."""
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
