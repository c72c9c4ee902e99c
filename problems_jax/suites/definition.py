"""What the suites share: the shape of a problem's values, and look-up by name and dimension."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from problems_jax.problem import Problem

EQ_TOL = 1e-4  # every suite counts |h| ≤ 1e-4 as met, and its best known values use that band

Outputs = tuple[Array, Array | None, Array | None]


class Definition(NamedTuple):
    """A problem with a fixed number of variables."""

    function: Callable[..., Outputs]  # of x, and of the contents of `tables`
    lower: Sequence[float]
    upper: Sequence[float]
    best_known: float | None
    description: str
    source: str
    integer: Sequence[bool] | None = None
    choices: dict[int, list[float]] | None = None
    tables: tuple[str, ...] = ()  # the data files that it needs

    def problem(self, name: str) -> Problem:
        lower, upper = np.array(self.lower, dtype=float), np.array(self.upper, dtype=float)
        integer = None if self.integer is None else np.array(self.integer)
        return Problem(
            self.function, lower, upper, integer=integer, choices=self.choices, eq_tol=EQ_TOL, name=name
        )


def values(f: Array, g: Sequence[Array] = (), h: Sequence[Array] = ()) -> Outputs:
    """(f, g, h) as a `Problem` takes it from one function; each constraint is a scalar or a vector."""
    return f, jnp.hstack(g) if g else None, jnp.hstack(h) if h else None


def like(x: Array, constants: ArrayLike) -> Array:
    """Constants in the precision of x, so that they do not widen it."""
    return jnp.asarray(constants, x.dtype)


def match_name(name: str, known: Iterable[str], kind: str) -> str:
    """The known name that equals `name` but for letter case."""
    spellings = {option.lower(): option for option in known}
    if not isinstance(name, str) or name.lower() not in spellings:
        raise ValueError(f"unknown {kind} {name!r}; choose from {', '.join(spellings.values())}")
    return spellings[name.lower()]


def check_dim(name: str, dim: int, dims: Sequence[int]) -> None:
    """Refuse a dimension at which the problem is not defined."""
    if not isinstance(dim, Integral) or dim not in dims:
        options = [*dims[:2], "…", dims[-1]] if len(dims) > 4 else dims
        raise ValueError(
            f"{name} has no dimension {dim!r}; it exists for dim = {', '.join(map(str, options))}"
        )
