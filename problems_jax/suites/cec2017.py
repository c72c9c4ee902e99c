"""The 28 scalable constrained problems of CEC 2017, by G. Wu, R. Mallipeddi and P. N. Suganthan.

The formulas follow the organisers' code of September 2024. Each problem is a function of z = x − shift, and
of z under each of its matrices.
"""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.problem import Problem
from problems_jax.suites.archive import DataArchive
from problems_jax.suites.definition import EQ_TOL, Outputs, check_dim, like, match_name, values
from problems_jax.suites.elementary import cos, root, sin
from problems_jax.suites.landscapes import curve, griewank, rosenbrock, steps

SOURCE = "Wu, Mallipeddi and Suganthan, CEC 2017 constrained suite"
DIMS = (10, 30, 50, 100)

_SHARED_FILE = "ShiftAndRotation.mat"
ARCHIVE = DataArchive(
    suite="cec2017",
    url="https://raw.githubusercontent.com/P-N-Suganthan/CEC2017/"
    "a8426383a5afd171ca0474d02c9eb030518e0344/CEC2017%20Matlab-Sept-2024.zip",
    sha256="5188e0c57a221bec82c7326b0e22cf1524c997e59d5291a04ff309c9f609d8dd",
    folder="CEC2017 Matlab-Sept-2024/CEC2017 Pure Matlab",
    files=(*(f"Function{number}.mat" for number in range(1, 12)), _SHARED_FILE),
)


def _partial_sums(v: Array) -> Array:
    """Schwefel's problem 1.2."""
    return jnp.sum(jnp.matmul(v, like(v, np.tri(v.size).T), precision="highest") ** 2)


def _rippled_bowl(v: Array, depth: float, frequency: float, offset: float) -> Array:
    return jnp.sum(v**2 - depth * cos(frequency * v) + offset)


def _rastrigin(v: Array) -> Array:
    return _rippled_bowl(v, 10, 2 * math.pi, 10)


def _wide_ripples(v: Array) -> Array:
    return _rippled_bowl(v, 5000, math.pi / 10, -4000)


def _pair_radii(v: Array) -> Array:
    """The length of each pair of neighbours; the last coordinate is paired with the first."""
    return root(v**2 + jnp.roll(v, -1) ** 2)


def _c01(z: Array) -> Outputs:
    return values(_partial_sums(z), g=[_wide_ripples(z)])


def _c02(z: Array, y: Array) -> Outputs:
    return values(_partial_sums(z), g=[_wide_ripples(y)])


def _c03(z: Array) -> Outputs:
    return values(_partial_sums(z), g=[_wide_ripples(z)], h=[-jnp.sum(z * sin(math.pi / 10 * z))])


def _c04(z: Array) -> Outputs:
    return values(_rastrigin(z), g=[-jnp.sum(z * sin(2 * z)), jnp.sum(z * sin(z))])


def _c05(z: Array, *transformed: Array) -> Outputs:
    return values(rosenbrock(z), g=[_rippled_bowl(y, 50, 2 * math.pi, -40) for y in transformed])


def _c06(z: Array) -> Outputs:
    chirp = sin(2 * root(z))
    waves = [-sin(z), sin(math.pi * z), -cos(z), cos(math.pi * z), chirp, -chirp]
    return values(_rastrigin(z), h=[jnp.sum(z * wave) for wave in waves])


def _c07(z: Array) -> Outputs:
    ramp = jnp.sum(z - 100 * cos(z / 2) + 100)
    return values(jnp.sum(z * sin(z)), h=[ramp, -ramp])


def _c08(z: Array) -> Outputs:
    return values(jnp.max(z), h=[_partial_sums(z[::2]), _partial_sums(z[1::2])])


def _c09(z: Array) -> Outputs:
    return values(jnp.max(z), g=[jnp.prod(z[1::2])], h=[curve(z[::2])])


def _c10(z: Array) -> Outputs:
    return values(jnp.max(z), h=[_partial_sums(z), steps(z)])


