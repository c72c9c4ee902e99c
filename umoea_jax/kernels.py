"""Where XLA's kernels begin and end. Nothing here changes what is computed, only how fast.

On a CPU a generation is about a hundred small kernels, and starting them costs as much as their work. So a
whole loop becomes one kernel, by the two attributes that XLA itself puts on tiny loops.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

T = TypeVar("T")

# Operations that need nothing of XLA's runtime. Sorts, linear algebra, FFTs and callbacks do.
_PLAIN_OPERATIONS = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh cumprod cumsum
    custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not optimization_barrier
    or pad platform_index pow random_bits random_fold_in random_split random_wrap reduce reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan scatter scatter-add select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
"""
_PLAIN = frozenset(_PLAIN_OPERATIONS.split())
_MAX_MULTIPLY_ADDS = 100_000  # a larger matrix product is faster in XLA's library

# Where these attributes are misused XLA aborts the process, so only the tested series gets them.
KNOWN_XLA = jaxlib.__version__.startswith("0.10.")

_one_kernel = jax.make_user_context(False)


@jax.jit
def computed_once(values: T) -> T:
    """Keep XLA from computing `values` again inside every kernel that reads them."""
    # The CPU compiler drops barriers too early.
    return lax.platform_dependent(values, cpu=_through_a_call, default=lax.optimization_barrier)


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as a single CPU kernel, if all its operations fit in one.

    Its result must not be a constant, and it is not for use under `vmap`.
    """

    def call(*arguments: Any) -> T:
        with _one_kernel(True):
            traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        constants = [a if a.size else np.zeros(a.shape, a.dtype) for a in traced.consts]
        given = {i: a for i, a in enumerate(constants) if isinstance(a, jax.core.Tracer)}

        def run(given: dict[int, Any]) -> list[Any]:
            return jax.core.eval_jaxpr(traced.jaxpr, [given.get(i, a) for i, a in enumerate(constants)])

        if _fits(traced.jaxpr):
            # XLA aborts on a kernel with an input that its own rewriting has left unread. So the inner call
            # reads them all, and the outer one hides those that are constant, which XLA would move inside.
            # With every result a copy, the attributes land on this kernel and on no earlier operation.
            results = jax.jit(lambda given: _copy(run(_through_a_call(given))))(_through_a_call(given))
            results = set_xla_metadata(results, inlineable=False, xla_cpu_small_call=True)
        else:
            results = run(given)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call if KNOWN_XLA else function


def in_one_kernel() -> bool:
    """Whether the caller is being traced for `as_one_kernel`, and so had better not sort."""
    return _one_kernel.value


def _through_a_call(values: T) -> T:
    with set_xla_metadata(inlineable=False):
        return jax.jit(_copy)(values)


def _copy(values: T) -> T:
    return jax.tree.map(jnp.copy, values)


def _fits(jaxpr: Jaxpr) -> bool:
    return all(_is_plain(step) and all(map(_fits, jaxprs_in_params(step.params))) for step in jaxpr.eqns)


def _is_plain(step: JaxprEqn) -> bool:
    if step.primitive.name != "dot_general":
        return step.primitive.name in _PLAIN
    left, product = (getattr(variable.aval, "shape", ()) for variable in (step.invars[0], step.outvars[0]))
    summed = step.params["dimension_numbers"][0][0]
    return math.prod(product) * math.prod(left[axis] for axis in summed) <= _MAX_MULTIPLY_ADDS
