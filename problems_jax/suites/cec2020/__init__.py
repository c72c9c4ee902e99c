"""The 57 real-world constrained problems of CEC 2020.

By A. Kumar, G. Wu, M. Z. Ali, R. Mallipeddi, P. N. Suganthan and S. Das: "A test-suite of non-convex
constrained optimization problems from the real-world and some baseline results", Swarm and Evolutionary
Computation 56, 2020. Variables and constraints keep the order and the scale of the organisers' code, and so
do its slips, because the published results were made with them. Comments point those out.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from jax import Array

from problems_jax.problem import Problem
from problems_jax.suites.cec2020 import (
    chemical,
    gears,
    gripper,
    inverters,
    livestock,
    machines,
    power,
    structures,
    synthesis,
    wind_farm,
)
from problems_jax.suites.cec2020.common import ARCHIVE, TABLE_SHAPES
from problems_jax.suites.definition import Values, match_name

_FAMILIES = (
    chemical,
    synthesis,
    machines,
    gears,
    gripper,
    structures,
    power,
    wind_farm,
    inverters,
    livestock,
)
PROBLEMS = dict(sorted(item for family in _FAMILIES for item in family.PROBLEMS.items()))


def _parse(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    return np.loadtxt(path).reshape(shape)


@cache  # JAX keys compiled code on a function's identity
def _function(name: str, paths: tuple[Path, ...]) -> Callable[[Array], Values]:
    tables = [ARCHIVE.read(path, partial(_parse, shape=TABLE_SHAPES[path.name])) for path in paths]

    def function(x: Array) -> Values:
        with jax.default_matmul_precision("highest"):  # a GPU's default is too coarse for the equalities
            return PROBLEMS[name].function(x, *tables)

    return function


def cec2020(name: str) -> Problem:
    """A problem of the CEC 2020 real-world constrained suite, "RC01" to "RC57".

    The tables of RC34 to RC43 and RC51 to RC57 are read from the folder that UMOEA_DATA names, or else
    downloaded once.
    """
    name = match_name(name, PROBLEMS, "CEC 2020 problem")
    paths = tuple(map(ARCHIVE.path, PROBLEMS[name].tables))
    return PROBLEMS[name]._replace(function=_function(name, paths)).problem(f"cec2020/{name}")
