"""What a run tells the search on the host, and what that search says besides its questions."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from problems_jax.variables import Variables
from umoea_jax.search.questions import AskJacobian, AskValues


class Evaluated(NamedTuple):
    x: Float[np.ndarray, " D"]
    values: Float[np.ndarray, " 1+m"]


class Settled(NamedTuple):
    """Tells of a point that lies within its own bands, with any multipliers that put a price on them.

    It costs nothing, and needs no answer.
    """

    point: Evaluated
    band: Float[np.ndarray, " m"]
    multipliers: Float[np.ndarray, " m"]


Message: TypeAlias = AskValues | AskJacobian | Settled
# It returns whether f has turned out to fall without end.
Search: TypeAlias = Generator[Message, np.ndarray, bool]


@dataclass(frozen=True)
class Task:
    """All that the search is told. Points are the problem's own, as flat float64 vectors.

    Attributes:
        lower, upper: the problem's bounds.
        allowance: constraint k is met while g_k, or |h_k| for an equality, is at most this.
            If the task is `exact`, it holds at `best` alone.
        start: the best point of the episode that has just ended.
        best: the best point of the run.
        evals_left: of the run's budget. A request that would pass it ends the search.
        max_evals: the whole budget.
        episodes: how many the run has begun.
        autodiff: whether Jacobians may be asked for.
        seed: for a NumPy generator; it differs from one run, and one episode, to the next.
        dtype: the precision in which the problem is evaluated.
        exact: whether each point has bands of its own, and the answer should sit on h = 0 where it can.
    """

    variables: Variables
    lower: Float[np.ndarray, " D"]
    upper: Float[np.ndarray, " D"]
    is_equality: Bool[np.ndarray, " m"]
    allowance: Float[np.ndarray, " m"]
    start: Evaluated
    best: Evaluated
    evals_left: int
    max_evals: int
    episodes: int
    autodiff: bool
    seed: tuple[int, ...]
    dtype: np.dtype = field(default=np.dtype(np.float64))
    exact: bool = False
