"""Every use of what JAX and XLA do not promise to keep: traces, private modules, attributes and options.

A new JAX should break nothing outside this file. Whatever is here only for speed has a plain fallback.
"""

from __future__ import annotations

import hashlib
import importlib
import math
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jaxlib
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params, primitives
from jax.extend.random import define_prng_impl
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from problems_jax.variables import is_traced
from umoea_jax.support.types import Numbers

T = TypeVar("T")

# The name of the `jit` around a `run`. It draws random numbers in float32, which costs an answer no digit.
OWN_SEARCH = "umoea_search"

_PRIVATE = object()
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_ONE_CLASS = issubclass(ClosedJaxpr, Jaxpr)  # from JAX 0.11 on, a jaxpr holds its constants


def _private(module: str, name: str, fallback: Any = None) -> Any:
    """A name from one of JAX's private modules, or the fallback if this JAX has moved or renamed it."""
    try:
        return getattr(importlib.import_module(f"jax._src.{module}"), name)
    except (ImportError, AttributeError):
        return fallback


# NumPy's arrays
#
# JAX remembers what it made of a NumPy array for as long as any trace holds that, whatever the precision was
# and whatever has been written into the array since. Data that a float32 `jit` had seen would reach a float64
# solve rounded, and a buffer that was filled again would reach a float32 solve with its old numbers.

_jax_convert = _private("dtypes", "canonicalize_value")
# By the array's id and the precision. The array is kept with its conversion, so that its id stays its own.
_conversions: ContextVar[dict[tuple[int, bool], tuple[np.ndarray, object]]] = ContextVar("conversions")
_converting: list[None] = []  # an entry for each `fresh_conversions` that is under way, in any thread
_swapping = threading.Lock()


@contextmanager
def fresh_conversions() -> Iterator[None]:
    """Within it, this thread converts each NumPy array anew, once, and shares the result with nothing else.

    JAX has no setting for that, so its function is wrapped until the last thread has left. For any other
    thread the wrapper only passes the call on.
    """
    if _jax_convert is None:
        yield
        return
    dtypes: Any = sys.modules["jax._src.dtypes"]
    outer = _conversions.set({})
    with _swapping:
        _converting.append(None)
        dtypes.canonicalize_value = _convert
    try:
        yield
    finally:
        _conversions.reset(outer)
        with _swapping:
            _converting.pop()
            if not _converting:
                dtypes.canonicalize_value = _jax_convert


def _convert(value: object) -> object:
    is_unconverted = isinstance(value, np.ndarray) and not hasattr(value, "aval")
    if not is_unconverted or (known := _conversions.get(None)) is None:
        return _jax_convert(value)
    array: Any = value
    if (key := (id(array), jax.enable_x64.value)) not in known:
        known[key] = array, _jax_convert(array.view())  # JAX has never seen the view
    return known[key][1]


# Traces


class Description(NamedTuple):
    """What a trace computes, by JAX's own lowering of it. Equal ones may share compiled code.

    Attributes:
        digest: of the code and of any numbers within it. It is the same in every process.
        outside: what the code refers to and does not hold, by identity: Python callbacks, and large arrays
            inside a nested `jit`. With any, the description holds in this process alone. So it does if the
            code has an array within it, which must not reach the disk.
        calls_back: whether it calls Python, so that the digest does not say what it computes.
    """

    digest: str
    outside: tuple[Hashable, ...]
    calls_back: bool


