"""What the cycle asks of a member."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Fitness, Population
from umoea_jax.support.checks import is_share, require
from umoea_jax.support.types import Count, Mask, Point, Points, Scalar


class Context(NamedTuple):
    """All that a member knows of the problem and the run.

    Attributes:
        lower, upper: the search box, as flat vectors.
        limits: the constraints' tolerances at present, for `fitness`.
        progress: the share of the episode's budget that is spent.
        batch: how many points a proposal holds.
        dim: the problem's own number of variables, if points are padded; None for a user's member.
    """

    lower: Point
    upper: Point
    limits: Limits
    progress: Scalar
    batch: int
    dim: Count | None = None

    def fitness(self, points: Population) -> Fitness:
        """How the points rank now, with the constraints as relaxed as they are.

        Args:
            points: evaluated ones.

        Returns:
            A value with `order()`, the indices best first; `best()`, an index; and `beats(other)`, a mask.
        """
        return self.limits.fitness(points)


class Member(ABC):
    """One evolutionary algorithm. It proposes points and is told their values; it never calls the problem.

    Subclass it as a frozen dataclass of settings. The cycle holds its population, and a `memory`: any
    pytree of arrays whose shapes and dtypes stay the same.

    Attributes:
        name, operators: what the history calls the member and its operators.
    """

    name: ClassVar[str] = "member"
    operators: ClassVar[tuple[str, ...]] = ()

    @property
    def batches(self) -> int:
        """The size of the population, in batches."""
        return 1

    def start(self, population: Population, context: Context) -> PyTree:
        """The memory for a freshly drawn population.

        Args:
            population: its points, with their values.
            context: the box, the batch and the ranking.

        Returns:
            The memory; by default empty.
        """
        return ()

    @abstractmethod
    def propose(
        self, key: PRNGKeyArray, population: Population, memory: PyTree, context: Context
    ) -> tuple[Points, PyTree]:
        """Make one generation.

        Args:
            key: a fresh PRNG key.
            population, memory: as `start` or the last `update` left them.
            context: the box, the batch and the ranking.

        Returns:
            A (batch, D) array of points in the box, and the memory.
        """

    @abstractmethod
    def update(
        self, population: Population, memory: PyTree, trials: Population, context: Context
    ) -> tuple[Population, PyTree]:
        """Select the survivors, and learn.

        Args:
            population: the one that the proposal came from.
            memory: as `propose` returned it.
            trials: the proposed points, with their values.
            context: the box, the batch and the ranking.

        Returns:
            The next population and memory.
        """

    def follow(self, memory: PyTree, x: Point, context: Context) -> PyTree:
        """React to Newton steps that have moved the population's best point.

        Args:
            memory: the present one.
            x: where that point is now.
            context: the box, the batch and the ranking.

        Returns:
            The memory; by default as it was.
        """
        return memory

    def probabilities(self, memory: PyTree) -> Float[Array, " operators"]:
        """The chance of each of `operators`, for the history.

        Args:
            memory: the present one.

        Returns:
            An array as long as `operators`.
        """
        return jnp.zeros(0)


class Successes(NamedTuple):
    """The successes of two operators since the cycle began, which set their probabilities."""

    counts: Float[Array, " 2"]

    @classmethod
    def none(cls) -> Successes:
        return cls(jnp.zeros(2, jnp.float32))

    @staticmethod
    def check_settings(member: Member) -> None:
        """Those that a member passes to `probabilities`."""
        require(member, "between 0 and 0.5", lambda p: 0 <= p <= 0.5, "min_probability")
        require(member, "None, or between 0 and 1", lambda p: p is None or is_share(p), "fixed_probability")

    def add(self, succeeded: Mask, used_first: Mask) -> Successes:
        by_operator = succeeded & (used_first == jnp.array([[True], [False]]))
        return Successes(self.counts + by_operator.sum(1, dtype=jnp.int32).astype(jnp.float32))

    def probabilities(self, floor: float, fixed: float | None = None) -> Array:
        """s₁/(s₁ + s₂) and its complement, each at least `floor`; one half before any success."""
        if fixed is not None:
            return jnp.array([fixed, 1 - fixed], jnp.float32)
        total, least = self.counts[0] + self.counts[1], jnp.asarray(floor, jnp.float32)
        return jnp.where(total > 0, jnp.clip(self.counts / total, least, 1 - least), 0.5)
