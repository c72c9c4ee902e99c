"""`run`: one run as a pure function, to compose with `jit` and `vmap`."""

from jax import Array, lax

from problems_jax import Problem
from problems_jax.variables import PyTree
from umoea_jax.search.algorithm import Algorithm
from umoea_jax.search.patience import PatienceOption
from umoea_jax.search.solver import Run, Solver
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
    """One run, in JAX's current precision: a `Solver`, stepped until every run of a `vmap` is done.

    The options are `minimize`'s, and all but `x0` and the algorithm's numbers must be static. A traced `x0`
    is clipped to the bounds, and one with a NaN counts as none. The search has no derivative, and asking for
    one is a TypeError; `argmin` gives that of the optimum.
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
