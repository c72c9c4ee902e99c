"""Checks on the numbers that users pass."""

import numbers
from collections.abc import Callable
from dataclasses import Field
from typing import Any

import jax
import numpy as np

from problems_jax.variables import is_traced
from umoea_jax.support.settings import is_number


def require(owner: Any, rule: str, holds: Callable[[Any], object], *fields: str) -> None:
    """Raise a ValueError that names the first of `owner`'s fields to break the rule.

    Each is first made plain, as settings are hashed to find their compiled code. A traced one is not checked.
    """
    for field in fields:
        value = _plain(getattr(owner, field))
        object.__setattr__(owner, field, value)
        where = f"{type(owner).__name__}: {field}"
        if is_traced(value):
            _check_traced(owner.__dataclass_fields__[field], value, where)
            continue
        try:
            valid = bool(holds(value))
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(f"{where} must be {rule}, not {value!r}")


def is_whole(value: object) -> bool:
    """True for 3 and 1e5; False for 2.5, True and "3"."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0


def is_count(value: object, least: int = 1) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def is_share(value: float) -> bool:
    return bool(0 <= value <= 1)


def _plain(value: Any) -> Any:
    """Lists and vectors as tuples, and arrays' numbers as Python's."""
    is_array = isinstance(value, np.ndarray | jax.Array)
    if type(value) in (list, tuple) or (is_array and value.ndim):
        return tuple(map(_plain, value))
    return value.item() if is_array and not is_traced(value) else value


def _check_traced(setting: Field[Any], value: Any, where: str) -> None:
    if not is_number(setting):
        raise TypeError(f"{where} decides the program's shape, and cannot be traced")
    if isinstance(value, tuple) != isinstance(setting.default, tuple):
        raise ValueError(f"{where} must be like {setting.default or 0.5}, not {value!r}; jax.vmap runs many")
