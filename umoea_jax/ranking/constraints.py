"""How far points are from feasible, under the true tolerances or relaxed ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from umoea_jax.ranking.population import Fitness, Population
from umoea_jax.support.bounds import library
from umoea_jax.support.checks import require
from umoea_jax.support.settings import number
from umoea_jax.support.types import Numbers, PerConstraint, Scalar


class Limits(NamedTuple):
    """Constraint k is met while g_k, or |h_k| for an equality, is at most `allowance[k]`."""

    is_equality: Bool[np.ndarray, " m"]
    allowance: Float[Numbers, " m"]
    weight: Float[Numbers, " m"] | float

    @classmethod
    def exact(cls, n_ineq: int, n_eq: int, eq_tol: float | tuple[float, ...], dtype: DTypeLike) -> Limits:
        xp = library(eq_tol)
        allowance = xp.concatenate([np.zeros(n_ineq, dtype), xp.broadcast_to(eq_tol, (n_eq,))]).astype(dtype)
        return cls(np.arange(n_ineq + n_eq) >= n_ineq, allowance, np.ones(n_ineq + n_eq, dtype))

    def excess(self, c: Float[Array, "*n m"]) -> Float[Array, "*n m"]:
        """Each constraint's violation."""
        return jnp.maximum(jnp.where(self.is_equality, jnp.abs(c), c) - self.allowance, 0)

    def violation(self, c: Float[Array, "*n m"]) -> Float[Array, " *n"]:
        return jnp.sum(self.weight * self.excess(c), -1)

    def fitness(self, points: Population) -> Fitness:
        return Fitness.of(points.f, self.violation(points.c))


@dataclass(frozen=True)
class Relaxation:
    """A slack on each constraint that shrinks to nothing: q · max(0, 1 − t/T)^power.

    t is the share of the episode spent, and q a quantile of that constraint's violation in the first
    population. The paper has no relaxation; `Relaxation(0, 0)` is its fixed tolerance.

    Attributes:
        equalities, inequalities: T for each kind. 0 never relaxes; `math.inf` ignores the constraints
            until the episode's polish has converged without them.
        quantile: which one q is.
        power: the larger, the sooner the slack is all but gone.

    Raises:
        ValueError: if a setting is out of range.
    """

    equalities: float = number(0.6)
    inequalities: float = number(0.1)
    quantile: float = number(0.9)
    power: float = number(5.0)

    def __post_init__(self) -> None:
        require(self, "at least 0", lambda value: value >= 0, "equalities", "inequalities")
        require(self, "between 0 and 1", lambda value: 0 <= value <= 1, "quantile")
        require(self, "above 0", lambda value: value > 0, "power")


class Slack(NamedTuple):
    """A `Relaxation` fitted to a problem: one entry for each constraint."""

    initial: PerConstraint
    end: PerConstraint
    power: Scalar

    def at(self, progress: Scalar) -> PerConstraint:
        left = jnp.where(progress < self.end, 1 - progress / self.end, 0)
        return jnp.where(jnp.isinf(self.end), jnp.inf, self.initial * left**self.power)


def finite_quantiles(
    values: Float[Array, "n m"], quantiles: tuple[float, ...]
) -> Float[Array, "quantiles m"]:
    """For each column, quantiles (the nearest entry) of its finite entries, or 0 if there are none."""
    finite = jnp.isfinite(values)
    ordered = jnp.sort(jnp.where(finite, values, jnp.inf), axis=0)
    index = jnp.round(jnp.array(quantiles)[:, None] * jnp.maximum(finite.sum(0) - 1, 0)).astype(jnp.int32)
    return jnp.where(finite.any(0), jnp.take_along_axis(ordered, index, axis=0), 0)
