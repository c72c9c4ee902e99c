"""The local solver: a primal-dual interior-point method on an ℓ1 penalty, in pure JAX.

Every constraint is elastic, as in Curtis, "A penalty-interior-point algorithm for nonlinear constrained
optimization" (2012). So a step exists from any start, the multipliers stay bounded where constraints are
dependent, and no second phase has to restore feasibility. The barrier follows Mehrotra (1992), and the rules
for the boundary and the second-order correction Wächter and Biegler (2006).

    state = init(task, x, values)
    state, evaluations = step(task, oracle, state)  # until state.status is not RUNNING
"""

from umoea_jax.local.interior.line import is_feasible
from umoea_jax.local.interior.oracle import Oracle
from umoea_jax.local.interior.solver import init, most_cost, step
from umoea_jax.local.interior.state import Iterate, Status
from umoea_jax.local.interior.task import Task

__all__ = ["Iterate", "Oracle", "Status", "Task", "init", "is_feasible", "most_cost", "step"]
