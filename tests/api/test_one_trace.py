"""An answer belongs to the model that was passed, as it was at the call, and to no other."""

import itertools
import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, Result, minimize, paper, run, studies
from umoea_jax.backend import cache
from umoea_jax.members import Member, select
from umoea_jax.support.jax_internals import Trace

SETTINGS = {}


@pytest.fixture
def nearest(corner, quick):
    """The answer for a model of `corner`'s shape, whose constraint is slack near 0."""
    return lambda objective, **options: quick(corner(0.0, objective=objective), seeds=1, **options).best.x


def test_a_model_is_traced_once_a_call(corner):
    traces = []

    def objective(x, p):
        traces.extend([x] if isinstance(x, jax.core.Tracer) else [])
        return jnp.sum((x - p) ** 2)

    best = minimize(corner(objective=objective), seeds=2, max_evals=3000).best
    assert best.multipliers.ineq == pytest.approx(2)
    assert len(traces) == 1


def test_a_model_that_draws_anew_at_each_call_is_said_to_and_spoils_no_other(nearest, corner, quick):
    draws = itertools.count()
    with pytest.warns(UserWarning, match="change from call to call"):
        result = quick(corner(objective=lambda x, _: jnp.sum((x + 0.75 + next(draws)) ** 2)))
    assert "but      the functions change from call to call" in str(result)
    for centre in (0.75, 1.75):
        assert nearest(lambda x, _, c=centre: jnp.sum((x + c) ** 2)) == pytest.approx(-centre, abs=0.02)


def test_a_function_that_is_another_under_tracing_is_refused(corner, quick):
    def objective(x, p):
        return jnp.sum((x - p) ** 2) + 5 * isinstance(x, jax.core.Tracer)

    with pytest.raises(RuntimeError, match="unlike the code that JAX traced") as caught:
        quick(corner(objective=objective))
    assert len(caught.value.result) == 8


@pytest.mark.filterwarnings("error")
def test_large_terms_that_cancel_may_round_otherwise_in_the_trace(quick):
    def disc(x):
        """Centred at (100, 100). Multiplied out, its terms are 10,000 times its values."""
        is_traced = isinstance(x, jax.core.Tracer)
        return (x @ x - 200 * x.sum() + 20_000 if is_traced else (x - 100) @ (x - 100)) - 0.25

    result = quick(Problem(lambda x: x[0] + 2 * x[1], [99.5, 99.5], 100.5, ineq=disc), algorithm="local")
    assert result.best.f == pytest.approx(300 - 5**0.5 / 2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint], ids=["plain", "jit", "checkpoint"])
def test_new_data_in_a_closure_are_seen_and_compile_nothing(nearest, compilations, wrap):
    def fit(data):
        return nearest(wrap(lambda x, _: jnp.mean((x[0] - data) ** 2) + x[1] ** 2))[0]

    first = np.full(640, -1.0)
    assert fit(first) == pytest.approx(-1, abs=0.02)
    second = first.copy()
    first -= 1
    compilations.clear()
    assert [fit(second), fit(first)] == pytest.approx([-1, -2], abs=0.02)
    assert "jit(_answers)" not in [entry["fun_name"] for entry in compilations]


def test_data_that_change_during_the_solve_do_not_reach_it(corner, quick):
    data = np.full(640, -1.0)
    problem = corner(objective=lambda x, _: jnp.mean((x[0] - data) ** 2) + x[1] ** 2)
    with pytest.warns(UserWarning, match="called by themselves"):
        result = quick(problem, callback=lambda _: data.fill(-3.0))
    assert result.x[:, 0] == pytest.approx(-1, abs=0.02)


def test_a_callback_is_known_by_itself_and_not_by_its_code(nearest):
    def objective(x, _):
        return jax.pure_callback(
            SETTINGS["model"], jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
        )

    for centre in (-1.0, -2.5):
        SETTINGS["model"] = lambda x, centre=centre: np.sum((np.asarray(x) - centre) ** 2)
        assert nearest(objective) == pytest.approx(centre, abs=0.02)


def root(target, tangent_solve=lambda g, b: b / g(1.0)):
    """a ↦ the y with y = a − mean(target)."""
    residual = jax.jit(lambda y, a: jnp.mean(y + target - a))

    def newton(f, y):
        return y - f(y) / jax.grad(f)(y)

    return lambda a: jax.lax.custom_root(lambda y: residual(y, a), jnp.zeros_like(a), newton, tangent_solve)


def test_data_inside_a_root_solve_are_part_of_the_model(nearest):
    for mean in (-1.0, -2.0):
        solve = root(mean + np.linspace(-1, 1, 9))
        x = nearest(lambda x, _, solve=solve: solve(x[0]) ** 2 + x[1] ** 2)
        assert x[0] == pytest.approx(mean, abs=0.02)


def test_a_corrected_tangent_solve_is_used(corner):
    def evals(sign):
        solve = root(np.array([-1.0]), lambda g, b: sign * b / g(1.0))
        problem = corner(objective=lambda x, _: solve(x[0]) ** 2 + solve(x[1]) ** 2)
        return minimize(problem, seeds=1, max_evals=3000, target=1e-25).best.evals

    assert evals(-1) > 1000 > evals(1)


