"""What a problem, a result and a long table show of themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, Table
from umoea_jax.results import drawing


def test_a_problem_lists_its_variables_bounds_and_constraints():
    problem = Problem(
        lambda x, n: (x["width"], {"stress": jnp.ones(n) * x["width"]}, x["bolts"] - 2),
        {"width": 0.5, "bolts": 1},
        {"width": None, "bolts": 8},
        integer={"bolts": True},
        choices={"metal": ["steel", "tin\x1b"]},
        args=2,
        name="beam",
        maximize=True,
    )
    assert repr(problem).splitlines() == [
        "Problem 'beam': maximise f over 3 variables",
        "  variables   width in [0.5, inf]",
        "              bolts in [1, 8], integer",
        "              metal in {steel, tin\\x1b}",
        "  subject to  stress[0] ≤ 0",
        "              stress[1] ≤ 0",
        "              h[0] = 0",
    ]


def test_a_problems_printout_is_short_never_fails_and_calls_no_black_box(corner):
    def fail(x):
        pytest.fail("it was called")

    text = repr(Problem.black_box(fail, np.zeros(1000), 1, ineq={"hot": fail}, eq=fail))
    assert "and 988 more" in text and "hot ≤ 0" in text and "fail(x) = 0" in text
    assert "x[0] in [0, 1]" in repr(Problem(lambda x: x.nonsense, [0], [1]))
    shown = []
    jax.eval_shape(lambda problem: shown.append(repr(problem)), corner())
    assert "2 variables" in shown[0] and "2 variables" in repr(jax.tree.map(lambda _: None, corner()))


@pytest.mark.parametrize("maximize", [False, True])
def test_a_result_plots_its_median_and_its_best_run(corner, quick, maximize):
    result, ax = quick(corner(maximize=maximize), seeds=3), drawing.offscreen_axes()
    assert result.plot(ax) is ax
    assert [line.get_ydata()[-1] for line in ax.lines] == [np.median(result.f), result.best.f]


def test_an_infeasible_result_plots_its_violation(corner, quick):
    result = quick(corner(lower=[2, 2]), seeds=1)
    ax = result.plot(drawing.offscreen_axes())
    assert ax.get_ylabel() == "violation" and ax.lines[0].get_ydata()[-1] == result.best.violation


def test_a_notebook_gets_a_table_in_which_names_stay_text(corner, quick):
    page = quick(corner(name="<script>$x$"), seeds=1)._repr_html_()
    assert "<table>" in page and "&lt;script&gt;$x$" in page and "<script>" not in page


def test_a_long_table_shows_its_ends_and_prints_whole():
    table = Table(["n"], [[n] for n in range(5000)])
    assert table._repr_html_().count("<tr>") == 21 and "4999" in repr(table) and "2500" not in repr(table)
    assert len(str(table).splitlines()) == 5002
