"""Industrial chemical processes, RC01 to RC07."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from problems_jax.suites.cec2020.common import define, design
from problems_jax.suites.definition import Outputs, like, values

_HEAT_CAPACITY = 1e4  # of every stream, for each degree


def _log_gap(temperature_gap: Array) -> Array:
    return jnp.log(jnp.abs(temperature_gap) + 1e-8)


def _two_exchangers(x: Array) -> Outputs:
    """Cost of two heat exchangers that warm one stream. A `mean` is a log-mean temperature difference."""
    area1, area2, duty1, mean1, duty2, mean2, between, hot_out1, hot_out2 = x
    h = [
        200 * area1 * mean1 - duty1,
        200 * area2 * mean2 - duty2,
        duty1 - _HEAT_CAPACITY * (between - 100),
        duty2 - _HEAT_CAPACITY * (300 - between),
        duty1 - _HEAT_CAPACITY * (600 - hot_out1),
        duty2 - _HEAT_CAPACITY * (900 - hot_out2),
        mean1 * (_log_gap(hot_out1 - 100) - _log_gap(600 - between)) - hot_out1 + between + 500,
        mean2 * (_log_gap(hot_out2 - between) - math.log(600)) - hot_out2 + between + 600,
    ]
    return values(35 * (area1**0.6 + area2**0.6), h=h)


def _three_exchangers(x: Array) -> Outputs:
    """Cost of three heat exchangers in series that warm a stream from 100 to 500 degrees."""
    duty, mean, between, hot_out = jnp.split(x, [3, 6, 8])
    cold_in = jnp.append(100, between)
    cold_out = jnp.append(between, 500)
    hot_in = like(x, [300, 400, 600])
    area = duty / (like(x, [120, 80, 40]) * mean)

    cold_end = hot_out - cold_in
    hot_end = hot_in - cold_out
    log_ratio = _log_gap(cold_end) - jnp.append(_log_gap(hot_end[:2]), math.log(100))
    h = [
        duty - _HEAT_CAPACITY * (cold_out - cold_in),
        duty - _HEAT_CAPACITY * (hot_in - hot_out),
        mean * log_ratio - (cold_end - hot_end),
    ]
    return values(jnp.sum(area**0.6), h=h)


def _alkylation(x: Array) -> Outputs:
    """Profit of an alkylation unit, with its sign as in the organisers' code. The limits are regressions."""
    olefin, acid, alkylate, strength, octane, ratio, performance = x
    profit = 0.063 * alkylate * octane - olefin * (1.715 + 0.035 * ratio) - 4.0565 * alkylate - 10 * acid
    g = [
        olefin * (0.0059553571 * ratio**2 - 0.1175625 * ratio - 1) + 0.88392857 * alkylate,
        olefin * (1.1088 + 0.1303533 * ratio - 0.0066033 * ratio**2) - alkylate,
        6.66173269 * ratio**2 - 191.20592 * ratio + 172.39878 * octane - 56.596669 * strength - 10000,
        1.08702 * ratio - 0.03762 * ratio**2 + 0.32175 * strength - octane + 56.85075,
        alkylate * strength * (0.006198 * performance - 1) + acid * (2462.3121 - 25.125634 * strength),
        alkylate * strength * (161.18996 - performance) + acid * (5000 * strength - 489510),
        0.33 * performance - octane + 44.333333,
        0.022556 * octane - 0.007595 * performance - 1,
        0.00061 * alkylate - 0.0005 * olefin - 1,
        0.819672 * (olefin + 1) - alkylate,
        acid * (24500 - 250 * strength) - alkylate * strength,
        acid * (1020.4082 * strength - 100000) + 1.2244898 * alkylate * strength,
        6.25 * olefin * (ratio + 1) - 7.625 * alkylate - 100000,
        1.22 * alkylate - olefin * (ratio + 1) + 1,
    ]
    return values(profit, g)


