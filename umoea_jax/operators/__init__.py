"""Pure functions of a key and arrays. They know no problem and keep no state."""

from umoea_jax.operators.differential import (
    binomial_crossover,
    guided_mutation,
    ranked_base_mutation,
)
from umoea_jax.operators.genetic import (
    archive_diversity,
    multi_parent_crossover,
    non_uniform_mutation,
    simulated_binary_crossover,
    tournament,
)
from umoea_jax.operators.sampling import bounce_back, gaussian_points, mean_and_spread, uniform_points

__all__ = [
    "archive_diversity",
    "binomial_crossover",
    "bounce_back",
    "gaussian_points",
    "guided_mutation",
    "mean_and_spread",
    "multi_parent_crossover",
    "non_uniform_mutation",
    "ranked_base_mutation",
    "simulated_binary_crossover",
    "tournament",
    "uniform_points",
]
