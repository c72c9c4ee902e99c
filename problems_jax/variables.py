"""How a user's variables (an array or a pytree of them) map to one flat vector."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

PyTree: TypeAlias = Any  # an array, or dicts, lists and tuples of them: no type checker can follow that
Numbers: TypeAlias = jax.Array | np.ndarray  # on a device, or on the host
Choices: TypeAlias = Mapping[Any, Iterable[float]]  # by a variable's name or index; a key's type is invariant


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_array(node: PyTree) -> bool:
    """Whether a node is one array: `[0, 1]` and `[[0, 1], [2, 3]]` are, `[0, [1, 2]]` is a pytree."""
    if node is None or isinstance(node, numbers.Number) or hasattr(node, "__array__"):
        return True
    if type(node) not in (list, tuple, range) or not all(map(_is_array, node)):
        return False
    return len({_shape(item) for item in node}) <= 1


def _shape(node: ArrayLike) -> tuple[int, ...]:
    if isinstance(node, list | tuple | range):
        return (len(node), *(_shape(node[0]) if node else ()))
    return np.shape(node)


def _filled(node: ArrayLike | None, missing: float) -> ArrayLike:
    """An array with a number in the place of each None."""
    if isinstance(node, list | tuple):
        return [_filled(item, missing) for item in node]  # type: ignore[return-value]
    if getattr(node, "dtype", None) == np.dtype(object):
        return _filled(np.asarray(node).tolist(), missing)
    return missing if node is None else node


def _as_floats(tree: PyTree, what: str, missing: float = np.nan) -> PyTree:
    """Concrete numbers become float64 NumPy arrays, which JAX's 32-bit mode cannot round."""

    def convert(leaf: ArrayLike) -> Numbers:
        leaf = _filled(leaf, missing)
        if is_traced(leaf):
            return jnp.asarray(leaf, float)
        try:
            return np.array(leaf, np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{what} must hold real numbers, not {leaf!r}") from None

    return jax.tree.map(convert, tree, is_leaf=_is_array)


def _is_scalar(tree: PyTree) -> bool:
    return getattr(tree, "shape", None) == ()


def _spread(value: PyTree, like: PyTree) -> PyTree:
    """A scalar fills all the arrays of `like`; anything else stays as it is."""
    return jax.tree.map(lambda a: value + np.zeros(np.shape(a)), like) if _is_scalar(value) else value


def match_bounds(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    """The two bounds with one structure and the same shapes."""
    lower = _as_floats(lower, "lower", -np.inf)
    upper = _as_floats(upper, "upper", np.inf)
    lower, upper = _spread(lower, upper), _spread(upper, lower)
    structures: list[object] = [jax.tree.structure(bound) for bound in (lower, upper)]
    if structures[0] != structures[1]:
        raise ValueError(
            f"lower and upper must name the same variables, but they are {structures[0]} and {structures[1]}"
        )

    def widen(path: KeyPath, bound: Numbers, other: Numbers) -> Numbers:
        if bound.ndim and other.ndim and bound.shape != other.shape:
            raise ValueError(
                f"the bounds of {_name(path)} have different shapes, {bound.shape} and {other.shape}"
            )
        return _spread(bound, other)

    return jax.tree.map_with_path(widen, lower, upper), jax.tree.map_with_path(widen, upper, lower)


def _name(path: KeyPath) -> str:
    if not path or isinstance(path[0], jax.tree_util.SequenceKey):
        return "x" + jax.tree_util.keystr(path)
    return jax.tree_util.keystr(path, simple=True, separator=".")


@dataclass(frozen=True)
class Variables:
    """The static description of x. `integer` and `choices` are keyed by position in the flat vector."""

    structure: Any  # a PyTreeDef, which JAX gives no usable type
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[str, ...]
    integer: tuple[int, ...] = ()
    choices: tuple[tuple[int, tuple[float, ...]], ...] = ()

    @classmethod
    def of(cls, bound: PyTree, integer: PyTree, choices: Choices | None) -> Variables:
        leaves, structure = jax.tree.flatten_with_path(bound)
        plain = cls(structure, tuple(np.shape(a) for _, a in leaves), tuple(_name(p) for p, _ in leaves))
        if plain.dim == 0:
            raise ValueError("the bounds are empty: a problem needs at least one variable")
        return replace(plain, integer=plain._integer_positions(integer), choices=plain._choice_lists(choices))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> list[str]:
        """One name for each entry of the flat vector, such as `x[2]` or `width`."""
        return [
            label + (str(list(index)) if index else "")
            for label, shape in zip(self.labels, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def discrete(self) -> Bool[np.ndarray, " D"]:
        mask = np.zeros(self.dim, bool)
        mask[[*self.integer, *(position for position, _ in self.choices)]] = True
        return mask

    def flatten(self, x: PyTree, what: str = "x") -> PyTree:
        """A point as shape (D,), in NumPy unless it is traced. Leading axes that its parts share are kept."""
        try:
            parts = self.structure.flatten_up_to(x)
        except (ValueError, TypeError):
            raise ValueError(f"{what} must have the structure of the bounds, {self.structure}") from None
        xp: ModuleType = jnp if is_traced(parts) else np
        rows: list[Numbers] = []
        for given, shape, label in zip(parts, self.shapes, self.labels, strict=True):
            try:
                part = xp.asarray(given)
            except (ValueError, TypeError):
                raise ValueError(f"{what} must give {label} as one array of numbers") from None
            batch = part.shape[: max(0, part.ndim - len(shape))]
            if part.shape != batch + shape or (rows and batch != rows[0].shape[:-1]):
                raise ValueError(f"{what} gives {label} the shape {part.shape}, but its bounds have {shape}")
            rows.append(part.reshape(*batch, math.prod(shape)))
        return rows[0] if len(rows) == 1 else xp.concatenate(rows, axis=-1)

    def unflatten(self, flat: Float[Numbers, "... D"]) -> PyTree:
        """The inverse of `flatten`."""
        parts = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            parts.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape)[()])
            start = stop
        return self.structure.unflatten(parts)

    def check_bounds(self, lower: Float[np.ndarray, " D"], upper: Float[np.ndarray, " D"]) -> None:
        """Raise a ValueError that names the first variable whose flat bounds leave nothing to search."""

        def refuse(bad: Bool[np.ndarray, " D"], why: str) -> None:
            if bad.any():
                i = int(np.argmax(bad))
                raise ValueError(f"{self.names[i]} has bounds [{lower[i]:g}, {upper[i]:g}]: {why}")

        refuse(np.isnan(lower) | np.isnan(upper), "a bound is NaN; give it a number, or None for no bound")
        refuse(lower > upper, "they are crossed (lower is above upper); swap them")
        refuse((lower == np.inf) | (upper == -np.inf), "no number lies between them; use None for no bound")
        empty = np.zeros(self.dim, bool)
        empty[list(self.integer)] = True
        refuse(empty & (np.ceil(lower) > np.floor(upper)), "no integer lies between them; widen them")
        empty[:] = False
        for i, values in self.choices:
            empty[i] = not any(lower[i] <= value <= upper[i] for value in values)
        refuse(empty, "none of its choices lies between them; widen them")

    def _integer_positions(self, integer: PyTree) -> tuple[int, ...]:
        if integer is None:
            return ()
        mask = _as_floats(integer, "integer")
        blank = self.unflatten(np.zeros(self.dim))
        if isinstance(mask, dict) and isinstance(blank, dict):
            if unknown := mask.keys() - blank.keys():
                raise ValueError(f"integer names {unknown.pop()!r}, which is no variable's name")
            # Variables that a dict leaves out are continuous, and one flag covers all that a name holds.
            mask = blank | {k: _spread(v, blank[k]) for k, v in mask.items()}
        flat = self.flatten(_spread(mask, blank), "integer")
        if flat.ndim != 1 or not np.isin(flat, (0, 1)).all():
            raise ValueError("integer must be a mask with one True or False for each variable")
        return tuple(np.flatnonzero(flat).tolist())

    def _choice_lists(self, choices: Choices | None) -> tuple[tuple[int, tuple[float, ...]], ...]:
        if choices is None:
            return ()
        if not isinstance(choices, Mapping):
            raise ValueError("choices must map a variable's name or index to its values, as in {0: [1, 2.5]}")
        lists: dict[int, tuple[float, ...]] = {}
        names = self.names
        for key, allowed in choices.items():
            positions = [i for i, name in enumerate(names) if key in (i, name, name.split("[")[0])]
            if not positions:
                raise ValueError(f"choices names {key!r}, which is no variable's name or index")
            try:
                values = np.unique(np.array(list(allowed), np.float64))
            except (TypeError, ValueError):
                values = np.empty(0)
            if not (values.size and np.isfinite(values).all()):
                raise ValueError(f"the choices of {key!r} must be a list of finite numbers, not {allowed!r}")
            lists |= dict.fromkeys(positions, tuple(values.tolist()))
        return tuple(sorted(lists.items()))