def _reactor_network(x: Array) -> Outputs:
    """Yield of B, negated, from two stirred tanks in series in which A → B → C."""
    a1, a2, b1, b2, volume1, volume2 = x
    rate_a = 0.09755988
    rate_b = 0.0391908
    h = [
        a1 + rate_a * a2 * volume1 - 1,  # the organisers have a2 here, where the balance has a1
        a2 - a1 + 0.99 * rate_a * a2 * volume2,
        b1 + a1 + rate_b * b1 * volume1 - 1,
        b2 - b1 + a2 - a1 + 0.9 * rate_b * b2 * volume2,
    ]
    return values(-b2, g=[jnp.sqrt(volume1) + jnp.sqrt(volume2) - 4], h=h)


class _Flows(NamedTuple):
    """Two columns that split a feed of three equal components into products A and B."""

    feed_to_1: Array
    feed_to_2: Array
    feed_to_a: Array
    feed_to_b: Array
    inlet1: Array
    top1: Array
    top1_to_a: Array
    top1_to_b: Array
    bottom1: Array
    bottom1_to_2: Array
    bottom1_to_a: Array
    bottom1_to_b: Array
    inlet2: Array
    top2: Array
    top2_to_1: Array
    top2_to_a: Array
    top2_to_b: Array
    bottom2: Array
    bottom2_to_a: Array
    bottom2_to_b: Array

    def splitters(self) -> list[Array]:
        return [
            self.feed_to_1 + self.feed_to_2 + self.feed_to_a + self.feed_to_b - 300,
            self.top1 - self.top1_to_a - self.top1_to_b,
            self.bottom1 - self.bottom1_to_2 - self.bottom1_to_a - self.bottom1_to_b,
            self.top2 - self.top2_to_1 - self.top2_to_a - self.top2_to_b,
            self.bottom2 - self.bottom2_to_a - self.bottom2_to_b,
        ]

    def product_excess(self, top1: Array, bottom1: Array, top2: Array, bottom2: Array) -> Array:
        """How far each component in product A is above its order, given the outlets' compositions."""
        from_1 = self.top1_to_a * top1 + self.bottom1_to_a * bottom1
        from_2 = self.top2_to_a * top2 + self.bottom2_to_a * bottom2
        return self.feed_to_a / 3 + from_1 + from_2 - like(top1, [30, 50, 30])


def _sharp_separation(x: Array) -> Outputs:
    """Cost of the two columns, each of which splits its components cleanly."""
    flow = _Flows(*x[:20])
    compositions = x[20:].reshape(2, 3, 3).swapaxes(1, 2)  # column, stream, component
    (inlet1, top1, bottom1), (inlet2, top2, bottom2) = compositions
    h = [
        *flow.splitters(),
        flow.inlet1 * inlet1 - flow.top1 * top1 - flow.bottom1 * bottom1,
        flow.inlet2 * inlet2 - flow.top2 * top2 - flow.bottom2 * bottom2,
        flow.feed_to_1 / 3 + flow.top2_to_1 * top2 - flow.inlet1 * inlet1,
        flow.feed_to_2 / 3 + flow.bottom1_to_2 * bottom1 - flow.inlet2 * inlet2,
        flow.product_excess(top1, bottom1, top2, bottom2),
        compositions.sum(-1).ravel() - 1,
        *(top1[1:], bottom1[0], top2[2], bottom2[:2]),  # what each outlet must be free of
    ]
    return values(0.9979 + 0.00432 * flow.inlet1 + 0.01517 * flow.inlet2, h=h)


