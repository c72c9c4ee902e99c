"""What tracing a problem's functions reveals: their shapes, their derivatives, and who they are."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from problems_jax import Problem
from problems_jax.variables import is_traced
from umoea_jax.support.jax_internals import Trace, is_key, numbers_of
from umoea_jax.support.precision import was_rounded
from umoea_jax.support.types import Jacobian, Numbers, Point

AUTODIFF_MODES = ("forward", "reverse")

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
    callbacks: tuple[object, ...]  # the functions, if they call back to Python, where a trace cannot see
    n_ineq: int
    n_eq: int
    point: jax.ShapeDtypeStruct
    has_custom_rules: bool
    uses_float32: bool = field(compare=False)
    problem: Problem = field(compare=False)  # in the reading that could be traced
    closed_over: list[Numbers] = field(compare=False)

    @classmethod
    def of(cls, problem: Problem, dtype: np.dtype) -> Model:
        if problem.calling:
            raise TypeError("a black box cannot run inside JAX; solve it with minimize or Optimizer")
        point = jax.ShapeDtypeStruct((problem.dim,), dtype)
        problem, trace = _trace(problem, point)
        _, g, h = trace.outputs
        return cls(
            fingerprint=trace.fingerprint(),
            callbacks=(problem.objective, problem.ineq, problem.eq) if trace.calls_back else (),
            n_ineq=g.size,
            n_eq=h.size,
            point=point,
            has_custom_rules=trace.has_custom_rules,
            uses_float32=_uses_float32(problem, trace),
            problem=problem,
            closed_over=trace.constants,
        )

    def gradient_mode(self, requested: str, remember: bool = True) -> str:
        """`remember` must be false under a JAX transformation, whose tracers the cache would keep."""
        if requested != "auto":
            return requested
        return _autodiff_mode(self) if remember else _autodiff_mode.__wrapped__(self)

    def identity(self, mode: str) -> Hashable:
        """Equal for problems whose values and slopes compile to the same. A trace omits custom rules."""
        rules = None
        if self.has_custom_rules and mode in AUTODIFF_MODES:
            rules = Trace.of(partial(jacobian, mode), self.problem, self.point).fingerprint()
        return self.fingerprint, self.callbacks, mode, rules


def values(problem: Problem, x: Point) -> Float[Array, " 1+m"]:
    """f, g and h at one flat point, as one vector."""
    return jnp.hstack(problem.evaluate_flat(x))


def jacobian(mode: str, problem: Problem, x: Point) -> Jacobian:
    differentiate = jax.jacfwd if mode == "forward" else jax.jacrev
    return differentiate(partial(values, problem))(x)


@lru_cache(maxsize=256)
def _autodiff_mode(model: Model) -> str:
    """The cheaper autodiff mode that the functions have rules for, or else finite differences."""
    few_outputs = 2 * (1 + model.n_ineq + model.n_eq) < model.point.size
    for mode in ("reverse", "forward") if few_outputs else ("forward", "reverse"):
        if has_rules(partial(jacobian, mode), model.problem, model.point):
            return mode
    return "finite"


def has_rules(derivative: Callable[..., object], *arguments: object) -> bool:
    """Whether JAX has every rule that a derivative needs."""
    try:
        return not Trace.of(derivative, *arguments).needs_reverse_mode
    except Exception:  # what JAX raises for a missing rule varies with the primitive
        return False


def _as_arrays(problem: Problem) -> Problem:
    """With NumPy arrays as leaves, so that 2.0, np.float64(2) and jnp.array(2.0) make the same trace."""
    return jax.tree.map(lambda a: a if is_traced(a) or is_key(a) else np.asarray(a), problem)


def _trace(problem: Problem, point: jax.ShapeDtypeStruct) -> tuple[Problem, Trace]:
    def evaluate(traced: Problem, x: Point) -> tuple[Array, Array, Array]:
        traced.constraint_names = problem.constraint_names
        return traced.evaluate_flat(x)

    for reading in map(_as_arrays, problem.readings()):
        try:
            return reading, Trace.of(evaluate, reading, point)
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


def _uses_float32(problem: Problem, trace: Trace) -> bool:
    data = trace.numbers()
    for leaf, read in zip(jax.tree.leaves(problem), trace.reads(), strict=False):
        data += numbers_of(leaf) if read else []
    return trace.narrows_floats or any(map(was_rounded, data))
