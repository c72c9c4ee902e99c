"""A trust-region descent on models of all calls so far, in the line of Powell's COBYLA and of COBYQA.

Those interpolate a set of points that they maintain. Here the models are fitted to the nearest calls, and a
round may hold several steps and geometry points, for several workers.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from umoea_jax.host.surrogate.archive import Archive, CallIndices, UnitPoint, UnitPoints
from umoea_jax.host.surrogate.step import (
    MAX_PENALTY,
    Region,
    SeparatingPlane,
    TrustRegionSubproblem,
    separating_plane,
)
from umoea_jax.host.surrogate.taylor import Taylor

_LARGEST_RADIUS = 0.5
_MOST_POINTS = 160  # in a model, unless there are so many variables that it needs more
_NEAR = 3.0  # radii, within which a point tells of the gradients
_SPANNED = 0.05  # how well they must span a direction, where one point along it gives 1
# Powell's rules for the radius, by the share of its predicted gain that a step kept.
_POOR, _GOOD = 0.1, 0.7
_SHRINK, _GROW = 0.5, 2.0
_NO_STEP = (0.3, 0.1)  # of the radius, where the models promise nothing: at first, and after a failure
_BOLDER, _SHYER = 2.5, 0.4  # a round's second step: times the radius if that cut the first, else its length
_MOST_IDLE = 10  # rounds without progress, and two more for each variable
_FAILURES_WITHIN = 8  # radii, for the plane that keeps steps away from them
_LEAST_PENALTY = 1.0
_LEAST_RADIUS = 1e-7


class TrustRegion:
    """`propose` gives points to evaluate, and `judge` learns from them. `centre` is a call's place."""

    def __init__(
        self,
        archive: Archive,
        centre: int,
        radius: float,
        eps: float,
        held: Bool[np.ndarray, " d"] | None = None,
    ) -> None:
        """The `held` variables keep their values, as labels always do."""
        self._archive = archive
        self._cube = archive.cube
        self._eps = eps
        self._held = self._cube.unordered if held is None else held
        self.centre = centre
        self.radius = radius
        self.penalty = _LEAST_PENALTY
        self._has_failed = False  # whether the last step failed
        self._steepness = 0.0  # the largest slope that f has had lately
        self._idle = 0  # rounds in a row without real progress
        self._steps: list[tuple[UnitPoint, float]] = []  # under way, with their radii

    @property
    def point(self) -> UnitPoint:
        return self._archive.u[self.centre]

    @property
    def has_ended(self) -> bool:
        return (
            self.radius < max(_LEAST_RADIUS, 10 * self._eps) or self._idle > _MOST_IDLE + 2 * self._cube.dim
        )

    @property
    def is_stationary(self) -> bool:
        """Whether the constraints balance the gradient, or it has all but vanished. At a kink it does not."""
        region = self.region(1)
        held = region.holding(self._cube.discrete, np.zeros(self._cube.dim))
        return self.subproblem.imbalance(held) < 1e-3 * self._steepness

    def propose(self, width: int) -> list[UnitPoint]:
        """Up to `width` new points; none once the descent has ended."""
        self._steps = []
        while not self.has_ended:
            self.fit()
            points = (
                self._geometry_points(self.point, self.radius, [], width, _SPANNED)
                if self._has_failed
                else []
            )
            if len(points) == width:
                return points
            step = self._step(self.radius)
            if step is not None:
                return self._filled(step, points, width)
            if points:
                return points
            self.radius *= _NO_STEP[self._has_failed]
            self._has_failed = True
        return []

    def judge(self, places: CallIndices) -> None:
        """The places of the proposed points. Those of the steps come first."""
        archive = self._archive
        problem = self.subproblem
        self._steepness = max(problem.scale[0], 0.9 * self._steepness)
        before = problem.merit(archive.values[self.centre], self.penalty)
        gains = before - problem.merit(archive.values[places], self.penalty)
        gains = np.where(archive.usable[places], gains, -np.inf)
        if self._steps:
            which = int(np.argmax(gains[: len(self._steps)]))
            if gains[which] <= 0:
                which = int(np.argmin([radius for _, radius in self._steps]))
            step, radius = self._steps[which]
            promised = before - problem.merit(problem.predict(step), self.penalty)
            self._resize(gains[which] / max(promised, 1e-300), self._length(step), radius)
        else:
            self._has_failed = False
        self._idle = 0 if gains.max() > 1e-3 * self.radius else self._idle + 1
        if gains.max() > 0:
            self.centre = int(places[np.argmax(gains)])

    def fit(self) -> None:
        archive = self._archive
        dim = self._cube.dim
        apart = archive.usable & (np.abs(archive.u - self.point).max(1) > 1e-14)
        count = min((dim + 1) * (dim + 2) // 2 + 4 * dim, max(_MOST_POINTS, 3 * dim))
        near = archive.nearest(self.point, apart, count)
        self._models = Taylor(
            archive.values[self.centre], archive.u[near] - self.point, archive.values[near], self._eps
        )
        self.subproblem = TrustRegionSubproblem(
            self._models, archive.rules_at(self.centre), self.radius, dim, self._plane()
        )

    def region(self, radius: float) -> Region:
        reach = np.where(self._held, 0, np.maximum(radius, self._cube.cell))
        edge = self._cube.cell / 2
        below = (edge - self.point) * self._share_toward(0)
        above = (1 - edge - self.point) * self._share_toward(1)
        return Region(below.clip(-reach, 0), above.clip(0, reach))

    def _share_toward(self, bound: int) -> UnitPoint:
        """Of the way to each bound. Steps stop short of one where every call has failed, as on log 0."""
        archive = self._archive
        is_on = archive.u == bound
        return np.where(is_on[~archive.usable].any(0) & ~is_on[archive.usable].any(0), 0.9, 1)

    def _resize(self, ratio: float, length: float, radius: float) -> None:
        """By the share of its promise that a step kept."""
        if ratio > _GOOD:
            radius = max(_SHRINK * radius, _GROW * length)
        elif ratio > _POOR:
            radius = max(_SHRINK * radius, length)
        else:
            radius = _SHRINK * max(length, 0.3 * radius)
        self.radius = min(radius, _LARGEST_RADIUS)
        self._has_failed = not ratio > _POOR

    def _length(self, step: UnitPoint) -> float:
        """A move to the next whole number is never too long."""
        return float(np.abs(step).max(initial=0, where=np.abs(step) > 1.01 * self._cube.cell))

    def _step(self, radius: float, sets_penalty: bool = True) -> UnitPoint | None:
        """One that promises a gain and leads to a new point."""
        problem = self.subproblem
        discrete = self._cube.discrete
        zero = np.zeros(self._cube.dim)
        region = self.region(radius)
        relaxed = problem.solve(region, zero)
        if sets_penalty:
            self._set_penalty(relaxed, region)
        options = [(relaxed, region)]
        if (discrete & ~self._held).any():
            rounded = self._cube.snap((self.point + relaxed)[None])[0] - self.point
            wholes = [rounded, zero] if np.abs(rounded[discrete]).max() > 1e-12 else [zero]
            regions = [region.holding(discrete, whole) for whole in wholes]
            options = [(problem.solve(region, relaxed), region) for region in regions]
        before = problem.merit(self._models.centre, self.penalty)
        rounding = 4 * self._eps * abs(self._models.centre[0]) / problem.scale[0]
        options.sort(key=lambda option: problem.merit(problem.predict(option[0]), self.penalty))
        for step, region in options:
            gain = before - problem.merit(problem.predict(step), self.penalty)
            is_infeasible = problem.violation(self._models.centre) > 0
            if gain > (0 if is_infeasible else max(rounding, 1e-7 * radius)):
                step = self._with_margin(step, region, gain)
                if self._archive.is_new(self.point + step):
                    return step
        return None

    def _with_margin(self, step: UnitPoint, region: Region, gain: float) -> UnitPoint:
        """Aim inside the limits by the models' error, so that the point is likely to be feasible."""
        problem = self.subproblem
        rules = problem.rules
        margin = self._models.standard_error(step)[rules.column] / problem.row_scale
        margin = (np.minimum(margin, 0.2 * gain / self.penalty) + 30 * self._eps) * problem.row_scale
        margin = np.where(rules.is_band, np.minimum(margin, rules.allowance), margin)
        is_inside = (rules.rows(problem.predict(step)) + margin <= 0).all()
        return step if is_inside else problem.solve(region, step, margin)

    def _set_penalty(self, step: UnitPoint, region: Region) -> None:
        problem = self.subproblem
        predicted = problem.predict(step)
        reduction = problem.violation(self._models.centre) - problem.violation(predicted)
        needed = problem.multiplier(step, region)
        if reduction > 0:
            needed = max(needed, problem.merit(predicted, 0) / reduction)
        needed = min(max(2 * needed, _LEAST_PENALTY), MAX_PENALTY)
        self.penalty = max(needed, np.sqrt(needed * self.penalty))

    def _filled(self, step: UnitPoint, geometry_points: list[UnitPoint], width: int) -> list[UnitPoint]:
        """The step, and what makes the best use of a round's other calls."""
        self._steps = [(step, self.radius)]
        length = self._length(step)
        if len(geometry_points) + 1 < width and length > 0:
            radius = (
                _BOLDER * self.radius
                if length > 0.99 * self.radius and not self._has_failed
                else _SHYER * length
            )
            other = self._step(radius, sets_penalty=False)
            if other is not None and np.abs(other - step).max() > 0.1 * length:
                self._steps.append((other, radius))
        points = [self.point + step for step, _ in self._steps] + geometry_points
        reach = max(length, 0.1 * self.radius) / 2
        return points + self._geometry_points(points[0], reach, points[1:], width - len(points), np.inf)

    def _geometry_points(
        self, centre: UnitPoint, radius: float, planned: list[UnitPoint], count: int, enough: float
    ) -> list[UnitPoint]:
        """Points around a centre, in the directions that the points near it span less than `enough`."""
        archive = self._archive
        moving = ~self._held & (self._cube.cell <= 2 * radius)
        if not (count and moving.any()):
            return []
        steps = (np.vstack([archive.u[archive.usable], *planned]) - centre)[:, moving]
        reach = _NEAR * radius * np.sqrt(moving.sum())
        spread = _spread(steps, reach, radius) + 1e-6 * np.eye(moving.sum())
        chosen: list[UnitPoint] = []
        for _ in range(count):
            spans, directions = np.linalg.eigh(spread)
            if spans[0] >= enough:
                break
            offsets = np.zeros((1 + moving.sum(), len(centre)))
            offsets[:, moving] = np.vstack([directions[:, 0], np.eye(moving.sum())])
            offsets *= np.maximum(radius, self._cube.cell)
            box = (self.point + steps for steps in self.region(1))
            candidates = self._cube.snap(np.clip(centre + np.concatenate([offsets, -offsets]), *box))
            steps = (candidates - centre)[:, moving]
            novelty = ((steps @ directions) ** 2 / spans).sum(1)
            # Of two that teach as much, take the one that the models like.
            merits = self.subproblem.merit(self.subproblem.predict(candidates - self.point), self.penalty)
            for place in np.lexsort((merits, novelty < 0.7 * novelty.max())):
                point = candidates[place]
                is_planned = any((point == other).all() for other in (centre, *planned, *chosen))
                if archive.is_new(point) and not is_planned:
                    chosen.append(point)
                    spread += _spread(steps[place][None], reach, radius)
                    break
        return chosen

    def _plane(self) -> SeparatingPlane | None:
        """Between the good points nearby and those where calls failed. One failure may be chance."""
        archive = self._archive
        if archive.usable.all():
            return None
        steps = archive.u - self.point
        near = np.abs(steps).max(1) <= _FAILURES_WITHIN * self.radius
        on_bad_bound = ((archive.u == 0) & (self._share_toward(0) < 1)) | (
            (archive.u == 1) & (self._share_toward(1) < 1)
        )
        failed = steps[near & ~archive.usable & ~on_bad_bound.any(1)]
        return separating_plane(steps[near & archive.usable], failed) if len(failed) > 1 else None


def _spread(steps: UnitPoints, reach: float, radius: float) -> UnitPoints:
    """How well the steps within reach span each direction."""
    lengths = np.maximum(np.linalg.norm(steps, axis=1), 0.01 * radius)
    weighted = steps / (lengths * np.sqrt(1 + (lengths / reach) ** 6))[:, None]
    return weighted.T @ weighted
