"""The descents that end `argmin`, on the model and then with its kinks lifted, and their outputs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from umoea_jax.local.interior import Iterate, Status
from umoea_jax.ranking.constraints import Limits
from umoea_jax.search.descent import Descent, has_come_down
from umoea_jax.search.request import MAX_EVALS
from umoea_jax.search.space import Box
from umoea_jax.search.state import Inputs
from umoea_jax.sensitivity import kkt
from umoea_jax.sensitivity.implicit import Analysis, Optimum, Setting, follow
from umoea_jax.sensitivity.kkt import Conditions
from umoea_jax.sensitivity.lifting import Arrival, Lifted, Lifting
from umoea_jax.sensitivity.program import Parameters, Program
from umoea_jax.support.masking import select
from umoea_jax.support.types import Count, Flag, Point, Scalar

_LEAST_JACOBIANS = 40
_MOST_LIFTINGS = 4  # descents with the kinks lifted; each sees which kinks the last one should have had


class Found(NamedTuple):
    """The optimum of the model itself and, if that has kinks, of the model with some of them lifted."""

    plain: Analysis
    lifted: Analysis | None = None
    lifting: Lifting | None = None


def arrive(
    program: Program, data: Parameters, descent: Descent, inputs: Inputs, x: Point, f: Scalar
) -> Found:
    """Descend from the start in `inputs`. The best feasible point so far is x, with the value f, or NaN.

    All the descents share the budget in `inputs`. The first would spend it all in crawling along a kink, so
    on a model with kinks it leaves half to the others.
    """
    lifted, evals = program.lifted, int(inputs.budget.evals)
    first = min(evals, max(least_evals(descent.dim), evals // 2)) if lifted else evals
    plain, end, cost = _descend(program, data, None, descent, _with_evals(inputs, first), x, f)
    return _lift(program, lifted, data, descent, inputs, plain, end, evals - cost) if lifted else Found(plain)


def least_evals(dim: int) -> int:
    """What a descent needs from a good start."""
    return _LEAST_JACOBIANS * (dim + 1)


def _with_evals(inputs: Inputs, evals: ArrayLike) -> Inputs:
    return inputs._replace(budget=inputs.budget._replace(evals=jnp.asarray(evals, jnp.int32)))


def _descend(
    program: Program,
    data: Parameters,
    lifting: Lifting | None,
    descent: Descent,
    inputs: Inputs,
    x: Point,
    f: Scalar,
) -> tuple[Analysis, Iterate, Count]:
    """The better of the descent's end and the best feasible point so far, which is x, or NaN.

    Its claims hold only if the descent converged, and to no worse than f. The descent's end and cost follow.
    """
    conditions = program.conditions(data, lifting)
    own_evals = inputs.budget.evals - kkt.cost(descent.dim)
    end, cost, last, values = descent.bare(conditions.oracle, _with_evals(inputs, own_evals))
    solution = conditions.analyse(descent.task(inputs.box), end)

    # The search may have used an equality's band, which is worth so much.
    g = descent.n_ineq
    allowed = jnp.asarray(Limits.exact(g, descent.n_eq, program.eq_tol or 0.0, descent.dtype).allowance)
    has_converged = has_come_down(end._replace(band=jnp.maximum(end.band, allowed)), f, jnp.isnan(f))
    is_met = jnp.all(jnp.abs(values[1 + g :]) <= allowed[g:]) | (program.eq_tol is None)
    x, f = select(
        is_met & (has_converged | ~(f <= values[0])) & ~jnp.isnan(values[0]), (last, values[0]), (x, f)
    )
    # Traced bounds are unchecked so far.
    own = x[: program.variables.dim]
    x, f = select(jnp.all((data.lower <= own) & (own <= data.upper)), (x, f), (x * jnp.nan, f * jnp.nan))
    optimum = Optimum(
        solution.point._replace(x=x), f, conditions.bound_multipliers(solution.point, solution.active)
    )
    analysis = Analysis(optimum, solution.only_if(has_converged & is_met & ~jnp.isnan(f)))
    return analysis, end, cost + kkt.cost(descent.dim)


class _Attempts(NamedTuple):
    """The state between two descents with the kinks lifted."""

    made: Count
    left: Count  # evaluations
    start: Point
    following: Lifting
    best: Analysis
    lifting: Lifting  # that of the best


def _lift(
    program: Program,
    lifted: Lifted,
    data: Parameters,
    descent: Descent,
    inputs: Inputs,
    plain: Analysis,
    end: Iterate,
    left: Count,
) -> Found:
    """Descend again with the nearest kinks lifted, until the optimum is regular. A smooth one already is."""
    dim, room, task = descent.dim, lifted.room, descent.task(inputs.box)
    review = jax.jit(partial(lifted.review, task, program.differentiate, data.inputs))
    wider = replace(descent, dim=dim + room, n_ineq=descent.n_ineq + room)
    # The slots' variables are charged for in each derivative, though they cost no call of the model.
    left = jnp.minimum(left * (wider.dim / dim), MAX_EVALS).astype(jnp.int32)

    @jax.jit
    def attempt(start: Point, lifting: Lifting, left: Count) -> tuple[Analysis, Count, Point, Lifting]:
        box = Box(*lifting.bounds(task.lower, task.upper), None)
        own = _with_evals(inputs._replace(box=box, guesses=jnp.pad(start, (0, room))[None]), left)
        nowhere = jnp.full(wider.dim, jnp.nan, start.dtype)
        analysis, end, cost = _descend(program, data, lifting, wider, own, nowhere, plain.optimum.f)
        verdict = review(lifting, Arrival.of(analysis.solution, end.x, end.status == Status.CONVERGED))
        return (
            analysis._replace(solution=verdict.applied(analysis.solution)),
            cost,
            end.x[:dim],
            verdict.following,
        )

    def is_wanted(state: _Attempts) -> Flag:
        is_regular = plain.solution.is_regular | state.best.solution.is_regular
        can_pay = (state.made < _MOST_LIFTINGS) & (state.left > 4 * kkt.cost(wider.dim))
        return can_pay & ~is_regular & (state.following.lead >= 0).any()

    def again(state: _Attempts) -> _Attempts:
        analysis, cost, start, following = attempt(state.start, state.following, state.left)
        is_better = _grade(analysis) > _grade(state.best)
        kept = select(is_better, (analysis, state.following), (state.best, state.lifting))
        return _Attempts(state.made + 1, state.left - cost, start, following, *kept)

    start = jnp.where(jnp.isnan(plain.optimum.f), end.x, plain.optimum.point.x)
    nothing = lifted.nothing(start.dtype)
    first = Arrival.of(plain.solution, start, plain.solution.is_stationary)
    verdict = review(nothing, lifted.with_idle_slots(first))
    plain = plain._replace(solution=verdict.applied(plain.solution))
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(start, verdict.following, left)[0])
    last = lax.while_loop(
        is_wanted, again, _Attempts(jnp.int32(0), left, start, verdict.following, blank, nothing)
    )
    return Found(plain, last.best, last.lifting)


def _grade(analysis: Analysis) -> Count:
    """How much is known of an optimum's derivatives. Each of these claims includes those before it."""
    solution = analysis.solution
    return jnp.stack([solution.is_stationary, solution.responds, solution.is_regular]).sum()


