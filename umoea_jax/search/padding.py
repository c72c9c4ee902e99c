"""Small problems are padded to a few sizes, so that on a CPU they share one compiled search.

An extra variable is pinned at 0, and an extra constraint is always met. Neither is evaluated, paid for or
counted in any rule, and the random draws skip them, so a run differs only by rounding.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from umoea_jax.members import MatrixAdaptationES
from umoea_jax.members.tracing import TracedMember
from umoea_jax.search.algorithm import SIZE_CLASSES, size_class
from umoea_jax.search.machine import Machine
from umoea_jax.search.outcome import Outcome
from umoea_jax.search.questions import AskHessian, AskJacobian, AskNeighbours, AskValues, Question
from umoea_jax.search.state import Inputs, Stated
from umoea_jax.support.bounds import library
from umoea_jax.support.settings import is_ours

_FEWEST = 12  # inequalities, and equalities if there are any. The classes double from there
_MOST = 96


class Sizes(NamedTuple):
    dim: int
    n_ineq: int
    n_eq: int


class Padding(NamedTuple):
    """Between a problem's own arrays and the search's. They may be NumPy's or traced."""

    own: Sizes
    padded: Sizes | None

    @classmethod
    def of(cls, machine: Machine, is_wanted: bool = True) -> Padding:
        own = Sizes(machine.variables.dim, machine.n_ineq, machine.n_eq)
        if not (is_wanted and _can_be_padded(machine)):
            return cls(own, None)
        return cls(own, Sizes(size_class(own.dim), _room_for(own.n_ineq), own.n_eq and _room_for(own.n_eq)))

    def shape(self, machine: Machine) -> Machine:
        """What code is compiled for."""
        if self.padded is None:
            return machine.shape
        dim, n_ineq, n_eq = self.padded
        variables = replace(machine.variables, shapes=((dim,),))
        blank = Stated(0, 0, 0, 0)
        return replace(machine.shape, variables=variables, n_ineq=n_ineq, n_eq=n_eq, eq_tol=0.0, stated=blank)

    def inputs(self, machine: Machine, inputs: Inputs) -> Inputs:
        """For that code."""
        inputs = inputs._replace(settings=machine.settings)
        if self.padded is None:
            return inputs
        eq_tol = _widened(machine.limits.allowance[self.own.n_ineq :], self.padded.n_eq)
        box, guesses = jax.tree.map(self.points, (inputs.box, inputs.guesses))
        dim, n_ineq, n_eq = np.array(self.own, np.int32)
        return inputs._replace(box=box, guesses=guesses, stated=Stated(dim, n_ineq, n_eq, eq_tol))

    def points(self, x: Any) -> Any:
        return _widened(x, self._outer.dim)

    def values(self, values: Any, met: float = -1) -> Any:
        """Rows of f, g and h. An extra inequality has the value `met`."""
        cut, outer = 1 + self.own.n_ineq, self._outer
        first, h = _widened(values[..., :cut], 1 + outer.n_ineq, met), _widened(values[..., cut:], outer.n_eq)
        return library(values).concatenate([first, h], -1) if outer.n_eq else first

    def question(self, question: Question) -> Question:
        """As the problem is asked it."""
        dim = self.own.dim
        match question:
            case AskNeighbours(points):
                return AskValues(points[:dim, :dim])
            case AskValues(points):
                return AskValues(points[:, :dim])
            case AskHessian(point, weights):
                return AskHessian(point[:dim], weights[self.rows])
        return AskJacobian(question.point[:dim])

    def answer(self, question: Question, answer: Any) -> Any:
        """To the search's `question`."""
        match question:
            case AskValues(points):
                return _widened(self.values(answer).T, len(points), np.nan).T
            case AskHessian():
                return self.points(self.points(answer).T).T
        return self.points(self.values(answer.T, 0).T)

    def outcome(self, outcome: Outcome) -> Outcome:
        dim, n_ineq, n_eq = self.own
        return outcome._replace(
            x=outcome.x[:dim],
            g=outcome.g[:n_ineq],
            h=outcome.h[:n_eq],
            g_sizes=outcome.g_sizes[:n_ineq],
            eq_tol=outcome.eq_tol[:n_eq],
            population=outcome.population[:, :dim],
            ends=outcome.ends._replace(x=outcome.ends.x[:, :dim]),
            history=outcome.history._replace(x=outcome.history.x[:, :dim]),
        )

    @property
    def _outer(self) -> Sizes:
        return self.padded or self.own

    @property
    def rows(self) -> np.ndarray:
        """The places of the problem's own values."""
        return np.append(np.arange(1 + self.own.n_ineq), 1 + self._outer.n_ineq + np.arange(self.own.n_eq))


def _can_be_padded(machine: Machine) -> bool:
    """A user's member and a search on the host would see the padding, and discrete variables have places."""
    variables, members = machine.variables, machine.algorithm.members
    is_small = variables.dim <= SIZE_CLASSES[-1] and max(machine.n_ineq, machine.n_eq) <= _MOST
    is_seen = machine.refines or any(isinstance(m, TracedMember) or not is_ours(m) for m in members)
    changes_form = any(
        variables.dim <= m.full_matrix_up_to < size_class(variables.dim)
        for m in members
        if isinstance(m, MatrixAdaptationES)
    )
    return is_small and not (is_seen or changes_form or variables.discrete.any())


def _room_for(count: int) -> int:
    return _FEWEST << (max(count - 1, 0) // _FEWEST).bit_length()


def _widened(array: Any, width: int, filling: float = 0) -> Any:
    if array.shape[-1] == width:
        return array
    xp = library(array)
    extra = np.full((*array.shape[:-1], width - array.shape[-1]), filling, array.dtype)
    return xp.concatenate([array, extra], -1)
