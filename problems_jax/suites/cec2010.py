"""The 18 scalable constrained problems of CEC 2010, by R. Mallipeddi and P. N. Suganthan.

Each is a function of z = x − shift and, where the problem has a matrix, of y = z·M.
"""

import json
import math
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.problem import Problem
from problems_jax.suites.definition import EQ_TOL, Outputs, check_dim, match_name, values
from problems_jax.suites.elementary import cos, root, sin
from problems_jax.suites.landscapes import curve, griewank, rosenbrock, steps

SOURCE = "Mallipeddi and Suganthan, CEC 2010 constrained suite"


def _rastrigin(v: Array) -> Array:
    return jnp.mean(v**2 - 10 * cos(2 * math.pi * v) + 10)


def _sine_wave(v: Array, frequency: float = 1) -> Array:
    return jnp.sum(v * sin(frequency * root(v)))


def _cosine_wave(v: Array, frequency: float = 1) -> Array:
    return jnp.sum(v * cos(frequency * root(v)))


def _c01(z: Array, _: Array) -> Outputs:
    squares = cos(z) ** 2
    weights = jnp.arange(1, z.size + 1, dtype=z.dtype)
    f = -jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares)) / jnp.sqrt(jnp.sum(weights * z**2))
    return values(f, g=[0.75 - jnp.prod(z), jnp.sum(z) - 7.5 * z.size])


def _c02(z: Array, _: Array) -> Outputs:
    rastrigin = _rastrigin(z)
    return values(jnp.max(z), g=[10 - rastrigin, rastrigin - 15], h=[_rastrigin(z - 0.5) - 20])


def _c03(z: Array, _: Array) -> Outputs:
    return values(rosenbrock(z), h=[steps(z)])


def _c04(z: Array, _: Array) -> Outputs:
    half = z.size // 2
    return values(jnp.max(z), h=[_cosine_wave(z) / z.size, steps(z[:half]), curve(z[half:]), jnp.sum(z)])


def _c05_c06(z: Array, y: Array) -> Outputs:
    return values(jnp.max(z), h=[-_sine_wave(y) / y.size, -_cosine_wave(y, 0.5) / y.size])


def _c07_c08(z: Array, y: Array) -> Outputs:
    g = 0.5 - jnp.exp(-0.1 * root(jnp.mean(y**2))) - 3 * jnp.exp(jnp.mean(cos(0.1 * y))) + math.e
    return values(rosenbrock(z + 1), g=[g])


def _c09_c10(z: Array, y: Array) -> Outputs:
    return values(rosenbrock(z + 1), h=[_sine_wave(y)])


def _c11(z: Array, y: Array) -> Outputs:
    return values(-_cosine_wave(y, 2) / y.size, h=[rosenbrock(z + 1)])


def _c12(z: Array, _: Array) -> Outputs:
    return values(_sine_wave(z), g=[jnp.sum(z - 100 * cos(0.1 * z) + 10)], h=[curve(z)])


def _c13(z: Array, _: Array) -> Outputs:
    g = [jnp.mean(z**2) / 100 - 50, 50 * jnp.mean(sin(math.pi / 50 * z)), 75 - 50 * griewank(z)]
    return values(-_sine_wave(z) / z.size, g)


def _c14_c15(z: Array, y: Array) -> Outputs:
    wave = _cosine_wave(y)
    return values(rosenbrock(z + 1), g=[-wave - y.size, wave - y.size, _sine_wave(y) - 10 * y.size])


def _c16(z: Array, _: Array) -> Outputs:
    wave = _sine_wave(z)
    return values(griewank(z), g=[jnp.sum(z**2 - 100 * cos(math.pi * z) + 10), jnp.prod(z)], h=[-wave, wave])


def _c17(z: Array, _: Array) -> Outputs:
    return values(steps(z), g=[jnp.prod(z), jnp.sum(z)], h=[_sine_wave(z, 4)])


def _c18(z: Array, _: Array) -> Outputs:
    wave = _sine_wave(z) / z.size
    return values(steps(z), g=[-wave], h=[wave])


class Cec2010Problem(NamedTuple):
    """One problem of the suite, at no dimension in particular."""

    function: Callable[[Array, Array], Outputs]  # of z and y; y is z where there is no matrix
    box: tuple[float, float]
    description: str
    best_known: float | None = None  # given where it is the same at every dimension
    dims: tuple[int, ...] = tuple(range(2, 31))
    pivot: float = 0.0  # y = (z + pivot)·M − pivot


