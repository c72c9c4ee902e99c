"""Refuse quickly what would not fit in memory, and size batches to what does."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import psutil

from umoea_jax.backend import cgroups
from umoea_jax.search.budget import MOST_MARKS
from umoea_jax.search.ends import KEPT
from umoea_jax.search.machine import Machine

_MAX_RUNS_PER_DEVICE = 16_384
_TRIFLE = 2**24  # bytes. Asking what is free takes longer than a solve of that size
_OBJECT_BYTES = 40_000  # of Python's and XLA's own, around a run's arrays


def available_bytes() -> int:
    """Free memory on this host, or what a container, a batch job or `ulimit` has left if that is less."""
    left = [psutil.virtual_memory().available, *cgroups.memory_left()]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append(max(0, limit - size))
    return min(left)


def share_of_mappings() -> float:
    """Of the memory mappings that Linux allows a process, or 0 elsewhere."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except (OSError, ValueError):
        return 0.0


def working_bytes(machine: Machine) -> int:
    """A generous estimate of what one run needs while it runs."""
    dim = machine.variables.dim
    constraints = machine.n_ineq + machine.n_eq
    rows = machine.batch * sum(member.batches + 3 for member in machine.algorithm.members) + MOST_MARKS
    if machine.polishes or not machine.algorithm.members:  # a descent, with its matrices and their factors
        rows += 4 * (dim + machine.n_eq)
    elif machine.refines:
        rows += min(dim, 2 * constraints + 100)
    return 4 * machine.dtype.itemsize * rows * (dim + constraints + 4)


def result_bytes(machine: Machine) -> int:
    """What one run adds to the result, counting the copies made in assembling and saving it."""
    dim = machine.variables.dim
    constraints = machine.n_ineq + machine.n_eq
    numbers = MOST_MARKS * (dim + 12) + (machine.batch + KEPT) * dim + 2 * constraints
    return 4 * machine.dtype.itemsize * numbers + _OBJECT_BYTES


def block_size(machine: Machine, runs: int, devices: Sequence[jax.Device]) -> int:
    """Of equal blocks, as many for each device, that fill at most half of its memory."""
    shared = available_bytes() // len(devices)
    room = min((device.memory_stats() or {}).get("bytes_limit", shared) for device in devices) // 2
    per_device = int(np.clip(room // working_bytes(machine), 1, _MAX_RUNS_PER_DEVICE))
    groups = math.ceil(max(1, runs) / (per_device * len(devices)))
    return math.ceil(max(1, runs) / (groups * len(devices)))


def check_memory(machine: Machine, runs: int, at_once: int) -> None:
    working = at_once * working_bytes(machine)
    kept = runs * result_bytes(machine)
    if working + kept > _TRIFLE and working + kept > (available := available_bytes()):
        cure = "seeds" if kept > working else "the dimension, the number of constraints or the batch size"
        raise ValueError(
            f"{runs:,} runs at dimension {machine.variables.dim:,} need about {_gib(working + kept)} "
            f"of memory, but {_gib(available)} is available; reduce {cure}"
        )


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"
