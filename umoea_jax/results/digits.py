"""Points as the columns of a table, with as many digits as their ranges call for."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from problems_jax.variables import Variables
from umoea_jax.results.table import Precise
from umoea_jax.support.bounds import is_wide

_MOST_WITHOUT_A_RANGE = 1e4  # four more digits, which still tell one Unix time from the next


def point_columns(
    variables: Variables,
    lower: ArrayLike,
    upper: ArrayLike,
    points: Float[np.ndarray, "n D"],
    taken: Iterable[str] = (),
) -> dict[str, list[Any]]:
    """The points by variable. A date gets a digit more for each that all the dates in its range share."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    most = np.abs(np.nan_to_num(points, posinf=0, neginf=0)).max(0, initial=0).astype(float)
    with np.errstate(all="ignore"):
        ratios = most / (upper - lower)
        ratios = np.where(is_wide(lower, upper), np.minimum(most / 1000, _MOST_WITHOUT_A_RANGE), ratios)
    leading = np.log10(np.nan_to_num(ratios, posinf=0).clip(1)).astype(int)
    columns = variables.columns(points, taken)
    for name, count in zip(columns, leading[list(variables.as_written)].tolist(), strict=True):
        if count:
            columns[name] = [Precise(v, count) if isinstance(v, float) else v for v in columns[name]]
    return columns
