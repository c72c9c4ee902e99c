"""The problem as the search on the host sees it: values, slopes, and what they reveal of its structure.

A variable with a list of choices is an integer here, its position in the list.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from umoea_jax.host.refinement.arrays import Mask, Matrix, Vector, times
from umoea_jax.host.refinement.box import LinearRows, Range
from umoea_jax.host.refinement.protocol import Evaluated, Message, Settled, Task
from umoea_jax.ranking import bands
from umoea_jax.search.questions import AskJacobian, AskValues
from umoea_jax.support.bounds import is_wide, least_size, own_size, within_horizon

T = TypeVar("T")
Asking: TypeAlias = Generator[Message, np.ndarray, T]

_FURTHEST = 1e150  # squares overflow beyond it
_MOST_CHOICES = 32  # of one variable, that the survey tries
_TINY = 1e-15
_WIDE = 1e4  # a range this many times its variable's size says nothing about the variable's scale


class Point(NamedTuple):
    x: Vector
    values: Vector

    @property
    def f(self) -> float:
        return float(self.values[0])

    @property
    def c(self) -> Vector:
        return self.values[1:]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all())


class Oracle:
    """Asks for values and slopes, counts the work, and notes which slopes have never changed.

    Attributes:
        box: the problem's bounds.
        tight: `box` without what the linear rows rule out.
        exact, band: the limits on the constraints, with equalities at zero or within their tolerance.
            Without an `eq_tol`, that is the one at the point of the latest slopes.
        varying: (1 + m, D), the slopes that have been seen to differ from one point to another.
        curved, curved_rows: the variables, and the rows (f first), that are not linear.
        wide, logarithmic: the variables whose bounds do not give their scale, or span many decades.
        relaxable: whether the values between whole numbers may be asked for, and mean something.
        usual_f, usual_c: the sizes of f and the constraints at the surveyed points.
        central_f: that of f at the one nearest to the origin.
        step: of a difference, as a share of its variable's size.
        work: in steps of a small SQP. It stands in for time, which would not repeat.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.rng = np.random.default_rng(task.seed)
        self.whole = task.variables.discrete
        self._choices = [(i, np.array(values)) for i, values in task.variables.choices]
        self.unordered = np.isin(np.arange(len(self.whole)), task.variables.unordered)
        self.box = self._own_box()
        self.tight = self.box
        self.exact = Range(np.where(task.is_equality, 0.0, -np.inf), np.zeros(len(task.allowance)))
        self.band = self._within(task.allowance)
        self.eps = float(np.finfo(task.dtype).eps)
        # A sum taken in another order differs by a few eps of its terms. Single precision has few to spare.
        self.rounding = self.eps * (64 if task.dtype == np.float64 else 4)
        self.varying = np.zeros((1 + len(task.allowance), len(self.whole)), bool)
        self.curved_rows = self.varying.any(1)
        self.curved = self.varying.any(0)
        self.first_slopes = np.full(self.varying.shape, np.nan)
        self.linear = LinearRows(np.zeros((0, len(self.whole))), Range(np.zeros(0), np.zeros(0)))
        self._stepped = np.isin(np.arange(len(self.whole)), [i for i, _ in self._choices])
        if not task.autodiff:
            self._stepped = self.whole.copy()
        self.usual_f = self.central_f = 0.0
        self.usual_c = np.full(len(task.allowance), np.inf)
        self._least_slopes = np.full((len(task.allowance), len(self.whole)), np.nan)  # but for zeros
        self._latest = np.full(len(self.whole), np.nan), self._least_slopes  # a point, and its slopes
        self.step = self.eps**0.5
        self.work = 0.0
        self.evals = 0
        self._set_units(np.ones(len(self.whole)))

    @property
    def relaxable(self) -> bool:
        return not self._stepped.any()

    def scale(self, x: Vector, relative: bool = False) -> Vector:
        """How far each variable can be expected to move from x; if `relative`, by its size however small."""
        unit = np.where(self.curved & (x != 0), _TINY * self.unit, self.unit) if relative else self.unit
        unit = np.where(self.logarithmic & relative, 0, unit)
        return np.minimum(np.maximum(np.abs(x), unit), self._width)

    def meets(self, point: Point) -> bool:
        """Whether the point is feasible as the run judges it."""
        return point.finite and not self._within(self.allowance(point)).excess(point.c).any()

    def allowance(self, point: Point) -> Vector:
        """Far from the latest slopes, the least that have been seen give a band that is safe."""
        task = self.task
        if not task.exact:
            return task.allowance
        sizes = own_size(point.x, *self.box)
        x, slopes = self._latest
        is_near = (np.abs(point.x - x) <= 0.1 * sizes).all()
        slopes = np.nan_to_num(np.where(is_near & ~np.isnan(slopes), slopes, self._least_slopes))
        least = bands.of_whole_steps(times(slopes, self.whole * 1.0), task.dtype)
        band = bands.by_slopes(point.c, times(slopes, sizes * ~self.whole), self.usual_c, least, task.dtype)
        is_best = np.array_equal(point.values, task.best.values)
        return np.maximum(band.of_equalities(task.is_equality).width, task.allowance * is_best)

    def merit(self, point: Point, multipliers: Vector) -> float:
        """f, and where the band is not there to be used, more than all that it gains."""
        if not self.task.exact:
            return point.f
        return point.f + float(np.sum((2 * np.abs(multipliers * point.c))[self.task.is_equality]))

    def own(self, x: Vector) -> Vector:
        """One of the problem's points in the coordinates used here."""
        x = x.copy()
        for i, values in self._choices:
            x[i] = np.abs(values - x[i]).argmin()
        return self.box.clip(x)

    def point(self, x: Vector) -> Asking[Point]:
        x = self.representable(self.box.clip(x))
        point = Point(x, (yield from self.values(x[None]))[0])
        yield from self.settle(point, np.full(len(point.c), np.nan))
        return point

    def settle(self, point: Point, multipliers: Vector) -> Asking[None]:
        """Without an `eq_tol`, the run knows that a point is feasible only if it is told the bands."""
        if self.task.exact and not (point.x[self.whole] % 1).any() and self.meets(point):
            evaluated = Evaluated(self._problems(point.x[None])[0], point.values)
            yield Settled(evaluated, self.allowance(point), multipliers)

    def values(self, points: Matrix) -> Asking[Matrix]:
        self.evals += len(points)
        self.work += 0.2 + 0.02 * len(points)
        return np.asarray((yield AskValues(self._problems(points))), np.float64)

    def slopes(self, point: Point, wanted: Mask, relative: bool = False) -> Asking[Matrix]:
        """The Jacobian, of which only the `wanted` columns can be relied on. What is not finite is 0."""
        if self.task.autodiff:
            slopes = yield from self._autodiff(point)
            differenced = wanted & self._stepped
        else:
            slopes = np.zeros(self.varying.shape)
            differenced = wanted
        error = 1e3 * self.eps * np.abs(slopes)
        if differenced.any():
            slopes[:, differenced], steps = yield from self._differences(
                point, differenced, self._short_steps(point.x, relative)
            )
            slopes[~np.isfinite(slopes)] = 0
            terms = np.abs(point.values) + times(np.abs(slopes), np.abs(point.x))
            error[:, differenced] = self.rounding * (terms[:, None] / steps + np.abs(slopes[:, differenced]))
        changed = (np.abs(slopes - self.first_slopes) > error) & wanted & ~self.varying
        if changed.any():
            self._note_varying(changed)
        if differenced.any():
            # The survey's long differences are the more exact where a slope is constant.
            slopes = np.where(self.varying | np.isnan(self.first_slopes), slopes, self.first_slopes)
        if self.task.exact:
            sizes = np.where(wanted | (self.task.autodiff & ~self._stepped), np.abs(slopes[1:]), np.nan)
            self._least_slopes = np.fmin(self._least_slopes, np.where(sizes > 0, sizes, np.nan))
            self._latest = point.x, sizes
            self.band = self._within(self.allowance(point))
        return slopes

    def survey(self, points: list[Point]) -> Asking[None]:
        """Find the linear rows and variables from a few points far apart, and tighten the bounds by them."""
        free = self.box.free
        self.usual_f = float(np.median([abs(point.f) for point in points]))
        self.usual_c = np.max([np.abs(point.c) for point in points], axis=0)
        first = min(points, key=lambda point: np.abs(point.x).max())  # where rounding is least
        self.central_f = abs(first.f)
        if self.task.autodiff:
            self.first_slopes = yield from self._autodiff(first)
            yield from self._find_stepped(points[-1])
        else:
            self.first_slopes = np.zeros(self.varying.shape)
        if (long := free & (self._stepped | (not self.task.autodiff))).any():
            self.first_slopes[:, long], _ = yield from self._differences(first, long, self.scale(first.x) / 4)
        self._note_varying(~np.isfinite(self.first_slopes))
        self.first_slopes[self.varying] = 0
        for point in points:
            yield from self.slopes(point, free)
        yield from self._survey_choices(first)

        # A step, or a kink between the points, shows in the values alone.
        terms = [np.abs(p.values) + times(np.abs(self.first_slopes), np.abs(p.x)) for p in points]
        offsets = [p.values - times(self.first_slopes, p.x) for p in points]
        error = 16 * self.rounding * np.max(terms, axis=0)
        self.curved_rows |= ~(np.ptp(offsets, axis=0) <= error)
        offset = np.take_along_axis(np.array(offsets), np.argmin(terms, axis=0)[None], 0)[0]
        offset = np.where(np.abs(offset) <= 16 * self.rounding * np.min(terms, axis=0), 0, offset)

        straight = ~self.curved_rows[1:]
        limits = self.exact.from_origin(offset[1:]).take(straight)
        linear = LinearRows(self.first_slopes[1:][straight], limits)
        # Rows that contradict each other may still be met within the band, so they rule nothing out.
        if (tight := linear.tighten(self.box, self.whole)) is not None:
            self.linear = linear
            self.tight = tight
        self._set_units(self._natural_units(first))

    def interactions(self, point: Point) -> Asking[Matrix]:
        """(D, D): whether moving one variable changes a slope of another. It costs a Jacobian for each."""
        curved = self.curved & self.box.free
        slopes = yield from self.slopes(point, curved)
        step = np.where(self.whole, 1.0, 0.1 * self.scale(point.x))
        moved = np.where(point.x + step <= self.box.upper, point.x + step, point.x - step)
        noise = 1e-5 * np.abs(slopes).max(1, keepdims=True)
        linked = np.zeros((len(step), len(step)), bool)
        for i in np.flatnonzero(curved):
            other = yield from self.point(np.where(np.arange(len(step)) == i, moved, point.x))
            linked[i] = (np.abs((yield from self.slopes(other, curved)) - slopes) > noise).any(0) & curved
            self.work += 0.2
        return linked | linked.T

    def narrowed(self, box: Range) -> Range | None:
        """The box with the integers and the pinned variables that the linear rows imply; None if empty.

        Other implied bounds are left out: they repeat a row, and would make every step degenerate.
        """
        self.work += 0.6
        tight = self.linear.tighten(box, self.whole)
        if tight is None:
            return None
        kept = self.whole | ~tight.free
        return Range(np.where(kept, tight.lower, box.lower), np.where(kept, tight.upper, box.upper))

    def _within(self, allowance: Vector) -> Range:
        return Range(np.where(self.task.is_equality, -allowance, -np.inf), allowance)

    def _autodiff(self, point: Point) -> Asking[Matrix]:
        slopes = yield from self._jacobian(point.x)
        if not np.isfinite(slopes).all():
            # √x and its like have a slope only off their bound.
            hair = np.where(self._stepped, 0, self.eps**0.6 * self.scale(point.x)) * self.box.free
            slopes = yield from self._jacobian(
                Range(self.box.lower + hair, self.box.upper - hair).clip(point.x)
            )
            # NaN from a branch that is not taken, as in `nansum`, must not pass for a slope of zero.
            if (gaps := np.isnan(slopes).any(0) & self.box.free & ~self._stepped).any():
                differences, _ = yield from self._differences(point, gaps, self._short_steps(point.x, False))
                slopes[:, gaps] = np.where(np.isnan(slopes[:, gaps]), differences, slopes[:, gaps])
            slopes[~np.isfinite(slopes)] = 0
        return slopes

    def _jacobian(self, x: Vector) -> Asking[Matrix]:
        self.evals += len(x)
        return np.array((yield AskJacobian(self._problems(x[None])[0])), np.float64)

    def _short_steps(self, x: Vector, relative: bool) -> Vector:
        scale = self.scale(x, relative)
        return np.minimum(self.step * (np.abs(x) + 0.01 * scale), scale / 2)

    def _differences(self, point: Point, columns: Mask, step: Vector) -> Asking[tuple[Matrix, Vector]]:
        """One-sided differences within the bounds, and their lengths. An integer steps to its neighbour."""
        x = point.x
        step = np.where(self.whole, 1.0, step)
        moved = self.representable(self.box.clip(np.where(x + step <= self.box.upper, x + step, x - step)))
        index = np.flatnonzero(columns)
        values = yield from self.values(np.where(index[:, None] == np.arange(len(x)), moved, x))
        steps = (moved - x)[index]
        return (values - point.values).T / steps, np.abs(steps)

    def _survey_choices(self, point: Point) -> Asking[None]:
        """The values in a list follow no rule, so a row is linear in one only if all of them agree."""
        for i, _ in self._choices:
            positions = np.unique(np.linspace(self.box.lower[i], self.box.upper[i], _MOST_CHOICES).round())
            if len(positions) > 2:
                here = np.arange(len(point.x)) == i
                values = yield from self.values(np.where(here, positions[:, None], point.x))
                expected = point.values + (positions - point.x[i])[:, None] * self.first_slopes[:, i]
                self._note_varying(~np.isclose(values, expected, 1e-9, 0).all(0)[:, None] & here)

    def _find_stepped(self, point: Point) -> Asking[None]:
        """Find the integers that autodiff cannot follow, such as an index."""
        candidates = self.whole & self.box.free & ~self._stepped
        if not candidates.any():
            return
        secants, _ = yield from self._differences(point, candidates, np.ones(len(point.x)))
        nudged = yield from self.point(
            np.where(candidates, point.x + np.where(point.x < self.box.upper, 0.3, -0.3), point.x)
        )
        tangents = yield from self._autodiff(nudged)
        unseen = (tangents == 0) & (self.first_slopes == 0)
        self._stepped[candidates] = ((np.abs(secants) > 0) & unseen[:, candidates]).any(0)

    def _note_varying(self, changed: Matrix) -> None:
        self.varying |= changed
        self.curved_rows = self.curved_rows | changed.any(1)
        self.curved = self.curved | changed.any(0)

    def _natural_units(self, point: Point) -> Vector:
        """1, but for a linear variable that must move vastly further before any row feels it."""
        slopes = np.abs(self.first_slopes)
        others = np.abs(point.values) + times(slopes, self.unit * ~self.wide)
        felt = np.where((slopes > 0) & (others[:, None] > 0), others[:, None] / slopes, np.inf).min(0)
        return np.where(~self.curved & ~self.whole & (felt > _WIDE) & (felt < np.inf), felt, 1.0)

    def _set_units(self, natural: Vector) -> None:
        lower, upper = self.tight
        width = np.where(self.tight.free, upper - lower, np.where(self.box.free, np.inf, 1))
        nearest = least_size(lower, upper)
        self.logarithmic = is_wide(*self.box) & (least_size(*self.box) > 0) & ~self.whole
        self.wide = width > _WIDE * np.maximum(nearest, natural)
        self.unit = np.where(self.wide, natural, width)
        self._width = np.minimum(width, np.where(self.box.free, self.box.upper - self.box.lower, 1))

    def _own_box(self) -> Range:
        task = self.task
        lower, upper = within_horizon(task.lower, task.upper)
        furthest = min(_FURTHEST, float(np.finfo(task.dtype).max))
        lower = np.clip(-furthest, lower, upper)
        upper = np.clip(furthest, lower, upper)
        for i, values in self._choices:
            allowed = np.flatnonzero((values >= lower[i]) & (values <= upper[i]))
            lower[i] = allowed[0]
            upper[i] = allowed[-1]
        return Range(
            np.where(self.whole, np.ceil(lower), lower), np.where(self.whole, np.floor(upper), upper)
        )

    def representable(self, x: Vector) -> Vector:
        return x.astype(self.task.dtype).astype(np.float64) + 0.0  # no negative zero

    def _problems(self, points: Matrix) -> Matrix:
        points = points.copy()
        for i, values in self._choices:
            points[:, i] = values[points[:, i].astype(int)]
        return points
