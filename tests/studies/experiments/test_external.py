"""Other people's optimisers: what is counted and what is believed."""

import json
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

from umoea_jax import Problem, Result, studies
from umoea_jax.studies import External


def at_random(problem, seed, max_evals):
    rng = np.random.default_rng(seed)
    while True:
        try:  # noqa: SIM105
            problem.evaluate(rng.uniform(problem.lower, problem.upper))
        except Exception:
            pass


def visiting(*points):
    return External("visitor", lambda problem, seed, max_evals: [problem.evaluate(x) for x in points])


def solved(external, problem, **options):
    other = External("other", at_random)
    study = studies.algorithm_study([external, other], problem, **{"runs": 1, "max_evals": 20} | options)
    return study.results[external.name][problem.name or "problem", problem.dim]


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize("maximize", [False, True])
def test_it_is_stopped_at_the_budget_and_credited_with_its_best_feasible_point(corner, kind, maximize):
    result = solved(External("random", at_random), corner(kind=kind, maximize=maximize), runs=2, max_evals=50)
    for seed in (0, 1):
        x = np.random.default_rng(seed).uniform(-4, 4, (50, 2))
        f = ((x - 2) ** 2).sum(1)[x.sum(1) <= 2]
        assert result.f[seed] == pytest.approx(f.max() if maximize else f.min())
    assert result.evals.tolist() == [50, 50] and set(result.status) == {"budget"}
    assert "random algorithm" in str(result)


def test_a_repeat_is_free_and_a_point_that_the_problem_lacks_is_no_answer(corner):
    points = [[0, 0], [0, 0], [0, 1], [0, 0], [0.5, 1.5], [1, 1]]
    result = solved(visiting(*points), corner(kind=Problem.black_box, integer=[True, False], lower=[-4, -4]))
    assert result.evals[0] == 5 and result.best.x.tolist() == [1, 1]
    unconstrained = corner(5.0, kind=Problem.black_box, ineq=None, integer=[True, False])
    assert solved(visiting([0, 0], [5, 5], [3.5, 4]), unconstrained).best.x.tolist() == [0, 0]


def test_one_that_repeats_itself_for_ever_is_stopped(corner):
    def stuck(problem, seed, max_evals):
        while True:
            problem.evaluate([0, 0])

    assert solved(External("stuck", stuck), corner(kind=Problem.black_box)).evals[0] == 1


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_equality_is_judged_by_its_own_terms(kind, unit):
    def slsqp(problem, seed, max_evals):
        on_circle = {"type": "eq", "fun": lambda x: problem.evaluate(x)[2] / unit}
        optimize.minimize(lambda x: problem.evaluate(x)[0], [0.5, -1], constraints=on_circle, tol=1e-12)
        problem.evaluate([-0.71, -0.71])

    circle = kind(lambda x: x[0] + x[1], [-2, -2], 2, eq=lambda x: unit * (x[0] ** 2 + x[1] ** 2 - 1))
    best = solved(External("SLSQP", slsqp), circle, max_evals=300).best
    assert best.feasible and best.f == pytest.approx(-(2**0.5), abs=1e-5)


def test_one_that_raises_loses_that_run_alone(corner):
    def fragile(problem, seed, max_evals):
        problem.evaluate([1, 1])
        return 1 / seed

    with pytest.warns(UserWarning, match="fragile loses the run of seed 0.*ZeroDivisionError"):
        result = solved(External("fragile", fragile), corner(kind=Problem.black_box), runs=2)
    assert result.status.tolist() == ["error", "converged"] and result.feasible.tolist() == [False, True]
    assert "ZeroDivisionError" in result.failures["message"][0]
    with pytest.warns(UserWarning, match="never called"):
        assert not solved(visiting(), corner(kind=Problem.black_box)).feasible.any()


