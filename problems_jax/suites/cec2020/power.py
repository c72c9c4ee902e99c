"""Power grids, RC34 to RC43. Quantities are complex and per unit, and arrays run over the buses.

In x, a complex vector is its real parts followed by its imaginary parts, and likewise in h. Power is P + jQ:
active and reactive.
"""

import cmath
import math
from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from problems_jax.suites.cec2020.common import define
from problems_jax.suites.definition import Outputs, like, values

_THIRD_TURN = cmath.exp(2j * math.pi / 3)
_MICROGRID_GENERATORS = range(33, 38)


def _complex(parts: Array) -> Array:
    return lax.complex(*parts.reshape(2, -1))


def _parts(*vectors: Array) -> list[Array]:
    return [part for vector in vectors for part in (vector.real, vector.imag)]


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _at_buses(amounts: Array, buses: Sequence[int], count: int) -> Array:
    return jnp.zeros(count, amounts.dtype).at[np.array(buses)].set(amounts)


def _current(voltage: Array, conductance: np.ndarray, susceptance: np.ndarray) -> Array:
    """What each bus feeds into the lines: (G + jB)·V, as one real product."""
    admittance = np.block([[conductance, -susceptance], [susceptance, conductance]])
    parts = jnp.hstack(_parts(voltage))
    return _complex(parts @ like(parts, admittance.T))


def _current_for(power: Array, voltage: Array) -> Array:
    """The current that carries `power`: the conjugate of S / V."""
    return power.conj() * voltage * (1 / _squared(voltage))


def _demand(voltage: Array, active: np.ndarray, reactive: np.ndarray) -> Array:
    """Loads that follow a power of the voltage. A table has the rated load first and the exponent last."""
    log_voltage = jnp.log(_squared(voltage)) / 2  # every rated voltage is 1
    parts = [
        like(log_voltage, t[:, 0]) * jnp.exp(like(log_voltage, t[:, 5]) * log_voltage)
        for t in (active, reactive)
    ]
    return lax.complex(*parts)


def _mismatches(voltage: Array, current: Array, injected: Array, surplus: Array) -> list[Array]:
    """Each free bus's injected power must drive its current, and be its generation less its load."""
    free = slice(-injected.size, None)
    return _parts(current[free] - _current_for(injected, voltage[free]), injected - surplus[free])


def _phase_balancing(
    x: Array, conductance: np.ndarray, susceptance: np.ndarray, active: np.ndarray, reactive: np.ndarray
) -> Outputs:
    """Unbalanced current at a three-phase transformer, which five single-phase generators can offset."""
    free_voltage, injected, generated = map(_complex, jnp.split(x, [54, 108]))
    phases = like(injected, [1, _THIRD_TURN**2, _THIRD_TURN])
    voltage = jnp.hstack([phases, free_voltage])
    current = _current(voltage, conductance, susceptance)
    # These tables hold loads as negative injections.
    surplus = _at_buses(generated, [8, 15, 20, 23, 29], 30) + like(injected, active + 1j * reactive)
    zero_sequence = jnp.sum(current[:3])
    negative_sequence = jnp.sum(phases * current[:3])
    unbalance = jnp.abs(zero_sequence) + jnp.abs(negative_sequence)
    return values(unbalance, h=_mismatches(voltage, current, injected, surplus))


def _generator_sizing(
    x: Array,
    conductance: np.ndarray,
    susceptance: np.ndarray,
    active: np.ndarray,
    reactive: np.ndarray,
    *,
    capacitors: bool,
) -> Outputs:
    """Loss in a feeder with five generators; with capacitors, the mean of active and reactive loss."""
    free_voltage, injected = map(_complex, x[:148].reshape(2, -1))
    generated = _complex(x[148:]) if capacitors else x[148:]
    voltage = jnp.append(1, free_voltage)
    current = _current(voltage, conductance, susceptance)
    surplus = _at_buses(generated, _MICROGRID_GENERATORS, 38) - _demand(voltage, active, reactive)
    loss = current[0].conj() + injected.sum()
    f = (loss.real + loss.imag) / 2 if capacitors else loss.real
    return values(f, h=_mismatches(voltage, current, injected, surplus))


def _optimal_power_flow(
    x: Array,
    conductance: np.ndarray,
    susceptance: np.ndarray,
    active: np.ndarray,
    reactive: np.ndarray,
    *,
    fuel_weight: float,
    loss_weight: float,
) -> Outputs:
    """Fuel cost and active loss of a grid of 30 buses. The first is the slack bus, and makes up the rest."""
    free_voltage, injected, generated = map(_complex, jnp.split(x, [58, 116]))
    voltage = jnp.append(1, free_voltage)
    current = _current(voltage, conductance, susceptance)
    surplus = _at_buses(generated, [1, 12, 21, 22, 26], 30) - like(injected, active + 1j * reactive)

    output = jnp.append(current[0].real, generated.real)
    linear = like(x, [2, 1.75, 1, 3.25, 3, 3])
    quadratic = like(x, [0.02, 0.0175, 0.0625, 0.00834, 0.025, 0.0025])
    fuel = jnp.sum(linear * output + quadratic * output**2)
    # The two forms of the loss agree wherever the equalities hold. The organisers use both.
    loss = output.sum() - float(active.sum()) if fuel_weight else output[0] + injected.real.sum()
    f = fuel_weight * fuel + loss_weight * loss
    return values(f, h=_mismatches(voltage, current, injected, surplus))


