"""The search on the host, answered by NumPy and checked against enumeration, algebra and SciPy."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

from problems_jax import Problem
from umoea_jax.host.refinement import interior_point
from umoea_jax.host.refinement.box import LinearRows, Range
from umoea_jax.host.refinement.hessian import DenseBfgs, LimitedMemoryBfgs
from umoea_jax.host.refinement.protocol import EvaluatedPoint, RefinementTask
from umoea_jax.host.refinement.refine import refine
from umoea_jax.host.refinement.subproblem import ElasticQp
from umoea_jax.search.questions import AskValues

both_ways = pytest.mark.parametrize("autodiff", [True, False], ids=["autodiff", "differences"])


class Search:
    """One call of `refine` on `model(x) -> (f, g, h)`, with complex steps for its Jacobians."""

    def __init__(self, model, lower, upper, *, integer=None, choices=None, eq_tol=1e-8, **options):
        self.model = model
        self.lower, self.upper = np.broadcast_arrays(np.array(lower, float), np.array(upper, float))
        self.variables = Problem(model, self.lower, self.upper, integer=integer, choices=choices).variables
        self.variables = replace(self.variables, unordered=options.pop("labels", ()))
        self.asked = []
        self.evals = 0
        self.f = np.inf
        start = np.array(options.pop("start", np.clip(1, self.lower, self.upper)), float)
        _, g, h = model(start)
        self.is_equality = np.arange(np.size(g) + np.size(h)) >= np.size(g)
        self.allowance = self.is_equality * eq_tol
        self.unbounded = self._run(start, **options)

    def _run(self, start, autodiff=True, effort=5000, dtype=np.float64):
        first = EvaluatedPoint(start, self._values(start))
        budget = effort * len(start)
        limits = (self.lower, self.upper, self.is_equality, self.allowance)
        search = refine(
            RefinementTask(self.variables, *limits, first, first, budget, budget, 1, autodiff, (0,), dtype)
        )
        answer = None
        while True:
            try:
                question = search.send(answer)
            except StopIteration as end:
                return end.value
            if isinstance(question, AskValues):
                answer = np.array([self._values(x.astype(dtype)) for x in question.points])
            else:
                assert autodiff
                self.evals += len(start)
                nudged = question.point + 1e-100j * np.eye(len(start))
                with np.errstate(all="ignore"):
                    answer = np.array([np.hstack(self.model(x)).imag * 1e100 for x in nudged]).T

    def _values(self, x):
        assert ((self.lower <= x) & (x <= self.upper)).all()
        self.asked.append(x)
        self.evals += 1
        with np.errstate(all="ignore"):
            values = np.hstack(self.model(x))
        is_integer = x[list(self.variables.integer)]
        met = np.where(self.is_equality, np.abs(values[1:]), values[1:]) <= self.allowance
        if met.all() and (is_integer == np.round(is_integer)).all() and -np.inf < values[0] < self.f:
            self.f = values[0]
            self.x = x
        return values


def plants(x):
    """Five plants with a fixed cost, a rising cost and a capacity meet a demand of 17."""
    made, open_ = x.reshape(2, 5)
    cost = np.array([9, 4, 7, 3, 12]) @ open_ + np.array([0.2, 0.9, 0.3, 1.4, 0.1]) @ made**2
    return cost, made - 30 * open_, made.sum() - 17


def solve_plants(**options):
    return Search(plants, 0, [np.inf] * 5 + [1] * 5, integer=np.arange(10) >= 5, **options)


@both_ways
def test_switches_move_with_their_flows_and_closed_ones_are_exactly_zero(autodiff):
    def cost(open_):
        return np.dot([9, 4, 7, 3, 12], open_) + 17**2 / np.sum(open_ / np.array([0.2, 0.9, 0.3, 1.4, 0.1]))

    best = min(list(itertools.product([0, 1], repeat=5))[1:], key=cost)
    search = solve_plants(autodiff=autodiff)
    assert search.f == pytest.approx(cost(best), rel=1e-8)
    assert search.x[5:].tolist() == list(best)
    assert (search.x[:5] == 0).tolist() == [not is_open for is_open in best]


def test_a_black_box_sees_only_whole_numbers_and_listed_choices():
    def model(x):
        return (x[0] - 2.6) ** 2 + (x[1] - 4) ** 2 + (x[2] - x[0]) ** 2, x[0] + x[1] - 6, []

    choices = {1: [0.5, 1.5, 3.25, 7]}
    search = Search(
        model, 0, [9, 9, 9], integer=[1, 0, 0], choices=choices, start=[0, 0.5, 0], autodiff=False
    )
    asked = np.array(search.asked)
    assert (asked[:, 0] % 1 == 0).all()
    assert set(asked[:, 1]) <= set(choices[1])
    assert search.x == pytest.approx([2, 3.25, 2], abs=1e-6)


def test_a_small_problem_gives_every_move_a_turn():
    """Tangents mislead on this vessel in sixteenths of an inch, where single changes lead straight down."""

    def vessel(x):
        shell, head, r, length = x / [16, 16, 1, 1]
        cost = shell * r * (0.6224 * length + 19.84 * shell) + 1.7781 * head * r**2
        volume = np.pi * r**2 * (length + 4 * r / 3)
        return (
            cost + 3.1661 * shell**2 * length,
            [0.0193 * r - shell, 0.00954 * r - head, 1296e3 - volume],
            [],
        )

    options = {"integer": [True, True, False, False], "autodiff": False, "effort": 1000}
    search = Search(vessel, [1, 1, 10, 10], [99, 99, 200, 200], start=[15, 8, 48, 110], **options)
    assert search.f == pytest.approx(6059.714335)


def test_an_integer_that_indexes_a_table_is_followed_by_its_neighbours():
    table = np.array([9.0, 7, 6, 2, 1, 3, 8])

    def model(x):
        return table[int(x[0].real)] + (x[1] - 1) ** 2, [], []

    assert Search(model, 0, [6, 3], integer=[1, 0], start=[0, 0]).x == pytest.approx([4, 1], abs=1e-6)


@both_ways
def test_an_assignment(autodiff):
    cost = np.random.default_rng(0).integers(1, 99, (6, 6))

    def model(x):
        x = x.reshape(6, 6)
        return np.sum(cost * x), [], np.append(x.sum(0), x.sum(1)) - 1

    search = Search(model, np.zeros(36), 1, integer=True, autodiff=autodiff)
    assert search.f == cost[linear_sum_assignment(cost)].sum()


@both_ways
def test_a_linear_programme_with_repeated_rows_takes_few_jacobians(autodiff):
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(50, 60)) * (rng.random((50, 60)) < 0.2)
    inside = rng.random(60)
    equalities = np.vstack([rows[:15], 2 * rows[:5], rows[0] + rows[1]])
    cost = rng.normal(size=60)
    limits = rows[15:] @ inside + 0.1

    def model(x):
        return cost @ x, rows[15:] @ x - limits, equalities @ (x - inside)

    search = Search(model, np.zeros(60), 5, autodiff=autodiff)
    optimum = linprog(cost, rows[15:], limits, equalities, equalities @ inside, (0, 5)).fun
    assert search.f == pytest.approx(optimum, abs=1e-5)
    assert search.evals < 30 * 60


def test_hundreds_of_variables_on_circles():
    """Each pair goes to the point of its unit circle nearest to its goal."""
    goals = np.random.default_rng(2).normal(size=(2, 140))

    def model(x):
        x = x.reshape(2, -1)
        return np.sum((x - goals) ** 2), [], np.sum(x**2, axis=0) - 1

    search = Search(model, np.full(280, -np.inf), np.inf, effort=1)
    assert search.f == pytest.approx(np.sum((np.hypot(*goals) - 1) ** 2), rel=1e-6)


def test_the_band_is_used_and_a_margin_is_left():
    def model(x):
        return x.sum(), x[0] ** 2 + x[1] ** 2 - 2, x[2] - 1

    x = Search(model, -3, [3, 3, 3], eq_tol=1e-3).x
    assert x == pytest.approx([-1, -1, 0.999], abs=1e-7)
    assert 1e-15 < 2 - x[0] ** 2 - x[1] ** 2 < 1e-12
    assert 1e-15 < x[2] - 0.999 < 1e-12


def test_equalities_that_only_their_band_reconciles():
    search = Search(lambda x: (x[1], [], [x[0] - 1, x[0] - 1.0015]), 0, [3, 3], eq_tol=1e-3, start=[2, 2])
    assert search.f == 0


def test_an_equality_written_as_two_inequalities_is_met_exactly():
    def model(x):
        total = 0.37 * x[0] + 1.93 * x[1] + 0.71 * x[2] - 1.1
        return x @ x, [total, -total], []

    assert Search(model, 0, [3, 3, 3]).f == pytest.approx(1.1**2 / (0.37**2 + 1.93**2 + 0.71**2), rel=1e-9)


@both_ways
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (1e-12, 1e12)])
def test_variables_find_their_own_sizes(bounds, autodiff):
    sizes = np.array([3e-8, 2.0, 5e9])
    search = Search(
        lambda x: (np.sum(np.log(x / sizes) ** 2), [], []), [bounds[0]] * 3, bounds[1], autodiff=autodiff
    )
    assert search.x == pytest.approx(sizes, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("model", "unbounded"),
    [
        (lambda x: (-x[0], [], 0.3 * x[0] - 0.7 * x[1] - 1), True),
        (lambda x: (100 - np.log(x[0]) + (x[1] - 1) ** 2, [], []), True),
        (lambda x: (x[1] - np.exp(x[0]), [], []), True),
        (lambda x: (1 / (1 + x[0]) - 1 + x[1], [], []), False),
        (lambda x: (-x[0], x[0] + x[1] - 6e23, []), False),
    ],
)
def test_only_an_f_without_a_floor_is_called_unbounded(model, unbounded):
    assert Search(model, [0, 0], np.inf, eq_tol=1e-4).unbounded == unbounded


def test_a_variable_is_brought_off_its_plateau():
    """Amounts over their logarithms. At the optimum they are in the ratio exp(−energy)."""
    energy = np.array([0, 1, 14])

    def model(x):
        return np.sum(np.exp(x) * (energy + x)), [], np.exp(x).sum() - 1

    found = Search(model, -46, [1, 1, 1], start=[0, 0, -45], effort=1)
    assert np.exp(found.x) == pytest.approx(np.exp(-energy) / np.exp(-energy).sum(), rel=1e-3, abs=0)


def test_labels_are_tried_in_no_order():
    cost = np.array([2.0, 3, 4, 5, 9, 1, 9])

    def model(x):
        return cost[int(x[0].real)] + (x[1] - 1) ** 2, [], []

    assert Search(model, 0, [6, 3], choices={0: range(7)}, labels=(0,), start=[0, 0]).x[0] == 5


def test_single_precision():
    search = Search(lambda x: (x.sum(), x @ x - 2, []), -np.inf, [np.inf] * 2, dtype=np.dtype(np.float32))
    assert search.f == pytest.approx(-2, abs=1e-5)


def test_threads_repeat_each_other_and_print_nothing(capfd):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: solve_plants().asked, range(2))
    assert np.array_equal(first, second)
    assert capfd.readouterr() == ("", "")


def test_linear_rows_tighten_bounds():
    # x ≤ 7.5·b, x + y = 4 and 2n ≤ y + 1
    matrix = np.array([[1, -7.5, 0, 0], [1, 0, 1, 0], [0, 0, -1, 2]])
    rows = LinearRows(matrix, Range(np.array([-np.inf, 4, -np.inf]), np.array([0, 4, 1.0])))
    is_integer = np.array([False, True, False, True])
    closed = rows.tighten(Range(np.zeros(4), np.array([1e30, 0, 1e30, 1e30])), is_integer)
    assert closed.lower.tolist() == [0, 0, 4, 0]
    assert closed.upper.tolist() == [0, 0, 4, 2]
    assert rows.tighten(Range(np.zeros(4), np.array([9.0, 0, 3, 9])), is_integer) is None


def test_a_limited_hessian_gives_the_step_of_its_full_matrix():
    rng = np.random.default_rng(3)
    truth = np.diag(rng.uniform(1, 9, 20)) + 0.3
    limited = LimitedMemoryBfgs(np.ones(20))
    for step in rng.normal(size=(9, 20)):
        limited.add(step, truth @ step)
    assert limited.times(step) == pytest.approx(truth @ step)

    full = DenseBfgs(np.ones(20))
    full.matrix = np.array([limited.times(unit) for unit in np.eye(20)])
    rest = (np.zeros(20), rng.normal(size=20), rng.normal(size=(3, 20)), Range(np.ones(3), np.ones(3)))
    box = Range(np.full(20, -0.3), np.full(20, 0.3))
    dense, lifted = (ElasticQp(h.matrix, *rest, box, np.full(3, 1e3), 1e-11).solve() for h in (full, limited))
    assert lifted.d == pytest.approx(dense.d, abs=1e-6)
    assert lifted.multipliers == pytest.approx(dense.multipliers, abs=1e-5)


@both_ways
def test_where_nothing_is_feasible_the_least_violation_is_found_in_the_users_units(autodiff):
    """x ≥ 2 and x ≤ 1 contradict each other, and breaking the second costs a thousandth as much."""

    def model(x):
        return x[0] ** 2 + x[1] ** 2, np.array([2 - x[0], 1e-3 * (x[0] - 1), 3 - x[1]]), np.zeros(0)

    search = Search(model, [0, 0], [5, 5], autodiff=autodiff)
    violations = [np.maximum(model(x)[1], 0).sum() for x in search.asked]
    assert min(violations) == pytest.approx(1e-3, rel=1e-5)


def test_the_user_can_still_choose_the_threads_of_highs(start_python):
    script = """
        import highspy, numpy as np
        from scipy import sparse
        from umoea_jax.host.refinement.box import Range
        from umoea_jax.host.refinement.integer_programme import solve_integer_programme

        one = np.ones(1)
        box = Range(0 * one, 9 * one)
        ours = solve_integer_programme(-one, sparse.csr_array([[2.0]]), 5 * one, box, one > 0, one)
        theirs = highspy.Highs()
        theirs.silent()
        theirs.setOptionValue("threads", 2)
        theirs.addVar(0, 1)
        print(ours.x, theirs.run().name)
    """
    assert start_python(script).communicate()[0] == "[2.] kOk\n"


def test_a_large_programme_has_the_same_answer_from_its_own_process(monkeypatch):
    """The point nearest (3, 3) with x + y ≤ 2."""
    rows = sparse.csc_matrix([[1.0, 1.0]])
    programme = sparse.csc_matrix(np.eye(2)), np.full(2, -3.0), None, None, rows, None, np.array([2.0])
    here = interior_point.solve(*programme)
    monkeypatch.setattr(interior_point, "_MOST_ENTRIES", 0)
    monkeypatch.delattr(interior_point, "_solve")
    there = interior_point.solve(*programme)
    assert there.x.tolist() == here.x.tolist() == pytest.approx([1, 1])
    assert there.of_inequalities == pytest.approx([2])
