"""Several algorithms' results on a set of problems, as every table takes them."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from umoea_jax import Result
from umoea_jax.studies.statistics.published import Cell, Figures
from umoea_jax.studies.statistics.runs import Runs, RunsLike

Results = Mapping[str, Mapping[Cell, RunsLike | Figures]]
ByCell = dict[Cell, dict[str, Runs | Figures]]


def problem_name(name: str) -> str:
    """One spelling for a problem: "cec2010/c 7" is "C07", and "Welded Beam" is "welded_beam".

    CEC 2017 reuses the names of CEC 2010, so its problems alone keep their suite: "cec2017/C07".
    """
    name = re.sub(r"^(cec ?20(06|10|20)|engineering) ?/ ?", "", " ".join(name.casefold().split()))
    if numbered := re.fullmatch(r"(cec ?2017 ?/ ?)?(c|g|rc)[ _]?(\d\d?)", name):
        suite, letters, number = numbered.groups()
        return (
            f"{'cec2017/' if suite else ''}{letters if letters == 'g' else letters.upper()}{int(number):02}"
        )
    return name.replace(" ", "_")


def by_cell(results: Results) -> ByCell:
    """Check `results` and turn it inside out. Each problem keeps the first spelling of its name."""
    form = "results must look like {algorithm: {(problem, dim): runs or Figures}}"
    if not isinstance(results, Mapping) or not all(isinstance(cells, Mapping) for cells in results.values()):
        raise TypeError(form)
    spellings: dict[str, str] = {}
    table: ByCell = {}
    for algorithm, cells in results.items():
        if not cells:
            raise ValueError(f"{algorithm!r} has no results")
        for key, value in cells.items():
            cell = _cell(key, value)
            if not (isinstance(cell, tuple) and len(cell) == 2 and isinstance(cell[0], str)):
                raise TypeError(f"{form}; {algorithm!r} has the key {cell!r}")
            problem = spellings.setdefault(problem_name(cell[0]), cell[0])
            entries = table.setdefault((problem, int(cell[1])), {})
            if algorithm in entries:
                raise ValueError(f"{algorithm!r} has {problem!r} twice at D = {cell[1]}, once as {cell[0]!r}")
            try:
                entries[algorithm] = value if isinstance(value, Figures) else Runs.of(value)
            except (TypeError, ValueError) as error:
                raise type(error)(f"{algorithm!r} on {cell}: {error}") from None
    # Runs from elsewhere may not say that their problem is maximised.
    for entries in filter(_is_maximised, table.values()):
        entries |= {name: replace(e, maximize=True) for name, e in entries.items() if isinstance(e, Runs)}
    return table


def with_histories(results: Results) -> dict[Cell, dict[str, Result]]:
    """`by_cell`, for what needs whole `Result`s."""
    spellings = {problem_name(name): name for name, _ in by_cell(results)}
    if not results:
        raise ValueError("there are no results")
    table: dict[Cell, dict[str, Result]] = {}
    for algorithm, cells in results.items():
        for key, value in cells.items():
            if not isinstance(value, Result):
                raise TypeError(
                    f"{algorithm!r} has no history on {key}: this needs a Result, as a study's results hold"
                )
            name, dim = _cell(key, value)
            table.setdefault((spellings[problem_name(name)], int(dim)), {})[algorithm] = value
    return table


def _cell(key: Cell | str, value: object) -> Any:
    """A `Result` knows its dimension, so its problem's name is enough."""
    return (key, value.population.shape[2]) if isinstance(key, str) and isinstance(value, Result) else key


def figures(entries: Mapping[str, Runs | Figures], statistic: str) -> list[float]:
    """The "best" or "mean" of each entry for one problem, in the sign in which less is better."""
    values = [getattr(e if isinstance(e, Figures) else Figures.of(e), statistic) for e in entries.values()]
    # An infinite figure is a spoilt one, in either sign.
    return [abs(v) if math.isinf(v) else -v for v in values] if _is_maximised(entries) else values


def _is_maximised(entries: Mapping[str, Runs | Figures]) -> bool:
    return any(isinstance(entry, Runs) and entry.maximize for entry in entries.values())
