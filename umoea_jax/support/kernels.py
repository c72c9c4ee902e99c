"""Where XLA's kernels begin and end. Nothing here changes what is computed, only how fast.

On a CPU a generation is about a hundred small kernels, and starting them costs as much as their work. So a
whole step becomes one kernel.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from problems_jax.variables import is_traced
from umoea_jax.support import jax_internals
from umoea_jax.support.jax_internals import Trace
from umoea_jax.support.types import Numbers

T = TypeVar("T")
U = TypeVar("U")

for_one_kernel = jax.make_user_context(False)


@jax.jit
def computed_once(values: T) -> T:
    """Keep XLA from computing `values` again inside every kernel that reads them."""
    # The CPU compiler drops barriers too early.
    return lax.platform_dependent(values, cpu=_through_a_call, default=lax.optimization_barrier)


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as a call that XLA compiles on its own, and as a single CPU kernel if it fits in one.

    It is not for use under `vmap`.
    """

    def call(*arguments: object) -> T:
        with for_one_kernel(True):
            trace = Trace.of(jax.jit(lambda: function(*arguments)))
        constants = [a if a.size else np.zeros(a.shape, a.dtype) for a in trace.constants]
        inputs = {index: a for index, a in enumerate(constants) if is_traced(a)}

        def run(inputs: dict[int, Numbers]) -> T:
            return trace.replay([inputs.get(index, a) for index, a in enumerate(constants)])

        # XLA aborts on a kernel with an input that its own rewriting has left unread. So the inner call
        # reads them all, and the outer one hides those that are constant, which XLA would move inside.
        def kernel(inputs: dict[int, Numbers]) -> T:
            read = _through_a_call(inputs)
            return run(read) if jax_internals.TAKES_CONSTANT_KERNELS else _as_call(run, read)

        return _as_call(kernel, _through_a_call(inputs), one_kernel=trace.fits_one_kernel)

    return call


def in_one_kernel() -> bool:
    """Whether the caller is being traced for `as_one_kernel`, and so had better keep to plain operations."""
    return for_one_kernel.value


def shared(values: T) -> T:
    """`computed_once` inside a kernel, where it is free and spares XLA a copy of the code for each reader."""
    return computed_once(values) if in_one_kernel() else values


def _as_call(function: Callable[[U], T], inputs: U, one_kernel: bool = False) -> T:
    # With every result a copy, the mark lands on this call and on no earlier operation.
    results = jax.jit(lambda inputs: _copy(function(inputs)))(inputs)
    return jax_internals.keep_as_call(results, one_kernel)


def _through_a_call(values: T) -> T:
    with jax_internals.never_inlined():
        return jax.jit(_copy)(values)


def _copy(values: T) -> T:
    return jax.tree.map(jnp.copy, values)
