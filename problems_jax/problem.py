"""`Problem`: minimise or maximise f(x) over a box, subject to g(x) ≤ 0 and h(x) = 0."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Any, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from problems_jax import naming, outputs
from problems_jax.printout import printout
from problems_jax.variables import Choices, Numbers, PyTree, described, is_traced

Function = Callable[..., object]  # of x, or of x and `args`; `outputs` makes sense of what it returns
Constraints = Function | Sequence[Function] | Mapping[str, Function] | None
# f, g and h: JAX's arrays, or NumPy's for a black box. Only the caller knows which, so they are left open.
Evaluation = tuple[Any, Any, Any]

USUAL_EQ_TOL = 1e-4
MAX_CONSTRAINTS = 1_000_000


class ProblemOptions(TypedDict, total=False):
    """`Problem`'s keyword arguments, which `Problem.black_box` passes on."""

    ineq: Constraints
    eq: Constraints
    args: PyTree
    integer: PyTree
    eq_tol: float | Sequence[float] | None
    name: str | None
    choices: Choices | None
    maximize: bool
    like: PyTree
    noisy: bool


@dataclass(frozen=True)
class BlackBox:
    """How to call functions that JAX cannot trace."""

    vectorized: bool
    workers: int
    on_error: str = "raise"
    timeout: float | None = None

    def __post_init__(self) -> None:
        workers = self.workers
        if not isinstance(workers, numbers.Integral) or (workers < 1 and workers != -1):
            raise ValueError(f"workers must be a positive whole number, or -1 for all cores, not {workers!r}")
        if self.on_error not in ("raise", "skip"):
            raise ValueError(f"on_error must be 'raise' or 'skip', not {self.on_error!r}")
        timeout = math.inf if self.timeout is None else self.timeout
        if isinstance(timeout, bool) or not (isinstance(timeout, numbers.Real) and timeout > 0):
            raise ValueError(f"timeout must be a positive number of seconds, or None, not {timeout!r}")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """A part of `args` that is hidden from JAX's transformations, such as a string or a function."""

    value: object


