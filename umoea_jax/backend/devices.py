"""Whether a device can work in float64, and what that costs there."""

import logging
from functools import cache

import jax
import numpy as np

from umoea_jax.ranking.population import Fitness


def check_precision(device: jax.Device, dtype: np.dtype) -> None:
    """Raise a ValueError that says what to pass, before any long compilation."""
    if dtype != np.float64 or device.platform == "cpu":
        return
    if reason := _why_not_float64(device):
        raise ValueError(
            f"this {device.device_kind} cannot work in float64, the default ({reason}). Pass dtype='float32' "
            "(--dtype float32), or solve on the CPU with JAX_PLATFORMS=cpu"
        )
    _mention_float32(device.device_kind)


@cache
def _why_not_float64(device: jax.Device) -> str | None:
    """It ranks numbers that only float64 tells apart, as the search will."""
    f = 1 + np.array([3, 1, 2]) * 2.0**-50
    try:
        with jax.enable_x64(True):
            order = jax.jit(_order)(jax.device_put(f, device)).tolist()
    except Exception as error:  # each kind of device refuses in its own way
        return str(error).partition("\n")[0]
    return None if order == [1, 2, 0] else "it keeps fewer digits"


def _order(f: jax.Array) -> jax.Array:
    return Fitness.of(f, 0 * f).order()


@cache
def _mention_float32(kind: str) -> None:
    logging.getLogger("umoea_jax").warning(
        "Solving in float64 on %s. dtype='float32' halves the memory, and its arithmetic is about twice as "
        "fast on data-centre GPUs and up to 64 times on others; it keeps 7 digits in place of 16, so "
        "tolerances under about 1e-6 cannot be met. (Said once.)",
        kind,
    )
