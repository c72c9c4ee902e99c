"""Every import points down the layers, and JAX's insides are used in two modules."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the top. Parts on one line may not import each other.
LAYERS = [
    ["cli"],
    ["studies"],
    ["api"],
    ["runtime"],
    ["evaluation"],
    ["host"],
    ["backend"],
    ["results"],
    ["sensitivity"],
    ["search"],
    ["local", "members"],
    ["ranking"],
    ["operators"],
    ["support"],
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
MODULES = sorted(ROOT.glob("umoea_jax/*/**/*.py"))
INSIDES = re.compile(r"jax\.(_src|core|extend|experimental)|jaxlib|make_jaxpr|xla_")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_package_has_one_folder_a_layer_and_no_loose_module():
    package = ROOT / "umoea_jax"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(DEPTH)
    assert {path.name for path in package.glob("*.py")} == {"__init__.py", "__main__.py"}


@pytest.mark.parametrize("part", DEPTH)
def test_imports_point_down(part):
    for path in (ROOT / "umoea_jax" / part).rglob("*.py"):
        for name in imported(path):
            package, _, rest = name.partition(".")
            other = rest.partition(".")[0]
            if package == "umoea_jax" and other != part:
                # A name of the package itself, such as `minimize`, belongs to the entry points.
                assert DEPTH.get(other, DEPTH["api"]) > DEPTH[part], f"{path} imports {name}"


def test_the_problems_know_nothing_of_the_solver():
    for path in ROOT.glob("problems_jax/**/*.py"):
        assert not [name for name in imported(path) if name.startswith("umoea_jax")], path


def test_the_insides_of_jax_are_used_in_one_module_and_an_interpreter():
    users = [path.name for path in MODULES if INSIDES.search(path.read_text(encoding="utf-8"))]
    assert users == ["replay.py", "jax_internals.py"]


def test_below_the_results_no_module_has_a_clock_a_file_or_a_thread():
    impure = {"time", "pathlib", "os", "threading", "concurrent", "subprocess", "signal"}
    pure = [path for path in MODULES if DEPTH[path.relative_to(ROOT).parts[1]] > DEPTH["results"]]
    users = [path.name for path in pure if impure & {name.partition(".")[0] for name in imported(path)}]
    assert users == ["jax_internals.py"]
