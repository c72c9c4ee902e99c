"""The cycle's phases, watched batch by batch with members whose progress is scripted."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from umoea_jax import Cycle, Problem, Relaxation, paper
from umoea_jax.members import Member
from umoea_jax.operators.draws import fast_key_of_seed
from umoea_jax.search.request import Request
from umoea_jax.search.state import OVER
from umoea_jax.search.timetable import Timetable

pytestmark = pytest.mark.usefixtures("float64")

BATCH, LENGTH, BUDGET = 40, 3, 3600


@dataclass(frozen=True)
class Walker(Member):
    """Signs its points in x[0], and lowers f = x[1] by `pace` a generation. It remembers its age."""

    operators = ("age",)
    signature: int
    pace: float

    def start(self, population, context):
        return jnp.zeros(1, jnp.float32)

    def propose(self, key, population, memory, context):
        return population.x.at[:, 0].set(self.signature).at[:, 1].add(-self.pace), memory

    def update(self, population, memory, trials, context):
        return trials, memory + 1

    def probabilities(self, memory):
        return memory


class Step(NamedTuple):
    who: str  # a member's letter, or "s" for seeding
    x: np.ndarray
    before: object
    after: object


def start(algorithm, n_ineq=0, n_eq=0):
    problem = Problem(jnp.sum, [-1, -1000, -1], [3, 1000, 1], eq_tol=1e-4)
    request = Request.of(problem, algorithm, BUDGET, "off", None, "float64")
    # The first points have an f near 0, far from the bounds.
    first = np.random.default_rng(0).uniform(-1, 1, (BATCH * len(algorithm.members), 3))
    inputs = request.inputs(fast_key_of_seed(0), first)
    timetable = Timetable(request.machine(n_ineq, n_eq, guesses=inputs.guesses))
    return timetable, jax.jit(timetable.start)(None, inputs)


def drive(timetable, state, constraints=lambda x: x[:, :0]):
    @partial(jax.jit, static_argnums=0)
    def make(place, state):
        x, passed, last = None, (), len(timetable.stages[place].pieces) - 1
        if last:
            state, (asked, _) = timetable.perform(place, 0, state)
            x, passed = asked.x, (asked, jnp.column_stack([asked.x[:, 1], constraints(asked.x)]))
        for piece in range(1, last):
            state, _ = timetable.perform(place, piece, state, *passed)
        state = timetable.perform(place, last, state, *passed)
        return x, state, timetable.next_stage(state)

    number = 0
    while number != OVER:
        place = int(number)
        before, (x, state, number) = state, make(place, state)
        if x is not None:
            x = np.asarray(x)
            yield Step("ABC"[int(x[0, 0])] if place else "s", x, *jax.device_get((before, state)))


@cache
def watch(*paces, **settings):
    members = [Walker(index, pace) for index, pace in enumerate(paces)]
    return list(drive(*start(paper(members=members, batch_size=BATCH, cycle=Cycle(LENGTH, **settings)))))


def script(steps):
    return "".join(step.who for step in steps)


def ages(state):
    return np.concatenate(state.cycle.memories).tolist()


def test_one_member_runs_alone_and_is_never_reset():
    steps = watch(1)
    assert script(steps) == "s" + "A" * 89
    assert ages(steps[-1].after) == [89]


def test_two_members_contest_then_the_winner_leads_and_the_loser_is_seeded_again():
    cycle = "ABABAB" + "BBB" + "s"
    # The third lead passes a third of the budget, 30 batches, and never ends.
    assert script(watch(1, 2)) == ("ss" + cycle * 2 + "ABABAB").ljust(90, "B")


def test_three_members_with_a_contest_cut_short_by_the_final_stage():
    cycle = "ABCABCABC" + "CCC" + "ss"
    assert script(watch(2, 1, 3, mixing_share=0.4)) == ("sss" + cycle * 2 + "ABCABC").ljust(90, "C")


def test_every_point_is_charged_and_the_best_is_kept():
    steps = watch(1, 2)
    assert [step.after.ledger.evals for step in steps] == list(range(BATCH, BUDGET + 1, BATCH))
    best = np.minimum.accumulate([step.x[:, 1].min() for step in steps])
    assert_array_equal([step.after.ledger.best.f for step in steps], best)


def test_a_contest_sums_the_improvement_from_zero_and_a_lead_adds_nothing():
    sums = [step.after.cycle.sums for step in watch(1, 2)]
    assert_allclose([sums[i] for i in (3, 5, 7, 10, 13)], [[1, 2], [2, 4], [3, 6], [3, 6], [1, 2]])


def test_the_loser_waits_then_keeps_only_its_best_point():
    steps = watch(1, 2)
    (held, winner), (fresh, still) = steps[11].before.cycle.populations, steps[11].after.cycle.populations
    assert_array_equal(held.x, steps[6].x)
    assert_array_equal(still.x, winner.x)
    rows = set(map(tuple, fresh.x))
    assert rows & set(map(tuple, held.x)) == {tuple(held.x[held.f.argmin()])}
    assert len(rows & set(map(tuple, steps[11].x))) == BATCH - 1


@pytest.mark.parametrize(
    ("settings", "shrink"), [({}, 1), ({"spread_as_printed": True, "reset_winner": False}, 10**0.5)]
)
def test_the_loser_is_drawn_around_the_winners_best_quarter(settings, shrink):
    scores = []
    for step in (watch(1, 2, **settings)[index] for index in (11, 21)):
        winner = step.before.cycle.populations[1]
        elite = winner.x[np.argsort(winner.f)[: BATCH // 4], 1]
        scores += list((step.x[:, 1] - elite.mean()) / (elite.std() / shrink))
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert 0.7 < np.std(scores) < 1.3


def test_memories_last_through_a_lead_and_reset_for_the_next_contest():
    assert ages(watch(1, 2)[10].after) == [3, 6]
    assert ages(watch(1, 2)[12].before) == [0, 0]
    assert ages(watch(1, 2, spread_as_printed=True, reset_winner=False)[12].before) == [0, 6]


def test_without_reseeding_a_contest_follows_a_lead():
    assert script(watch(2, 1, reseed=False, mixing_share=1)).startswith("ss" + ("ABABAB" + "AAA") * 9)


@pytest.mark.parametrize(("judge", "leader"), [("improvement", "B"), ("point", "A")])
def test_the_judge_picks_the_larger_improvement_or_the_better_point(judge, leader):
    algorithm = paper(
        members=[Walker(0, 1), Walker(1, 2)], batch_size=BATCH, cycle=Cycle(LENGTH, judge=judge)
    )
    timetable, state = start(algorithm)
    head_start = state.inputs.guesses.at[:BATCH, 1].add(-100)
    steps = list(drive(timetable, state._replace(inputs=state.inputs._replace(guesses=head_start))))
    assert script(steps)[2:11] == "ABABAB" + 3 * leader


@dataclass(frozen=True)
class Witness(Walker):
    """Remembers how far the constraints were relaxed."""

    def start(self, population, context):
        return jnp.zeros(2)

    def update(self, population, memory, trials, context):
        return trials, context.limits.allowance


@pytest.mark.parametrize(
    ("relaxation", "ends"), [(Relaxation(), [0.1, 0.6]), (Relaxation(0, 0), [1e-9, 1e-9])]
)
def test_members_rank_with_the_slack_while_the_best_point_is_judged_without(relaxation, ends):
    timetable, state = start(paper(members=[Witness(0, 1)], batch_size=BATCH, relaxation=relaxation), 1, 1)
    first, *steps = drive(timetable, state, lambda x: x[:, 2:] * jnp.array([3, -5]))
    violations = np.maximum([3 * first.x[:, 2], 5 * np.abs(first.x[:, 2]) - 1e-4], 0)
    q, t = np.quantile(violations, 0.9, axis=1, method="nearest"), np.arange(1, 90)[:, None] / 90
    expected = [0, 1e-4] + q * np.maximum(0, 1 - t / ends) ** 5
    assert_allclose([step.after.cycle.memories[0] for step in steps], expected, atol=1e-12)
    assert steps[0].after.ledger.violation == pytest.approx(violations.sum(0).min())


def test_the_papers_cycle_has_25_generations_of_100_points():
    algorithm = paper()
    assert (algorithm.batch_size, [member.name for member in algorithm.members]) == (100, ["DE", "GA"])
    assert (algorithm.cycle.length, algorithm.cycle.elite_share, algorithm.cycle.mixing_share) == (
        25,
        0.25,
        1 / 3,
    )
