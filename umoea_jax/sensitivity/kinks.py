"""The kinks in a function's trace, and that function with some of them held on one smooth piece.

A kink is one element of an operation that chooses among smooth pieces: `abs`, `maximum`, `minimum`, `max`,
`min`, or a `where` or a product that switches on a comparison. Each component of a Euclidean norm counts as
one too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from umoea_jax.local.interior.task import Row
from umoea_jax.sensitivity.replay import Edit, Place, Replay, Seen, traced
from umoea_jax.support.types import Point

PerKink: TypeAlias = Float[Array, " K"]
PerPiece: TypeAlias = Float[Array, " P"]


class Site(NamedTuple):
    """An operation with kinks. Its shape has an axis for each loop around it, and its pieces come last."""

    place: Place
    shape: tuple[int, ...]
    is_norm: bool

    @property
    def size(self) -> int:
        """The number of its kinks."""
        return math.prod(self.shape[:-1])


@dataclass(frozen=True, eq=False)
class Kinks:
    """A function of a point and its data, with its K kinks and their P pieces each numbered in one row."""

    trace: Any
    sites: tuple[Site, ...]

    @classmethod
    def of(cls, function: Callable[[Point, list[Array]], Row], x: Any, inputs: list[Any]) -> Kinks | None:
        """None if the function is smooth just as it is written."""
        trace = traced(function, x, inputs)
        replay = Replay(None)
        reached: set[Place] = set()

        def look(x: Point, inputs: list[Array]) -> dict[Place, Seen]:
            reached.update(replay.values(trace, x, inputs).kinks)
            return replay.seen

        seen = jax.eval_shape(look, x, inputs)
        sites = tuple(
            Site(place, seen[place].pieces.shape, place in replay.norms) for place in sorted(reached)
        )
        return cls(trace, sites) if sites or replay.rewritten else None

    def __call__(self, x: Point, inputs: list[Array]) -> Row:
        """The function itself, but with derivatives where the square of a norm would give 0/0."""
        return Replay({}).values(self.trace, x, inputs).array

    def edited(
        self, x: Point, inputs: list[Array], edit: Edit, keeps_values: bool = False
    ) -> tuple[Row, Seen]:
        """With `keeps_values`, the leads stand in only in derivatives."""
        ends = np.cumsum([site.size for site in self.sites])
        edits = {
            site.place: Edit(*(part[end - site.size : end].reshape(site.shape[:-1]) for part in edit))
            for site, end in zip(self.sites, ends, strict=True)
        }
        replay = Replay(edits, keeps_values)
        values = replay.values(self.trace, x, inputs).array
        parts = zip(*(replay.seen[site.place] for site in self.sites), strict=True)
        return values, Seen(*(jnp.concatenate([a.ravel().astype(x.dtype) for a in part]) for part in parts))

    def largest(self, pieces: PerPiece) -> Int[Array, " K"]:
        """Which of its own pieces is the largest, for each kink."""
        parts = jnp.split(pieces, np.cumsum([math.prod(site.shape) for site in self.sites])[:-1])
        pairs = zip(parts, self.sites, strict=True)
        return jnp.concatenate([part.reshape(site.size, -1).argmax(1) for part, site in pairs])

    @cached_property
    def owners(self) -> Int[np.ndarray, " P"]:
        """The kink that each piece belongs to."""
        widths = np.concatenate([np.full(site.size, site.shape[-1]) for site in self.sites])
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def firsts(self) -> Int[np.ndarray, " K"]:
        """Where each kink's pieces begin."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def is_norm(self) -> np.ndarray:
        """Whether each kink is a component of a norm."""
        return np.concatenate([np.full(site.size, site.is_norm) for site in self.sites])

    @cached_property
    def groups(self) -> Int[np.ndarray, " K"]:
        """A number for each kink, which the components of one norm share."""
        begins = [np.arange(site.size) % (site.shape[-2] if site.is_norm else 1) == 0 for site in self.sites]
        return np.cumsum(np.concatenate(begins)) - 1
