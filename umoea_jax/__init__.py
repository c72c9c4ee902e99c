"""Global optimisation under hard constraints, in JAX: United Multi-Operator Evolutionary Algorithms."""

from problems_jax import Problem
from umoea_jax import members, operators
from umoea_jax.api.argmin import argmin
from umoea_jax.api.minimize import minimize, minimize_batch
from umoea_jax.api.optimizer import Optimizer
from umoea_jax.api.run import run
from umoea_jax.api.scipy_method import scipy_method
from umoea_jax.local.polish import Polish
from umoea_jax.ranking.constraints import Relaxation
from umoea_jax.results.result import Result
from umoea_jax.search.algorithm import Algorithm, paper, united
from umoea_jax.search.cycle import Cycle
from umoea_jax.search.episodes import Episode, Restarts
from umoea_jax.support.precision import PrecisionWarning
from umoea_jax.support.table import Table

__all__ = [
    "Algorithm",
    "Cycle",
    "Episode",
    "Optimizer",
    "Polish",
    "PrecisionWarning",
    "Problem",
    "Relaxation",
    "Restarts",
    "Result",
    "Table",
    "argmin",
    "members",
    "minimize",
    "minimize_batch",
    "operators",
    "paper",
    "run",
    "scipy_method",
    "united",
]
