"""Turn whatever a user's functions return into f, g and h of fixed shapes."""

import math
from collections.abc import Mapping
from types import ModuleType

from jaxtyping import Float

from problems_jax.variables import Numbers


def split(returned: object) -> tuple[object, object, object]:
    """An objective returns f alone, or the tuple (f, g, h)."""
    if isinstance(returned, tuple) and len(returned) == 3:
        return returned[0], returned[1], returned[2]
    return returned, None, None


def objective_value(xp: ModuleType, f: object, batch: tuple[int, ...]) -> Float[Numbers, "..."]:
    """f with shape `batch`. `xp` is numpy or jax.numpy."""
    if isinstance(f, tuple) and len(f) != 1:
        raise ValueError(f"the objective must return a scalar or the tuple (f, g, h), not {len(f)} values")
    value = _real_array(xp, f, "the objective")
    if value.size != math.prod(batch):
        wanted = f"one scalar for each of the {batch[0]} points" if batch else "a scalar"
        raise ValueError(f"the objective must return {wanted}, but it returned shape {value.shape}")
    return value.reshape(batch)


def constraint_values(
    xp: ModuleType, returned: object, batch: tuple[int, ...], what: str
) -> Float[Numbers, "... m"]:
    """A scalar, an array, or nested lists or dicts of them, joined to shape (*batch, m).

    For a batch, a list of arrays holds one constraint in each, and a list of scalars one point in each.
    """
    if isinstance(returned, Mapping):
        returned = list(returned.values())
    if isinstance(returned, list | tuple) and not (batch and returned and all(map(xp.isscalar, returned))):
        parts = [constraint_values(xp, part, batch, what) for part in returned]
        filled = [part for part in parts if part.shape[-1]]
        return xp.concatenate(filled, axis=-1) if filled else xp.zeros((*batch, 0))
    value = _real_array(xp, returned, what)
    if value.dtype == bool:
        raise ValueError(f"{what} returned True or False; return a number, such as a - b for a <= b")
    if value.size and value.shape[: len(batch)] != batch:
        raise ValueError(
            f"{what} must return an array with a row for each of {batch[0]} points, not shape {value.shape}"
        )
    return value.reshape(*batch, value.size // math.prod(batch))


def _real_array(xp: ModuleType, value: object, what: str) -> Numbers:
    if value is None:
        raise ValueError(f"{what} returned None; is a return statement missing?")
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must return real numbers, not this {type(value).__name__}") from None
    if array.dtype.kind in "cOSU":
        kind = "complex ones" if array.dtype.kind == "c" else f"this {type(value).__name__}"
        raise ValueError(f"{what} must return real numbers, not {kind}")
    return array
