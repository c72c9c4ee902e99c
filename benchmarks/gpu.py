"""Compile `minimize`'s batched program for an NVIDIA A100, on a machine without one, and count what it holds.

    pip install --no-deps --target cuda-only jax-cuda12-pjrt==V jax-cuda12-plugin==V nvidia-cuda-nvcc-cu12
    PYTHONPATH=cuda-only python benchmarks/gpu.py        # V is jaxlib's version

It gives counts, and no time. The workload is ball with 512 seeds.
"""

import argparse
import os

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies
from timing.hlo import Module
from timing.workload import LOWER, UPPER, ball, rosenbrock

from umoea_jax import Problem, Table
from umoea_jax.execution import memory
from umoea_jax.execution.batched import BatchedRunner
from umoea_jax.execution.job import Job
from umoea_jax.search.lanes import count_lanes
from umoea_jax.search.request import Request
from umoea_jax.search.state import Move

SEEDS = 512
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


def a100():
    device = " ".join(f"{name}: {value}" for name, value in DATA_SHEET.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {device} }} '
        "dnn_version_info { major: 9 minor: 8 }"
    )
    jax.devices()  # loads the plugin
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def measure(algorithm, dtype, device):
    """A row for each move, and one for the program's memory."""
    problem = Problem(rosenbrock, np.full(30, LOWER), UPPER, ineq=ball)
    request = Request.of(problem, algorithm, None, "auto", None, dtype)
    with jax.enable_x64(dtype == "float64"):
        runner = BatchedRunner(Job(request, [problem], np.arange(SEEDS), None), SEEDS, [device])
        program = runner.recipes()[0].lower().compile()
    machine = runner.machine
    names = {int(move): move.name.lower() for move in Move}
    for move, member in zip(machine.breeding_moves, request.algorithm.members, strict=True):
        names[move] = f"a generation of {member.name}"
    passes = Module(program.as_text()).passes()
    moves = [
        (
            algorithm,
            dtype,
            names.get(move, "regrouping"),
            cost.kernels,
            cost.tests,
            round(cost.bytes / 2**20, 1),
        )
        for move, cost in passes.items()
    ]
    sizes = program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    needs = [sizes.temp_size_in_bytes, held + sizes.temp_size_in_bytes, SEEDS * memory.working_bytes(machine)]
    return moves, (algorithm, dtype, count_lanes(machine, SEEDS), *(round(size / 2**20) for size in needs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--algorithm", nargs="+", default=["united", "paper"])
    parser.add_argument("--dtype", nargs="+", default=["float64", "float32"])
    options = parser.parse_args()
    device = a100()
    found = [measure(algorithm, dtype, device) for algorithm in options.algorithm for dtype in options.dtype]
    columns = [
        "algorithm",
        "precision",
        "one pass of",
        "kernels",
        "tests read by the host",
        "MiB moved, at most",
    ]
    print(Table(columns, [row for moves, _ in found for row in moves]).to_markdown())
    columns = ["algorithm", "precision", "lanes", "scratch MiB", "all MiB", "our estimate"]
    print(Table(columns, [sizes for _, sizes in found]).to_markdown())
