"""How a user's variables (an array or a pytree of them) map to one flat vector."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from problems_jax import naming, template
from problems_jax.naming import Axes, KeyOrders, NamedArray
from problems_jax.naming import PyTree as PyTree
from problems_jax.template import Template

Numbers: TypeAlias = jax.Array | np.ndarray  # on a device, or on the host
# By a variable's name or index; a key's type is invariant.
Choices: TypeAlias = Mapping[Any, Iterable[float] | Iterable[str]]

MAX_DIM = 10_000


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
        if any(map(np.iscomplexobj, jax.tree.leaves(leaf))):
            raise ValueError(f"{what} is complex; make the real and the imaginary part a variable each")
        if is_traced(leaf):
            return jnp.asarray(leaf, float)
        try:
            return np.array(leaf, np.float64)
        except (TypeError, ValueError):
            hint = "; pass a module as like=..., with scalars for bounds" * callable(leaf)
            raise ValueError(f"{what} must hold real numbers, not {leaf!r}{hint}") from None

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


def described(
    lower: PyTree, upper: PyTree, integer: PyTree, choices: Choices | None, like: PyTree = None
) -> tuple[Variables, PyTree, PyTree]:
    """The variables of a problem as its user states them, and their two bounds."""
    if not isinstance(choices, Mapping | None):
        raise ValueError("choices must map a variable's name or index to its values, as in {0: [1, 2.5]}")
    lists = {key: _listed(key, allowed) for key, allowed in (choices or {}).items()}
    axes: dict[KeyPath, Axes] = {}
    if like is None:
        _check_dim(max(map(_least_size, (lower, upper))))
        template.refuse_filtered(lower, upper)
        lower, upper = _with_labelled(lower, upper, [key for key in lists if isinstance(lists[key][0], str)])
        written = next((bound for bound in (lower, upper) if naming.key_orders(bound)), None)
        axes = _pandas_axes(upper) | _pandas_axes(lower)
        lower, upper = match_bounds(_aligned(lower, axes, "lower"), _aligned(upper, axes, "upper"))
        carrier = None
    else:
        carrier, written = Template.of(like), like
        arrays = carrier.filtered(like)
        _check_dim(sum(map(np.size, jax.tree.leaves(arrays))))
        lower = _like(carrier, arrays, lower, "lower", -np.inf)
        upper = _like(carrier, arrays, upper, "upper", np.inf)

    leaves, structure = jax.tree.flatten_with_path(lower)
    orders = naming.key_orders(written)
    variables = Variables(
        structure,
        shapes=tuple(np.shape(leaf) for _, leaf in leaves),
        labels=tuple(_name(path) for path, _ in leaves),
        key_orders=() if orders == naming.key_orders(lower) else orders,
        axes=tuple(axes.get(path, ()) for path, _ in leaves) if axes else (),
        template=carrier,
    )
    if variables.dim == 0:
        raise ValueError("the bounds are empty: a problem needs at least one variable")
    _check_dim(variables.dim)
    variables = replace(variables, integer=variables._integer_positions(integer))._with_choices(lists)
    if variables.unordered:
        xp: ModuleType = jnp if is_traced((lower, upper)) else np
        last = np.full(variables.dim, -1.0)
        last[list(variables.unordered)] = [len(options) - 1 for options in variables.options]
        lower = variables.unflatten(xp.where(last < 0, variables.flatten(lower), 0))
        upper = variables.unflatten(xp.where(last < 0, variables.flatten(upper), last))
    lower, upper = (naming.in_order(bound, variables.key_orders) for bound in (lower, upper))
    return variables, lower, upper


def _like(carrier: Template, arrays: PyTree, given: PyTree, what: str, missing: float) -> PyTree:
    """A bound or a mask, with an array for each of the `arrays` of a template."""
    spread = template.spread(given, arrays, partial(_as_floats, what=what, missing=missing), what)
    carrier.refuse_dropped(given, what, missing)
    return spread


def _check_dim(dim: int) -> None:
    if dim > MAX_DIM:
        raise ValueError(f"the dimension is {dim:,} or more, over the limit of {MAX_DIM:,}; reduce it")


def _least_size(bound: PyTree) -> int:
    """Without going through a vast one, or making a copy of it."""
    if not isinstance(bound, dict | list | tuple | range):
        return math.prod(getattr(bound, "shape", ()))
    size = 0
    for item in bound.values() if isinstance(bound, dict) else bound:
        if (size := size + _least_size(item)) > MAX_DIM:
            break
    return size


def _listed(key: object, allowed: Iterable[object]) -> tuple[float, ...] | tuple[str, ...]:
    """Numbers in ascending order, or labels in their own."""
    items = list(allowed) if np.iterable(allowed) and not isinstance(allowed, str) else []
    labels = [str.__str__(item) for item in items if isinstance(item, str)]
    if labels and len(labels) == len(items):
        if isinstance(allowed, set | frozenset) or len(set(labels)) < len(labels):
            raise ValueError(f"the labels of {key!r} must be a list with each one once, not {allowed!r}")
        return tuple(labels)
    try:
        values = np.unique(np.array([] if labels else items, np.float64))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not (values.size and np.isfinite(values).all()):
        raise ValueError(
            f"the choices of {key!r} must be a list of finite numbers or a list of strings, not {allowed!r}"
        )
    return tuple(values.tolist())


def _with_labelled(lower: PyTree, upper: PyTree, keys: list[object]) -> tuple[PyTree, PyTree]:
    """A dict of bounds gains the variables that have labels, since those need no bounds."""
    names = [key for key in keys if isinstance(key, str)]
    if names and lower is None and upper is None:
        lower = {}

    def completed(bound: PyTree) -> PyTree:
        if not isinstance(bound, dict):
            return bound
        missing = [name for name in names if name.split("[")[0].split(".")[0] not in bound]
        return bound | {name: None for name in missing if name not in bound}

    return completed(lower), completed(upper)


def _pandas_axes(bound: PyTree) -> dict[KeyPath, Axes]:
    leaves = jax.tree.leaves_with_path(bound, is_leaf=_is_array)
    return {path: axes for path, leaf in leaves if (axes := naming.axes_of(leaf))}


def _aligned(tree: PyTree, axes: dict[KeyPath, Axes], what: str) -> PyTree:
    return jax.tree.map_with_path(
        lambda path, leaf: naming.aligned(leaf, axes.get(path, ()), what), tree, is_leaf=_is_array
    )


def _name(path: KeyPath) -> str:
    if not path or isinstance(path[0], jax.tree_util.SequenceKey):
        return "x" + jax.tree_util.keystr(path)
    return jax.tree_util.keystr(path, simple=True, separator=".")


@dataclass(frozen=True)
class Variables:
    """The static description of x. In the flat vector, as in JAX, the keys of a dict are sorted.

    Attributes:
        labels: the name of each array.
        integer, choices: by position in the flat vector.
        unordered, options: the positions of the variables whose choices are text, and that text for each.
            The flat vector holds the place in the list.
        key_orders: the user's own order of the dicts, if it is not the sorted one.
        axes: for each array, the names that pandas gave its entries, if it gave any.
        template: all that `like` holds besides the variables. The `structure` has None in its place.
    """

    structure: Any  # a PyTreeDef, which JAX gives no usable type
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[str, ...]
    integer: tuple[int, ...] = ()
    choices: tuple[tuple[int, tuple[float, ...]], ...] = ()
    unordered: tuple[int, ...] = ()
    options: tuple[tuple[str, ...], ...] = ()
    key_orders: KeyOrders = ()
    axes: tuple[Axes, ...] = ()
    template: Template | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.template:
            vars(self)["structure"] = jax.tree.structure(self.template.filtered(self.template.blank))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def anonymous(self) -> Variables:
        """As one flat vector without any name, which is all that a search needs."""
        flat = jax.tree.structure(0)
        return Variables(flat, ((self.dim,),), ("x",), self.integer, self.choices, self.unordered)

    @property
    def names(self) -> list[str]:
        """One name for each entry of the flat vector, such as `x[2]` or `width`."""

        def name(label: str, axes: Axes, index: tuple[int, ...]) -> str:
            entry = ", ".join(axes[k][i] if axes else str(i) for k, i in enumerate(index))
            is_whole_x = jax.tree_util.treedef_is_leaf(self.structure)
            return entry if axes and is_whole_x else f"{label}[{entry}]" if index else label

        return [
            name(label, axes, index)
            for label, shape, axes in zip(self.labels, self.shapes, self._axes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def as_written(self) -> list[int]:
        """The positions of the flat vector, in the user's own order."""
        parts = naming.leaves_as_written(self.unflatten(np.arange(self.dim)))
        return np.concatenate(list(map(np.ravel, parts))).tolist()

    @property
    def discrete(self) -> Bool[np.ndarray, " D"]:
        mask = np.zeros(self.dim, bool)
        mask[[*self.integer, *(position for position, _ in self.choices)]] = True
        return mask

    @property
    def is_listed(self) -> Bool[np.ndarray, " D"]:
        """Whether each takes its values from a list of choices."""
        return np.isin(np.arange(self.dim), [position for position, _ in self.choices])

    @property
    def is_label(self) -> Bool[np.ndarray, " D"]:
        return np.isin(np.arange(self.dim), self.unordered)

    def flatten(self, x: PyTree, what: str = "x") -> PyTree:
        """A point as shape (D,), in NumPy unless it is traced. Leading axes that its parts share are kept."""
        try:
            parts = self.structure.flatten_up_to(self.template.filtered(x) if self.template else x)
        except (ValueError, TypeError):
            model = "like" if self.template else f"the bounds, {self.structure}"
            raise ValueError(f"{what} must have the structure of {model}") from None
        xp: ModuleType = jnp if is_traced(parts) else np
        rows: list[Numbers] = []
        for given, shape, label, axes, span in zip(
            parts, self.shapes, self.labels, self._axes, self._spans, strict=True
        ):
            given = self._numbered(naming.aligned(given, axes, what), span, what)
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
        """The inverse of `flatten`, with numbers only."""
        return self._assembled(self._parts(flat))

    def completed(self, flat: Float[Numbers, "... D"]) -> PyTree:
        """`unflatten`, with all that is carried along."""
        return self._assembled(self._parts(flat), self.template)

    def present(self, flat: Float[Numbers, "... D"]) -> PyTree:
        """As the user gets it. On the host it has labels and pandas' names; in JAX a label is an index."""
        parts = self._parts(flat)
        on_host = isinstance(flat, np.ndarray)
        for k, (span, axes) in enumerate(zip(self._spans, self._axes, strict=True)):
            labelled = [position for position in self.unordered if position in span]
            if labelled and on_host:
                parts[k] = self._worded(flat, span).reshape(np.shape(parts[k]))[()]
            elif labelled and len(labelled) == len(span):
                parts[k] = parts[k].astype(jnp.int32)
            if axes and on_host:
                parts[k] = NamedArray.of(np.asarray(parts[k]), axes)
        return self._assembled(parts, self.template)

    def columns(self, points: Float[np.ndarray, "n D"], taken: Iterable[str] = ()) -> dict[str, list[object]]:
        """For a table, in the user's own order. A name that is `taken` gets the prefix "x."."""
        names = self.names
        reserved = set(taken)
        values = self._worded(points, range(self.dim)) if self.unordered else points
        return {"x." * (names[i] in reserved) + names[i]: values[:, i].tolist() for i in self.as_written}

    def check_bounds(self, lower: Float[np.ndarray, " D"], upper: Float[np.ndarray, " D"]) -> None:
        """Raise a ValueError that names the first variable whose flat bounds leave nothing to search."""

        def refuse(bad: Bool[np.ndarray, " D"], why: str) -> None:
            if bad.any():
                i = int(np.argmax(bad))
                raise ValueError(f"{self.names[i]} has bounds [{lower[i]:.15g}, {upper[i]:.15g}]: {why}")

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
        blank = self.unflatten(np.zeros(self.dim))
        if isinstance(integer, dict) and isinstance(blank, dict):
            if unknown := integer.keys() - blank.keys():
                raise ValueError(f"integer names {unknown.pop()!r}, which is no variable's name")
            integer = dict.fromkeys(blank, False) | integer  # variables that a dict leaves out are continuous
        if self.template:
            mask = _like(self.template, blank, integer, "integer", 0)
        else:
            paths = [path for path, _ in jax.tree.leaves_with_path(blank)]
            axes = dict(zip(paths, self._axes, strict=True))
            mask = _as_floats(_aligned(integer, axes, "integer"), "integer")
        if isinstance(mask, dict) and isinstance(blank, dict):  # one flag covers all that a name holds
            mask = {name: _spread(flags, blank[name]) for name, flags in mask.items()}
        flat = self.flatten(_spread(mask, blank), "integer")
        if flat.ndim != 1 or not np.isin(flat, (0, 1)).all():
            raise ValueError("integer must be a mask with one True or False for each variable")
        return tuple(np.flatnonzero(flat).tolist())

    def _with_choices(self, lists: Mapping[Any, tuple[Any, ...]]) -> Variables:
        by_position: dict[int, tuple[Any, ...]] = {}
        names = self.names
        for key, allowed in lists.items():
            positions = [i for i, name in enumerate(names) if key in (i, name, name.split("[")[0])]
            if not positions:
                raise ValueError(f"choices names {key!r}, which is no variable's name or index")
            by_position |= dict.fromkeys(positions, allowed)
        options = {i: allowed for i, allowed in sorted(by_position.items()) if isinstance(allowed[0], str)}
        by_position |= {i: tuple(map(float, range(len(allowed)))) for i, allowed in options.items()}
        return replace(
            self,
            choices=tuple(sorted(by_position.items())),
            unordered=tuple(options),
            options=tuple(options.values()),
        )

    @cached_property
    def _spans(self) -> list[range]:
        """Where each array lies in the flat vector."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(map(range, ends[:-1], ends[1:]))

    @property
    def _axes(self) -> tuple[Axes, ...]:
        return self.axes or ((),) * len(self.shapes)

    def _parts(self, flat: Float[Numbers, "... D"]) -> list[Numbers]:
        return [
            flat[..., span.start : span.stop].reshape(flat.shape[:-1] + shape)[()]
            for span, shape in zip(self._spans, self.shapes, strict=True)
        ]

    def _assembled(self, parts: list[Numbers], carrier: Template | None = None) -> PyTree:
        tree = self.structure.unflatten(parts)
        return naming.in_order(carrier.completed(tree) if carrier else tree, self.key_orders)

    def _worded(self, flat: Float[Numbers, "... D"], span: range) -> np.ndarray:
        """A span of the flat vector as Python objects, with labels for their places."""
        values = np.asarray(flat[..., span.start : span.stop]).astype(object)
        for position, options in zip(self.unordered, self.options, strict=True):
            if position in span:
                values[..., position - span.start] = np.array(options, object)[
                    flat[..., position].astype(int)
                ]
        return values

    def _numbered(self, given: ArrayLike, span: range, what: str) -> ArrayLike:
        """The inverse of `_worded`. A place in the list is taken as it is."""
        options = {i: o for i, o in zip(self.unordered, self.options, strict=False) if i in span}
        if not options or is_traced(given):
            return given
        values = np.array(given, object)
        for index, value in enumerate(values.flat):
            position = span[index % len(span)]
            if isinstance(value, str) and position in options:
                if value not in options[position]:
                    listed = ", ".join(map(repr, options[position]))
                    raise ValueError(
                        f"{what} has {self.names[position]} = {value!r}; its labels are {listed}"
                    )
                values.flat[index] = options[position].index(value)
        return values.tolist()
