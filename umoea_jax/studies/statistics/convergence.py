"""What a result's history says about the course of its runs."""

import numpy as np
from jaxtyping import Float

from umoea_jax import Result


def scores(result: Result) -> Float[np.ndarray, "runs marks"]:
    """The best f so far, or +∞ until a run has a feasible point."""
    history = result.history
    return np.where((history.violation == 0) & np.isfinite(history.f), history.f, np.inf)


def arrivals(result: Result, target: float) -> Float[np.ndarray, " runs"]:
    """Each run's evaluations at its first entry with a feasible f ≤ target, or +∞."""
    reached = np.isfinite(best := scores(result)) & (best <= target)
    return np.where(reached, result.history.evals, np.inf).min(axis=1)
