"""Work that only some runs want. A run on its own skips it; under `vmap` all do it, and the others drop it.

`lax.cond` and `lax.while_loop` would do the same, but under `vmap` they copy the problem's data for each
run, and make the host read a test at every pass.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from umoea_jax.support.kernels import shared
from umoea_jax.support.types import Count, Flag

T = TypeVar("T")


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` over pytrees.

    Args:
        condition: a mask for the leading axes.
        chosen, otherwise: pytrees of one structure.

    Returns:
        The rows of `chosen` where it holds, and else those of `otherwise`.
    """

    condition = shared(condition)

    def where(a: ArrayLike, b: ArrayLike) -> ArrayLike:
        if a is b:
            return b
        return jnp.where(jnp.expand_dims(condition, range(jnp.ndim(condition), jnp.ndim(b))), a, b)

    return jax.tree.map(where, chosen, otherwise)


@custom_vmap
def roles(is_wanted: Flag) -> tuple[Flag, Flag]:
    """Whether to do a piece of work, and whether to keep what it gives. XLA folds the one that is True."""
    return is_wanted, jnp.array(True)


@roles.def_vmap
def _roles_of_many(_: int, is_mapped: list[bool], is_wanted: Flag) -> tuple[tuple[Flag, Flag], object]:
    return (jnp.array(True), is_wanted), (False, *is_mapped)


@custom_vmap
def in_any_run(flag: Flag) -> Flag:
    return flag


@in_any_run.def_vmap
def _in_any_of_many(_: int, __: list[bool], flag: Flag) -> tuple[Flag, bool]:
    return in_any_run(flag.any()), False


def repeat(times: int, is_wanted: Callable[[T], Flag], work: Callable[[T, Flag], T], state: T) -> T:
    """`work` while it is wanted, so many times at most. It is told whether its result is to be kept."""

    def goes_on(loop: tuple[Count, T]) -> Flag:
        return (loop[0] < times) & roles(is_wanted(loop[1]))[0]

    def once(loop: tuple[Count, T]) -> tuple[Count, T]:
        return loop[0] + 1, work(loop[1], roles(is_wanted(loop[1]))[1])

    return lax.while_loop(goes_on, once, (jnp.int32(0), state))[1]
