import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from umoea_jax import Result, minimize, paper
from umoea_jax.cli import main, parsing

MODEL = """\ufeff
import dataclasses, signal
import numpy as np
from neighbour_of_model import CENTRE
from umoea_jax import Problem, paper
from umoea_jax.members import DE

print("loading")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored

@dataclasses.dataclass
class Counter:
    calls: "int" = 0

def box(function, **options):
    return Problem.black_box(function, [-5, -5], [5, 5], vectorized=True, **options)

def bowl(x):
    return np.sum((x - CENTRE) ** 2, axis=1)

def stopping(stop, counter=Counter()):
    def function(x):
        counter.calls += 1
        if counter.calls == 10:
            stop()
        return bowl(x)
    return box(function)

problem = box(bowl)
moving = box(lambda x, a: bowl(x - a), args=0.0)
undefined = box(lambda x: np.nan * x[:, 0])
interrupted = lambda: stopping(lambda: signal.raise_signal(signal.SIGINT))
failing = lambda: stopping(lambda: 1 / 0)
sized = lambda dim: Problem.black_box(bowl, [-5] * dim, [5] * dim, vectorized=True)
vector = Problem(lambda x: x, [0, 0], [1, 1])
crossed = lambda: Problem(sum, [1], [0])
algorithm = paper(members=[DE()], batch_size=20)
"""
QUICK = "-a model.py --max-evals 6e2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL, encoding="utf-8")
    (tmp_path / "neighbour_of_model.py").write_text("CENTRE = 1.5")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def umoea(capsys):
    def run(command, status=0):
        code, printed = main(command.split()), capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_solve_gives_what_minimize_gives(umoea):
    printed = strict(umoea(f"solve model.py:problem {QUICK} --seeds 3-5 --x0 1,-2 --json --out r.npz").out)
    problem, algorithm = parsing.problem("model.py"), parsing.algorithm("model.py")
    expected = minimize(problem, algorithm=algorithm, seeds=[3, 4, 5], max_evals=600, x0=[1, -2])
    assert [run["f"] for run in printed["runs"]] == expected.f.tolist() == Result.load("r.npz").f.tolist()
    assert printed["best"]["x"] == pytest.approx([1.5, 1.5], abs=0.01)
    assert strict(umoea("show r.npz --json").out) == printed
    assert "3 of 3 feasible" in umoea("show r.npz").out
    assert [row["seed"] for row in csv.DictReader(umoea("show r.npz --format csv").out.splitlines())] == list(
        "345"
    )
    assert strict(umoea(f"solve model.py {QUICK} --x0 r.npz --json").out)["best"]["f"] < expected.best.f


def test_json_has_null_for_what_is_not_a_number(umoea):
    best = strict(umoea(f"solve model.py:undefined {QUICK} --json").out)["best"]
    assert (best["f"], best["feasible"]) == (None, False)


def test_ctrl_c_prints_and_saves_the_best_so_far(umoea):
    best = strict(umoea(f"solve model.py:interrupted {QUICK} --json --out r.npz", 130).out)["best"]
    assert (best["status"], best["f"]) == ("interrupted", Result.load("r.npz").best.f)
    printed = umoea(f"study components model.py:interrupted {QUICK}", 130)
    assert "Before the interruption" in printed.out and "resumes" in printed.err


@pytest.mark.parametrize(("name", "status"), [("failing", 1), ("interrupted", 130), ("undefined", 0)])
@pytest.mark.parametrize("out", ["r.npz", "r.csv"])
def test_a_solve_that_did_not_succeed_spares_the_last_result(umoea, name, status, out):
    umoea(f"solve model.py {QUICK} --out {out}")
    good = Path(out).read_bytes()
    said = umoea(f"solve model.py:{name} {QUICK} --out {out}", status).err
    assert Path(out).read_bytes() == good
    aside = out.replace(".", ".unfinished-1.")
    assert aside in said and Path(aside).exists()
    assert ("best so far is f = " in said) == bool(status)


