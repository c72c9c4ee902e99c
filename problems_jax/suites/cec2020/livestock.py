"""Feed rations for cattle, RC51 to RC57. x holds kilograms of each feed; a table has a column for each."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.suites.cec2020.common import between, define
from problems_jax.suites.definition import Definition, Outputs, like, values


def _beef_ration(
    x: Array, feeds: np.ndarray, *, dry_matter: float, least: Sequence[float], most: Sequence[float]
) -> Outputs:
    """Cost of a ration with a set amount of dry matter, and seven measures within their ranges."""
    cost, dry, moisture, digestible, protein, calcium, phosphorus = like(x, feeds) @ x
    roughage = x[:17].sum()
    concentrates = x[33:].sum()
    measures = [
        protein,
        digestible,
        calcium,
        phosphorus,
        roughage / x.sum(),
        moisture / x.sum(),
        concentrates,
    ]
    g = between(jnp.stack(measures), like(x, least), like(x, most))
    return values(cost, g=[g], h=[dry - dry_matter])


def _dairy_ration(x: Array, feeds: np.ndarray, *, needs: Sequence[float]) -> Outputs:
    """Cost of a ration that meets six needs exactly."""
    price, *amino_acids, energy, calcium, phosphorus = feeds
    contents = np.stack([energy, *amino_acids[:2], calcium, phosphorus, np.sum(amino_acids, axis=0)])
    return values(like(x, price) @ x, h=[like(x, contents) @ x - like(x, needs)])


def _beef(
    case: int, best_known: float | None, dry_matter: float, least: Sequence[float], most: Sequence[float]
) -> Definition:
    return define(
        partial(_beef_ration, dry_matter=dry_matter, least=least, most=most),
        [0] * 59,
        [10] * 59,
        best_known,
        f"Cost of feeding beef cattle, case {case}; 14 inequalities, 1 equality"
        + (", no feasible point" if best_known is None else ""),
        tables=("FunctionRM_feed.txt",),
    )


def _dairy(case: int, best_known: float, needs: Sequence[float]) -> Definition:
    return define(
        partial(_dairy_ration, needs=needs),
        [0] * 64,
        [10] * 64,
        best_known,
        f"Cost of feeding dairy cattle, case {case}; 6 equalities",
        tables=("FunctionRM_dairy.txt",),
    )


PROBLEMS = {
    "RC51": _beef(
        1,
        None,
        dry_matter=6.9,
        least=[1.09, 4.87, 0.043, 0.023, 0.295, 0.3, 9.2],
        most=[2.17, 5.2, 0.086, 0.046, 0.36, 0.4712, 11.5],
    ),
    "RC52": _beef(
        2,
        3348.9821493,
        dry_matter=9.8,
        least=[1.28, 7.3, 0.005, 0.031, 0.2, 0.3, 9.8],
        most=[2.56, 7.81, 0.094, 0.062, 0.24, 0.4, 16.4],
    ),
    "RC53": _beef(
        3,
        4997.606929,
        dry_matter=8.7,
        least=[1.17, 6.94, 0.038, 0.034, 0.085, 0.25, 11.6],
        most=[2.34, 7.43, 0.076, 0.068, 0.111, 0.4, 14.5],
    ),
    "RC54": _beef(
        4,
        4240.543893,
        dry_matter=5.6,
        least=[0.56, 3.23, 0.018, 0.0116, 0.25, 0.3, 7.47],
        most=[1.12, 3.46, 0.036, 0.04, 0.9, 0.4384, 9.34],
    ),
    "RC55": _dairy(1, 6696.4145128, needs=[25.67, 0.0218, 0.062, 0.034, 0.021, 0.999]),
    "RC56": _dairy(2, 14746.501557, needs=[65.24, 0.066, 0.159, 0.103, 0.052, 2.644]),
    "RC57": _dairy(3, 3213.2917019, needs=[30.05, 0.0259, 0.077, 0.096, 0.025, 1.214]),
}
