"""Refuse quickly what would not fit in memory, and size batches to what does."""

from pathlib import Path

import psutil

from umoea_jax.search.machine import Machine, Move


def available_bytes() -> int:
    """Free memory on this host, or the container's limit if that is less."""
    available = psutil.virtual_memory().available
    try:
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available


def working_bytes(machine: Machine) -> int:
    """A generous estimate of what one run needs while it runs."""
    dim, constraints = machine.variables.dim, machine.n_ineq + machine.n_eq
    rows = machine.batch * sum(member.batches + 3 for member in machine.algorithm.members) + len(
        machine.marks
    )
    if Move.DERIVE in machine.costs:
        rows += min(dim, 2 * constraints + 100) if machine.gradients == "reverse" else dim
    return 4 * machine.dtype.itemsize * rows * (dim + constraints + 4)


def result_bytes(machine: Machine) -> int:
    """What one run adds to the result, counting the copy made in assembling it."""
    dim, constraints = machine.variables.dim, machine.n_ineq + machine.n_eq
    numbers = len(machine.marks) * (dim + 8) + machine.batch * dim + 2 * constraints
    return 2 * machine.dtype.itemsize * numbers + 4096


def check_memory(machine: Machine, runs: int, at_once: int) -> None:
    working, kept, available = (
        at_once * working_bytes(machine),
        runs * result_bytes(machine),
        available_bytes(),
    )
    if working + kept > available:
        cure = "seeds" if kept > working else "the dimension, the number of constraints or the batch size"
        raise ValueError(
            f"{runs:,} runs at dimension {machine.variables.dim:,} need about {_gib(working + kept)} "
            f"of memory, but {_gib(available)} is available; reduce {cure}"
        )


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"
