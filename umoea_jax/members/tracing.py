"""A user's own member, traced once. Its repr does not show its code, nor the values that the code reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from umoea_jax.members.protocol import Context, Member
from umoea_jax.operators import draws
from umoea_jax.ranking.constraints import Limits
from umoea_jax.ranking.population import Population
from umoea_jax.support.jax_internals import Description, Trace, digest_of
from umoea_jax.support.kernels import for_one_kernel
from umoea_jax.support.types import Point, Points


class MemberSizes(NamedTuple):
    dim: int
    n_ineq: int
    n_eq: int
    batch: int
    dtype: np.dtype


@dataclass(frozen=True)
class TracedMember(Member):
    """It replays the traces of a member's methods, and is equal to another that computes the same."""

    descriptions: tuple[Description, ...]
    member: Member = field(compare=False)
    traces: dict[str, Trace] = field(compare=False, repr=False)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.member.name

    @property
    def batches(self) -> int:
        return self.member.batches

    @property
    def fingerprint(self) -> str:
        return digest_of(*(description.digest for description in self.descriptions))

    def start(self, population: Population, context: Context) -> PyTree:
        return self._replay("start", context, population)

    def propose(
        self, key: PRNGKeyArray, population: Population, memory: PyTree, context: Context
    ) -> tuple[Points, PyTree]:
        return self._replay("propose", context, key, population, memory)

    def update(
        self, population: Population, memory: PyTree, trials: Population, context: Context
    ) -> tuple[Population, PyTree]:
        return self._replay("update", context, population, memory, trials)

    def follow(self, memory: PyTree, x: Point, context: Context) -> PyTree:
        return self._replay("follow", context, memory, x)

    def probabilities(self, memory: PyTree) -> Array:
        trace = self.traces["probabilities"]
        return trace.replay(trace.constants, memory)

    def _replay(self, method: str, context: Context, *arguments: PyTree) -> PyTree:
        trace = self.traces[method]
        varying = (
            context.lower,
            context.upper,
            context.limits.allowance,
            context.limits.weight,
            context.progress,
        )
        return trace.replay(trace.constants, varying, arguments)


def traced(member: Member, shape: MemberSizes) -> Member:
    """One of our own is all in its settings, and stays as it is."""
    if type(member).__module__.startswith("umoea_jax."):
        return member
    with jax.enable_x64(shape.dtype == np.float64), for_one_kernel(jax.default_backend() == "cpu"):
        traces = {method: trace.detached() for method, trace in _traces(member, shape).items()}
        descriptions = tuple(trace.whole_description for trace in traces.values())
    return TracedMember(descriptions, member, traces)


def _traces(member: Member, shape: MemberSizes) -> dict[str, Trace]:
    m = shape.n_ineq + shape.n_eq

    def floats(*sizes: int) -> PyTree:
        return jax.ShapeDtypeStruct(sizes, shape.dtype)

    def points(n: int) -> Population:
        return Population(floats(n, shape.dim), floats(n), floats(n, m))

    def trace(method: Callable[..., object], *arguments: PyTree) -> Trace:
        def call(varying: tuple[Array, ...], arguments: tuple[PyTree, ...]) -> object:
            lower, upper, allowance, weight, progress = varying
            limits = Limits(np.arange(m) >= shape.n_ineq, allowance, weight)
            return method(*arguments, Context(lower, upper, limits, progress, shape.batch))

        return Trace.of(
            call, (floats(shape.dim), floats(shape.dim), floats(m), floats(m), floats()), arguments
        )

    population = points(member.batches * shape.batch)
    start = trace(member.start, population)
    memory = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), start.outputs)
    key = jax.eval_shape(draws.fast_key, np.zeros(2, np.uint32))
    return {
        "start": start,
        "propose": trace(member.propose, key, population, memory),
        "update": trace(member.update, population, memory, points(shape.batch)),
        "follow": trace(member.follow, memory, floats(shape.dim)),
        "probabilities": Trace.of(member.probabilities, memory),
    }
