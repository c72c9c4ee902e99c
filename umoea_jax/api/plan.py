"""The one place that decides what will run: which search, with which derivatives, on which devices.

It goes by the whole call, and not by what is left of it, so a resumed job keeps its search.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import jax
import joblib

from umoea_jax.search import plan
from umoea_jax.search.algorithm import LocalSearch, united
from umoea_jax.search.job import Job
from umoea_jax.search.model import Model
from umoea_jax.search.plan import Plan
from umoea_jax.search.request import Request

_FEW_CALLS = 200  # for each variable
_MOST_FEW_CALLS = 5000
_MOST_MODELLED = 60  # variables; beyond them the models take too long
_MOST_DENSE = 250  # variables; the local solver's work grows with their cube
# Numbers that a generation makes, for each core. A core makes so many in about the time that a GPU takes to
# launch a generation's kernels, however few they are (by the counts of `make gpu`).
_WORTH_AN_ACCELERATOR = 300_000
_OWN_NUMBERS = 10  # that the search makes, for each variable of a point

_DERIVATIVES = {"off": "none", "finite": "finite differences", "forward": "autodiff", "reverse": "autodiff"}


def with_black_box_plan(job: Job) -> Job:
    request = job.request
    search, why = _search_for_black_box(request) or _search(request, request.gradients)
    derivatives = _DERIVATIVES["off" if search in (plan.EVOLUTION, plan.FEW_CALLS, plan.NOISY) else "finite"]
    made = Plan(search, derivatives, "CPU", "host", request.dtype.name, why, "Python calls a black box")
    return replace(job, plan=made)


def with_traced_plan(
    job: Job, model: Model, runs: int, execution: str | None
) -> tuple[Job, str, Sequence[jax.Device]]:
    """With the mode of `Model.gradient_mode`, and the devices for "vmap". `runs` are this host's."""
    request = job.request
    mode = model.gradient_mode(request.gradients)
    if model.description.calls_back and request.problem.variables.integer and mode != "off":
        mode = "finite"  # Python code sees the points, and differences keep them to whole numbers
    search, why = _search(request, mode)
    derivatives = _DERIVATIVES["off" if search == plan.EVOLUTION else mode]
    algorithm = request.algorithm
    wants_hessian = (
        algorithm.hessian == "auto"
        if isinstance(algorithm, LocalSearch)
        else search in (plan.POLISHED, plan.NOISY)
    )
    if derivatives == "autodiff":
        derivatives += f" in {mode} mode" + ", with Hessians" * (wants_hessian and model.has_hessian(mode))
    devices, why_device = _devices(request, model, runs, execution)
    kind = "CPU" if not devices or devices[0].platform == "cpu" else devices[0].device_kind
    device = f"{len(devices)} × {kind}" if len(devices) > 1 else kind
    execution = "vmap" if devices else "threads"
    made = Plan(search, derivatives, device, execution, request.dtype.name, why, why_device)
    return replace(job, plan=made), mode, devices


def _search_for_black_box(request: Request) -> tuple[str, str] | None:
    dim = request.problem.dim
    is_short = dim <= _MOST_MODELLED and request.max_evals <= min(_FEW_CALLS * dim, _MOST_FEW_CALLS)
    is_default = request.algorithm == united(name=request.algorithm.name)
    if is_short and is_default and request.gradients != "off" and not request.problem.noisy:
        return plan.FEW_CALLS, f"the budget is at most {_FEW_CALLS} calls a variable"
    return None


def _search(request: Request, mode: str) -> tuple[str, str]:
    polish, variables = request.algorithm.polish, request.problem.variables
    if request.is_local:
        return plan.DESCENT, "the algorithm is local"
    if request.problem.noisy:
        return plan.NOISY, "the problem is noisy"
    if polish is None or mode == "off":
        return plan.EVOLUTION, "gradients are off" if polish else "the algorithm has no polish"
    if polish.on_host is not None:
        compiled = plan.EVOLUTION if variables.discrete.all() else plan.POLISHED
        return plan.ON_HOST if polish.on_host else compiled, f"on_host={polish.on_host}"
    if variables.discrete.any():
        return plan.ON_HOST, "some variables are discrete"
    if variables.dim > _MOST_DENSE:
        return plan.ON_HOST, f"there are over {_MOST_DENSE} variables"
    return plan.POLISHED, f"the variables are continuous, and at most {_MOST_DENSE}"


def _devices(
    request: Request, model: Model, runs: int, execution: str | None
) -> tuple[list[jax.Device], str]:
    """None stand for the CPU's threads."""
    chosen = jax.config.jax_default_device
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    if request.record and execution == "vmap":
        raise ValueError("record=True needs execution='threads': 'vmap' also evaluates points that it drops")
    if request.record:
        return [], "record=True"
    if execution:
        return devices * (execution == "vmap"), f"execution={execution!r}"
    if devices[0].platform == "cpu":
        return [], "JAX's default device is the CPU"
    if chosen:
        return devices, "jax.default_device names it"
    numbers = runs * request.batch * (model.trace.size + _OWN_NUMBERS * request.problem.dim)
    if numbers < _WORTH_AN_ACCELERATOR * joblib.cpu_count():
        return [], f"the job is too small to fill the {devices[0].device_kind}"
    return devices, "the job is large enough to fill it"
