"""What tracing a problem's functions reveals: their shapes, their derivatives, and who they are."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from problems_jax import Problem
from problems_jax.variables import is_traced
from umoea_jax.precision import was_rounded
from umoea_jax.search.compiled import jacobian, values

_USE_BLACK_BOX = (
    "Write the functions with jax.numpy (jnp.where for an if), or state the problem with "
    "Problem.black_box(...), which takes NumPy, SciPy or any other code."
)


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
    uses_float32: bool = field(compare=False)
    problem: Problem = field(compare=False)  # in the reading that could be traced
    closed_over: list[Any] = field(compare=False)

    @classmethod
    def of(cls, problem: Problem, dtype: Any) -> Model:
        if problem.calling:
            raise TypeError("a black box cannot run inside JAX; solve it with minimize or Optimizer")
        point = jax.ShapeDtypeStruct((problem.dim,), dtype)
        problem, traced = _trace(problem, point)
        text, parts = str(traced), list(_parts(traced))
        equations = [part for part in parts if isinstance(part, JaxprEqn)]
        data = [part for part in parts if isinstance(part, np.ndarray)]
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", text).encode())
        for array in data:
            digest.update(array.tobytes())
        callbacks = (problem.objective, problem.ineq, problem.eq) if "callback" in text else ()

        read = {id(variable) for equation in traced.eqns for variable in equation.invars}
        for leaf, variable in zip(jax.tree.leaves(problem), traced.jaxpr.invars, strict=False):
            data += _numbers(leaf) if id(variable) in read else []
        uses_float32 = any(map(was_rounded, data)) or any(map(_narrows, equations))
        _, g, h = traced.out_avals
        return cls(digest.hexdigest(), callbacks, g.size, h.size, point, uses_float32, problem, traced.consts)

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
        if has_rules(lambda p, x, m=mode: jacobian(partial(values, p), m, x), model.problem, model.point):
            return mode
    return "finite"


def has_rules(derivative: Callable[..., Any], *arguments: Any) -> bool:
    """Whether JAX has every rule that a derivative needs."""
    try:
        # A custom_vjp passes forward tracing, and would fail only when compiled.
        return "custom_lin" not in str(jax.make_jaxpr(derivative)(*arguments))
    except Exception:  # what JAX raises for a missing rule varies with the primitive
        return False


def _as_arrays(problem: Problem) -> Problem:
    """With NumPy arrays as leaves, so that 2.0, np.float64(2) and jnp.array(2.0) make the same trace."""
    return jax.tree.map(lambda a: a if is_traced(a) or is_key(a) else np.asarray(a), problem)


def _trace(problem: Problem, point: jax.ShapeDtypeStruct) -> tuple[Problem, ClosedJaxpr]:
    for reading in map(_as_arrays, problem.readings()):
        try:
            return reading, jax.make_jaxpr(lambda p, x: p.evaluate_flat(x))(reading, point)
        except Exception as error:
            failure = error
    reason = str(failure).partition("\n")[0]
    if _is_tracing_error(failure):
        raise TypeError(f"JAX cannot trace this problem ({reason}). {_USE_BLACK_BOX}") from failure
    failure.add_note(f"JAX was tracing the problem. If it runs on plain NumPy arrays: {_USE_BLACK_BOX}")
    raise failure


def _is_tracing_error(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        if re.search(r"Tracer|immutable", str(error)):
            return True
        error = error.__cause__
    return False


def _parts(item: Any) -> Iterator[JaxprEqn | np.ndarray]:
    """The equations of a trace and all the numbers that it holds, at any depth."""
    if isinstance(item, ClosedJaxpr | Jaxpr):  # one class from JAX 0.11 on
        for constant in getattr(item, "consts", ()):
            yield from _numbers(constant)
        yield from _parts([*item.eqns, *item.outvars])
    elif isinstance(item, JaxprEqn):
        yield item
        yield from _parts([*item.invars, *item.params.values()])
    elif isinstance(item, Literal):
        yield from _numbers(item.val)
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _parts(part)


def _numbers(value: Any) -> list[np.ndarray]:
    """A value as a NumPy array, or nothing if it is traced."""
    if is_traced(value):
        return []
    return [np.asarray(jax.random.key_data(value) if is_key(value) else value)]


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _narrows(equation: JaxprEqn) -> bool:
    """Whether it rounds a float64 array to fewer bits. Python's own numbers are weakly typed, and adapt."""
    if equation.primitive.name != "convert_element_type":
        return False
    source: Any = equation.invars[0].aval
    narrow = equation.params["new_dtype"].name in ("float32", "float16", "bfloat16")
    return narrow and source.dtype == np.float64 and not source.weak_type