_MATRIX_DIMS = (10, 30)
_EVEN_DIMS = tuple(range(2, 31, 2))

PROBLEMS = {
    "C01": Cec2010Problem(_c01, (0, 10), "Bump function; 2 inequalities"),
    "C02": Cec2010Problem(_c02, (-5.12, 5.12), "Largest coordinate; 2 inequalities, 1 equality"),
    "C03": Cec2010Problem(_c03, (-1000, 1000), "Rosenbrock; 1 equality", 0.0),
    "C04": Cec2010Problem(_c04, (-50, 50), "Largest coordinate; 4 equalities", dims=_EVEN_DIMS),
    "C05": Cec2010Problem(_c05_c06, (-600, 600), "Largest coordinate; 2 equalities"),
    "C06": Cec2010Problem(
        _c05_c06,
        (-600, 600),
        "Largest coordinate; 2 rotated equalities",
        dims=_MATRIX_DIMS,
        pivot=483.6106156535,
    ),
    "C07": Cec2010Problem(_c07_c08, (-140, 140), "Rosenbrock; 1 inequality", 0.0),
    "C08": Cec2010Problem(_c07_c08, (-140, 140), "Rosenbrock; 1 transformed inequality", 0.0, _MATRIX_DIMS),
    "C09": Cec2010Problem(_c09_c10, (-500, 500), "Rosenbrock; 1 equality", 0.0),
    "C10": Cec2010Problem(_c09_c10, (-500, 500), "Rosenbrock; 1 rotated equality", 0.0, _MATRIX_DIMS),
    "C11": Cec2010Problem(_c11, (-100, 100), "Rotated cosine wave; 1 equality", dims=_MATRIX_DIMS),
    "C12": Cec2010Problem(_c12, (-1000, 1000), "Sine wave; 1 inequality, 1 equality"),
    "C13": Cec2010Problem(_c13, (-500, 500), "Sine wave; 3 inequalities"),
    "C14": Cec2010Problem(_c14_c15, (-1000, 1000), "Rosenbrock; 3 inequalities", 0.0),
    "C15": Cec2010Problem(
        _c14_c15, (-1000, 1000), "Rosenbrock; 3 transformed inequalities", 0.0, _MATRIX_DIMS
    ),
    "C16": Cec2010Problem(_c16, (-10, 10), "Griewank; 2 inequalities, 2 equalities", 0.0),
    "C17": Cec2010Problem(_c17, (-10, 10), "Squared steps; 2 inequalities, 1 equality", 0.0),
    "C18": Cec2010Problem(_c18, (-50, 50), "Squared steps; 1 inequality, 1 equality", 0.0),
}


@cache
def _constants() -> dict[str, dict[str, list]]:
    return json.loads((files("problems_jax.suites") / "data" / "cec2010_constants.json").read_bytes())


@cache  # JAX keys compiled code on a function's identity
def _function(name: str, dim: int) -> Callable[[Array], Outputs]:
    definition, constants = PROBLEMS[name], _constants()[name]
    shift = np.array(constants["shift"][:dim])
    matrix = np.array(constants[f"rotation_{dim}"]) if f"rotation_{dim}" in constants else None

    def function(x: Array) -> Outputs:
        z = x - jnp.asarray(shift, x.dtype)
        if matrix is None:
            return definition.function(z, z)
        y = jnp.matmul(z + definition.pivot, jnp.asarray(matrix, x.dtype), precision="highest")
        return definition.function(z, y - definition.pivot)

    return function


def cec2010(name: str, dim: int = 10) -> Problem:
    """A problem of the CEC 2010 constrained suite, "C01" to "C18", with `dim` variables.

    C06, C08, C10, C11 and C15 exist for 10 and 30 variables; the others for 2 to 30 (C04: an even number).
    The matrices of C08 and C15 are not orthogonal.

    Args:
        name: in any letter case.
        dim: the number of variables.

    Returns:
        The `Problem`.

    Raises:
        ValueError: for an unknown name or dimension.
    """
    name = match_name(name, PROBLEMS, "CEC 2010 problem")
    check_dim(f"cec2010/{name}", dim, PROBLEMS[name].dims)
    lower, upper = (np.full(dim, bound, dtype=float) for bound in PROBLEMS[name].box)
    return Problem(_function(name, int(dim)), lower, upper, eq_tol=EQ_TOL, name=f"cec2010/{name}")
