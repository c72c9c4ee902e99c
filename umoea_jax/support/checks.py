"""Checks on the numbers that users pass."""

import numbers
from collections.abc import Callable
from typing import Any


def require(owner: object, rule: str, holds: Callable[[Any], object], *fields: str) -> None:
    """Raise a ValueError that names the first of `owner`'s fields to break the rule."""
    for field in fields:
        value = getattr(owner, field)
        try:
            valid = bool(holds(value))
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(f"{type(owner).__name__}: {field} must be {rule}, not {value!r}")


def is_whole(value: object) -> bool:
    """True for 3 and 1e5; False for 2.5, True and "3"."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0


def is_count(value: object, least: int = 1) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def is_share(value: float) -> bool:
    return bool(0 <= value <= 1)


def freeze(owner: object, *fields: str) -> None:
    """Store lists as tuples: settings are hashed, to find their compiled code."""
    for field in fields:
        if isinstance(getattr(owner, field), list):
            object.__setattr__(owner, field, tuple(getattr(owner, field)))
