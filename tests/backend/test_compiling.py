"""What is compiled when, what is kept, and that no way of running changes a run."""

import gc
import os
import re
import stat
import sys
import weakref
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, minimize, paper
from umoea_jax.backend import cache, compiler
from umoea_jax.backend.programs import on_host
from umoea_jax.members import DE
from umoea_jax.results.files import source_files


def test_a_run_is_the_same_alone_and_in_any_row_of_a_block(assert_same_runs):
    """Sums are where two rows could differ, so every function and the violation have one."""
    weights = np.linspace(1, 2, 6)
    problem = Problem(
        lambda x: jnp.sum(weights * (x - 1) ** 2 + jnp.cos(3 * x)),
        np.full(6, -5),
        5,
        ineq=lambda x: [jnp.sum(x**2) - 4, x @ weights - 5, jnp.prod(x) - 1],
        eq=lambda x: jnp.sum(jnp.sin(x)) - 1,
    )
    stepped = minimize(problem, seeds=[3], max_evals=20_000)
    assert_same_runs(stepped, minimize(problem, seeds=70, max_evals=20_000), [3])
    assert len(set(stepped.history.episode[0])) > 5


def test_a_new_budget_compiles_nothing(corner, compilations):
    minimize(corner(), seeds=1, max_evals=3000)
    compilations.clear()
    result = minimize(corner(), seeds=1, max_evals=4321)
    assert not compilations
    assert 4321 - 24 < result.best.evals <= 4321
    assert result.history.evals[0, -1] == result.best.evals


def test_an_edit_compiles_only_the_problem(corner, quick, compilations, monkeypatch):
    quick(corner(objective=lambda x, p: jnp.sum((x - p / 4.125) ** 2)))
    monkeypatch.setenv("UMOEA_CACHE_DIR", "")
    compilations.clear()
    result = quick(corner(objective=lambda x, p: jnp.sum((x - p / 8.125) ** 2)))
    assert [entry["fun_name"] for entry in compilations] == ["jit(_answers)"]
    np.testing.assert_allclose(result.best.x, 2 / 8.125, atol=0.01)


def test_the_budget_and_not_the_seeds_decide_what_is_compiled_whole(
    corner, quick, lean, compilations, monkeypatch
):
    quick(corner(), seeds=1)
    compilations.clear()
    for _ in range(2):
        quick(corner(), seeds=500, max_evals=499_999, target=3)
    assert not compilations
    monkeypatch.setenv("UMOEA_CACHE_DIR", "")
    problem = corner(objective=lambda x, p: jnp.sum((x - p) ** 4))
    minimize(problem, algorithm=lean, seeds=1, max_evals=500_000, target=3)
    assert "jit(_loop)" in [entry["fun_name"] for entry in compilations]


@pytest.mark.parametrize(("dim", "n_ineq"), [(1, 0), (3, 1), (7, 12), (12, 5)])
def test_another_size_compiles_only_the_problem(corner, compilations, dim, n_ineq):
    minimize(corner(), seeds=1, max_evals=10_000)
    compilations.clear()
    floors = np.linspace(0.1, 0.5, n_ineq)
    problem = Problem(lambda x: jnp.sum(x**2), np.full(dim, -1), 2, ineq=lambda x: floors - x[0])
    result = minimize(problem, seeds=1, max_evals=10_000)
    assert {"jit(_piece)", "jit(_on_one_run)"}.isdisjoint(entry["fun_name"] for entry in compilations)
    assert (result.x.shape, result.g.shape) == ((1, dim), (1, n_ineq))
    assert result.best.f == pytest.approx(floors.max(initial=0) ** 2, abs=1e-12)


def test_an_edited_derivative_rule_is_not_missed(corner):
    def solve(sign):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, change: (x[0] ** 2, sign * 2 * x[0] * change[0]))
        problem = corner(0.5, objective=lambda x, p: jnp.sum(square(x - p)))
        return minimize(problem, seeds=1, max_evals=3000, target=1e-25).best

    assert solve(1).evals < 1000 < solve(-1).evals


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("UMOEA_CACHE_DIR", str(tmp_path))
    return tmp_path / "programs"


def doubling(identity):
    shape = jax.ShapeDtypeStruct((), np.float32, sharding=on_host())
    return compiler.Recipe(identity, lambda x: 2 * x, lambda: [shape], tuple(on_host().device_set))


