"""Mixed-integer linear programmes, by HiGHS."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from umoea_jax.host.refinement.arrays import HostMask, Vector
from umoea_jax.host.refinement.box import Range


class MilpSolution(NamedTuple):
    x: Vector | None
    empty: bool  # whether it is proved that there is no x
    work: float


_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_max_nodes": 100,
    "mip_rel_gap": 1e-4,
    # These pay on hard programmes, and cost more than the whole solve on ours.
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 20,
}


def solve_integer_programme(
    cost: Vector, matrix: sparse.csr_array, limits: Vector, box: Range, is_integer: HostMask, units: Vector
) -> MilpSolution:
    """Minimise cost·x with matrix @ x ≤ limits. HiGHS drops small coefficients, so it gets x in `units`."""
    units = 2 ** np.round(np.log2(units))
    scaled = (
        cost * units,
        sparse.csr_array(matrix * units),
        limits,
        box.from_origin(0 * units, units),
        is_integer,
    )
    # HiGHS fixes the size of its pool for each thread that calls it, and the user's may want another.
    with ThreadPoolExecutor(1) as own_thread:
        answer = own_thread.submit(_solve, *scaled).result()
    return answer if answer.x is None else answer._replace(x=answer.x * units)


def _solve(
    cost: Vector, matrix: sparse.csr_array, limits: Vector, box: Range, is_integer: HostMask
) -> MilpSolution:
    """SciPy's `milp` is HiGHS too, but its copy prints to stdout, and it hides the counts of work."""
    import highspy

    size = np.asarray(abs(matrix).max(axis=1).todense()).ravel()
    size = np.where(size > 0, size / np.clip(size, 1, 1e4), 1)
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(cost), box.lower, box.upper)
    columns = np.arange(len(cost), dtype=np.int32)
    highs.changeColsCost(len(cost), columns, cost)
    highs.changeColsIntegrality(len(cost), columns, is_integer.astype(np.uint8))
    entries = matrix.data / np.repeat(size, np.diff(matrix.indptr))
    floor = np.full(len(limits), -np.inf)
    highs.addRows(len(limits), floor, limits / size, matrix.nnz, matrix.indptr[:-1], matrix.indices, entries)
    highs.run()
    info = highs.getInfo()
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    return MilpSolution(
        np.array(highs.getSolution().col_value) if found else None,
        highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible,
        20 + max(info.simplex_iteration_count, 0) * (0.15 + matrix.nnz / 5e4),
    )
