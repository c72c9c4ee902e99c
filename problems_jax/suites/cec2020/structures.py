"""Structures: the trusses RC20 and RC27, and the plate RC33. The last two are finite-element models."""

import itertools
import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve, solve_triangular

from problems_jax.suites.cec2020.common import define, design
from problems_jax.suites.definition import Outputs, like, values

_JOINTS = 9.144 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are on the wall
_BARS = np.array([[2, 4], [0, 2], [3, 5], [1, 3], [2, 3], [0, 1], [3, 4], [2, 5], [1, 2], [0, 3]])


def _ten_bar_truss(area: Array) -> Outputs:
    """Mass of an aluminium truss whose three lowest natural frequencies are at least 7, 15 and 20 Hz."""
    young, density, joint_mass = 6.98e10, 2770, 454
    span = _JOINTS[_BARS[:, 1]] - _JOINTS[_BARS[:, 0]]
    length = np.linalg.norm(span, axis=1)
    ends = np.eye(6)[_BARS][..., :4]  # bar, end, free joint

    # Each bar's share of the two matrices, for a unit of area.
    stretch = np.einsum("bj,bd->bjd", ends[:, 1] - ends[:, 0], span / length[:, None]).reshape(10, 8)
    unit_stiffness = np.einsum("b,bi,bj->bij", young / length, stretch, stretch)
    coupling = np.einsum("b,bei,ef,bfj->bij", density * length / 6, ends, [[2, 1], [1, 2]], ends)
    stiffness = jnp.tensordot(area, like(area, unit_stiffness), 1)
    mass = jnp.tensordot(area, like(area, np.kron(coupling, np.eye(2))), 1) + like(
        area, joint_mass * np.eye(8)
    )

    # K·v = ω²·M·v becomes a symmetric eigenproblem through M = L·Lᵀ.
    factor = jnp.linalg.cholesky(mass)
    reduced = solve_triangular(factor, solve_triangular(factor, stiffness, lower=True).T, lower=True)
    frequency = jnp.sqrt(jnp.linalg.eigvalsh(reduced)[:3]) / (2 * math.pi)
    return values(area @ like(area, density * length), g=[like(area, [7, 15, 20]) / frequency - 1])


_COLUMNS, _ROWS = 3, 10
_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
_CELLS = np.array(list(np.ndindex(_COLUMNS, _ROWS)))


@cache
def _cell_stiffness() -> np.ndarray:
    """The 8 × 8 stiffness of a square bilinear element in plane stress, by Gauss quadrature."""
    young, poisson = 206e6, 0.3
    elasticity = (
        young / (1 - poisson**2) * np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]])
    )
    signs = 2 * _CORNERS - 1
    stiffness = np.zeros((8, 8))
    for point in itertools.product([-(3**-0.5), 3**-0.5], repeat=2):
        slopes = signs * (1 + signs * point)[:, ::-1] / 4  # of each corner's shape function
        strain = np.stack([slopes * [1, 0], slopes * [0, 1], slopes[:, ::-1]]).reshape(3, 8)
        stiffness += strain.T @ elasticity @ strain
    return stiffness


def _cantilever_plate(density: Array) -> Outputs:
    """Compliance of a plate of 3 × 10 cells, clamped on one side and loaded at a far corner.

    The constraints are the compliance's smoothed slopes, which are never positive.
    """
    nodes = (_CELLS[:, None] + _CORNERS) @ [_ROWS + 1, 1]
    freedoms = (2 * nodes[..., None] + [0, 1]).reshape(-1, 8)
    size = freedoms.max() + 1
    clamped = 2 * (_ROWS + 1)
    cell = like(density, _cell_stiffness())

    stiffness = jnp.zeros((size, size), density.dtype)
    stiffness = stiffness.at[freedoms[:, :, None], freedoms[:, None]].add(density[:, None, None] ** 3 * cell)
    load = like(density, -1e4 * np.eye(size - clamped)[-1])
    displacement = jnp.pad(solve(stiffness[clamped:, clamped:], load, assume_a="pos"), (clamped, 0))[freedoms]
    compliance = density**3 * jnp.sum(displacement @ cell * displacement, axis=1)

    nearness = np.maximum(0, 1.5 - np.linalg.norm(_CELLS[:, None] - _CELLS, axis=-1))
    smoothing = like(density, nearness / nearness.sum(axis=1, keepdims=True))
    return values(compliance.sum(), g=[-3 * (smoothing @ compliance) / density])


PROBLEMS = {
    "RC20": design("three_bar_truss"),
    "RC27": define(
        _ten_bar_truss, [6.45e-5] * 10, [5e-3] * 10, 524.45076066, "Mass of a ten-bar truss; 3 inequalities"
    ),
    "RC33": define(
        _cantilever_plate, [0.001] * 30, [1] * 30, 2.639346497, "Topology of a plate; 30 inequalities"
    ),
}
