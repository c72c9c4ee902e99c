"""The benchmarks take too long to run here, but a name that moves must not break them unseen."""

import ast
import importlib
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = sorted(FOLDER.rglob("*.py"))
OURS = {"umoea_jax", "problems_jax", *(path.stem for path in FOLDER.iterdir())}


def imported(name):
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name.partition(".")[0] in OURS:
            raise
        pytest.skip(f"{error.name} comes with the extra [bench]")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: str(script.relative_to(FOLDER)))
def test_what_it_imports_of_ours_is_there(script, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] in OURS:
            for alias in node.names:
                assert hasattr(imported(node.module), alias.name) or imported(f"{node.module}.{alias.name}")