@pytest.fixture
def in_a_new_process(monkeypatch, compilations):
    """Build a small program with an empty memory; say whether it had to be compiled."""

    def build(identity="double"):
        monkeypatch.setattr(compiler, "_kept", OrderedDict())
        compilations.clear()
        assert compiler.build([doubling(identity)])[0](np.float32(3)) == 6
        return bool(compilations)

    return build


def test_a_program_is_kept_for_the_next_process_and_no_setting_changes(folder, in_a_new_process):
    before = dict(jax.config.values)
    assert [in_a_new_process(), in_a_new_process(), in_a_new_process("other")] == [True, False, True]
    assert jax.config.values == before
    assert os.name != "posix" or stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.parametrize("part", ["_processor", "jaxlib.__version__"])
def test_another_processor_or_version_has_its_own_programs(folder, in_a_new_process, monkeypatch, part):
    in_a_new_process()
    monkeypatch.setattr(f"umoea_jax.support.jax_internals.{part}", str if part == "_processor" else "0.0")
    assert in_a_new_process()


def test_a_flag_that_changes_the_code_is_part_of_the_key(folder, compilations, request):
    def is_compiled():
        compilations.clear()
        assert compiler.build([doubling("flagged")])[0](np.float32(3)) == 6
        return bool(compilations)

    assert [is_compiled(), is_compiled()] == [True, False]
    request.getfixturevalue("optimised")
    assert is_compiled()


@pytest.mark.parametrize("name", ["jax_random_seed_offset", "jax_softmax_custom_jvp"])
def test_a_setting_by_which_jax_keys_its_traces_is_part_of_the_key(folder, in_a_new_process, name):
    in_a_new_process()
    usual = jax.config.values[name]
    jax.config.update(name, type(usual)(not usual))
    try:
        assert in_a_new_process()
    finally:
        jax.config.update(name, usual)
    jax.make_user_context()  # as a library does when it is imported
    in_a_new_process()
    assert len(list(folder.iterdir())) == 2


def test_programs_outlive_an_edit_of_comments_and_docstrings_alone(folder, in_a_new_process, monkeypatch):
    def is_compiled_with(source):
        monkeypatch.setattr(cache, "_SOURCE", (source,))
        return in_a_new_process()

    assert is_compiled_with(b"def step(x):\n    return x + 1\n")
    assert not is_compiled_with(b'"""Steps."""\ndef step(x):\n    """One."""\n    return (x + 1)  # up\n')
    assert is_compiled_with(b"def step(x):\n    return x + 1.0\n")


def test_the_source_that_a_key_leaves_out_makes_no_program():
    for name, text in source_files().items():
        assert text in cache._SOURCE or not re.search(rb"Recipe|on_numpy|compiler\.build", text), name


def test_data_may_move_between_a_closure_and_args(quick):
    first, second = np.linspace(0, 1, 23), np.linspace(1, 2, 23)

    def misfit(x, a, b):
        return jnp.mean((x[0] - a) ** 2) + jnp.mean((x[1] - b) ** 2)

    for problem in (
        Problem(lambda x, both: misfit(x, *both), [-4, -4], 4, args=(first, second)),
        Problem(lambda x, b: misfit(x, first, b), [-4, -4], 4, args=second),
        Problem(lambda x: misfit(x, first, second), [-4, -4], 4),
    ):
        np.testing.assert_allclose(quick(problem, seeds=1).best.x, [0.5, 1.5], atol=0.01)


def test_programs_that_jax_had_cached_itself_load_from_our_cache(start_python):
    script = """
        import jax, numpy as np
        from umoea_jax.backend import compiler, programs

        shape = jax.ShapeDtypeStruct((2,), np.float32, sharding=programs.on_host())
        devices = tuple(shape.sharding.device_set)
        recipe = compiler.Recipe("odd", lambda x: 2 * x + 1, lambda: [shape], devices)
        print(compiler.build([recipe])[0](np.float32([1, 2])))
    """
    theirs = {"JAX_COMPILATION_CACHE_DIR": "jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for ours, others in [("first", theirs), ("second", theirs), ("second", {})]:
        assert start_python(script, UMOEA_CACHE_DIR=ours, **others).communicate()[0] == "[3. 5.]\n"


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-1] + b"?"])
def test_a_damaged_program_is_compiled_again_and_replaced(folder, in_a_new_process, damage):
    in_a_new_process()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [in_a_new_process(), in_a_new_process()] == [True, False]


