"""SIGTERM, as Slurm and Kubernetes send it: save, then end as the signal asks."""

import os
import signal
import socket

import pytest

from umoea_jax import Problem, Result
from umoea_jax.runtime.interrupt import Interrupt

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without a signal")

# Its 251st call is cut short, long before the first timed save.
MODEL = """
import itertools, os, signal, time
from umoea_jax import Problem

calls = itertools.count(1)

def objective(x, p):
    if next(calls) == 251:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(20)
    return ((x - p) ** 2).sum(-1)

problem = Problem.black_box(objective, [-4, -4], 4, ineq=lambda x, _: x.sum(-1) - 2, args=2.0)
"""
# Nothing is detected from the environment, and no collectives library opens a socket of its own.
DISTRIBUTED = """
import jax, sys
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    coordinator_address=sys.argv[1],
    coordinator_bind_address=sys.argv[1],
    num_processes=1,
    process_id=0,
    local_device_ids=[0],
    cluster_detection_method="deactivate",
)
"""
SOLVE = """
from umoea_jax import minimize
minimize(problem, algorithm="paper", max_evals=2000, seeds=2, checkpoint="c.npz")
"""
STUDY = """
from umoea_jax.studies import sweep
sweep("cycle.length", [25, 50], problem, algorithm="paper", max_evals=2000, runs=2, out=".")
"""
COMMAND = """
from umoea_jax.cli import main
main("solve model.py:problem -a paper --max-evals 2000 --out out.npz".split())
"""


@pytest.fixture
def ending(start_python):
    def run(script):
        with socket.create_server(("127.0.0.1", 0)) as server:
            address = f"127.0.0.1:{server.getsockname()[1]}"
        process = start_python(script, address, JAX_PLATFORMS="cpu", no_grpc_proxy="127.0.0.1")
        output = process.communicate()[0]
        assert process.returncode == -signal.SIGTERM, output
        return output

    return run


def test_a_distributed_solve_saves_ends_and_resumes(ending, corner, quick, tmp_path, assert_same_runs):
    ending(DISTRIBUTED + MODEL + SOLVE)
    assert Result.load(tmp_path / "c.npz").evals.tolist() == [250]
    plain = corner(kind=Problem.black_box)
    assert_same_runs(quick(plain, seeds=2, checkpoint=tmp_path / "c.npz"), quick(plain, seeds=2))


def test_a_study_saves_and_ends(ending, tmp_path):
    ending(MODEL + STUDY)
    (file,) = tmp_path.glob("checkpoints/*.npz")
    assert Result.load(file).evals.tolist() == [250]


def test_the_command_saves_prints_and_ends(ending, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    assert "best f" in ending(COMMAND)
    assert Result.load(tmp_path / "out.npz").evals.tolist() == [250]


def test_jaxs_own_handler_is_set_aside_only_for_the_solve(ending):
    script = """
import signal
from umoea_jax.runtime.interrupt import Interrupt, sigterm_heeded
with Interrupt():
    pass
signal.raise_signal(signal.SIGTERM)
print("noted", flush=True)
with sigterm_heeded():
    signal.raise_signal(signal.SIGTERM)
    print("swallowed", flush=True)
"""
    output = ending(DISTRIBUTED + script)
    assert "noted" in output
    assert "swallowed" not in output


def test_a_forked_child_of_a_black_box_still_ends(ending):
    script = """
import os, signal
from umoea_jax.runtime.interrupt import Interrupt
with Interrupt():
    if not os.fork():
        signal.raise_signal(signal.SIGTERM)
        os._exit(0)
    print("child:", os.waitstatus_to_exitcode(os.wait()[1]))
    signal.raise_signal(signal.SIGTERM)
"""
    assert f"child: {-signal.SIGTERM}" in ending(script)


@pytest.fixture
def handle():
    previous = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, previous)


@pytest.mark.usefixtures("at_a_prompt")
def test_a_programs_own_handler_has_its_turn_after_the_save(handle, corner, quick, tmp_path):
    calls = []
    saved = []

    def objective(x, p):
        calls.append(x)
        if len(calls) == 251:
            signal.raise_signal(signal.SIGTERM)
        return ((x - p) ** 2).sum(-1)

    def own(*_):
        saved.append(Result.load(tmp_path / "c").best.evals)

    handle(own)
    with pytest.warns(UserWarning, match="interrupted"):
        result = quick(corner(kind=Problem.black_box, objective=objective), checkpoint=tmp_path / "c")
    assert (saved, result.best.status) == ([250], "interrupted")
    assert signal.getsignal(signal.SIGTERM) is own


def test_a_repeated_signal_does_not_break_off_the_save(handle):
    events = []
    handle(lambda *_: events.append("handled"))
    with Interrupt():
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        events.append("saved")
    assert events == ["saved", "handled"]


def test_an_ignored_signal_stays_ignored(handle):
    handle(signal.SIG_IGN)
    with Interrupt() as interrupt:
        assert interrupt.during(lambda: signal.raise_signal(signal.SIGTERM) or "went on") == "went on"
