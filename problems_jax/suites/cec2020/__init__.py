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
from problems_jax.suites.definition import Outputs, match_name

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
def _function(name: str, paths: tuple[Path, ...]) -> Callable[[Array], Outputs]:
    tables = [ARCHIVE.read(path, partial(_parse, shape=TABLE_SHAPES[path.name])) for path in paths]

    def function(x: Array) -> Outputs:
        with jax.default_matmul_precision("highest"):  # a GPU's default is too coarse for the equalities
            return PROBLEMS[name].function(x, *tables)

    return function


def cec2020(name: str) -> Problem:
    """A problem of the CEC 2020 real-world constrained suite, "RC01" to "RC57".

    The tables of RC34 to RC43 and RC51 to RC57 are read from the folder that UMOEA_DATA names, or else
    downloaded once.

    The slips of the organisers' code are kept: RC12 has a power of 22, one wire of RC30 is 0.0105 inch, RC31
    does not round its teeth, and the spacing in RC44 leaves out the last turbine. These differ from it:

    - Integers have whole bounds, and the solver rounds them, not the functions. The organisers give a binary
      variable [−0.51, 1.49], which can round to −1.
    - RC22 decides whether two planets can mesh for each point, not for a whole population.
    - RC24 is infeasible, with f = 10,000, where the links cannot meet. Their f there comes from a search
      among complex numbers. Elsewhere both search locally for the extremes of a force, and the entries' best
      design lies just where that would find the other, far lower, minimum.
    - RC30's seventh inequality is identically 0, where theirs is rounding noise of either sign.

    Best known values are the organisers', with these exceptions and cautions:

    - Their RC18, RC28 and RC30 come from older code, so these are the final code's. RC54 and RC56 have the
      optima of their linear programmes. RC51 has no feasible point.
    - Ten can be beaten (docs/results.md), and an entry reports less on RC22 and RC26. No entry reaches RC13
      (26887.42 at best) or RC24 (2.5437856).

    Args:
        name: in any letter case.

    Returns:
        The `Problem`.

    Raises:
        ValueError: for an unknown name.
        OSError: if its data files can be neither found nor fetched.
    """
    name = match_name(name, PROBLEMS, "CEC 2020 problem")
    paths = tuple(map(ARCHIVE.path, PROBLEMS[name].tables))
    return PROBLEMS[name]._replace(function=_function(name, paths)).problem(f"cec2020/{name}")
