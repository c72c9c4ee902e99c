"""What tracing a problem's functions reveals: their shapes, their derivatives, and who they are."""

from __future__ import annotations

import hashlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from problems_jax import Problem
from umoea_jax.search.compiled import jacobian, values

_USE_BLACK_BOX = (
    "Write the functions with jax.numpy (jnp.where for an if; sizes in a closure, not in args), or state the "
    "problem with Problem.black_box(...), which takes NumPy, SciPy or any other code."
)


class PrecisionWarning(UserWarning):
    """Data or arithmetic in float32 limits the accuracy of a float64 solve."""


@dataclass(frozen=True)
class Model:
    """A traced problem. Two are equal if they compute the same, so they can share compiled code.

    Going by the trace, and not by the function objects, means that a lambda written again compiles
    nothing, and that a global variable changed in a notebook is never missed.
    """

    fingerprint: str
    callbacks: tuple[Any, ...]  # the functions, if they call back to Python, where a trace cannot see
    n_ineq: int
    n_eq: int
    point: jax.ShapeDtypeStruct
    rounded: bool = field(compare=False)
    problem: Problem = field(compare=False)

    @classmethod
    def of(cls, problem: Problem, dtype: Any) -> Model:
        if problem.calling:
            raise TypeError("a black box cannot run inside JAX; solve it with minimize or Optimizer")
        point = jax.ShapeDtypeStruct((problem.dim,), dtype)
        try:
            traced = jax.make_jaxpr(lambda p, x: p.evaluate_flat(x))(problem, point)
        except Exception as error:
            if _is_tracing_error(error):
                reason = str(error).splitlines()[0]
                raise TypeError(f"JAX cannot trace this problem ({reason}). {_USE_BLACK_BOX}") from error
            raise
        text, data = str(traced), list(_constants(traced))
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", text).encode())
        for array in data:
            digest.update(array.tobytes())
        callbacks = (problem.objective, problem.ineq, problem.eq) if "callback" in text else ()
        data += [np.asarray(leaf) for leaf in jax.tree.leaves(problem._args) if _is_concrete(leaf)]
        rounded = any(map(_was_rounded, data)) or bool(re.search(r"new_dtype=b?float(16|32)", text))
        sizes = (aval.size for aval in traced.out_avals[1:])
        return cls(digest.hexdigest(), callbacks, *sizes, point, rounded, problem)  # type: ignore[call-arg]

    def warn_of_precision(self) -> None:
        if self.rounded and self.point.dtype == np.float64:
            warnings.warn(
                "this problem's functions or args use float32, so the answer holds to about 7 digits at best. "
                "jnp.array(...) makes float32 unless JAX's 64-bit mode is on: keep data in NumPy arrays.",
                PrecisionWarning,
                stacklevel=6,
            )

    def gradient_mode(self, requested: str, remember: bool = True) -> str:
        """`remember` must be false under a JAX transformation, whose tracers the cache would keep."""
        if requested != "auto":
            return requested
        return _autodiff_mode(self) if remember else _autodiff_mode.__wrapped__(self)


@lru_cache(maxsize=256)
def _autodiff_mode(model: Model) -> str:
    """The cheaper autodiff mode that the functions have rules for, or else finite differences."""
    few_outputs = 2 * (1 + model.n_ineq + model.n_eq) < model.point.size
    for mode in ("reverse", "forward") if few_outputs else ("forward", "reverse"):
        try:
            trace = jax.make_jaxpr(lambda p, x, m=mode: jacobian(partial(values, p), m, x))
            # A custom_vjp passes forward tracing, and would fail only when compiled.
            if "custom_lin" not in str(trace(model.problem, model.point)):
                return mode
        except Exception:  # what JAX raises for a missing rule varies with the primitive
            continue
    return "finite"


def _is_tracing_error(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        if re.search(r"Tracer|immutable", str(error)):
            return True
        error = error.__cause__
    return False


def _is_concrete(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and not jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.prng_key
    )


def _constants(item: Any) -> Iterator[np.ndarray]:
    """All the numbers that a trace holds, at any depth."""
    if isinstance(item, ClosedJaxpr):
        yield from _constants([*map(_Value, item.consts), item.jaxpr])
    elif isinstance(item, Jaxpr):
        for equation in item.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
        yield from _constants(item.outvars)
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _constants(part)
    elif isinstance(item, Literal | _Value) and not isinstance(item.val, jax.core.Tracer):
        yield np.asarray(item.val if _is_concrete(item.val) else jax.random.key_data(item.val))


@dataclass
class _Value:
    val: Any


def _was_rounded(array: np.ndarray) -> bool:
    """Whether narrow floats hold numbers like 0.1, which lost digits, and not only ones like 2.5."""
    if array.dtype not in (np.float16, np.float32):
        return False
    sample = array.ravel()[:1000]
    return not np.array_equal(sample.astype(str).astype(np.float64), sample, equal_nan=True)
