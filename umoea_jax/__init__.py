"""Global optimisation under hard constraints, in JAX: United Multi-Operator Evolutionary Algorithms."""

# A name is imported on first use, so that `umoea --help` does not wait for JAX. Type checkers read the
# imports below, and Python reads `_MODULES`; a test holds both to `__all__`.

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from problems_jax import Problem
    from umoea_jax import members, operators
    from umoea_jax.api.argmin import argmin
    from umoea_jax.api.conflicts import conflicts
    from umoea_jax.api.minimize import minimize, minimize_batch
    from umoea_jax.api.optimizer import Optimizer
    from umoea_jax.api.pareto_front import pareto_front
    from umoea_jax.api.run import run
    from umoea_jax.api.scipy_method import scipy_method
    from umoea_jax.api.solver import Solver
    from umoea_jax.ranking.constraints import Relaxation
    from umoea_jax.results.result import Result
    from umoea_jax.results.table import Table
    from umoea_jax.search.algorithm import Algorithm, Polish, local_search, paper, united
    from umoea_jax.search.cycle import Cycle
    from umoea_jax.search.episodes import Episode, Restarts
    from umoea_jax.support.precision import PrecisionWarning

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
    "Solver",
    "Table",
    "argmin",
    "conflicts",
    "local_search",
    "members",
    "minimize",
    "minimize_batch",
    "operators",
    "paper",
    "pareto_front",
    "run",
    "scipy_method",
    "united",
]

_SUBPACKAGES = ("members", "operators")
_MODULES = {
    "Algorithm": "umoea_jax.search.algorithm",
    "Cycle": "umoea_jax.search.cycle",
    "Episode": "umoea_jax.search.episodes",
    "Optimizer": "umoea_jax.api.optimizer",
    "Polish": "umoea_jax.search.algorithm",
    "PrecisionWarning": "umoea_jax.support.precision",
    "Problem": "problems_jax",
    "Relaxation": "umoea_jax.ranking.constraints",
    "Restarts": "umoea_jax.search.episodes",
    "Result": "umoea_jax.results.result",
    "Solver": "umoea_jax.api.solver",
    "Table": "umoea_jax.results.table",
    "argmin": "umoea_jax.api.argmin",
    "conflicts": "umoea_jax.api.conflicts",
    "local_search": "umoea_jax.search.algorithm",
    "minimize": "umoea_jax.api.minimize",
    "minimize_batch": "umoea_jax.api.minimize",
    "paper": "umoea_jax.search.algorithm",
    "pareto_front": "umoea_jax.api.pareto_front",
    "run": "umoea_jax.api.run",
    "scipy_method": "umoea_jax.api.scipy_method",
    "united": "umoea_jax.search.algorithm",
}


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_MODULES[name]), name)
        return globals()[name]