def test_one_that_turns_our_stop_into_its_own_error_keeps_its_run(corner):
    def foreign(problem, seed, max_evals):
        try:
            at_random(problem, seed, max_evals)
        except BaseException as stop:
            raise RuntimeError("the callback failed") from stop

    best = solved(External("foreign", foreign), corner(kind=Problem.black_box)).best
    assert best.status == "budget" and best.feasible


def test_stored_runs_are_reused_but_not_for_other_code_or_another_problem(corner, tmp_path):
    seeds = []

    def counted(problem, seed, max_evals):
        seeds.append(seed)
        if seeds == [0, 1]:
            raise KeyboardInterrupt
        at_random(problem, seed, max_evals)

    problem, options = corner(kind=Problem.black_box), {"runs": 3, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        solved(External("mine", counted), problem, **options)
    first, again = (solved(External("mine", counted), problem, **options) for _ in range(2))
    assert seeds == [0, 1, 1, 2] and again.f.tolist() == first.f.tolist()
    with pytest.raises(ValueError, match="other settings"):
        solved(External("mine", at_random), problem, **options)
    with pytest.raises(ValueError, match="different functions"):
        solved(External("mine", counted), problem.with_args(3.0), **options)


SETTINGS = {"start": 0}


def visit(problem, seed, max_evals, options):
    problem.evaluate(np.full(2, options["start"]))


def by_a_helper(problem, seed, max_evals):
    visit(problem, seed, max_evals, SETTINGS)


def by_a_global(start):
    SETTINGS["start"] = start
    return by_a_helper


def by_a_closure(held):
    return lambda problem, seed, max_evals: problem.evaluate(held)


@dataclass
class Visitor:
    start: float
    calls: list = field(default_factory=list)
    prior: object = field(default_factory=stats.norm)

    def __call__(self, problem, seed, max_evals):
        self.calls.append(seed)
        problem.evaluate([self.start] * 2)


@pytest.mark.parametrize(
    "starting_at",
    [
        lambda start: partial(visit, options={"start": start}),
        lambda start: by_a_closure([start, start]),
        lambda start: by_a_closure(np.full(2, start)),
        by_a_global,
        Visitor,
        lambda start: Visitor(start).__call__,
    ],
)
def test_stored_runs_go_by_all_that_the_optimiser_holds(corner, tmp_path, starting_at):
    def best(start):
        return solved(External("mine", starting_at(start)), corner(kind=Problem.black_box), out=tmp_path).best

    with warnings.catch_warnings(action="error"):
        assert best(0.0).f == best(0.0).f == 8
    with pytest.warns(UserWarning, match="mine runs again.*another solve"):
        assert best(1.0).f == 2
    (earlier,) = tmp_path.rglob("*.earlier.npz")
    assert Result.load(earlier).best.f == 8


def test_an_optimisers_own_log_and_numpys_generator_are_no_options(corner, tmp_path):
    visitor = Visitor(0.0)
    for _ in range(3):
        visitor.prior.rvs()  # from NumPy's own generator
        solved(External("mine", visitor), corner(kind=Problem.black_box), out=tmp_path, runs=2)
    assert visitor.calls == [0, 1]


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
@pytest.mark.parametrize("in_args", [False, True])
def test_stored_runs_go_by_data_that_no_stored_point_shows(tmp_path, kind, in_args):
    def best(depth):
        def well(x, *args):
            return 1 - (x[0] > 3.9) * (args[0] if in_args else held)["depth"]

        held = {"depth": np.array(0.0 if in_args else depth)}
        problem = kind(well, [-4, -4], 4, args={"depth": depth} if in_args else None)
        both = {"a": visiting([0, 0], [4, 4]), "b": visiting([0, 0])}
        return (
            studies.algorithm_study(both, problem, runs=1, max_evals=9, out=tmp_path)
            .results["a"]["problem", 2]
            .f
        )

    assert best(-1.0) == 1
    with pytest.warns(UserWarning, match="runs again.*depth"):
        assert best(0.5) == 0.5


def test_a_run_that_raised_is_made_again_and_no_other(corner, tmp_path):
    made, server = [], tmp_path / "server"

    def flaky(problem, seed, max_evals):
        made.append(seed)
        problem.evaluate([1, 1] if seed != 1 else json.loads(server.read_text()))

    solve = partial(solved, External("flaky", flaky), corner(kind=Problem.black_box), runs=3, out=tmp_path)
    for _ in range(2):
        with pytest.warns(UserWarning, match="loses the run of seed 1"):
            solve()
    server.write_text("[0, 0]")
    assert solve().f.tolist() == solve().f.tolist() == [2, 8, 2]
    assert made == [0, 1, 2, 1, 1]


@pytest.mark.parametrize("maximize", [False, True])
def test_a_run_with_no_feasible_point_is_exported_as_strict_json(corner, tmp_path, maximize):
    result = solved(visiting([4, 4]), corner(kind=Problem.black_box, maximize=maximize))
    (path,) = studies.to_iohanalyzer({"lost": {("corner", 2): result}}, tmp_path).rglob("*.json")
    (run,) = json.loads(path.read_text(), parse_constant=pytest.fail)["scenarios"][0]["runs"]
    assert run["best"]["y"] == np.finfo(float).max * (-1 if maximize else 1)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-15, 0), (1e15, 0), (1, 1e9), (1e-9, 1e-9)])
