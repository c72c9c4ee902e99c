"""The package imports its names on first use, and nobody can tell but by the wait."""

import ast
import importlib
from pathlib import Path

import pytest

import umoea_jax


def test_type_checkers_and_python_see_the_same_names():
    tree = ast.parse(Path(umoea_jax.__file__).read_text(encoding="utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If))
    declared = {alias.name: node.module for node in block.body for alias in node.names}
    assert sorted(declared) == sorted(umoea_jax.__all__)
    for name, module in declared.items():
        assert getattr(umoea_jax, name) is getattr(importlib.import_module(module), name)
    with pytest.raises(AttributeError, match="minimise"):
        umoea_jax.minimise  # noqa: B018


def test_help_and_completion_do_not_import_jax(start_python):
    process = start_python("""
        import sys, typer, umoea_jax
        from umoea_jax.cli import app, main

        def paths(command, path=()):
            yield path
            for name, child in getattr(command, "commands", {}).items():
                yield from paths(child, (*path, name))

        assert set(umoea_jax.__all__) <= set(dir(umoea_jax))
        for words in [[], ["--version"], *([*path, "--help"] for path in paths(typer.main.get_command(app)))]:
            assert main(words) == 0, words
        assert not {"jax", "scipy", "numpy"} & sys.modules.keys()
    """)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert "Usage: umoea study sweep" in output
