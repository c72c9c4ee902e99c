"""What the families share: the credit, the organisers' tables, and two ways to write a model down."""

from collections.abc import Callable, Container, Sequence

import jax.numpy as jnp
from jax import Array

from problems_jax.suites import engineering
from problems_jax.suites.archive import DataArchive
from problems_jax.suites.definition import Definition, Outputs, like

SOURCE = "Kumar, Wu, Ali, Mallipeddi, Suganthan and Das, CEC 2020 real-world constrained suite"

TABLE_SHAPES: dict[str, tuple[int, ...]] = {
    **{f"Function{grid}_{part}.txt": (30, 30) for grid in ("PS1", "PS11") for part in "GB"},
    **{f"Function{grid}_{part}.txt": (30,) for grid in ("PS1", "PS11") for part in "PQ"},
    **{f"FunctionPS2_{part}.txt": (38, 38) for part in "GB"},
    **{f"FunctionPS2_{part}.txt": (38, 6) for part in "PQ"},
    "FunctionPS14_linedata.txt": (37, 6),
    "FunctionRM_feed.txt": (7, 59),
    "FunctionRM_dairy.txt": (14, 64),
}
ARCHIVE = DataArchive(
    suite="cec2020",
    url="https://raw.githubusercontent.com/P-N-Suganthan/2020-RW-Constrained-Optimisation/"
    "a148874a233f9fb8fa82fdae3b5739d1bba7020d/SOFTWARE.zip",
    sha256="ad5f679d6cf46e690fce27f0e5cd79fdceb3aa4323948adb1b65e4863ed9b825",
    folder="Software/CEC2020/input data",
    files=tuple(TABLE_SHAPES),
)


def define(
    function: Callable[..., Outputs],
    lower: Sequence[float],
    upper: Sequence[float],
    best_known: float | None,
    description: str,
    *,
    integer: Container[int] = (),
    tables: tuple[str, ...] = (),
) -> Definition:
    """A problem of this suite. `integer` holds positions in x."""
    mask = [position in integer for position in range(len(lower))]
    return Definition(function, lower, upper, best_known, description, SOURCE, mask, tables=tables)


def design(name: str) -> Definition:
    """An engineering design that this suite has in the same form."""
    return engineering.PROBLEMS[name]._replace(source=SOURCE)


def pick(options: Sequence[float], number: Array) -> Array:
    """The option that an integer variable stands for, counting from 1."""
    return jnp.take(like(number, options), jnp.round(number).astype(jnp.int32) - 1, mode="clip")


def between(value: Array, low: Array | float, high: Array | float) -> Array:
    """low ≤ value ≤ high as inequalities: for each value its lower limit, then its upper."""
    return jnp.stack([low - value, value - high], axis=-1).ravel()
