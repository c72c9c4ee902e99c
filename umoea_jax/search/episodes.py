"""A run as a series of episodes: fresh starts that differ in member, relaxation and place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PRNGKeyArray

from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits, Relaxation, Slack, finite_quantiles
from umoea_jax.ranking.population import Fitness, select
from umoea_jax.search.budget import Budget
from umoea_jax.search.cycle import Members, Source
from umoea_jax.search.ledger import Ledger
from umoea_jax.search.space import Box
from umoea_jax.support.checks import is_count, require
from umoea_jax.support.kernels import total
from umoea_jax.support.types import Count, Flag, PerConstraint, Scalar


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
    """

    member: int | None = None
    share: float = 1.0
    min_generations: int = 1
    relaxation: Relaxation = Relaxation()
    radius: float | None = None

    def __post_init__(self) -> None:
        require(self, "None or a member's index", lambda m: m is None or is_count(m, 0), "member")
        require(self, "between 0 and 1", lambda share: 0 <= share <= 1, "share")
        require(self, "a positive whole number", is_count, "min_generations")
        require(self, "a Relaxation", lambda value: isinstance(value, Relaxation), "relaxation")
        require(self, "None or above 0", lambda radius: radius is None or radius > 0, "radius")

    def length(self, max_evals: int, batch: int) -> int:
        """In evaluations."""
        return min(max_evals, max(round(self.share * max_evals), self.min_generations * batch))


@dataclass(frozen=True)
class Restarts:
    """When an episode ends early, and which comes next.

    The algorithm's episodes run in order, then in a random order that favours short ones and those that have
    improved the best point. The last one listed is kept for the end of the budget.

    Attributes:
        patience: an episode has stalled after this share of its length without progress.
        min_patience: the same, at least, in generations.
        converged: an episode has converged when its best points differ by less than this share of the box.
    """

    patience: float = 0.15
    min_patience: int = 100
    converged: float = 1e-11

    def __post_init__(self) -> None:
        require(self, "at least 0", lambda value: value >= 0, "patience", "min_patience", "converged")


