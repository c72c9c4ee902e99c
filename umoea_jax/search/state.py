"""What a run is between two stages."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

from jaxtyping import Float, UInt

from umoea_jax.local import interior
from umoea_jax.local.interior.task import Row
from umoea_jax.ranking.bands import Band
from umoea_jax.search.budget import Budget
from umoea_jax.search.cycle import CycleState
from umoea_jax.search.ends import Ends
from umoea_jax.search.episodes import EpisodeState
from umoea_jax.search.infeasible_elite import InfeasibleElite
from umoea_jax.search.ledger import Ledger
from umoea_jax.search.outcome import Logbook
from umoea_jax.search.patience import Patience
from umoea_jax.search.space import Box
from umoea_jax.support.types import Count, Flag, Numbers, Point, Points, Scalar

OVER, ON_HOST = -1, -2  # in the place of a stage


class Stated(NamedTuple):
    """What a padded problem was stated with."""

    dim: Any
    n_ineq: Any
    n_eq: Any
    eq_tol: Any  # for each equality, and 0 for the padding


class Inputs(NamedTuple):
    """What may change from one run to the next without a new compilation."""

    key: UInt[Numbers, " 2"]  # from `draws.fast_key_data`
    box: Box
    target: Float[Numbers, ""]
    guesses: Float[Numbers, "n D"]  # whole batches of the problem's points to evaluate first, or of NaN
    budget: Budget
    patience: Patience
    settings: Any = None  # the algorithm's numbers, for code that is compiled for a `Machine.shape`
    stated: Stated | None = None  # see `padding.py`


class Activity(IntEnum):
    EVOLVING = 0
    BETWEEN_EPISODES = 1
    ON_HOST = 2  # halted until a search on the host has had its turn
    FINISHED = 3


class PolishPhase(IntEnum):
    IDLE = 0
    STARTING = 1
    DESCENDING = 2


class PolishState(NamedTuple):
    phase: Count
    is_awaited: Flag  # whether the next episode is to wait for it, if the run may
    explored: Count  # descents from elsewhere than an episode's best point, so far
    start: Point  # the problem's own. Its discrete variables stay as they are
    is_guess: Flag  # whether the descent is to stay in its basin
    is_unconstrained: Flag  # whether this descent ignores the constraints
    is_hop: Flag  # whether it starts near the best point
    has_moved: Flag  # since the last Jacobian
    values: Row  # the true ones at the iterate
    solver: interior.Iterate


class State(NamedTuple):
    round: Count
    slot: Count  # in the round's timetable: the first that is still to come
    activity: Count
    patience: Count  # at present
    ledger: Ledger
    episode: EpisodeState
    cycle: CycleState
    repair: Scalar  # the share of Newton's step that the next repair takes; 0 if none is wanted
    polish: PolishState  # None in a machine that does not polish
    infeasible_elite: InfeasibleElite  # likewise
    logbook: Logbook
    inputs: Inputs
    ends: Ends
    band: Band  # as last gauged; None where `eq_tol` is given
    finding: Ledger  # of the host's present search alone; None in a machine that has none


class Proposal(NamedTuple):
    x: Points  # in the search box
    points: Points  # as the problem takes them
