"""Which problems a study runs on, and what their suites prescribe."""

from collections.abc import Sequence

import problems_jax
from problems_jax import Problem
from umoea_jax.studies.statistics.published import Cell

Problems = str | Problem | Sequence[str | Problem]
Dims = int | Sequence[int] | None

SUITES = ("cec2010", "cec2006", "engineering")


def select(problems: Problems, dims: Dims, default_dims: Sequence[int] = (10,)) -> dict[Cell, Problem]:
    """Problems by cell, from suites' names, full names and `Problem`s. `dims` is for the scalable ones."""
    sizes = as_dims(default_dims if dims is None else dims)
    chosen = list[Problem]()
    scalable = {entry.name.lower() for entry in problems_jax.catalogue() if len(entry.dims) > 1}
    items = [item for given in as_list(problems) for item in _expanded(given)]
    if not items:
        raise ValueError("a study needs one or more problems")
    scales = [isinstance(item, str) and item.lower() in scalable for item in items]
    for size in sizes:
        for item, scaled in zip(items, scales, strict=True):
            if scaled or size == sizes[0]:
                loaded = problems_jax.load(item, size if scaled else None) if isinstance(item, str) else item
                chosen.append(loaded)
    if dims is not None and not any(scales) and {problem.dim for problem in chosen} != set(sizes):
        raise ValueError("these problems have a fixed number of variables; leave the dimension out")
    cells: dict[Cell, Problem] = {}
    for problem in chosen:
        if (cell := cell_of(problem)) in cells:
            raise ValueError(f"{cell[0]!r} at D = {cell[1]} is there twice; give each problem its own name")
        cells[cell] = problem
    return cells


def as_list(problems: Problems) -> list[str | Problem]:
    return list(problems) if isinstance(problems, Sequence) and not isinstance(problems, str) else [problems]


def as_dims(dims: int | Sequence[int]) -> list[int]:
    sizes = list(dict.fromkeys(dims)) if hasattr(dims, "__iter__") else [dims]
    if not sizes:
        raise ValueError("dims must hold one or more dimensions")
    return sizes


def cell_of(problem: Problem) -> Cell:
    name = problem.name or "problem"
    return name.partition("/")[2] if suite_of(problem) else name, problem.dim


def suite_of(problem: Problem) -> str | None:
    return next((suite for suite in SUITES if (problem.name or "").startswith(f"{suite}/")), None)


def protocol_budget(problem: Problem) -> int:
    return 500_000 if suite_of(problem) == "cec2006" else 20_000 * problem.dim


def protocol_gradients(problem: Problem) -> str:
    """CEC 2010 forbids analytic gradients."""
    return "finite" if suite_of(problem) == "cec2010" else "auto"


def _expanded(item: str | Problem) -> list[str | Problem]:
    if not isinstance(item, str | Problem):
        raise TypeError(f"a problem is a Problem, or a name such as 'cec2010/C07', not {item!r}")
    if isinstance(item, str) and item.lower() in SUITES:
        return [entry.name for entry in problems_jax.catalogue() if entry.name.startswith(item.lower())]
    return [item]
