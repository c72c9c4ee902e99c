"""Engineering designs. Several circulate in two forms with different optima; each form has its own name."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from problems_jax.problem import Problem
from problems_jax.suites.definition import Definition, Outputs, match_name, values


def _welded_beam(x: Array, classic: bool = False) -> Outputs:
    """Cost of a cantilever welded to a wall, in inches and pounds."""
    weld, weld_length, height, width = x
    load, length, young, shear_modulus = 6000, 14, 30e6, 12e6
    cost = 1.10471 * weld**2 * weld_length + 0.04811 * height * width * (length + weld_length)

    radius = jnp.sqrt(weld_length**2 + (weld + height) ** 2) / 2
    throat_area = math.sqrt(2) * weld * weld_length
    polar_moment = 2 * throat_area * (weld_length**2 / (12 if classic else 4) + (weld + height) ** 2 / 4)
    direct = load / throat_area
    torsional = load * (length + weld_length / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + direct * torsional * weld_length / radius + torsional**2)

    bending = 6 * load * length / (width * height**2)
    deflection = load * length**3 / young / width * (4 / height**3 if classic else 6 / height**2)
    buckling = 4.013 * young / length**2 * height * width**3 / math.sqrt(36 if classic else 30)
    buckling *= 1 - height / (2 * length) * math.sqrt(young / (4 * shear_modulus))

    g = [shear - 13600, bending - 30000, weld - width, deflection - 0.25, load - buckling]
    if classic:
        g += [0.125 - weld, 0.10471 * weld**2 + 0.04811 * height * width * (length + weld_length) - 5]
    return values(cost, g)


def _pressure_vessel(x: Array) -> Outputs:
    """Cost of a cylinder with hemispherical heads that holds 750 cubic feet, in inches."""
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return values(cost, g=[0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240])


def _spring(x: Array) -> Outputs:
    """Weight of a coil spring, with limits on deflection, shear stress, surge frequency and diameter."""
    wire, coil, turns = x
    g = [
        1 - coil**3 * turns / (71785 * wire**4),
        coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]
    return values((turns + 2) * coil * wire**2, g)


def _speed_reducer(x: Array, classic: bool = False) -> Outputs:
    """Weight of a gearbox with two shafts."""
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    weight = (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (shaft1**2 + shaft2**2)
        + (7.4777 if classic else 7.477) * (shaft1**3 + shaft2**3)
        + 0.7854 * (length1 * shaft1**2 + length2 * shaft2**2)
    )
    pinion = module * teeth
    g = [
        27 / (face * module * pinion) - 1,
        397.5 / (face * pinion**2) - 1,
        1.93 * length1**3 / (pinion * shaft1**4) - 1,
        1.93 * length2**3 / (pinion * shaft2**4) - 1,
        jnp.sqrt((745 * length1 / pinion) ** 2 + (16.9e6 if classic else 16.91e6)) / (110 * shaft1**3) - 1,
        jnp.sqrt((745 * length2 / pinion) ** 2 + 157.5e6) / (85 * shaft2**3) - 1,
        pinion / 40 - 1,
        5 * module / face - 1,
        face / (12 * module) - 1,
        (1.5 * shaft1 + 1.9) / length1 - 1,
        (1.1 * shaft2 + 1.9) / length2 - 1,
    ]
    return values(weight, g)


def _three_bar_truss(x: Array) -> Outputs:
    """Volume of a truss from its bars' cross-sections, with a stress limit on each bar."""
    outer, middle = x
    length, load, stress_limit = 100, 2, 2
    stiffness = math.sqrt(2) * outer**2 + 2 * outer * middle
    stresses = [
        (math.sqrt(2) * outer + middle) / stiffness,
        middle / stiffness,
        1 / (outer + math.sqrt(2) * middle),
    ]
    return values(
        length * (2 * math.sqrt(2) * outer + middle), [load * stress - stress_limit for stress in stresses]
    )


def _haverly_pooling(x: Array) -> Outputs:
    """Loss from blending products X and Y out of a pool of feeds A and B, and a direct feed C."""
    sold_x, sold_y, feed_a, feed_b, c_to_x, c_to_y, pool_to_x, pool_to_y, pool_sulphur = x
    loss = 6 * feed_a + 16 * feed_b + 10 * (c_to_x + c_to_y) - 9 * sold_x - 15 * sold_y
    g = [
        pool_sulphur * pool_to_x + 2 * c_to_x - 2.5 * sold_x,
        pool_sulphur * pool_to_y + 2 * c_to_y - 1.5 * sold_y,
    ]
    h = [
        pool_to_x + pool_to_y - feed_a - feed_b,
        sold_x - pool_to_x - c_to_x,
        sold_y - pool_to_y - c_to_y,
        pool_sulphur * (pool_to_x + pool_to_y) - 3 * feed_a - feed_b,
    ]
    return values(loss, g, h)


