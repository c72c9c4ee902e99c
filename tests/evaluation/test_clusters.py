"""A black box on a Dask cluster of the test's own, which listens on this machine alone."""

import importlib
import os
import threading
import time
from contextlib import contextmanager

import joblib
import numpy as np
import pytest

from umoea_jax import Problem, Result, minimize

distributed = pytest.importorskip("distributed")


@contextmanager
def cluster_of(workers, threads=1):
    local = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=threads, scheduler_kwargs=scheduler, **local
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        yield client


def box(function, workers=-1, **options):
    return Problem.black_box(function, [-4, -4], 4, workers=workers, **options)


def test_a_cluster_of_one_makes_the_calls_and_a_death_is_reported(tmp_path, assert_same_runs):
    def simulate(x):
        (tmp_path / str(os.getpid())).touch()
        if x[0] == 4:
            os._exit(1)
        return ((x - 2) ** 2).sum()

    with cluster_of(1) as client:
        plain = minimize(box(simulate), max_evals=5, seeds=2)
        assert {int(file.name) for file in tmp_path.iterdir()} == set(client.run(os.getpid).values())
        guarded = minimize(box(simulate, on_error="skip"), max_evals=2, x0=[[4, 0], [1, 1]])
        with pytest.raises(RuntimeError, match="ended its process") as caught:
            minimize(box(simulate), max_evals=1, x0=[4, 0])
    assert caught.value.x.tolist() == [4, 0]
    assert_same_runs(plain, minimize(box(simulate, workers=1), max_evals=5, seeds=2))
    assert (guarded.failures["kind"], guarded.best.f) == (["died"], 2)


def test_no_more_than_workers_calls_are_made_at_once(tmp_path):
    def simulate(x):
        own = tmp_path / x.tobytes().hex()
        own.touch()
        time.sleep(0.1)
        others = len(list(tmp_path.iterdir()))
        own.unlink()
        return -float(others)

    with cluster_of(1, threads=4):
        assert minimize(box(simulate, workers=2), max_evals=4, seeds=4).best.f == -2


@pytest.mark.parametrize("closed", ["cluster", "client"])
def test_a_cluster_that_goes_away_is_charged_nothing(tmp_path, closed, assert_same_runs):
    def simulate(x):
        return np.sum((x - 2) ** 4)

    def close_it(_, once=threading.Lock()):  # noqa: B008
        if once.acquire(blocking=False):
            (client.cluster if closed == "cluster" else client).close()

    options = {"max_evals": 60, "checkpoint": tmp_path / "job"}
    with cluster_of(1) as client, pytest.raises(ConnectionError, match="gone away"):
        minimize(box(simulate, on_error="skip"), callback=close_it, **options)
    stored = Result.load(tmp_path / "job")
    assert stored.best.evals < 10 and not len(stored.failures)
    assert_same_runs(minimize(box(simulate, 1), **options), minimize(box(simulate, 1), max_evals=60))


def test_calls_that_end_at_any_moment_do_not_cancel_one_another():
    def simulate(x):
        time.sleep(np.random.default_rng().uniform(0.17, 0.21))  # about as long as a thread waits at a time
        return float(np.sum(x**2))

    with cluster_of(2, threads=4):
        assert minimize(box(simulate), max_evals=20, seeds=8).evals.tolist() == [20] * 8


def test_a_module_that_the_workers_lack_is_named(tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def simulate(x):\n    return x.sum()\n")
    with cluster_of(1):
        monkeypatch.syspath_prepend(tmp_path)
        simulate = importlib.import_module("only_here").simulate
        for on_error in ("raise", "skip"):
            with pytest.raises(ModuleNotFoundError, match="only_here") as caught:
                minimize(box(simulate, on_error=on_error), max_evals=5)
            assert "again" not in " ".join(caught.value.__notes__)