class EpisodeState(NamedTuple):
    current: Count  # its index in the algorithm's list
    begun: Count  # episodes so far
    start: Count  # in evaluations
    end: Count
    slack: Slack
    weight: PerConstraint  # of each constraint in the violation
    first_violations: Float[Array, "episodes m"]  # for each episode's relaxation, its quantile
    first_sizes: PerConstraint  # the constraints' typical sizes
    best_before: Fitness  # the run's best when the episode began
    record: Fitness  # the episode's best at its last progress
    record_evals: Count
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
            end=zero,
            slack=Slack(0 * ones, ones, jnp.ones_like(ledger.best.f)),
            weight=ones,
            first_violations=jnp.zeros((n, len(ones)), ones.dtype),
            first_sizes=ones,
            best_before=ledger.fitness,
            record=ledger.fitness,
            record_evals=zero,
            credit=jnp.zeros(n, jnp.float32),
        )

    def begin(self, key: PRNGKeyArray, state: EpisodeState, ledger: Ledger, limits: Limits) -> EpisodeState:
        """Choose the next episode, and fit it into what is left of the budget."""
        lengths = jnp.asarray(self.budget.episodes)
        left = self.budget.evals - ledger.evals
        usable = jnp.maximum(left - jnp.minimum(self.budget.reserve, left // 2), self.batch)
        credit = state.credit.at[state.current].add(
            (state.begun > 0) & _progress(state.best_before, ledger.fitness)
        )
        index = jnp.int32(0)
        last = len(self.episodes) - 1
        if self.restarts and last:
            chances = (1 + credit[:last]) / jnp.sqrt(lengths[:last].astype(jnp.float32))
            odds = total(np.tri(last, dtype=np.float32) * chances)  # cumulative
            drawn = jnp.sum(odds < draws.uniform(key, (), odds.dtype) * odds[-1], dtype=jnp.int32)
            kept = jnp.minimum(lengths[last], self.budget.evals // 5)
            closing = (usable < 1.5 * kept) & (state.begun > 0)
            index = jnp.where(closing, last, jnp.where(state.begun < last, state.begun, drawn))
            usable = jnp.where(closing, usable, jnp.maximum(usable - kept, self.batch))
        chosen = state._replace(
            current=index,
            begun=state.begun + 1,
            start=ledger.evals,
            end=ledger.evals + jnp.minimum(lengths[index], usable),
            best_before=ledger.fitness,
            record=Fitness(ledger.best.f, jnp.full_like(ledger.best.f, jnp.inf)),
            record_evals=ledger.evals,
            credit=credit,
        )
        return self._fit(chosen, ledger, limits)

    def cast(self, state: EpisodeState, ledger: Ledger, box: Box) -> tuple[Members, Source]:
        """Who takes part in the episode, and where their points are drawn."""
        everyone = np.arange(self.members)
        masks = [(e.member is None) | (everyone == (e.member or 0) % self.members) for e in self.episodes]
        radius = self._lookup(state, [e.radius or 0 for e in self.episodes], box.lower.dtype)
        anywhere = (radius == 0) | (ledger.evals == 0)
        return self._lookup(state, masks, bool), Source(
            anywhere, ledger.best.x, radius * (box.upper - box.lower)
        )

    def calibrate(
        self, state: EpisodeState, c: Float[Array, "n m"], ledger: Ledger, limits: Limits
    ) -> EpisodeState:
        """Learn the constraints' sizes from their values `c` in the first population."""
        quantiles = tuple(episode.relaxation.quantile for episode in self.episodes)
        sizes = finite_quantiles(jnp.where(c == 0, jnp.nan, jnp.abs(c)), (0.5,))[0]
        state = state._replace(
            first_violations=finite_quantiles(limits.excess(c), quantiles),
            first_sizes=jnp.where(sizes > jnp.finfo(c.dtype).tiny ** 0.5, sizes, 1),
        )
        return self._fit(state, ledger, limits)

    def progress(self, state: EpisodeState, evals: Count) -> Scalar:
        return (evals - state.start).astype(state.weight.dtype) / (state.end - state.start)

    def relaxed(self, state: EpisodeState, evals: Count, limits: Limits) -> Limits:
        slack = state.slack.at(self.progress(state, evals))
        return Limits(limits.is_equality, limits.allowance + slack, state.weight)

    def watch(
        self, state: EpisodeState, ledger: Ledger, best: Fitness, leans_on_slack: Flag, spread: Scalar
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
        moved = has_improved | leans_on_slack
        record, since = select(moved, (best, evals), (state.record, state.record_evals))
        patience = self.restarts.patience * (state.end - state.start)
        stalled = evals - since > jnp.maximum(patience, self.restarts.min_patience * self.batch)
        converged = spread < max(self.restarts.converged, 4 * float(jnp.finfo(spread.dtype).eps))
        sets_the_best = has_improved & (best.f == ledger.best.f)
        return state._replace(record=record, record_evals=since), stalled | (converged & ~sets_the_best)

    def _fit(self, state: EpisodeState, ledger: Ledger, limits: Limits) -> EpisodeState:
        def setting(name: str) -> Array:
            return self._lookup(
                state, [getattr(e.relaxation, name) for e in self.episodes], state.weight.dtype
            )

        end = jnp.where(limits.is_equality, setting("equalities"), setting("inequalities"))
        # With nothing feasible at the end, the answer is the least violation in the user's own units.
        last_hope = (state.current == len(self.episodes) - 1) & (state.begun > 1) & (ledger.violation > 0)
        weight = jnp.where(last_hope | (not self.scale_constraints), 1, 1 / state.first_sizes)
        return state._replace(
            slack=Slack(state.first_violations[state.current], end, setting("power")), weight=weight
        )

    @staticmethod
    def _lookup(state: EpisodeState, values: list[ArrayLike], dtype: DTypeLike) -> Array:
        return jnp.asarray(np.array(values, dtype))[state.current]


def _progress(old: Fitness, new: Fitness) -> Flag:
    """Whether `new` is better than `old` by more than rounding or a crawl toward feasibility."""
    rounding = 1e3 * jnp.finfo(old.f.dtype).eps * jnp.abs(old.f)
    return new.beats(Fitness(old.f - rounding, old.violation * (1 - 1e-3)))
