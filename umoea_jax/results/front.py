"""What `pareto_front` returns."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from problems_jax import Problem
from problems_jax.variables import PyTree
from umoea_jax.results import drawing
from umoea_jax.results.digits import point_columns
from umoea_jax.results.table import Table, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Front:
    """Feasible points of which none dominates another, in the order of the first objective.

    Attributes:
        x: shaped as the bounds, with an axis of points in front.
        f: (points, objectives), in the user's sign.
        evals: the evaluations of the whole call.
        status: "budget", or what cut the call short: "time limit", "callback", "interrupted" or "error".
            It is "unfinished" for a callback.
        failures: a black box's calls that failed, as in a `Result`.
    """

    def __init__(
        self,
        problem: Problem,
        points: Float[np.ndarray, "points D"],
        f: Float[np.ndarray, "points objectives"],
        evals: int,
        status: str,
        failures: Table,
    ) -> None:
        order = np.lexsort(f.T[::-1])
        self._variables = problem.variables
        self._bounds = problem.flat_bounds
        self._points = points[order]
        self.x: PyTree = problem.variables.present(self._points)
        self.f = f[order]
        self.evals = evals
        self.status = status
        self.failures = failures
        self.name = problem.name

    def __len__(self) -> int:
        return len(self.f)

    def table(self) -> Table:
        """One row a point: its objectives, then its variables.

        Returns:
            A `Table`.
        """
        columns = dict(zip(self._names, self.f.T.tolist(), strict=True))
        columns |= point_columns(self._variables, *self._bounds, self._points, taken=columns)
        return Table(list(columns), zip(*columns.values(), strict=True))

    def plot(self, ax: Axes | None = None) -> Axes:
        """The second objective against the first. A third is shown by colour.

        Args:
            ax: Matplotlib's axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = drawing.axes(ax)
        names = self._names
        dots = ax.scatter(self.f[:, 0], self.f[:, 1], c=self.f[:, 2] if len(names) == 3 else None)
        if len(names) == 3:
            ax.figure.colorbar(dots, ax=ax, label=names[2])
        ax.set(xlabel=names[0], ylabel=names[1], title=drawing.literal(self.name or ""))
        return ax

    def __repr__(self) -> str:
        size = f"{len(self)} point{'s' * (len(self) != 1)}" if len(self) else "no feasible point found"
        ending = "" if self.status == "budget" else f" ({self.status})"
        lines = [f"{shown(self.name or 'problem')}: {size}, from {self.evals:,} evaluations{ending}"]
        for name, values in zip(self._names, self.f.T, strict=True):
            lines += [f"  {name:<9}{values.min():.7g} to {values.max():.7g}"] if len(self) else []
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    @property
    def _names(self) -> list[str]:
        return [f"f[{k}]" for k in range(self.f.shape[1])]
