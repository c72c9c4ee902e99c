import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import Bounds, brentq, minimize

from problems_jax import catalogue, engineering

BEST_KNOWN = {entry.name.removeprefix("engineering/"): entry.best_known for entry in catalogue()}
LITERATURE = {
    "welded_beam": 1.6702177,
    "welded_beam_classic": 1.7248523,
    "pressure_vessel": 5885.33277,
    "spring": 0.01266523,
    "speed_reducer": 2994.42447,
    "speed_reducer_classic": 2994.47107,
    "three_bar_truss": 263.895843,
    "haverly_pooling": -400,
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", LITERATURE)
def test_slsqp_finds_the_best_known_value(name):
    problem = engineering(name)
    evaluate, jacobian = jax.jit(problem.evaluate), jax.jit(jax.jacfwd(problem.evaluate))

    def part(index, factor):
        return {
            "fun": lambda x: factor * np.array(evaluate(x)[index]),
            "jac": lambda x: factor * np.array(jacobian(x)[index]),
        }

    found = []
    for start in np.random.default_rng(0).uniform(problem.lower, problem.upper, (8, problem.dim)):
        x = minimize(
            x0=start,
            **part(0, 1 / abs(LITERATURE[name])),
            method="SLSQP",
            bounds=Bounds(problem.lower, problem.upper),
            constraints=[{"type": "ineq", **part(1, -1)}, {"type": "eq", **part(2, 1)}],
            options={"ftol": 1e-15, "maxiter": 200},
        ).x
        f, g, h = evaluate(x)
        if np.all(g <= 1e-9) and np.all(np.abs(h) <= 1e-9):
            found.append(float(f))
    assert min(found) == pytest.approx(BEST_KNOWN[name], rel=1e-8)
    assert BEST_KNOWN[name] == pytest.approx(LITERATURE[name], rel=3e-7)


def test_enumeration_finds_the_best_gear_train():
    problem = engineering("gear_train")
    assert problem.variables.integer == (0, 1, 2, 3)
    pairs = np.array(list(itertools.combinations_with_replacement(range(12, 61), 2)))
    products = pairs.prod(axis=1)
    errors = (1 / 6.931 - products[:, None] / products) ** 2
    drivers, followers = np.unravel_index(errors.argmin(), errors.shape)
    f, _, _ = problem.evaluate(np.concatenate([pairs[drivers], pairs[followers]]))
    np.testing.assert_allclose([errors.min(), f], BEST_KNOWN["gear_train"], rtol=1e-9)


def test_enumeration_finds_the_best_vessel_in_sixteenths():
    problem = engineering("pressure_vessel_sixteenths")
    plates = np.arange(1, 100) / 16
    assert dict(problem.variables.choices) == {0: tuple(plates), 1: tuple(plates)}

    def length_for(radius):
        return 1296000 / (np.pi * radius**2) - 4 / 3 * radius

    # Cost rises with length, so the volume fixes it. For each pair of plates, scan the radii they can bear.
    narrowest = brentq(lambda radius: length_for(radius) - 200, 10, 200)
    designs = []
    for shell, head in itertools.product(plates, plates):
        widest = min(shell / 0.0193, head / 0.00954, 200)
        if widest >= narrowest:
            radii = np.linspace(narrowest, widest, 20)
            designs.append(
                np.column_stack(np.broadcast_arrays(shell, head, radii, length_for(radii).clip(10)))
            )
    f, g, _ = jax.jit(jax.vmap(problem.evaluate))(np.concatenate(designs))
    assert g.max() <= 1e-8
    assert float(f.min()) == pytest.approx(BEST_KNOWN["pressure_vessel_sixteenths"], rel=1e-12)
