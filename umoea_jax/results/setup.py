"""What a result remembers of the call that made it, and its form in a stored file's header."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from problems_jax.naming import Parts
from problems_jax.variables import Variables
from umoea_jax.results import storage
from umoea_jax.results.digits import point_columns
from umoea_jax.search.plan import Plan
from umoea_jax.search.request import Request

_MISSING = {"lower": -math.inf, "upper": math.inf}


@dataclass(frozen=True)
class Setup:
    """Enough to print a result and name its columns, without the problem's functions."""

    name: str | None
    algorithm: str
    members: tuple[str, ...]
    operators: tuple[str, ...]
    max_evals: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    eq_tol: float | tuple[float, ...]
    variables: Variables
    maximize: bool
    ineq_names: tuple[str, ...]  # "" where a constraint has none
    eq_names: tuple[str, ...]
    ineq_parts: Parts = ()  # in a file of format 2, each entry is one
    eq_parts: Parts = ()
    plan: Plan | None = field(default=None, compare=False)  # format 2 did not keep it
    record: bool = False

    @classmethod
    def of(cls, request: Request, plan: Plan | None = None) -> Setup:
        problem = request.problem
        members = request.algorithm.members
        lower, upper = problem.flat_bounds
        return cls(
            name=problem.name,
            algorithm=request.algorithm.name,
            members=tuple(member.name for member in members),
            operators=tuple(f"{member.name}: {name}" for member in members for name in member.operators),
            max_evals=request.max_evals,
            lower=tuple(lower.tolist()),
            upper=tuple(upper.tolist()),
            eq_tol=problem.eq_tol,
            variables=problem.variables,
            maximize=problem.maximize,
            ineq_names=problem.constraint_names.ineq,
            eq_names=problem.constraint_names.eq,
            ineq_parts=problem.constraint_names.ineq_parts,
            eq_parts=problem.constraint_names.eq_parts,
            plan=plan,
            record=request.record,
        )

    def columns(self, points: np.ndarray, taken: Iterable[str] = ()) -> dict[str, list[Any]]:
        """The points by variable, with the digits that each needs."""
        return point_columns(self.variables, self.lower, self.upper, points, taken)

    def to_json(self) -> storage.Json:
        """A missing bound is null, since JSON has no infinity."""
        bounds = {name: [None if math.isinf(b) else b for b in getattr(self, name)] for name in _MISSING}
        return (
            vars(self)
            | bounds
            | {
                "variables": storage.variables_to_json(self.variables),
                "plan": self.plan and asdict(self.plan),
            }
        )

    @classmethod
    def from_json(cls, stored: storage.Json) -> Setup:
        fields: storage.Json = {name: storage.frozen(value) for name, value in stored.items()}
        for kind in ("ineq", "eq"):
            entries = tuple((name, k, ()) for k, name in enumerate(fields[f"{kind}_names"]) if name)
            fields.setdefault(f"{kind}_parts", entries)
        for name, missing in _MISSING.items():
            fields[name] = tuple(missing if bound is None else bound for bound in stored[name])
        fields["variables"] = storage.variables_from_json(stored["variables"])
        fields["plan"] = Plan(**stored["plan"]) if stored.get("plan") else None
        return cls(**fields)
