"""Refuse quickly what would not fit in memory, and size batches to what does."""

from pathlib import Path

import psutil

from umoea_jax.execution import cgroups
from umoea_jax.search.budget import MOST_MARKS
from umoea_jax.search.machine import Machine
from umoea_jax.search.state import Move


def available_bytes() -> int:
    """Free memory on this host, or what a container or a batch job has left if that is less."""
    return min([psutil.virtual_memory().available, *cgroups.memory_left()])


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
    if Move.DERIVE in machine.costs:
        rows += min(dim, 2 * constraints + 100) if machine.gradients == "reverse" else dim
    return 4 * machine.dtype.itemsize * rows * (dim + constraints + 4)


def result_bytes(machine: Machine) -> int:
    """What one run adds to the result, counting the copy made in assembling it."""
    dim = machine.variables.dim
    constraints = machine.n_ineq + machine.n_eq
    numbers = MOST_MARKS * (dim + 8) + machine.batch * dim + 2 * constraints
    return 2 * machine.dtype.itemsize * numbers + 4096


def check_memory(machine: Machine, runs: int, at_once: int) -> None:
    working = at_once * working_bytes(machine)
    kept = runs * result_bytes(machine)
    available = available_bytes()
    if working + kept > available:
        cure = "seeds" if kept > working else "the dimension, the number of constraints or the batch size"
        raise ValueError(
            f"{runs:,} runs at dimension {machine.variables.dim:,} need about {_gib(working + kept)} "
            f"of memory, but {_gib(available)} is available; reduce {cure}"
        )


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"
