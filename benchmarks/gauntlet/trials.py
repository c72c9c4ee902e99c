"""The sample. It uses public names alone, so that any release can run it.

Problems of one shape stand together, as they share compiled code.
"""

import importlib
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import real_models
from few_calls import as_black_box
from gpu.tasks import ball

import problems_jax
from umoea_jax import Problem

# By SciPy's SLSQP, from the best known points.
_G05 = 5126.498109595271
_G13 = 0.05394984777027203


class Trial(NamedTuple):
    """`load` raises an OSError if the problem's data are not at hand."""

    name: str  # its group, a slash, and its own
    load: Callable[[], Problem]
    evals_per_variable: int
    gradients: str = "auto"
    algorithm: str = "united"
    inside_jax: bool = False  # through `jit(vmap(run))`, in the place of `minimize`
    optimum: float | None = None  # on h = 0. With no `eq_tol`, a lower f is as far off as a higher one


def _suite(name: str, evals: int, dim: int | None = None) -> Trial:
    """With finite differences, as the competitions prescribe."""
    return Trial(name + f"-D{dim}" * bool(dim), partial(problems_jax.load, name, dim), evals, "finite")


def _minlplib(name: str) -> Trial:
    def load() -> Problem:
        folder = Path(os.environ.get("UMOEA_DATA", ""), "minlplib")
        if not (folder / "models.py").is_file():
            raise OSError("UMOEA_DATA has no minlplib/; benchmarks/minlplib.py says what that holds")
        sys.path.insert(0, str(folder))
        reader = importlib.import_module("models")
        (record,) = (record for record in reader.records() if record["name"] == name)
        lower, upper, integer = reader.bounds(record)
        return Problem(reader.function(record, jnp), lower, upper, integer=integer, eq_tol=1e-6)

    return Trial(f"minlplib/{name}", load, 1000)


def _few_calls(name: str, calls: int) -> Trial:
    return Trial(f"few calls/{name.partition('/')[2]}", lambda: as_black_box(problems_jax.load(name)), calls)


def _untoleranced(name: str, kind: Callable[..., Problem] = Problem) -> Problem:
    """A suite's problem as a user would state it, with no `eq_tol`."""
    problem = problems_jax.load(name)
    return kind(jax.jit(problem.evaluate), problem.lower, problem.upper)


def _least_deviations() -> Problem:
    t = np.linspace(0, 1, 41)
    basis, data = np.vander(t, 5), np.exp(t) + 0.05 * np.sin(40 * t)
    return Problem(lambda c: jnp.abs(basis @ c - data).sum(), np.full(5, -9), 9)


def _curved_equality(kind: Callable[..., Problem] = Problem) -> Problem:
    return kind(lambda x: x[0] + 2 * x[1] + 4 * x[2], np.full(3, 0.1), 10, eq=lambda x: x.prod() - 1)


TRIALS = [
    _suite("cec2017/C05", 10_000, 30),
    _suite("cec2017/C21", 10_000, 30),
    _suite("cec2017/C04", 10_000, 30),
    _suite("cec2017/C06", 20_000, 10),
    _suite("cec2017/C08", 20_000, 10),
    _suite("cec2017/C15", 20_000, 10),
    _suite("cec2010/C01", 20_000, 10),
    _suite("cec2010/C06", 20_000, 10),
    _suite("cec2010/C11", 20_000, 10),
    _suite("cec2010/C13", 20_000, 10),
    _suite("cec2010/C14", 20_000, 10),
    _suite("cec2010/C15", 20_000, 10),
    _suite("cec2020/RC04", 2000),
    _suite("cec2020/RC16", 2000),
    _suite("cec2020/RC22", 2000),
    _suite("cec2020/RC46", 4000),
    *map(_minlplib, ["alkylation", "ex6_1_1", "pooling_haverly2tp", "st_jcbpaf2", "synthes3", "nvs18"]),
    Trial("users/portfolio", lambda: real_models.portfolio().problem, 300),
    Trial("users/equilibrium", lambda: real_models.equilibrium().problem, 2000),
    Trial("users/fit without bounds", lambda: real_models.fit(np.inf, None).problem, 2000),
    Trial("users/least deviations", _least_deviations, 4000),
    Trial("users/g13 without eq_tol", partial(_untoleranced, "cec2006/g13"), 2000, optimum=_G13),
    Trial("users/black box", partial(_curved_equality, Problem.black_box), 500, optimum=6),
    Trial("users/ball inside JAX", ball, 1000, inside_jax=True),
    Trial("paper/C07-D10", partial(problems_jax.cec2010, "C07", 10), 20_000, algorithm="paper"),
    Trial("paper/curved equality", _curved_equality, 20_000, algorithm="paper", optimum=6),
    _few_calls("engineering/welded_beam", 30),
    _few_calls("engineering/pressure_vessel_sixteenths", 30),
    _few_calls("cec2006/g07", 15),
    _few_calls("cec2006/g15", 30),
    Trial(
        "few calls/g05 without eq_tol",
        partial(_untoleranced, "cec2006/g05", Problem.black_box),
        30,
        optimum=_G05,
    ),
]
