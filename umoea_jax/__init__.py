"""Global optimisation under hard constraints, in JAX: United Multi-Operator Evolutionary Algorithms."""

from problems_jax import Problem
from umoea_jax import members, operators
from umoea_jax.algorithm import Algorithm, paper, united
from umoea_jax.constraints import Relaxation
from umoea_jax.gradients.implicit import argmin
from umoea_jax.gradients.polish import Polish
from umoea_jax.optimizer import Optimizer
from umoea_jax.precision import PrecisionWarning
from umoea_jax.pure import run
from umoea_jax.result import Result
from umoea_jax.scipy_interface import scipy_method
from umoea_jax.search.cycle import Cycle
from umoea_jax.search.episodes import Episode, Restarts
from umoea_jax.solve import minimize, minimize_batch
from umoea_jax.table import Table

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