def test_ties_do_not_depend_on_the_units_of_f(unit, offset):
    problem = Problem.black_box(lambda x: offset + unit * np.sum(x**2), [-4, -4], 4)
    ends = {"exact": 0, "residue": 1e-9, "short": 0.1}
    entrants = {name: visiting([3, 3], [end, end]) for name, end in ends.items()}
    study = studies.algorithm_study(entrants, problem, runs=8, max_evals=9)
    assert study.tables["tests"]["verdict"] == ["undecided", "better"]
    assert study.tables["ranking"]["mean_rank"] == [1.5, 1.5, 3]
    assert [cell[-1] for cell in studies.mean_table(study.results).rows[0][3:]] == ["≈", "−"]


def test_it_goes_into_a_benchmark_and_a_scaling_study():
    random = External("random", at_random)
    study = studies.benchmark("cec2010", problems="C01", dims=10, algorithm=random, runs=2, max_evals=30)
    assert study.tables["runs"]["evals"] == [30, 30]

    def bowl(dim):
        return Problem.black_box(lambda x: np.sum(x**2), [-1] * dim, 1)

    study = studies.scaling_study(bowl, dims=[1, 2], target=0.1, algorithm=random, runs=1, max_evals=500)
    values = (np.random.default_rng(0).uniform(-1, 1, (500, 2)) ** 2).sum(1)
    assert study.tables["results"]["mean_evals"][1] == 1 + np.argmax(values <= 0.1)


def test_a_users_own_study_has_no_columns_of_the_paper():
    named = Problem.black_box(np.sum, [0] * 10, 1, name="C01")
    both = {"a": External("x", at_random), "b": External("x", at_random)}
    for problems in (named, "cec2010/C01"):
        study = studies.algorithm_study(both, problems, runs=2, max_evals=5)
        assert not [name for name in study.tables["ranking"].columns if "paper" in name]


def test_bad_input_is_refused_before_any_call(corner):
    external = External("x", lambda problem, seed, max_evals: pytest.fail("it was run"))
    for arguments in [(at_random, "x"), ("", at_random), ("x", None), ("x", lambda problem: None)]:
        with pytest.raises(TypeError, match=r"name|solve"):
            External(*arguments)
    for study in (studies.component_study, studies.parameter_study, studies.tracking_study):
        with pytest.raises(TypeError, match="the External 'x'"):
            study(corner(), algorithm=external)
    with pytest.raises(ValueError, match="noisy"):
        studies.algorithm_study(["paper", external], Problem.black_box(pytest.fail, [0], [1], noisy=True))
