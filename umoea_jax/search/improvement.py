"""The improvement measure of UMOEAs, eqs 16–19."""

import jax
import jax.numpy as jnp
from jax import Array

from umoea_jax.ranking.population import Fitness


@jax.jit
def improvement(before: Fitness, after: Fitness, mean_violation: Array, feasible_share: Array) -> Array:
    """Each member's improvement in one generation. Every array has one entry for each member.

    `before` and `after` are its best point's; the other two describe its population now. The paper takes
    the size of each change, since its members never lose their best point; here a loss counts as nothing.
    So does a term that is not finite.
    """

    def finite(value: Array) -> Array:
        return jnp.where(jnp.isfinite(value), jnp.maximum(value, 0), 0)

    was_feasible, is_feasible = before.violation == 0, after.violation == 0
    toward_feasible = jnp.where(is_feasible, 0, finite((before.violation - after.violation) / mean_violation))
    gain = jnp.where(was_feasible, before.f - after.f, jnp.abs(before.violation + after.f - before.f))
    return jnp.where(is_feasible, toward_feasible.max() + finite(gain * feasible_share), toward_feasible)