def _nonsharp_separation(x: Array) -> Outputs:
    """Cost of the two columns on propane, isobutane and n-butane, when each recovers 85% or more."""

    def at(*positions: int) -> Array:
        return x[jnp.array(positions)]

    flow = _Flows(*x[:20])
    # Each stream's three components lie scattered over x.
    compositions = at(32, 33, 35, 20, 41, 42, 40, 22, 43, 37, 38, 39, 44, 21, 47, 45, 46, 29).reshape(6, 3)
    inlet1, top1, bottom1, inlet2, top2, bottom2 = compositions
    load1 = at(24, 28, 34)  # the flow of each component into the column
    load2 = at(36, 26, 31)
    light1, heavy1, light2, heavy2 = at(23, 27, 25, 30)  # the recoveries of the key components

    price1 = (
        -0.0139904 + 0.0093514 * light1 + 0.0077308 * heavy1 - 0.0005719 * inlet1[0] + 0.0042656 * inlet1[1]
    )
    price2 = (
        -0.0661588 + 0.0338147 * light2 + 0.0373349 * heavy2 + 0.0016371 * inlet2[0] + 0.0288996 * inlet2[1]
    )
    h = [
        *flow.splitters(),
        flow.top1 * top1[0] - light1 * load1[0],
        flow.top2 * top2[1] - light2 * load2[1],
        flow.bottom1 * bottom1[1] - heavy1 * load1[1],
        flow.bottom2 * bottom2[2] - heavy2 * load2[2],
        load1 - flow.inlet1 * inlet1,
        load2 - flow.inlet2 * inlet2,
        load1 - flow.top1 * top1 - flow.bottom1 * bottom1,
        load2 - flow.top2 * top2 - flow.bottom2 * bottom2,
        flow.feed_to_1 / 3 + flow.top2_to_1 * top2 - load1,
        flow.feed_to_2 / 3 + flow.bottom1_to_2 * bottom1 - load2,
        compositions.sum(-1) - 1,
        *(top1[2], bottom2[0]),  # what each outlet must be free of
        flow.product_excess(top1, bottom1, top2, bottom2),
    ]
    return values(0.23947 + price1 * flow.inlet1 + 0.75835 + price2 * flow.inlet2, h=h)


PROBLEMS = {
    "RC01": define(
        _two_exchangers,
        [0, 0, 0, 0, 1000, 0, 100, 100, 100],
        [10, 200, 100, 200, 2e6, 600, 600, 600, 900],
        189.31162966,
        "Cost of two heat exchangers; 8 equalities",
    ),
    "RC02": define(
        _three_exchangers,
        [1e4] * 3 + [0] * 3 + [100] * 5,
        [819e3, 1131e3, 2050e3] + [0.05074] * 3 + [200, 300, 300, 300, 400],
        7049.036954,
        "Cost of three heat exchangers; 9 equalities",
    ),
    "RC03": define(
        _alkylation,
        [1000, 0, 2000, 0, 0, 0, 0],
        [2000, 100, 4000, 100, 100, 20, 200],
        -4529.1197395,
        "Operation of an alkylation unit; 14 inequalities",
    ),
    "RC04": define(
        _reactor_network,
        [0, 0, 0, 0, 1e-5, 1e-5],
        [1, 1, 1, 1, 16, 16],
        -0.38826043623,
        "Yield of two reactors; 1 inequality, 4 equalities",
    ),
    "RC05": design("haverly_pooling")._replace(best_known=-400.0056),
    "RC06": define(
        _sharp_separation,
        [0] * 38,
        [
            *(90, 150, 90, 150, 90, 90, 150, 90, 90, 90, 150, 150, 90, 90, 150, 90, 150, 90, 150, 90),
            *(1, 1.2, 1, 1, 1, 0.5, 1, 1, 0.5, 0.5, 0.5, 1.2, 0.5, 1.2, 1.2, 0.5, 1.2, 1.2),
        ],
        1.8638304088,
        "Blending, pooling and separation; 32 equalities",
    ),
    "RC07": define(
        _nonsharp_separation,
        [0.849999 if position in (23, 25, 27, 30) else 0 for position in range(48)],
        [
            *(35, 90, 90, 140, 90, 35, 35, 35, 35, 35, 35, 35, 90, 90, 90, 35, 35, 35, 35, 35),
            *(1, 1, 1, 1, 30, 1, 30, 1, 30, 1, 1, 30, 1, 1, 30, 1, 30),
            *[1] * 11,
        ],
        1.5670451,
        "Nonsharp separation of three gases; 38 equalities",
    ),
}
