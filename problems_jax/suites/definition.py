"""What the suites share: the shape of a problem's values, and look-up by name and dimension."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.problem import Problem

EQ_TOL = 1e-4  # every suite counts |h| ≤ 1e-4 as met, and its best known values use that band

Values = tuple[Array, Array | None, Array | None]


class Definition(NamedTuple):
    """A problem with a fixed number of variables."""

    function: Callable[[Array], Values]
    lower: Sequence[float]
    upper: Sequence[float]
    best_known: float | None
    description: str
    source: str
    integer: Sequence[bool] | None = None
    choices: dict[int, list[float]] | None = None

    def problem(self, name: str) -> Problem:
        lower, upper = np.array(self.lower, dtype=float), np.array(self.upper, dtype=float)
        integer = None if self.integer is None else np.array(self.integer)
        return Problem(
            self.function, lower, upper, integer=integer, choices=self.choices, eq_tol=EQ_TOL, name=name
        )


def values(f: Array, g: Sequence[Array] = (), h: Sequence[Array] = ()) -> Values:
    """(f, g, h) as a `Problem` takes it from one function; each constraint is a scalar or a vector."""
    return f, jnp.hstack(g) if g else None, jnp.hstack(h) if h else None


def match_name(name: str, known: Iterable[str], kind: str) -> str:
    """The known name that equals `name` but for letter case."""
    spellings = {option.lower(): option for option in known}
    if not isinstance(name, str) or name.lower() not in spellings:
        raise ValueError(f"unknown {kind} {name!r}; choose from {', '.join(spellings.values())}")
    return spellings[name.lower()]


def check_dim(name: str, dim: int, dims: Sequence[int]) -> None:
    """Refuse a dimension at which the problem is not defined."""
    if not isinstance(dim, Integral) or dim not in dims:
        options = [*dims[:2], "…", dims[-1]] if len(dims) > 3 else dims
        raise ValueError(
            f"{name} has no dimension {dim!r}; it exists for dim = {', '.join(map(str, options))}"
        )
