"""What the plots share. matplotlib is imported only when something is drawn."""

from __future__ import annotations

import importlib
import textwrap
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURE = {"figsize": (6.4, 4.0), "layout": "constrained"}
_COLOURS = 10  # in Matplotlib's cycle
_MOST_INSIDE = 5  # entries of a legend that leave the curves in sight
_LINE = 36  # characters of a label


def axes(ax: Axes | None) -> Axes:
    return _matplotlib("pyplot").subplots(**_FIGURE)[1] if ax is None else ax


def offscreen_axes() -> Axes:
    """Axes that pyplot does not know of, so no window opens and no notebook shows them."""
    return _matplotlib("figure").Figure(**_FIGURE).subplots()


def literal(name: object) -> str:
    """A name as matplotlib must get it to show it: `$` starts a formula, and a legend skips `_name`."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def wrapped(name: object) -> str:
    """`literal`, in lines that leave room for the plot."""
    return "\n".join(map(literal, textwrap.wrap(str(name), _LINE)))


def against_evaluations(ax: Axes, ylabel: str) -> Axes:
    ax.set(xlabel="evaluations", ylabel=ylabel)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    labels = ax.get_legend_handles_labels()[1]
    if len(labels) <= _MOST_INSIDE:
        ax.legend()
    else:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="x-small", frameon=False)
    return ax


def _style(ax: Axes, label: str) -> dict[str, Any]:
    """Dashes tell the curves apart once the colours come round again."""
    return {"label": wrapped(label), "linestyle": ("-", "--", ":", "-.")[len(ax.lines) // _COLOURS % 4]}


def band(
    ax: Axes, x: Float[np.ndarray, " k"], values: Float[np.ndarray, "runs k"], label: str, marker: str = ""
) -> None:
    """The median over the runs, which are the rows, in a band from 10% to 90%. ±∞ is off the plot."""
    low, high = np.quantile(values, [0.1, 0.9], axis=0, method="inverted_cdf")  # never between 1 and ∞
    median = np.median(values, axis=0)
    (line,) = ax.plot(x, np.where(np.isfinite(median), median, np.nan), marker=marker, **_style(ax, label))
    shown = np.isfinite(low) | np.isfinite(high)
    drawn = np.concatenate([low, median, high])
    drawn = drawn[np.isfinite(drawn)]
    bottom = drawn.min(initial=np.inf)
    top = drawn.max(initial=-np.inf)
    low, high = (np.where(shown, np.clip(edge, bottom, top), np.nan) for edge in (low, high))
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def fit_scale(ax: Axes, floor: float = 1e-10) -> None:
    """A logarithmic y axis if the data span orders of magnitude. It is linear below `floor`, to show 0."""
    low, high = ax.dataLim.intervaly
    if not (low >= -floor and high > 100 * max(low, floor)):
        return
    if low > floor:
        ax.set_yscale("log")
    else:
        ax.set_yscale("symlog", linthresh=floor)
        ax.yaxis.get_major_locator().set_params(numticks=8)  # type: ignore[call-arg]
        ax.set_ylim(-floor / 2, 3 * high)


def staircase(
    ax: Axes,
    arrivals: Float[np.ndarray, " runs"],
    start: float,
    end: float,
    label: str,
    weights: np.ndarray | None = None,
) -> None:
    """The share of runs that have arrived, against evaluations. A run that never does has +∞."""
    order = np.argsort(arrivals)
    x = np.unique(np.concatenate([[start], arrivals[np.isfinite(arrivals)], [end]]))
    totals = np.append(0, np.arange(1, len(order) + 1) if weights is None else np.cumsum(weights[order]))
    share = totals[np.searchsorted(arrivals[order], x, side="right")] / totals[-1]
    ax.step(x, share, where="post", **_style(ax, label))
    ax.set(xscale="log", ylim=(-0.03, 1.03), xlabel="evaluations", ylabel="share of runs")


def _matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
