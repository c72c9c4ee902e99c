"""An algorithm is a list of settings. `united`, `paper` and `local_search` come ready."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from operator import eq
from typing import Any

from umoea_jax.members import DE, GA, MatrixAdaptationES, Member, SuccessHistoryDE
from umoea_jax.ranking.constraints import Relaxation
from umoea_jax.search.cycle import Cycle
from umoea_jax.search.episodes import Episode, Restarts
from umoea_jax.support.checks import is_count, require
from umoea_jax.support.settings import number

MAX_BATCH = 1_000_000
_BATCHES = (24, 128)  # two points a variable, within these: fewer lose their spread, and more cost time
_LEAST_GENERATIONS = 100  # a small budget has smaller batches, in multiples of four
SIZE_CLASSES = (12, 16, 24)  # of variables


@dataclass(frozen=True)
class Polish:
    """How gradients are used.

    Attributes:
        iterations: the most iterations of the local solver at the end of an episode are (this) × (D + 5).
        repair_steps: the most Newton steps that move the leader's best point onto the (relaxed)
            constraints, after each phase of the cycle in which it stayed infeasible. 0 makes none.
        on_host: whether `minimize` replaces both by its search on the host, which is slower, and far stronger
            on integers and large sparse models. None decides by the problem.

    Raises:
        ValueError: if a setting is out of range.
    """

    iterations: int = number(20)
    repair_steps: int = 3
    on_host: bool | None = None

    def __repr__(self) -> str:
        """Checkpoints and studies' folders go by it, and stored ones do not name the default of `on_host`."""
        on_host = "" if self.on_host is None else f", on_host={self.on_host}"
        return f"Polish(iterations={self.iterations}, repair_steps={self.repair_steps}{on_host})"

    def __post_init__(self) -> None:
        require(self, "a whole number from 0 up", lambda n: is_count(n, 0), "iterations", "repair_steps")
        require(self, "True, False or None", lambda value: isinstance(value, bool | None), "on_host")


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

    Raises:
        ValueError: if a setting is out of range.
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
        require(self, "a list of one or more Member objects", partial(_all_of, Member), "members")
        require(self, "a list of one or more Episode objects", partial(_all_of, Episode), "episodes")
        sizes = f"None, or a whole number from 4 up to the limit of {MAX_BATCH:,}"
        require(self, sizes, lambda n: n is None or (is_count(n, 4) and n <= MAX_BATCH), "batch_size")
        require(self, "a Cycle", lambda value: isinstance(value, Cycle), "cycle")
        require(self, "None or Restarts", lambda value: isinstance(value, Restarts | None), "restarts")
        require(self, "None or a Polish", lambda value: isinstance(value, Polish | None), "polish")

    def batch_for(self, dim: int, max_evals: int) -> int:
        chosen = max(4, min(max(2 * dim, _BATCHES[0]), _BATCHES[1], max_evals // _LEAST_GENERATIONS // 4 * 4))
        return min(self.batch_size or chosen, max_evals)


@dataclass(frozen=True)
class LocalSearch(Algorithm):
    """The local solver alone, with no member and no episode. Make one with `local_search(...)`."""

    members: tuple[Member, ...] = field(default=(), repr=False)
    batch_size: int | None = field(default=1, repr=False)
    cycle: Cycle = field(default=Cycle(), repr=False)
    episodes: tuple[Episode, ...] = field(default=(), repr=False)
    restarts: Restarts | None = field(default=None, repr=False)
    polish: Polish | None = field(default=None, repr=False)
    scale_constraints: bool = field(default=False, repr=False)
    name: str = "local"
    tol: float | None = number(None)
    hessian: str = "auto"

    def __post_init__(self) -> None:
        require(self, "None or a number between 0 and 1", lambda tol: tol is None or 0 < tol < 1, "tol")
        require(self, "'auto' or 'bfgs'", ("auto", "bfgs").__contains__, "hessian")
        for unused in (setting for setting in fields(self) if not setting.repr):
            require(self, "left out", partial(eq, unused.default), unused.name)


def local_search(*, tol: float | None = None, hessian: str = "auto", name: str = "local") -> Algorithm:
    """One descent in each run, from `x0` or else from a random point. It is `algorithm="local"`.

    Args:
        tol: on the conditions of optimality, each as a share of its own terms. By default 1e-7, or 1e-6 by
            differences; in float32, 1e-5 and 1e-3. The last step about squares what is left.
        hessian: "auto" uses exact second derivatives where JAX has them and they meet no kink. "bfgs" never
            does, which suits a model whose Hessian is dear.
        name: a label for printouts.

    Returns:
        An `Algorithm`, to pass as `algorithm=`.

    Raises:
        ValueError: if a setting is out of range.

    Examples:
        >>> from umoea_jax import local_search
        >>> local_search(hessian="bfgs")
        LocalSearch(name='local', tol=None, hessian='bfgs')
    """
    return LocalSearch(tol=tol, hessian=hessian, name=name)


def paper(*, relaxation: Relaxation = Relaxation(), **changes: Any) -> Algorithm:
    """UMOEAs as published (Elsayed, Sarker and Essam), plus a relaxation of the constraints.

    Args:
        relaxation: `Relaxation(0, 0)` is the paper as written.
        **changes: any fields of `Algorithm`.

    Returns:
        An `Algorithm`, to pass as `algorithm=`.

    Raises:
        ValueError: if a setting is out of range.
        TypeError: if there is no such field.

    Examples:
        >>> from umoea_jax import paper
        >>> from umoea_jax.members import DE
        >>> paper(members=[DE(fixed_probability=1.0)]).members[0].name
        'DE'
    """
    return replace(
        Algorithm((DE(), GA()), episodes=(Episode(relaxation=relaxation),), name="paper"), **changes
    )


def united(**changes: Any) -> Algorithm:
    """The default algorithm, which needs no tuning: nine kinds of episode, with restarts and a local solver.

    Args:
        **changes: any fields of `Algorithm`.

    Returns:
        An `Algorithm`, to pass as `algorithm=`.

    Raises:
        ValueError: if a setting is out of range.
        TypeError: if there is no such field.

    Examples:
        >>> from umoea_jax import Episode, united
        >>> len(united().episodes), len(united(episodes=[Episode(member=1)], restarts=None).episodes)
        (9, 1)
    """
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


READY_MADE: dict[str, Callable[[], Algorithm]] = {"united": united, "paper": paper, "local": local_search}


def as_algorithm(algorithm: Algorithm | str | None) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    if algorithm not in (None, *READY_MADE):
        raise ValueError(
            f"unknown algorithm {algorithm!r}; use 'united', 'paper', 'local' or an Algorithm object"
        )
    return READY_MADE[algorithm or "united"]()


def size_class(dim: int) -> int:
    return next((size for size in SIZE_CLASSES if dim <= size), dim)


def _all_of(kind: type, items: Any) -> bool:
    return isinstance(items, tuple) and len(items) > 0 and all(isinstance(item, kind) for item in items)
