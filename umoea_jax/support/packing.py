"""A pytree of many small arrays as a few.

Every array costs microseconds to pass to a compiled program. So
they are joined: all that the widest float holds exactly into one vector, and the others by their type.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from problems_jax.variables import is_traced
from umoea_jax.support.kernels import shared
from umoea_jax.support.types import Count, Numbers

T = TypeVar("T")
Packed: TypeAlias = list[Any]  # vectors, NumPy's or JAX's
Block: TypeAlias = list[Any]  # a `Packed` in each row
Changes: TypeAlias = dict[tuple[int, int], Array]  # stretches of a `Packed`, by their vector and their start

_SHORT = 200  # entries: to write so many again is quicker than to begin another stretch


class _Place(NamedTuple):
    vector: int
    start: int
    leaf: jax.ShapeDtypeStruct

    @property
    def stop(self) -> int:
        return self.start + self.leaf.size


@dataclass(frozen=True)
class Layout(Generic[T]):
    """Where each leaf is kept."""

    structure: jax.tree_util.PyTreeDef
    places: tuple[_Place, ...]
    vectors: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, shapes: T, large: float = math.inf) -> Layout[T]:
        """A `large` leaf has a vector of its own, so that it is not copied to be read."""
        leaves, structure = jax.tree.flatten(shapes)
        floats = [np.dtype(leaf.dtype) for leaf in leaves if leaf.dtype in (np.float32, np.float64)]
        widest = max(floats, default=np.dtype(np.float32))
        places = []
        sizes: dict[tuple[np.dtype, int | None], int] = {}
        for index, leaf in enumerate(leaves):
            home = (leaf.dtype, index) if leaf.size >= large else (_stored_as(leaf.dtype, widest), None)
            start = sizes.setdefault(home, 0)
            shape = jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
            places.append(_Place(list(sizes).index(home), start, shape))
            sizes[home] += leaf.size
        vectors = (jax.ShapeDtypeStruct((size,), dtype) for (dtype, _), size in sizes.items())
        return cls(structure, tuple(places), tuple(vectors))

    def unpack(self, packed: Sequence[Numbers], *row: Array) -> T:
        """The vectors may be a `row` of matrices. NumPy's give views where the types allow."""
        return (self._traced_unpack if is_traced(packed) else self._unpack)(packed, *row)

    def pack(self, tree: T) -> Packed:
        parts: list[list[Array]] = [[] for _ in self.vectors]
        for place, leaf in zip(self.places, self.structure.flatten_up_to(tree), strict=True):
            parts[place.vector].append(self._flat(leaf, place))
        return [_joined(own) for own in parts]

    def changes(self, packed: Packed, old: T | None, new: T, *row: Array) -> Changes:
        """What to write, so that `packed`, which was unpacked as `old`, holds `new`."""
        stretches: dict[tuple[int, int], list[Array]] = {}
        growing: dict[int, tuple[list[Array], int]] = {}  # by vector, with where it ends
        befores = [None] * len(self.places) if old is None else self.structure.flatten_up_to(old)
        for place, before, after in zip(self.places, befores, self.structure.flatten_up_to(new), strict=True):
            if after is before or not place.leaf.size:
                continue
            parts, stop = growing.pop(place.vector, ([], 0))
            if not parts or place.stop - stop > _SHORT:
                parts = stretches[place.vector, place.start] = []
            elif stop < place.start:
                parts.append(_stretch(packed[place.vector], stop, place.start, *row))
            parts.append(self._flat(after, place))
            if place.leaf.size <= _SHORT:
                growing[place.vector] = parts, place.stop
        return {where: _joined(parts) for where, parts in stretches.items()}

    def place_of(self, pick: Callable[[T], Any]) -> tuple[int, int]:
        """The vector and the start of a leaf."""
        return pick(jax.tree.unflatten(self.structure, self.places))[:2]

    def _flat(self, leaf: Array, place: _Place) -> Array:
        leaf = jnp.asarray(leaf)
        if leaf.shape != place.leaf.shape or (leaf.dtype != place.leaf.dtype and not leaf.weak_type):
            raise TypeError(
                f"an array of a run's state changed from {place.leaf.dtype}{list(place.leaf.shape)} to "
                f"{leaf.dtype}{list(leaf.shape)}; a member's arrays must keep their shapes and types"
            )
        leaf = shared(leaf) if leaf.ndim > 1 and leaf.size > _SHORT else leaf
        return lax.convert_element_type(lax.reshape(leaf, (leaf.size,)), self.vectors[place.vector].dtype)

    def _unpack(self, packed: Sequence[Numbers], *row: Array) -> T:
        def leaf(place: _Place) -> Numbers:
            stretch = _stretch(packed[place.vector], place.start, place.stop, *row)
            return stretch.reshape(place.leaf.shape).astype(place.leaf.dtype, copy=False)

        return jax.tree.unflatten(self.structure, map(leaf, self.places))

    @cached_property
    def _traced_unpack(self) -> Callable[..., T]:
        return jax.jit(self._unpack)


def changed(packed: Packed, changes: Changes, *row: Array) -> Packed:
    """The vectors may be a `row` of matrices."""
    packed = list(packed)
    for (vector, start), stretch in changes.items():
        where: list[Any] = [*row, np.int32(start)]
        stretch = lax.expand_dims(stretch, range(len(row)))
        packed[vector] = lax.dynamic_update_slice(
            packed[vector], stretch, where, allow_negative_indices=False
        )
    return packed


def for_rows(is_due: Bool[Array, " rows"], work: Callable[[Count, T], T], held: T) -> T:
    """A loop over the rows that are due."""
    rows = np.arange(len(is_due), dtype=np.int32)

    def after(row: Count | int) -> Count:
        return jnp.min(jnp.where(is_due & (rows > row), rows, len(rows)))

    def once(loop: tuple[Count, T]) -> tuple[Count, T]:
        return after(loop[0]), work(*loop)

    return lax.while_loop(lambda loop: loop[0] < len(rows), once, (after(-1), held))[1]


def _stretch(vector: Any, start: int, stop: int, *row: Array) -> Any:
    """XLA would copy the whole of a row that was taken first."""
    if not row:
        return vector[start:stop]
    stretch = lax.dynamic_slice(
        vector, (*row, np.int32(start)), (1, stop - start), allow_negative_indices=False
    )
    return lax.squeeze(stretch, (0,))


def _stored_as(dtype: np.dtype, widest: np.dtype) -> np.dtype:
    return widest if dtype.itemsize < widest.itemsize else np.dtype(dtype)


def _joined(parts: list[Array]) -> Array:
    """XLA fuses a join of so many at most, and would make a kernel of each part of a longer one."""
    while len(parts) > 1:
        parts = [lax.concatenate(parts[start : start + 8], 0) for start in range(0, len(parts), 8)]
    return parts[0]
