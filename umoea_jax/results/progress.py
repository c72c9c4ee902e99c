"""What is known of a run so far."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from umoea_jax.results.calls import Calls
from umoea_jax.search.outcome import Outcome


class Progress(NamedTuple):
    """One run's outcome so far and, until it has finished, the arrays that it continues from."""

    outcome: Outcome
    state: list[np.ndarray] | None
    calls: Calls = Calls()


# Writes each run's progress to the checkpoint.
Save = Callable[[dict[int, Progress]], object]