def _c11(z: Array) -> Outputs:
    return values(jnp.sum(z), g=[jnp.prod(z)], h=[steps(z)])


def _c12(z: Array) -> Outputs:
    return values(_rastrigin(z), g=[4 - jnp.sum(jnp.abs(z)), jnp.sum(z**2) - 4])


def _c13(z: Array) -> Outputs:
    return values(rosenbrock(z), g=[_rastrigin(z) - 100, jnp.sum(z) - 2 * z.size, 5 - jnp.sum(z)])


def _c14(z: Array) -> Outputs:
    ackley = 20 + math.e - 20 * jnp.exp(-0.2 * root(jnp.mean(z**2))) - jnp.exp(jnp.mean(cos(2 * math.pi * z)))
    return values(ackley, g=[jnp.sum(z[1:] ** 2) + 1 - jnp.abs(z[0])], h=[jnp.sum(z**2) - 4])


def _c15(z: Array) -> Outputs:
    f = jnp.max(jnp.abs(z))
    return values(f, g=[jnp.sum(z**2) - 100 * z.size], h=[cos(f) + sin(f)])


def _c16(z: Array) -> Outputs:
    f = jnp.sum(jnp.abs(z))
    wave = cos(f) + sin(f)
    return values(f, g=[jnp.sum(z**2) - 100 * z.size], h=[wave**2 - jnp.exp(wave) - 1 + math.e])


def _c17(z: Array) -> Outputs:
    squares = jnp.sum(z**2)
    dominant = jnp.sign(jnp.abs(z) - (squares - z**2) - 1)
    return values(griewank(z), g=[1 - jnp.sum(dominant)], h=[squares - 4 * z.size])


def _c18(z: Array) -> Outputs:
    size = jnp.abs(z)
    stepped = jnp.where(size < 0.5, size, jnp.floor(2 * size + 0.5) / 2)  # Rastrigin's function is even
    g = [1 - jnp.sum(size), jnp.sum(z**2) - 100 * z.size]
    return values(_rastrigin(stepped), g, h=[100 * curve(z) + jnp.prod(sin(math.pi * (z - 1)) ** 2)])


def _c19(z: Array) -> Outputs:
    g = [
        10 * (z.size - 1) * math.exp(5) - 10 * jnp.sum(jnp.exp(-0.2 * _pair_radii(z)[:-1])),
        jnp.sum(sin(2 * z) ** 2) - z.size / 2,
    ]
    return values(jnp.sum(root(z) + 2 * jnp.sin(z**3)), g)  # z³ is beyond the range of the fast sine


def _c20(z: Array) -> Outputs:
    radii = _pair_radii(z)
    schaffer = jnp.sum(0.5 + (sin(radii) ** 2 - 0.5) / (1 + radii / 1000) ** 2)
    wave = cos(jnp.sum(z))
    return values(schaffer, g=[wave**2 - wave / 4 - 1 / 8, jnp.exp(wave) - math.exp(1 / 4)])


class Cec2017Problem(NamedTuple):
    """One problem of the suite, at no dimension in particular."""

    function: Callable[..., Outputs]
    bound: float  # the box is ±bound
    description: str
    best_known: float | None = None  # given where it is the same at every dimension
    matrices: tuple[str, ...] = ()  # their names in the data file
    dims: tuple[int, ...] = DIMS


def _transformed(plain: Cec2017Problem) -> Cec2017Problem:
    return plain._replace(
        function=lambda _, y: plain.function(y),
        description=plain.description.replace(";", ", transformed;"),
        matrices=("M",),
    )


