"""A run as a series of episodes: fresh starts that differ in member, relaxation and place.

UMOEAs never restarts. This is a restart strategy in the line of BIPOP-CMA-ES (Hansen, 2009), which also mixes
short runs with long ones. Here the population keeps its size, and the member and the relaxation vary.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PRNGKeyArray

from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits, Relaxation, Slack, finite_quantiles
from umoea_jax.ranking.population import Fitness, Population
from umoea_jax.search.budget import Budget
from umoea_jax.search.cycle import Members, Source
from umoea_jax.search.ledger import Ledger
from umoea_jax.search.space import Box
from umoea_jax.support.bounds import library
from umoea_jax.support.checks import is_count, require
from umoea_jax.support.masking import select
from umoea_jax.support.settings import number
from umoea_jax.support.types import Count, Flag, PerConstraint, Point, Scalar

_HOPPING = 0.5  # the share of the drawn episodes that start around the best point
_WIDEST_HOP, _HOP_DECADES = -1, 2  # powers of ten, of the box: how far basins lie apart is unknown
_EARNED = 4  # an episode may go on for one part in so many of what remains: a crawl must leave most to others
_FOR_REFINING = 5  # likewise, of the budget, that is kept for the last episode
_CRAWL = 1e-3  # a smaller fall in violation is no progress: an infeasible episode could go on so for ever


@dataclass(frozen=True)
class Episode:
    """One start of the cycle.

    Attributes:
        member: the index of the member that runs alone (counted round, if there are fewer), or None for a
            contest of all.
        share: its length, as a share of the budget.
        min_generations: its least length, so that a small budget has few episodes and not stunted ones.
        relaxation: how the constraints are relaxed.
        radius: None starts from the whole box; a number, from a Gaussian around the best point so far, with
            this share of the box as its standard deviation.

    Raises:
        ValueError: if a setting is out of range.
    """

    member: int | None = None
    share: float = number(1.0)
    min_generations: int = number(1)
    relaxation: Relaxation = Relaxation()
    radius: float | None = number(None)

    def __post_init__(self) -> None:
        require(self, "None or a member's index", lambda m: m is None or is_count(m, 0), "member")
        require(self, "between 0 and 1", lambda share: 0 <= share <= 1, "share")
        require(self, "a positive whole number", is_count, "min_generations")
        require(self, "a Relaxation", lambda value: isinstance(value, Relaxation), "relaxation")
        require(self, "None or above 0", lambda radius: radius is None or radius > 0, "radius")

    def length(self, max_evals: int, batch: int) -> Count:
        """In evaluations."""
        xp = library((self.share, self.min_generations))
        least = xp.asarray(self.min_generations, float) * batch
        return xp.minimum(max_evals, xp.maximum(xp.round(self.share * max_evals), least)).astype(np.int32)


@dataclass(frozen=True)
class Restarts:
    """When an episode ends early, and which comes next.

    The algorithm's episodes run in order, then in a random order that favours short ones and those that have
    improved the best point; half of those start around that point. An episode goes on past its length while
    it improves the best point. The last one listed runs again at the end, if the best point has changed.

    Attributes:
        patience: an episode has stalled after this share of its length without progress.
        min_patience: the same, at least, in generations.
        converged: an episode has converged when its best points differ by less than this share of the box.

    Raises:
        ValueError: if a setting is out of range.
    """

    patience: float = number(0.15)
    min_patience: int = number(100)
    converged: float = number(1e-11)

    def __post_init__(self) -> None:
        require(self, "at least 0", lambda value: value >= 0, "patience", "min_patience", "converged")


class EpisodeState(NamedTuple):
    current: Count  # its index in the algorithm's list
    begun: Count  # episodes so far
    start: Count  # in evaluations
    length: Count  # as first planned, which paces the slack and the members
    end: Count
    radius: Scalar  # as in `Episode`, or 0 for the whole box
    slack: Slack
    weight: PerConstraint  # of each constraint in the violation
    first_violations: Float[Array, "episodes m"]  # for each episode's relaxation, its quantile
    first_sizes: PerConstraint  # the constraints' typical sizes
    first_f: Scalar  # the typical |f|
    best_before: Fitness  # the run's best when the episode began
    record: Fitness  # the episode's best at its last progress
    record_evals: Count
    refined_evals: Count  # when the last episode of the list last ended
    credit: Float[Array, " episodes"]  # how often each episode has improved the run's best


@dataclass(frozen=True)
class Schedule:
    """The episodes fitted to one budget, with the pure steps that act on an `EpisodeState`."""

    episodes: tuple[Episode, ...]
    restarts: Restarts | None
    scale_constraints: bool
    members: int
    batch: int
    budget: Budget

    def init(self, ledger: Ledger) -> EpisodeState:
        """A state to `begin` from."""
        zero = jnp.int32(0)
        ones = jnp.ones_like(ledger.best.c)
        n = len(self.episodes)
        return EpisodeState(
            current=zero,
            begun=zero,
            start=zero,
            length=zero,
            end=zero,
            radius=jnp.zeros_like(ledger.best.f),
            slack=Slack(0 * ones, ones, jnp.ones_like(ledger.best.f)),
            weight=ones,
            first_violations=jnp.zeros((n, len(ones)), ones.dtype),
            first_sizes=ones,
            first_f=jnp.zeros_like(ledger.best.f),
            best_before=ledger.fitness,
            record=ledger.fitness,
            record_evals=zero,
            refined_evals=zero,
            credit=jnp.zeros(n, jnp.float32),
        )

    def begin(self, key: PRNGKeyArray, state: EpisodeState, ledger: Ledger, limits: Limits) -> EpisodeState:
        """Choose the next episode, and fit it into what is left of the budget."""
        lengths = jnp.asarray(self.budget.episodes)
        usable = jnp.maximum(self._usable(ledger), self.batch)
        credit = state.credit.at[state.current].add(
            (state.begun > 0) & _progress(state.best_before, ledger.fitness)
        )
        index = jnp.int32(0)
        last = len(self.episodes) - 1
        state = state._replace(
            refined_evals=jnp.where(self._is_refining(state), ledger.evals, state.refined_evals)
        )
        pick, chance, decades = draws.uniform(key, (3,), jnp.float32)
        if self.restarts and last:
            chances = (1 + credit[:last]) / jnp.sqrt(lengths[:last].astype(jnp.float32))
            odds = jnp.sum(np.tri(last, dtype=np.float32) * chances, -1)  # cumulative
            drawn = jnp.sum(odds < pick * odds[-1], dtype=jnp.int32)
            kept = self._kept_for_refining(state, ledger)
            closing = (usable < 1.5 * kept) & (state.begun > 0)
            index = jnp.where(closing, last, jnp.where(state.begun <= last, state.begun, drawn))
            usable = jnp.where(index == last, usable, jnp.maximum(usable - kept, self.batch))
        length = jnp.minimum(lengths[index], usable)
        radius = jnp.asarray(
            [0 if e.radius is None else e.radius for e in self.episodes], state.radius.dtype
        )[index]
        hops = (state.begun > last) & (index < last) & (chance < _HOPPING)
        chosen = state._replace(
            current=index,
            begun=state.begun + 1,
            start=ledger.evals,
            length=length,
            radius=jnp.where(hops, 10 ** (_WIDEST_HOP - _HOP_DECADES * decades), radius),
            end=ledger.evals + length,
            best_before=ledger.fitness,
            record=Fitness(ledger.best.f, jnp.full_like(ledger.best.f, jnp.inf)),
            record_evals=ledger.evals,
            credit=credit,
        )
        return self._fit(chosen, ledger, limits)

    def cast(self, state: EpisodeState, best: Point, box: Box) -> tuple[Members, Source]:
        """Who takes part in the episode, and where their points are drawn. `best` is in the search box."""
        everyone = np.arange(self.members)
        masks = [(e.member is None) | (everyone == (e.member or 0) % self.members) for e in self.episodes]
        anywhere = (state.radius == 0) | (state.start == 0)
        source = Source(anywhere, best, state.radius * (box.upper - box.lower))
        return self._lookup(state, masks, bool), source

    def calibrate(
        self, state: EpisodeState, first: Population, ledger: Ledger, limits: Limits
    ) -> EpisodeState:
        """Learn the sizes of f and the constraints from the first population."""
        c = first.c
        quantiles = tuple(episode.relaxation.quantile for episode in self.episodes)
        sizes = finite_quantiles(jnp.where(c == 0, jnp.nan, jnp.abs(c)), (0.5,))[0]
        state = state._replace(
            first_violations=finite_quantiles(limits.excess(c), quantiles),
            first_sizes=jnp.where(sizes > jnp.finfo(c.dtype).tiny ** 0.5, sizes, 1),
            first_f=finite_quantiles(jnp.abs(first.f)[:, None], (0.5,))[0, 0],
        )
        return self._fit(state, ledger, limits)

    def progress(self, state: EpisodeState, evals: Count) -> Scalar:
        return (evals - state.start).astype(state.weight.dtype) / state.length

    def relaxed(self, state: EpisodeState, evals: Count, limits: Limits) -> Limits:
        slack = state.slack.at(self.progress(state, evals))
        return Limits(limits.is_equality, limits.allowance + slack, state.weight)

    def watch(
        self, state: EpisodeState, ledger: Ledger, best: Fitness, uses_slack: Flag, spread: Scalar
    ) -> tuple[EpisodeState, Flag]:
        """Note the episode's best point, and say whether it has stalled.

        `spread` is the share of the box that the best points cover.
        """
        if self.restarts is None:
            return state, jnp.array(False)
        evals = ledger.evals
        # While nothing is feasible, the least violation may be the answer, and no step toward it is a crawl.
        has_improved = jnp.where(
            ledger.violation > 0, best.beats(state.record), _progress(state.record, best)
        )
        moved = has_improved | uses_slack
        record, since = select(moved, (best, evals), (state.record, state.record_evals))
        patience = self.restarts.patience * state.length
        stalled = evals - since > jnp.maximum(patience, self.restarts.min_patience * self.batch)
        converged = spread < jnp.maximum(self.restarts.converged, 4 * float(jnp.finfo(spread.dtype).eps))
        sets_the_best = has_improved & (best.f == ledger.best.f)
        state = state._replace(record=record, record_evals=since, end=self._earned_end(state, ledger))
        return state, stalled | (converged & ~sets_the_best)

    def _earned_end(self, state: EpisodeState, ledger: Ledger) -> Count:
        """An episode goes past its length for as long as it improves the run's best point.

        A quick look, too short to have stalled, does not: its polish is the faster way down. The refining
        episode starts behind the best point, so its own progress counts.
        """
        patience = jnp.minimum(cast(Restarts, self.restarts).min_patience * self.batch, self.budget.evals + 1)
        patience = patience.astype(jnp.int32)
        is_refining = self._is_refining(state)
        last_gain = jnp.where(is_refining, state.record_evals, ledger.milestone.evals)
        has_earned = (last_gain > state.start) & (state.length >= patience)
        planned = state.start + state.length
        longest = planned + (self.budget.evals - planned) // _EARNED
        most = jnp.where(is_refining, ledger.evals + self._usable(ledger), longest)
        earned = jnp.minimum(last_gain + patience, most)
        return jnp.where(has_earned, jnp.maximum(state.end, earned), state.end)

    def _is_refining(self, state: EpisodeState) -> Flag:
        return state.current == len(self.episodes) - 1

    def _usable(self, ledger: Ledger) -> Count:
        """What is left of the budget, less the last polish's share. What that leaves over is all usable."""
        left = self.budget.evals - ledger.evals
        return jnp.where(left >= self.budget.reserve + self.batch, left - self.budget.reserve, left)

    def _kept_for_refining(self, state: EpisodeState, ledger: Ledger) -> Count:
        """Nothing, if the last episode of the list has had its turn at today's best point."""
        kept = jnp.minimum(self.budget.episodes[-1], self.budget.evals // _FOR_REFINING)
        return jnp.where(ledger.milestone.evals > state.refined_evals, kept, 0)

    def _fit(self, state: EpisodeState, ledger: Ledger, limits: Limits) -> EpisodeState:
        def setting(name: str) -> Array:
            return self._lookup(
                state, [getattr(e.relaxation, name) for e in self.episodes], state.weight.dtype
            )

        end = jnp.where(limits.is_equality, setting("equalities"), setting("inequalities"))
        # With nothing feasible at the end, the answer is the least violation in the user's own units.
        last_hope = self._is_refining(state) & (state.begun > 1) & (ledger.violation > 0)
        weight = jnp.where(last_hope | (not self.scale_constraints), 1, 1 / state.first_sizes)
        return state._replace(
            slack=Slack(state.first_violations[state.current], end, setting("power")), weight=weight
        )

    @staticmethod
    def _lookup(state: EpisodeState, values: list[ArrayLike], dtype: DTypeLike) -> Array:
        return jnp.asarray(values, dtype)[state.current]


def _progress(old: Fitness, new: Fitness) -> Flag:
    """Whether `new` is better than `old` by more than rounding or a crawl toward feasibility."""
    rounding = 1e3 * jnp.finfo(old.f.dtype).eps * jnp.abs(old.f)
    return new.beats(Fitness(old.f - rounding, old.violation * (1 - _CRAWL)))
