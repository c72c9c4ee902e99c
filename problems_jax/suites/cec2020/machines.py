"""Machine elements and plant: RC16 to RC19, RC21, RC23, RC25, RC28 to RC30, and RC32."""

import math

import jax.numpy as jnp
from jax import Array

from problems_jax.suites import engineering
from problems_jax.suites.cec2020.common import between, define, design, pick
from problems_jax.suites.definition import Outputs, like, values


def _refrigeration(x: Array) -> Outputs:
    """Cost of an industrial refrigeration system. The suite gives this signomial with numbers for names."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14 = x

    def vessel(size: Array, wall: Array, head: Array, length: Array) -> Array:
        return size * length * (63098.88 * wall + 5441.5 * size) + head * (
            115055.5 * size**1.664 + 6172.27 * size**2
        )

    loss1 = x7**1.893 * x11**0.316
    loss2 = x10 * x8**1.8812 * x12**0.3424
    cost = (
        vessel(x1, x3, x5, x11)
        + vessel(x2, x4, x6, x12)
        + x11 * (140.53 * x1 + 281.29 * x3)
        + 70.26 * x1**2
        + 281.29 * x3 * (x1 + x3)
        + x1**2 * x7 * (14437 * loss2 / (x9 * x14) + 20470.2 * loss1)
    )
    ratios = [
        1.524 / x7,
        1.524 / x8,
        0.07789 * x1 - 2 * x9 / x7,
        7.05305 * x1**2 * x10 / (x2 * x8 * x9 * x14),
        0.0833 * x14 / x13,
        0.04771 * loss2,
        0.0488 * x9 * loss1,
        0.0099 * x1 / x3,
        0.0193 * x2 / x4,
        0.0298 * x1 / x5,
        47.136 * x2**0.333 * x12 / x10 + x13**2.1195 * (62.08 * x8**0.2 / (x10 * x12) - 1.333 * x8),
        0.056 * x2 / x6,
        2 / x9,
        2 / x10,
        x12 / x11,
    ]
    return values(cost, g=[jnp.stack(ratios) - 1])


def _pressure_vessel(x: Array) -> Outputs:
    """The engineering design, with its two thicknesses counted in sixteenths of an inch."""
    return engineering.PROBLEMS["pressure_vessel"].function(x * like(x, [1 / 16, 1 / 16, 1, 1]))


def _clutch_brake(x: Array) -> Outputs:
    """Mass of a multiple-disc clutch brake that must stop a shaft in 15 seconds."""
    inner, outer, thickness, force, surfaces = x
    spin = 250 * math.pi / 30
    area = math.pi * (outer**2 - inner**2)
    pressure = force / area
    cubes = 2 / 3 * (outer**3 - inner**3)
    sliding_speed = spin * cubes / (outer**2 * inner**2)  # the organisers multiply these two squares
    torque = 0.6 * force * surfaces * cubes / (outer**2 - inner**2)
    stopping_time = 55 * spin / (torque + 3)
    g = [
        20 - (outer - inner),
        (surfaces + 1) * (thickness + 0.5) - 30,
        pressure - 1,
        pressure * sliding_speed - 10,
        sliding_speed - 10,
        stopping_time - 15,
        1.5 * 40 - torque,
        -stopping_time,
    ]
    return values(7.8e-6 * area * thickness * (surfaces + 1), g)


def _step_cone_pulley(x: Array) -> Outputs:
    """Mass of a pulley whose four steps share one belt and each carry 0.75 hp. x is in millimetres."""
    diameter = x[:4] / 1000
    width = x[4] / 1000
    rpm = like(x, [750, 450, 250, 150])
    ratio = rpm / 350
    centres, friction, stress_limit, belt_thickness = 3, 0.35, 1.75e6, 0.008

    belt = math.pi / 2 * diameter * (1 + ratio) + ((ratio - 1) * diameter) ** 2 / (4 * centres) + 2 * centres
    wrap = math.pi - 2 * jnp.arcsin((ratio - 1) * diameter / (2 * centres))
    tension_ratio = jnp.exp(friction * wrap)
    power = stress_limit * belt_thickness * width * (1 - 1 / tension_ratio) * math.pi * diameter * rpm / 60
    mass = 7200 * width * math.pi / 4 * jnp.sum(diameter**2 * (1 + ratio**2))
    return values(mass, g=[2 - tension_ratio, 0.75 * 745.6998 - power], h=[belt[0] - belt[1:]])


def _thrust_bearing(x: Array) -> Outputs:
    """Power lost in a hydrostatic thrust bearing, in inches and pounds. The 1e-5s are the suite's."""
    radius, recess, viscosity, flow = x
    oil_density, specific_heat, gravity = 0.0307, 0.5, 386.4
    spin = 750 * math.pi / 30

    exponent = (10.04 - jnp.log10(jnp.log10(8.122e6 * viscosity + 0.8))) / 3.55
    warming = 2 * (10**exponent - 560)
    friction_loss = 9336 * flow * oil_density * specific_heat * warming
    film = spin**2 * 2 * math.pi * viscosity / friction_loss * (radius**4 - recess**4) / 4 - 1e-5
    log_ratio = jnp.log(radius / recess)
    pressure = 6 * viscosity * flow / (math.pi * film**3) * log_ratio
    land = math.pi * (radius**2 - recess**2)
    load = pressure / 2 * land / (log_ratio - 1e-5)
    g = [
        101000 - load,
        pressure - 1000,
        warming - 50,
        0.001 - film,
        recess - radius,
        oil_density / (gravity * pressure) * flow / (2 * math.pi * radius * film) - 0.001,
        load / (land + 1e-5) - 5000,
    ]
    return values((flow * pressure / 0.7 + friction_loss) / 12, g)