@dataclass(frozen=True, eq=False)
class Trace:
    """The operations that a function does on arguments of given shapes.

    Attributes:
        constants: the arrays that the function closes over. Under a transformation, some may be traced.
    """

    _jaxpr: Jaxpr
    constants: list[Numbers]
    outputs: PyTree[jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, function: Callable[..., object], *arguments: object) -> Trace:
        # A GPU's default keeps 10 bits of a float32 product, which no constraint could be met with.
        precision = jax.config.jax_default_matmul_precision or "highest"
        with jax.default_matmul_precision(precision), fresh_conversions():
            closed, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return cls(_opened(closed), list(closed.consts), outputs)

    def replay(self, constants: Sequence[Numbers], *arguments: PyTree[Numbers]) -> PyTree[Array]:
        """The function's outputs, for other constants and arguments."""
        results = jax.core.eval_jaxpr(self._jaxpr, list(constants), *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)

    def detached(self) -> Trace:
        """With its own copy of each constant, among them those of the `jit` functions that it calls."""
        trace = self
        if any(map(_hides_constants, self._jaxpr.eqns)):
            inlined = replace(self, _jaxpr=_with_calls_inlined(self._jaxpr))
            trace = Trace.of(partial(inlined.replay, self.constants), *_shapes(self._jaxpr.invars))
        return replace(trace.without_constants(), constants=list(map(copied, trace.constants)))

    def batchable(self, mapped: int) -> Trace:
        """The same function, such that `vmap` can map over its last `mapped` arguments.

        If an operation has no batching rule, as a product with a CSR matrix has none, then `vmap` of the
        new trace is a loop. JAX differentiates that in forward mode alone.
        """
        shapes = _shapes(self._jaxpr.invars)
        axes = [None] * (len(shapes) - mapped) + [0] * mapped
        pairs = [jax.ShapeDtypeStruct((2, *shape.shape), shape.dtype) for shape in shapes[-mapped:]]
        with suppress(Exception):  # what JAX raises for a missing rule varies with the primitive
            Trace.of(jax.vmap(partial(self.replay, self.constants), axes), *shapes[:-mapped], *pairs)
            return self
        count = len(self.constants)
        looped = _one_by_one(lambda *inputs: self.replay(inputs[:count], *inputs[count:]))
        return Trace.of(partial(looped, *self.constants), *shapes).detached()

    def without_reverse_rules(self) -> Trace:
        """Each `custom_vjp` is its plain function, which forward mode may then enter."""
        return replace(self, _jaxpr=_without_reverse_rules(self._jaxpr))

    def without_constants(self) -> Trace:
        """For keeping: `replay` is given the constants anyway, and a traced one must not outlive its call."""
        blanks: list[Numbers] = [np.broadcast_to(False, np.shape(constant)) for constant in self.constants]
        jaxpr: Any = self._jaxpr
        return Trace(jaxpr.replace(consts=blanks) if _ONE_CLASS else jaxpr, blanks, self.outputs)

    @cached_property
    def description(self) -> Description:
        """With the constants as arguments."""
        if self.may_have_own_rules or any(array.size > 1 for array in self._within):
            return self._lowered(with_constants=False)
        spelling = _spelling(self._jaxpr), tuple(array.tobytes() for array in self._within), settings()
        return _described(Spelled(spelling, self.without_constants()))

    @cached_property
    def whole_description(self) -> Description:
        """With the values of the constants."""
        return self._lowered(with_constants=True)

    def spelled(self, *functions: object) -> Spelled:
        """Equal for traces of these very functions that compute the same, by the same derivative rules.

        A rule is Python, which no trace shows. An installed library's stays as it is. A step with a user's
        equals only itself, as when a `jit` around it was cached.
        """
        steps = tuple(_Same(step) if _has_users_rule(step) else step.primitive for step in self._steps)
        known = tuple(map(_Same, functions)), steps, self.description, digest_of(*self.numbers()), settings()
        return Spelled(known, self)

    def _lowered(self, with_constants: bool) -> Description:
        shapes = _shapes(self._jaxpr.constvars), *_shapes(self._jaxpr.invars)
        try:
            with outside_transformations():
                lowered = jax.jit(lambda *data: self.replay(*data), keep_unused=True).lower(*shapes)
        except Exception:  # it needs what is around it, such as a mapped axis, and so matches nothing else
            return Description("", (_Same(self),), calls_back=True)
        text = lowered.as_text()
        referred = list(getattr(lowered._lowering, "const_args", ()))
        callbacks = [step.params["callback"] for step in self._steps if "callback" in step.params]
        calls_back = bool(re.search(r"custom_call @\w*callback|stablehlo\.send", text))
        if calls_back and (self._has_opaque_steps or not all(map(_is_hashable, callbacks))):
            callbacks = [_Same(self)]
        digest = digest_of(text, *referred, *(self.constants if with_constants else ()))
        has_arrays = any(np.size(part) > 1 for part in self._within + self.constants * with_constants)
        return Description(digest, (*callbacks, *map(_Same, referred), *[_PRIVATE] * has_arrays), calls_back)

    def numbers(self) -> list[np.ndarray]:
        """The constants and literals, at any depth, but for those of our own search."""
        return [array for constant in self.constants for array in numbers_of(constant)] + self._within

    def reads(self) -> list[bool]:
        """For each leaf of the arguments, whether any operation takes it."""
        taken = {id(variable) for step in self._jaxpr.eqns for variable in step.invars}
        return [id(variable) in taken for variable in self._jaxpr.invars]

    @property
    def may_have_own_rules(self) -> bool:
        """Whether its derivative could hold more than its lowering shows, as a `custom_jvp` does."""
        return not self._names <= _SELF_EVIDENT

    @property
    def size(self) -> int:
        """Roughly, the work: the numbers that its operations read. A `while` counts as one pass."""
        return _size(self._jaxpr)

    @property
    def has_control_flow(self) -> bool:
        return self._has_opaque_steps or bool(self._names & {"scan", "while", "cond", "custom_linear_solve"})

    @property
    def needs_reverse_mode(self) -> bool:
        """Whether it takes a custom_vjp forward, which can be traced and fails only when compiled."""
        return "custom_lin" in self._names

    @property
    def has_reverse_rule(self) -> bool:
        return "custom_vjp_call" in self._names or self._has_opaque_steps

    @property
    def narrows_floats(self) -> bool:
        """Whether it rounds a float64 array to fewer bits."""
        return any(_narrows(part) for part in self._users_parts if isinstance(part, JaxprEqn))

    @property
    def fits_one_kernel(self) -> bool:
        return all(map(_is_plain, self._steps))

    @property
    def _has_opaque_steps(self) -> bool:
        """Whether any keeps its operations in an object, as `custom_root` does from JAX 0.12 on."""
        return any("hi_primitive" in name for name in self._names)

    @cached_property
    def _names(self) -> set[str]:
        return {step.primitive.name for step in self._steps}

    @cached_property
    def _steps(self) -> list[JaxprEqn]:
        """At any depth. A function that is called many times is entered once."""
        jaxprs, seen = [self._jaxpr], set[int]()
        for jaxpr in jaxprs:
            for step in jaxpr.eqns:
                inner = {id(own): own for own in jaxprs_in_params(step.params) if id(own) not in seen}
                seen.update(inner)
                jaxprs += inner.values()
        return [step for jaxpr in jaxprs for step in jaxpr.eqns]

    @property
    def _within(self) -> list[np.ndarray]:
        """The literals, and the constants of nested calls."""
        return [part for part in self._users_parts if isinstance(part, np.ndarray)]

    @cached_property
    def _users_parts(self) -> list[JaxprEqn | np.ndarray]:
        return list(_walk([*self._jaxpr.eqns, *self._jaxpr.outvars], skipping=OWN_SEARCH))


