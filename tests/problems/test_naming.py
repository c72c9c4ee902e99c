"""Labels, and the names and order that a user gave: they reach the model, the printout and the file."""

import pickle
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from umoea_jax import Optimizer, Problem, Result, minimize, minimize_batch

KINDS = [Problem, Problem.black_box]
# Density, strength and price
MATERIALS = {
    "alu": (2.7, 150, 2.2),
    "titanium": (4.5, 800, 20),
    "steel": (7.8, 250, 1),
    "brass": (8.5, 200, 5),
}
GAINS = {"radio": 3.0, "print": 4.0, "web": 12.0}
SPENDING = {"radio": 4.5, "print": 8, "web": 72}  # in proportion to the squares of the gains


def through_a_file(result, tmp_path):
    result.save(tmp_path / "result")
    loaded = Result.load(tmp_path / "result")
    assert (str(loaded), loaded.table(), loaded.optima()) == (str(result), result.table(), result.optima())
    return loaded


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_cheapest_bar_is_of_steel(kind, tmp_path):
    def bar(x):
        table = jnp.array(list(MATERIALS.values())) if kind is Problem else MATERIALS
        density, strength, price = table[x["material"]]
        return density * price * x["A"], 1000 / x["A"] - strength, None

    problem = kind(bar, {"A": 0.1}, {"A": 20}, choices={"material": list(MATERIALS)})
    result = minimize(problem, seeds=2, max_evals=2000, x0={"A": 5, "material": "brass"})
    for seen in (result, through_a_file(result, tmp_path)):
        assert seen.best.x == {"A": pytest.approx(4), "material": "steel"}
        assert seen.f == pytest.approx([31.2] * 2)
        assert list(seen.x["material"]) == seen.table()["material"] == ["steel"] * 2
        assert seen.optima()["material"][0] == "steel"
        assert "material = steel" in str(seen)
        assert "bound" not in str(seen)
    assert problem.evaluate(result.best.x)[0] == pytest.approx(31.2)
    with pytest.raises(ValueError, match="x0 has material = 'wood'; its labels are 'alu', "):
        minimize(problem, x0={"A": 5, "material": "wood"})


@pytest.mark.slow
@pytest.mark.parametrize("best", ["a", "f"])
def test_no_label_is_nearer_to_the_best_than_another(best):
    labels = list("abcdefghijkl")
    seen = Counter()

    def cost(x):
        seen.update(x["label"].tolist())
        return (x["label"] != best) + np.sin(40 * x["y"]) / 10

    problem = Problem.black_box(cost, {"y": 0}, 1, choices={"label": labels}, vectorized=True)
    assert minimize(problem, max_evals=6000, gradients="off").best.x["label"] == best
    others = np.array([seen[label] for label in labels if label != best])
    assert seen[best] > others.sum()
    assert others.max() < 1.6 * others.min()


def test_labels_can_be_all_that_there_is_or_part_of_an_array():
    optimizer = Optimizer(None, None, choices={"b": ["=1+1", "007"], "a": ["on\x1b"]}, algorithm="paper")
    points = optimizer.ask()
    assert list(points) == ["b", "a"]
    optimizer.tell(1.0 * (points["b"] != "=1+1"))
    assert optimizer.result().table().to_csv().endswith(",'=1+1,on\x1b\r\n")
    assert "b = =1+1, a = on\\x1b" in str(optimizer.result())
    mixed = Problem.black_box(lambda x: len(x[0]) * x[1], [None, 0], [None, 5], choices={0: ["a", "bcd"]})
    assert mixed.evaluate(["bcd", 2])[0] == 6


@pytest.mark.parametrize("labels", [["a", "a"], ["a", 1], "ab", {"a", "b"}])
def test_bad_labels_are_named(labels):
    with pytest.raises(ValueError, match="of 'kind' must be a list"):
        Problem(np.sum, {"y": 0}, 1, choices={"kind": labels})


def test_a_dict_arrives_in_the_users_order(tmp_path):
    def revenue(x, gains):
        return sum(gain * jnp.sqrt(spent) for gain, spent in zip(gains.values(), x.values(), strict=True))

    budget = {"budget": lambda x, _: sum(x.values()) - 84.5}
    problem = Problem(revenue, dict.fromkeys(GAINS, 0), 100, ineq=budget, args=GAINS, maximize=True)
    result = minimize(problem, seeds=2, max_evals=3000)
    twice = {name: np.array([gain, 2 * gain]) for name, gain in GAINS.items()}
    batch = minimize_batch(problem.with_args(None), twice, seeds=2, max_evals=3000)
    for seen in (result, through_a_file(result, tmp_path), *batch):
        assert list(seen.best.x) == list(seen.x) == list(seen.table().columns[-3:]) == list(GAINS)
        assert seen.best.x == pytest.approx(SPENDING, abs=1e-4)
        assert "active   budget" in str(seen)
    # Flat vectors keep the sorted order that they were released with.
    np.testing.assert_allclose(result.best.history.x[-1], [8, 4.5, 72], atol=1e-4)
    assert minimize(problem, x0=result, max_evals=3000).history.f[0, 0] == pytest.approx(result.f[0])


