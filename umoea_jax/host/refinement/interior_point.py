"""A sparse quadratic programme, by PIQP.

PIQP holds the interpreter while it works, so that no signal or clock is heard. A large programme therefore
goes to a process of its own, which runs this file as a script.
"""

import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import piqp

_MOST_ENTRIES = 100_000  # of the matrices: about a second's work


class QpSolution(NamedTuple):
    x: np.ndarray
    of_equalities: np.ndarray  # these three are multipliers
    of_inequalities: np.ndarray
    of_bounds: np.ndarray
    iterations: int


def solve(*programme: Any) -> QpSolution:
    """The arguments are those of PIQP's `setup`."""
    if sum(getattr(part, "nnz", 0) for part in programme) <= _MOST_ENTRIES:
        return _solve(*programme)
    command = [sys.executable, "-P", __file__]
    # In a session of its own it is out of the reach of Ctrl-C, which is the solve's to answer.
    done = subprocess.run(
        command, input=pickle.dumps(programme), stdout=subprocess.PIPE, check=True, start_new_session=True
    )
    return QpSolution(*pickle.loads(done.stdout))


def _solve(*programme: Any) -> QpSolution:
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = 1e-9
    solver.settings.eps_duality_gap_abs = 1e-10
    solver.settings.max_iter = 60
    solver.setup(*programme)
    solver.solve()
    found = solver.result
    multipliers = np.array(found.y), found.z_u - found.z_l, found.z_bu - found.z_bl
    return QpSolution(np.array(found.x), *multipliers, found.info.iter)


if __name__ == "__main__":
    answer = tuple(_solve(*pickle.load(sys.stdin.buffer)))
    with suppress(BrokenPipeError), open(sys.stdout.fileno(), "wb") as out:  # the solve may have ended
        pickle.dump(answer, out)
