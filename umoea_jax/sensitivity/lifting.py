"""A model with the kinks near a point restated as constraints, so that an optimum on them is a smooth one.

A lifted max(a, b) becomes a + s, with a new variable s ≥ 0 and the constraint b − a ≤ s. The model is then
the lifted one with each s as small as it can be. So a minimum of the lifted model where that holds is a
minimum of the model, and has the same derivative.

A norm at zero is lifted as the sum of its components' sizes. That is larger than the norm, so its minimum
counts only if the multipliers show that the norm alone would hold the components at zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from umoea_jax.local.interior import Task
from umoea_jax.local.interior.task import Row, or_one, scatter
from umoea_jax.search.model import joined
from umoea_jax.sensitivity.kinks import Edit, Kinks, PerKink, PerPiece, Seen
from umoea_jax.sensitivity.kkt import BLUR, Differentiate, KktSolution
from umoea_jax.support.precision import dot
from umoea_jax.support.types import Flag, PerConstraint, Point

_SLOTS = (3, 32)  # for each variable, and besides. An image's total variation has two kinks for each pixel
_NEAR = 3e-3  # of the variables' ranges: a descent that stalls so near a norm's zero may be heading for it
_STEP = 1e-3  # of a variable's range, for the rough slopes that distances to kinks are measured by


class Lifting(NamedTuple):
    """Which kinks are lifted. Each of R slots has a variable and a constraint, for one piece of one kink."""

    lead: Int[Array, " K"]  # the piece that the others are measured from, or −1 if the kink is not lifted
    side: PerKink  # 1 for a maximum, and −1 for a minimum
    scale: PerKink  # the unit of its variable, which lies between 0 and 1
    pieces: Int[Array, " R"]
    variables: Int[Array, " R"]  # the first slot of the same kink, whose variable it shares; −1 if unused

    @property
    def upper(self) -> Float[Array, " R"]:
        """The variables' upper bounds, which pin those that no kink uses."""
        return (self.variables == np.arange(len(self.variables))).astype(self.scale.dtype)

    def bounds(self, lower: Point, upper: Point) -> tuple[Point, Point]:
        """The model's bounds, followed by the slots'."""
        return jnp.append(lower, 0 * self.upper), jnp.append(upper, self.upper)


class Arrival(NamedTuple):
    """Where a descent on a lifted model ended."""

    point: Point  # the model's variables, and then the slots'
    multipliers: PerConstraint
    is_held: Bool[Array, " n"]  # on a bound
    has_converged: Flag

    @classmethod
    def of(cls, solution: KktSolution, point: Point, has_converged: Flag) -> Arrival:
        on = solution.active.on | solution.redundant[len(solution.central) :].reshape(2, -1)
        return cls(point, solution.central, on.any(0), has_converged)


class Review(NamedTuple):
    """What an `Arrival` shows of the kinks."""

    is_sound: Flag  # whether the lifted model is true to the model there, and hides no kink that is active
    is_firm: Flag  # whether no kink is on the point of letting go
    following: Lifting  # for another descent from there

    def applied(self, solution: KktSolution) -> KktSolution:
        return solution._replace(is_regular=solution.is_regular & self.is_firm).only_if(self.is_sound)