def digest_of(*values: str | Numbers) -> str:
    digest = hashlib.sha256()
    for value in values:
        for array in (
            [np.frombuffer(value.encode(), np.uint8)] if isinstance(value, str) else numbers_of(value)
        ):
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def copied(value: Any) -> Numbers:
    """On the host, where no later change to the user's array reaches it and any device can take it."""
    return value if is_traced(value) or is_key(value) else np.array(value)


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def numbers_of(value: Any) -> list[np.ndarray]:
    """A value as a NumPy array, or nothing if it is traced."""
    if is_traced(value):
        return []
    return [np.asarray(jax.random.key_data(value) if is_key(value) else value)]


def outside_transformations() -> AbstractContextManager[object]:
    """Within it, a call on plain arrays runs at once, even under `grad` or `jit`."""
    return jax.core.eval_context()


def without_mesh() -> AbstractContextManager[object]:
    """The caller's mesh is for the caller's arrays; runs have devices of their own."""
    return jax.set_mesh(None)


@dataclass(frozen=True, eq=False)
class _Same:
    """Equal for one and the same object, which it keeps alive."""

    item: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.item is self.item

    def __hash__(self) -> int:
        return id(self.item)


@dataclass(frozen=True)
class Spelled:
    """A trace that compares by its spelling."""

    spelling: Hashable
    trace: Trace = field(compare=False)


@lru_cache(maxsize=32)
def _described(spelled: Spelled) -> Description:
    """Lowering takes longer than a small solve, so a trace of the very same operations is lowered once."""
    return spelled.trace._lowered(with_constants=False)


def _spelling(item: Any) -> Hashable:
    """Every operation with its settings and its operands' places and types, but no constant's value."""
    if isinstance(item, tuple | list):
        return tuple(map(_spelling, item))
    if not isinstance(item, ClosedJaxpr | Jaxpr):
        return item if _is_hashable(item) else _Same(item)
    jaxpr = item if isinstance(item, Jaxpr) else item.jaxpr
    made = (variable for step in jaxpr.eqns for variable in step.outvars)
    places = {variable: place for place, variable in enumerate((*jaxpr.constvars, *jaxpr.invars, *made))}

    def operands(atoms: Sequence[Any]) -> Hashable:
        return tuple((atom.aval, None if isinstance(atom, Literal) else places[atom]) for atom in atoms)

    steps = [(s.primitive, s.ctx, operands(s.invars), _spelling([*s.params.items()])) for s in jaxpr.eqns]
    return operands(jaxpr.constvars), operands(jaxpr.invars), operands(jaxpr.outvars), *steps


