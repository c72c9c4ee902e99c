"""Plots of results. Each draws on the axes `ax`, or on a new figure, and returns the axes."""

from umoea_jax.studies.plots.comparisons import critical_difference, ecdf
from umoea_jax.studies.plots.contours import landscape
from umoea_jax.studies.plots.histories import convergence, leaders, operators, success, violation

__all__ = [
    "convergence",
    "critical_difference",
    "ecdf",
    "landscape",
    "leaders",
    "operators",
    "success",
    "violation",
]