def _gear_train(x: Array) -> Outputs:
    """Squared error of a gear ratio, from four counts of teeth."""
    driver1, driver2, follower1, follower2 = x
    return values((1 / 6.931 - driver1 * driver2 / (follower1 * follower2)) ** 2)


_CEC2020 = "CEC 2020 real-world constrained suite"
_CAGNINA = "Cagnina, Esquivel and Coello Coello (2008)"
_SIXTEENTHS = [count / 16 for count in range(1, 100)]
_VESSEL_BOX = [1 / 16, 1 / 16, 10, 10], [99 / 16, 99 / 16, 200, 200]
_REDUCER_BOX = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]

PROBLEMS = {
    "welded_beam": Definition(
        _welded_beam,
        [0.125, 0.1, 0.1, 0.1],
        [2, 10, 10, 2],
        1.670217726279856,
        "Cost of a welded beam; 5 inequalities",
        _CEC2020,
    ),
    "welded_beam_classic": Definition(
        partial(_welded_beam, classic=True),
        [0.1] * 4,
        [2, 10, 10, 2],
        1.7248523085973646,
        "Cost of a welded beam, older form; 7 inequalities",
        _CAGNINA,
    ),
    "pressure_vessel": Definition(
        _pressure_vessel,
        *_VESSEL_BOX,
        5885.332773616459,
        "Cost of a vessel, plates of any thickness; 4 inequalities",
        f"{_CEC2020}, made continuous",
    ),
    "pressure_vessel_sixteenths": Definition(
        _pressure_vessel,
        *_VESSEL_BOX,
        6059.714335048435,
        "Cost of a vessel, plates in sixteenths of an inch; 4 inequalities",
        _CEC2020,
        choices={0: _SIXTEENTHS, 1: _SIXTEENTHS},
    ),
    "spring": Definition(
        _spring,
        [0.05, 0.25, 2],
        [2, 1.3, 15],
        0.012665232788319415,
        "Weight of a coil spring; 4 inequalities",
        _CEC2020,
    ),
    "speed_reducer": Definition(
        _speed_reducer, *_REDUCER_BOX, 2994.424465756736, "Weight of a gearbox; 11 inequalities", _CEC2020
    ),
    "speed_reducer_classic": Definition(
        partial(_speed_reducer, classic=True),
        *_REDUCER_BOX,
        2994.4710661468202,
        "Weight of a gearbox, older form with whole teeth; 11 inequalities",
        "Golinski (1973)",
        integer=[False, False, True, False, False, False, False],
    ),
    "three_bar_truss": Definition(
        _three_bar_truss, [0, 0], [1, 1], 263.8958433764684, "Volume of a truss; 3 inequalities", _CEC2020
    ),
    "haverly_pooling": Definition(
        _haverly_pooling,
        [0] * 9,
        [100, 200, 100, 100, 100, 100, 200, 100, 200],
        -400.0,
        "Blending through a pool; 2 inequalities, 4 equalities",
        _CEC2020,
    ),
    "gear_train": Definition(
        _gear_train,
        [12] * 4,
        [60] * 4,
        2.7008571488860307e-12,
        "Error of a gear ratio; integers, no constraints",
        "Sandgren (1990)",
        integer=[True] * 4,
    ),
}


def engineering(name: str) -> Problem:
    """An engineering design, such as "welded_beam". The variables, in order, and the forms:

    - welded_beam: weld size h, weld length l, bar height t, bar width b. It has l²/4 in the weld's polar
      moment, √30 in the buckling load, and the deflection 6PL³/(Et²b). `welded_beam_classic` has l²/12, √36
      and 4PL³/(Et³b), a cap on cost, and h ≥ 0.125 as a constraint in place of a bound.
    - pressure_vessel: shell and head thickness, radius, and a length of at most 200. In
      `pressure_vessel_sixteenths` both thicknesses are `choices` from 1/16 to 99/16 inch.
    - spring: wire diameter, coil diameter, and active turns, which are continuous.
    - speed_reducer: face width, module, teeth, two shaft lengths of at least 7.3, two shaft diameters. Its
      constraints are ratios minus 1. It has 7.477 in the weight and 16.91e6 in the first shaft's stress.
      `speed_reducer_classic` has 7.4777 and 16.9e6, and whole teeth.
    - three_bar_truss: cross-sections of the outer bars and the middle bar. Undefined where the first is 0.
    - haverly_pooling: products X and Y, feeds A and B, feed C to X and Y, pool to X and Y, the pool's
      sulphur. f is the profit, negated. −400 holds for exact equalities; their tolerance allows slightly
      less.
    - gear_train: teeth of two driving and two driven gears, 12 to 60, for a ratio of 1/6.931. One optimum is
      (16, 19, 43, 49).

    Args:
        name: in any letter case.

    Returns:
        The `Problem`.

    Raises:
        ValueError: for an unknown name.
    """
    name = match_name(name, PROBLEMS, "engineering design")
    return PROBLEMS[name].problem(f"engineering/{name}")
