"""The field's figures, table and export, on runs whose every call is scripted."""

import json
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from umoea_jax import Problem, studies
from umoea_jax.results import drawing
from umoea_jax.studies import plots
from umoea_jax.studies.statistics.inference import nemenyi

ODD = "A&B_50% $x$"


def runs(*f, feasible=True, maximize=False):
    feasible = np.broadcast_to(feasible, len(f))
    return SimpleNamespace(f=f, violation=1.0 * ~feasible, feasible=feasible, maximize=maximize)


@pytest.fixture(scope="module")
def results():
    """f is x. One algorithm calls 10, 1, 0.1 and 0; the other an infeasible point, and then 5."""

    def script(*values):
        return lambda problem, seed, max_evals: [problem.evaluate([value]) for value in values]

    problem = Problem.black_box(lambda x: x[0], [-1], [10], ineq=lambda x: -x[0], name="../line.dat")
    algorithms = [studies.External("quick", script(10, 1, 0.1, 0)), studies.External(ODD, script(-1, 5))]
    return studies.algorithm_study(algorithms, problem, runs=2, max_evals=8).results


def test_the_ecdf_counts_the_targets_reached(results):
    ax = plots.ecdf(results, precisions=[5, 0.5, 0.05, 0], ax=drawing.offscreen_axes())
    quick, odd = (dict(zip(*line.get_data(), strict=True)) for line in ax.lines)
    assert quick == {1: 0, 2: 0.25, 3: 0.5, 4: 1, 8: 1} and odd == {1: 0, 2: 0.25, 8: 0.25}
    ax = plots.ecdf(results, optima={("../line.dat", 1): -1}, precisions=[1, 0], ax=drawing.offscreen_axes())
    assert ax.lines[0].get_ydata()[-1] == 0.5


@pytest.mark.parametrize(("algorithms", "alpha", "q"), [(2, 0.05, 1.960), (4, 0.05, 2.569), (10, 0.1, 2.920)])
def test_the_critical_difference_is_that_of_demsars_table_5(algorithms, alpha, q):
    assert nemenyi(algorithms, 14, alpha) == pytest.approx(
        q * (algorithms * (algorithms + 1) / 84) ** 0.5, 1e-3
    )


def test_bars_join_the_ranks_within_the_critical_difference():
    results = {name: {(f"p{k}", 2): runs(f) for k in range(10)} for f, name in enumerate("abcd")}
    ax = plots.critical_difference(results, ax=drawing.offscreen_axes())  # CD = 1.48
    assert [list(line.get_xdata()) for line in ax.lines if line.get_linewidth() > 3] == [
        [1, 2],
        [2, 3],
        [3, 4],
    ]


def test_means_deviations_and_signs_agree_with_numpy_and_scipy():
    rng = np.random.default_rng(0)
    shifts = {"ours": [0, 0, 0], "theirs": [2, -2, 0.1], ODD: [0.9, 3, -0.9]}
    f = {name: rng.normal(np.array(shift)[:, None], 1, (3, 15)) for name, shift in shifts.items()}
    table = studies.mean_table(
        {name: {(f"p{k}", 2): runs(*row) for k, row in enumerate(f[name])} for name in f}
    )
    p = {
        (n, k): stats.mannwhitneyu(f["ours"][k], f[n][k], method="exact").pvalue
        for n in list(f)[1:]
        for k in range(3)
    }
    signs, holds = {}, True
    for rejected, (name, k) in enumerate(sorted(p, key=p.get)):
        holds &= p[name, k] <= 0.05 / (len(p) - rejected)
        signs[name, k] = "≈" if not holds else "+" if f[name][k].mean() < f["ours"][k].mean() else "−"
    assert set(signs.values()) == set("+−≈")
    for name, rows in f.items():
        cells = [
            f"{r.mean():.3e} ± {r.std(ddof=1):.1e} {signs.get((name, k), '')}".strip()
            for k, r in enumerate(rows)
        ]
        totals = "/".join(str([signs.get((name, k)) for k in range(3)].count(sign)) for sign in "+−≈")
        assert table[name] == [*cells, None if name == "ours" else totals]
    for k in range(3):
        assert f"**{table[min(f, key=lambda name: f[name][k].mean())][k]}**" in table.to_markdown()
    assert table.to_latex().count(r"\textbf") == table._repr_html_().count("<b>") == 3


def test_feasibility_comes_before_the_mean_in_either_sense():
    cell = {"a": runs(9, 9, feasible=[True, False]), "b": runs(1, 3), "c": runs(4, 6, maximize=True)}
    cell |= {"d": runs(9, feasible=False), "e": studies.Figures(5, 4.5)}
    table = studies.mean_table({name: {("p", 2): entry} for name, entry in cell.items()}, digits=2)
    assert table.rows[0][2:] == (
        "9.0e+00 (1/2)",
        "2.0e+00 ± 1.4e+00 ≈",
        "5.0e+00 ± 1.4e+00 ≈",
        "infeasible ≈",
        "4.5e+00",
    )
    assert table.to_markdown().count("**") == 4 and "**5.0e" in table.to_markdown()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs LaTeX")
def test_the_latex_compiles(results, tmp_path):
    studies.mean_table(results, reference=ODD).save(tmp_path / "means.tex")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{means}\end{document}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, timeout=60
    )
    assert done.returncode == 0, done.stdout


def test_the_export_has_each_runs_course_and_stays_in_its_folder(results, tmp_path):
    studies.to_iohanalyzer(results, tmp_path / "out")
    courses = {}
    for path in (tmp_path / "out").glob("*/IOHprofiler_*.json"):
        about = json.loads(path.read_text())
        (scenario,) = about["scenarios"]
        best = [run["best"]["y"] for run in scenario["runs"]]
        courses[about["algorithm"]["name"]] = best, (path.parent / scenario["path"]).read_text()
    assert courses == {
        "quick": ([0, 0], "evaluations raw_y\n1 10.0\n2 1.0\n3 0.1\n4 0.0\n" * 2),
        ODD: ([5, 5], "evaluations raw_y\n1 inf\n2 5.0\n" * 2),
    }
    studies.to_iohanalyzer(results, tmp_path / "out")
    with pytest.raises(FileExistsError, match="another export"):
        studies.to_iohanalyzer({"quick": results["quick"]}, tmp_path / "out")


def test_bad_input_names_its_cause(results, tmp_path):
    finals = {"a": {("p", 2): runs(1)}, "b": {("p", 2): runs(2)}}
    for error, message, call in [
        (TypeError, "no history", lambda: plots.ecdf(finals)),
        (TypeError, "no history", lambda: studies.to_iohanalyzer(finals, tmp_path)),
        (ValueError, "no results", lambda: studies.to_iohanalyzer({}, tmp_path)),
        (ValueError, "precisions", lambda: plots.ecdf(results, precisions=[-1])),
        (ValueError, "optima", lambda: plots.ecdf(results, optima={"line": 0})),
        (ValueError, "two or more", lambda: plots.critical_difference({"a": finals["a"]})),
        (ValueError, "alpha", lambda: plots.critical_difference(finals, alpha=5)),
        (ValueError, "no algorithm 'c'", lambda: studies.mean_table(finals, reference="c")),
        (TypeError, "must look like", lambda: studies.mean_table([1])),
    ]:
        with pytest.raises(error, match=message):
            call()
