import json
import os
from functools import cache
from pathlib import Path

import pytest

from problems_jax.suites import cec2020


@cache
def _records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.fixture
def reference_values():
    """The values of the organisers' code on a problem. They lie beside the data, and are not shipped."""

    def read(suite, problem):
        root = os.environ.get("UMOEA_DATA")
        if not root or not (path := Path(root, suite, "reference_values.jsonl")).exists():
            pytest.skip(f"needs {suite}/reference_values.jsonl under UMOEA_DATA")
        return [record for record in _records(path) if record["problem"] == problem]

    return read


@pytest.fixture
def needs_data():
    """Skip the test if loading this problem would start a download."""

    def check(full_name):
        suite, name = full_name.split("/")
        has_files = suite == "cec2017" or (suite == "cec2020" and cec2020.PROBLEMS[name].tables)
        if has_files and not os.environ.get("UMOEA_DATA"):
            pytest.skip("needs the organisers' data under UMOEA_DATA")

    return check
