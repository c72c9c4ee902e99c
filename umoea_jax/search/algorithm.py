"""An algorithm is a list of settings. `paper` and `united` are the two that come ready."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from umoea_jax.local.polish import Polish
from umoea_jax.members import DE, GA, MatrixAdaptationES, Member, SuccessHistoryDE
from umoea_jax.ranking.constraints import Relaxation
from umoea_jax.search.cycle import Cycle
from umoea_jax.search.episodes import Episode, Restarts
from umoea_jax.support.checks import freeze, is_count, require

MAX_BATCH = 1_000_000


@dataclass(frozen=True)
class Algorithm:
    """Members, and how they share a budget. Make one with `paper(...)` or `united(...)`.

    Attributes:
        members: the evolutionary algorithms, one or more.
        batch_size: the points evaluated in one generation, which is the paper's subpopulation size. None
            chooses it from the dimension and the budget.
        cycle: how the members compete.
        episodes: the starts that a run is made of.
        restarts: when an episode gives way to the next. None runs only the first.
        polish: how gradients are used. None uses none.
        scale_constraints: whether ranking weighs each violation by its constraint's typical size.
        name: a label for printouts.
    """

    members: tuple[Member, ...]
    batch_size: int | None = 100
    cycle: Cycle = Cycle()
    episodes: tuple[Episode, ...] = (Episode(),)
    restarts: Restarts | None = None
    polish: Polish | None = None
    scale_constraints: bool = False
    name: str = "custom"

    def __post_init__(self) -> None:
        freeze(self, "members", "episodes")
        require(self, "a list of one or more Member objects", partial(_all_of, Member), "members")
        require(self, "a list of one or more Episode objects", partial(_all_of, Episode), "episodes")
        sizes = f"None, or a whole number from 4 up to the limit of {MAX_BATCH:,}"
        require(self, sizes, lambda n: n is None or (is_count(n, 4) and n <= MAX_BATCH), "batch_size")
        require(self, "a Cycle", lambda value: isinstance(value, Cycle), "cycle")
        require(self, "None or Restarts", lambda value: isinstance(value, Restarts | None), "restarts")
        require(self, "None or a Polish", lambda value: isinstance(value, Polish | None), "polish")

    def batch_for(self, dim: int, max_evals: int) -> int:
        chosen = max(4, min(max(2 * dim, 24), 128, max_evals // 100))
        return min(self.batch_size or chosen, max_evals)


def paper(*, relaxation: Relaxation = Relaxation(), **changes: Any) -> Algorithm:
    """UMOEAs as published, plus a relaxation of the constraints. `changes` are `Algorithm`'s fields."""
    return replace(
        Algorithm((DE(), GA()), episodes=(Episode(relaxation=relaxation),), name="paper"), **changes
    )


def united(**changes: Any) -> Algorithm:
    """The default algorithm, which needs no tuning. `changes` are `Algorithm`'s fields."""
    de = 0
    es = 1
    strict = Relaxation(0, 0)
    ignored = Relaxation(math.inf, math.inf)
    episodes = (
        # Four quick looks, which with their polish settle most smooth problems.
        Episode(None, 0.0, 20, strict),
        Episode(es, 0.0, 20, ignored),
        Episode(de, 0.0, 8, strict),
        Episode(es, 0.0, 8, ignored),
        # Long global searches.
        Episode(de, 0.37, 150, Relaxation(0.8, 0)),
        Episode(es, 0.1, 200, Relaxation(0.6, 0.6)),
        # The neighbouring basins, then a contest, and last the digits that no polish could give.
        Episode(de, 0.1, 150, Relaxation(0.7, 0), radius=0.05),
        Episode(None, 0.05, 200, Relaxation(0.5, 0.1)),
        Episode(es, 0.05, 100, strict, radius=0.001),
    )
    algorithm = Algorithm(
        members=(SuccessHistoryDE(), MatrixAdaptationES()),
        batch_size=None,
        cycle=Cycle(reset_winner=False, judge="point"),
        episodes=episodes,
        restarts=Restarts(),
        polish=Polish(),
        scale_constraints=True,
        name="united",
    )
    return replace(algorithm, **changes)


def as_algorithm(algorithm: Algorithm | str | None) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    if algorithm not in (None, "united", "paper"):
        raise ValueError(f"unknown algorithm {algorithm!r}; use 'united', 'paper' or an Algorithm object")
    return paper() if algorithm == "paper" else united()


def _all_of(kind: type, items: Any) -> bool:
    return isinstance(items, tuple) and len(items) > 0 and all(isinstance(item, kind) for item in items)
