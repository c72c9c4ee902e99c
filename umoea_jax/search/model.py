"""A problem's functions, traced once. All that is compiled, stored or reported goes by that trace."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from problems_jax import Problem
from problems_jax.variables import is_traced
from umoea_jax.local.interior import Oracle
from umoea_jax.support.jax_internals import Description, Spelled, Trace, copied, digest_of, numbers_of
from umoea_jax.support.precision import was_rounded
from umoea_jax.support.types import Jacobian, Numbers, Point

_USE_BLACK_BOX = (
    "Write the functions with jax.numpy (jnp.where for an if, and jnp.asarray(table)[i] to index a list or a "
    "NumPy array by a variable or a label), or state the problem with "
    "Problem.black_box(...), which takes NumPy, SciPy or any other code."
)


Draws: TypeAlias = Callable[[PRNGKeyArray], Oracle]  # a noisy problem's functions, with that key


class Data(NamedTuple):
    """What the compiled code takes as arguments, so that new values compile nothing."""

    closed_over: list[Numbers]
    args: list[Numbers]
    key: Numbers | None = None  # the data of a noisy problem's


@dataclass(frozen=True, eq=False)
class Model:
    """Going by the trace means that a lambda written again compiles nothing, and no edit is ever missed.

    Attributes:
        problem: in the reading that could be traced, with copies of its `args`.
        original: the trace as JAX made it, with the user's own `jit` calls and arrays.
        derived: what has been made of the trace, by name: its derivatives, where those hold a user's rules.
    """

    problem: Problem
    point: jax.ShapeDtypeStruct
    trace: Trace
    original: Trace
    derived: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, dtype: np.dtype) -> Model:
        if problem.calling:
            raise TypeError("a black box cannot run inside JAX; solve it with minimize or Optimizer")
        point = jax.ShapeDtypeStruct((problem.dim,), dtype)
        problem, trace = _trace(problem, point)
        if not trace.may_have_own_rules:
            return cls(problem, point, trace.detached(), trace)
        mapped = 1 + problem.noisy  # a search maps over x, and over the key
        if is_traced(trace.constants):
            return cls(problem, point, trace.detached().batchable(mapped), trace)
        detached, derived = _remembered(trace.spelled(*problem.functions), mapped)
        return cls(problem, point, detached, trace, derived)

    @property
    def n_ineq(self) -> int:
        return self.trace.outputs[1].size

    @property
    def n_eq(self) -> int:
        return self.trace.outputs[2].size

    @property
    def data(self) -> Data:
        return self.data_of(self.problem)

    @property
    def shapes(self) -> Data:
        return jax.eval_shape(lambda data: data, self.data)

    def data_of(self, instance: Problem) -> Data:
        """Of the same problem with other `args`."""
        return Data(self.trace.constants, instance.data, _any_key(instance))

    def values(self, data: Data, x: Point) -> Float[Array, " 1+m"]:
        """f, g and h at one flat point, as one vector."""
        return joined(self.trace.replay(*data, x))

    def jacobian(self, mode: str, data: Data, x: Point) -> Jacobian:
        if traced := self.derived.get(("jacobian", mode)):
            return traced.replay(traced.constants, data, x)
        return self._differentiate(mode, data, x)

    def hessian(self, mode: str, data: Data, x: Point, weights: Float[Array, " 1+m"]) -> Float[Array, "D D"]:
        """Of the values' sum with these weights. `has_hessian` says whether there is one."""
        if traced := self.derived.get(("hessian", mode)):
            return traced.replay(traced.constants, data, x, weights)
        return self._differentiate_twice(jax.grad, data, x, weights)

    def asked(self, mode: str, has_hessian: bool, data: Data) -> Oracle | Draws:
        """What a search puts its questions to."""
        if self.problem.noisy:
            return lambda key: self.oracle(mode, has_hessian, data._replace(key=jax.random.key_data(key)))
        return self.oracle(mode, has_hessian, data)

    def oracle(self, mode: str, has_hessian: bool, data: Data) -> Oracle:
        return Oracle(
            partial(self.values, data),
            None if mode in ("finite", "off") else partial(self.jacobian, mode, data),
            partial(self.hessian, mode, data) if has_hessian else None,
        )

    def has_hessian(self, mode: str) -> bool:
        if mode in ("finite", "off") or not self.trace.may_have_own_rules:
            return mode not in ("finite", "off")
        if ("hessian", mode) not in self.derived:
            weights = jax.ShapeDtypeStruct((1 + self.n_ineq + self.n_eq,), self.point.dtype)
            ways = (partial(self._differentiate_twice, first) for first in (jax.grad, jax.jacfwd))
            traced = next(
                filter(None, (traced_derivative(way, self.data, self.point, weights) for way in ways)), None
            )
            self.derived["hessian", mode] = traced and traced.detached()
        return self.derived["hessian", mode] is not None

    def gradient_mode(self, requested: str) -> str:
        """For "auto", the cheaper autodiff mode that the functions have rules for, or else "finite"."""
        if requested != "auto":
            return requested
        few_outputs = 2 * (1 + self.n_ineq + self.n_eq) < self.point.size
        modes = ("reverse", "forward") if few_outputs else ("forward", "reverse")
        return next(filter(self._can_differentiate, modes), "finite")

    @property
    def description(self) -> Description:
        return self.trace.description

    def identity(self, mode: str) -> Hashable:
        """Equal for problems whose values and derivatives compile to the same, whatever their data.

        A lowering takes a flat list of arrays, so it does not show which of them are `args`. A program does.
        """
        arguments = repr(jax.tree.map(lambda array: jax.typeof(array).str_short(), self.data))
        derivatives = filter(
            None, (self.derived.get(("jacobian", mode)), self.derived.get(("hessian", mode)))
        )
        return self.description, arguments, mode, *(traced.whole_description for traced in derivatives)

    @property
    def fingerprint(self) -> str:
        """Equal in any process for the same functions of `args` and x, as far as a trace shows them."""
        return digest_of(self.description.digest, *self.trace.constants)

    @property
    def uses_float32(self) -> bool:
        if self.problem.noisy:  # its noise is the greater
            return False
        numbers = self.trace.numbers()
        for leaf, read in zip(self.data.args, self.trace.reads(), strict=False):
            numbers += numbers_of(leaf) if read else []
        return self.trace.narrows_floats or any(map(was_rounded, numbers))

    def _can_differentiate(self, mode: str) -> bool:
        """A derivative rule is the user's code too, so a Jacobian that may hold one is traced only once."""
        if not self.trace.may_have_own_rules:
            return True
        if ("jacobian", mode) not in self.derived:
            traced = traced_derivative(partial(self._differentiate, mode), self.data, self.point)
            self.derived["jacobian", mode] = traced and traced.detached()
        return self.derived["jacobian", mode] is not None

    def _differentiate(self, mode: str, data: Data, x: Point) -> Jacobian:
        differentiate = jax.jacfwd if mode == "forward" else jax.jacrev
        return differentiate(partial(self.values, data))(x)

    def _differentiate_twice(self, first: Callable[..., Any], data: Data, x: Point, weights: Array) -> Array:
        return jax.jacfwd(first(lambda x: jnp.sum(weights * self.values(data, x))))(x)


