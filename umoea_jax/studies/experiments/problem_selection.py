"""Which problems a study runs on, and what their suites prescribe."""

import math
from collections.abc import Sequence

import problems_jax
from problems_jax import Problem
from umoea_jax.studies.statistics.cells import problem_name
from umoea_jax.studies.statistics.published import Cell

Problems = str | Problem | Sequence[str | Problem]
Dims = int | Sequence[int] | None

SUITES = ("cec2010", "cec2006", "engineering", "cec2017", "cec2020")

# Evaluations for a problem of up to so many variables.
_CEC2020_BUDGETS = {10: 100_000, 30: 200_000, 50: 400_000, 150: 800_000, math.inf: 1_000_000}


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
    return problem_name(name) if suite_of(problem) else name, problem.dim


def suite_of(problem: Problem) -> str | None:
    return next((suite for suite in SUITES if (problem.name or "").startswith(f"{suite}/")), None)


def protocol_budget(problem: Problem) -> int:
    if suite_of(problem) == "cec2020":
        return next(budget for most, budget in _CEC2020_BUDGETS.items() if problem.dim <= most)
    return 500_000 if suite_of(problem) == "cec2006" else 20_000 * problem.dim


def protocol_gradients(problem: Problem) -> str:
    """Three suites treat their problems as black boxes, which forbids analytic gradients."""
    return "finite" if suite_of(problem) in ("cec2010", "cec2017", "cec2020") else "auto"


def _expanded(item: str | Problem) -> list[str | Problem]:
    if not isinstance(item, str | Problem):
        raise TypeError(f"a problem is a Problem, or a name such as 'cec2010/C07', not {item!r}")
    if isinstance(item, str) and item.lower() in SUITES:
        return [entry.name for entry in problems_jax.catalogue() if entry.name.startswith(item.lower())]
    return [item]
