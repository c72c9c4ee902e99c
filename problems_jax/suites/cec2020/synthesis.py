"""Process synthesis and design, RC08 to RC14: small mixed-integer models.

Where a model comes with no physical story, x are its continuous variables and y its integers.
"""

import jax.numpy as jnp
from jax import Array

from problems_jax.suites.cec2020.common import define
from problems_jax.suites.definition import Outputs, like, values


def _one_unit(variables: Array) -> Outputs:
    x, y = variables
    return values(2 * x + y, g=[1.25 - x**2 - y, x + y - 1.6])


def _synthesis_and_design(variables: Array) -> Outputs:
    x1, x2, y = variables
    return values(2 * x1 + x2 - y, g=[x2 - x1 + y], h=[x1 - 2 * jnp.exp(-x2)])


def _flow_sheet(variables: Array) -> Outputs:
    x1, x2, y = variables
    g = [-jnp.exp(x1 - 0.2) - x2, x2 + 1.1 * y + 1, x1 - y - 0.2]
    return values(5 * (x1 - 0.5) ** 2 - 0.7 * y + 0.8, g)


def _two_reactors(x: Array) -> Outputs:
    """Cost of making 10 units of product in one of two reactors."""
    feed, volume, built = x[:6].reshape(3, 2)
    total_feed = x[6]
    product = like(x, [0.9, 0.8]) * (1 - jnp.exp(-like(x, [0.5, 0.4]) * volume)) * feed
    cost = jnp.sum(like(x, [7.5, 5.5]) * built + like(x, [7, 6]) * volume) + 5 * total_feed
    h = [built.sum() - 1, product.sum() - 10, feed.sum() - total_feed, jnp.sum(product * built) - 10]
    return values(cost, g=[volume - 10 * built, feed - 20 * built], h=h)


def _four_units(variables: Array) -> Outputs:
    x, y = jnp.split(variables, [3])
    # The organisers have the power 22 where the original model has 2.
    f = jnp.sum((y[:3] - 1) ** 2) - jnp.log(y[3] + 1) + (x[0] - 1) ** 22 + (x[1] - 2) ** 2 + (x[2] - 3) ** 2
    g = [
        x.sum() + y[:3].sum() - 5,
        y[2] ** 2 + jnp.sum(x**2) - 5.5,
        x + y[:3] - like(x, [1.2, 1.8, 2.5]),
        x[0] + y[3] - 1.2,
        y[1:3] ** 2 + x[1:] ** 2 - like(x, [1.64, 4.25]),
        y[1] ** 2 + x[2] ** 2 - 4.64,
    ]
    return values(f, g)


def _process_design(variables: Array) -> Outputs:
    """A mixed-integer relative of Himmelblau's problem, RC32."""
    x1, x2, x3, y1, y2 = variables
    g = [
        85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * y1**2 * x3 - 92,
        80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * x2 + 0.0021813 * x1**2 - 110,
        9.300961 + 0.0047026 * y1 * x2 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2 - 25,
    ]
    return values(40792.141 - 5.357854 * x1**2 - 0.835689 * y1 * x3 - 37.29329 * y1, g)


def _batch_plant(x: Array) -> Outputs:
    """Cost of the vessels in three stages through which two products pass in batches."""
    vessels, volume, cycle_time, batch = jnp.split(x, [3, 6, 8])
    size_factor = like(x, [[2, 3, 4], [4, 6, 3]])  # product, stage
    hours = like(x, [[8, 20, 8], [16, 4, 4]])
    demand = like(x, [40000, 20000])
    g = [
        jnp.sum(demand * cycle_time / batch) - 6000,
        batch @ size_factor - volume,
        (hours - jnp.outer(cycle_time, vessels)).ravel(),
    ]
    return values(250 * jnp.sum(vessels * volume**0.6), g)


PROBLEMS = {
    "RC08": define(_one_unit, [0, 0], [1.6, 1], 2.0, "Process synthesis; 2 inequalities", integer=[1]),
    "RC09": define(
        _synthesis_and_design,
        [0.5, 0.5, 0],
        [1.4, 1.4, 1],
        2.557654574,
        "Process synthesis and design; 1 inequality, 1 equality",
        integer=[2],
    ),
    "RC10": define(
        _flow_sheet, [0.2, -2.22554, 0], [1, -1, 1], 1.0765430833, "Flow sheet; 3 inequalities", integer=[2]
    ),
    "RC11": define(
        _two_reactors,
        [0] * 7,
        [20, 20, 10, 10, 1, 1, 40],
        99.238463653,
        "Choice between two reactors; 4 inequalities, 4 equalities",
        integer=[4, 5],
    ),
    "RC12": define(
        _four_units,
        [0] * 7,
        [100] * 3 + [1] * 4,
        2.9248305537,
        "Process synthesis with four units; 9 inequalities",
        integer=range(3, 7),
    ),
    "RC13": define(
        _process_design,
        [27, 27, 27, 78, 33],
        [45, 45, 45, 102, 45],
        26887.0,
        "Process design; 3 inequalities",
        integer=[3, 4],
    ),
    "RC14": define(
        _batch_plant,
        [1, 1, 1, 250, 250, 250, 6, 4, 40, 10],
        [3, 3, 3, 2500, 2500, 2500, 20, 16, 700, 450],
        53638.942722,
        "Cost of a batch plant; 10 inequalities",
        integer=range(3),
    ),
}
