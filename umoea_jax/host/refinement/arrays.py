"""Names for the arrays of the search on the host, and their products."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Vector: TypeAlias = Float[np.ndarray, " _"]
Matrix: TypeAlias = Float[np.ndarray, "_ _"]
HostMask: TypeAlias = Bool[np.ndarray, " _"]


def times(matrix: Matrix, vector: Vector) -> Vector:
    """The product without BLAS, whose threads would crowd the other runs and decide the last bits."""
    return np.einsum("ij,j->i", matrix, vector)


def dot(left: Vector, right: Vector) -> float:
    return float(np.einsum("i,i->", left, right))


def largest(vector: Vector) -> float:
    """The largest size of an entry; 0 if there is none."""
    return float(np.abs(vector).max(initial=0.0))
