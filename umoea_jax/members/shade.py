"""Success-history differential evolution with two mutations and a shrinking population.

It follows L-SHADE (Tanabe and Fukunaga, 2014), and departs from it in three ways. Eq 11 of UMOEAs is a
second, less greedy mutation. The archive has one place for each row. And a generation is always one batch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from umoea_jax import operators
from umoea_jax.members.protocol import Context, Member, Successes
from umoea_jax.operators import draws
from umoea_jax.operators.differential import distinct_pair
from umoea_jax.ranking.population import Fitness, Population
from umoea_jax.support.checks import is_count, is_share, require
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.masking import select
from umoea_jax.support.settings import number
from umoea_jax.support.types import Indices, Mask, PerPoint, Points

_FIRST_MEAN = 0.5  # of F and Cr, as in L-SHADE
_SPREAD = 0.1  # of F and Cr around their means, likewise
_BASE_SHARE = 0.5  # eq 11's base is in this top share, as in UMOEAs
_SMOOTHING = 0.1  # of an operator's success rate, which so remembers about ten generations


class TrialParameters(NamedTuple):
    """How each point of the last proposal was made."""

    parent: Indices
    scale: PerPoint
    rate: PerPoint
    used_first: Mask


class ShadeMemory(NamedTuple):
    archive: Points  # for each row of the population, the point that it last replaced
    history: Float[Array, "slots 2"]  # recent successful F and Cr, newest first
    success_rates: Float[Array, " 2"]  # of each operator, smoothed
    trials: TrialParameters


@dataclass(frozen=True)
class SuccessHistoryDE(Member):
    """F and Cr are drawn around values that succeeded lately.

    Shapes are static, so the population shrinks by breeding from ever fewer of its best rows, while a
    proposal stays one batch: first some parents sit out, and later a parent makes several trials.

    Attributes:
        initial_batches: the population's first size, in batches.
        final_size: its size at the end of an episode.
        elite_share: the top share that guides are drawn from.
        history_size: how many past values of F and Cr are remembered.
        min_probability: the least chance of each operator.
        fixed_probability: the chance of current-to-pbest, in place of learning it.

    Raises:
        ValueError: if a setting is out of range.
    """

    name = "SHADE"
    operators = ("current-to-pbest", "ranked base")

    initial_batches: int = 4
    final_size: int = number(20)
    elite_share: float = number(0.15)
    history_size: int = 6
    min_probability: float = number(0.1)
    fixed_probability: float | None = number(None)

    def __post_init__(self) -> None:
        require(self, "a positive whole number", is_count, "initial_batches", "final_size", "history_size")
        require(self, "between 0 and 1", is_share, "elite_share")
        Successes.check_settings(self)

    @property
    def batches(self) -> int:
        return self.initial_batches

    def start(self, population: Population, context: Context) -> ShadeMemory:
        zeros = jnp.zeros(context.batch, jnp.float32)
        trials = TrialParameters(zeros.astype(jnp.int32), zeros, zeros, zeros.astype(bool))
        history = jnp.full((self.history_size, 2), _FIRST_MEAN, jnp.float32)
        return ShadeMemory(population.x, history, jnp.full(2, 0.1, jnp.float32), trials)

    def propose(
        self, key: PRNGKeyArray, population: Population, memory: ShadeMemory, context: Context
    ) -> tuple[Points, ShadeMemory]:
        x = population.x
        n = context.batch
        keys = iter(jax.random.split(key, 9))
        final = jnp.minimum(self.final_size, len(x))
        size = jnp.round(len(x) + (final - len(x)) * jnp.minimum(context.progress, 1)).astype(jnp.int32)

        # Parents are spread evenly over the ranks.
        own = (jnp.arange(n, dtype=jnp.int32) * size + draws.integers(next(keys), (), 0, size)) // n
        use_first = draws.chance(next(keys), self.probabilities(memory)[0], (n,))
        top = jnp.maximum(size * jnp.where(use_first, self.elite_share, _BASE_SHARE), jnp.minimum(2, final))
        ranks = (
            own,
            draws.integers(next(keys), (n,), 0, top),
            *distinct_pair(next(keys), own, size),
        )
        parent, guide, plus, minus = draws.rows(context.fitness(population).order(), jnp.stack(ranks))
        archived = use_first & draws.chance(next(keys), 0.5, (n,))

        centre = draws.rows(memory.history, draws.integers(next(keys), (n,), 0, self.history_size))
        scale = _positive_cauchy(next(keys), centre[:, 0])
        rate = jnp.clip(centre[:, 1] + _SPREAD * draws.normal(next(keys), (n,), jnp.float32), 0, 1)
        trials, guide, plus, minus, archived = computed_once(
            (TrialParameters(parent, scale, rate, use_first), guide, plus, minus, archived)
        )

        parents = draws.rows(x, trials.parent)
        guides = draws.rows(x, guide)
        step = trials.scale[:, None]
        base = select(trials.used_first, parents + step * (guides - parents), guides)
        tail = select(archived, draws.rows(memory.archive, minus), draws.rows(x, minus))
        mutants = base + step * (draws.rows(x, plus) - tail)
        crossed = operators.binomial_crossover(next(keys), parents, mutants, trials.rate, context.dim)
        inside = operators.bounce_back(crossed, parents, context.lower, context.upper)
        return inside, memory._replace(trials=trials)

    def update(
        self, population: Population, memory: ShadeMemory, trials: Population, context: Context
    ) -> tuple[Population, ShadeMemory]:
        made = memory.trials
        parents = population.take(made.parent)
        old = context.fitness(parents)
        new = context.fitness(trials)
        replaced = jnp.where(
            _best_of_family(new, made.parent) & ~old.beats(new), made.parent, len(population.x)
        )

        weight = _gain_shares(old, new)
        succeeded = new.beats(old)
        first = made.used_first
        second = ~made.used_first
        terms = [weight * made.scale**2, weight * made.scale, weight * made.rate, weight]
        terms += [succeeded & first, succeeded & second, first, second]
        sums = jnp.sum(jnp.stack(terms, dtype=jnp.float32), -1)
        # F takes the Lehmer mean, which leans against the short steps that succeed most often.
        newest = jnp.stack([sums[0] / sums[1], sums[2] / sums[3]])
        history = jnp.where(sums[1] > 0, jnp.concatenate([newest[None], memory.history[:-1]]), memory.history)
        rates = jnp.where(
            sums[6:] > 0,
            (1 - _SMOOTHING) * memory.success_rates + _SMOOTHING * sums[4:6] / sums[6:],
            memory.success_rates,
        )
        # A choice of rows fuses with the masks of idle runs, where writing into them would copy them twice.
        replacement = jnp.full(len(population.x), -1, jnp.int32)
        replacement = computed_once(
            replacement.at[replaced].set(jnp.arange(context.batch, dtype=jnp.int32), mode="drop")
        )
        archive = select(replacement >= 0, population.x, memory.archive)
        population = select(replacement >= 0, trials.take(jnp.maximum(replacement, 0)), population)
        return population, ShadeMemory(archive, history, rates, made)

    def probabilities(self, memory: ShadeMemory) -> Array:
        return Successes(memory.success_rates).probabilities(self.min_probability, self.fixed_probability)


def _positive_cauchy(key: PRNGKeyArray, centre: PerPoint) -> PerPoint:
    """Cauchy(centre, _SPREAD) given that it is positive, capped at 1."""
    least = jnp.arctan(-centre / _SPREAD)
    angle = least + (jnp.pi / 2 - least) * draws.uniform(key, centre.shape, centre.dtype)
    return jnp.minimum(jnp.abs(centre + _SPREAD * jnp.tan(angle)), 1)


def _best_of_family(trials: Fitness, parent: Indices) -> Mask:
    """A mask with one trial for each parent: its best."""
    place = jnp.zeros_like(parent).at[trials.order()].set(jnp.arange(len(parent), dtype=parent.dtype))
    return ~jnp.any((parent[:, None] == parent) & (place[:, None] < place), axis=0)


def _gain_shares(old: Fitness, new: Fitness) -> PerPoint:
    """Each success's gain as a share of the largest; f and violation, in different units, count apart."""
    by_f = old.violation == new.violation
    gain = jnp.where(by_f, old.f - new.f, old.violation - new.violation)
    gains = jnp.where(new.beats(old) & jnp.isfinite(gain) & jnp.stack([by_f, ~by_f]), gain, 0)
    largest = gains.max(1)
    shares = (gains[0] + gains[1]) / jnp.where(by_f, largest[0], largest[1])
    return jnp.where(shares > 0, shares, 0).astype(jnp.float32)