def test_a_crash_names_the_line_and_keeps_the_runs(umoea):
    error = umoea(f"solve model.py:failing {QUICK} --out r.npz", 1).err.splitlines()[-1]
    line = 1 + next(i for i, text in enumerate(MODEL.splitlines()) if "1 / 0" in text)
    assert f"model.py, line {line}: ZeroDivisionError" in error
    assert Result.load("r.npz").evals[0] == 8 * 20 + 1  # nine calls, of which one looked for noise


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("slove", "slove"),
        ("solve", "Missing argument"),
        ("solve cec2010/C07 --sedes 3", "--sedes"),
        ("solve cec2010/C19", "unknown problem"),
        ("solve cec2010/C08 --dim 20", "no dimension 20"),
        ("solve cec2010/C07 --seeds 0", "--seeds"),
        ("solve cec2010/C07 --seeds 9-3", "--seeds"),
        ("solve cec2010/C07 --seeds 1,000", "--seeds"),
        ("solve cec2010/C07 --max-evals -5", "--max-evals"),
        ("solve cec2010/C07 --max-evals 1e12", "limit"),
        ("solve cec2010/C07 --time-limit 0", "time_limit"),
        ("solve cec2010/C07 --algorithm best", "unknown algorithm"),
        ("solve cec2010/C07 --set cycle.length", "path=value"),
        ("solve cec2010/C07 --set cycle.size=3", "choose from length"),
        ("solve cec2010/C07 --x0 1,2", "x0"),
        ("solve cec2010/C07 --x0 middle", "--x0"),
        ("solve cec2010/C07 --out .", "is a folder"),
        ("solve cec2010/C07 --out model.py", "not a result"),
        ("solve cec2010/C07 --out model.py/r.npz", "is a file"),
        ("solve absent.py:problem", "absent.py"),
        ("solve model.py:absent", "it has problem"),
        ("solve model.py:CENTRE", "not a umoea_jax.Problem"),
        ("solve model.py:sized", "--dim"),
        ("solve model.py:problem --dim 3", "2 variables"),
        ("solve model.py:vector", "scalar"),
        ("solve model.py:crossed", "model.py, line"),
        ("show model.py", "cannot read"),
        ("list cec1999", "choose from"),
        ("bench cec2011", "unknown suite"),
        ("bench cec2010 --dim 7", "10 and 30"),
        ("bench cec2010 --dim ten", "--dim"),
        ("bench cec2010 --runs 0", "--runs"),
        ("bench cec2010 --out model.py", "is a file"),
        ("bench cec2010 --table nope", "no table"),
        ("study sweep cycle.length 25,x", "positive whole"),
        ("study tracking --args 3", "--args"),
        ("study algorithms -a paper", "both paper"),
        ("compare absent.csv", "absent.csv"),
        ("compare .", "no finished benchmark"),
    ],
)
def test_bad_input_is_one_line(capsys, folder, command, cause):
    assert main(command.split()) in (1, 2)
    printed = capsys.readouterr()
    (line,) = (line for line in printed.err.splitlines() if line != "loading")
    assert line.startswith("umoea: error: ") and cause in line
    assert not printed.out and not (folder / "runs").exists()
    assert (folder / "model.py").read_text(encoding="utf-8") == MODEL


@pytest.mark.parametrize(
    ("text", "cause"), [("def f(:", "line 1: SyntaxError"), ("raise SystemExit", "exits")]
)
def test_a_broken_file_is_one_line(umoea, folder, text, cause):
    (folder / "broken.py").write_text(text)
    (line,) = umoea("solve broken.py", 1).err.splitlines()
    assert cause in line


def test_set_reads_each_kind_of_value():
    settings = [
        "cycle.mixing_share=1/2",
        "cycle.reseed=False",
        "members.0.scale=0.1,0.2",
        "cycle.judge=point",
    ]
    algorithm = parsing.algorithm("paper", settings)
    assert (algorithm.cycle.mixing_share, algorithm.cycle.reseed, algorithm.cycle.judge) == (
        0.5,
        False,
        "point",
    )
    assert (algorithm.members[0].scale, algorithm.members[1]) == ((0.1, 0.2), paper().members[1])


def test_list(umoea):
    assert len(strict(umoea("list --json").out)["rows"]) == 18 + 24 + 10 + 28 + 57
    assert "| cec2006/g06 | 2 | -6961.814 |" in umoea("list cec2006 --format markdown").out
    assert r"members.0.guide\_share & 0.25" in umoea("list paper --format latex").out


