"""`help()` answers: each public callable explains its arguments and its result, and the examples run."""

import doctest
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import problems_jax
import umoea_jax
from umoea_jax import members, operators, studies

ROOT = Path(__file__).parents[1]
PACKAGES = (umoea_jax, members, operators, studies, studies.plots, problems_jax)
NAMES = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
CALLABLES = {name: found for name, found in NAMES.items() if callable(found)}
CALLABLES |= {name: getattr(operators, name) for name in operators.__all__}
# Of these classes, the manual's reference lists the methods that are public.
for owner, listed in re.findall(
    r"autoclass:: [\w.]+\.(\w+)\n +:members: (.+)", (ROOT / "docs/api.rst").read_text()
):
    methods = {f"{owner}.{name}": getattr(NAMES.get(owner), name, None) for name in listed.split(", ")}
    CALLABLES |= {
        name: method for name, method in methods.items() if inspect.isroutine(method) and callable(method)
    }
CALLABLES |= {
    f"{owner.__name__}.{name}": method
    for owner in (members.Member, members.Context, members.Population, studies.Study)
    for name, method in vars(owner).items()
    if inspect.isfunction(method) and not name.startswith("_")
}
MADE_BY_US = ("Result", "Study")
ENTRY_POINTS = [
    name for name in umoea_jax.__all__ if name.islower() and name in CALLABLES and name != "operators"
]
ENTRY_POINTS += ["Problem", "Problem.black_box", "Solver", "Optimizer", "External", "benchmark", "compare"]


def test_each_argument_and_result_is_explained():
    lacking = []
    for name, found in CALLABLES.items():
        text = inspect.getdoc(found)
        if name in MADE_BY_US or name.endswith("Warning"):
            continue
        signature = inspect.signature(found)
        explained = re.findall(r"\w+", " ".join(re.findall(r"(?m)^    ([\w, *]+):", text)))
        lacking += [
            f"{name}({argument})" for argument in signature.parameters if argument not in ["self", *explained]
        ]
        if (
            not inspect.isclass(found)
            and signature.return_annotation not in (None, "None")
            and "Returns:" not in text
        ):
            lacking.append(f"{name} returns")
    assert not lacking


def test_the_reference_has_every_public_name():
    listed = set(
        re.findall(r"auto(?:class|function|exception):: [\w.]+\.(\w+)", (ROOT / "docs/api.rst").read_text())
    )
    assert set(umoea_jax.__all__) - listed == {"members", "operators"}


def test_no_two_types_share_a_name():
    sources = [path for package in ("umoea_jax", "problems_jax") for path in (ROOT / package).rglob("*.py")]
    pattern = r"(?m)^(?:class )?(_?[A-Z][a-z]\w*)(?:[(:]| = )"
    defined = Counter(
        name
        for path in sources
        for name in re.findall(pattern, re.sub(r'(?s)""".*?"""', "", path.read_text(encoding="utf-8")))
    )
    assert [name for name, count in defined.items() if count > 1] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLABLES[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
