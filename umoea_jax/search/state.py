"""What a run is between two moves, and the moves that there are."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt

from umoea_jax.local.polish import LocalState
from umoea_jax.ranking.bands import Band
from umoea_jax.search.budget import Budget
from umoea_jax.search.cycle import CycleState
from umoea_jax.search.ends import Ends
from umoea_jax.search.episodes import EpisodeState
from umoea_jax.search.ledger import Ledger
from umoea_jax.search.outcome import Logbook
from umoea_jax.search.prospect import Prospect
from umoea_jax.search.space import Box
from umoea_jax.support.types import (
    Count,
    Numbers,
    Points,
)

ENDLESS = np.array(2**31 - 1, np.int32)  # patience


class Move(IntEnum):
    DONE = 0
    SEED = 1
    CALIBRATE = 2
    SCORE = 3
    TURN = 4
    DERIVE = 5  # this and the next three are in the order of `polish`'s own constants
    PLAN = 6
    PROBE = 7
    RESUME = 8
    CONSULT = 9
    GIVE_UP = 10  # made in the place of CONSULT's end, if f has no floor
    GAUGE = 11
    DIFFERENCE = 12  # follows a DERIVE by autodiff that gave NaN
    BREED = 13  # a generation of member k is the move BREED + k


class Inputs(NamedTuple):
    """What may change from one run to the next without a new compilation."""

    key: UInt[Numbers, " 2"]  # from `draws.fast_key_data`
    box: Box
    target: Float[Numbers, ""]
    guesses: Float[Numbers, "n D"]  # whole batches of the problem's points to evaluate first, or of NaN
    budget: Budget
    patience: Int[Numbers, ""] = ENDLESS


class State(NamedTuple):
    move: Count
    ledger: Ledger
    episode: EpisodeState
    cycle: CycleState
    local: LocalState  # None in a machine that does not polish
    prospect: Prospect  # likewise
    logbook: Logbook
    inputs: Inputs
    ends: Ends
    band: Band  # at the last GAUGE; None where `eq_tol` is given
    finding: Ledger  # of the consultation under way alone; None in a machine that has none


class Asked(NamedTuple):
    x: Points  # in the search box
    points: Points  # as the problem takes them
