import json
import math
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import pytest

from problems_jax import catalogue, cec2010, published

NAMES = [f"C{number:02}" for number in range(1, 19)]
LINES = Path(__file__).with_name("cec2010_reference_values.jsonl").read_text().splitlines()
REFERENCE = [json.loads(line) for line in LINES]


@pytest.mark.parametrize("dim", [10, 30])
@pytest.mark.parametrize("name", NAMES)
def test_values_match_the_reference(name, dim):
    rows = [row for row in REFERENCE if (row["problem"], row["dim"]) == (name, dim)]
    assert len(rows) == 3
    with jax.enable_x64(True):
        results = jax.jit(jax.vmap(cec2010(name, dim).evaluate))(np.array([row["x"] for row in rows]))
    for part, result in zip("fgh", results, strict=True):
        np.testing.assert_allclose(result, [row[part] for row in rows], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    "entry",
    [e for e in catalogue() if e.name.startswith("cec2010") and e.best_known == 0],
    ids=lambda entry: entry.name,
)
def test_shift_is_a_feasible_zero_with_finite_derivatives(entry):
    constants = json.loads((files("problems_jax.suites") / "data" / "cec2010_constants.json").read_bytes())
    name = entry.name.removeprefix("cec2010/")
    # C03 alone has Rosenbrock's function on z and not on z + 1.
    x = np.array(constants[name]["shift"][:10]) + (name == "C03")
    evaluate = entry.load().evaluate
    with jax.enable_x64(True):
        (f, g, h), slopes = jax.device_get(jax.jit(lambda x: (evaluate(x), jax.jacrev(evaluate)(x)))(x))
    assert 0 <= f < 1e-24
    assert np.all(g <= 0) and np.all(np.abs(h) < 1e-12)
    assert all(np.isfinite(slope).all() for slope in slopes)


def test_published_results_cover_every_cell():
    rows = {(row.problem, row.dim, row.algorithm): row for row in published()}
    algorithms = ["UMOEAs", "eDEag", "jDEsoco"]
    assert set(rows) == {
        (name, dim, algorithm) for name in NAMES for dim in (10, 30) for algorithm in algorithms
    }
    row = rows["C08", 10, "UMOEAs"]
    assert (row.best, row.mean, row.std) == (0, 4.522781, 4.806185)
    assert math.isnan(rows["C11", 30, "eDEag"].mean)
    starred = {key for key, row in rows.items() if row.includes_infeasible}
    assert starred == {("C12", 10, "jDEsoco"), ("C12", 30, "eDEag")}