def test_a_trace_in_float32_is_not_taken_for_one_in_float64(quick, lean):
    problem = Problem(lambda x, a: jnp.mean((x - a[:, None]) ** 2), [-4, -4], 4, args=np.linspace(0, 0.2, 5))
    single = jax.jit(lambda key: run(problem, key, algorithm=lean, max_evals=200))(jax.random.key(0))
    double = quick(problem).best
    assert (single.f.dtype, double.f.dtype) == (np.float32, np.float64)
    assert double.f == pytest.approx(np.mean((double.x - problem.args[:, None]) ** 2), rel=1e-14)


def test_multipliers_are_those_of_the_model_as_it_was_solved(corner, tmp_path):
    results = []
    for unit in (1.0, 8.0):
        SETTINGS["unit"] = unit
        problem = corner(ineq=lambda x, _: SETTINGS["unit"] * (x.sum() - 2))
        results.append(minimize(problem, seeds=1, max_evals=3000))
    results[0].save(tmp_path / "first")
    results += [Result.load(tmp_path / "first"), pickle.loads(pickle.dumps(results[1]))]
    assert [result.best.multipliers.ineq[0] for result in results] == pytest.approx([2, 0.25, 2, 0.25])


@dataclass(frozen=True)
class Hopper(Member):
    name = "hopper"

    def propose(self, key, population, memory, context):
        best = population.x[context.fitness(population).best()]
        return best + SETTINGS["hop"] * jax.random.normal(key, population.x.shape, best.dtype), memory

    def update(self, population, memory, trials, context):
        return select(context.fitness(trials).beats(context.fitness(population)), trials, population), memory


@pytest.mark.slow
def test_an_edited_member_is_compiled_anew_and_its_study_refused(corner, tmp_path):
    problem, hopping = corner(0.0, name="bowl"), paper(members=[Hopper()], batch_size=20, name="hopping")

    def study():
        return studies.algorithm_study([hopping, "paper"], [problem], runs=2, max_evals=2000, out=tmp_path)

    SETTINGS["hop"] = 0.0
    assert study().results["hopping"]["bowl", 2].best.f > 1e-3
    SETTINGS["hop"] = 0.05
    assert minimize(problem, algorithm=hopping, seeds=2, max_evals=2000).best.f < 1e-4
    with pytest.raises(ValueError, match="different members"):
        study()


# Checkpoints


def test_an_edit_far_from_all_stored_points_is_refused(corner, quick, tmp_path):
    def solve(dip):
        problem = corner(objective=lambda x, p: jnp.sum((x - p) ** 2) - dip * (x[0] < -3.9999))
        return quick(problem, checkpoint=tmp_path / "job")

    solve(1.0)
    with pytest.raises(ValueError, match="different functions"):
        solve(50.0)


@pytest.mark.parametrize(("noise", "budget"), [(0, 200), (0.01, 2400)])
def test_a_simulator_whose_input_file_has_changed_is_refused(tmp_path, noise, budget):
    deck, path, rng = tmp_path / "deck.txt", tmp_path / "job", np.random.default_rng(0)

    def simulate(x):
        return np.sum((x - float(deck.read_text())) ** 2) + rng.normal(0, noise)

    def solve():
        problem = Problem.black_box(simulate, [-4, -4], 4, noisy=noise > 0)
        return minimize(problem, max_evals=budget, checkpoint=path).best.f

    deck.write_text("1")
    assert solve() == solve()
    stored = path.read_bytes()
    deck.write_text("3")
    with pytest.raises(ValueError, match="different functions"):
        solve()
    assert path.read_bytes() == stored


# JAX's own settings


def test_data_on_a_device_and_a_mesh_around_the_call(nearest):
    data = jax.device_put(jnp.full(700, -1.5), jax.devices()[0])
    with jax.set_mesh(jax.make_mesh((1,), ("rows",))):
        x = nearest(lambda x, _: jnp.mean((x[0] - data) ** 2) + x[1] ** 2)
    assert x == pytest.approx([-1.5, 0], abs=0.02)


def test_a_cache_in_a_bucket_makes_no_local_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "_users_folder", lambda: tmp_path / "home")
    monkeypatch.setenv("UMOEA_CACHE_DIR", "gs://bucket/programs")
    assert cache.folder() == tmp_path / "home" / "programs"
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_traces_that_differ_in_any_detail_have_other_descriptions_though_their_lowering_is_remembered():
    functions = [
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x[0] * 0.0,
        lambda x: x[0] * -0.0,
        lambda x: x[0] ** 2,
        lambda x: x[0] ** 3,
        lambda x: jnp.where(x[0] > 0, 1.0, 2.0),
        lambda x: jnp.where(x[0] > 0, 2.0, 1.0),
        jax.jit(lambda x: x[0] + 1),
        jax.jit(lambda x: x[0] + 2),
    ]
    first, again = ([Trace.of(f, jnp.ones(2)).description for f in functions] for _ in range(2))
    assert first == again and len(set(first)) == len(functions)
