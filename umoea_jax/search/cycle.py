"""The cycle of UMOEAs (Elsayed, Sarker and Essam), over any number of members where the paper has two.

    seeding → contest (all members, in turn) → lead (the winner alone) → seeding (the losers) → contest …

Once the mixing stage is over, or with one member, a lead follows a lead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from umoea_jax import operators
from umoea_jax.members import Context, Member
from umoea_jax.ranking.population import Fitness, Population
from umoea_jax.search import labels
from umoea_jax.search.improvement import PerMember, improvement
from umoea_jax.support.checks import is_count, is_share, require
from umoea_jax.support.masking import select
from umoea_jax.support.settings import number, share_of
from umoea_jax.support.types import Count, Flag, PerPoint, Point, Points, Scalar

T = TypeVar("T")
Members: TypeAlias = Bool[Array, " members"]

SEEDING, CONTEST, LEAD = np.arange(3, dtype=np.int32)


@dataclass(frozen=True)
class Cycle:
    """The cycle's settings; the defaults are the paper's.

    Attributes:
        length: CS, the generations of each member in a contest, and of the winner in a lead.
        mixing_share: MixStage, the share of an episode after which only the last winner runs.
        reseed: whether the losers are drawn afresh around the winner's best points.
        elite_share: μ, those points, as a share of a batch.
        spread_as_printed: use eq 14 as printed, which is the standard deviation divided by √μ.
        reset_winner: whether the winner, like the losers, starts each cycle with a fresh memory.
        judge: who wins a contest: the largest sum of the `"improvement"` measure, or the best `"point"`.

    Raises:
        ValueError: if a setting is out of range.
    """

    length: int = number(25)
    mixing_share: float = number(1 / 3)
    reseed: bool = True
    elite_share: float = number(0.25)
    spread_as_printed: bool = False
    reset_winner: bool = True
    judge: str = "improvement"

    def __post_init__(self) -> None:
        require(self, "a positive whole number", is_count, "length")
        require(self, "between 0 and 1", is_share, "mixing_share", "elite_share")
        require(self, "'improvement' or 'point'", lambda name: name in ("improvement", "point"), "judge")


class Source(NamedTuple):
    """Where fresh points come from: uniformly from the box, or from a Gaussian."""

    uniform: Flag
    mean: Point
    spread: Point


class CycleState(NamedTuple):
    populations: tuple[Population, ...]
    memories: tuple[PyTree, ...]
    phase: Count
    step: Count  # generations so far in this phase; in seeding, the batch to fill next
    taking_part: Members
    fresh: Members  # those that the last seeding drew
    source: Source
    keeps_best: Flag  # whether they kept their best point
    leader: Count
    sums: PerMember  # of the improvement measure
    member_bests: Population  # each member's best point at the last contest generation or turn

    @property
    def best(self) -> Population:
        """The leader's best point."""
        return self.member_bests.take(self.leader)


