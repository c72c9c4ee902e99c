"""A problem that has no feasible point is never called feasible, and its feasible twin is.

Each family has a `gap` by which it misses. With a gap of 0 or less, it has roots.
"""

import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax import Problem, minimize, studies

FAMILIES = ["parallel", "unbalanced", "concentric", "bowl", "cusp", "jump"]


def equalities(x, given):
    """Three of them, of which the unused ones are 0. The family is data, so that all share compiled code."""
    xp = np if isinstance(x, np.ndarray) else jnp
    family, origin, size, scales, direction, power, gap = given
    u = (x - origin) / size
    along, radius = u @ direction - 0.4, xp.sum((u - 0.5) ** 2)
    families = [
        [along, 3 * (along - gap), 0],
        [u[0] + u[1] - 0.7, u[1] + u[2] - 0.9, u[0] - u[2] + 0.2 + gap],
        [radius - 0.09, xp.sqrt(radius) - 0.3 - gap, 0],
        [along**2 + gap, 0, 0],
        [abs(along) ** power + gap, 0, 0],
        [along + xp.where(along > 0, gap, -gap), 0, 0],
    ]
    return (
        xp.sum((u - 0.2) ** 2),
        None,
        scales * xp.asarray([xp.stack(xp.broadcast_arrays(*map(xp.asarray, h))) for h in families])[family],
    )


def drawn(family, seed, kind, has_roots=False):
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    size = 10 ** rng.uniform(-4, 5, 3)
    origin = size * rng.choice([-1, 0, 1], 3) * 10 ** rng.uniform(0, 9, 3)
    direction, power = rng.dirichlet(np.full(3, 5)), rng.uniform(0.2, 0.9)
    # The gap is well above what the variables' last bits are worth, and may be far below a millionth.
    rounding = max(np.max(np.spacing(np.abs(origin) + size) / size), 1e-11)
    least = 10 * rounding**power if family == "cusp" else 100 * rounding
    if family in ("concentric", "jump"):  # these pass for roots if a negligible step could change as much
        least = 1e-4 + 10 * least
    gap = least * (0.1 / least) ** rng.uniform(0, 0.5) if least < 0.1 else least
    gap = {"bowl": -0.1, "cusp": -(0.2**power)}.get(family, 0.0) if has_roots else gap
    given = np.array(FAMILIES.index(family)), origin, size, 10 ** rng.uniform(-9, 9, 3), direction, power, gap
    return kind(equalities, origin, origin + size, args=given)


SEARCHES = {
    "united": (Problem, {"seeds": 2, "max_evals": 6000}),
    "local": (Problem, {"algorithm": "local"}),
    "paper": (Problem, {"algorithm": "paper", "seeds": 2, "max_evals": 30_000}),
    "finite differences": (Problem, {"seeds": 2, "max_evals": 6000, "gradients": "finite"}),
    "few calls": (Problem.black_box, {"max_evals": 150}),
    "local black box": (Problem.black_box, {"algorithm": "local", "seeds": 2, "max_evals": 2000}),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("search", SEARCHES)
def test_only_an_equality_with_a_root_is_met(search, family):
    kind, options = SEARCHES[search]
    for seed in range(6):
        assert not minimize(drawn(family, seed, kind), **options).feasible.any(), seed
    for seed in range(2):
        assert minimize(drawn(family, seed, kind, has_roots=True), **options).feasible.any(), seed


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
def test_a_vast_or_missing_bound_earns_no_band(search):
    """A job lasts both 60 and 90 seconds, in Unix time with no upper bound; or (y − x)² is −1."""
    kind, options = SEARCHES[search]

    def job(x, is_bowl):
        length = x[1] - x[0]
        rules = [is_bowl * (length**2 + 1) + (1 - is_bowl) * (length - 60), (1 - is_bowl) * (length - 90)]
        return (x[0] / 1e9 - 1.8) ** 2, None, rules

    for lower, upper in ((1.7e9, np.inf), (0, 4e9)):
        for is_bowl in (0.0, 1.0):
            assert not minimize(kind(job, [lower] * 2, upper, args=is_bowl), **options).feasible.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [(Problem, {}), (Problem, {"gradients": "off"}), (Problem.black_box, {"max_evals": 200})],
    ids=["on the host", "evolution", "few calls"],
)
def test_even_amounts_never_make_an_odd_total(kind, options):
    rng = np.random.default_rng(3)
    for digits in (0, 5, 9, 12, 13):
        amounts, start = (
            2.0 * rng.integers(1, 9, 2) * 10**digits,
            float(rng.integers(10 ** (13 - digits)) // 10**4),
        )
        for odd in (1, 0):
            total = amounts @ (start + np.array([3, 4])) + odd
            problem = kind(
                lambda n, given: (n.sum(), None, n @ given[0] - given[1]),
                [start] * 2, start + 9, integer=True, args=(amounts, total),
            )  # fmt: skip
            assert minimize(problem, **{"seeds": 1, "max_evals": 2000} | options).best.feasible != odd, digits


@pytest.mark.parametrize("kind", [Problem, Problem.black_box])
def test_another_optimiser_is_judged_by_the_same_evidence(kind):
    def from_one_side(problem, seed, max_evals):
        for distance in 10.0 ** -np.arange(1, 10):
            problem.evaluate([1 + distance, 2])

    rivals = [studies.External(name, from_one_side) for name in ("one", "other")]
    for gap, rule in ((None, lambda x: x[0] ** 2 - 1), (1e-9, lambda x: abs(x[0] - 1) + 1e-9)):
        problem = kind(lambda x: x[0], [0, 0], 3, eq=rule, name="edge")
        study = studies.algorithm_study(rivals, problem, runs=2, max_evals=50)
        assert study.results["one"]["edge", 2].feasible.all() == (gap is None)
