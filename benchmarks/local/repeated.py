"""Jobs that solve again and again: a controller's ticks, a layer's training steps, and an image's pixels."""

import importlib
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from local import peers
from umoea_jax import Problem, argmin, minimize, minimize_batch, run

KEY = jax.random.key(0)
TICKS = 15
TRAINING_STEPS = 50


def timed(function, *arguments):
    start = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - start


def steering():
    workloads = importlib.import_module("workloads")
    model, lower, upper, state = workloads.steering()
    problem = Problem(model, lower, upper, args=state)

    def by_minimize(state, x0):
        best = minimize(problem.with_args(state), algorithm="local", x0=x0).best
        return best.x, best.f

    reference = peers.slsqp(model, lower, upper)
    solvers = {
        "SLSQP": reference,
        "jit(run)": jax.jit(
            lambda state, x0: run(problem.with_args(state), KEY, algorithm="local", x0=x0)[:2]
        ),
        "minimize": by_minimize,
        "slsqp-jax": peers.slsqp_jax(model, lower, upper, state),
        "IPOPT": _steering_by_ipopt(model, lower, upper, state),
    }
    x, _ = reference(state, np.linspace([0, -0.5, 0, 1, 0], [8, 1, 0, 1, 0], len(lower)))
    firsts = {name: timed(solve, state, x)[1] for name, solve in solvers.items()}
    rows = {name: [] for name in solvers}
    for _ in range(TICKS):
        state, guess = x[0, :3], workloads.shifted(x)
        x, best = reference(state, guess)
        for name, solve in solvers.items():
            (end, f, *_), seconds = timed(solve, state, guess)
            _, g, h = model(end, state)
            rows[name].append(
                (max(g.max(), abs(h).max()) <= 1e-6 and f <= best + 1e-5 * max(1, best), seconds)
            )
    unit = np.median(rows["SLSQP"], 0)[1]
    print(f"steering: {TICKS} re-solves; SLSQP's median is {1e3 * unit:.1f} ms")
    for name, own in rows.items():
        good, seconds = np.transpose(own)
        ratio = np.median(seconds) / unit
        print(
            f"  {name:10} {good.sum():2.0f} as good, {ratio:.2f}× the time; first call {firsts[name]:.1f} s"
        )


def _steering_by_ipopt(model, lower, upper, state):
    """CasADi cannot read JAX, so the model is stated again, and checked against the first."""
    import casadi

    symbols, start = casadi.SX.sym("x", lower.size), casadi.SX.sym("start", 3)
    f, g, h = 0, [], []
    before = casadi.vertsplit(start)
    for row in casadi.vertsplit(symbols, 5):
        east, north, heading, speed, turn = casadi.vertsplit(row)
        f += 0.25 * ((east - 8) ** 2 + north**2) + 0.025 * (speed**2 + turn**2)
        g += [r**2 - (east - a) ** 2 - (north - b) ** 2 for a, b, r in ((2.5, 0.15, 0.8), (5.5, -0.3, 0.9))]
        rates = speed * casadi.cos(before[2]), speed * casadi.sin(before[2]), turn
        h += [
            now - then - 0.25 * rate
            for now, then, rate in zip((east, north, heading), before, rates, strict=True)
        ]
        before = east, north, heading
    anywhere = np.random.default_rng(0).uniform(lower, upper)
    stated = casadi.Function("values", [symbols, start], [casadi.vertcat(f, *g, *h)])(anywhere.ravel(), state)
    np.testing.assert_allclose(stated.full().ravel(), np.hstack(model(anywhere, state)))
    return peers.ipopt(symbols, f, g, h, lower, upper, start)


def portfolio(options=None):
    """For the release's figures, call it there with `{"max_evals": 1000}`."""
    model, lower, upper, predicted = importlib.import_module("workloads").portfolio()
    realised = predicted[::-1]

    def weights(returns):
        return argmin(Problem(model, lower, upper, args=returns), KEY, **options or {"algorithm": "local"})

    step = jax.jit(jax.grad(lambda returns: -jnp.sum(jax.vmap(weights)(returns) * realised)))
    _, compiling = timed(step, predicted)
    rows = []
    for _ in range(TRAINING_STEPS):
        gradient, seconds = timed(step, predicted)
        predicted = predicted - 0.1 * np.nan_to_num(gradient)
        rows.append((np.isnan(gradient).any(), seconds))
    spoiled, seconds = np.transpose(rows)
    print(
        f"portfolio: compiles in {compiling:.1f} s; a step takes {1e3 * np.median(seconds):.1f} ms; "
        f"{spoiled.sum():.0f} of {TRAINING_STEPS} have a NaN"
    )


def decays():
    import optimistix

    model, lower, upper, readings = importlib.import_module("workloads").decays()
    times, start = np.linspace(0, 6, readings.shape[1]), np.array([2, 1, 0.5])

    def residuals(x, y, xp=np):
        return x[0] * xp.exp(-x[1] * times) + x[2] - y

    def by_scipy():
        return [
            2 * optimize.least_squares(residuals, start, bounds=(lower, upper), args=(y,)).cost
            for y in readings
        ]

    def by_minimize_batch():
        problem = Problem(model, lower, upper, args=readings[0])
        return [result.f[0] for result in minimize_batch(problem, readings, algorithm="local", x0=start)]

    def by_optimistix(y):
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        x = optimistix.least_squares(
            partial(residuals, xp=jnp), solver, jnp.asarray(start), y, throw=False
        ).value
        return model(x, y)[0]

    best, unit = timed(by_scipy)
    print(f"decays: {len(readings):,} fits; a loop of least_squares takes {unit:.1f} s")
    solvers = {
        "minimize_batch": by_minimize_batch,
        "Optimistix, without the bounds": partial(jax.jit(jax.vmap(by_optimistix)), readings),
    }
    for name, solve in solvers.items():
        _, first = timed(solve)
        f, seconds = timed(solve)
        good = np.mean(np.array(f) <= np.array(best) * (1 + 1e-5))
        print(f"  {name}: {good:.1%} as good, {seconds / unit:.3f}× the time; first call {first:.1f} s")