def test_dicts_at_any_depth_keep_their_order():
    seen = []
    lower = {"z": [{"b": 1, "a": 2}], "y": {"d": 3, "c": 4}}
    problem = Problem.black_box(lambda x: seen.append(x) or 0, lower, 9)
    problem.evaluate(jax.tree.map(float, lower))
    assert (
        repr(seen[0]).replace("np.float64", "")
        == "{'z': [{'b': (1.0), 'a': (2.0)}], 'y': {'d': (3.0), 'c': (4.0)}}"
    )


def test_pandas_labels_are_kept(tmp_path):
    gains = pd.Series(GAINS)
    upper = pd.Series({"web": 100, "radio": 50, "print": 60})
    problem = Problem(
        lambda x: gains.to_numpy() @ jnp.sqrt(x),
        0 * gains,
        upper,
        ineq=lambda x: x.sum() - 84.5,
        maximize=True,
    )
    assert problem.upper.tolist() == [50, 60, 100]
    result = minimize(problem, seeds=2, max_evals=3000, x0=upper / 10)
    for seen in (result, through_a_file(result, tmp_path)):
        assert {name: seen.best.x[name] for name in GAINS} == pytest.approx(SPENDING, abs=1e-4)
        assert seen.x["web"].tolist() == seen.x[:, 2].tolist() == seen.table().to_pandas()["web"].tolist()
        assert "radio = 4.5" in str(seen) or "radio = 4.49" in str(seen)
    with pytest.raises(ValueError, match=r"same pandas labels.*'print'"):
        Problem(np.sum, 0 * gains, upper.rename({"print": "tv"}))


def test_pandas_labels_name_choices_integers_and_cells():
    frame = pd.DataFrame(1.0, ["north", "south"], ["may", "june"])
    stock = pd.Series({"b": 5, "a": 5})
    integer = {"stock": pd.Series({"a": True, "b": False})}
    problem = Problem(
        np.sum, 0, {"ship": frame, "stock": stock}, integer=integer, choices={"stock[b]": [1, 2]}
    )
    assert problem.variables.names[1::2] == ["ship[north, june]", "ship[south, june]", "stock[a]"]
    assert (problem.variables.integer, problem.variables.choices) == ((5,), ((4, (1, 2)),))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("ineq", "name"),
    [
        (lambda x, _: {"stress": x.sum() + 9}, "stress"),
        ({"stress": lambda x, _: x.sum() + 9}, "stress"),
        ({"beam": lambda x, _: {"root": x.sum() + 9}}, "beam.root"),
        ([lambda x, _: x.sum() + 9], "g[0]"),
    ],
)
def test_a_constraint_is_printed_by_its_name(corner, quick, tmp_path, kind, ineq, name):
    for _ in range(2):  # the second time, from the checkpoint alone
        result = quick(corner(kind=kind, ineq=ineq), seeds=1, checkpoint=tmp_path / "checkpoint")
        assert f"violated inequality {name} = " in str(through_a_file(result, tmp_path))


def test_the_entries_of_a_named_array_are_numbered():
    ineq = [lambda x: x[0], lambda x: {"z": x, "a": [x[0], x[1]]}]
    problem = Problem.black_box(np.sum, [0, 0], 1, ineq=ineq, eq=lambda x: pd.Series(x, ["mass", "heat"]))
    problem.evaluate([0, 0])
    assert problem.constraint_names.ineq == ("", "z[0]", "z[1]", "a[0]", "a[1]")
    assert problem.constraint_names.eq == ("mass", "heat")


@pytest.mark.parametrize("kind", KINDS)
def test_a_named_constraint_keeps_its_shape(kind, tmp_path):
    limits = np.array([[9.0, 9], [9, 9], [9, 0.5]])

    def ineq(x):
        return {
            "stress": x - limits,
            "one": x[:1] - 9,
            "span": {"left": -9 - x[0], "right": [x[0] - 7, x[1] - 8]},
        }

    problem = kind(lambda x: ((x - 2) ** 2).sum(), [-4, -4], 4, ineq=[lambda x: x[0] - 6, ineq])
    result = minimize(problem, seeds=2, max_evals=2400)
    for seen in (result, through_a_file(result, tmp_path), pickle.loads(pickle.dumps(result))):
        g = seen.best.g
        np.testing.assert_allclose(g["stress"], [2, 0.5] - limits, atol=1e-6)
        assert (g["one"].shape, g["span.left"].shape, g["span"]["right"].shape) == ((1,), (), (2,))
        assert (g.shape, g[6], seen.g["stress"].shape) == ((11,), g["stress"][2, 1], (2, 3, 2))
        assert str(seen).endswith("active   stress[2, 1]")
        table = seen.constraints()
        assert table.columns == ("name", "value", "active", "multiplier")
        assert (table["name"][:2], table["value"]) == (["g[0]", "stress[0, 0]"], g.tolist())
        assert np.flatnonzero(table["active"]).tolist() == [6]
        assert table["multiplier"][6] == (pytest.approx(3) if kind is Problem else None)
        if kind is Problem:
            np.testing.assert_allclose(seen.best.multipliers.ineq["stress"], 3 * (limits < 1), atol=1e-6)
    with pytest.raises(KeyError, match=r"'strain'.*'stress'"):
        result.best.g["strain"]
