"""A call to solve something, checked and made exact before any work starts."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree, UInt

from problems_jax import Problem
from problems_jax.variables import is_traced
from umoea_jax.members.tracing import MemberSizes, traced
from umoea_jax.search.algorithm import Algorithm, LocalSearch, as_algorithm, size_class
from umoea_jax.search.budget import history_marks
from umoea_jax.search.machine import Machine
from umoea_jax.search.patience import Patience, PatienceOption
from umoea_jax.search.space import Box, needs_warp
from umoea_jax.search.state import Inputs
from umoea_jax.support.bounds import library
from umoea_jax.support.checks import is_whole
from umoea_jax.support.types import Numbers

MAX_RUNS = 1_000_000
MAX_EVALS = 1_000_000_000  # counted in 32-bit integers
EVALS_PER_VARIABLE = 20_000
WIDTH = 4  # a black box's batches suit so many workers, however many it has
USE_UNITED = "use algorithm='united', which takes x0 too"
NOISY_DESCENT = f"the local search cannot descend on noisy values; {USE_UNITED}"


@dataclass(frozen=True)
class Request:
    """One problem and the settings that its runs share."""

    problem: Problem
    algorithm: Algorithm
    max_evals: int
    gradients: str
    target: float  # for the f that is minimised
    dtype: np.dtype
    patience: PatienceOption = None
    batch_size: int | None = None  # in the place of the one that the algorithm would choose
    tol: float = 0.0  # SciPy's: see `is_progress`
    record: bool = False  # whether every call is kept
    _algorithms: dict[tuple[int, int], Algorithm] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls,
        problem: Problem,
        algorithm: Algorithm | str | None,
        max_evals: int | None,
        gradients: str,
        target: float | None,
        dtype: DTypeLike,
        patience: PatienceOption = None,
        record: bool = False,
    ) -> Request:
        if not isinstance(record, bool | np.bool_):
            raise ValueError(f"record must be True or False, not {record!r}")
        if not isinstance(problem, Problem):
            raise TypeError(f"expected a Problem(objective, lower, upper, ...), not {type(problem).__name__}")
        problem.check_bounds()
        if gradients not in ("auto", "finite", "off"):
            raise ValueError(f"gradients must be 'auto', 'finite' or 'off', not {gradients!r}")
        algorithm = as_algorithm(algorithm)
        if isinstance(algorithm, LocalSearch):
            _check_smooth(problem, gradients)
        elif algorithm.polish is None:
            gradients = "off"
        if problem.calling and gradients == "auto":
            gradients = "finite"
        return cls(
            problem,
            algorithm,
            _budget(max_evals, problem.dim),
            gradients,
            -np.inf if target is None else problem.signed(_target(target)),
            _dtype(dtype),
            _patience(patience),
            record=bool(record),
        )

    @property
    def is_local(self) -> bool:
        return isinstance(self.algorithm, LocalSearch)

    @cached_property
    def batch(self) -> int:
        if self.batch_size:
            return self.batch_size
        # Problems of one size class share compiled code. Those with discrete variables have no classes.
        dim = self.problem.dim if self.problem.variables.discrete.any() else size_class(self.problem.dim)
        batch = self.algorithm.batch_for(dim, self.max_evals)
        if self.problem.calling and not self.algorithm.batch_size and batch > WIDTH:
            return batch - batch % WIDTH  # two or four workers then end a generation together
        return batch

    @cached_property
    def marks(self) -> int:
        """How many the history has."""
        return len(history_marks(self.max_evals, self.batch))

    @property
    def waiting(self) -> Patience:
        return Patience.of(self.patience, self.problem.dim, self.batch, np.array(self.tol, self.dtype))

    @property
    def stated_sizes(self) -> tuple[int, int]:
        """The numbers of inequalities and equalities, as far as they are known before any call."""
        eq_tol = self.problem.eq_tol
        return 0, len(eq_tol) if isinstance(eq_tol, tuple) else 0

    def eq_tol(self, n_eq: int) -> float | tuple[float, ...]:
        """Without one of the user's, it is 0 until a point's own bands are measured."""
        return self.problem.eq_tol if n_eq and not self.problem.exact else 0.0

    def machine(
        self,
        n_ineq: int,
        n_eq: int,
        mode: str | None = None,
        guesses: Numbers | None = None,
        has_hessian: bool = False,
        refines: bool = False,
    ) -> Machine:
        """`mode` is that of `Model.gradient_mode`, and `guesses` are those of `inputs`."""
        return replace(
            self.outline(n_ineq, n_eq, mode, guesses, refines),
            algorithm=self.algorithm_for(n_ineq, n_eq),
            has_hessian=has_hessian and not refines,
        )

    def algorithm_for(self, n_ineq: int, n_eq: int) -> Algorithm:
        """With the user's own members traced, once for the whole call."""
        if (n_ineq, n_eq) not in self._algorithms:
            shape = MemberSizes(self.problem.dim, n_ineq, n_eq, self.batch, self.dtype)
            members = tuple(traced(member, shape) for member in self.algorithm.members)
            self._algorithms[n_ineq, n_eq] = replace(self.algorithm, members=members)
        return self._algorithms[n_ineq, n_eq]

    def outline(
        self,
        n_ineq: int = 0,
        n_eq: int = 0,
        mode: str | None = None,
        guesses: Numbers | None = None,
        refines: bool = False,
    ) -> Machine:
        """A machine for sizes, budgets and first points. It must not breed: its members are not traced."""
        gradients = mode or self.gradients
        polish = self.algorithm.polish
        return Machine(
            algorithm=self.algorithm,
            variables=self.problem.variables.anonymous,  # so that problems of one shape share a machine
            n_ineq=n_ineq,
            n_eq=n_eq,
            eq_tol=self.eq_tol(n_eq),
            batch=self.batch,
            guess_batches=1 if guesses is None else len(guesses) // self.batch,
            gradients=gradients if gradients in ("off", "finite") else "autodiff",
            has_hessian=False,
            dtype=self.dtype,
            descends=polish is not None and (is_traced(polish.iterations) or polish.iterations > 0),
            refines=refines,
            warps=needs_warp(self.problem),
            exact=self.problem.exact and n_eq > 0,
        )

    def inputs(
        self, key: UInt[Numbers, " 2"], guesses: Float[Numbers, "n D"] | None = None, room: int = 1
    ) -> Inputs:
        """`guesses` come from `starting_points`. There are rows for at least `room` of them.

        The budget has its marks, but only a machine that knows the constraints can lay out its rounds.
        """
        box = Box.of(self.problem, self.dtype, guesses)
        given = 0 if guesses is None else len(guesses)
        rows = self.batch * math.ceil(max(given, room) / self.batch)
        padded = np.full((rows - given, self.problem.dim), np.nan, self.dtype)
        if guesses is not None:
            padded = library(guesses).concatenate([guesses.astype(self.dtype), padded])
        budget = self.outline().budget(self.max_evals)
        return Inputs(key, box, np.array(self.target, self.dtype), padded, budget, self.waiting)

    def starting_points(self, x0: PyTree) -> np.ndarray | None:
        """One point or several, as flat rows. Traced ones cannot be checked, and are clipped.

        A pinned variable takes its own value, so that a profile can start from the best fit.
        """
        if x0 is None:
            return None
        variables = self.problem.variables
        xp = library((x0, self.problem.lower, self.problem.upper))
        # A list is several points if its items are the kind of container that the bounds are.
        nested = not jax.tree_util.treedef_is_leaf(variables.structure)
        nested &= not (variables.template and variables.template.fits(x0))
        if nested and isinstance(x0, list | tuple) and x0 and isinstance(x0[0], type(self.problem.lower)):
            flat = xp.stack([variables.flatten(point, "x0") for point in x0])
        else:
            is_lone = variables.shapes == ((1,),) and (_is_number(x0) or getattr(x0, "shape", None) == ())
            flat = variables.flatten([x0] if is_lone else x0, "x0")
        if flat.dtype.kind not in "biuf":
            raise ValueError(f"x0 must hold real numbers, not {x0!r}")
        points = flat.astype(float).reshape(-1, variables.dim)
        room = self.max_evals - self.max_evals % self.batch
        if len(points) > room:
            raise ValueError(f"x0 has {len(points)} points, but max_evals leaves room for {room}; raise it")
        lower, upper = self.problem.flat_bounds
        inside = xp.where(lower == upper, lower, xp.clip(points, lower, upper))
        if is_traced(inside):
            return inside
        # A bound and a point that agree but for float32's rounding are the same number.
        with np.errstate(invalid="ignore"):
            outside = ~(np.abs(points - inside) <= 2e-7 * np.abs(inside))
        if (outside := outside & (lower != upper)).any():
            row, i = np.argwhere(outside)[0]
            where = f"[{lower[i]:g}, {upper[i]:g}]"
            raise ValueError(f"x0 has {variables.names[i]} = {points[row, i]:g}, outside its bounds {where}")
        return inside

    def points_of_one_run(self, x0: PyTree) -> np.ndarray | None:
        points = self.starting_points(x0)
        if self.is_local and points is not None and len(points) > 1:
            raise ValueError(f"x0 has {len(points)} points, but a run of the local search starts from one")
        return points


