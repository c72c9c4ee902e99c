"""Checks, side by side with the compiling of the timed jobs; then the timings, one at a time."""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any

import numpy as np
from timing.solvers import cores

from umoea_jax import Table

_SECONDS = 460  # for all
_CHECKING_SECONDS = 180
_SEEDS = (8, 512, 4096)
_TOLERANCES = {"float64": 1e-6, "float32": 1e-2}  # x has half of the digits
_EXECUTIONS = {"GPU": "vmap", "CPU": "threads"}
_START_SECONDS = 15  # of a timed job's process, until its search begins


class Failure(Exception):
    """A task that raised, or did not end in time. The others go on."""


def main(is_rehearsal: bool) -> int:
    """A rehearsal takes the accelerator's path on the CPU, with small jobs and time to compile."""
    began = time.monotonic()
    leeway = 4 if is_rehearsal else 1
    sizes = _SEEDS[:1] if is_rehearsal else _SEEDS
    checks = list(product(("minimize", "run", "argmin"), _TOLERANCES))
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(cores()) as pool:

        def perform(place: str, until: float, *task: object) -> Any:
            return _perform(task, place == "CPU" or is_rehearsal, cache, began + leeway * until)

        def start(place: str, *task: object) -> Any:
            return pool.submit(perform, place, _CHECKING_SECONDS, *task)

        compiling = {
            (seeds, place): start(place, "job", seeds, execution, 0)
            for seeds, (place, execution) in product(sizes, _EXECUTIONS.items())
        }
        answers = {
            check: [start(place, "answer", *check, execution) for place, execution in _EXECUTIONS.items()]
            for check in checks
        }
        print(f"{start('GPU', 'hardware').result()}, beside {cores()} cores\n", flush=True)
        verdicts = [(*check, *_compared(check[1], *found)) for check, found in answers.items()]
        print(Table(["entry", "precision", "largest difference", "verdict"], verdicts), flush=True)

        pool.shutdown()
        rows = []
        for index, ((seeds, place), compiled) in enumerate(compiling.items()):
            share = (leeway * _SECONDS - (time.monotonic() - began)) / (len(compiling) - index)
            limit = float(np.clip(share - _START_SECONDS, 1, 90))
            timed = _or_failure(perform, place, _SECONDS, "job", seeds, _EXECUTIONS[place], limit)
            rows.append((seeds, place, *_timing(_or_failure(compiled.result), timed)))
    columns = ["seeds", "on", "compiling s", "search s", "share of the job", "M evals/s", "at the optimum"]
    note = (
        "`united` on ball, in float64. A share below 1 was cut off by the time; compiling shared the cores."
    )
    print(f"\n{Table(columns, rows, note=note)}")
    return int(any(row[-1] != "agree" for row in verdicts) or any(row[3] is None for row in rows))


def _perform(task: tuple[object, ...], on_cpu: bool, cache: str, deadline: float) -> Any:
    # Several processes share the GPU, so none may claim most of its memory.
    environment = os.environ | {"UMOEA_CACHE_DIR": cache, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment |= {"JAX_PLATFORMS": "cpu"} if on_cpu else {}
    command = [sys.executable, "-m", "gpu.tasks", json.dumps(task)]
    try:
        seconds = deadline - time.monotonic()
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise Failure("out of time") from None
    if done.returncode:
        print(f"{task} failed:\n{done.stderr[-3000:]}", file=sys.stderr)
        raise Failure("failed")
    return json.loads(done.stdout.splitlines()[-1])


def _or_failure(function: Any, *arguments: object) -> Any:
    try:
        return function(*arguments)
    except Failure as failure:
        return failure


def _compared(dtype: str, *started: Any) -> tuple[float | None, str]:
    on_gpu, on_cpu = found = [_or_failure(future.result) for future in started]
    for place, answer in zip(_EXECUTIONS, found, strict=True):
        if isinstance(answer, Failure):
            return None, f"{place}: {answer}"
    difference = float(np.abs(np.subtract(on_gpu, on_cpu)).max())
    return float(f"{difference:.1e}"), "agree" if difference <= _TOLERANCES[dtype] else "DIFFER"


def _timing(compiled: Any, timed: Any) -> tuple[object, ...]:
    compiling = None if isinstance(compiled, Failure) else round(compiled["compiling"])
    if isinstance(timed, Failure):
        return compiling, None, None, None, str(timed)
    rate = round(timed["evals"] / timed["seconds"] / 1e6, 2)
    return compiling, round(timed["seconds"], 1), round(timed["share"], 2), rate, timed["arrived"]
