"""What a run tells the search on the host, and what that search says besides its questions."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from problems_jax.variables import Variables
from umoea_jax.host.refinement.arrays import Vector
from umoea_jax.search.questions import AskJacobian, AskValues


class EvaluatedPoint(NamedTuple):
    x: Vector
    values: Vector

    @property
    def f(self) -> float:
        return float(self.values[0])

    @property
    def c(self) -> Vector:
        return self.values[1:]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all())


class Settled(NamedTuple):
    """Tells of a point that lies within its own bands, with any multipliers that put a penalty on them.

    It costs nothing, and needs no answer.
    """

    point: EvaluatedPoint
    band: Float[np.ndarray, " m"]
    multipliers: Float[np.ndarray, " m"]


Message: TypeAlias = AskValues | AskJacobian | Settled
# It returns whether f has turned out to fall without end.
Refinement: TypeAlias = Generator[Message, np.ndarray, bool]


@dataclass(frozen=True)
class RefinementTask:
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
    start: EvaluatedPoint
    best: EvaluatedPoint
    evals_left: int
    max_evals: int
    episodes: int
    autodiff: bool
    seed: tuple[int, ...]
    dtype: np.dtype = field(default=np.dtype(np.float64))
    exact: bool = False