@dataclass(frozen=True)
class Lifted:
    """The lifted model. Its data end with a `Lifting`, and the slots' constraints follow its inequalities."""

    kinks: Kinks
    dim: int
    n_ineq: int

    @property
    def room(self) -> int:
        """The number of slots."""
        return min(len(self.kinks.owners) - len(self.kinks.firsts), _SLOTS[0] * self.dim + _SLOTS[1])

    def nothing(self, dtype: np.dtype) -> Lifting:
        """The lifting that leaves the model as it is."""
        ones, none = jnp.ones(len(self.kinks.firsts), dtype), jnp.full(self.room, -1, jnp.int32)
        return Lifting(-ones.astype(jnp.int32), ones, ones, 0 * none, none)

    def with_idle_slots(self, end: Arrival) -> Arrival:
        """The end of a descent on the model itself, as that of one with `nothing` lifted."""
        point, is_held = (jnp.pad(part, (0, self.room)) for part in (end.point, end.is_held))
        multipliers = jnp.insert(end.multipliers, self.n_ineq, jnp.zeros(self.room, point.dtype))
        return Arrival(point, multipliers, is_held, end.has_converged)

    def __call__(self, point: Point, inputs: list[Array]) -> Row:
        inputs, lifting = inputs[: -len(Lifting._fields)], Lifting(*inputs[-len(Lifting._fields) :])
        x, own = jnp.split(point, [self.dim])
        excess = lifting.side * self._excess(lifting, own)
        return self._values(lifting, own, *self.kinks.edited(x, inputs, Edit(lifting.lead, excess)))

    def review(
        self, task: Task, differentiate: Differentiate, inputs: list[Array], old: Lifting, end: Arrival
    ) -> Review:
        """Compare the end of a descent on the `old` lifting with the model's own kinks there.

        `task` is that of the model's own variables.
        """
        kinks, owners = self.kinks, self.kinks.owners
        x, own = jnp.split(end.point, [self.dim])
        pieces, side, weights = self._probe(task, differentiate, inputs, old, end)
        # A kink holds an optimum only if raising it costs something, which it does not in |r|² at zero.
        presses = (side * weights).min(0) > (side * weights).max(0) / 2
        heights = side[owners] * pieces
        lead = kinks.largest(jnp.where(jnp.isnan(heights), -jnp.inf, heights)).astype(jnp.int32)
        leads = (kinks.firsts + lead)[owners]
        gaps = heights[leads] - heights

        changes = self._slopes(task, inputs, x)
        slopes = jnp.nan_to_num(jnp.abs(changes - changes[:, leads]), posinf=0).T
        reach = dot(slopes, task.units(x))
        blur = dot(slopes, BLUR * task.tol * task.sizes(x) + 8 * task.eps * jnp.abs(x))
        blur += jnp.nan_to_num(8 * task.eps * jnp.abs(pieces), posinf=0)
        is_rival = presses[owners] & (reach > 0) & jnp.isfinite(gaps)

        # Each lifted kink must have its own value, and each tie that could hold x must have a slot.
        was_lifted = old.lead >= 0
        old_leads = kinks.firsts + jnp.maximum(old.lead, 0)
        slack = self._excess(old, own) - gaps[old_leads]
        is_tight = (side == old.side) & (jnp.abs(slack) <= self._most(blur))
        is_zero = self._throughout(gaps <= blur) & self._holds_norms(old, end, weights[0])
        is_true = ~was_lifted | (is_tight & (is_zero | ~kinks.is_norm))
        is_known = (self._in_slots(old, 1) > 0) | (
            was_lifted[owners] & (old_leads[owners] == np.arange(len(owners)))
        )
        is_tied = is_rival & (gaps <= blur) & (dot(slopes, 1.0 * ~end.is_held[: self.dim]) > 0)
        is_tied &= (self._throughout(gaps <= blur) | ~kinks.is_norm)[owners]
        is_sound = is_true.all() & ~(is_tied & ~(is_known & is_known[leads])).any()

        is_free = (old.upper > 0) & ~end.is_held[self.dim :]
        is_weak = (self._most(self._in_slots(old, is_free)) > 0) & (gaps[old_leads] <= self._most(blur))

        # A norm is lifted only on the guess that it is zero, which a converged descent can refute.
        is_near = self._throughout(gaps <= blur + jnp.where(end.has_converged, 0, _NEAR * reach))
        is_refuted = ~self._throughout(is_true[owners]) & end.has_converged
        is_rival &= ((is_near & ~is_refuted) | ~kinks.is_norm)[owners]
        following = self._nearest(jnp.where(is_rival, gaps / reach, jnp.inf), lead, side, reach)
        return Review(is_sound, ~is_weak.any(), following)

    def _nearest(self, distances: PerPiece, lead: Array, side: PerKink, reach: PerPiece) -> Lifting:
        """The lifting that gives the slots to the pieces at the least finite distances."""
        pieces = jnp.argsort(distances)[: self.room].astype(jnp.int32)
        is_used = jnp.isfinite(distances[pieces])
        owners = jnp.asarray(self.kinks.owners)[pieces]
        variables = jnp.where(is_used, jnp.argmax(owners[:, None] == owners, 1), -1).astype(jnp.int32)
        scale = jnp.zeros_like(side).at[owners].max(jnp.where(is_used, reach[pieces], 0))
        return Lifting(jnp.where(scale > 0, lead, -1), side, or_one(scale), pieces, variables)

    def _probe(
        self, task: Task, differentiate: Differentiate, inputs: list[Array], old: Lifting, end: Arrival
    ) -> tuple[PerPiece, PerKink, Float[Array, "3 K"]]:
        """The pieces at the end, each kink's side, and the Lagrangian's slope in it there and to either side.

        A `where` is a maximum if it takes the larger piece on both sides. At a jump it does not.
        """
        x, own = jnp.split(end.point, [self.dim])

        def weigh(x: Point) -> tuple[PerKink, Seen]:
            def lagrangian(excess: PerKink) -> tuple[Array, Seen]:
                values, seen = self.kinks.edited(x, inputs, Edit(old.lead, excess), keeps_values=True)
                return dot(jnp.append(1, end.multipliers), self._values(old, own, values, seen)), seen

            return differentiate(lagrangian, has_aux=True)(jnp.zeros_like(old.scale))

        step = task.eps**0.35 * task.sizes(x) * scatter(x.shape, x.dtype, 0)
        weights, seen = jax.vmap(weigh)(jnp.clip(jnp.stack([x, x + step, x - step]), task.lower, task.upper))
        return seen.pieces[0], jnp.nan_to_num(jnp.sign(seen.side[1] + seen.side[2])), weights

    def _slopes(self, task: Task, inputs: list[Array], x: Point) -> Float[Array, "D P"]:
        """By differences toward the further bound, which need no rule for forward mode."""
        nothing = self.nothing(x.dtype)
        step = _STEP * task.units(x) * jnp.where(task.upper - x < x - task.lower, -1, 1)
        step = jnp.clip(x + step, task.lower, task.upper) - x
        points = x + jnp.concatenate([jnp.zeros_like(x)[None], jnp.diag(step)])
        edit = Edit(nothing.lead, 0 * nothing.scale)
        pieces = jax.vmap(lambda x: self.kinks.edited(x, inputs, edit)[1].pieces)(points)
        return jnp.where(step[:, None] != 0, (pieces[1:] - pieces[0]) / step[:, None], 0)

    def _holds_norms(self, old: Lifting, end: Arrival, weights: PerKink) -> Bool[Array, " K"]:
        """Whether the subgradient that the multipliers give each kink's norm lies within the unit ball."""
        loads = self._most(self._in_slots(old, end.multipliers[self.n_ineq : self.n_ineq + self.room]))
        parts = jnp.where(old.lead >= 0, 1 - 2 * loads / (old.scale * weights), 0)
        groups = self.kinks.groups
        return jnp.zeros_like(parts).at[groups].add(parts**2)[groups] <= 1

    def _values(self, lifting: Lifting, own: Point, values: Row, seen: Seen) -> Row:
        owners = jnp.asarray(self.kinks.owners)[lifting.pieces]
        leads = jnp.asarray(self.kinks.firsts)[owners] + jnp.maximum(lifting.lead[owners], 0)
        is_used = lifting.variables >= 0
        rises = jnp.where(is_used, seen.pieces[lifting.pieces] - seen.pieces[leads], 0)
        rows = jnp.where(is_used, rises * (lifting.side / lifting.scale)[owners] - own[lifting.variables], -1)
        return joined([values[: 1 + self.n_ineq], rows, values[1 + self.n_ineq :]])

    def _excess(self, lifting: Lifting, own: Point) -> PerKink:
        """Each kink's variable, in the units of its pieces."""
        owners = jnp.asarray(self.kinks.owners)[lifting.pieces]
        return lifting.scale * jnp.zeros_like(lifting.scale).at[owners].add(lifting.upper * own)

    def _in_slots(self, lifting: Lifting, amounts: Array | int) -> PerPiece:
        """What each piece's slot has, or 0 if it has none."""
        zeros = jnp.zeros(len(self.kinks.owners), lifting.scale.dtype)
        return zeros.at[lifting.pieces].add(jnp.where(lifting.variables >= 0, amounts, 0))

    def _most(self, sizes: PerPiece) -> PerKink:
        return jnp.zeros(len(self.kinks.firsts), sizes.dtype).at[self.kinks.owners].max(sizes)

    def _throughout(self, holds: Bool[Array, " P"]) -> Bool[Array, " K"]:
        """Whether it holds for all of a kink's pieces, and for those of the other components of its norm."""
        groups = self.kinks.groups
        return jnp.zeros(len(groups), jnp.int32).at[groups[self.kinks.owners]].add(~holds)[groups] == 0
