"""What a study returns: its tables, its runs and its figure."""

from __future__ import annotations

import io
import json
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from umoea_jax.results import drawing
from umoea_jax.results.files import write_atomically
from umoea_jax.results.table import Table
from umoea_jax.studies.experiments.experiment import Experiment, file_name
from umoea_jax.studies.statistics.published import Cell
from umoea_jax.studies.statistics.runs import reported_violation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Too long to print unasked.
_DETAILS = ("runs", "stages", "statistics", "tests", "cec2017-problems", "cec2020-problems")


@dataclass(frozen=True, repr=False)
class Study:
    """A finished study. It prints its main tables.

    Attributes:
        name: what its files are called.
        tables: all of them by name, the main one first.
        results: `{algorithm or variant: {(problem, dim): Result}}`, as the comparisons take it.
        settings: the options that it ran with.
    """

    name: str
    tables: dict[str, Table]
    results: Mapping[str, Mapping[Cell, Any]]  # a `Result` each, but in `compare` whatever it was given
    settings: Mapping[str, object] = field(default_factory=dict)
    _draw: Callable[[Axes], None] | None = None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the study's figure.

        Args:
            ax: Matplotlib's axes to draw on; by default those of a new figure.

        Returns:
            The axes.

        Raises:
            ValueError: if the study has no figure.
        """
        if self._draw is None:
            raise ValueError(f"the study {self.name} has no figure")
        ax = drawing.axes(ax)
        self._draw(ax)
        return ax

    def to_json(self) -> str:
        """Strict JSON with the `study`'s name, its `settings`, and its `tables` by name.

        Returns:
            The text.
        """
        tables = {name: json.loads(table.to_json()) for name, table in self.tables.items()}
        whole = {"study": self.name, "settings": self.settings, "tables": tables}
        return json.dumps(whole, indent=2, allow_nan=False) + "\n"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write each table as CSV, all of them as JSON, and the figure as PNG.

        Args:
            folder: it is made as needed.
        """
        for index, (name, table) in enumerate(self.tables.items()):
            table.save(Path(folder, f"{self.name}-{file_name(name)}.csv" if index else f"{self.name}.csv"))
        write_atomically(Path(folder, f"{self.name}.json"), self.to_json().encode())
        if self._draw is None:
            return
        try:
            ax = drawing.offscreen_axes()
        except ImportError as error:
            warnings.warn(f"no figure: {error}, then repeat the study, which reuses its runs", stacklevel=2)
            return
        image = io.BytesIO()
        self.plot(ax).figure.savefig(image, format="png", dpi=150)  # type: ignore[union-attr]
        write_atomically(Path(folder, f"{self.name}.png"), image.getvalue())

    def __repr__(self) -> str:
        return "\n\n".join(map(str, main_tables(self)))

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in main_tables(self))


def main_tables(study: Study) -> list[Table]:
    return [table for name, table in study.tables.items() if name not in _DETAILS]


def conclude(experiment: Experiment, tables: dict[str, Table], draw: Callable[[Axes], None] | None) -> Study:
    """Add the table of single runs, which `read_results` reads back, and save everything."""
    rows = [
        (label, *cell, *run, result.maximize)
        for label, cells in experiment.results.items()
        for cell, result in cells.items()
        for run in zip(
            result.seeds, result.f, reported_violation(result), result.feasible, result.evals, strict=True
        )
    ]
    columns = ["algorithm", "problem", "dim", "seed", "f", "violation", "feasible", "evals"]
    columns += ["maximize"] * any(row[-1] for row in rows)
    runs = Table(columns, [row[: len(columns)] for row in rows], "Runs")
    study = Study(experiment.name, tables | {"runs": runs}, experiment.results, experiment.settings, draw)
    if experiment.out:
        study.save(experiment.out)
    return study
