"""Fixtures for all tests. Compiling is most of their cost, so they share compiled code.

A test that needs no shape of its own should keep to a shared one: continuous variables, at most 12 of them,
and a budget from 2,400 up. Inside `jit` nothing is shared, so there it should use `lean` or "local".
"""

import gc
import os
import subprocess
import sys
import textwrap
from functools import partial

import jax
import pytest

from umoea_jax import Problem, minimize, paper
from umoea_jax.backend import memory
from umoea_jax.members import DE
from umoea_jax.runtime import threaded

# A test's own `jit` runs little, and compiles sooner unoptimised. `minimize` compiles as it does for users.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# Tracing makes millions of short-lived objects, and notes a line of source for each operation.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_configure(config):
    """Compiled programs are kept from one run of the tests to the next, within the cache's own limit of size.

    Subprocesses and xdist's workers find the folder in the environment. A test that counts on an empty cache,
    or patches code that is compiled, sets UMOEA_CACHE_DIR itself.
    """
    os.environ.setdefault("UMOEA_CACHE_DIR", str(config.rootpath / ".test-cache"))


def pytest_runtest_teardown():
    """The programs of the tests' own `jit` calls add up, and XLA aborts if it runs out of mappings."""
    if memory.share_of_mappings() > 0.7:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def looping(monkeypatch):
    """Call it to make every later run count as long."""
    return lambda: monkeypatch.setattr(threaded, "_LONG_RUN", 0)


@pytest.fixture
def at_a_prompt(monkeypatch):
    """As in a notebook, where Ctrl-C returns the runs."""
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)


@pytest.fixture
def trusting(monkeypatch):
    """A black box's checkpoint is resumed without calls to check it, for tests that count the others."""
    monkeypatch.setattr("umoea_jax.runtime.black_box.gives_stored_values", lambda *_: True)


@pytest.fixture
def float64():
    """For tests that call the solver's parts themselves, and not through `minimize`."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def start_python(tmp_path):
    """Start a script in a process of its own, in `tmp_path`. It is killed if it outlives the test."""
    started = []

    def start(script, *arguments, **environment):
        command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture
def optimised():
    """A test's own `jit` compiles as a user's does."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def assert_same_runs():
    """Compare results bit for bit. `rows` picks the runs of the second that the first must equal."""

    def compare(result, other, rows=slice(None)):
        fields = ("seeds", "x", "f", "g", "h", "violation", "evals", "status", "population", "history")
        for name in fields:
            ours, theirs = (jax.tree.leaves(getattr(r, name)) for r in (result, other))
            for a, b in zip(ours, theirs, strict=True):
                assert a.shape == b[rows].shape, name
                assert a.tobytes() == b[rows].astype(a.dtype).tobytes(), name

    return compare


def _distance(x, centre):
    return ((x - centre) ** 2).sum(-1)


def _half_plane(x, _):
    return x.sum(-1) - 2


@pytest.fixture
def corner():
    """The point nearest (p, p) with x + y ≤ 2: (1, 1) for p ≥ 1. Tests that use it share compiled code."""

    def make(p=2.0, kind=Problem, objective=_distance, lower=(-4, -4), **options):
        return kind(objective, lower, 4, **{"ineq": _half_plane, "args": p} | options)

    return make


@pytest.fixture
def quick():
    """`minimize` with the algorithm that compiles fastest, where quality is not the point."""
    return partial(minimize, algorithm="paper", max_evals=2000)


@pytest.fixture
def lean():
    """The least search there is, for a program that holds its problem and so is shared with no other."""
    return paper(members=[DE()], batch_size=30)
