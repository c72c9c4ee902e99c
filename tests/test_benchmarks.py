"""The benchmarks take too long to run here, but a name that moves must not break them unseen."""

import ast
import importlib
from pathlib import Path

import numpy as np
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


def test_the_gauntlet_reports_a_loss_and_not_the_scatter(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    changes = imported("gauntlet.verdicts").changes
    rng = np.random.default_rng(0)

    def figures(*means):
        return {f"suite/{i}": {"pace": rng.normal(m, 0.1, 16).tolist()} for i, m in enumerate(means)}

    release = figures(*[0.5] * 12)
    assert changes(release, figures(*[0.5] * 12)) == []
    found = {change.name: change.verdict for change in changes(release, figures(0.2, 0.8, *[0.5] * 10))}
    assert found == {"suite/0": "worse", "suite/1": "better"}
    assert "all" in [change.name for change in changes(release, figures(*[0.44] * 12))]