def _ball_bearing(x: Array) -> Outputs:
    """Dynamic load rating of a ball bearing. The organisers' code minimises it."""
    pitch, ball, balls, inner_groove, outer_groove, least_ball, most_ball, wall, play, width_share = x
    outside, bore, width = 160, 90, 30

    # The balls are put in with the inner ring pushed aside, and must fit into the arc that this opens.
    slack = outside - bore - 2 * ball
    offset = (outside - bore) / 2 - 0.75 * slack
    outer_reach = outside / 2 - slack / 4 - ball
    inner_reach = bore / 2 + slack / 4
    arc = 2 * math.pi - 2 * jnp.arccos(
        (offset**2 + outer_reach**2 - inner_reach**2) / (2 * offset * outer_reach)
    )

    gamma = ball / pitch
    inner_fit = 2 * inner_groove / (2 * inner_groove - 1)
    outer_fit = 2 * outer_groove / (2 * outer_groove - 1)
    races = 1.04 * ((1 - gamma) / (1 + gamma)) ** 1.72 * (inner_fit / outer_fit) ** 0.41
    shape = gamma**0.3 * (1 - gamma) ** 1.39 / (1 + gamma) ** (1 / 3)
    factor = 37.91 * (1 + races ** (10 / 3)) ** -0.3 * shape * inner_fit**0.41
    rating = factor * balls ** (2 / 3) * jnp.where(ball > 25.4, 3.647 * ball**1.4, ball**1.8)
    g = [
        balls - 1 - arc / (2 * jnp.arcsin(gamma)),
        between(2 * ball, least_ball * (outside - bore), most_ball * (outside - bore)),
        width_share * width - ball,
        between(pitch, (outside + bore) / 2, (0.5 + play) * (outside + bore)),
        wall * ball - (outside - pitch - ball) / 2,
        0.515 - inner_groove,
        0.515 - outer_groove,
    ]
    return values(rating, g)


def _gas_compressor(x: Array) -> Outputs:
    """Yearly cost of a gas pipeline with a compressor station every `spacing` miles."""
    spacing, compression, diameter, drop = x
    cost = (
        8.61e5 * jnp.sqrt(spacing / drop) * compression * diameter ** (-2 / 3)
        + 3.69e4 * diameter
        + (7.72e8 * compression**0.219 - 765.43e6) / spacing
    )
    return values(cost, g=[(drop + 1) / compression**2 - 1])