@partial(jax.jit, static_argnums=(0, 1))
def outputs(program: Program, is_full: bool, data: Parameters, found: Found) -> tuple[Point, Any]:
    """x, and if `is_full`, f, whether x is differentiable, and the four kinds of multipliers."""
    leaves = [data.lower, data.upper, *data.inputs]
    count, dim, n_ineq = len(leaves), program.variables.dim, program.trace.outputs[1].size
    arguments = range(2 + len(program.trace.constants), count)
    floats = tuple(index for index in arguments if jnp.issubdtype(leaves[index].dtype, jnp.inexact))

    def conditions(leaves: list[Array]) -> Conditions:
        lifting = Lifting(*leaves[count:]) if leaves[count:] else None
        return program.conditions(Parameters(leaves[0], leaves[1], leaves[2:count]), lifting, True)

    def followed(analysis: Analysis, lifting: Lifting | None) -> tuple[Point, Any]:
        setting = Setting(conditions, floats, is_full)
        ((x, c), f, bounds), differentiable = follow(setting, [*leaves, *(lifting or ())], analysis)
        if not is_full:
            return x[:dim], None
        solution, slots = analysis.solution, len(x) - dim
        on_bounds = jnp.where(solution.active.on, jnp.stack([bounds, -bounds]), 0)[:, :dim]
        parts = c[:n_ineq], c[n_ineq + slots :], *on_bounds
        return x[:dim], (
            f,
            differentiable,
            *(part + jnp.where(solution.is_stationary, 0, jnp.nan) for part in parts),
        )

    plain = followed(found.plain, None)
    if found.lifted is None:
        return plain
    return select(_grade(found.lifted) > _grade(found.plain), followed(found.lifted, found.lifting), plain)
