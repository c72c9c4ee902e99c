"""Keeping digits: a product that no device rounds, and noticing float32 inside a float64 solve."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from umoea_jax.support.jax_internals import MOST_MULTIPLY_ADDS
from umoea_jax.support.kernels import computed_once, in_one_kernel

# Multiply-adds. Within a kernel, XLA's loop for a larger product is five times slower than a sum.
_UNROLLED = 5000


def dot(a: Any, b: Any) -> Array:
    """At full precision: a GPU's default keeps 10 bits of a float32."""
    if in_one_kernel() and a.ndim == b.ndim == 2 and _UNROLLED < a.size * b.shape[1] <= MOST_MULTIPLY_ADDS:
        # Stored flat, or XLA may keep a transpose as it lies, and sum across memory one number at a time.
        rows, columns = (flat.reshape(-1, len(b)) for flat in computed_once((a.ravel(), b.T.ravel())))
        return computed_once(jnp.sum(rows[:, None] * columns, -1))
    return jnp.dot(a, b, precision=jax.lax.Precision.HIGHEST)


class PrecisionWarning(UserWarning):
    """Data or arithmetic in float32 limits the accuracy of a float64 solve."""


def was_rounded(array: np.ndarray) -> bool:
    """Whether narrow floats hold numbers like 0.1, which lost digits, not only ones like 2.5 or 2**-20."""
    if array.dtype not in (np.float16, np.float32):
        return False
    sample = array[np.isfinite(array)]
    digits = np.ldexp(np.frexp(sample)[0].astype(np.float64), np.finfo(array.dtype).nmant - 4)
    long = sample[digits % 1 != 0][:1000]
    return bool(np.any(long.astype(str).astype(np.float64) != long))


def warn_of_float32(cause: str) -> None:
    """Warn at the line of the user's own call."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("umoea_jax."):
        level = level + 1
        frame = frame.f_back
    warnings.warn(
        f"{cause}, so the answer holds to about 7 digits at best. Keep data in float64 NumPy arrays: "
        "jnp.array(...) makes float32 unless JAX's 64-bit mode is on.",
        PrecisionWarning,
        stacklevel=level,
    )
