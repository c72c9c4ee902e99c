"""The improvement measure of UMOEAs, eqs 16–19."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from umoea_jax.ranking.population import Fitness

PerMember: TypeAlias = Float[Array, " members"]


@jax.jit
def improvement(
    before: Fitness, after: Fitness, mean_violation: PerMember, feasible_share: PerMember
) -> PerMember:
    """Each member's improvement in one generation. Every array has one entry for each member.

    `before` and `after` are its best point's; the other two describe its population now. The paper takes
    the size of each change, since its members never lose their best point; here a loss counts as nothing.
    So does a term that is not finite.
    """

    def finite(value: PerMember) -> PerMember:
        return jnp.where(jnp.isfinite(value), jnp.maximum(value, 0), 0)

    was_feasible = before.violation == 0
    is_feasible = after.violation == 0
    toward_feasible = jnp.where(is_feasible, 0, finite((before.violation - after.violation) / mean_violation))
    gain = jnp.where(was_feasible, before.f - after.f, jnp.abs(before.violation + after.f - before.f))
    return jnp.where(is_feasible, toward_feasible.max() + finite(gain * feasible_share), toward_feasible)
