"""The best step that the models promise within a trust region."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from umoea_jax.host.surrogate.archive import ConstraintRows, UnitPoint, UnitPoints
from umoea_jax.host.surrogate.taylor import Taylor

MAX_PENALTY = 1e3  # of a violation, where f and the constraints are scaled to gradients of 1
_ITERATIONS = 25  # of SLSQP: an unfinished step still serves, and a call must not wait long


class Region(NamedTuple):
    """Of steps."""

    lower: UnitPoint
    upper: UnitPoint

    def holding(self, held: np.ndarray, step: UnitPoint) -> Region:
        return Region(np.where(held, step, self.lower), np.where(held, step, self.upper))


class SeparatingPlane(NamedTuple):
    """Steps stay where normal · step ≤ distance."""

    normal: UnitPoint
    distance: float


class TrustRegionSubproblem:
    """Minimise the model of f plus `MAX_PENALTY` times the largest violation of a constraint's model."""

    def __init__(
        self, models: Taylor, rules: ConstraintRows, radius: float, dim: int, plane: SeparatingPlane | None
    ) -> None:
        self.models = models
        self.rules = rules
        self._radius = radius
        self._plane = plane
        probes = radius / 2 * np.concatenate([np.eye(dim), -np.eye(dim)])
        gradients = np.sqrt((models.change(probes) ** 2).sum(0) * 2) / radius
        self.scale = np.where(gradients > 1e-100, gradients, np.maximum(np.abs(models.centre), 1e-100))
        self.row_scale = self.scale[rules.column]

    def violation(self, values: Float[np.ndarray, "*n 1+m"]) -> Float[np.ndarray, " *n"]:
        """As a distance."""
        return (self.rules.rows(values) / self.row_scale).max(-1, initial=0)

    def merit(self, values: Float[np.ndarray, "*n 1+m"], penalty: float) -> Float[np.ndarray, " *n"]:
        return (values[..., 0] - self.models.centre[0]) / self.scale[0] + penalty * self.violation(values)

    def predict(self, step: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n 1+m"]:
        return self.models.centre + self.models.change(step)

    def solve(
        self, region: Region, start: UnitPoint, margin: Float[np.ndarray, " rows"] | float = 0.0
    ) -> UnitPoint:
        """`margin` tightens each row."""
        start = np.clip(start, *region)
        free = region.lower < region.upper
        if not free.any():
            return start
        models = self.models
        rules = self.rules
        radius = self._radius
        at_centre = (rules.rows(models.centre) + margin) / self.row_scale / radius
        # Rows that are far from their limits only slow the solver, and so does a great violation.
        kept = at_centre > -4 * np.sqrt(len(start))
        at_centre = at_centre[kept] - max(0, at_centre.max(initial=0) - 4 * np.sqrt(len(start)))
        offset = np.append(0, -at_centre)
        weight = np.append(1 / self.scale[0], -(rules.sign / self.row_scale)[kept])
        column = np.append(0, rules.column[kept])
        relief = np.append(1, np.full(kept.sum(), 1 / MAX_PENALTY))

        # The solver's variables are the free ones, in radii, and then the violation.
        def step_of(z: UnitPoint) -> UnitPoint:
            step = start.copy()
            step[free] = radius * z[:-1]
            return step

        @lru_cache(maxsize=1)  # the solver asks four things of each point
        def evaluated(key: bytes) -> tuple[UnitPoint, UnitPoints]:
            """The objective and then the room in each row, with their gradients."""
            z = np.frombuffer(key)
            change, gradients = models.tangent(step_of(z))
            values = offset + weight * change[column] / radius + relief * z[-1]
            jacobian = np.concatenate([weight * gradients[free][:, column], relief[None]]).T
            return values, np.ascontiguousarray(jacobian)  # SciPy's SLSQP misreads a gradient with strides

        def room(z: UnitPoint) -> UnitPoint:
            return evaluated(z.tobytes())[0][1:]

        def room_jacobian(z: UnitPoint) -> UnitPoints:
            return evaluated(z.tobytes())[1][1:]

        constraints = [{"type": "ineq", "fun": room, "jac": room_jacobian}] if kept.any() else []
        if plane := self._plane:
            constraints.append(
                {
                    "type": "ineq",
                    "fun": lambda z: (plane.distance - plane.normal @ step_of(z)) / radius,
                    "jac": lambda _: np.append(-plane.normal[free], 0),
                }
            )
        first = np.append(start[free] / radius, 0)
        first[-1] = -MAX_PENALTY * room(first).min(initial=0)
        bounds = optimize.Bounds(
            np.append(region.lower[free] / radius, 0), np.append(region.upper[free] / radius, np.inf)
        )
        with warnings.catch_warnings(action="ignore"):  # of steps that it clips to the bounds
            found = optimize.minimize(
                lambda z: evaluated(z.tobytes())[0][0],
                first,
                jac=lambda z: evaluated(z.tobytes())[1][0],
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                options={"maxiter": _ITERATIONS, "ftol": 1e-10},
            )
        return np.clip(step_of(found.x), *region) if np.isfinite(found.x).all() else start

    def multiplier(self, step: UnitPoint, region: Region) -> float:
        """The sum of the constraints' multipliers at a solution, which a penalty must exceed."""
        return self._balance(step, region, 1e-5 * self._radius)[0]

    def imbalance(self, region: Region) -> float:
        """The slope of f at the centre that no constraint or bound nearby can balance."""
        return self._balance(np.zeros_like(region.lower), region, 1e-6)[1] * self.scale[0]

    def _balance(self, step: UnitPoint, region: Region, reach: float) -> tuple[float, float]:
        """The sum of the multipliers of the rows within reach, and the gradient that is left."""
        rows = self.rules.rows(self.predict(step)) / self.row_scale
        active = rows > rows.max(initial=0) - reach
        gradients = self.models.tangent(step).gradients / self.scale
        near = 1e-4 * reach
        walls = np.eye(len(step))
        normals = np.column_stack(
            [
                (self.rules.sign * gradients[:, self.rules.column])[:, active],
                walls[:, step >= region.upper - near],
                -walls[:, step <= region.lower + near],
            ]
        )
        # A little ridge picks small multipliers where rows depend on each other.
        ridge = 1e-4 * np.eye(normals.shape[1])
        wanted = np.concatenate([-gradients[:, 0], np.zeros(len(ridge))])
        forces = _nonnegative_fit(np.concatenate([normals, ridge]), wanted) if len(ridge) else np.zeros(0)
        return float(forces[: active.sum()].sum()), float(np.linalg.norm(gradients[:, 0] + normals @ forces))


def separating_plane(good: UnitPoints, failed: UnitPoints) -> SeparatingPlane | None:
    """The plane halfway between two sets of steps, through the nearest points of their convex hulls."""
    size = np.abs(failed).max()
    sides = np.repeat(np.eye(2), [len(good), len(failed)], axis=1)
    matrix = np.concatenate([np.concatenate([-good, failed]).T / size, 1e3 * sides])
    shares = _nonnegative_fit(matrix, np.concatenate([np.zeros(good.shape[1]), [1e3, 1e3]]))
    normal = shares[len(good) :] @ failed - shares[: len(good)] @ good
    gap = np.linalg.norm(normal)
    if not gap > 1e-4 * size:
        return None
    normal /= gap
    return SeparatingPlane(normal, max(0, (good @ normal).max() + (failed @ normal).min()) / 2)


def _nonnegative_fit(matrix: Float[np.ndarray, "n k"], wanted: Float[np.ndarray, " n"]) -> UnitPoint:
    try:
        return optimize.nnls(matrix, wanted)[0]
    except (RuntimeError, ValueError):  # it did not converge, or a slope has overflowed
        return np.zeros(matrix.shape[1])
