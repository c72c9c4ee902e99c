"""`run`: one run as a pure function, to compose with `jit` and `vmap`."""

from jax import Array, lax

from problems_jax import Problem
from problems_jax.variables import PyTree
from umoea_jax.api.solver import Run, Solver
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.patience import PatienceOption
from umoea_jax.support.masking import in_any_run


def run(
    problem: Problem,
    key: Array,
    *,
    max_evals: int | None = None,
    algorithm: Algorithm | str | None = None,
    target: float | None = None,
    gradients: str = "auto",
    x0: PyTree = None,
    patience: PatienceOption = None,
) -> Run:
    """One run as a pure function, in JAX's current precision, for `jit` and `vmap`.

    It is a `Solver`, stepped until every run of a `vmap` is done. The options must be static, but for `x0`
    and the algorithm's numbers.

    Args:
        problem: a JAX problem, whose `args` and bounds may be traced.
        key: one PRNG key.
        x0: a point or several. A traced one is clipped to the bounds, and one with a NaN counts as none.
        max_evals, algorithm, target, gradients, patience: as for `minimize`.

    Returns:
        A named tuple of `x`, `f`, `g`, `h`, `violation`, `feasible`, `evals` and `history`.

    Raises:
        TypeError: for a black box, or if it is differentiated; `argmin` gives the derivative of the optimum.
        ValueError: for a bad option, or a run that would not fit in memory.

    Examples:
        >>> import jax
        >>> from umoea_jax import Problem, run
        >>> problem = Problem(lambda x, p: ((x - p) ** 2).sum(), [-4, -4], [4, 4], args=0.0)
        >>> def solve(p):
        ...     return run(problem.with_args(p), jax.random.key(0), algorithm="local").x
        >>> print(jax.jit(jax.vmap(solve))(jax.numpy.array([1.0, 5.0])).round(2))
        [[1. 1.]
         [4. 4.]]
    """
    solver = Solver(
        problem,
        max_evals=max_evals,
        algorithm=algorithm,
        target=target,
        patience=patience,
        gradients=gradients,
    )
    state = lax.while_loop(lambda state: in_any_run(~solver.done(state)), solver.step, solver.init(key, x0))
    return solver.result(state)
