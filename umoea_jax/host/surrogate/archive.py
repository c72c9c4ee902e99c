"""The calls of a run, as points of the unit cube with their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from problems_jax.variables import Variables
from umoea_jax.host.protocol import Answers, Asking, HostPoints
from umoea_jax.ranking.bands import Neighbourhood, probing_steps
from umoea_jax.search.questions import AskValues
from umoea_jax.search.space import Box

UnitPoint: TypeAlias = Float[np.ndarray, " d"]
UnitPoints: TypeAlias = Float[np.ndarray, "n d"]
CallIndices: TypeAlias = Int[np.ndarray, " n"]

_ON_ZERO = 1e-4  # of its band, within which an exact equality is met


class UnitCube:
    """The variables that can move, each scaled to [0, 1]. A discrete one has a cell for each value."""

    def __init__(self, box: Box, variables: Variables) -> None:
        self._box = box
        self._variables = variables
        self._lower = np.asarray(box.lower, np.float64)
        self._upper = np.asarray(box.upper, np.float64)
        self._free = np.where(variables.discrete, self._upper - self._lower != 1, self._upper > self._lower)
        self._width = (self._upper - self._lower)[self._free]
        self.dim = int(self._free.sum())
        self.discrete = variables.discrete[self._free]
        self.unordered = variables.is_label[self._free]
        # A warped integer has cells of many sizes; those near zero are the widest.
        cells = np.where(self._width % 1 == 0, self._width, 16)
        self.cell = np.where(self.discrete, 1 / np.maximum(cells, 1), 0)

    def around(
        self, x: HostPoints, values: Answers, others: HostPoints, their_values: Answers
    ) -> Neighbourhood:
        """The neighbourhood of one point with its values, or of several."""
        c, their_c = (array[..., 1:].astype(np.float64) for array in (values, their_values))
        return Neighbourhood(x, c, self._box.sizes(x), others, their_c, self._variables)

    def beside(self, x: np.ndarray, shares: HostPoints) -> HostPoints:
        """Points that would show a root beside x. Each continuous variable takes a share of a long step."""
        steps = shares * probing_steps(x, self._box.sizes(x))[0] * ~self._variables.discrete
        return np.where(steps == 0, x, np.clip(x + steps, *self._box.bounds)).astype(x.dtype)

    def decode(self, u: UnitPoints) -> HostPoints:
        x = np.tile((self._lower + self._upper) / 2, (len(u), 1))
        x[:, self._free] = np.where(u < 1, self._lower[self._free] + u * self._width, self._upper[self._free])
        x = np.clip(x, self._lower, self._upper).astype(self._box.lower.dtype)
        return np.asarray(self._box.decode(self._variables, x))

    def encode(self, points: HostPoints) -> UnitPoints:
        x = np.asarray(self._box.encode(self._variables, points), np.float64)
        return np.clip((x - self._lower)[:, self._free] / self._width, 0, 1)

    def snap(self, u: UnitPoints) -> UnitPoints:
        """The nearest points that the problem has."""
        u = np.clip(u, 0, 1)
        return np.where(self.discrete, self.encode(self.decode(u)), u) if self.discrete.any() else u


class ConstraintRows:
    """The constraints as rows that must be 0 or less. An equality makes two."""

    def __init__(
        self, is_equality: Bool[np.ndarray, " m"], allowance: Float[np.ndarray, " m"], exact: bool
    ) -> None:
        """If they are `exact`, equalities are aimed at zero, though their band still counts as feasible."""
        twice = np.flatnonzero(is_equality)
        constraint = np.concatenate([np.arange(len(allowance)), twice])
        self.column = 1 + constraint
        self.sign = np.concatenate([np.ones(len(allowance)), -np.ones(len(twice))])
        self.exact = exact and len(twice) > 0
        self.is_equality = is_equality
        self.band = np.asarray(allowance, np.float64)
        self.allowance = self.band[constraint] * (_ON_ZERO if exact else 1)
        self.is_band = is_equality[constraint]

    def rows(self, values: Float[np.ndarray, "*n 1+m"]) -> Float[np.ndarray, "*n rows"]:
        return self.sign * values[..., self.column] - self.allowance


class Archive:
    """The calls in their order, and what a search has concluded from them.

    Attributes:
        bands: the allowance of each constraint at each call. Exact equalities that the rules give none
            get the one that the calls nearby suggest.
        ends: the places at which descents came to rest, with whether the models are stationary there.
        penalty: of |h| for exact equalities, in units of f.
        meanwhile: thinking that can be done while the calls of a round are made, or left for later.
    """

    def __init__(self, cube: UnitCube, rules: ConstraintRows) -> None:
        self.cube = cube
        self.rules = rules
        self.u: UnitPoints = np.empty((0, cube.dim))
        self.values: Answers = np.empty((0, 1 + rules.column.max(initial=0)))
        self.usable: Bool[np.ndarray, " n"] = np.empty(0, bool)
        self.points: HostPoints = cube.decode(self.u)
        self.bands = self.values[:, 1:]
        self.ends: dict[int, bool] = {}
        self.penalty = np.zeros(self.values.shape[1] - 1)
        self.meanwhile: Callable[[], object] | None = None
        self._known: set[bytes] = set()
        self._proven: dict[int, Float[np.ndarray, " m"]] = {}

    def __len__(self) -> int:
        return len(self.u)

    def is_new(self, u: UnitPoint) -> bool:
        return self.cube.decode(u[None]).tobytes() not in self._known

    def call(self, points: HostPoints) -> Asking[CallIndices]:
        """Have points evaluated, and give their places."""
        return self.add(points, (yield AskValues(points)).astype(np.float64))

    def add(self, points: HostPoints, values: Answers) -> CallIndices:
        self._known.update(point.tobytes() for point in points)
        self.u = np.concatenate([self.u, self.cube.encode(points)])
        self.values = np.concatenate([self.values, values])
        self.usable = np.concatenate([self.usable, (np.abs(values) < 1e100).all(1)])
        self.points = np.concatenate([self.points, points])
        self.bands = np.concatenate([self.bands, np.tile(self.rules.band, (len(points), 1))])
        places = np.arange(len(self) - len(points), len(self))
        for place in places if self.rules.exact and not self.rules.band.any() else ():
            new = self.points[place, None], self.values[place, None]
            widths = self.cube.around(self.points, self.values, *new).hoped_width()
            widths[place] = self.cube.around(*new, self.points, self.values).hoped_width()[0]
            self.bands = np.maximum(self.bands, widths * self.rules.is_equality)
        return places

    def proven_band(self, place: int) -> Float[np.ndarray, " m"]:
        """The band that a call is finally judged by, which needs evidence from the calls close to it."""
        is_equality, c = self.rules.is_equality, np.abs(self.values[place, 1:])
        if place in self._proven or self.rules.band.any():
            return self._proven.get(place, self.rules.band)
        if (c > self.bands[place])[is_equality].any():
            return self.rules.band
        around = self.cube.around(self.points[place], self.values[place], self.points, self.values)
        band = around.band(is_equality).width
        if (c <= band)[is_equality].all():
            self._proven[place] = band
        return band

    def lacks_evidence(self, place: int) -> bool:
        """Whether a call is feasible by the search's own `bands`, and not by what has been proven."""
        c = self.values[place, 1:]
        c = np.where(self.rules.is_equality, np.abs(c), c)
        return self.rules.exact and bool(
            (c <= self.bands[place]).all() and (c > self.proven_band(place)).any()
        )

    def rules_at(self, place: int) -> ConstraintRows:
        return ConstraintRows(self.rules.is_equality, self.bands[place], self.rules.exact)

    def best(self, places: CallIndices, penalty: Float[np.ndarray, " m"]) -> int:
        """By Deb's rules, where the use of an equality's band has a penalty."""
        f, c = self.values[places, 0], self.values[places, 1:]
        violation = np.maximum(np.where(self.rules.is_equality, np.abs(c), c) - self.bands[places], 0).sum(1)
        return int(places[np.lexsort((f + np.abs(c) @ penalty, violation))[0]])

    def nearest(self, centre: UnitPoint, among: Bool[np.ndarray, " n"], count: int) -> CallIndices:
        places = np.flatnonzero(among)
        return places[np.argsort(((self.u[places] - centre) ** 2).sum(1), kind="stable")[:count]]
