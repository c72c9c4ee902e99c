"""`argmin` against closed forms. Cases share one problem through `args`, so that they share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from umoea_jax import Problem, argmin, minimize, paper
from umoea_jax.members import DE

KEY = jax.random.key(0)
QUICK = {"algorithm": paper(members=[DE()], batch_size=30), "max_evals": 9000}  # compiles fastest


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def functions(v, args):
    """A weighted distance to a centre, with a disc, two half-planes and an equality, and optional vices."""
    (x, y, z), p, s = v / args["settings"]["unit"], args["data"], args["settings"]
    f = jnp.sum(s["weights"] * (jnp.array([x, y, z]) - p["centre"]) ** 2) + dot(s["tilt"], x, y)
    f += s["kink"] * jnp.maximum(x - y, y - x) + s["hinge"] * jnp.maximum(x, 0) ** 2
    f += s["quartic"] * ((x - y) ** 4 - p["centre"][0] * (x - y)) + s["trough"] * (x + y) ** 2
    f += s["ring"] * (x**2 + y**2 - 1) ** 2 + jnp.where(x > p["centre"][1], s["step"], 0)
    g = [x**2 + y**2 - p["radius"] ** 2, *(dot(s["normals"], x, y) - dot(s["mix"], *p["limits"]))]
    return s["f"] * f + s["offset"], s["c"] * jnp.array(g), s["c"][0] * (z - p["level"] - s["slant"] * x)


def dot(weights, first, second):
    return weights[..., 0] * first + weights[..., 1] * second


DATA = {
    "centre": [1, 2, 0],
    "radius": 20,
    "limits": [30, 40],
    "level": 0.5,
    "lower": [-5] * 3,
    "upper": [5] * 3,
}
SETTINGS = {"unit": [1] * 3, "weights": [1] * 3, "tilt": [0, 0], "normals": np.eye(2), "mix": np.eye(2)}
SETTINGS |= {"f": 1, "c": [1] * 3} | dict.fromkeys(
    ["offset", "slant", "kink", "hinge", "quartic", "trough", "ring", "step"], 0
)


def with_info(data, settings):
    bounds = (data[name] * settings["unit"] for name in ("lower", "upper"))
    args = {"data": data, "settings": settings}
    x, info = argmin(Problem(functions, *bounds, args=args), max_evals=20_000, full_output=True)
    return x / settings["unit"], info


def optimum(data, settings):
    return with_info(data, settings)[0]


def case(**changes):
    assert set(changes) <= {*DATA, *SETTINGS}
    return [{k: jnp.array(changes.get(k, v), float) for k, v in part.items()} for part in (DATA, SETTINGS)]


def free(p):
    return jnp.append(p["centre"][:2], p["level"])


def on_disc(p):
    return jnp.append(p["radius"] * p["centre"][:2] / jnp.linalg.norm(p["centre"][:2]), p["level"])


def on_slant(p):
    x = (p["centre"][0] + 2 * (p["centre"][2] - p["level"])) / 5
    return jnp.array([x, p["centre"][1], p["level"] + 2 * x])


def on_kink(p):
    return free(p).at[:2].set(p["centre"][:2].mean())


def on_disc_and_bound(p):
    return jnp.array([p["upper"][0], jnp.sqrt(p["radius"] ** 2 - p["upper"][0] ** 2), p["level"]])


def on_limit(p):
    return free(p).at[0].set(p["limits"][0])


def on_limits(p):
    return jnp.append(p["limits"], p["level"])


def on_disc_and_limit(p):
    return on_limits(p).at[0].set(jnp.sqrt(p["radius"] ** 2 - p["limits"][1] ** 2))


def at(name, index):
    return lambda p: free(p).at[0].set(p[name][index])


LINEAR = {"weights": [0, 0, 0], "tilt": [-3, -4]}
SMOOTH = {
    "inactive": ({}, free),
    "at the origin": ({"centre": [0, 0, 0], "level": 0}, free),
    "disc": ({"radius": 1.5}, on_disc),
    "equality": ({"slant": 2}, on_slant),
    "bounds": ({"centre": [-7, 9, 0]}, lambda p: jnp.array([p["lower"][0], p["upper"][1], p["level"]])),
    "disc and bound": ({"centre": [4, 2, 0], "radius": 2, "upper": [1, 5, 5]}, on_disc_and_bound),
    "vertex": (LINEAR | {"limits": [1, 2]}, on_limits),
    "linear on disc": (
        LINEAR | {"radius": 2},
        lambda p: jnp.array([0.6 * p["radius"], 0.8 * p["radius"], p["level"]]),
    ),
    "barely active": ({"limits": [1 - 1e-7, 40]}, on_limit),
    "barely inactive": ({"limits": [1 + 1e-7, 40]}, free),
    "repeated constraint": (
        {"limits": [0.5, 0], "normals": [[1, 0], [3, 0]], "mix": [[1, 0], [3, 0]]},
        on_limit,
    ),
    "odd units": ({"radius": 1.5, "unit": [1e-6, 1e5, 1e2], "f": 1e-9, "c": [1e4, 1e-7, 1]}, on_disc),
    "large offset": ({"radius": 1.5, "f": 1e6, "offset": 1e12}, on_disc),
    "wide box": ({"radius": 1.5, "lower": [-1e4, -5, -1e3], "upper": [1e4, 5, 1e3]}, on_disc),
    "kink": ({"kink": 4}, on_kink),
    "kink with a zero gradient": ({"kink": 4, "centre": [1, 1, 0]}, on_kink),
    "kink and disc": ({"kink": 4, "radius": 1}, lambda p: free(p).at[:2].set(p["radius"] / 2**0.5)),
    "kink in odd units": ({"kink": 4, "unit": [1e-6, 1e5, 1e2], "f": 1e-9}, on_kink),
    "ill conditioned": ({"weights": [1e-5, 1e4, 1]}, free),
}
TWO_SIDED = {
    "weakly active constraint": ({"limits": [1, 40]}, [free, on_limit]),
    "weakly active disc": ({"centre": [0.6, 0.8, 0], "radius": 1}, [free, on_disc]),
    "weakly active bound": ({"upper": [1, 5, 5]}, [free, at("upper", 0)]),
    "weakly active bound at zero": ({"centre": [0, 2, 0], "lower": [0, -5, -5]}, [free, at("lower", 0)]),
    "two limits that meet": (
        {"limits": [0.5, 0.5], "normals": [[1, 0], [1, 0]]},
        [on_limit, at("limits", 1)],
    ),
    "limit that meets a bound": ({"limits": [0.5, 40], "upper": [0.5, 5, 5]}, [on_limit, at("upper", 0)]),
    # The disc's normal lies between the limits', and f's between the disc's and the second limit's.
    "three through a vertex": (
        LINEAR | {"tilt": [-1, -4], "limits": [3, 4], "radius": 5},
        [on_limits, on_disc_and_limit],
    ),
    "jump in curvature": (
        {"hinge": 1, "centre": [0, 2, 0]},
        [free, lambda p: free(p) * np.array([0.5, 1, 1])],
    ),
    "kink that only just holds": ({"kink": 1}, [on_kink, lambda p: free(p) + np.array([0.5, -0.5, 0])]),
    "unused variable": ({"weights": [1, 0, 1]}, [lambda p: free(p) * np.array([1, 0, 1])]),
}
WITHOUT_DERIVATIVE = {
    "step": ({"step": 9, "centre": [3, 2, 0]}, [2, 2]),
    "quartic floor": ({"weights": [0, 0, 1], "centre": [0, 0, 0], "quartic": 1, "trough": 1}, [0, 0]),
    "straight valley": ({"weights": [0, 0, 1], "trough": 1}, None),
    "curved valley": ({"weights": [0, 0, 1], "ring": 1}, None),
    "flat edge": (LINEAR | {"normals": [[3, 4], [0, 1]], "limits": [1, 40]}, None),
}


def both_modes(arguments, differentiable):
    found = [mode(with_info, has_aux=True)(*arguments) for mode in (jax.jacfwd, jax.jacrev)]
    assert [info.differentiable for _, info in found] == [differentiable] * 2
    return [derivative for derivative, _ in found]


def assert_close(actual, expected, tolerance):
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=tolerance, equal_nan=False), actual, expected)


@pytest.mark.parametrize("name", SMOOTH)
def test_value_and_derivatives_match_the_closed_form(name):
    changes, closed_form = SMOOTH[name]
    arguments = case(**changes)
    assert_close(optimum(*arguments), closed_form(arguments[0]), 1e-10)
    assert_close(both_modes(arguments, True), [jax.jit(jax.jacfwd(closed_form))(arguments[0])] * 2, 1e-8)


@pytest.mark.parametrize("name", TWO_SIDED)
def test_where_the_sides_differ_the_derivative_is_one_of_theirs_and_says_so(name):
    changes, sides = TWO_SIDED[name]
    arguments = case(**changes)
    expected = [ravel_pytree(jax.jacfwd(side)(arguments[0]))[0] for side in sides]
    for found in both_modes(arguments, False):
        assert any(np.allclose(ravel_pytree(found)[0], side, atol=1e-6) for side in expected)


@pytest.mark.parametrize("name", WITHOUT_DERIVATIVE)
def test_where_there_is_no_derivative_it_is_zero_beside_its_flag_and_the_point_is_still_given(name):
    changes, expected = WITHOUT_DERIVATIVE[name]
    arguments = case(**changes)
    assert not ravel_pytree(both_modes(arguments, False))[0].any()
    x = optimum(*arguments)
    assert x[2] == pytest.approx(0.5, abs=1.01e-4)
    if expected:
        assert_allclose(x[:2], expected, atol=0.02)


@pytest.mark.parametrize("changes", [{"limits": [-6, 40]}, {"level": 7}, {"offset": np.nan}])
def test_with_no_feasible_point_x_is_nan_and_its_derivative_zero(changes):
    arguments = case(**changes)
    x, info = with_info(*arguments)
    assert np.isnan(ravel_pytree((x, info.f, info.multipliers))[0]).all() and not info.feasible
    assert not ravel_pytree(both_modes(arguments, False))[0].any()


def test_f_and_the_multipliers_have_derivatives_too():
    def found(data):
        info = with_info(data, case()[1])[1]
        return jnp.array(
            [info.f, info.multipliers.ineq[1], info.multipliers.eq[0], info.multipliers.upper[1]]
        )

    def closed_form(p):
        gaps = jnp.array([p["limits"][0], p["upper"][1], p["level"]]) - p["centre"]
        return jnp.array([gaps @ gaps, -2 * gaps[0], -2 * gaps[2], -2 * gaps[1]])

    data, _ = case(limits=[0.5, 40], upper=[5, 1, 5])
    assert_close(found(data), closed_form(data), 1e-9)
    assert_close(jax.jacrev(found)(data), jax.jacrev(closed_form)(data), 1e-9)


@pytest.mark.slow
def test_second_derivatives():
    data, settings = case(radius=1.5)

    def of_centre(function):
        return jax.hessian(lambda centre: function(data | {"centre": centre}))(data["centre"])

    assert_close(of_centre(lambda p: optimum(p, settings)), of_centre(on_disc), 1e-8)


@pytest.mark.slow
def test_jit_and_vmap_with_named_integer_and_pinned_variables_and_closed_over_values():
    def solve(args, pin, shift):
        def objective(v, args):
            weight = args["weights"][args["row"]]
            return (
                (v["x"] - weight * v["n"] - v["pin"] ** 2 - shift) ** 2
                + (v["n"] - 2.2) ** 2
                + v["root"] ** 0.5
            )

        lower, upper = {"x": -20, "n": 0, "pin": pin, "root": 0}, {"x": 20, "n": 5, "pin": pin, "root": 1}
        problem = Problem(objective, lower, upper, args=args | {"label": "text"}, integer={"n": True})
        x = argmin(problem, KEY, **QUICK)
        return x["x"] + x["n"] + x["root"], x

    args = {"weights": jnp.array([[0.5, 1.5]] * 3), "row": jnp.array([0, 1, 0])}
    pins, shifts = jnp.array([1.0, -2.0, 1.0]), jnp.array([0.25, 0.5, jnp.nan])
    slope = jax.grad(solve, argnums=(0, 1, 2), has_aux=True, allow_int=True)
    (by_args, by_pin, by_shift), x = jax.jit(jax.vmap(slope))(args, pins, shifts)
    nan = np.nan  # the third instance has no answer, which must not reach the others
    assert_allclose(x["x"], [2.25, 7.5, nan], atol=1e-10)
    assert_allclose([x["n"], x["root"]], [[2, 2, nan], [0, 0, nan]])
    assert_allclose(by_args["weights"], [[2, 0], [0, 2], [0, 0]], atol=1e-9)
    assert_allclose([by_pin, by_shift], [[2, -4, 0], [1, 1, 0]], atol=1e-9)


def test_float32_in_a_curved_valley():
    def solve(a):
        problem = Problem(lambda x: (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [-2, -2], [2, 2])
        return argmin(problem, KEY, **QUICK)

    with jax.enable_x64(False):
        for a, x, slope in [
            (0.7, [0.7, 0.49], [1, 1.4]),
            (0.0, [0, 0], [1, 0]),
            (-1.2, [-1.2, 1.44], [1, -2.4]),
        ]:
            found = jax.jvp(solve, (jnp.float32(a),), (jnp.float32(1),))
            assert found[0].dtype == np.float32
            assert_allclose(found, [x, slope], atol=1e-3)


def test_curves_that_only_touch_are_not_redundant():
    def solve(a, bend):
        def ineq(x):
            return jnp.array([x[0] ** 2 - x[1], bend * x[0] ** 2 - x[1]])

        x, info = argmin(
            Problem(lambda x: x[1] - a * x[0], [-1, -1], [1, 1], ineq=ineq),
            algorithm="local",
            full_output=True,
        )
        return x[0], info.differentiable

    slope = jax.jit(jax.jacfwd(solve, has_aux=True))
    assert slope(0.0, 1.0) == (pytest.approx(0.5), True)
    assert slope(0.5, 2.0) == (pytest.approx(0.25), True)
    assert not slope(0.0, 2.0)[1]


@pytest.mark.slow
def test_a_search_that_is_far_from_converged_has_no_derivative():
    def solve(a):
        # Newton's method gains only about one unit a step on this slope.
        problem = Problem(lambda x: jnp.sum(jnp.cosh(x - a)), [-300] * 8, [300] * 8)
        return argmin(problem, KEY, **QUICK | {"max_evals": 400})

    x, slope = jax.jvp(solve, (1.0,), (1.0,))
    assert np.abs(x - 1).max() > 1
    assert np.isnan(slope).all()


def test_what_cannot_work_is_refused_with_its_cause():
    def outside(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    with pytest.raises(TypeError, match="needs derivatives"):
        argmin(Problem(outside, [0], [1]), KEY)
    with pytest.raises(TypeError, match="black box"):
        argmin(Problem.black_box(np.sum, [0], [1]), KEY)
    with pytest.raises(ValueError, match="max_evals is 50"):
        argmin(Problem(jnp.sum, [0], [1]), KEY, max_evals=50)


@pytest.mark.slow
def test_a_model_that_solves_a_linear_system():
    """The least k with which u = (diag(k, 2k))⁻¹ (load, load) has Σu ≤ 1 is 1.5 × load."""

    def stretch(k, load):
        return jnp.linalg.solve(jnp.diag(jnp.array([1, 2]) * k[0]), jnp.full(2, load)).sum() - 1

    springs = Problem(lambda k, load: k[0], [0.1], [9], ineq=stretch, args=2.0)
    slope = jax.jacfwd(lambda load: argmin(springs.with_args(load), algorithm="local"))
    assert slope(2.0) == pytest.approx(1.5)


def test_an_optimum_and_its_jacobian_in_one_jit_and_with_no_constraints():
    matrix = np.random.default_rng(3).normal(size=(6, 3))

    def fit(a, b):
        return argmin(
            Problem(lambda x, d: jnp.sum((d[0] @ x - d[1]) ** 2), [-9] * 3, 9, args=(a, b)), algorithm="local"
        )

    x, slope = jax.jit(lambda a, b: (fit(a, b), jax.jacfwd(fit, 1)(a, b)))(matrix, matrix.sum(1))
    assert_allclose(x, 1, atol=1e-9)
    assert_allclose(slope, np.linalg.pinv(matrix), atol=1e-9)


@pytest.mark.slow
def test_a_vertex_stays_put_and_an_infeasible_instance_can_be_masked():
    def project(c, total):
        problem = Problem(
            lambda x, a: jnp.sum((x - a[0]) ** 2), [0, 0], 1, eq=lambda x, a: x.sum() - a[1], args=(c, total)
        )
        return argmin(problem, KEY, **QUICK)

    def loss(c):
        x = jax.vmap(project, (None, 0))(c, jnp.array([1.0, 3.0]))
        return jnp.where(jnp.isnan(x), 0, x)[:, 0].sum()

    slope = jax.jit(jax.grad(loss))
    assert_allclose(slope(jnp.array([0.6, 0.2])), [0.5, -0.5], atol=1e-9)
    assert_allclose(slope(jnp.array([2.0, -1.0])), 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_bilevel_problem_raises_no_warning():
    def follower(price):
        problem = Problem(lambda y, price: (y[0] - 2 + price) ** 2, [0], [5], args=price)
        return argmin(problem, algorithm="local", max_evals=300)[0]

    leader = Problem(lambda x: x[0] * follower(x[0]), [0], [1.9], maximize=True)
    best = minimize(leader, algorithm=QUICK["algorithm"], seeds=1, max_evals=300).best
    assert best.f == pytest.approx(1, abs=1e-3)


def on_simplex(objective, args, total=1.0, **options):
    problem = Problem(objective, np.zeros(4), 1, eq=lambda w, _: w.sum() - total, args=args)
    return argmin(problem, algorithm="local", full_output=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_projection_onto_the_simplex_has_its_derivative_at_degenerate_vertices_too(x64):
    """It is max(p − τ, 0), whose Jacobian on its support S is I − 1/|S| (Martins and Astudillo, 2016)."""
    points = np.random.default_rng(0).normal(size=(60, 4)) * np.linspace(0.2, 3, 60)[:, None]
    ordered = -np.sort(-points)
    expected = np.maximum(points - ((ordered.cumsum(1) - 1) / np.arange(1, 5)).max(1, keepdims=True), 0)
    support = 1.0 * (expected > 0)
    jacobians = [np.diag(s) - np.outer(s, s) / s.sum() for s in support]
    assert (support.sum(1) == 1).sum() > 10

    def project(p):
        w, info = on_simplex(lambda w, p: (w - p) @ (w - p), p)
        return w, (w, info.differentiable)

    with jax.enable_x64(x64):
        found, (w, differentiable) = jax.jit(jax.vmap(jax.jacrev(project, has_aux=True)))(points)
    assert_allclose(w, expected, atol=1e-12 if x64 else 5e-5)
    assert min(np.mean((w == 0) == (expected == 0)), differentiable.mean()) >= (1 if x64 else 0.95)
    assert_allclose(found, jacobians, atol=1e-10 if x64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_softmax_by_entropy_has_its_derivative_beside_the_bound_where_it_is_undefined(x64):
    logits = np.random.default_rng(0).normal(size=(40, 4)) * np.linspace(0.2, 25, 40)[:, None]

    def softmax(logits):
        return on_simplex(lambda w, logits: w @ (jnp.log(w) - logits), logits)[0]

    with jax.enable_x64(x64):
        found, expected = (
            jax.jit(jax.vmap(lambda a, f=f: (f(a), jax.jacrev(f)(a))))(logits)
            for f in (softmax, jax.nn.softmax)
        )
    assert_close(found, expected, 1e-8 if x64 else 1e-4)


@pytest.mark.slow
def test_bad_instances_leave_the_gradient_of_shared_weights_to_the_others():
    features = np.array([[0.3, 0.1, 0.2, 0.25]] * 4)
    totals = np.array([1, 9, 1, 1.0])
    noise = np.array([0, 0, np.nan, 0])
    starts = np.array([[0.25] * 4] * 3 + [[np.nan] * 4])

    def loss(weights):
        def layer(feature, total, noise, x0):
            return on_simplex(lambda w, p: jnp.sum((w - p * feature - noise) ** 2), weights, total, x0=x0)

        w, info = jax.vmap(layer)(features, totals, noise, starts)
        return jnp.sum(w**2), info.feasible

    found, feasible = jax.jit(jax.grad(loss, has_aux=True))(jnp.ones(4))
    w = features[0] + (1 - features[0].sum()) / 4
    assert feasible.tolist() == [True, False, False, True]
    assert_allclose(found, 2 * 2 * (w - w.mean()) * features[0], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["least squares", "quadratic"])
def test_in_float32_a_finite_derivative_is_never_far_off(form):
    rng = np.random.default_rng(0)
    conditions = np.repeat(10.0 ** np.arange(1, 8), 5)
    turns = np.linalg.qr(rng.normal(size=(2, len(conditions), 5, 5)))[0]
    left = turns[0] if form == "least squares" else turns[1].transpose(0, 2, 1)
    matrices = (left * (conditions[:, None] ** -np.linspace(0, 1, 5))[:, None] @ turns[1]).astype(np.float32)
    targets = np.einsum("nij,nj->ni", matrices, rng.uniform(-1, 1, (len(conditions), 5))).astype(np.float32)

    def solve(b, a):
        def objective(x, b):
            return jnp.sum((a @ x - b) ** 2) if form == "least squares" else x @ a @ x / 2 - b @ x

        return argmin(Problem(objective, np.full(5, -9), 9, args=b), algorithm="local")

    with jax.enable_x64(False):
        found = np.array(jax.jit(jax.vmap(jax.jacrev(solve)))(targets, matrices))
    matrices = matrices.astype(float)
    expected = np.linalg.inv(
        matrices if form == "least squares" else (matrices + matrices.transpose(0, 2, 1)) / 2
    )
    errors = abs(found - expected).max((1, 2)) / abs(expected).max((1, 2))
    assert (errors[conditions <= 1000] < 1e-3).all()
    assert not (errors > 0.01).any()
