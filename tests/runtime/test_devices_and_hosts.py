"""The accelerator path on virtual CPU devices, and two real hosts on the loopback interface."""

import ipaddress
import socket
import time

import numpy as np
import psutil
import pytest

from umoea_jax import Result, minimize, paper
from umoea_jax.members import DE

PRELUDE = """
    import pathlib, sys, time
    from functools import partial
    import jax, numpy as np
    from umoea_jax import Problem, minimize, minimize_batch

    functions = lambda x, p: ((x - p) ** 2).sum(-1), lambda x, _: x.sum(-1) - 2
    problem = Problem(functions[0], [-4, -4], 4, ineq=functions[1], args=2.0)
"""

DEVICES = """
    from umoea_jax import paper
    from umoea_jax.backend import memory
    from umoea_jax.members import DE

    jax.config.update("jax_num_cpu_devices", 2)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: event.endswith("backend_compile_duration") and compiled.append(event)
    )
    options = {"algorithm": paper(members=[DE()], batch_size=20), "max_evals": 600, "execution": "vmap"}
    solve = partial(minimize, problem, **options)
    results = {"three": solve(seeds=3)}
    assert jax.local_device_count() == 2

    compiled.clear()
    for name, seconds in [("begun", 1e-9), ("further", 1e-9), ("resumed", None)]:
        results[name] = solve(seeds=3, checkpoint="c", time_limit=seconds)
    memory._MAX_RUNS_PER_DEVICE = 2  # as if memory were short
    results["eleven"] = solve(seeds=11)
    assert not compiled
    for k, result in enumerate(minimize_batch(problem, np.array([0.5, 3, 2]), seeds=3, **options)):
        results[f"instance{k}"] = result

    results["float32"] = solve(seeds=1, max_evals=20_000, dtype="float32")
    for name, result in results.items():
        result.save(name)
"""


def finish(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output


@pytest.mark.slow
def test_runs_are_sharded_over_devices(corner, start_python, tmp_path, assert_same_runs):
    finish(start_python(PRELUDE + DEVICES, JAX_PLATFORMS="cpu"))
    saved = {path.name: Result.load(path) for path in tmp_path.iterdir()}
    three = saved["three"]
    on_threads = minimize(corner(), algorithm=paper(members=[DE()], batch_size=20), max_evals=600, seeds=3)
    # Random steps are worked out in float32, and another program may round them another way.
    np.testing.assert_allclose(three.x, on_threads.x, rtol=1e-6)
    assert (saved["begun"].evals > 0).all()
    assert (saved["begun"].evals <= saved["further"].evals).all()
    assert saved["begun"].evals.sum() < saved["further"].evals.sum()
    assert_same_runs(saved["resumed"], three)
    assert_same_runs(three, saved["eleven"], slice(3))
    assert len(set(saved["eleven"].f)) == 11
    assert_same_runs(saved["instance2"], three)
    np.testing.assert_allclose([saved[f"instance{k}"].best.f for k in (0, 1)], [0, 8], atol=0.1)
    assert saved["float32"].x.dtype == np.float32
    np.testing.assert_allclose(saved["float32"].f, 2, atol=1e-4)


# Nothing is detected from the environment, and no collectives library opens a socket of its own.
HOST = """
    from umoea_jax.runtime import checkpoint
    from umoea_jax.runtime import hosts
    from umoea_jax.runtime import scheduler

    address, host = sys.argv[1], int(sys.argv[2])
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=host,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
    )
    hosts._PIECE_BYTES = 10_000
    solve = partial(minimize, problem, algorithm="paper", max_evals=2000)
    solve(seeds=5).save(f"five{host}")
    solve(seeds=1).save(f"one{host}")

    def save_and_pause(self, known, save=checkpoint.Checkpoint.save):
        save(self, known)
        pathlib.Path(f"saved{host}").touch()
        time.sleep(600 * host)

    checkpoint.Checkpoint.save = save_and_pause
    scheduler._CHUNK_SECONDS = 0
    solve(seeds=5, checkpoint="c")
"""


def test_two_hosts_equal_one_and_survive_the_loss_of_one(
    corner, quick, start_python, tmp_path, assert_same_runs
):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    alone = quick(corner(), seeds=5)
    environment = {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    processes = [start_python(PRELUDE + HOST, address, host, **environment) for host in (0, 1)]
    while not all((tmp_path / f"saved{host}").exists() for host in (0, 1)):
        for process in processes:
            assert process.poll() is None, process.communicate()[0]
        time.sleep(0.05)

    sockets = [link for process in processes for link in psutil.Process(process.pid).net_connections()]
    ends = [ipaddress.ip_address(end.ip) for link in sockets for end in (link.laddr, link.raddr) if end]
    assert ends and all((getattr(end, "ipv4_mapped", None) or end).is_loopback for end in ends)
    for process in reversed(processes):  # a scheduler ends the job when it loses a host
        process.kill()
        process.wait()

    for host in (0, 1):
        assert_same_runs(Result.load(tmp_path / f"five{host}"), alone)
        assert_same_runs(Result.load(tmp_path / f"one{host}"), alone, slice(1))
    lost = Result.load(tmp_path / "c.host1")
    lost_runs = (lost.seeds % 2 == 1) & (lost.status == "unfinished")  # a second thread may have ended one
    assert lost_runs.any()
    step = quick(corner(), seeds=5, checkpoint=tmp_path / "c", time_limit=1e-9)
    assert (step.evals[lost.seeds[lost_runs]] > lost.evals[lost_runs]).all()
    assert_same_runs(quick(corner(), seeds=5, checkpoint=tmp_path / "c"), alone)


def test_threads_that_start_together_get_one_device(start_python):
    script = """
        import time
        from concurrent.futures import ThreadPoolExecutor
        from jaxlib import xla_client
        from umoea_jax.support.jax_internals import inline_device

        make = xla_client.make_cpu_client
        xla_client.make_cpu_client = lambda **options: time.sleep(0.2) or make(**options)
        with ThreadPoolExecutor(2) as pool:
            first, second = pool.map(lambda _: inline_device(), range(2))
        print("same", first.client is second.client)
    """
    assert "same True" in start_python(script).communicate()[0]
