"""Synchronous optimal pulse-width modulation of multilevel inverters, RC45 to RC50."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems_jax.suites.cec2020.common import define
from problems_jax.suites.definition import Definition, Outputs, like, values
from problems_jax.suites.elementary import cos

# Three phases cancel the multiples of 3, and symmetry the even harmonics. The organisers' list lacks 89.
_HARMONICS = np.array([k for k in range(5, 98, 2) if k % 3 and k != 89])
_WEIGHTS = _HARMONICS**-4.0 / np.sum(_HARMONICS**-4.0)


def _distortion(degrees: Array, levels: int, modulation: float, pattern: str) -> Outputs:
    """Harmonic distortion of the current, from the angles at which the voltage steps in a quarter period."""
    angles = degrees * (math.pi / 180)
    steps = like(angles, [1 if step == "+" else -1 for step in pattern])
    highest = (levels - 1) // 2
    amplitudes = cos(jnp.outer(like(angles, _HARMONICS), angles)) @ steps
    distortion = jnp.sqrt(amplitudes**2 @ like(angles, _WEIGHTS)) / highest
    in_order = degrees[:-1] - degrees[1:] + 1e-6
    return values(distortion, g=[in_order], h=[cos(angles) @ steps - highest * modulation])


def _inverter(levels: int, modulation: float, pattern: str, best_known: float) -> Definition:
    count = len(pattern)
    return define(
        partial(_distortion, levels=levels, modulation=modulation, pattern=pattern),
        [0] * count,
        [90] * count,
        best_known,
        f"Distortion of an inverter with {levels} levels; {count - 1} inequalities, 1 equality",
    )


PROBLEMS = {
    "RC45": _inverter(3, 0.32, "+-+-+-+-+-+-+-+-+-+-+-+-+", 0.03073936),
    "RC46": _inverter(5, 0.32, "+-++-+-+--+-++-+-+--+-++-", 0.020240335),
    "RC47": _inverter(7, 0.36, "+-+++---++--+++---++--+++", 0.012783068),
    "RC48": _inverter(9, 0.32, "++++-+---+--++++-+---+--++++-+", 0.016787535766),
    "RC49": _inverter(11, 0.3333, "+-+++---++++--+---++++-++--+--", 0.00931187418),
    "RC50": _inverter(13, 0.32, "+++-+-+-++++----+-+-++++---+-+", 0.01505147),
}