@dataclass(frozen=True)
class Ensemble:
    """The members and the cycle's settings, with the pure steps that act on a `CycleState`."""

    members: tuple[Member, ...]
    cycle: Cycle
    unordered: tuple[int, ...] = ()  # the positions of the variables that are labels

    def init(self, blank: Population, context: Context) -> CycleState:
        """A state to `begin` from. `blank` is one point that ranks below any other."""

        def copies(n: int) -> Population:
            return jax.tree.map(lambda field: jnp.broadcast_to(field, (n, *field.shape)), blank)

        count = len(self.members)
        zero = jnp.int32(0)
        no = jnp.array(False)
        populations = tuple(copies(member.batches * context.batch) for member in self.members)
        shapes = jax.eval_shape(lambda: self._fresh_memories(populations, context))
        memories = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        nobody = jnp.zeros(count, bool)
        sums = jnp.zeros(count, blank.f.dtype)
        source = Source(no, blank.x, blank.x)
        return CycleState(
            populations=populations,
            memories=memories,
            phase=zero,
            step=zero,
            taking_part=nobody,
            fresh=nobody,
            source=source,
            keeps_best=no,
            leader=zero,
            sums=sums,
            member_bests=copies(count),
        )

    def begin(self, state: CycleState, taking_part: Members, source: Source) -> CycleState:
        """Start an episode: the members that take part are drawn from `source`."""
        return state._replace(
            phase=jnp.asarray(SEEDING),
            step=self._next_batch(taking_part, 0),
            taking_part=taking_part,
            fresh=taking_part,
            source=source,
            keeps_best=jnp.array(False),
            leader=jnp.argmax(taking_part).astype(jnp.int32),
            sums=jnp.zeros_like(state.sums),
        )

    def draw(self, key: PRNGKeyArray, state: CycleState, context: Context) -> Points:
        """One batch of fresh points."""
        box = (context.lower, context.upper)
        source = state.source
        near = operators.gaussian_points(key, context.batch, source.mean, source.spread, context.dim)
        anywhere = operators.uniform_points(key, context.batch, *box, context.dim)
        near = operators.bounce_back(near, source.mean, *box)
        if self.unordered:
            centre = jnp.where(state.keeps_best, state.best.x, source.mean)
            near = labels.around(jax.random.fold_in(key, 2), near, self.unordered, centre, context)
        return jnp.where(source.uniform, anywhere, near)

    def admit(self, state: CycleState, points: Population, context: Context, more: Flag) -> CycleState:
        """Store a batch of fresh points. With `more`, seeding goes on even if every row is filled."""
        owners, offsets = self._batches
        owner = jnp.asarray(owners)[state.step]
        offset = jnp.asarray(offsets)[state.step]
        worst = context.fitness(points).order()[-1]
        place = jnp.where(state.keeps_best & (offset == 0), worst, context.batch)
        points = points.put(place, state.member_bests.take(owner))

        def store(index: int, old: Array, new: Array) -> Array:
            return jnp.where(
                owner == index, lax.dynamic_update_slice_in_dim(old, new, offset * len(new), 0), old
            )

        populations = tuple(
            jax.tree.map(partial(store, index), population, points)
            for index, population in enumerate(state.populations)
        )
        step = self._next_batch(state.fresh, state.step + 1)
        return state._replace(populations=populations, step=jnp.where(more, step % len(owners), step))

    def open(self, state: CycleState, context: Context) -> CycleState:
        """End the seeding, and begin a contest or a lead."""
        contest = self._is_mixing(state, context)
        forgets = state.fresh | (contest & self.cycle.reset_winner)
        return state._replace(
            memories=tuple(
                map(select, forgets, self._fresh_memories(state.populations, context), state.memories)
            ),
            phase=jnp.where(contest, CONTEST, LEAD),
            step=jnp.zeros_like(state.step),
            sums=jnp.where(contest, 0, state.sums),
            member_bests=self.member_bests(state, context),
        )

    def whose_turn(self, state: CycleState) -> Count:
        return jnp.where(state.phase == CONTEST, state.step % len(self.members), state.leader)

    def propose(
        self, key: PRNGKeyArray, state: CycleState, context: Context, member: int | None = None
    ) -> tuple[Points, CycleState]:
        """The next generation of the `member` whose turn it is. If that is not known, all propose."""

        def proposal(index: int, populations: tuple[Population, ...], memories: PyTree) -> PyTree:
            member = self.members[index]
            x, memory = member.propose(key, populations[index], memories[index], context)
            expected = (context.batch, len(context.lower))
            if jnp.shape(x) != expected:
                raise ValueError(f"{member.name} proposed shape {jnp.shape(x)}, not (batch, D) = {expected}")
            x = x.astype(context.lower.dtype)
            if self.unordered:
                x = labels.bred(jax.random.fold_in(key, 2), x, self.unordered, populations[index], context)
            return x, _with(memories, index, memory)

        x, memories = self._in_turn(state, member, proposal)
        return x, state._replace(memories=memories)

    def update(
        self, state: CycleState, trials: Population, context: Context, member: int | None = None
    ) -> CycleState:
        """Tell that member the values."""

        def updated(index: int, populations: tuple[Population, ...], memories: PyTree) -> PyTree:
            population, memory = self.members[index].update(
                populations[index], memories[index], trials, context
            )
            return _with(populations, index, population), _with(memories, index, memory)

        populations, memories = self._in_turn(state, member, updated)
        return state._replace(populations=populations, memories=memories, step=state.step + 1)

    def score(self, state: CycleState, context: Context) -> CycleState:
        """Once each member has had one more generation of a contest, add its improvement to its sum."""

        def scored() -> tuple[PerMember, list[Count]]:
            """It takes no x, which would be copied for it at every generation."""
            fitness = [context.fitness(population) for population in state.populations]
            bests = [own.best() for own in fitness]
            after = _stacked(map(Fitness.take, fitness, bests))
            mean_violation, feasible_share = jnp.stack([_summary(own.violation) for own in fitness], 1)
            # Both best points are judged under today's slack, so that its shrinking is nobody's doing.
            gain = improvement(context.fitness(state.member_bests), after, mean_violation, feasible_share)
            return jnp.minimum(state.sums + gain, jnp.finfo(gain.dtype).max), bests

        is_due = (state.phase == CONTEST) & (state.step % len(self.members) == 0)
        sums, bests = lax.cond(is_due, scored, lambda: (state.sums, [jnp.int32(0)] * len(self.members)))
        member_bests = _stacked(map(Population.take, state.populations, bests))
        return state._replace(sums=sums, member_bests=select(is_due, member_bests, state.member_bests))

    def phase_is_over(self, state: CycleState, progress: Scalar) -> Flag:
        count = len(self.members)
        cut_short = (progress >= self.cycle.mixing_share) & (state.step % count == 0)
        contest_is_over = (state.step >= count * self.cycle.length) | cut_short
        bred = jnp.where(state.phase == CONTEST, contest_is_over, state.step >= self.cycle.length)
        return jnp.where(state.phase == SEEDING, state.step >= len(self._batches[0]), bred)

    def turn(self, state: CycleState, context: Context) -> CycleState:
        """End a contest or a lead. A contest always follows a seeding, which may be of nobody."""
        member_bests = self.member_bests(state, context)
        if self.cycle.judge == "point":
            winner = context.fitness(member_bests).best()
        else:
            winner = jnp.argmax(state.sums).astype(jnp.int32)
        leader = jnp.where(state.phase == CONTEST, winner, state.leader)
        mixes = (state.phase == LEAD) & self._is_mixing(state, context)
        fresh = (jnp.arange(len(self.members)) != leader) & self.cycle.reseed

        leading = self.leading_points(state._replace(leader=leader), context)
        elite = share_of(context.batch, self.cycle.elite_share)
        mean, spread = operators.mean_and_spread(leading, self.cycle.spread_as_printed, elite)
        return state._replace(
            phase=jnp.where(mixes, SEEDING, LEAD),
            step=jnp.where(mixes, self._next_batch(fresh, 0), 0),
            fresh=fresh,
            source=Source(jnp.array(False), mean, spread),
            keeps_best=jnp.array(True),
            leader=leader,
            member_bests=member_bests,
        )

    def adopt(self, state: CycleState, point: Population, context: Context) -> CycleState:
        """Put a repaired point in the place of the leader's best, if it is better."""
        better = context.fitness(point).beats(context.fitness(state.best))
        populations = []
        memories = []
        for index, member in enumerate(self.members):
            population = state.populations[index]
            memory = state.memories[index]
            takes = better & (state.leader == index)
            row = jnp.where(takes, context.fitness(population).best(), len(population.f))
            populations.append(population.put(row, point))
            memories.append(select(takes, member.follow(memory, point.x, context), memory))
        member_bests = state.member_bests.put(jnp.where(better, state.leader, len(self.members)), point)
        return state._replace(
            populations=tuple(populations), memories=tuple(memories), member_bests=member_bests
        )

    def leading_points(self, state: CycleState, context: Context) -> Points:
        """A batch of the leader's best points, best first."""
        tops = [p.take(context.fitness(p).order()[: context.batch]).x for p in state.populations]
        return lax.select_n(state.leader, *tops)

    def probabilities(self, state: CycleState) -> Array:
        chances = [
            member.probabilities(memory) for member, memory in zip(self.members, state.memories, strict=True)
        ]
        return jnp.concatenate(chances, dtype=jnp.float32)

    def member_bests(self, state: CycleState, context: Context) -> Population:
        return _stacked(own.take(context.fitness(own).best()) for own in state.populations)

    def _in_turn(self, state: CycleState, member: int | None, act: Callable[..., PyTree]) -> PyTree:
        if member is not None:
            return act(member, state.populations, state.memories)
        branches = [partial(act, index) for index in range(len(self.members))]
        return lax.switch(self.whose_turn(state), branches, state.populations, state.memories)

    def _is_mixing(self, state: CycleState, context: Context) -> Flag:
        has_rivals = state.taking_part.all() & (len(self.members) > 1)
        return has_rivals & (context.progress < self.cycle.mixing_share)

    def _fresh_memories(self, populations: tuple[Population, ...], context: Context) -> tuple[PyTree, ...]:
        return tuple(member.start(p, context) for member, p in zip(self.members, populations, strict=True))

    @property
    def _batches(self) -> np.ndarray:
        """For each batch of all the populations: its member, and its place in that member's population."""
        places = [(index, k) for index, member in enumerate(self.members) for k in range(member.batches)]
        return np.array(places, np.int32).T

    def _next_batch(self, members: Members, start: Count | int) -> Count:
        owners = self._batches[0]
        index = np.arange(len(owners), dtype=np.int32)
        return jnp.min(jnp.where(members[owners] & (index >= start), index, len(owners)))


def _stacked(points: Iterable[T]) -> T:
    return jax.tree.map(lambda *fields: jnp.stack(fields), *points)


def _summary(violation: PerPoint) -> Float[Array, " 2"]:
    """The mean violation of the points that have one, and the share of all that is feasible."""
    usable = violation < jnp.finfo(violation.dtype).max
    sums = jnp.sum(jnp.stack([jnp.where(usable, violation, 0), violation == 0]), -1)
    return sums / jnp.array([usable.sum(), len(usable)], sums.dtype)


def _with(items: tuple[PyTree, ...], index: int, item: PyTree) -> tuple[PyTree, ...]:
    before, after = (
        jax.tree.map(lambda a: (jnp.shape(a), jnp.result_type(a)), x) for x in (items[index], item)
    )
    if before != after:
        raise TypeError(f"a member's arrays must keep their shapes and types, but {before} became {after}")
    return (*items[:index], item, *items[index + 1 :])
