"""Turn whatever a user's functions return into f, g and h of fixed shapes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from problems_jax.naming import Parts, axes_of
from problems_jax.variables import Numbers

_SEVERAL = "; for two or three objectives, return one array and use pareto_front"


@dataclass
class ConstraintNames:
    """What the entries of g and h are called. Only a call of the functions reveals that.

    Attributes:
        ineq, eq: the name of each entry, or "" for none.
        ineq_parts, eq_parts: the named arrays among them.
    """

    ineq: tuple[str, ...] = ()
    eq: tuple[str, ...] = ()
    ineq_parts: Parts = ()
    eq_parts: Parts = ()

    def note(
        self, xp: ModuleType, returned: tuple[object, object], sizes: tuple[int, int], batch: tuple[int, ...]
    ) -> None:
        # Naming them again at each call of a black box would take as long as a cheap call does.
        if xp is not np or sizes != (len(self.ineq), len(self.eq)):
            (self.ineq, self.ineq_parts), (self.eq, self.eq_parts) = (_named(xp, r, batch) for r in returned)


def split(returned: object) -> tuple[object, object, object]:
    """An objective returns f alone, or the tuple (f, g, h)."""
    if isinstance(returned, tuple) and len(returned) == 3:
        return returned[0], returned[1], returned[2]
    return returned, None, None


def gathered(own: object, returned: list[object], keys: tuple[object, ...]) -> list[object]:
    """The objective's own constraints, then those of the functions, which may have come in a dict."""
    return ([] if own is None else [own]) + ([dict(zip(keys, returned, strict=True))] if keys else returned)


def in_real_parts(equalities: object) -> Any:
    """JAX's equalities, in which each complex array has a new last axis for its real and imaginary parts."""
    if isinstance(equalities, Mapping):
        return {name: in_real_parts(part) for name, part in equalities.items()}
    if isinstance(equalities, list | tuple):
        return list(map(in_real_parts, equalities))
    if isinstance(equalities, jax.Array) and jnp.iscomplexobj(equalities):
        return jnp.stack([equalities.real, equalities.imag], axis=-1)
    return equalities


def objective_value(xp: ModuleType, f: object, batch: tuple[int, ...]) -> Float[Numbers, "..."]:
    """f with shape `batch`. `xp` is numpy or jax.numpy."""
    if isinstance(f, tuple) and len(f) != 1:
        raise ValueError(
            f"the objective must return a scalar or the tuple (f, g, h), not {len(f)} values{_SEVERAL}"
        )
    value = real_array(xp, f, "the objective")
    if value.size != math.prod(batch):
        wanted = f"one scalar for each of the {batch[0]} points" if batch else "a scalar"
        hint = _SEVERAL if value.size // math.prod(batch) in (2, 3) else ""
        raise ValueError(f"the objective must return {wanted}, but it returned shape {value.shape}{hint}")
    return value.reshape(batch)


def constraint_values(
    xp: ModuleType, returned: object, batch: tuple[int, ...], what: str
) -> Float[Numbers, "... m"]:
    """A scalar, an array, or nested lists or dicts of them, joined to shape (*batch, m).

    For a batch, a list of arrays holds one constraint in each, and a list of scalars one point in each.
    """
    if isinstance(returned, Mapping):
        returned = list(returned.values())
    if isinstance(returned, list | tuple) and not _is_column(xp, returned, batch):
        parts = [constraint_values(xp, part, batch, what) for part in returned]
        filled = [part for part in parts if part.shape[-1]]
        return xp.concatenate(filled, axis=-1) if filled else xp.zeros((*batch, 0))
    value = real_array(xp, returned, what)
    if value.dtype == bool:
        raise ValueError(f"{what} returned True or False; return a number, such as a - b for a <= b")
    if value.size and value.shape[: len(batch)] != batch:
        raise ValueError(
            f"{what} must return an array with a row for each of {batch[0]} points, not shape {value.shape}"
        )
    return value.reshape(*batch, value.size // math.prod(batch))


def _is_column(xp: ModuleType, returned: list | tuple, batch: tuple[int, ...]) -> bool:
    return bool(batch and returned and all(map(xp.isscalar, returned)))


def _named(xp: ModuleType, returned: object, batch: tuple[int, ...]) -> tuple[tuple[str, ...], Parts]:
    names: list[str] = []
    parts = []
    for name, shape in _arrays(xp, returned, batch, ""):
        parts += [(name, len(names), shape)] * bool(name)
        is_numbered = bool(name) and math.prod(shape) > 1
        names += [f"{name}{list(index)}" if is_numbered else name for index in np.ndindex(shape)]
    return tuple(names), tuple(parts)


def _arrays(
    xp: ModuleType, returned: object, batch: tuple[int, ...], name: str
) -> list[tuple[str, tuple[int, ...]]]:
    """The name and the shape of each, in the order of `constraint_values`. A list of like ones is one."""
    if not batch and len(axes := axes_of(returned)) == 1:
        returned = dict.fromkeys(axes[0], 0.0)
    if isinstance(returned, Mapping):
        paths = [f"{name}.{key}" if name else str(key) for key in returned]
        returned = list(returned.values())
    elif isinstance(returned, list | tuple) and not _is_column(xp, returned, batch):
        items = [_arrays(xp, item, batch, name) for item in returned]
        if items and len(items[0]) == 1 and items[0][0][0] == name and items == items[:1] * len(items):
            return [(name, (len(items), *items[0][0][1]))]
        paths = [f"{name}[{k}]" if name and len(returned) > 1 else name for k in range(len(returned))]
    else:
        value = xp.asarray(returned)
        return [(name, value.shape[len(batch) :] if value.size else (0,))]
    pairs = zip(paths, returned, strict=True)
    return [array for path, item in pairs for array in _arrays(xp, item, batch, path)]


def real_array(xp: ModuleType, value: object, what: str) -> Numbers:
    if value is None:
        raise ValueError(f"{what} returned None; is a return statement missing?")
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must return real numbers, not this {type(value).__name__}") from None
    if array.dtype.kind == "c":
        raise ValueError(
            f"{what} must return real numbers, not complex ones: take the real part, the imaginary part or "
            "the modulus. An equality needs both parts, as [h.real, h.imag]"
        )
    if array.dtype.kind in "OSU":
        raise ValueError(f"{what} must return real numbers, not this {type(value).__name__}")
    return array