@lru_cache(maxsize=4)
def _remembered(spelled: Spelled, mapped: int) -> tuple[Trace, dict[Hashable, Any]]:
    """Tracing the derivatives of a differential equation's solver takes longer than a small solve."""
    return spelled.trace.detached().batchable(mapped), {}


def joined(values: Sequence[Array]) -> Float[Array, " 1+m"]:
    """f, g and h as one vector.

    Empty parts are left out. An empty slice of a join with them stops XLA 0.12's import halfway, and
    the calls to LAPACK that it has not reached then fail.
    """
    return jnp.hstack([part for part in values if part.size])


def traced_derivative(derivative: Callable[..., object], *arguments: object) -> Trace | None:
    """None if JAX lacks a rule that it needs."""
    try:
        trace = Trace.of(derivative, *arguments)
    except Exception:  # what JAX raises for a missing rule varies with the primitive
        return None
    return None if trace.needs_reverse_mode else trace


def standard_key(data: Numbers) -> PRNGKeyArray:
    """Of JAX's default generator, which every sampler works with."""
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


def _any_key(problem: Problem) -> np.ndarray | None:
    return np.zeros(2, np.uint32) if problem.noisy else None


def _trace(problem: Problem, point: jax.ShapeDtypeStruct) -> tuple[Problem, Trace]:
    def evaluate(reading: Problem, args: list[Array], key: Array | None, x: Point) -> tuple[Array, ...]:
        return reading.with_data(args).evaluate_flat(x, None if key is None else standard_key(key))

    for given in problem.readings():
        # As NumPy arrays, 2.0, np.float64(2) and jnp.array(2.0) make the same trace.
        reading = given.with_data(list(map(copied, given.data)))
        try:
            return reading, Trace.of(partial(evaluate, reading), reading.data, _any_key(reading), point)
        except Exception as error:
            failure = error
    reason = str(failure).partition("\n")[0]
    if _is_tracing_error(failure):
        raise TypeError(f"JAX cannot trace this problem ({reason}). {_USE_BLACK_BOX}") from failure
    if problem.noisy and isinstance(failure, TypeError) and "positional argument" in reason:
        failure.add_note("With noisy=True every function takes a key last: fn(x, key) or fn(x, args, key).")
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