@jax.tree_util.register_pytree_node_class
class Problem:
    """A constrained optimisation problem: a pytree whose leaves are its bounds and `args`.

    Args:
        objective: `fn(x)`, or `fn(x, args)` when `args` is given. Returns a scalar, or the tuple
            `(f, g, h)` when the three share work; g or h may then be None.
        lower, upper: arrays or matching pytrees; x has their shape. A scalar broadcasts; None is no bound.
        ineq, eq: a function, or a list or dict of them, whose values must be ≤ 0 and = 0. A complex
            equality of a JAX problem counts as two: its real and its imaginary part.
        args: data for the functions. New values of the same shape compile nothing.
        integer: a boolean mask, shaped as x, of the variables that take whole numbers.
        choices: allowed values by a variable's name or index, as in `{"gauge": [1.0, 1.6, 2.5]}`. Text
            makes labels, which have no order and need no bounds; a traced function gets a label's index.
        eq_tol: a band around zero that an equality may use: one number, or one for each equality. If it is
            not given, an equality is met where a negligible step was seen to remove it.
        name: a label for printouts.
        maximize: whether a larger f is better.
        like: any pytree, such as an Equinox module. Its floating-point arrays are the variables, and x is
            the same tree with all else carried along. A bound is then a scalar, None, or a tree like it.
        noisy: whether the functions draw random numbers. Each then takes a PRNG key as its last argument,
            the same for all of them at one point, and their means are what is minimised and constrained.

    Raises:
        ValueError: if the bounds are empty, crossed or of different shapes, or an option does not fit them.
        TypeError: if a function is not callable.

    Examples:
        >>> from umoea_jax import Problem
        >>> disc = Problem(lambda x: x[0] * x[1], [-2, -2], [2, 2], ineq={"inside": lambda x: x @ x - 1})
        >>> f, g, h = disc.evaluate([1.0, 2.0])
        >>> float(f), g.tolist()
        (2.0, [4.0])
    """

    _LEAVES = ("lower", "upper", "_args")
    _STATIC = (
        *("objective", "ineq", "eq", "variables", "eq_tol", "exact", "name", "maximize"),
        *("noisy", "calling", "_keys", "_args_orders"),
    )

    def __init__(
        self,
        objective: Function,
        lower: PyTree,
        upper: PyTree,
        *,
        ineq: Constraints = None,
        eq: Constraints = None,
        args: PyTree = None,
        integer: PyTree = None,
        eq_tol: float | Sequence[float] | None = None,
        name: str | None = None,
        choices: Choices | None = None,
        maximize: bool = False,
        like: PyTree = None,
        noisy: bool = False,
    ) -> None:
        if not isinstance(maximize, bool | np.bool_):
            raise ValueError(f"maximize must be True or False, not {maximize!r}")
        if noisy not in (True, False):
            raise ValueError(f"noisy must be True or False, not {noisy!r}")
        self._state_functions(objective, ineq, eq)
        self.variables, self.lower, self.upper = described(lower, upper, integer, choices, like)
        self.exact = eq_tol is None
        self.eq_tol = USUAL_EQ_TOL if eq_tol is None else _tolerance(eq_tol)
        self.name = name
        self.maximize = bool(maximize)
        self.noisy = bool(noisy)
        self.calling: BlackBox | None = None
        self._args = _hide_static(args)
        self._args_orders = naming.key_orders(args)
        self.check_bounds()

    @classmethod
    def black_box(
        cls,
        objective: Function,
        lower: PyTree,
        upper: PyTree,
        *,
        vectorized: bool = False,
        workers: int = 1,
        on_error: str = "raise",
        timeout: float | None = None,
        **options: Unpack[ProblemOptions],
    ) -> Problem:
        """A problem whose functions JAX cannot trace; they get NumPy arrays.

        A call fails if it raises, ends its process or takes too long. `noisy` functions draw their own random
        numbers, and get no key.

        Args:
            objective, lower, upper: as for `Problem`.
            vectorized: whether a function gets n points at once, as an (n, D) array, and returns a row for
                each.
            workers: the processes that share the points; -1 means one for each core.
            on_error: "raise" ends the solve at a call that fails. With "skip" the call is charged, ranks last
                and goes in `result.failures`.
            timeout: the seconds that one call may take.
            **options: `Problem`'s other arguments.

        Returns:
            The problem, for `minimize`.

        Raises:
            ValueError: for a bad option, or as `Problem` does.

        Examples:
            >>> import math
            >>> from umoea_jax import Problem, minimize
            >>> problem = Problem.black_box(lambda x: math.gamma(x[0]), [1], [3])
            >>> print(minimize(problem, max_evals=40).best.x.round(3))
            [1.462]
        """
        calling = BlackBox(bool(vectorized), workers, on_error, timeout)
        args = options.pop("args", None)
        problem = cls(objective, lower, upper, **options)
        problem.calling = calling
        problem._args = args
        return problem

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.variables.dim

    @property
    def takes_key(self) -> bool:
        return self.noisy and not self.calling

    @property
    def args(self) -> PyTree:
        """The data that the functions get after x."""
        if self.calling:
            return self._args
        args = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Static) else leaf,
            self._args,
            is_leaf=lambda node: isinstance(node, _Static),
        )
        return naming.in_order(args, self._args_orders)

    def with_args(self, args: PyTree) -> Problem:
        """The same problem on other data, which compiles nothing if the shapes are the same.

        Args:
            args: the new data. If traced, dicts with the same keys keep their first order.

        Returns:
            A copy.
        """
        other = copy.copy(self)
        other._args = args if self.calling else _hide_static(args)
        if not (self.calling or naming.same_keys(naming.key_orders(args), self._args_orders)):
            other._args_orders = naming.key_orders(args)
        return other

    @property
    def data(self) -> list[Numbers]:
        """The numbers and arrays in `args`."""
        return jax.tree.leaves(self._args)

    def with_data(self, data: Sequence[Numbers]) -> Problem:
        other = copy.copy(self)
        other._args = jax.tree.unflatten(jax.tree.structure(self._args), data)
        return other

    def with_functions(self, objective: Function, ineq: Constraints, eq: Constraints) -> Problem:
        """Other functions, to be minimised over the same variables in the same way."""
        other = copy.copy(self)
        other._state_functions(objective, ineq, eq)
        other.maximize = False
        return other

    def _state_functions(self, objective: Function, ineq: Constraints, eq: Constraints) -> None:
        if not callable(objective):
            raise TypeError(f"the objective must be a function, not {objective!r}")
        self.objective = objective
        self.ineq = _functions(ineq, "ineq")
        self.eq = _functions(eq, "eq")
        self._keys = tuple(tuple(given) if isinstance(given, Mapping) else () for given in (ineq, eq))
        self.constraint_names = outputs.ConstraintNames()

    def readings(self) -> Iterator[Problem]:
        """The ways to trace the Python integers in `args`, from the one that compiles least often.

        As floats, 2 and 2.5 share compiled code. An index must stay an integer, and a size or a flag must
        be known while tracing.
        """
        if any(isinstance(leaf, int) for leaf in jax.tree.leaves(self._args)):
            yield self._with_integers(lambda n: n if isinstance(n, bool) or abs(n) > 2**24 else float(n))
            yield self
            yield self._with_integers(_Static)
        else:
            yield self

    def _with_integers(self, read: Callable[[int], object]) -> Problem:
        return self.with_args(jax.tree.map(lambda a: read(a) if isinstance(a, int) else a, self._args))

    @property
    def flat_bounds(self) -> tuple[Any, Any]:
        """`lower` and `upper` as flat vectors."""
        return self.variables.flatten(self.lower), self.variables.flatten(self.upper)

    def check_bounds(self) -> None:
        """Raise a ValueError if the box is empty. Traced bounds cannot be checked."""
        if not is_traced((self.lower, self.upper)):
            self.variables.check_bounds(*self.flat_bounds)

    def evaluate(self, x: PyTree, key: jax.Array | None = None) -> Evaluation:
        """The values at one point, in JAX's current precision, or in float64 for a black box.

        Args:
            x: shaped as the bounds.
            key: a PRNG key, for a noisy JAX problem alone.

        Returns:
            `(f, g, h)`, where g and h are 1-D and may be empty.

        Raises:
            ValueError: if x is not one point of this problem.
            TypeError: if a key is lacking, or is not wanted.
        """
        if (key is not None) != self.takes_key:
            raise TypeError("a noisy JAX problem is evaluated with a key, and any other without one")
        flat = self.variables.flatten(x)
        if flat.ndim != 1:
            raise ValueError(f"evaluate takes one point, but x holds {flat.shape[:-1]} of them; use jax.vmap")
        if self.calling is None:
            flat = jnp.asarray(flat)
            f, g, h = self.evaluate_flat(flat.astype(jnp.result_type(flat, float)), key)
            return self.signed(f), g, h
        flat = np.array(flat, np.float64)
        values = self.evaluate_flat(flat[None] if self.calling.vectorized else flat)
        f, g, h = ((value[0] if self.calling.vectorized else value).astype(np.float64) for value in values)
        return self.signed(f[()]), g, h

    def signed(self, f: Any) -> Any:
        """From the user's f to the one that is minimised, or back."""
        return -f if self.maximize else f

    def evaluate_flat(self, flat: Float[Numbers, "... D"], key: jax.Array | None = None) -> Evaluation:
        """(f, g, h) at a flat vector, or at the rows of an (n, D) array for a vectorised black box.

        This f is the one to minimise. A black box's values keep the types that it gave them.
        """
        extra = self.extra_arguments + (key,) * self.takes_key
        return self.values_of([function(self.argument(flat), *extra) for function in self.functions], flat)

    # The parts of an evaluation. Only the calls themselves are sent to a worker process.

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.objective, *self.ineq, *self.eq)

    @property
    def extra_arguments(self) -> tuple[PyTree, ...]:
        return () if self._args is None else (self.args,)

    def argument(self, flat: Float[Numbers, "... D"]) -> PyTree:
        """x as a function gets it. A black box gets its own copy, which it may overwrite."""
        return self.variables.present(flat.copy() if self.calling else flat)

    def values_of(self, returned: list[object], flat: Float[Numbers, "... D"]) -> Evaluation:
        """(f, g, h) from what each of `functions` returned at `flat`."""
        xp: ModuleType = np if self.calling else jnp
        batch = flat.shape[:-1]
        first_eq = 1 + len(self.ineq)
        f, g, h = outputs.split(returned[0])
        ineq = outputs.gathered(g, returned[1:first_eq], self._keys[0])
        eq = outputs.gathered(h, returned[first_eq:], self._keys[1])
        if not self.calling:  # a black box may turn complex at some points alone, and such a call has failed
            eq = outputs.in_real_parts(eq)
        f = outputs.objective_value(xp, f, batch)
        f = self.signed(f if f.dtype.kind == "f" else f.astype(flat.dtype))
        g = outputs.constraint_values(xp, ineq, batch, "ineq")
        h = outputs.constraint_values(xp, eq, batch, "eq")
        if (count := g.shape[-1] + h.shape[-1]) > MAX_CONSTRAINTS:
            raise ValueError(f"{count:,} constraints are over the limit of {MAX_CONSTRAINTS:,}; join some")
        self.constraint_names.note(xp, (ineq, eq), (g.shape[-1], h.shape[-1]), batch)
        if isinstance(self.eq_tol, tuple) and len(self.eq_tol) != h.shape[-1]:
            raise ValueError(f"eq_tol has {len(self.eq_tol)} entries, but there are {h.shape[-1]} equalities")
        if self.calling:
            return f, g, h
        return f.astype(flat.dtype), g.astype(flat.dtype), h.astype(flat.dtype)

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], tuple[object, ...]]:
        return tuple(getattr(self, n) for n in self._LEAVES), tuple(getattr(self, n) for n in self._STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[object, ...], leaves: Sequence[PyTree]) -> Problem:
        problem = object.__new__(cls)
        vars(problem).update(zip(cls._STATIC + cls._LEAVES, (*static, *leaves), strict=True))
        problem.constraint_names = outputs.ConstraintNames()
        return problem

    def __repr__(self) -> str:
        return printout(self)