class _InlinedCall(Primitive):
    """Takes the place of a `jit`, whose constants then become those of the trace around it."""

    multiple_results = True

    def bind(self, *arguments: Numbers, **params: Any) -> list[Array]:
        callee = params["jaxpr"]
        return jax.core.eval_jaxpr(_with_calls_inlined(_opened(callee)), callee.consts, *arguments)


def _with_calls_inlined(jaxpr: Jaxpr) -> Jaxpr:
    call = _InlinedCall("inlined_call")
    return jaxpr.replace(eqns=[s.replace(primitive=call) if _hides_constants(s) else s for s in jaxpr.eqns])


def _one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """A function of arrays whose `vmap` is a loop, and so is that of its forward derivatives of any order."""

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[T, T]:
        moved = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        count = len(primals)

        def change(*inputs: Array) -> T:
            def of_moved(values: dict[int, Array]) -> T:
                return function(*(values.get(place, inputs[place]) for place in range(count)))

            at, along = (
                {place: inputs[place] for place in moved},
                dict(zip(moved, inputs[count:], strict=True)),
            )
            return jax.jvp(of_moved, [at], [along])[1]

        return looped(*primals), _one_by_one(change)(*primals, *(tangents[place] for place in moved))

    # The derivative of a `sequential_vmap` would map the tangents with a plain `vmap`.
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    looped.defjvp(rule, symbolic_zeros=True)
    return looped


def _has_users_rule(step: JaxprEqn) -> bool:
    """A library may lend a wrapper for rules, so the step's caller must be a library too."""
    if not re.search("custom_|hi_primitive", step.primitive.name):
        return False
    function: Any = step.params.get("call_jaxpr")
    traceback = step.source_info.traceback
    if function is None or traceback is None:
        return True
    source = _opened(function).debug_info.func_src_info
    if _JAX_FOLDER in source:
        return "custom_root" in source
    callers = dict.fromkeys(
        frame.file_name for frame in traceback.frames if _JAX_FOLDER not in frame.file_name
    )
    return not all(re.search(r"(site|dist)-packages", place) for place in [source, *list(callers)[:2]])


def _without_reverse_rules(item: Any) -> Any:
    def plain(step: JaxprEqn) -> JaxprEqn:
        params = {name: _without_reverse_rules(value) for name, value in step.params.items()}
        if step.primitive.name == "custom_vjp_call":
            params = {"call_jaxpr": params["call_jaxpr"]}
            return step.replace(primitive=primitives.closed_call_p, params=params)
        return step.replace(params=params)

    if isinstance(item, Jaxpr):
        return item.replace(eqns=list(map(plain, item.eqns)))
    if isinstance(item, ClosedJaxpr):
        return item.replace(jaxpr=_without_reverse_rules(item.jaxpr))
    return tuple(map(_without_reverse_rules, item)) if type(item) is tuple else item


def _hides_constants(step: JaxprEqn) -> bool:
    callee = step.params.get("jaxpr") if step.primitive.name == "jit" else None
    if step.params.get("name") == OWN_SEARCH:
        return False
    return callee is not None and (len(callee.consts) > 0 or any(map(_hides_constants, callee.eqns)))


def _opened(closed: Any) -> Jaxpr:
    return closed if _ONE_CLASS else closed.jaxpr


def _shapes(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in variables]


def _is_hashable(item: object) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True


def _walk(item: object, skipping: str | None = None) -> Iterator[JaxprEqn | np.ndarray]:
    """`skipping` names a `jit` to stay out of."""
    if isinstance(item, ClosedJaxpr | Jaxpr):
        for constant in getattr(item, "consts", ()):
            yield from numbers_of(constant)
        yield from _walk([*item.eqns, *item.outvars], skipping)
    elif isinstance(item, JaxprEqn) and not (skipping and item.params.get("name") == skipping):
        yield item
        yield from _walk([*item.invars, *item.params.values()], skipping)
    elif isinstance(item, Literal):
        yield from numbers_of(item.val)
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _walk(part, skipping)