def as_seeds(seeds: Any, instances: int = 1) -> np.ndarray:
    """A count n, which means 0 … n−1, or a sequence of seeds."""
    counted = is_whole(seeds := seeds if getattr(seeds, "ndim", 0) else _plain(seeds))
    listed = isinstance(seeds, Sequence | np.ndarray | jax.Array) and not isinstance(seeds, str | bytes)
    if isinstance(seeds, range):  # `len` fails on a vast one
        count = -((seeds.start - seeds.stop) // seeds.step)
    else:
        count = int(seeds) if counted else len(seeds) if listed else 0
    if count < 1:
        raise ValueError(f"seeds must be a count of 1 or more, or a sequence of seeds, not {seeds!r}")
    if count * instances > MAX_RUNS:
        raise ValueError(
            f"{count * instances:,} runs are over the limit of {MAX_RUNS:,} a call; reduce seeds"
        )
    if counted:
        return np.arange(count, dtype=np.int64)
    values = [_plain(seed) for seed in _plain(seeds)]
    for seed in values:
        if not (is_whole(seed) and 0 <= seed < 2**63):
            raise ValueError(f"seeds must be whole numbers from 0 to 2**63 - 1, not {seed!r}")
    return np.array(values, np.int64)


def _check_smooth(problem: Problem, gradients: str) -> None:
    if problem.variables.discrete.any():
        name = problem.variables.names[problem.variables.discrete.argmax()]
        raise ValueError(f"the local search needs continuous variables, and {name} is not; {USE_UNITED}")
    if gradients == "off":
        raise ValueError(f"the local search needs gradients, but they are 'off'; {USE_UNITED}")
    if problem.noisy:
        raise ValueError(NOISY_DESCENT)


def _plain(value: Any) -> Any:
    """An array as Python's own numbers."""
    return value.tolist() if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) else value


