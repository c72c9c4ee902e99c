"""Studies from end to end. Most use black boxes of one shape, which count their calls and compile once."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import problems_jax
from umoea_jax import Problem, Result, minimize, paper, studies
from umoea_jax.members import DE
from umoea_jax.results import drawing
from umoea_jax.studies.experiments import cec2010_tables, experiment, scaling, success_rates, tracking
from umoea_jax.studies.statistics.runs import Runs
from umoea_jax.studies.statistics.summary import summarize

SMALL = paper(members=[DE()], batch_size=20)
OPTIONS = {"algorithm": SMALL, "runs": 4, "max_evals": 600}


class Bowl:
    def __init__(self, interrupt_at=None):
        self.calls, self.interrupt_at = 0, interrupt_at

    def __call__(self, x, centre):
        self.calls += 1
        if self.calls == self.interrupt_at:
            raise KeyboardInterrupt
        return np.sum((x - centre) ** 2, axis=1)

    def problem(self, name="bowl", dim=2):
        return Problem.black_box(self, [-5] * dim, [5] * dim, args=0.0, vectorized=True, name=name)


def track(bowl, **options):
    return studies.tracking_study(bowl.problem(), [0.0, 0.001, 0.002], **OPTIONS | options)


def test_tracking_is_minimize_from_the_previous_result():
    study, problem, previous = track(Bowl()), Bowl().problem(), None
    call = {"algorithm": SMALL, "seeds": 4, "max_evals": 600}
    for row, centre in zip(study.tables["results"].to_records(), [0.0, 0.001, 0.002], strict=True):
        previous = minimize(problem.with_args(centre), x0=previous, **call)
        assert row["continued_median"] == np.median(previous.f)
        assert row["afresh_median"] == np.median(minimize(problem.with_args(centre), **call).f)


def test_a_study_stops_at_ctrl_c_then_resumes_and_redraws(tmp_path):
    unbroken = Bowl()
    expected = track(unbroken).tables
    broken = Bowl(interrupt_at=unbroken.calls // 2)
    with pytest.raises(KeyboardInterrupt) as stop:
        track(broken, out=tmp_path)
    assert broken.calls == broken.interrupt_at
    assert stop.value.table["best"][0] == min(expected["runs"]["f"][:4])
    assert not list(tmp_path.glob("*.csv"))

    resumed, again = Bowl(), Bowl()
    assert track(resumed, out=tmp_path).tables == expected
    assert resumed.calls < 0.6 * unbroken.calls
    (figure,) = tmp_path.glob("*.png")
    figure.unlink()
    assert track(again, out=tmp_path).tables == expected
    assert again.calls == 18  # each checkpoint tries three points, to see that the function is the same
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "change",
    [{"runs": 5}, {"first_seed": 1}, {"max_evals": 601}, {"algorithm": paper(batch_size=20)}],
    ids=lambda change: next(iter(change)),
)
def test_other_settings_are_refused_before_any_work(tmp_path, monkeypatch, change):
    monkeypatch.setattr(studies.Study, "save", lambda *_: None)
    track(Bowl(), out=tmp_path)
    before, bowl = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}, Bowl()
    with pytest.raises(ValueError, match=f"other settings .different {next(iter(change))}"):
        track(bowl, out=tmp_path, **change)
    assert bowl.calls == 0
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_studies_share_identical_runs(tmp_path):
    problems = [Bowl().problem("a"), Bowl().problem("b")]
    swept = studies.sweep("members.0.fixed_probability", [None, 1.0], problems, out=tmp_path, **OPTIONS)
    assert len(list(tmp_path.glob("checkpoints/*"))) == 4
    parts = studies.component_study(problems, only=["DE: ranked base alone"], out=tmp_path, **OPTIONS)
    assert len(list(tmp_path.glob("checkpoints/*"))) == 4
    assert parts.tables["runs"]["f"] == swept.tables["runs"]["f"]
    assert all(not isinstance(entry, Result) for entry in parts.results["complete"].entries.values())


def test_a_ranking_puts_a_crippled_algorithm_last():
    stuck = paper(members=[DE(scale=(0, 0))], batch_size=20)
    problems = [Bowl().problem("a"), Bowl().problem("b")]
    study = studies.algorithm_study({"stuck": stuck, "whole": SMALL}, problems, runs=6, max_evals=600)
    first, last = study.tables["ranking"].to_records()
    assert (first["algorithm"], first["mean_rank"], first["better"], first["worse"]) == ("whole", 1, 2, 0)
    assert (last["algorithm"], last["mean_rank"], last["better"]) == ("stuck", 2, None)


def test_the_parameter_study_tries_the_papers_values(monkeypatch):
    result, tried = minimize(Bowl().problem(), algorithm=SMALL, seeds=4, max_evals=600), []

    def record(problem, algorithm, **_):
        tried.append((algorithm.cycle.length, algorithm.cycle.mixing_share))
        return result

    monkeypatch.setattr(experiment, "minimize", record)
    study = studies.parameter_study(Bowl().problem(), **OPTIONS)
    assert tried == [(25, 1 / 3), (50, 1 / 3), (75, 1 / 3), (25, 1 / 2)]
    assert [len(study.tables[name]) for name in ("cycle.length", "cycle.mixing_share")] == [3, 2]


def test_scaling_counts_the_runs_that_never_arrive():
    target = np.median(minimize(Bowl().problem(), algorithm=SMALL, seeds=4, max_evals=600).f)
    study = studies.scaling_study(lambda dim: Bowl().problem(dim=dim), dims=[2], target=target, **OPTIONS)
    (row,), result = study.tables["results"].to_records(), study.results["paper"]["bowl", 2]
    arrived = result.evals[result.f <= target]
    assert (row["never_arrived"], row["mean_evals"], row["median_evals"]) == (2, arrived.mean(), np.inf)
    assert row["expected_evals"] == (arrived.sum() + 2 * 600) / 2
    assert len(study.tables["fit"]) == 0
    assert "2 of 4" in study.plot(drawing.offscreen_axes()).get_xticklabels()[0].get_text()


def test_the_quadratic_fit_on_a_worked_example():
    # The residuals are orthogonal to every quadratic. y is 4, 13, 16, 33: 441 about its mean.
    x = np.arange(4)
    y = 2 * x**2 + 3 * x + 5 + np.array([-1, 3, -3, 1])
    ((_, *numbers),) = scaling.quadratic_fit("", list(zip(x, y, strict=True)))
    assert numbers == pytest.approx([2, 3, 5, 1 - 20 / 441])


def test_a_drifting_problem_is_the_same_one_moved():
    problem = Problem(
        lambda x: jnp.sum(x["a"] ** 2), {"a": [-1, -1]}, {"a": [1, 1]}, ineq=lambda x: x["a"][0]
    )
    moved, offsets = tracking._drifting(problem, 3, 0.1)
    f, g, _ = moved.with_args(offsets[2]).evaluate(offsets[2] + np.array([0.3, 0.4]))
    assert (f, g[0]) == pytest.approx((0.25, 0.3), rel=1e-5)
    assert not offsets[0].any() and offsets[2].all()


@pytest.fixture(scope="module")
def cec2010(tmp_path_factory):
    out = tmp_path_factory.mktemp("cec2010")
    options = {"algorithm": SMALL, "runs": 5, "first_seed": 3, "max_evals": 2000}
    return studies.benchmark("cec2010", problems=["c04"], dims=10, out=out, **options), out


@pytest.mark.slow
def test_the_protocols_stages(cec2010):
    study, _ = cec2010
    problem, result = problems_jax.cec2010("C04"), study.results["paper"]["C04", 10]
    assert result.seeds.tolist() == [3, 4, 5, 6, 7] and not result.feasible.any()
    assert study.tables["stages"]["budget_percent"] == [10, 50, 100]
    for row in study.tables["stages"].to_records():
        mark = np.flatnonzero(result.history.evals[0] == 20 * row["budget_percent"])[0]
        order = np.argsort(result.history.violation[:, mark])
        assert [row["best"], row["median"], row["worst"]] == result.history.f[order[::2], mark].tolist()
        h = np.abs(problem.evaluate(result.history.x[order[2], mark])[2])
        assert row["median_violation"] == pytest.approx(h.mean(), rel=1e-3)
        assert [row[f"violated_over_{v}"] for v in (1, 0.01, 0.0001)] == [sum(h > v) for v in (1, 0.01, 1e-4)]
        assert (row["mean"], row["feasible_share"]) == (np.inf, 0)


def test_the_protocols_files(cec2010):
    study, out = cec2010
    tables = json.loads((out / "cec2010-paper.json").read_text(), parse_constant=pytest.fail)["tables"]
    (ours,), (overhead,) = tables["results"]["rows"], tables["overhead"]["rows"]
    (row,) = (r for r in problems_jax.published() if (r.problem, r.dim, r.algorithm) == ("C04", 10, "UMOEAs"))
    assert (ours["paper_mean"], ours["median"], ours["reaches_paper"]) == (row.mean, None, "no")
    assert overhead["overhead"] == pytest.approx(
        overhead["t2_seconds"] / overhead["t1_seconds"] - 1, rel=0.02, abs=0.02
    )
    read = studies.read_results(out / "cec2010-paper-runs.csv")["paper"]["C04", 10]
    assert read.f.tolist() == study.results["paper"]["C04", 10].f.tolist()


def test_cells_are_counted_by_median_and_by_mean():
    def summary(*f):
        return summarize(Runs(np.array(f), np.zeros(3), np.ones(3, bool)))

    # The paper's mean on C07 is 0 at D = 10, and so is the best published one.
    cells = {
        ("C07", 10): summary(0, 0, 4),
        ("C07", 30): summary(0, 0, 0),
        ("C03", 10): summary(1e9, 1e9, 1e9),
    }
    rows = cec2010_tables._cells_reached(cells).rows
    assert rows == ((10, 2, 1, 1, 0, 1, 0), (30, 1, 1, 1, 1, 1, 1), ("all", 3, 1, 2, 1, 2, 1))


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("cec2006/g01", -14.9999),
        ("engineering/three_bar_truss", 263.8958433764684 * 1.000001),
        ("engineering/haverly_pooling", -399.9996),
    ],
)
def test_what_counts_as_a_success(name, target):
    assert success_rates.success_target(problems_jax.load(name)) == pytest.approx(target, rel=1e-12)


@pytest.mark.slow
def test_cec2006_reports_g20_apart():
    study = studies.benchmark("cec2006", problems=["g08", "g20"], **OPTIONS)
    solved = np.sum(study.results["paper"]["g08", 2].f <= -0.09582504142 + 1e-4)
    assert study.tables["results"]["successes"] == [solved, None] and solved
    assert study.tables["summary"].rows == (("all but g20", 4, 1, solved / 4), ("g20", 4, 0, None))


def test_each_suite_has_its_budget_and_gradients():
    names = ("cec2010/C01", "cec2006/g06", "engineering/spring")
    chosen = [experiment.Experiment("any", 1).arguments(problems_jax.load(name)) for name in names]
    assert [(c["max_evals"], c["gradients"], len(c["seeds"])) for c in chosen] == [
        (200_000, "finite", 25),
        (500_000, "auto", 25),
        (60_000, "auto", 25),
    ]


def test_without_matplotlib_the_tables_are_still_saved(tmp_path, monkeypatch):
    for module in ("matplotlib.figure", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.warns(UserWarning, match="pip install matplotlib"):
        study = track(Bowl(), out=tmp_path)
    assert {path.suffix for path in tmp_path.glob("*.*")} == {".csv", ".json"}
    with pytest.raises(ImportError, match="pip install matplotlib"):
        study.plot()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda **o: studies.benchmark("cec2011", **o), "unknown suite"),
        (lambda **o: studies.benchmark("cec2010", dims=20, **o), "10 and 30"),
        (lambda **o: studies.benchmark("cec2010", problems=["C01", "C19"], **o), "unknown problem"),
        (lambda **o: studies.benchmark("cec2010", problems=[], **o), "one or more problems"),
        (lambda **o: studies.benchmark("cec2006", dims=10, **o), "fixed number"),
        (lambda **o: studies.benchmark("engineering", runs=0, **o), "runs must"),
        (lambda **o: studies.scaling_study("cec2010/C08", **o), "no dimension 5"),
        (lambda **o: studies.sweep("cycle.length", [25, 0], **o), "positive whole"),
        (lambda **o: studies.sweep("cycle.length", [25], **o), "two or more"),
        (lambda **o: studies.component_study(only=["no luck"], **o), "no variant"),
        (lambda **o: studies.component_study([Bowl().problem()] * 2, **o), "twice"),
        (lambda **o: studies.tracking_study("engineering/gear_train", **o), "give its args"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_on_several_hosts_nothing_is_solved_out_of_turn(monkeypatch):
    """Each solve ends in a gathering of all hosts, which a solve in the background would join."""
    ahead = []
    monkeypatch.setattr(experiment, "compile_for", lambda problem, _: ahead.append(problem.name))
    monkeypatch.setattr(experiment.Experiment, "solve", lambda *_: None)
    tasks = [(Problem(sum, [0], [1], name=name), None, None) for name in "ab"]
    for hosts in (2, 1):
        monkeypatch.setattr(jax, "process_count", lambda hosts=hosts: hosts)
        list(experiment.Experiment("study", 2).solve_each(tasks))
    assert ahead == ["b"]
