"""How near the best f a run must be to tie with it.

Without a margin, the last bits of runs that all found the optimum would decide their ranks. A fixed margin
would make the verdicts depend on the units of f, so it is kept for the competitions that prescribe one.
"""

import re
from collections.abc import Mapping

import numpy as np

from umoea_jax.studies.statistics.cells import problem_name
from umoea_jax.studies.statistics.published import Cell, Figures
from umoea_jax.studies.statistics.runs import Runs

_CEC_MARGIN = 1e-8
_CONVERGED = 1e-8  # the share of a value within which an optimiser is taken to have converged on it
_ROUNDING = 1e-12  # the share of a value that a model's rounding may change
_RESIDUE = 1e-14  # the share of the way down that rounding leaves of an optimum of zero


def tie_margin(cell: Cell, entries: Mapping[str, Runs | Figures], atol: float | None) -> float:
    """The margin on one problem: `atol` if it is given, and otherwise one in proportion to f.

    The problem shows two scales, the size of its best f and the progress that runs make. An offset in f
    inflates the first, and a start far from the optimum the second. So the margin is a share of the smaller,
    or else what rounding leaves of either.
    """
    if atol is not None:
        return atol
    if re.fullmatch(r"(cec2017/)?(C|g|RC)\d\d", problem_name(cell[0])):
        return _CEC_MARGIN
    groups = [entry for entry in entries.values() if isinstance(entry, Runs)]
    size = abs(min((runs.scores[0] for runs in groups if runs.feasible.any()), default=0.0))
    # The least progress is the scale, since some runs may have begun at a penalty or near an overflow.
    progress = min((moved for runs in groups for moved in runs.progress if 0 < moved < np.inf), default=0.0)
    return max(_CONVERGED * min(size, progress), _ROUNDING * size, _RESIDUE * progress)


def tie_note(atol: float | None) -> str:
    """The sentence that states the margin below a table."""
    if atol is None:
        return f"Runs that match the best to rounding tie; on CEC's problems, those within {_CEC_MARGIN:g}."
    return f"Runs within {atol:g} of the best tie."