def _hide_static(args: PyTree) -> PyTree:
    numeric = int | float | complex | np.ndarray | np.number | np.bool_ | jax.Array
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, numeric) else _Static(leaf), args)


def _functions(given: Constraints, what: str) -> tuple[Function, ...]:
    listed = list(given.values()) if isinstance(given, Mapping) else given
    functions = () if listed is None else tuple(listed) if isinstance(listed, list | tuple) else (listed,)
    if not all(map(callable, functions)):
        raise TypeError(f"{what} must be a function, or a list or dict of functions, not {given!r}")
    bound = [key for key in map(_bound_code, {id(f): f for f in functions}.values()) if key]
    if len(set(bound)) < len(bound):
        raise ValueError(
            f"{what} has functions that are one and the same: made in a loop, they all see its last "
            "value. Give each its own, as in `lambda x, i=i: ...`, or return an array from one function"
        )
    return functions


def _bound_code(function: Function) -> Hashable:
    """Equal for functions of one definition that can see nothing different. None for other callables."""
    if not isinstance(function, FunctionType) or vars(function):
        return None
    defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    seen = (function.__code__, function.__globals__, *(function.__closure__ or ()), *defaults)
    return tuple(map(id, seen))


def _tolerance(eq_tol: float | Sequence[float]) -> float | tuple[float, ...]:
    try:
        values = np.asarray(eq_tol, np.float64)
    except (TypeError, ValueError):
        values = np.asarray(np.nan)
    if values.ndim > 1 or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(f"eq_tol must be a finite number ≥ 0, or one for each equality, not {eq_tol!r}")
    return tuple(values.tolist()) if values.ndim else float(values)
