"""Workers compute what one process would, here or on a cluster."""

import os
import sys
import threading
import time

import jax
import numpy as np
import pytest

from umoea_jax import Problem, minimize
from umoea_jax.host.surrogate.descent import TrustRegion


def box(function, **options):
    return Problem.black_box(function, [-4, -4], 4, **options)


def test_four_workers_and_other_seeds_change_no_bit(assert_same_runs):
    def simulate(x):
        time.sleep(0.004 * (x[0] % 1))  # so that calls end out of order
        return ((x - 2) ** 4).sum(), x.sum() - 2, None

    together = minimize(box(simulate, workers=4), max_evals=120, seeds=2)
    assert_same_runs(minimize(box(simulate), max_evals=120, seeds=[1]), together, slice(1, 2))


def two_dips(x):
    return (x[0] ** 2 - 4) ** 2 + (x[1] - x[0] / 3) ** 2 + 1


@pytest.mark.parametrize("integer", [None, [True, False]])
def test_a_search_of_few_calls_thinks_during_them_and_no_bit_changes(
    integer, tmp_path, monkeypatch, assert_same_runs
):
    def simulate(x):
        sign = tmp_path / str(os.getpid())
        sign.touch()
        time.sleep(0.02)
        sign.unlink()
        return two_dips(x)

    alone = minimize(box(two_dips, integer=integer), max_evals=203)
    under_way = []
    fit = TrustRegion.fit
    monkeypatch.setattr(TrustRegion, "fit", lambda self: under_way.extend(tmp_path.iterdir()) or fit(self))
    together = minimize(box(simulate, integer=integer, workers=2), max_evals=203)
    assert under_way
    assert_same_runs(together, alone)
    assert together.optima() == alone.optima()


@pytest.mark.usefixtures("at_a_prompt")
def test_ctrl_c_while_the_search_thinks_ahead_changes_no_bit(tmp_path, monkeypatch, assert_same_runs):
    def interrupted(self, fit=TrustRegion.fit):
        if self._archive.meanwhile and not pressed:
            pressed.append(True)
            raise KeyboardInterrupt
        fit(self)

    pressed = []
    problem = box(lambda x: time.sleep(0.01) or two_dips(x), workers=2)
    monkeypatch.setattr(TrustRegion, "fit", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        minimize(problem, max_evals=203, checkpoint=tmp_path / "c")
    resumed = minimize(problem, max_evals=203, checkpoint=tmp_path / "c")
    assert_same_runs(resumed, minimize(box(two_dips), max_evals=203))


def test_the_calls_of_several_seeds_are_under_way_at_once(tmp_path):
    def simulate(x):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 3:
            time.sleep(0.01)
        return x.sum()

    assert minimize(box(simulate, workers=3, timeout=30), max_evals=1, seeds=3).evals.tolist() == [1] * 3


def test_a_target_leaves_no_call_uncounted(tmp_path):
    def simulate(x):
        (tmp_path / os.urandom(8).hex()).touch()
        return x.sum()

    result = minimize(box(simulate, workers=2), max_evals=200, target=-7)
    assert (result.best.status, result.best.evals) == ("target", len(list(tmp_path.iterdir())))


def test_workers_have_the_callers_precision_and_writable_args(assert_same_runs):
    def simulate(x, scratch):
        scratch[:2] = x
        return jax.numpy.asarray(scratch[0] + 1e-10)

    with jax.enable_x64(True):
        here, there = (
            minimize(box(simulate, args=np.zeros(200_000), workers=n), max_evals=4) for n in (1, 2)
        )
    assert_same_runs(there, here)
    assert there.best.f == there.best.x[0] + 1e-10


@pytest.mark.parametrize("x64", [False, True])
def test_a_worker_leaves_jax_to_the_model_and_gives_it_the_callers_precision(x64, monkeypatch):
    def simulate(x):
        was_imported = "jax" in sys.modules
        import jax.numpy as jnp

        return jnp.zeros(1).itemsize, float(was_imported), None

    monkeypatch.setenv("JAX_ENABLE_X64", str(not x64))
    with jax.enable_x64(x64):
        best = minimize(box(simulate, workers=2), max_evals=1).best
    assert (best.f, best.g[0]) == (8 if x64 else 4, 0)


def test_an_exception_that_holds_a_lock_arrives_as_itself():
    class SolverError(Exception):
        def __init__(self, step):
            super().__init__(f"diverged at step {step}")
            self.step = step
            self.lock = threading.Lock()

    def simulate(x):
        raise SolverError(3)

    with pytest.raises(SolverError) as caught:
        minimize(box(simulate, workers=2), max_evals=10)
    assert (str(caught.value), caught.value.step) == ("diverged at step 3", 3)


def test_a_model_with_a_pool_of_its_own_is_told_what_to_change(start_python):
    script = """
        import multiprocessing
        from umoea_jax import Problem, minimize

        def square(value):
            return value**2

        def simulate(x):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return sum(pool.map(square, x))

        minimize(Problem.black_box(simulate, [-4, -4], 4, workers=2), max_evals=2)
    """
    assert "Move them to a module" in start_python(script).communicate()[0]
