"""A run's calls as one matrix, with a row for each: its number in the run, its point, and f, g and h."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from problems_jax.variables import Variables
from umoea_jax.results.table import Table

Record: TypeAlias = Float[np.ndarray, "calls 1+D+1+m"]  # f is the one that is minimised

MOST_RECORDED = 25_000_000  # numbers: 200 MB as arrays, and five times that as a table


def check_size(calls: int, width: int) -> None:
    """`width` counts the variables and the constraints."""
    if (size := calls * (width + 2)) > MOST_RECORDED:
        raise ValueError(
            f"record=True would keep {size:,} numbers, over the limit of {MOST_RECORDED:,}; "
            f"reduce seeds × max_evals from {calls:,} to {MOST_RECORDED // (width + 2):,}"
        )


def stacked(records: Sequence[Record], width: int = 1) -> Record:
    """Until a black box has given values its constraints are unknown, and here they become NaN."""
    width = max([width, *(record.shape[1] for record in records)])
    whole = np.full((sum(map(len, records)), width), np.nan)
    start = 0
    for record in records:
        whole[start : (start := start + len(record)), : record.shape[1]] = record
    return whole


def shifted(record: Record, calls: int) -> Record:
    """With so many added to each call's number, and without those that then come before the first."""
    moved = record[record[:, 0] + calls > 0]
    moved[:, 0] += calls
    return moved


def evaluations_table(
    records: Sequence[Record],
    seeds: np.ndarray,
    bands: Float[np.ndarray, "runs n_eq"],
    variables: Variables,
    names: list[str],
    maximize: bool,
) -> Table:
    """`names` are the constraints', and `bands` those that each run's answer was judged by."""
    lengths = list(map(len, records))
    whole = stacked(records, 2 + variables.dim + len(names))
    calls, points, f, c = np.split(whole, np.cumsum([1, variables.dim, 1]), axis=1)
    g, h = np.split(c, [len(names) - bands.shape[1]], axis=1)
    violation = np.maximum(np.hstack([g, np.abs(h) - np.repeat(bands, lengths, axis=0)]), 0).sum(1)
    columns = {
        "seed": np.repeat(seeds, lengths).tolist(),
        "call": calls[:, 0].astype(int).tolist(),
        "f": (0 - f[:, 0] if maximize else f[:, 0]).tolist(),
        "violation": np.where(np.isfinite(f[:, 0]), violation, np.nan).tolist(),
    }
    columns |= variables.columns(points, taken=columns)
    for place, name in enumerate(names):
        while name in columns:
            name = f"{'g' if place < g.shape[1] else 'h'}.{name}"
        columns[name] = c[:, place].tolist()
    return Table(list(columns), zip(*columns.values(), strict=True))