PROBLEMS = {
    "C01": Cec2017Problem(_c01, 100, "Squared partial sums; 1 inequality", 0.0),
    "C02": Cec2017Problem(_c02, 100, "Squared partial sums; 1 transformed inequality", 0.0, ("M",)),
    "C03": Cec2017Problem(_c03, 100, "Squared partial sums; 1 inequality, 1 equality", 0.0),
    "C04": Cec2017Problem(_c04, 10, "Rastrigin; 2 inequalities", 0.0),
    "C05": Cec2017Problem(_c05, 10, "Rosenbrock; 2 transformed inequalities", 0.0, ("M1", "M2")),
    "C06": Cec2017Problem(_c06, 20, "Rastrigin; 6 equalities", 0.0),
    "C07": Cec2017Problem(_c07, 50, "Sine wave; 2 equalities"),
    "C08": Cec2017Problem(_c08, 100, "Largest coordinate; 2 equalities"),
    "C09": Cec2017Problem(_c09, 10, "Largest coordinate; 1 inequality, 1 equality"),
    "C10": Cec2017Problem(_c10, 100, "Largest coordinate; 2 equalities"),
    "C11": Cec2017Problem(_c11, 100, "Sum; 1 inequality, 1 equality"),
    "C12": Cec2017Problem(_c12, 100, "Rastrigin; 2 inequalities"),
    "C13": Cec2017Problem(_c13, 100, "Rosenbrock; 3 inequalities", 0.0),
    "C14": Cec2017Problem(_c14, 100, "Ackley; 1 inequality, 1 equality"),
    "C15": Cec2017Problem(_c15, 100, "Largest magnitude; 1 inequality, 1 equality"),
    "C16": Cec2017Problem(_c16, 100, "Sum of magnitudes; 1 inequality, 1 equality", 0.0),
    "C17": Cec2017Problem(_c17, 100, "Griewank; 1 inequality, 1 equality, no feasible point"),
    "C18": Cec2017Problem(_c18, 100, "Stepped Rastrigin; 2 inequalities, 1 equality"),
    "C19": Cec2017Problem(_c19, 50, "Roots and sines; 2 inequalities, no feasible point"),
    "C20": Cec2017Problem(_c20, 100, "Schaffer; 2 inequalities"),
}
PROBLEMS |= {f"C{number + 9}": _transformed(PROBLEMS[f"C{number}"]) for number in range(12, 20)}


@cache  # JAX keys compiled code on a function's identity
def _function(name: str, dim: int, path: Path) -> Callable[[Array], Outputs]:
    from scipy.io import loadmat  # slow to import

    definition = PROBLEMS[name]

    def parse(path: Path) -> list[np.ndarray]:
        stored = loadmat(path)
        matrices = [stored[f"{matrix}_{dim}"].reshape(dim, dim) for matrix in definition.matrices]
        return [stored["o"][0, :dim].reshape(dim), *matrices]

    shift, *matrices = ARCHIVE.read(path, parse)

    def function(x: Array) -> Outputs:
        z = x - like(x, shift)
        transformed = [jnp.matmul(z, like(x, matrix.T), precision="highest") for matrix in matrices]
        return definition.function(z, *transformed)

    return function


def cec2017(name: str, dim: int = 10) -> Problem:
    """A problem of the CEC 2017 constrained suite, "C01" to "C28", with 10, 30, 50 or 100 variables.

    The shifts and matrices are read from the folder that UMOEA_DATA names, or else downloaded once.

    - The organisers' code before September 2024 differs on C09, C15 and C24.
    - C21 to C28 are C12 to C19 under a matrix. No matrix of this suite is orthogonal.
    - On C17 and C26 the inequality is at least D − 1, which needs one dominant coordinate. On C19 and C28 the
      first is at least 10(D − 1)(e⁵ − 1), at the shift. The suite's violation is half of these.

    Args:
        name: in any letter case.
        dim: the number of variables.

    Returns:
        The `Problem`.

    Raises:
        ValueError: for an unknown name or dimension.
        OSError: if its data files can be neither found nor fetched.
    """
    name = match_name(name, PROBLEMS, "CEC 2017 problem")
    check_dim(f"cec2017/{name}", dim, DIMS)
    number = int(name[1:])
    path = ARCHIVE.path(f"Function{number}.mat" if number < 12 else _SHARED_FILE)
    upper = np.full(dim, PROBLEMS[name].bound, dtype=float)
    return Problem(_function(name, int(dim), path), -upper, upper, eq_tol=EQ_TOL, name=f"cec2017/{name}")
