"""Each solver, set up for a case. Imports are local, so that a process pays for its own solver alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from timing.workload import LOWER, TARGET, UPPER, ball, rosenbrock

POPULATION = 100


@dataclass(frozen=True)
class Case:
    solver: str
    seeds: int = 1
    budget: int = 600_000
    dim: int = 30
    dtype: str = "float64"
    stop_at_optimum: bool = False


class Work(NamedTuple):
    evals: int
    best: list[float]  # each run's best feasible f, or infinity


class Ready(NamedTuple):
    solve: Callable[[], Work]
    warm_up: Callable[[], Any] | None = None  # compiles all that `solve` needs, and does little else
    cores: int = 1


def cores() -> int:
    import joblib

    return joblib.cpu_count()


def _on_cpu() -> bool:
    import jax

    return jax.default_backend() == "cpu"


def _ours(case: Case) -> Ready:
    from umoea_jax import Problem, minimize

    problem = Problem(rosenbrock, np.full(case.dim, LOWER), UPPER, ineq=ball)
    options = {"max_evals": case.budget, "algorithm": case.solver, "dtype": case.dtype, "progress": False}

    def solve(target: float | None, **changes: float) -> Work:
        result = minimize(problem, seeds=case.seeds, target=target, **options | changes)
        return Work(int(result.evals.sum()), np.where(result.feasible, result.f, np.inf).tolist())

    warm_up = partial(solve, None, time_limit=1e-9)  # the target is data
    used = min(cores(), case.seeds) if _on_cpu() else 1
    return Ready(partial(solve, TARGET if case.stop_at_optimum else None), warm_up, used)


def _ceiling(case: Case) -> Ready:
    """Evaluation alone, of one generation at a time on a CPU core and of every seed's on an accelerator."""
    import jax
    import jax.numpy as jnp

    from umoea_jax.support.jax_internals import compiler_options

    jax.config.update("jax_enable_x64", True)
    rows = POPULATION * (1 if _on_cpu() else case.seeds)
    points = jnp.asarray(np.random.default_rng(0).uniform(LOWER, UPPER, (2, rows, case.dim)), case.dtype)

    @partial(jax.jit, compiler_options=compiler_options())
    def evaluate(points: jax.Array, generations: int) -> jax.Array:
        # Two populations take turns, so that the compiler cannot lift the work out of the loop.
        def generation(index: jax.Array, total: jax.Array) -> jax.Array:
            return total + rosenbrock(points[index & 1]) + ball(points[index & 1])

        return jax.lax.fori_loop(0, generations, generation, jnp.zeros(rows, case.dtype))

    def solve(generations: int) -> Work:
        evaluate(points, generations).block_until_ready()
        return Work(generations * rows, [])

    return Ready(partial(solve, case.seeds * case.budget // rows), partial(solve, 1))


def _pygmo(case: Case) -> Ready:
    import pygmo

    def solve() -> Work:
        evals = 0
        for seed in range(case.seeds):
            sade = pygmo.sade(gen=case.budget // POPULATION - 1, ftol=0, xtol=0, seed=seed)
            first = pygmo.population(pygmo.rosenbrock(case.dim), POPULATION, seed=seed)
            evals += pygmo.algorithm(sade).evolve(first).problem.get_fevals()
        return Work(evals, [])

    return Ready(solve)


def _evosax(case: Case) -> Ready:
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import DifferentialEvolution

    jax.config.update("jax_enable_x64", True)
    de = DifferentialEvolution(POPULATION, jnp.zeros(case.dim, case.dtype))
    params, generations = de.default_params, case.budget // POPULATION

    def fitness(x: jax.Array) -> jax.Array:
        """Deb's rules as a penalty: no feasible f reaches 1e6."""
        return jnp.where(ball(x) > 0, 1e6 + ball(x), rosenbrock(x))

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        x, state = de.ask(ask_key, state, params)
        x = jnp.clip(x, LOWER, UPPER)
        return de.tell(tell_key, x, fitness(x), state, params)[0], None

    def run(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, generations + 1)
        x = jax.random.uniform(keys[0], (POPULATION, case.dim), case.dtype, LOWER, UPPER)
        best = jax.lax.scan(generation, de.init(keys[1], x, fitness(x), params), keys[2:])[0].fitness.min()
        return jnp.where(best < 1e6, best, jnp.inf)

    keys, compiled = jax.random.split(jax.random.key(0), case.seeds), []

    def solve() -> Work:
        return Work(case.seeds * generations * POPULATION, compiled[0](keys).tolist())

    def warm_up() -> None:
        compiled.append(jax.jit(jax.vmap(run)).lower(keys).compile())

    return Ready(solve, warm_up, cores() if _on_cpu() else 1)


def _scipy(case: Case) -> Ready:
    from scipy.optimize import NonlinearConstraint

    inside = NonlinearConstraint(lambda x: ball(x.T)[None], -np.inf, 0)

    def stop(intermediate_result: Any) -> bool:
        return intermediate_result.maxcv == 0 and intermediate_result.fun <= TARGET

    def solve() -> Work:
        options = {"constraints": inside, "callback": stop if case.stop_at_optimum else None}
        ends = [_scipy_de(lambda x: rosenbrock(x.T), case, seed, **options) for seed in range(case.seeds)]
        evals = sum((end.nit + 1) * len(end.population) for end in ends)
        return Work(evals, [end.fun if end.maxcv == 0 else np.inf for end in ends])

    return Ready(solve)


def _scipy_de(objective: Callable, case: Case, seed: int, **options: Any) -> Any:
    """Its default strategy and population of 15·D, vectorised, with no polish."""
    from scipy.optimize import differential_evolution

    generations = case.budget // (15 * case.dim) - 1
    fixed = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "maxiter": generations}
    return differential_evolution(objective, [(LOWER, UPPER)] * case.dim, rng=seed, **fixed, **options)


def _pymoo(case: Case) -> Ready:
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.core.problem import Problem

    class Ball(Problem):
        def _evaluate(self, x: np.ndarray, out: dict, *args: Any, **kwargs: Any) -> None:
            out["F"], out["G"] = rosenbrock(x), ball(x)

    def run(seed: int) -> tuple[int, float]:
        problem, best = Ball(n_var=case.dim, n_ieq_constr=1, xl=LOWER, xu=UPPER), np.inf
        de = DE(pop_size=POPULATION).setup(problem, termination=("n_evals", case.budget), seed=seed)
        while de.has_next() and not (case.stop_at_optimum and best <= TARGET):
            de.next()
            best = de.opt[0].F[0] if de.opt[0].CV[0] <= 0 else np.inf
        return de.evaluator.n_eval, best

    def solve() -> Work:
        evals, best = zip(*map(run, range(case.seeds)), strict=True)
        return Work(sum(evals), list(best))

    return Ready(solve)


def _black_box(case: Case) -> Ready:
    """A function that costs next to nothing, so that all the time is the solver's own."""
    solver, calls = case.solver.removesuffix(" black box"), []

    def sphere(rows: np.ndarray) -> np.ndarray:
        calls.append(len(rows))
        return (rows**2).sum(1)

    if solver == "scipy":

        def run(seed: int) -> None:
            _scipy_de(lambda x: sphere(x.T), case, seed)
    else:
        from umoea_jax import Problem, minimize

        problem = Problem.black_box(sphere, np.full(case.dim, LOWER), UPPER, vectorized=True)

        def run(seed: int) -> None:
            minimize(problem, seeds=[seed], max_evals=case.budget, algorithm=solver, progress=False)

    def solve() -> Work:
        calls.clear()
        for seed in range(case.seeds):
            run(seed)
        return Work(sum(calls), [])

    return Ready(solve, partial(run, 0))


SOLVERS: dict[str, Callable[[Case], Ready]] = {
    "paper": _ours,
    "united": _ours,
    "ceiling": _ceiling,
    "pygmo": _pygmo,
    "evosax": _evosax,
    "scipy": _scipy,
    "pymoo": _pymoo,
    **{f"{solver} black box": _black_box for solver in ("paper", "united", "scipy")},
}
