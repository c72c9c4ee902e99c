"""The peers. Each function is one attempt; `run_peer` restarts it until the budget is spent."""

import contextlib
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pymoo.core.problem
from pymoo.algorithms.soo.nonconvex.sres import SRES
from scipy.optimize import Bounds, NonlinearConstraint, differential_evolution, minimize

from problems_jax import Problem
from quality.meter import BudgetSpent, Meter

Attempt = Callable[[Meter, np.random.Generator], None]

MARGIN = 1e-9  # SLSQP converges onto a constraint from either side, so it aims this far inside
STEEPEST = 100.0  # the largest partial derivative of a scaled objective
POLISH_SHARE = 0.1


def _descend(meter: Meter, start: np.ndarray, band: bool, steepest: float) -> None:
    """SLSQP with forward differences; equalities are exact, or the band |h| ≤ eq_tol."""

    @lru_cache(maxsize=1)
    def value(key: bytes) -> np.ndarray:
        return meter(np.frombuffer(key)[None])[0]

    @lru_cache(maxsize=1)
    def slope(key: bytes) -> np.ndarray:
        x = np.frombuffer(key)
        step = np.sqrt(np.finfo(float).eps) * np.maximum(1, np.abs(x))
        step = np.where(x + step > meter.upper, -step, step)
        return (meter(x + np.diag(step)) - value(key)).T / step

    def part(rows: np.ndarray, offset: float = 0) -> dict[str, Callable]:
        """Signed picks from [f, *g, *h], with their Jacobian."""
        return {
            "fun": lambda x: rows @ value(x.tobytes()) + offset,
            "jac": lambda x: rows @ slope(x.tobytes()),
        }

    f, g, h = (rows.T for rows in meter.split(np.eye(1 + meter.n_ineq + meter.n_eq)))
    constraints = [{"type": "ineq", **part(-g, -MARGIN)}]
    if band:
        constraints.append({"type": "ineq", **part(np.vstack([h, -h]), meter.problem.eq_tol - MARGIN)})
    else:
        constraints.append({"type": "eq", **part(h)})
    # SLSQP can give up on a very steep objective: scale it, and go on while the scale keeps falling.
    x, last_scale = start, np.inf
    while (scale := max(1, np.abs(slope(x.tobytes())[0]).max() / steepest)) < last_scale / 10:
        x = minimize(
            x0=x,
            **part(f / scale),
            method="SLSQP",
            bounds=Bounds(meter.lower, meter.upper),
            constraints=constraints,
            options={"maxiter": 500, "ftol": 1e-10},
        ).x
        last_scale = scale


def slsqp(meter: Meter, rng: np.random.Generator) -> None:
    """From a uniform start. Coins pick the equalities' form and the scaling: none suits every problem."""
    start = rng.uniform(meter.lower, meter.upper)
    _descend(meter, start, band=rng.random() < 0.5, steepest=rng.choice([STEEPEST, np.inf]))


def scipy_de(meter: Meter, rng: np.random.Generator) -> None:
    """Default strategy and population, vectorised, and a tolerance fine enough for the comparison.

    The polish has a share of the budget kept for it, and is SLSQP in place of the slower trust-constr.
    """
    dim = meter.problem.dim

    def rows(x: np.ndarray) -> np.ndarray:
        return meter(x.T.reshape(-1, dim)).T.reshape(1 + meter.n_ineq + meter.n_eq, *x.shape[1:])

    band = np.full(meter.n_eq, meter.problem.eq_tol)
    low, high = np.r_[np.full(meter.n_ineq, -np.inf), -band], np.r_[np.zeros(meter.n_ineq), band]
    result = differential_evolution(
        lambda x: rows(x)[0],
        Bounds(meter.lower, meter.upper),
        constraints=NonlinearConstraint(lambda x: rows(x)[1:], low, high) if low.size else (),
        integrality=meter.discrete,
        maxiter=max(1, int((1 - POLISH_SHARE) * meter.remaining / (15 * dim)) - 1),
        tol=1e-6,
        atol=1e-12,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    _descend(meter, result.x, band=True, steepest=STEEPEST)


class _PymooProblem(pymoo.core.problem.Problem):
    """pymoo's own tolerance on equalities is the suites' 1e-4."""

    def __init__(self, meter: Meter) -> None:
        super().__init__(
            n_var=meter.problem.dim,
            n_ieq_constr=meter.n_ineq,
            n_eq_constr=meter.n_eq,
            xl=meter.lower,
            xu=meter.upper,
        )
        self.meter = meter

    def _evaluate(self, x: np.ndarray, out: dict, *args: object, **kwargs: object) -> None:
        out["F"], out["G"], out["H"] = self.meter.split(self.meter(x))


def pymoo_sres(meter: Meter, rng: np.random.Generator) -> None:
    """The stochastic-ranking evolution strategy, until the budget ends or its population has collapsed.

    It was the best on six of eight problems in a trial against pymoo's ISRES, two of its DEs, and DE with
    ε-constraint handling (one run of 20,000 evaluations each).
    """
    algorithm = SRES(n_offsprings=200, rule=1 / 7, gamma=0.85)
    algorithm.setup(
        _PymooProblem(meter), termination=("n_evals", meter.remaining), seed=int(rng.integers(2**31))
    )
    resolution = np.where(meter.discrete, 0.5, 1e-10 * (meter.upper - meter.lower))
    while algorithm.has_next():
        algorithm.next()
        if np.all(np.ptp(algorithm.pop.get("X"), axis=0) < resolution):
            return


PEERS: dict[str, Attempt] = {"scipy_de": scipy_de, "slsqp": slsqp, "pymoo": pymoo_sres}


def run_peer(attempt: Attempt, problem: Problem, budget: int, seed: int) -> tuple[float, float, int]:
    """f and violation of the best point evaluated, and the evaluations spent."""
    meter, rng = Meter(problem, budget), np.random.default_rng(seed)
    with contextlib.suppress(BudgetSpent), warnings.catch_warnings(action="ignore"):
        while True:
            attempt(meter, rng)
    return float(meter.f), float(meter.violation), meter.evals
