"""What `minimize` promises for a JAX problem, and what its result says."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import PrecisionWarning, Problem, minimize, minimize_batch
from umoea_jax.runtime import scheduler, threaded

SHIFT = np.zeros(2)


def test_a_run_depends_on_its_seed_alone(corner, monkeypatch, assert_same_runs):
    together = minimize(corner(), seeds=[5, 0, 2**62, 3])
    monkeypatch.setattr(scheduler, "_CHUNK_SECONDS", 0.002)
    monkeypatch.setattr(threaded.joblib, "cpu_count", lambda: 1)
    assert_same_runs(minimize(corner(), seeds=np.array([3, 2**62])), together, [3, 2])
    assert len({row.tobytes() for row in together.history.x}) == 4


def test_starting_points_are_evaluated_first(corner, quick):
    result = quick(corner(), x0=[[-4, 4], [1, 1]], target=2)
    assert result.x.tolist() == [[1, 1]] * 8
    assert result.evals.tolist() == [100] * 8


def test_a_start_takes_the_value_of_a_pinned_variable(corner, quick):
    result = quick(corner(lower=[-4, 4]), x0=[-2, 1], seeds=1, target=16 + 4)
    assert (result.best.x.tolist(), result.best.evals) == ([-2, 4], 100)


def test_a_result_continues_on_changed_args(corner, quick):
    first = quick(corner(0.5), seeds=[4, 9])
    second = quick(corner(0.501), x0=first)
    assert second.seeds.tolist() == [4, 9]
    assert (second.history.f[:, 0] <= ((first.x - 0.501) ** 2).sum(1) * (1 + 1e-12)).all()
    with pytest.raises(ValueError, match=r"2 runs.*3 runs"):
        quick(corner(), x0=first, seeds=3)


def test_a_target_stops_a_run_once_a_feasible_point_meets_it(corner, quick):
    whole, stopped = quick(corner()), quick(corner(), target=2.1)
    assert set(stopped.status) == {"target"}
    assert (stopped.feasible & (stopped.f <= 2.1)).all()
    met = (whole.history.f <= 2.1) & (whole.history.violation == 0)
    assert stopped.evals.tolist() == whole.history.evals[np.arange(8), met.argmax(1)].tolist()
    assert set(quick(corner(), target=1.9).status) == {"budget"}  # only infeasible points are so low


def test_a_time_limit_is_shared_among_the_runs(corner, lean):
    result = minimize(corner(), algorithm=lean, max_evals=1e9, time_limit=0.5, seeds=5)
    assert result.status.tolist() == ["time limit"] * 5
    assert (result.evals > 0).all()
    np.testing.assert_allclose(result.f, ((result.x - 2) ** 2).sum(1))


def test_a_changed_global_is_not_missed(corner, quick, monkeypatch):
    problem = corner(0.0, objective=lambda x, p: jnp.sum((x - p - SHIFT) ** 2))
    np.testing.assert_allclose(quick(problem).best.x, 0, atol=0.01)
    monkeypatch.setitem(globals(), "SHIFT", np.array([0, 1.0]))
    np.testing.assert_allclose(quick(problem).best.x, [0, 1], atol=0.01)


def test_only_a_new_shape_compiles(corner, quick, compilations):
    quick(corner())
    compilations.clear()
    quick(corner(3), seeds=[11], x0=[0, 0], target=5, time_limit=60)
    quick(corner(np.float64(2.5), lower=[0, 1], name="other"), seeds=3)
    quick(corner(objective=lambda x, centre: ((x - centre) ** 2).sum(-1)))
    assert not compilations


@pytest.mark.parametrize("args", [[0, 0.5, 3], np.array([0, 0.5, 3])])
def test_a_batch_equals_its_instances_with_no_more_compiling(
    corner, quick, compilations, assert_same_runs, args
):
    alone = [quick(corner(p), seeds=3) for p in (0, 0.5, 3)]
    compilations.clear()
    together = minimize_batch(corner(), args, seeds=3, algorithm="paper", max_evals=2000)
    assert not compilations
    for result, expected in zip(together, alone, strict=True):
        assert_same_runs(result, expected)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", ["float64", np.float32])
def test_the_precision_is_the_calls_own(corner, quick, assert_same_runs, x64, dtype):
    with jax.enable_x64(x64):
        before = dict(jax.config.values)
        result = quick(corner(lower=[0.7, -4]), dtype=dtype, x0=[0.7, 0])
        assert jax.config.values == before
        assert jnp.zeros(1).dtype == (np.float64 if x64 else np.float32)
    assert type(result.x) is np.ndarray
    assert result.x.dtype == result.f.dtype == dtype
    assert (result.history.x[..., 0].astype(float) >= 0.7).all()  # float32's nearest number is below it
    assert_same_runs(result, quick(corner(lower=[0.7, -4]), dtype=dtype, x0=[0.7, 0]))


def test_a_callback_keeps_every_digit_and_no_other_thread_changes_its_precision(quick, tmp_path):
    elsewhere = set()

    def third(x):
        elsewhere.add(jax.enable_x64.get_global())
        return np.asarray(x)[..., 0] / 3

    def objective(x):
        return jax.pure_callback(third, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    for _ in range(2):  # the second call checks the stored points
        result = quick(Problem(objective, [0.1], [0.7]), seeds=2, checkpoint=tmp_path / "job")
        assert result.f.tolist() == (result.x[:, 0] / 3).tolist()
    assert elsewhere == {False}


def precision_warnings(problem, tmp_path, **options):
    """Solving stops at the checkpoint, a folder, just before it would compile."""
    with (
        warnings.catch_warnings(record=True, action="always") as heard,
        pytest.raises(ValueError, match="folder"),
    ):
        minimize(problem, algorithm="paper", checkpoint=tmp_path, **options)
    return [warning for warning in heard if warning.category is PrecisionWarning]


ROUNDED, EXACT = np.float32([0.1, 2]), np.float32([2.5, 2**-20])


@pytest.mark.parametrize(
    ("objective", "args"),
    [
        (lambda x: x @ ROUNDED, None),
        (lambda x: jax.jit(lambda x: x @ ROUNDED)(x), None),
        (lambda x, a: x @ a["data"], {"data": ROUNDED}),
        (lambda x: x.astype(jnp.float32).sum(), None),
    ],
)
def test_float32_that_costs_digits_is_warned_of(tmp_path, objective, args):
    problem = Problem(objective, 0, [1, 1], args=args)
    (warning,) = precision_warnings(problem, tmp_path)
    assert warning.filename == __file__
    assert not precision_warnings(problem, tmp_path, dtype="float32")


@pytest.mark.parametrize(
    ("objective", "args"),
    [
        (lambda x: x @ EXACT, None),
        (lambda x: x @ jnp.array([0.1, 0.2]), None),
        (lambda x: x @ np.array([0.1, 0.2]), None),
        (lambda x: x @ (2 * (x > 0.5).astype(jnp.float32)), None),
        (lambda x: x @ np.float32([16_777_215, np.inf]), None),
        (lambda x, a: x.sum() * a["used"], {"used": 0.1, "unused": ROUNDED}),
    ],
)
def test_float32_that_costs_nothing_is_not(tmp_path, objective, args):
    assert not precision_warnings(Problem(objective, 0, ROUNDED, args=args), tmp_path)


def test_the_printout_says_what_was_found_and_what_holds_it(corner):
    result = minimize(corner(lower=[1.5, -4], name="<corner>"), seeds=3)
    title, *lines = str(result).splitlines()
    said = {line[:11].strip(): line[11:] for line in lines}
    assert title == "<corner>: 2 variables, united algorithm"
    assert float(said["best f"].split()[0]) == pytest.approx(2.5)
    assert said["runs"].startswith("3 of 3 feasible; 3 of 3 agree")
    assert said["at"] == "x[0] = 1.5, x[1] = 0.5"
    assert said["stopped"].startswith("3 spent the budget")
    assert said["active"] == "g[0], x[0] at its lower bound"
    assert "violated" not in said
    assert "&lt;corner&gt;" in result._repr_html_()
    assert "no constraint or bound" in str(minimize(corner(0.5), seeds=1))


def test_runs_that_differ_do_not_agree_however_small_their_values(corner, quick):
    tiny = corner(kind=Problem.black_box, objective=lambda x, p: 1e-12 * np.sum((x - p) ** 2))
    assert "1 of 3 agree" in str(quick(tiny, seeds=3))


def test_the_table_has_a_row_for_each_run(corner, quick):
    result = quick(corner(), seeds=[7, 3])
    table = result.table().to_pandas()
    assert list(table) == ["seed", "f", "violation", "feasible", "evals", "status", "x[0]", "x[1]"]
    assert table["seed"].tolist() == [7, 3]
    assert table[["x[0]", "x[1]"]].to_numpy().tolist() == result.x.tolist()


def test_a_bar_shows_only_when_asked_for_or_watched(corner, quick, capsys):
    quick(corner())
    assert capsys.readouterr() == ("", "")
    quick(corner(name="[bold]beam"), progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "[bold]beam" in err and "100%" in err
