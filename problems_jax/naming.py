"""The names and the order that a user gave, which JAX would drop: it sorts dicts and knows no pandas."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

PyTree: TypeAlias = Any  # an array, or dicts, lists and tuples of them: no type checker can follow that
KeyOrders: TypeAlias = tuple[tuple[Hashable, ...], ...]  # of each dict in a pytree, as JAX comes to them
Axes: TypeAlias = tuple[tuple[str, ...], ...]  # the names along each axis of an array, or () for none
Parts: TypeAlias = tuple[
    tuple[str, int, tuple[int, ...]], ...
]  # of a vector: each one's name, start and shape


def key_orders(tree: PyTree) -> KeyOrders:
    def walk(node: PyTree) -> Iterator[tuple[Hashable, ...]]:
        for found in filter(_is_dict, jax.tree.leaves(node, is_leaf=_is_dict)):
            yield tuple(found)
            yield from walk([found[key] for key in sorted(found)])

    return tuple(walk(tree))


def same_keys(orders: KeyOrders, others: KeyOrders) -> bool:
    return list(map(set, orders)) == list(map(set, others))


def in_order(tree: PyTree, orders: KeyOrders) -> PyTree:
    """With the keys of its dicts as in the tree that `orders` came from."""
    if not orders:
        return tree
    remaining = iter(orders)

    def arranged(node: PyTree) -> PyTree:
        if not _is_dict(node):
            return node
        keys = next(remaining)
        values = {key: _map_dicts(arranged, node[key]) for key in sorted(node)}
        return {key: values[key] for key in keys}

    return _map_dicts(arranged, tree)


def leaves_as_written(tree: PyTree) -> list[PyTree]:
    """`jax.tree.leaves`, without sorting the dicts."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_dict)
    return [a for n in nodes for a in (leaves_as_written(list(n.values())) if _is_dict(n) else [n])]


def is_pandas(node: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(node, pandas.Series | pandas.DataFrame)


def axes_of(node: PyTree) -> Axes:
    """pandas' default of 0, 1, 2, … names nothing."""
    if not is_pandas(node) or all(list(axis) == list(range(len(axis))) for axis in node.axes):
        return ()
    axes = tuple(tuple(map(_text, axis)) for axis in node.axes)
    return axes if all(len(set(axis)) == len(axis) for axis in axes) else ()


def aligned(node: PyTree, axes: Axes, what: str) -> PyTree:
    """A pandas object's values in the order of `axes`. The rows of a DataFrame may be several points."""
    own = axes_of(node)
    if not (own and axes):
        return node
    values = np.asarray(node)
    for axis, (given, wanted) in enumerate(zip(own[::-1], axes[::-1], strict=False), 1):
        if set(given) != set(wanted):
            odd = min(set(given) ^ set(wanted))
            raise ValueError(
                f"{what} must have the same pandas labels as the bounds, but only one has {odd!r}"
            )
        places = {name: place for place, name in enumerate(given)}
        values = np.take(values, [places[name] for name in wanted], axis=-axis)
    return values


class NamedArray(np.ndarray):
    """An array whose last axes can also be indexed by name, as in `x["radio"]`. What is made of it cannot.

    The names are those along the `axes`, or else those of the `parts` of the last axis.
    """

    axes: Axes = ()
    parts: Parts = ()

    @classmethod
    def of(cls, values: Any, axes: Axes = (), parts: Parts = ()) -> np.ndarray:
        if not (axes or parts):
            return values
        named = values.view(cls)
        named.axes, named.parts = axes, parts
        return named

    def __reduce__(self) -> Any:
        return NamedArray.of, (np.asarray(self), self.axes, self.parts)

    def __getitem__(self, key: Any) -> Any:
        names = key if isinstance(key, tuple) else (key,)
        if isinstance(key, str) and not self.axes:
            return _part(np.asarray(self), self.parts, key)
        if self.axes and names and all(isinstance(name, str) for name in names):
            pairs = list(zip(names, self.axes, strict=False))
            if len(names) > len(self.axes) or any(name not in axis for name, axis in pairs):
                raise KeyError(key)
            rest = [slice(None)] * (len(self.axes) - len(names))
            key = (..., *(axis.index(name) for name, axis in pairs), *rest)
            return np.asarray(self)[key][()]
        return np.asarray(self)[key]

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _part(values: np.ndarray, parts: Parts, key: str) -> Any:
    """In its own shape. A name that holds others gives a dict or a list of them."""
    for name, start, shape in parts:
        if name == key:
            return values[..., start : start + math.prod(shape)].reshape(values.shape[:-1] + shape)[()]
    below = [name.removeprefix(key) for name, *_ in parts if name.startswith((f"{key}.", f"{key}["))]
    steps = dict.fromkeys(step for rest in below for step in re.findall(r"^(?:\[\d+\]|\.[^.[]+)", rest))
    found = {step[1:]: _part(values, parts, key + step) for step in steps}
    if not found:
        known = ", ".join(repr(name) for name, *_ in parts[:20]) or "none"
        raise KeyError(f"nothing here is named {key!r}; the names are {known}")
    return list(found.values()) if below[0][0] == "[" else found


def _text(label: Hashable) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _is_dict(node: object) -> bool:
    return type(node) is dict


def _map_dicts(change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    return jax.tree.map(change, tree, is_leaf=_is_dict)
