"""What `jit(vmap(run))` would ask of an A100 over a whole job, counted on a machine that has none.

XLA compiles 512 seeds for that GPU, which shows the kernels in each loop. A few seeds then run on the CPU,
which shows how often each loop turns. The seconds are a model, and no measurement: they leave out all
arithmetic, and take a library's call for one launch.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

from collections import Counter
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import topologies

import problems_jax
from gpu.hlo import Program
from gpu.loops import labelled
from gpu.tasks import ball
from umoea_jax import Problem, Table, run

SEEDS = 512
_RUN_SEEDS = 32
_SECONDS = np.array([3e-6, 15e-6, 1 / 3e12])  # assumed, for a launch, a test that the host reads, and a byte
# From NVIDIA's data sheet of the 80 GB model.
DATA_SHEET = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}


def a100() -> jax.Device:
    device = " ".join(f"{name}: {value}" for name, value in DATA_SHEET.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {device} }} '
        "dnn_version_info { major: 9 minor: 8 }"
    )
    jax.devices()  # loads the plugin
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def count(one_run: Callable[[jax.Array], object], device: jax.Device) -> np.ndarray:
    """The launches, the tests that the host reads, and the bytes moved."""
    turns: Counter[str] = Counter()
    keys = jax.random.split(jax.random.PRNGKey(0), _RUN_SEEDS)
    jax.block_until_ready(
        jax.jit(labelled(jax.vmap(one_run), keys, lambda label: turns.update([label])))(keys)
    )
    jax.effects_barrier()
    many = jax.ShapeDtypeStruct((SEEDS, 2), keys.dtype)
    placed = many.update(sharding=jax.sharding.SingleDeviceSharding(device))
    return Program(jax.jit(labelled(jax.vmap(one_run), many)).lower(placed).compile().as_text()).cost(turns)


def _row(algorithm: str, name: str, problem: Problem, device: jax.Device) -> tuple[object, ...]:
    cost = count(lambda key: run(problem, key, algorithm=algorithm), device)
    launches, tests, moved = cost
    rounded = (f"{float(f'{number:.2g}'):,.0f}" for number in (launches, tests))
    return algorithm, name, *rounded, round(moved / 1e12, 1), round(float(cost @ _SECONDS), 1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    device = a100()
    jobs = [("united", "ball", ball()), ("united", "C06, D = 10", problems_jax.cec2010("C06", 10))]
    rows = [_row(*job, device) for job in [*jobs, ("paper", "ball", ball())]]
    columns = ["algorithm", "problem", "launches", "tests read by the host", "TB moved", "modelled s"]
    print(f"No GPU was found, so these are counts for {SEEDS} seeds on an A100, by JAX {jax.__version__}.\n")
    print(Table(columns, rows))