@pytest.mark.parametrize("variable", ["UMOEA_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"])
def test_the_cache_can_be_turned_off(in_a_new_process, monkeypatch, variable):
    monkeypatch.delenv("UMOEA_CACHE_DIR")
    monkeypatch.setenv(variable, "")
    assert [in_a_new_process(), in_a_new_process()] == [True, True]


@pytest.mark.skipif(os.name != "posix", reason="it sets POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_read(folder, in_a_new_process):
    in_a_new_process()
    folder.chmod(0o777)
    assert in_a_new_process()


def with_own_rule(misfit):
    """Only its derivative has the data."""
    wrapped = jax.custom_jvp(lambda x: jnp.sum(x**2))
    wrapped.defjvp(lambda x, change: (wrapped(*x), jax.jvp(misfit, x, change)[1]))
    return wrapped


def in_a_loop(misfit):
    return lambda x: jax.lax.map(jax.jit(misfit), x[None])[0]


@pytest.mark.parametrize("wrap", [partial, jax.jit, in_a_loop, with_own_rule])
@pytest.mark.parametrize("size", [2, 800])
def test_no_data_of_the_users_reach_the_disk(folder, corner, wrap, size):
    data = np.random.default_rng(0).normal(size=(size, 2))
    misfit = wrap(lambda x: jnp.mean(jnp.sin(x - data)))
    minimize(corner(objective=lambda x, _: misfit(x)), seeds=1, max_evals=3000, callback=lambda _: True)
    for path in folder.glob("*"):
        assert not any(number.tobytes() in path.read_bytes() for number in data[:2].ravel())
        assert os.name != "posix" or stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("wrap", [partial, jax.jit])
def test_no_data_of_the_users_stay_in_memory(corner, quick, wrap):
    data = np.random.default_rng(0).normal(size=(40, 2))
    kept, misfit = weakref.ref(data), wrap(lambda x, data=data: jnp.mean((x - data) ** 2))
    quick(corner(objective=lambda x, _, misfit=misfit: misfit(x)), seeds=1)
    del data, misfit
    gc.collect()
    assert kept() is None


def test_a_users_own_member_stays_off_the_disk(folder, in_a_new_process):
    @dataclass(frozen=True)
    class Mine(DE):
        pass

    assert [in_a_new_process(paper(members=[Mine()])) for _ in range(2)] == [True, True]
    assert [in_a_new_process(paper(members=[DE()])) for _ in range(2)] == [True, False]


def test_the_least_recently_used_programs_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(cache._path(key), (age, age))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "c", "d"]


def test_writers_at_once_never_leave_half_a_program(folder):
    programs = [bytes([k]) * 100_000 for k in range(4)]

    def write_and_read(program):
        cache.write("key", program)
        return cache.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, programs * 10)) <= set(programs)
    assert len(list(folder.iterdir())) == 1


def test_a_loaded_program_finds_lapack(folder, start_python):
    script = """
        import jax, numpy as np
        from umoea_jax.backend import compiler
        from umoea_jax.backend import programs

        shape = jax.ShapeDtypeStruct((1, 1), np.float32, sharding=programs.on_host())
        devices = tuple(shape.sharding.device_set)
        recipe = compiler.Recipe("root", jax.lax.linalg.cholesky, lambda: [shape], devices)
        print(compiler.find(recipe) is not None, compiler.build([recipe])[0](np.float32([[9]])))
    """
    assert [start_python(script).communicate()[0] for _ in range(2)] == ["False [[3.]]\n", "True [[3.]]\n"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's mappings")
def test_programs_are_let_go_before_the_mappings_run_out(start_python):
    process = start_python(
        """
        import jax, numpy as np
        from umoea_jax.backend import compiler
        from umoea_jax.backend import memory

        def build(k):
            shapes = lambda: [jax.ShapeDtypeStruct((9,), np.float32)]
            recipe = compiler.Recipe(k, lambda x: jax.numpy.sort(k * x), shapes, (jax.devices()[0],))
            (program,) = compiler.build([recipe])
            assert program(np.ones(9, np.float32))[0] == k
            return memory.share_of_mappings()

        traces = []
        own = jax.jit(lambda x: traces.append(x))
        own(1)
        shares = [build(k) for k in range(20)]
        assert shares[-1] > shares[9]
        compiler._MOST_MAPPINGS = shares[9]
        assert max(build(k) for k in range(20, 50)) < shares[-1]
        own(1)
        assert len(traces) == 1  # the user's own programs are left alone
        """,
        UMOEA_CACHE_DIR="",
    )
    output = process.communicate()[0]
    assert process.returncode == 0, output
