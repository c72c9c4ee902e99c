"""The multi-operator genetic algorithm of UMOEAs (Elsayed, Sarker and Essam), eqs 3–10.

The paper is silent on multi-parent crossover's β and on the order of its parents, so both are settings.
docs/algorithm.md lists the other such places.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from umoea_jax import operators
from umoea_jax.members.protocol import Context, Member, Successes
from umoea_jax.operators import draws
from umoea_jax.ranking.population import Population
from umoea_jax.support.checks import is_count, is_share, require
from umoea_jax.support.kernels import computed_once, shared
from umoea_jax.support.masking import select
from umoea_jax.support.settings import number
from umoea_jax.support.types import Indices, Mask, Points, Scalar


class GAMemory(NamedTuple):
    successes: Successes
    used_first: Mask
    archive: Indices  # the rows of the population's best points


@dataclass(frozen=True)
class GA(Member):
    """Families of three (multi-parent crossover) or two (SBX and mutation); an archive of the best survives.

    Attributes:
        tournament_sizes: each tournament's size is one of these.
        archive_share: the share of the population that the archive holds.
        beta: the mean and standard deviation of multi-parent crossover's β.
        sort_parents: whether its three parents are ordered best first.
        diversity_rate: p, the chance that a child's gene comes from the archive.
        eta: η of SBX.
        mutation_rate, mutation_decay: the chance and b of non-uniform mutation.
        min_probability: the least chance of each operator.
        fixed_probability: the chance of multi-parent crossover, in place of learning it.

    Raises:
        ValueError: if a setting is out of range.
    """

    name = "GA"
    operators = ("multi-parent", "SBX")

    tournament_sizes: tuple[int, ...] = (2, 3)
    archive_share: float = 0.5
    beta: tuple[float, float] = number((0.7, 0.1))
    sort_parents: bool = True
    diversity_rate: float = number(0.2)
    eta: float = number(3.0)
    mutation_rate: float = number(0.1)
    mutation_decay: float = number(5.0)
    min_probability: float = number(0.05)
    fixed_probability: float | None = number(None)

    def __post_init__(self) -> None:
        require(self, "positive whole numbers", lambda s: s and all(map(is_count, s)), "tournament_sizes")
        require(self, "a mean and a standard deviation", lambda b: len(b) == 2 and b[1] >= 0, "beta")
        require(self, "between 0 and 1", is_share, "archive_share", "diversity_rate", "mutation_rate")
        require(self, "at least 0", lambda value: value >= 0, "eta", "mutation_decay")
        Successes.check_settings(self)

    def start(self, population: Population, context: Context) -> GAMemory:
        archived = max(1, round(self.archive_share * context.batch))
        return GAMemory(Successes.none(), jnp.zeros(context.batch, bool), jnp.zeros(archived, jnp.int32))

    def propose(
        self, key: PRNGKeyArray, population: Population, memory: GAMemory, context: Context
    ) -> tuple[Points, GAMemory]:
        n, dim = population.x.shape
        keys = iter(jax.random.split(key, 7))
        order = context.fitness(population).order()
        archive = order[: len(memory.archive)]
        use_first = _multi_parent_children(next(keys), n, self.probabilities(memory)[0])

        def families(size: int, sort: bool) -> Array:
            ranks = operators.tournament(next(keys), (-(-n // size), size), n, self.tournament_sizes)
            chosen = draws.rows(order, _ascending(ranks) if sort else ranks)
            return draws.rows(population.x, computed_once(chosen))

        def children(x: Array) -> Array:
            return x.reshape(-1, dim)[:n]

        triples = families(3, self.sort_parents)
        pairs = families(2, False)
        first = children(operators.multi_parent_crossover(next(keys), triples, *self.beta))
        first = operators.archive_diversity(
            next(keys), first, draws.rows(population.x, archive), self.diversity_rate, context.dim
        )
        second = children(operators.simulated_binary_crossover(next(keys), pairs, self.eta))
        box = context.lower, context.upper
        second = operators.non_uniform_mutation(
            next(keys), second, *box, context.progress, self.mutation_rate, self.mutation_decay, context.dim
        )
        parents = select(use_first, children(triples), children(pairs))
        x = operators.bounce_back(select(use_first, first, second), parents, *box)
        return x, GAMemory(memory.successes, use_first, archive)

    def update(
        self, population: Population, memory: GAMemory, trials: Population, context: Context
    ) -> tuple[Population, GAMemory]:
        n = context.batch
        pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), trials, population.take(memory.archive))
        pool = shared(pool)
        survivors = context.fitness(pool).order()[:n]
        used_first = draws.rows(memory.used_first, jnp.minimum(survivors, n - 1))
        successes = memory.successes.add(survivors < n, used_first)
        return pool.take(survivors), memory._replace(successes=successes)

    def probabilities(self, memory: GAMemory) -> Array:
        return memory.successes.probabilities(self.min_probability, self.fixed_probability)


def _multi_parent_children(key: PRNGKeyArray, n: int, probability: Scalar) -> Mask:
    """A mask of the children that multi-parent crossover makes, when families are drawn until there are n."""
    families = -(-n // 2)
    of_three = draws.chance(key, probability, (families,))
    earlier = jnp.tri(families, k=-1, dtype=jnp.int32)
    born_before = jnp.sum(earlier * (2 + of_three), axis=1)
    return jnp.arange(n) < 3 * jnp.sum(of_three & (born_before < n))


def _ascending(triples: Int[Array, "n 3"]) -> Int[Array, "n 3"]:
    """Each row of three, sorted without the cost of a sort."""
    a, b, c = triples.T
    low = jnp.minimum(jnp.minimum(a, b), c)
    high = jnp.maximum(jnp.maximum(a, b), c)
    return jnp.stack([low, a + b + c - low - high, high], axis=1)
