"""What runs, where and why, as `result.plan` says."""

import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Polish, Problem, Result, minimize, united
from umoea_jax.api.plan import with_black_box_plan, with_traced_plan
from umoea_jax.search import plan
from umoea_jax.search.job import Job
from umoea_jax.search.model import Model
from umoea_jax.search.request import Request


def plan_of(problem, algorithm=None, max_evals=None, gradients="auto", runs=8, execution=None):
    request = Request.of(problem, algorithm, max_evals, gradients, None, "float32")
    job = Job(request, [problem], np.arange(runs), None)
    if problem.calling:
        return with_black_box_plan(job).plan
    return with_traced_plan(job, Model.of(problem, request.dtype), runs, execution)[0].plan


@pytest.mark.parametrize(
    ("dim", "stated", "algorithm", "search"),
    [
        (30, {}, None, plan.POLISHED),
        (100, {"ineq": lambda x: x - 1}, None, plan.POLISHED),
        (1000, {}, None, plan.ON_HOST),
        (3, {"integer": [True, False, False]}, None, plan.ON_HOST),
        (3, {"integer": [True, False, False]}, united(polish=Polish(on_host=False)), plan.POLISHED),
        (3, {}, united(polish=Polish(on_host=True)), plan.ON_HOST),
        (3, {}, "paper", plan.EVOLUTION),
        (3, {}, "local", plan.DESCENT),
    ],
)
def test_the_host_searches_only_for_what_jax_cannot_hold(dim, stated, algorithm, search):
    assert plan_of(Problem(jnp.sum, np.zeros(dim), None, **stated), algorithm).search == search


@pytest.mark.parametrize(
    ("algorithm", "max_evals", "search"),
    [
        (None, 400, plan.FEW_CALLS),
        (united(name="mine"), 400, plan.FEW_CALLS),
        (None, 401, plan.POLISHED),
        (united(batch_size=8), 400, plan.POLISHED),
    ],
)
def test_few_calls_go_by_the_settings_and_not_by_their_name(corner, algorithm, max_evals, search):
    assert plan_of(corner(kind=Problem.black_box), algorithm, max_evals).search == search


@pytest.fixture
def gpu(monkeypatch):
    device = SimpleNamespace(platform="gpu", device_kind="Made-up GPU")
    plain = jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: plain() if backend else [device])
    monkeypatch.setattr("joblib.cpu_count", lambda: 16)


@pytest.mark.usefixtures("gpu")
def test_an_accelerator_gets_the_jobs_that_can_fill_it():
    cheap = Problem(lambda x: jnp.sum(x**2), np.zeros(30), 1)
    data = np.ones((100_000, 30), np.float32)
    dear = Problem(lambda x: jnp.sum(data @ x), np.zeros(30), 1)
    devices = [plan_of(problem, runs=runs).device for problem, runs in [(cheap, 8), (cheap, 512), (dear, 8)]]
    assert devices == ["CPU", "Made-up GPU", "Made-up GPU"]
    assert plan_of(cheap, execution="vmap").device == "Made-up GPU"
    assert plan_of(cheap, runs=512, execution="threads").device == "CPU"
    for chosen in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(chosen):
            assert plan_of(cheap, runs=512).execution == "threads"


def test_a_result_says_what_ran_and_keeps_it(corner, tmp_path):
    result = minimize(corner(), seeds=1, max_evals=3000, checkpoint=tmp_path / "checkpoint")
    result.save(tmp_path / "saved")
    for words in ("local solver", "autodiff", "Hessians", "CPU", "float64"):
        assert words in str(result.plan)
    assert [Result.load(tmp_path / name).plan for name in ("checkpoint", "saved")] == [result.plan] * 2


def test_noise_that_was_not_declared_shows_in_the_plan(corner):
    rng = np.random.default_rng(0)
    problem = corner(kind=Problem.black_box, objective=lambda x, p: ((x - p) ** 2).sum() + rng.normal())
    found = minimize(problem, max_evals=2400).plan
    assert (found.search, found.derivatives) == (plan.NOISY, "none")


def test_a_users_products_keep_their_precision_unless_they_chose_one():
    def lowered():
        model = Model.of(Problem(lambda x: (np.eye(2, dtype="f") @ x)[0], [0, 0], 1), np.dtype("float32"))
        return jax.jit(model.values).lower(model.data, np.zeros(2, "f")).as_text()

    assert "HIGHEST" in lowered()
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in lowered()


def test_workers_leave_a_gpus_memory_alone():
    def is_sparing(_):
        return float(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false")

    assert minimize(Problem.black_box(is_sparing, 0, 1, workers=2), max_evals=2).best.f == 1