def _is_number(value: object) -> bool:
    return isinstance(_plain(value), numbers.Real)


def _budget(max_evals: Any, dim: int) -> int:
    max_evals = _plain(max_evals)
    if max_evals is None:
        return EVALS_PER_VARIABLE * dim
    if not is_whole(max_evals) or max_evals < 1:
        raise ValueError(
            f"max_evals, the budget of a run, must be a whole number of 1 or more, not {max_evals!r}"
        )
    if max_evals > MAX_EVALS:
        raise ValueError(f"max_evals is {max_evals:,}, over the limit of {MAX_EVALS:,} a run; reduce it")
    return int(max_evals)


def _patience(patience: Any) -> PatienceOption:
    patience = _plain(patience)
    if patience == "auto":
        return "auto"
    if patience is not None and not (is_whole(patience) and patience >= 1):
        raise ValueError(
            f"patience counts evaluations, and must be a whole number of 1 or more, or 'auto', "
            f"not {patience!r}"
        )
    return patience and min(int(patience), MAX_EVALS + 1)


def _target(target: float) -> float:
    try:
        value = float(target)
    except (TypeError, ValueError):
        value = np.nan
    if np.isnan(value):
        raise ValueError(f"target must be a number, not {target!r}")
    return value


def _dtype(dtype: DTypeLike) -> np.dtype:
    with suppress(TypeError):
        if np.dtype(dtype) in (np.float64, np.float32):
            return np.dtype(dtype)
    raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