def _size(jaxpr: Jaxpr) -> int:
    return sum(
        sum(math.prod(getattr(operand.aval, "shape", ())) for operand in step.invars)
        + step.params.get("length", 1) * sum(map(_size, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def _narrows(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    source: Any = equation.invars[0].aval
    narrow = equation.params["new_dtype"].name in ("float32", "float16", "bfloat16")
    # Python's own numbers are weakly typed, and adapt.
    return narrow and source.dtype == np.float64 and not source.weak_type


# Kernels

# Where the attribute for a single kernel is misused XLA aborts the process, so only tested releases get it.
KNOWN_XLA = jaxlib.__version__ in ("0.10.2", "0.12.1", "0.12.2")
# These were tested too, and must do without: in 0.11 a kernel cannot hold a scatter, which every solve has.
UNFIT_XLA = jaxlib.__version__.startswith("0.11.")
# 0.10 aborts if a kernel's result turns out constant, as the slope of x[0] does, unless a call hides it.
TAKES_CONSTANT_KERNELS = not jaxlib.__version__.startswith("0.10.")

# Operations that need nothing of XLA's runtime. Sorts, linear algebra, FFTs and callbacks do.
_PLAIN_OPERATIONS = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not optimization_barrier
    or pad platform_index pow random_bits random_fold_in random_split random_wrap reduce reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan scatter scatter-add select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xla_metadata_value xor
"""
_PLAIN = frozenset(_PLAIN_OPERATIONS.split())
MOST_MULTIPLY_ADDS = 100_000  # a larger matrix product is faster in XLA's library
# Operations whose derivatives are JAX's own, in both modes.
_SELF_EVIDENT = (_PLAIN | {"cumsum", "cumprod", "dot_general"}).difference(
    ["custom_jvp_call", "custom_vjp_call", "stop_gradient", "reduce", "while"]
)


def never_inlined() -> AbstractContextManager[object]:
    """A `jit` called within it stays a call, so that XLA fuses nothing across it."""
    return set_xla_metadata(inlineable=False)


def keep_as_call(results: T, one_kernel: bool) -> T:
    """The `jit` that gave these results stays a call. It may become one CPU kernel, like a tiny loop."""
    kernel = {"xla_cpu_small_call": True} if one_kernel and KNOWN_XLA else {}
    return set_xla_metadata(results, inlineable=False, **kernel)


def _is_plain(step: JaxprEqn) -> bool:
    if step.primitive.name != "dot_general":
        return step.primitive.name in _PLAIN
    operand: Any = step.invars[0].aval
    result: Any = step.outvars[0].aval
    terms = math.prod(operand.shape[axis] for axis in step.params["dimension_numbers"][0][0])
    return result.size * terms <= MOST_MULTIPLY_ADDS


# The CPU compiler and client

# A generation is many small operations, and every core already has a run of its own.
_CPU_OPTIONS: dict[str, str | int] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(
        [
            "small-while-loop-hoisting",  # would make a single kernel of a loop that has sums
            "tree_reduction_rewriter",  # makes three kernels of each sum over a population
            "cpu-parallel-task-assigner",  # this and the options below would spread a run over threads
        ]
    ),
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
if jaxlib.__version__.startswith("0.10."):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # its older emitters are faster, in both senses
_making_device = threading.Lock()


def inline_device() -> jax.Device:
    """A CPU device that works in the caller's thread. JAX's own wakes another, which can be slow."""
    with _making_device:  # two threads would each make one, and code for one refuses arrays of the other
        return _inline_device()


@cache
def _inline_device() -> jax.Device:
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False)
        return client.local_devices()[0]
    except (ImportError, TypeError):
        return jax.local_devices(backend="cpu")[0]


def compiler_options() -> dict[str, str | int]:
    """For this project's own programs, on JAX's default device. No global setting changes."""
    chosen = jax.config.jax_default_device
    return options_for(chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0])


def options_for(device: jax.Device) -> dict[str, str | int]:
    return cpu_options() if device.platform == "cpu" else {}


@cache
def cpu_options() -> dict[str, str | int]:
    """Those that the installed XLA knows."""
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


def _accepted(options: dict[str, str | int]) -> bool:
    try:
        with jax.default_device(inline_device()):
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# Programs on disk

# JAX keys its own traces on a list of its settings. These are the compiler's, which that list lacks, and
# the ones that matter most, in case a release of JAX hides the list.
_SETTINGS = """
    enable_x64 default_matmul_precision default_prng_impl threefry_partitionable disable_most_optimizations
    exec_time_optimization_effort optimization_level numpy_dtype_promotion numpy_rank_promotion
    cpu_flush_subnormals random_seed_offset
"""


def settings() -> tuple[tuple[str, str], ...]:
    """JAX's settings that can change a program, with their values in this thread, as text."""
    values = jax.config.values  # some are flags, which are no attributes of `jax.config`
    return tuple((name, repr(values.get(name))) for name in _setting_names())


@cache
def _setting_names() -> list[str]:
    """JAX's list also names contexts that are no settings, and that grow in number as libraries are imported.

    Those are left out, and so is the default device, since a program's key has its own devices.
    """
    names = {f"jax_{name}" for name in _SETTINGS.split()}
    with suppress(NotImplementedError):  # an older jaxlib has no such list
        names.update(_private("config", "trace_context_names", tuple)())
    return sorted(names & jax.config.values.keys() - {"jax_default_device"})


def lower(function: Callable[..., object], shapes: Sequence[object], in_place: Sequence[int] = ()) -> Lowered:
    """A program that is ready to compile, and whose callbacks to Python keep the present precision.

    XLA may run a callback on one of its own threads, which would see only JAX's global precision.
    """
    with fresh_conversions():
        lowered = jax.jit(function, donate_argnums=in_place).lower(*shapes)
    x64 = jax.enable_x64.value
    with suppress(AttributeError, KeyError):
        arguments = lowered._lowering.compile_args
        arguments["host_callbacks"] = [
            partial(_in_precision, x64, callback) if callable(callback) else callback
            for callback in arguments["host_callbacks"]
        ]
    return lowered


def _in_precision(x64: bool, callback: Callable[..., T], *arguments: object) -> T:
    with jax.enable_x64(x64):
        return callback(*arguments)


def compile_afresh(lowered: Lowered, device: jax.Device, effort: int | None) -> Compiled:
    """Past JAX's own cache: a program that was loaded from there is stored without its kernels."""
    options = options_for(device)
    if effort is not None:
        options = options | {"xla_backend_optimization_level": effort}
    with _private("config", "enable_compilation_cache", nullcontext)(False):
        return lowered.compile(options)


def toolchain(devices: Sequence[jax.Device]) -> tuple[object, ...]:
    """All that a stored program relies on: the versions, the compiler's flags, and the hardware."""
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    return *versions, os.environ.get("XLA_FLAGS"), _processor(), *hardware


def store_program(program: Compiled) -> bytes:
    return pickle.dumps(serialize_executable.serialize(program))


def load_program(stored: bytes, devices: Sequence[jax.Device]) -> Compiled:
    """This runs what it is given, so it is only for what `store_program` gave the same user."""
    if re.search(rb"lapack_|solver_", stored):
        _load_solvers(devices[0])
    program, arguments, results = pickle.loads(stored)
    return serialize_executable.deserialize_and_load(
        program, arguments, results, backend=devices[0].client, execution_devices=devices
    )


@cache
def _load_solvers(device: jax.Device) -> None:
    """JAX finds LAPACK, or a GPU's solvers, when it lowers a call. A loaded program would crash first."""
    matrix = jax.ShapeDtypeStruct(
        (2, 2), np.float32, sharding=jax.sharding.make_single_device_sharding(device)
    )
    jax.jit(jax.lax.linalg.qr).lower(matrix)


@cache
def _processor() -> str:
    """A home folder may be shared by machines with different instructions."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return repr(platform.uname())
    return repr(re.findall(r"^(?:model name|flags|Features|CPU part|cpu|isa)\s*:.*", first, re.MULTILINE))


# Random keys and hosts

define_key_type = define_prng_impl


class KeyValueStore(Protocol):
    """What the coordinator of `jax.distributed` offers. Waits are in milliseconds."""

    def key_value_set(self, key: str, value: str, /) -> None: ...
    def key_value_set_bytes(self, key: str, value: bytes, /) -> None: ...
    def blocking_key_value_get(self, key: str, wait: int, /) -> str: ...
    def blocking_key_value_get_bytes(self, key: str, wait: int, /) -> bytes: ...
    def wait_at_barrier(self, name: str, wait: int, /) -> None: ...
    def key_value_delete(self, key: str, /) -> None: ...


def coordinator_store() -> KeyValueStore | None:
    """None if this JAX keeps it elsewhere."""
    return getattr(_private("distributed", "global_state"), "client", None)


def gather_by_collective(array: np.ndarray) -> np.ndarray:
    """Each host's array, of the same shape on all, along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array))
