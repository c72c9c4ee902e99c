"""The evolutionary algorithms that the cycle unites, one a file, and what a new one needs."""

from umoea_jax.members.de import DE
from umoea_jax.members.es import MatrixAdaptationES
from umoea_jax.members.ga import GA
from umoea_jax.members.protocol import Context, Member
from umoea_jax.members.shade import SuccessHistoryDE
from umoea_jax.ranking.population import Population
from umoea_jax.support.masking import select

__all__ = ["DE", "GA", "Context", "MatrixAdaptationES", "Member", "Population", "SuccessHistoryDE", "select"]
