"""`like=`: any pytree as the variables. Its floating-point arrays vary, and all else is carried along."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from problems_jax.naming import PyTree


@dataclass(frozen=True)
class Template:
    """A tree without its variables.

    Attributes:
        structure: that of the whole tree, in which None counts as a leaf.
        is_variable, carried: for each leaf. A variable's place holds None.
    """

    structure: Any
    is_variable: tuple[bool, ...]
    carried: tuple[object, ...] = field(compare=False)
    _identity: tuple[Hashable, ...] = field(repr=False)

    @classmethod
    def of(cls, like: PyTree) -> Template:
        leaves, structure = jax.tree.flatten(like, is_leaf=_is_none)
        is_variable = tuple(map(_is_floating, leaves))
        if not any(is_variable):
            raise ValueError("like holds no floating-point array, so there is no variable; try jnp.zeros(n)")
        carried = tuple(None if varies else leaf for leaf, varies in zip(leaves, is_variable, strict=True))
        identity = tuple(leaf if isinstance(leaf, numbers.Number | str) else id(leaf) for leaf in carried)
        return cls(structure, is_variable, carried, identity)

    @property
    def blank(self) -> PyTree:
        """With a zero in the place of each variable."""
        return self.completed(self.structure.unflatten([np.zeros(())] * len(self.carried)))

    def __reduce__(self) -> Any:
        """A module can be pickled, but not always its structure."""
        return Template.of, (self.blank,)

    def fits(self, tree: PyTree) -> bool:
        return jax.tree.structure(tree, is_leaf=_is_none) == self.structure

    def filtered(self, tree: PyTree) -> PyTree:
        """With None in the place of all that is carried."""
        leaves = zip(self.structure.flatten_up_to(tree), self.is_variable, strict=True)
        return self.structure.unflatten([leaf if varies else None for leaf, varies in leaves])

    def completed(self, filtered: PyTree) -> PyTree:
        leaves = zip(self.structure.flatten_up_to(filtered), self.is_variable, self.carried, strict=True)
        return self.structure.unflatten([leaf if varies else own for leaf, varies, own in leaves])

    def refuse_dropped(self, given: PyTree, what: str, missing: float) -> None:
        """Raise a ValueError if a bound or a mask says something of a number that is only carried along.

        It says nothing where it has None, the `missing` value or the number itself. Nor does a tree that was
        made by mapping over all the leaves, which shows in that it has numbers for functions or text.
        """
        places = list(_without_variables(self.blank, given, ()))
        if any(own and not _numbers(own) and _numbers(said) for _, own, said in places):
            return
        for path, own, said in places:
            held, stated = _numbers(own), _numbers(said)
            if held and stated != held and any(number != missing for number in stated):
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                raise ValueError(
                    f"{what} is given for {name}, but like holds no floating-point array there, so it would "
                    "not vary. Make it one, as with jnp.asarray(0.5), or give None for it to keep it fixed"
                )


def _without_variables(like: PyTree, given: PyTree, path: KeyPath) -> Iterator[tuple[KeyPath, list, PyTree]]:
    """Each branch of `like` that has no variable, as its path and leaves, with its own part of `given`."""
    leaves = jax.tree.leaves(like)
    if not any(map(_is_floating, leaves)):
        yield path, leaves, given
    elif not (_is_floating(like) or _stands_for_all(given)):
        level: Any
        children, level = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
        for (step, child), part in zip(children, level.flatten_up_to(given), strict=True):
            yield from _without_variables(child, part, (*path, *step))


def _numbers(tree: PyTree) -> list[float]:
    """All the numbers in a tree, but for those that are traced."""
    arrays = [
        leaf
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, numbers.Real)
        or (isinstance(getattr(leaf, "dtype", None), np.dtype) and leaf.dtype.kind in "biuf")
    ]
    return [n for array in arrays if not isinstance(array, jax.core.Tracer) for n in np.ravel(array).tolist()]


def _stands_for_all(given: PyTree) -> bool:
    return given is None or isinstance(given, numbers.Number) or getattr(given, "shape", None) == ()


def spread(given: PyTree, like: PyTree, as_array: Callable[[PyTree], Any], what: str) -> PyTree:
    """An array for each of the arrays of a filtered `like`. A scalar or None stands for all below it."""

    def below(given: PyTree, like: PyTree) -> PyTree:
        if like is None:
            return None
        if _is_floating(like):
            array = as_array(given)
            if getattr(array, "shape", None) not in ((), like.shape):
                raise ValueError(f"{what} must give a scalar or the shape {like.shape} where like has that")
            return array + np.zeros(like.shape)
        level: Any = jax.tree.structure(like, is_leaf=lambda node: node is not like)
        children = level.flatten_up_to(like)
        if not jax.tree.leaves(like):
            return like
        if _stands_for_all(given):
            return level.unflatten([below(given, child) for child in children])
        try:
            parts = level.flatten_up_to(given)
        except ValueError:
            kinds = f"a {type(given).__name__} does not match this {type(like).__name__}"
            raise ValueError(f"{what} must be a scalar, None or a tree like `like`, but {kinds}") from None
        return level.unflatten(map(below, parts, children))

    return below(given, like)


def refuse_filtered(lower: PyTree, upper: PyTree) -> None:
    """In a module a None is what filtering has left, and is no variable that lacks both bounds."""

    def holes(bound: PyTree) -> set[str] | None:
        if bound is None or np.isscalar(bound) or getattr(bound, "shape", None) == ():
            return None
        nodes = jax.tree.leaves_with_path(bound, is_leaf=lambda n: not isinstance(n, dict | list | tuple))
        return {
            jax.tree_util.keystr((*path, *inner), simple=True, separator=".")
            for path, node in nodes
            if not (node is None or jax.tree_util.all_leaves([node]))
            for inner, leaf in jax.tree.leaves_with_path(node, is_leaf=_is_none)
            if leaf is None
        }

    found = [own for own in map(holes, (lower, upper)) if own is not None]
    if found and (shared := set.intersection(*found)):
        raise ValueError(
            f"the bounds hold None at {min(shared)}, as a filtered module does. Pass the module as "
            "like=..., with scalars for bounds; or write ±inf, if that is a variable without any"
        )


def _is_none(node: object) -> bool:
    return node is None


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(leaf.dtype, jnp.floating)
