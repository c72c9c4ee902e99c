"""Every use of what JAX and XLA do not promise to keep: traces, private modules, attributes and options.

A new JAX should break nothing outside this file. Whatever is here only for speed has a plain fallback.
"""

from __future__ import annotations

import hashlib
import math
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Protocol, TypeVar

import jax
import jaxlib
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.extend.random import define_prng_impl
from jax.stages import Compiled
from jaxtyping import PyTree

from problems_jax.variables import is_traced
from umoea_jax.support.types import Numbers

T = TypeVar("T")

# Traces


@dataclass(frozen=True, eq=False)
class Trace:
    """The operations that a function does on arguments of given shapes."""

    _jaxpr: ClosedJaxpr
    outputs: PyTree[jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, function: Callable[..., object], *arguments: object) -> Trace:
        return cls(*jax.make_jaxpr(function, return_shape=True)(*arguments))

    @property
    def constants(self) -> list[Numbers]:
        """The arrays that the function closes over. Under a transformation, some may be traced."""
        return list(self._jaxpr.consts)

    def replay(self, constants: Sequence[Numbers], *leaves: Numbers) -> PyTree[Array]:
        """The function's outputs, for other constants and the leaves of other arguments."""
        results = jax.core.eval_jaxpr(self._jaxpr.jaxpr, list(constants), *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)

    def without_constants(self) -> Trace:
        """For keeping: `replay` is given the constants anyway, and a traced one must not outlive its call."""
        blanks = [np.zeros(np.shape(constant), np.bool_) for constant in self.constants]
        return Trace(self._jaxpr.replace(consts=blanks), self.outputs)

    def fingerprint(self) -> str:
        """Equal for traces that compute the same, in any process."""
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", self._text).encode())
        for array in self.numbers():
            digest.update(array.tobytes())
        return digest.hexdigest()

    def numbers(self) -> list[np.ndarray]:
        """The constants and literals, at any depth."""
        return [part for part in self._parts if isinstance(part, np.ndarray)]

    def reads(self) -> list[bool]:
        """For each leaf of the arguments, whether any operation takes it."""
        taken = {id(variable) for equation in self._jaxpr.eqns for variable in equation.invars}
        return [id(variable) in taken for variable in self._jaxpr.jaxpr.invars]

    @property
    def calls_back(self) -> bool:
        """Whether it calls Python code, which the trace cannot see into."""
        return "callback" in self._text

    @property
    def has_custom_rules(self) -> bool:
        """Whether it holds derivatives of the user's own, which the trace does not show."""
        return "custom_" in self._text

    @property
    def needs_reverse_mode(self) -> bool:
        """Whether it takes a custom_vjp forward, which can be traced and fails only when compiled."""
        return "custom_lin" in self._text

    @property
    def narrows_floats(self) -> bool:
        """Whether it rounds a float64 array to fewer bits."""
        return any(_narrows(part) for part in self._parts if isinstance(part, JaxprEqn))

    @property
    def fits_one_kernel(self) -> bool:
        return _fits(self._jaxpr.jaxpr)

    @cached_property
    def _text(self) -> str:
        return str(self._jaxpr)

    @cached_property
    def _parts(self) -> list[JaxprEqn | np.ndarray]:
        return list(_walk(self._jaxpr))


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


def _walk(item: object) -> Iterator[JaxprEqn | np.ndarray]:
    if isinstance(item, ClosedJaxpr | Jaxpr):  # one class from JAX 0.11 on
        for constant in getattr(item, "consts", ()):
            yield from numbers_of(constant)
        yield from _walk([*item.eqns, *item.outvars])
    elif isinstance(item, JaxprEqn):
        yield item
        yield from _walk([*item.invars, *item.params.values()])
    elif isinstance(item, Literal):
        yield from numbers_of(item.val)
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _walk(part)


