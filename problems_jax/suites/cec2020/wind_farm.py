"""The layout of a wind farm, RC44: 15 turbines on a square of 2 km, with Jensen's model of their wakes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.suites.cec2020.common import define
from problems_jax.suites.definition import Outputs, like, values
from problems_jax.suites.elementary import root

_ROTOR = 40  # radius, in metres
_WAKE_SPREAD = 0.01
_WAKE_DEFICIT = 1 - math.sqrt(1 - 0.8)  # just behind a rotor with a thrust coefficient of 0.8

# The wind rose. In each of 24 sectors the speed has a Weibull distribution of shape 2.
_DIRECTIONS = np.radians(np.arange(7.5, 360, 15))
_SCALES = (7, 5, 5, 5, 5, 4, 5, 6, 7, 7, 8, 9.5, 10, 8.5, 8.5, 6.5, 4.6, 2.6, 8, 5, 6.4, 5.2, 4.5, 3.9)
_FREQUENCIES = (
    *(0.0003, 0.0072, 0.0237, 0.0242, 0.0222, 0.0301, 0.0397, 0.0268, 0.0626, 0.0801, 0.1025, 0.1445),
    *(0.1909, 0.1162, 0.0793, 0.0082, 0.0041, 0.0008, 0.0010, 0.0005, 0.0013, 0.0031, 0.0085, 0.0222),
)

# The power curve as a staircase, in kW: from cut-in at 3.5 m/s to the rated power at 14, and cut-out at 25.
_SPEEDS = np.append(np.linspace(3.5, 14, 36), 25)
_POWERS = 1500 * np.append(1 / (1 + 5 * np.exp(7.5 - (_SPEEDS[:35] + 0.15))), 1)
_RISES = np.diff(_POWERS, prepend=0, append=0)


def _wind_farm(x: Array) -> Outputs:
    """The farm's expected power, negated. x holds each turbine's east and north in turn."""
    east, north = x.reshape(-1, 2).T
    to_east = (east[:, None] - east)[..., None]  # turbine, the turbine that may shade it, sector
    to_north = (north[:, None] - north)[..., None]
    cosine = like(x, np.cos(_DIRECTIONS))
    sine = like(x, np.sin(_DIRECTIONS))
    downwind = cosine * to_east + sine * to_north
    aside = jnp.abs(cosine * to_north - sine * to_east)

    wake_radius = _ROTOR + _WAKE_SPREAD * jnp.abs(downwind)
    shaded = (downwind > 0) & (aside < wake_radius + _ROTOR)
    deficits = jnp.where(shaded, _WAKE_DEFICIT * (_ROTOR / wake_radius) ** 2, 0)
    scale = like(x, _SCALES) * (1 - root(jnp.sum(deficits**2, axis=1)))

    exceeded = jnp.exp(
        -like(x, _SPEEDS**2)[:, None] * (1 / scale**2).ravel()
    )  # the chance of each speed or more
    power = (like(x, _RISES) @ exceeded).reshape(scale.shape) @ like(x, _FREQUENCIES)

    first, second = np.triu_indices(14, 1)  # the organisers leave the last turbine out
    distance = root((east[first] - east[second]) ** 2 + (north[first] - north[second]) ** 2)
    return values(-power.sum(), g=[5 * _ROTOR - distance])


PROBLEMS = {
    "RC44": define(_wind_farm, [40] * 30, [1960] * 30, -6273.1715, "Layout of a wind farm; 91 inequalities")
}
