"""How this project's own compiled functions run on a CPU. Nothing here changes a global setting."""

import threading
from functools import cache
from typing import Any

import jax

# A generation is many small operations, and every core already has a run of its own.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile twice as fast, to faster loops
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(
        [
            "tree_reduction_rewriter",  # makes three kernels of each sum over a population
            "cpu-parallel-task-assigner",  # this and the options below would spread a run over threads
        ]
    ),
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
_making_device = threading.Lock()


def inline_device() -> Any:
    """A CPU device that works in the caller's thread. JAX's own wakes another, which can be slow."""
    with _making_device:  # two threads would each make one, and code for one refuses arrays of the other
        return _inline_device()


@cache
def _inline_device() -> Any:
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False)
        return client.local_devices()[0]
    except (ImportError, TypeError):  # jaxlib promises no stable interface
        return jax.local_devices(backend="cpu")[0]


def compiler_options() -> dict[str, Any]:
    """For JAX's default device."""
    return cpu_options() if jax.default_backend() == "cpu" else {}


@cache
def cpu_options() -> dict[str, Any]:
    """Those that the installed XLA knows: their names are not a stable interface."""
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        with jax.default_device(inline_device()):
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
