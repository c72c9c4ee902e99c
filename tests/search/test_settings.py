"""A setting that makes no sense is refused by name."""

import math

import pytest

from umoea_jax import Cycle, Episode, Polish, Relaxation, Restarts, paper, united
from umoea_jax.members import DE, GA, MatrixAdaptationES, SuccessHistoryDE
from umoea_jax.search.algorithm import as_algorithm

pytestmark = pytest.mark.usefixtures("float64")

NOT_SHARES, NOT_COUNTS = [-0.1, 1.5, math.nan, "half"], [0, -1, 2.5, True, "3"]
REFUSED = {
    DE: {
        "scale": [(0.9, 0.4), (-1, 1), 0.5, (1,)],
        "crossover_rates": [(), (2,), 0.9],
        "base_ranks": [(0.5, 0.1), (0, 2)],
        "guide_share": NOT_SHARES,
        "min_probability": [0.6, -0.1],
        "fixed_probability": NOT_SHARES,
    },
    GA: {
        "tournament_sizes": [(), (0,), (2.5,), 2],
        "beta": [0.7, (0.7, -1)],
        "eta": [-1, math.nan],
        "mutation_decay": [-1],
        **dict.fromkeys(
            ["archive_share", "diversity_rate", "mutation_rate", "fixed_probability"], NOT_SHARES
        ),
    },
    SuccessHistoryDE: dict.fromkeys(["initial_batches", "final_size", "history_size"], NOT_COUNTS),
    MatrixAdaptationES: {"parent_share": NOT_SHARES, "full_matrix_up_to": [-1]},
    Cycle: {"length": NOT_COUNTS, "mixing_share": NOT_SHARES, "elite_share": NOT_SHARES, "judge": ["best"]},
    Relaxation: {"equalities": [-1, math.nan], "inequalities": [None], "quantile": NOT_SHARES, "power": [0]},
    Episode: {"member": [-1, 0.5, "DE"], "share": NOT_SHARES, "relaxation": [None], "radius": [0]},
    Restarts: {"patience": [-1], "converged": [math.nan]},
    Polish: {"iterations": [-1, 2.5], "repair_steps": [None]},
    paper: {"members": [[], [DE], DE(), "DE"], "batch_size": [3, 10.5, "9"], "cycle": [25], "polish": [True]},
    united: {"episodes": [[], [0.5]], "restarts": [3]},
}


@pytest.mark.parametrize(
    ("make", "field", "value"),
    [(make, field, value) for make, fields in REFUSED.items() for field in fields for value in fields[field]],
)
def test_a_bad_setting_is_refused_by_name(make, field, value):
    with pytest.raises(ValueError, match=f"{field} must be"):
        make(**{field: value})


def test_an_unknown_setting_or_algorithm_is_named():
    with pytest.raises(TypeError, match="population"):
        paper(population=50)
    with pytest.raises(ValueError, match="'cma'"):
        as_algorithm("cma")


def test_lists_and_tuples_make_the_same_algorithm_and_so_share_compiled_code():
    assert len({paper(members=[DE(scale=[0.4, 0.95]), GA(tournament_sizes=[2, 3])]), paper()}) == 1
