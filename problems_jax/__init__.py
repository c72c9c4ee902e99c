"""What is optimised: `Problem`, and suites of benchmark and engineering problems."""

from problems_jax.problem import Problem
from problems_jax.suites.catalogue import catalogue, load
from problems_jax.suites.cec2006 import cec2006
from problems_jax.suites.cec2010 import cec2010
from problems_jax.suites.cec2017 import cec2017
from problems_jax.suites.cec2020 import cec2020
from problems_jax.suites.engineering import engineering
from problems_jax.suites.published import published

__all__ = [
    "Problem",
    "catalogue",
    "cec2006",
    "cec2010",
    "cec2017",
    "cec2020",
    "engineering",
    "load",
    "published",
]
