"""Gear trains: RC15, RC22, RC26 and RC31."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.suites import engineering
from problems_jax.suites.cec2020.common import between, define, design, pick
from problems_jax.suites.definition import Outputs, like, values

_IMPOSSIBLE = 1e6  # the organisers' value for a constraint on a geometry that does not exist


def _speed_reducer(x: Array) -> Outputs:
    """The engineering design, with each constraint in its own units and not as a ratio."""
    weight, _, _ = engineering.PROBLEMS["speed_reducer"].function(x)
    face, module, teeth = x[:3]
    length, shaft = x[3:].reshape(2, 2)
    pinion = module * teeth
    g = [
        27 - face * module * pinion,
        397.5 - face * pinion**2,
        1.93 - pinion * shaft**4 / length**3,
        10 * jnp.sqrt((745 * length / pinion) ** 2 + like(x, [16.91e6, 157.5e6])) / shaft**3
        - like(x, [1100, 850]),
        pinion - 40,
        between(face / module, 5, 12),
        like(x, [1.5, 1.1]) * shaft + 1.9 - length,
    ]
    return values(weight, g)


def _planetary_train(x: Array) -> Outputs:
    """The largest signed error in the three ratios of an automatic transmission, from counts of teeth."""
    sun1, planet2, planet3, sun4, planet5, ring = x[:6]
    planets = pick([3, 4, 5], x[6])
    module1, module2 = pick([1.75, 2, 2.25, 2.5, 2.75, 3], x[7:])
    ratios = [
        ring / sun4,
        ring * (sun1 * planet3 + planet2 * sun4) / (sun1 * planet3 * (ring - sun4)),
        -planet2 * ring / (sun1 * planet3),
    ]
    error = jnp.max(jnp.stack(ratios) - like(x, [3.11, 1.84, -3.11]))

    # Distances are in teeth. Planets 3 and 5 mesh, which fixes the angle between them at the axis.
    orbit2, orbit3, orbit5 = orbits = jnp.stack([sun1 + planet2, ring - planet3, sun4 + planet5])
    cosine = (orbit3**2 + orbit5**2 - (planet3 + planet5) ** 2) / (2 * orbit3 * orbit5)
    meshes = jnp.abs(cosine) <= 1
    to_next = 2 * math.pi / planets - jnp.arccos(jnp.where(meshes, cosine, 0))
    squared_gap = orbit3**2 + orbit5**2 - 2 * orbit3 * orbit5 * jnp.cos(to_next)
    g = [
        module2 * (ring + 2.5) - 220,
        module1 * (orbit2 + planet2 + 2) - 220,
        module2 * (orbit5 + planet5 + 2) - 220,
        jnp.abs(module1 * orbit2 - module2 * orbit3) - module1 - module2,
        jnp.stack([planet2, planet3, planet5]) + 2.5 - orbits * jnp.sin(math.pi / planets),
        jnp.where(meshes, (planet3 + planet5 + 2.5) ** 2 - squared_gap, _IMPOSSIBLE),
        sun4 + 2 * planet3 + 5 - ring,
        sun4 + 2 * planet5 + 5 - ring,
    ]
    return values(error, g, h=[jnp.fmod(ring - sun4, planets)])


_FACE_WIDTHS = (3.175, 5.715, 8.255, 12.7)
_SHAFT_POSITIONS = tuple(12.7 * step for step in range(1, 10))
# Row k is positive at the k-th face width and zero at the others, which switches that width's limits on.
_WIDTH_SWITCH = np.diag(
    [abs(math.prod(width - other for other in _FACE_WIDTHS if other != width)) for width in _FACE_WIDTHS]
)


def _gearbox(x: Array) -> Outputs:
    """Volume of a gearbox that slows 5000 rpm to 250 in four stages. Arrays run over the stages."""
    pinion, gear = x[:8].reshape(4, 2).T  # counts of teeth
    width = pick(_FACE_WIDTHS, x[8:12])
    shafts = pick(_SHAFT_POSITIONS, x[12:]).reshape(2, 5)  # across and up; the first pinion, then the gears
    gear_at = shafts[:, 1:]
    pinion_at = jnp.hstack([shafts[:, :1], shafts[:, 2:]])  # as the organisers place them
    centres = jnp.sqrt(jnp.sum((gear_at - shafts[:, :1]) ** 2, axis=0))
    teeth = pinion + gear
    volume = math.pi / 1000 * jnp.sum(width * centres**2 * (pinion**2 + gear**2) / teeth**2)

    rpm = 5000 * jnp.cumprod(jnp.append(1, pinion / gear))  # of the five shafts
    sine = math.sin(math.radians(20))  # of the pressure angle
    cosine = math.cos(math.radians(20))
    duty = 55.9 * 1.5 * 1.6  # the power, with factors for overload and mounting
    half_module = centres / teeth
    apart = centres > 0
    load = (366000 / (math.pi * rpm[:4]) + 2 * half_module * pinion) * teeth**2
    bending = load / (4 * width * jnp.where(apart, centres, 1) ** 2 * pinion)
    contact = bending * teeth / (gear * pinion)

    def path_of_contact(count: Array) -> Array:
        return jnp.sqrt((count * sine) ** 2 / 4 + count + 1) - count * sine / 2

    def inside_housing(position: Array, count: Array) -> Array:
        tip = (count + 2) * half_module
        return jnp.stack([position + tip - 127, tip - position], axis=1).ravel()

    switch = like(x, _WIDTH_SWITCH) @ (width == like(x, _FACE_WIDTHS)[:, None]).astype(x.dtype)
    fewest = like(x, [0.945, 0.646, 0.504, 0])[:, None] * centres
    most = like(x, [1.812, 0.945, 0.646, 0.504])[:, None] * centres
    # For the third width, the organisers count the previous pinion's teeth in the last two stages.
    counted = jnp.stack([teeth, teeth, jnp.hstack([pinion[:2], pinion[1:3]]) + gear, teeth])
    g = [
        jnp.where(apart, bending - 2090 * 0.2 / (0.0167 * duty), _IMPOSSIBLE),
        jnp.where(apart, contact - (3290 / 464) ** 2 * sine * cosine / (0.0334 * duty), _IMPOSSIBLE),
        1.4 * math.pi * cosine - path_of_contact(pinion) - path_of_contact(gear),
        25.4 - 2 * half_module * pinion,
        25.4 - 2 * half_module * gear,
        inside_housing(pinion_at, pinion),
        inside_housing(gear_at, gear),
        (switch * (fewest - teeth)).ravel(),
        (switch * (counted - most)).ravel(),
        between(rpm[4], 245, 255),
    ]
    return values(volume, g)


PROBLEMS = {
    "RC15": design("speed_reducer")._replace(function=_speed_reducer),
    "RC22": define(
        _planetary_train,
        [17, 14, 14, 17, 14, 48, 1, 1, 1],
        [96, 54, 51, 46, 51, 124, 3, 6, 6],
        0.52576870748,
        "Ratio error of a planetary train; 10 inequalities, 1 equality",
        integer=range(9),
    ),
    "RC26": define(
        _gearbox,
        [7] * 8 + [1] * 14,
        [76] * 8 + [4] * 4 + [9] * 10,
        35.359231973,
        "Volume of a four-stage gearbox; 86 inequalities",
        integer=range(22),
    ),
    # The organisers do not round the teeth.
    "RC31": design("gear_train")._replace(
        integer=None, best_known=0.0, description="Error of a gear ratio, continuous; no constraints"
    ),
}
