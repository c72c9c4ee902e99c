import io

import numpy as np
import pytest

from umoea_jax import Problem, minimize, paper
from umoea_jax.results import drawing
from umoea_jax.studies import plots

pytest.importorskip("matplotlib")

NAME = r"_cost in $ \frac{ and $"
PROBLEM = Problem(
    lambda x: x[NAME] + x["y"],
    {NAME: -2, "y": -2},
    {NAME: 2, "y": 2},
    ineq=lambda x: x[NAME] ** 2 + x["y"] ** 2 - 0.04,
    name=NAME,
)


@pytest.fixture(scope="module")
def result():
    return minimize(PROBLEM, algorithm=paper(batch_size=20), seeds=5, max_evals=4000)


@pytest.fixture
def ax():
    return drawing.offscreen_axes()


def test_convergence_shows_the_median_of_feasible_values_only(result, ax):
    assert plots.convergence(result, optimum=-1, ax=ax) is ax
    median = np.median(np.where(result.history.violation > 0, np.inf, result.history.f), axis=0)
    assert np.isinf(median[0]) and np.isfinite(median[-1])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.where(np.isinf(median), np.nan, median + 1))


def test_violation_shows_the_median(result, ax):
    (line,) = plots.violation(result, ax=ax).lines
    np.testing.assert_array_equal(line.get_ydata(), np.median(result.history.violation, axis=0))


def test_success_ends_at_the_share_that_arrived(result, ax):
    (line,) = plots.success(result, np.sort(result.f)[1], ax=ax).lines
    assert (line.get_ydata()[0], line.get_ydata()[-1], line.get_xdata()[-1]) == (0, 0.4, 4000)


def test_operators_and_leaders_name_their_parts(result, ax):
    first, second, *_ = plots.operators(result, ax=ax).lines
    np.testing.assert_allclose(first.get_ydata() + second.get_ydata(), 1, rtol=1e-6)
    assert plots.leaders(result, ax=drawing.offscreen_axes()).get_legend_handles_labels()[1] == ["DE", "GA"]


def test_the_landscape_draws_the_constraints_edge_and_the_best_point(result, ax):
    plots.landscape(PROBLEM, result, ax=ax)
    *_, edge, _, best = ax.collections
    np.testing.assert_allclose(np.hypot(*edge.get_paths()[0].vertices.T), 0.2, rtol=0.01)
    assert best.get_offsets().tolist() == [[result.best.x[NAME], result.best.x["y"]]]
    with pytest.raises(ValueError, match="2 variables"):
        plots.landscape(Problem(sum, [0, 0, 0], 1))


def test_names_stay_text(result, ax):
    import matplotlib

    plots.landscape(PROBLEM, ax=ax, resolution=10)
    plots.convergence({NAME: result}, ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image := io.StringIO(), format="svg")
    assert image.getvalue().count(NAME) >= 2  # the title and the legend
