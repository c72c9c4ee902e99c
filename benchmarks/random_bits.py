"""Why runs use their own generator: nanoseconds for each random word, against JAX's generators.

    python benchmarks/random_bits.py

Each step does what an operator does in a generation: derive a key, and draw a word for every gene of 100
points in 30 dimensions. `tests/core/test_draws.py` checks the generator's statistics.
"""

import timeit
from functools import partial

import jax
import jax.numpy as jnp

from umoea_jax.operators import draws
from umoea_jax.results.table import Table
from umoea_jax.support.jax_internals import compiler_options

SHAPE, STEPS = (100, 30), 100
GENERATORS = ("threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg")


def draw(key: jax.Array) -> jax.Array:
    def step(index: jax.Array, mixed: jax.Array) -> jax.Array:
        return mixed ^ jax.random.bits(jax.random.fold_in(key, index), SHAPE, jnp.uint32)

    return jax.lax.fori_loop(0, STEPS, step, jnp.zeros(SHAPE, jnp.uint32))


def nanoseconds(key: jax.Array, options: dict) -> float:
    compiled = partial(jax.jit(draw, compiler_options=options), key)
    seconds = min(timeit.repeat(lambda: compiled().block_until_ready(), number=1, repeat=50))
    return round(1e9 * seconds / (STEPS * SHAPE[0] * SHAPE[1]), 2)


def main() -> None:
    keys = {"murmur3 (ours)": draws.fast_key(draws.fast_key_of_seed(0))}
    keys |= {name: jax.random.key(0, impl=name) for name in GENERATORS}
    rows = [(name, nanoseconds(key, compiler_options()), nanoseconds(key, {})) for name, key in keys.items()]
    title = f"Nanoseconds for 32 random bits on {jax.devices()[0].device_kind}, JAX {jax.__version__}"
    note = "The best of 50 repeats. threefry2x32 is JAX's default; rbg's streams change under vmap."
    print(Table(["generator", "our compiler options", "XLA's defaults"], rows, title, note).to_markdown())


if __name__ == "__main__":
    main()