def _narrows(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    source: Any = equation.invars[0].aval
    narrow = equation.params["new_dtype"].name in ("float32", "float16", "bfloat16")
    # Python's own numbers are weakly typed, and adapt.
    return narrow and source.dtype == np.float64 and not source.weak_type


# Kernels

# Where the attribute for a single kernel is misused XLA aborts the process, so only tested series get it.
# In 0.11 a kernel cannot hold a scatter, which every solve has.
KNOWN_XLA = jaxlib.__version__.startswith(("0.10.", "0.12."))
# 0.10 aborts if a kernel's result turns out constant, as the slope of x[0] does, unless a call hides it.
TAKES_CONSTANT_KERNELS = not jaxlib.__version__.startswith("0.10.")

# Operations that need nothing of XLA's runtime. Sorts, linear algebra, FFTs and callbacks do.
_PLAIN_OPERATIONS = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not optimization_barrier
    or pad platform_index pow random_bits random_fold_in random_split random_wrap reduce reduce_and reduce_max
    reduce_min reduce_or rem reshape rev round rsqrt scan scatter scatter-add select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
"""
_PLAIN = frozenset(_PLAIN_OPERATIONS.split())
_MAX_MULTIPLY_ADDS = 100_000  # a larger matrix product is faster in XLA's library
_SUMS = frozenset({"reduce_sum", "reduce_prod", "cumsum", "cumprod"})


def never_inlined() -> AbstractContextManager[object]:
    """A `jit` called within it stays a call, so that XLA fuses nothing across it."""
    return set_xla_metadata(inlineable=False)


def keep_as_call(results: T, one_kernel: bool) -> T:
    """The `jit` that gave these results stays a call. It may become one CPU kernel, like a tiny loop."""
    kernel = {"xla_cpu_small_call": True} if one_kernel and KNOWN_XLA else {}
    return set_xla_metadata(results, inlineable=False, **kernel)


def _fits(jaxpr: Jaxpr) -> bool:
    return all(_is_plain(step) and all(map(_fits, jaxprs_in_params(step.params))) for step in jaxpr.eqns)


def _is_plain(step: JaxprEqn) -> bool:
    """Inside a kernel, the order in which a sum adds floats depends on the program around it.

    So sums are left out, and with them products that have one result, which XLA turns into sums.
    """
    name = step.primitive.name
    if name not in _SUMS and name != "dot_general":
        return name in _PLAIN
    operand: Any = step.invars[0].aval
    result: Any = step.outvars[0].aval
    if name == "dot_general":
        terms = math.prod(operand.shape[axis] for axis in step.params["dimension_numbers"][0][0])
        return (result.size != 1 or terms <= 2) and result.size * terms <= _MAX_MULTIPLY_ADDS
    adds_pairs = name.startswith("reduce") and operand.size <= 2 * result.size
    return adds_pairs or not jax.dtypes.issubdtype(operand.dtype, np.inexact)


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
    return options_for(jax.local_devices()[0])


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

# JAX's settings that change what a function compiles to.
_SETTINGS = """
    enable_x64 default_matmul_precision default_prng_impl threefry_partitionable disable_most_optimizations
    exec_time_optimization_effort optimization_level numpy_dtype_promotion numpy_rank_promotion
"""


def settings() -> tuple[object, ...]:
    """Their values in this thread."""
    return tuple(getattr(jax.config, f"jax_{name}", None) for name in _SETTINGS.split())


def toolchain(devices: Sequence[jax.Device]) -> tuple[object, ...]:
    """All that a stored program relies on: the versions, the compiler's flags, and the hardware."""
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    return *versions, os.environ.get("XLA_FLAGS"), _processor(), *hardware


def store_program(program: Compiled) -> bytes:
    return pickle.dumps(serialize_executable.serialize(program))


def load_program(stored: bytes, devices: Sequence[jax.Device]) -> Compiled:
    """This runs what it is given, so it is only for what `store_program` gave the same user."""
    if b"lapack_" in stored:
        _load_lapack()
    program, arguments, results = pickle.loads(stored)
    return serialize_executable.deserialize_and_load(
        program, arguments, results, backend=devices[0].client, execution_devices=devices
    )


@cache
def _load_lapack() -> None:
    """JAX looks for LAPACK when it lowers a call to it. A loaded program that came first would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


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
    try:
        from jax._src.distributed import global_state

        return global_state.client
    except (ImportError, AttributeError):
        return None


def gather_by_collective(array: np.ndarray) -> np.ndarray:
    """Each host's array, of the same shape on all, along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array))