def test_bench_then_compare_with_a_spreadsheet(umoea, folder):
    printed = umoea(f"bench cec2006 --problems g08 {QUICK} --runs 6 --out ours --progress")
    assert "g08" in printed.out and "[1/1] g08" in printed.err
    assert "g08" not in umoea(f"bench cec2006 --problems g08 {QUICK} --runs 6 --out ours").err
    (folder / "rival.csv").write_text("Problem;Dim;f\n" + "".join(f"G8;2;0,{i}\n" for i in range(1, 7)))
    tables = strict(umoea("compare ours them=rival.csv --json").out)["tables"]
    (row,) = tables["problems"]["rows"]
    assert (row["algorithm"], row["rival"], row["effect"], row["verdict"]) == ("paper", "them", 1, "better")
    assert row["p"] == pytest.approx(2 / 924)  # 12 choose 6


def test_compare_sets_cec2010_results_against_the_published(umoea, folder):
    (folder / "mine.csv").write_text("problem,dim,best,mean\nC07,10,5,6\n")
    rows = strict(umoea("compare mine.csv --table published --json").out)["rows"]
    assert {(row["rival"], row["worse"]) for row in rows} == {("UMOEAs", 1), ("eDEag", 1), ("jDEsoco", 1)}
    assert "jDEsoco" in umoea("compare").out


@pytest.mark.parametrize(
    ("command", "rows"),
    [
        ("scaling model.py:sized --dim 2 --target 0.1", 1),
        ("tracking model.py:moving --args 0,0.1,0.2", 3),
        ("sweep members.0.fixed_probability none,1 model.py", 2),
    ],
)
def test_a_study_saves_under_runs(umoea, folder, command, rows):
    printed = strict(umoea(f"study {command} {QUICK} --runs 2 --json").out)
    assert len(next(iter(printed["tables"].values()))["rows"]) == rows
    (saved,) = folder.glob(f"runs/paper-*/{printed['study']}.json")
    assert strict(saved.read_text()) == printed


def command(*arguments, **environment):
    return [sys.executable, "-m", "umoea_jax", *arguments], os.environ | environment


@pytest.mark.slow
def test_the_same_command_again_compiles_nothing(folder, monkeypatch):
    monkeypatch.delenv("UMOEA_CACHE_DIR")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    words, env = command(
        "solve",
        "cec2006/g08",
        *QUICK.split(),
        "--json",
        XDG_CACHE_HOME=str(folder / "cache"),
        JAX_LOG_COMPILES="1",
    )
    first = subprocess.run(words, env=env, capture_output=True, text=True, check=True)
    assert list((folder / "cache" / "umoea-jax" / "programs").iterdir())
    again = subprocess.run(words, env=env, capture_output=True, text=True, check=True)
    for program in (
        "jit(_answers)",
        "jit(_piece)",
    ):  # the model still checks its answer, outside any program
        assert program in first.stderr and program not in again.stderr
    assert again.stdout == first.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_a_real_ctrl_c_with_a_cache_that_cannot_be_written(folder):
    long = ("--seeds", "1", "--max-evals", "1e9", "--checkpoint", "c.npz", "--json")
    words, env = command("solve", "cec2006/g08", "-a", "model.py", *long, UMOEA_CACHE_DIR="model.py/x")
    with subprocess.Popen(
        words,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while not (folder / "c.npz").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert process.returncode == 130
    assert strict(out)["best"]["status"] == "interrupted"
    (said,) = (line for line in err.splitlines() if line != "loading")
    assert said.startswith("umoea: The best so far is f = ")


@pytest.mark.slow
def test_a_maximised_model_with_labels_stops_on_patience_and_shows_its_optima(tmp_path, capsys):
    (tmp_path / "gain.py").write_text(
        "from umoea_jax import Problem\n"
        "gain = lambda x: (x['kind'] == 'b') + 1 - (x['y'] - 0.5) ** 2\n"
        "problem = Problem.black_box(gain, {'y': 0}, 1, choices={'kind': ['a', 'b']}, maximize=True)\n"
    )
    assert main(["solve", "gain.py", "-a", "paper", "--patience", "300", "--json", "--out", "gain.npz"]) == 0
    whole = json.loads(capsys.readouterr().out)
    assert whole["maximize"] and whole["best"]["status"] == "converged"
    assert whole["best"]["f"] == pytest.approx(2, abs=1e-3)
    assert list(whole["runs"][0]["x"].items()) == [("y", pytest.approx(0.5, abs=0.03)), ("kind", "b")]
    assert main(["show", "gain.npz", "--optima", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"] == whole["optima"]