_WIRE_GAUGES = (
    *(0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02, 0.023, 0.025),
    *(0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092),
    0.0105,  # the organisers' figure, where the series has 0.105
    *(0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394),
    *(0.4375, 0.5),
)


def _gauged_spring(x: Array) -> Outputs:
    """Volume of a compression spring wound from standard wire, in inches and pounds."""
    turns, coil, gauge = x
    wire = pick(_WIRE_GAUGES, gauge)
    preload, load = 300, 1000
    index = coil / wire
    wahl_factor = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    stiffness = 11.5e6 * wire**4 / (8 * turns * coil**3)
    free_length = load / stiffness + 1.05 * (turns + 2) * wire
    g = [
        8 * load * wahl_factor * coil / (math.pi * wire**3) - 189000,
        free_length - 14,
        0.2 - wire,
        coil - 3,
        3 - index,
        preload / stiffness - 6,
        jnp.zeros_like(
            coil
        ),  # the free length less its own definition: rounding noise in the organisers' code
        1.25 - (load - preload) / stiffness,
    ]
    return values(math.pi**2 / 4 * coil * wire**2 * (turns + 2), g)


def _himmelblau(x: Array) -> Outputs:
    """Himmelblau's quadratic, with three regressions held in ranges."""
    x1, x2, x3, x4, x5 = x
    first = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    second = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    third = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    g = [first - 92, -first, second - 110, 90 - second, third - 25, 20 - third]
    return values(5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141, g)


PROBLEMS = {
    "RC16": define(
        _refrigeration,
        [0.001] * 14,
        [5] * 14,
        0.032213000814,
        "Cost of a refrigeration plant; 15 inequalities",
    ),
    "RC17": design("spring"),
    "RC18": define(
        _pressure_vessel,
        [1, 1, 10, 10],
        [99, 99, 200, 200],
        6059.714335048435,
        "Cost of a pressure vessel; 4 inequalities",
        integer=[0, 1],
    ),
    "RC19": design("welded_beam"),
    "RC21": define(
        _clutch_brake,
        [60, 90, 1, 0, 2],
        [80, 110, 3, 1000, 9],
        0.2352424579,
        "Mass of a clutch brake; 8 inequalities",
    ),
    "RC23": define(
        _step_cone_pulley,
        [0] * 5,
        [60, 60, 90, 90, 90],
        16.069868725,
        "Mass of a step-cone pulley; 8 inequalities, 3 equalities",
    ),
    "RC25": define(
        _thrust_bearing,
        [1, 1, 1e-6, 1],
        [16, 16, 16e-6, 16],
        1616.1197651,
        "Power loss of a thrust bearing; 7 inequalities",
    ),
    "RC28": define(
        _ball_bearing,
        [125, 10.5, 5, 0.515, 0.515, 0.4, 0.6, 0.3, 0.02, 0.6],
        [150, 31.5, 50, 0.6, 0.6, 0.5, 0.7, 0.4, 0.1, 0.85],
        16958.202,
        "Load rating of a ball bearing; 9 inequalities",
        integer=[2],
    ),
    "RC29": define(
        _gas_compressor,
        [20, 1, 20, 0.1],
        [50, 10, 50, 60],
        2964895.4173,
        "Cost of a gas pipeline; 1 inequality",
    ),
    "RC30": define(
        _gauged_spring,
        [1, 0.6, 1],
        [70, 3, 42],
        2.658559,
        "Volume of a spring of standard wire; 8 inequalities",
        integer=[0, 2],
    ),
    "RC32": define(
        _himmelblau,
        [78, 33, 27, 27, 27],
        [102, 45, 45, 45, 45],
        -30665.538672,
        "Himmelblau's quadratic; 6 inequalities",
    ),
}
