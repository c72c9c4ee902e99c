"""Settings that are only numbers. They are data: a new value compiles nothing, and JAX may trace one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import Field, field, fields, is_dataclass
from itertools import repeat
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from umoea_jax.support.types import Count

T = TypeVar("T")


def number(default: Any) -> Any:
    """Declares a field that holds a number, a tuple of them, or None."""
    return field(default=default, metadata={"is_number": True})


def is_number(setting: Field[Any]) -> bool:
    return "is_number" in setting.metadata


def is_ours(value: object) -> bool:
    """A user's own class may do anything with its settings, and its repr does not show its code."""
    return type(value).__module__.partition(".")[0] in ("umoea_jax", "problems_jax")


def numbers_in(settings: object) -> list[Any]:
    found: list[Any] = []
    _mapped(found.append, settings)
    return found


def with_numbers(settings: T, numbers: Iterable[Any]) -> T:
    """In the order of `numbers_in`. They are not checked again."""
    given = iter(numbers)
    return _mapped(lambda _: next(given), settings)


def without_numbers(settings: T) -> T:
    """Equal for settings that compile to the same."""
    return with_numbers(settings, repeat(0))


def share_of(count: int, share: float) -> Count:
    """To the nearest whole number, and at least 1."""
    return jnp.maximum(1, jnp.round(share * count)).astype(jnp.int32)


def _mapped(change: Callable[[Any], Any], settings: Any) -> Any:
    if type(settings) is tuple:
        return tuple(_mapped(change, item) for item in settings)
    if not (is_dataclass(settings) and is_ours(settings)):
        return settings
    changed = copy.copy(settings)
    for setting in filter(lambda setting: setting.repr and setting.compare, fields(settings)):
        old = getattr(settings, setting.name)
        new = jax.tree.map(change, old) if is_number(setting) else _mapped(change, old)
        object.__setattr__(changed, setting.name, new)
    return changed
