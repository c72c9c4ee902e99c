"""The pieces of work on a device. Each is a process of its own, which prints its findings as JSON."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import workload

from umoea_jax import Problem, argmin, minimize, run

_EVALS = 6000
_WEIGHTS = np.array([1.0, 2.0, 4.0])


def ball() -> Problem:
    return Problem(workload.rosenbrock, np.full(30, workload.LOWER), workload.UPPER, ineq=workload.ball)


def _box_of_volume(volume: object) -> Problem:
    """It has an equality, an active inequality, closed-over data and `args`."""
    constraints = {"eq": lambda x, v: x.prod() - v, "ineq": lambda x, v: x[0] - 1.5}
    return Problem(lambda x, v: jnp.sum(_WEIGHTS * x), np.full(3, 0.1), 10, args=volume, **constraints)


def answer(entry: str, dtype: str, execution: str) -> list[float]:
    """Of each of 8 runs, f or NaN, and then x. For `argmin`, x and its derivative."""
    with jax.enable_x64(dtype == "float64"):
        if entry == "argmin":

            def optimum(volume: jax.Array) -> jax.Array:
                return argmin(_box_of_volume(volume), jax.random.key(0), max_evals=_EVALS)

            return np.ravel(jax.jvp(optimum, (1.0,), (1.0,))).tolist()
        problem = _box_of_volume(1.0)
        if entry == "run":
            keys = jax.random.split(jax.random.key(0), 8)
            runs = jax.jit(jax.vmap(lambda key: run(problem, key, max_evals=_EVALS)))(keys)
        else:
            runs = minimize(problem, max_evals=_EVALS, dtype=dtype, execution=execution, progress=False)
        return np.append(np.where(runs.feasible, runs.f, np.nan), runs.x).tolist()


def job(seeds: int, execution: str, time_limit: float) -> dict[str, float]:
    """`minimize` on ball with its defaults. A first, brief call leaves the code compiled."""
    options = {"seeds": seeds, "execution": execution, "progress": False}
    began = time.perf_counter()
    minimize(ball(), callback=lambda _: True, **options)
    compiled = time.perf_counter()
    if not time_limit:
        return {"compiling": compiled - began}
    runs = minimize(ball(), time_limit=time_limit, **options)
    return {
        "seconds": time.perf_counter() - compiled,
        "evals": float(runs.evals.sum()),
        "share": float(runs.evals.sum() / (seeds * runs.max_evals)),
        "arrived": int((runs.feasible & (runs.f <= workload.TARGET)).sum()),
    }


def hardware() -> str:
    return f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"answer": answer, "job": job, "hardware": hardware}[name](*arguments)))
