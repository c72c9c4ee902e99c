"""A pytree of many small arrays as a few.

Every array costs microseconds to pass to a compiled program, and a kernel to gather or select on a GPU. So
the small ones are joined into one vector for each type, and the large ones stay as they are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from umoea_jax.support.types import Numbers

T = TypeVar("T")
Packed: TypeAlias = list[Array]
Changes: TypeAlias = dict[int, Array]  # by position in a `Packed`

_SMALL = 256  # entries; every vector counts as small


class _Place(NamedTuple):
    array: int
    span: slice | None  # None for a leaf that is the whole array
    leaf: jax.ShapeDtypeStruct


@dataclass(frozen=True)
class Layout(Generic[T]):
    """Where each leaf is kept."""

    structure: jax.tree_util.PyTreeDef
    places: tuple[_Place, ...]
    arrays: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, shapes: T) -> Layout[T]:
        leaves, structure = jax.tree.flatten(shapes)
        places = []
        arrays: list[jax.ShapeDtypeStruct] = []
        vectors: dict[np.dtype, int] = {}
        for leaf in leaves:
            size = math.prod(leaf.shape)
            if len(leaf.shape) > 1 and size > _SMALL:
                places.append(_Place(len(arrays), None, leaf))
                arrays.append(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype))
                continue
            dtype = _stored_as(leaf.dtype)
            if dtype not in vectors:
                vectors[dtype] = len(arrays)
                arrays.append(jax.ShapeDtypeStruct((0,), dtype))
            start = arrays[vectors[dtype]].size
            places.append(_Place(vectors[dtype], slice(start, start + size), leaf))
            arrays[vectors[dtype]] = jax.ShapeDtypeStruct((start + size,), dtype)
        return cls(structure, tuple(places), tuple(arrays))

    def unpack(self, packed: Sequence[Numbers]) -> T:
        """The arrays may have a leading axis of runs."""

        def leaf(place: _Place) -> Numbers:
            array = packed[place.array]
            if place.span is None:
                return array
            return (
                array[..., place.span].reshape(array.shape[:-1] + place.leaf.shape).astype(place.leaf.dtype)
            )

        return jax.tree.unflatten(self.structure, map(leaf, self.places))

    def pack(self, tree: T) -> Packed:
        return list(self.changes([], None, tree).values())

    def changes(self, packed: Packed, old: T | None, new: T) -> Changes:
        """The arrays to replace, so that `packed`, which was unpacked as `old`, holds `new`."""
        new_leaves = self.structure.flatten_up_to(new)
        old_leaves = [None] * len(new_leaves) if old is None else jax.tree.leaves(old)
        pieces: list[list[Array | slice | None]] = [[] for _ in self.arrays]
        for place, before, after in zip(self.places, old_leaves, new_leaves, strict=True):
            pieces[place.array].append(place.span if after is before else _checked(after, place))
        return {
            index: _joined(own, packed[index] if packed else None, self.arrays[index].dtype)
            for index, own in enumerate(pieces)
            if any(isinstance(piece, Array) for piece in own)
        }


def changed(packed: Packed, changes: Changes) -> Packed:
    return [changes.get(index, array) for index, array in enumerate(packed)]


def _stored_as(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32 if dtype in (np.bool_, np.uint32) else dtype)


def _checked(leaf: Array, place: _Place) -> Array:
    leaf = jnp.asarray(leaf)
    if leaf.shape != place.leaf.shape or (leaf.dtype != place.leaf.dtype and not leaf.weak_type):
        raise TypeError(
            f"an array of a run's state changed from {place.leaf.dtype}{list(place.leaf.shape)} to "
            f"{leaf.dtype}{list(leaf.shape)}; a member's arrays must keep their shapes and types"
        )
    return leaf if place.span is None else leaf.ravel()


def _joined(pieces: list[Array | slice | None], old: Array | None, dtype: np.dtype) -> Array:
    """New arrays, with the stretches of `old` that lie between them."""
    merged: list[Array | slice | None] = []
    for piece in pieces:
        if merged and isinstance(merged[-1], slice) and isinstance(piece, slice):
            merged[-1] = slice(merged[-1].start, piece.stop)
        else:
            merged.append(piece)
    parts = [piece.astype(dtype) if isinstance(piece, Array) else old[piece] for piece in merged]  # type: ignore[index]
    return jax.lax.concatenate(parts, 0)
