"""The multi-operator differential evolution of UMOEAs (Elsayed, Sarker and Essam), eqs 2, 11 and 12.

The paper is silent on bounds: a gene that leaves the box goes halfway from its parent to the bound.
docs/algorithm.md lists where the paper can be read in two ways.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from umoea_jax import operators
from umoea_jax.members.protocol import Context, Member, Successes
from umoea_jax.operators import draws
from umoea_jax.ranking.population import Population
from umoea_jax.support.checks import is_share, require
from umoea_jax.support.kernels import computed_once
from umoea_jax.support.masking import select
from umoea_jax.support.settings import number, share_of
from umoea_jax.support.types import Mask, Points


class DEMemory(NamedTuple):
    successes: Successes
    used_first: Mask


@dataclass(frozen=True)
class DE(Member):
    """Each individual makes one trial, by one of two mutations, and the trial replaces it unless worse.

    Attributes:
        scale: the range of F.
        crossover_rates: the values of Cr.
        base_ranks: the ranks that eq 11's base comes from, as shares of the population.
        guide_share: eq 12's guide is in this top share: 0.25 in the paper's text, 0.5 in its table.
        min_probability: the least chance of each operator.
        fixed_probability: the chance of eq 11, in place of learning it; 1 or 0 runs one operator alone.

    Raises:
        ValueError: if a setting is out of range.
    """

    name = "DE"
    operators = ("ranked base", "guided")

    scale: tuple[float, float] = number((0.4, 0.95))
    crossover_rates: tuple[float, ...] = number((0.4, 0.85, 0.99))
    base_ranks: tuple[float, float] = number((0.1, 0.5))
    guide_share: float = number(0.25)
    min_probability: float = number(0.05)
    fixed_probability: float | None = number(None)

    def __post_init__(self) -> None:
        require(self, "a range (low, high) from 0 up", lambda r: len(r) == 2 and 0 <= r[0] <= r[1], "scale")
        require(self, "a range within [0, 1]", lambda r: len(r) == 2 and 0 <= r[0] <= r[1] <= 1, "base_ranks")
        require(self, "numbers from 0 to 1", lambda r: r and all(map(is_share, r)), "crossover_rates")
        require(self, "between 0 and 1", is_share, "guide_share")
        Successes.check_settings(self)

    def start(self, population: Population, context: Context) -> DEMemory:
        return DEMemory(Successes.none(), jnp.zeros(context.batch, bool))

    def propose(
        self, key: PRNGKeyArray, population: Population, memory: DEMemory, context: Context
    ) -> tuple[Points, DEMemory]:
        x = population.x
        n = context.batch
        choice_key, scale_key, rate_key, mutation_key, crossover_key = jax.random.split(key, 5)
        use_first = draws.chance(choice_key, self.probabilities(memory)[0], (n,))
        scale = self.scale[0] + (self.scale[1] - self.scale[0]) * draws.uniform(scale_key, (n,), x.dtype)
        rates = jnp.array(self.crossover_rates, jnp.float32)
        rate = draws.rows(rates, draws.integers(rate_key, (n,), 0, len(rates)))
        use_first, scale, rate = computed_once((use_first, scale, rate))

        order = context.fitness(population).order()
        first, last, top = (share_of(n, share) for share in (*self.base_ranks, self.guide_share))
        # An individual uses only one of the two mutants, so they can share their random numbers.
        mutants = select(
            use_first,
            operators.ranked_base_mutation(mutation_key, x, order, scale, (first, last)),
            operators.guided_mutation(mutation_key, x, order, scale, (1, top)),
        )
        trials = operators.binomial_crossover(crossover_key, x, mutants, rate, context.dim)
        inside = operators.bounce_back(trials, x, context.lower, context.upper)
        return inside, DEMemory(memory.successes, use_first)

    def update(
        self, population: Population, memory: DEMemory, trials: Population, context: Context
    ) -> tuple[Population, DEMemory]:
        old = context.fitness(population)
        new = context.fitness(trials)
        successes = memory.successes.add(new.beats(old), memory.used_first)
        keep_parent = computed_once(old.beats(new))
        return select(keep_parent, population, trials), memory._replace(successes=successes)

    def probabilities(self, memory: DEMemory) -> Array:
        return memory.successes.probabilities(self.min_probability, self.fixed_probability)
