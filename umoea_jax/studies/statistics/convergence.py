"""What a result's history says about the convergence of its runs."""

import numpy as np
from jaxtyping import Float

from umoea_jax import Result


def scores(result: Result) -> Float[np.ndarray, "runs marks"]:
    """The best f so far, negated if it is maximised, or +∞ until a run has a feasible point."""
    return result._outcome.history.scores


def arrivals(result: Result, target: float) -> Float[np.ndarray, " runs"]:
    """Each run's evaluations at its first entry with a feasible f as good as `target`, or +∞."""
    reached = np.isfinite(best := scores(result)) & (best <= (-target if result.maximize else target))
    return np.where(reached, result.history.evals, np.inf).min(axis=1)