def _connected_power_flow(
    x: Array, conductance: np.ndarray, susceptance: np.ndarray, active: np.ndarray, reactive: np.ndarray
) -> Outputs:
    """Squared mismatch of power in a microgrid whose first bus is held by the main grid."""
    voltage = jnp.append(1, _complex(x))
    current = _current(voltage, conductance, susceptance)
    generated = _at_buses(like(voltage, [0.2 + 0.18j] * 5), _MICROGRID_GENERATORS, 38)
    injected = generated - _demand(voltage, active, reactive)
    mismatch = injected - voltage * current.conj()
    return values(_squared(mismatch[1:]).sum(), h=_parts((current - _current_for(injected, voltage))[1:]))


def _island(
    x: Array, gains: Array, lines: np.ndarray, active: np.ndarray, reactive: np.ndarray
) -> tuple[Array, Array, Array]:
    """Voltage, current and injected power in a microgrid on its own, where the frequency is free too.

    Under droop control, a generator gives active power as the frequency sags, and reactive power as its
    voltage does. `gains` says how much: five for the first, then five for the second.
    """
    frequency = x[74]
    voltage = jnp.append(x[75] + 1e-5, _complex(x[:74]))

    # A line has two buses, a resistance and a reactance. None has a shunt or a tap.
    start, end = lines[:, :2].T.astype(int) - 1
    impedance = lax.complex(like(x, lines[:, 2]), like(x, lines[:, 3]) * frequency)
    flow = (voltage[start] - voltage[end]) * impedance.conj() * (1 / _squared(impedance))
    incidence = like(x, np.eye(38)[start] - np.eye(38)[end])
    current = lax.complex(flow.real @ incidence, flow.imag @ incidence)

    voltage_sag = 1 - jnp.sqrt(_squared(voltage[np.array(_MICROGRID_GENERATORS)]))
    generated = lax.complex(gains[:5] * (1 - frequency), gains[5:] * voltage_sag)
    return (
        voltage,
        current,
        _at_buses(generated, _MICROGRID_GENERATORS, 38) - _demand(voltage, active, reactive),
    )


def _islanded_power_flow(x: Array, *tables: np.ndarray) -> Outputs:
    """Squared mismatch of power in the island, with given droops."""
    droops = like(x, [5.102e-3, 1.502e-3, 4.506e-3, 2.253e-3, 2.253e-3, 0.05, 0.03, 0.05, 0.01, 0.1])
    voltage, current, injected = _island(x, 1 / droops, *tables)
    mismatch = injected - voltage * current.conj()
    return values(_squared(mismatch).sum(), h=_parts(current - _current_for(injected, voltage)))


def _droop_setting(x: Array, *tables: np.ndarray, reactive_share: float) -> Outputs:
    """Loss in the island, with the droop gains as the last ten variables."""
    voltage, current, injected = _island(x, x[76:], *tables)
    loss = injected.sum()
    f = (1 - reactive_share) * loss.real + reactive_share * loss.imag
    return values(f, h=_parts(current - _current_for(injected, voltage)))


_THREE_PHASE, _FEEDER, _THIRTY_BUSES = (
    tuple(f"Function{grid}_{part}.txt" for part in "GBPQ") for grid in ("PS1", "PS2", "PS11")
)
_ISLAND = ("FunctionPS14_linedata.txt", *_FEEDER[2:])
_FLOW_BOX = [-1] * 116 + [0] * 10, [1] * 126
_DROOP_BOX = [-1] * 74 + [0] * 12, [1] * 74 + [2] * 2 + [500] * 10

PROBLEMS = {
    "RC34": define(
        _phase_balancing,
        [-1] * 118,
        [1] * 118,
        0.0,
        "Generators that balance three phases; 108 equalities",
        tables=_THREE_PHASE,
    ),
    "RC35": define(
        partial(_generator_sizing, capacitors=False),
        [-1] * 153,
        [1] * 153,
        0.079963854,
        "Generators for the least active loss; 148 equalities",
        tables=_FEEDER,
    ),
    "RC36": define(
        partial(_generator_sizing, capacitors=True),
        [-1] * 158,
        [1] * 158,
        0.047733529,
        "Generators and capacitors for the least loss; 148 equalities",
        tables=_FEEDER,
    ),
    "RC37": define(
        partial(_optimal_power_flow, fuel_weight=0, loss_weight=1),
        *_FLOW_BOX,
        0.018593563,
        "Optimal power flow, active loss; 116 equalities",
        tables=_THIRTY_BUSES,
    ),
    "RC38": define(
        partial(_optimal_power_flow, fuel_weight=1, loss_weight=0),
        *_FLOW_BOX,
        2.7139366,
        "Optimal power flow, fuel cost; 116 equalities",
        tables=_THIRTY_BUSES,
    ),
    "RC39": define(
        partial(_optimal_power_flow, fuel_weight=1, loss_weight=0.75),
        *_FLOW_BOX,
        2.7515909,
        "Optimal power flow, loss and fuel cost; 116 equalities",
        tables=_THIRTY_BUSES,
    ),
    "RC40": define(
        _islanded_power_flow,
        [-1] * 74 + [0] * 2,
        [1] * 74 + [2] * 2,
        0.0,
        "Power flow in an islanded microgrid; 76 equalities",
        tables=_ISLAND,
    ),
    "RC41": define(
        _connected_power_flow,
        [-1] * 74,
        [1] * 74,
        0.0,
        "Power flow in a connected microgrid; 74 equalities",
        tables=_FEEDER,
    ),
    "RC42": define(
        partial(_droop_setting, reactive_share=0),
        *_DROOP_BOX,
        0.077027102,
        "Droop control for the least active loss; 76 equalities",
        tables=_ISLAND,
    ),
    "RC43": define(
        partial(_droop_setting, reactive_share=0.5),
        *_DROOP_BOX,
        0.07983597,
        "Droop control for the least active and reactive loss; 76 equalities",
        tables=_ISLAND,
    ),
}
