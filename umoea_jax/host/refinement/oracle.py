"""The problem as the search on the host sees it: values, derivatives, and what they reveal of its structure.

A variable with a list of choices is an integer here, its position in the list.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from umoea_jax.host.refinement.arrays import HostMask, Matrix, Vector, times
from umoea_jax.host.refinement.box import LinearRows, Range
from umoea_jax.host.refinement.protocol import EvaluatedPoint, Message, RefinementTask, Settled
from umoea_jax.ranking import bands
from umoea_jax.search.questions import AskJacobian, AskValues
from umoea_jax.support.bounds import difference_step, is_wide, least_size, own_size, within_horizon

T = TypeVar("T")
Refining: TypeAlias = Generator[Message, np.ndarray, T]

_FURTHEST = 1e150  # squares overflow beyond it
_MOST_CHOICES = 32  # of one variable, that the survey tries
_SPARE_NEIGHBOURS = 12  # in random directions, so that each equality that has a root is seen to cross zero
_TINY = 1e-15
_WIDE = 1e4  # a range this many times its variable's size says nothing about the variable's scale


class HostOracle:
    """Asks for values and derivatives, counts the work, and notes which derivatives have never changed.

    Attributes:
        box: the problem's bounds.
        tight: `box` without what the linear rows rule out.
        exact, band: the limits on the constraints, with equalities at zero or within their tolerance.
            Without an `eq_tol`, that is the one at the point of the latest derivatives.
        varying: (1 + m, D), the derivatives that have been seen to differ from one point to another.
        nonlinear, nonlinear_rows: the variables, and the rows (f first), that are not linear.
        wide, logarithmic: the variables whose bounds do not give their scale, or span many decades.
        relaxable: whether the values between whole numbers may be asked for, and mean something.
        usual_f, usual_c: the sizes of f and the constraints at the surveyed points.
        central_f: that of f at the one nearest to the origin.
        step: of a difference, as a share of its variable's size.
        work: in steps of a small SQP. It stands in for time, which would not repeat.
    """

    def __init__(self, task: RefinementTask) -> None:
        self.task = task
        self.rng = np.random.default_rng(task.seed)
        self.is_integer = task.variables.discrete
        self._choices = [(i, np.array(values)) for i, values in task.variables.choices]
        self.unordered = task.variables.is_label
        self.box = self._own_box()
        self.tight = self.box
        self.exact = Range(np.where(task.is_equality, 0.0, -np.inf), np.zeros(len(task.allowance)))
        self.band = self._within(task.allowance)
        self.eps = float(np.finfo(task.dtype).eps)
        # A sum taken in another order differs by a few eps of its terms. Single precision has few to spare.
        self.rounding = self.eps * (64 if task.dtype == np.float64 else 4)
        self.varying = np.zeros((1 + len(task.allowance), len(self.is_integer)), bool)
        self.nonlinear_rows = self.varying.any(1)
        self.nonlinear = self.varying.any(0)
        self.first_jacobian = np.full(self.varying.shape, np.nan)
        self.linear = LinearRows(np.zeros((0, len(self.is_integer))), Range(np.zeros(0), np.zeros(0)))
        self._stepped = task.variables.is_listed if task.autodiff else self.is_integer.copy()
        self.usual_f = self.central_f = 0.0
        self.usual_c = np.full(len(task.allowance), np.inf)
        self._least_derivatives = np.full(self.varying[1:].shape, np.nan)  # but for zeros
        nowhere = EvaluatedPoint(np.full(task.variables.dim, np.nan), np.full(len(self.varying), np.nan))
        self._latest = nowhere, self._least_derivatives  # a point and its own
        self.step = self.eps**0.5
        self.work = 0.0
        self.evals = 0
        self._set_units(np.ones(len(self.is_integer)))

    @property
    def relaxable(self) -> bool:
        return not self._stepped.any()

    def scale(self, x: Vector, relative: bool = False) -> Vector:
        """How far each variable can be expected to move from x; if `relative`, by its size however small."""
        unit = np.where(self.nonlinear & (x != 0), _TINY * self.unit, self.unit) if relative else self.unit
        unit = np.where(self.logarithmic & relative, 0, unit)
        return np.minimum(np.maximum(np.abs(x), unit), self._width)

    def meets(self, point: EvaluatedPoint) -> bool:
        """Whether the point is feasible as the run judges it."""
        return point.finite and not self._within(self.allowance(point)).excess(point.c).any()

    def allowance(self, point: EvaluatedPoint) -> Vector:
        """What the search aims within. Without an `eq_tol`, the run accepts it only on evidence."""
        if not self.task.exact:
            return self.task.allowance
        return np.maximum(self._band(point).width, self._granted(point))

    def merit(self, point: EvaluatedPoint, multipliers: Vector) -> float:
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

    def point(self, x: Vector) -> Refining[EvaluatedPoint]:
        x = self.representable(self.box.clip(x))
        point = EvaluatedPoint(x, (yield from self.values(x[None]))[0])
        yield from self.settle(point, np.full(len(point.c), np.nan))
        return point

    def settle(self, point: EvaluatedPoint, multipliers: Vector) -> Refining[None]:
        """Without an `eq_tol`, the run knows that a point is feasible only if it is told the bands.

        The end of a descent, which has `multipliers`, is worth a look around if derivatives prove nothing.
        """
        if not (self.task.exact and not (point.x[self.is_integer] % 1).any() and self.meets(point)):
            return
        band = self._band(point)
        latest, jacobian = self._latest
        expected = latest.c + times(np.nan_to_num(jacobian), point.x - latest.x)
        # The slope of a linear row holds everywhere.
        expected = np.where(self.nonlinear_rows[1:] & (point.c != 0), expected, point.c)
        is_on_root = bands.is_on_root(band, expected, point.c) | ~self.task.is_equality
        width = band.width if is_on_root.all() else self._granted(point)
        if self._within(width).excess(point.c).any() and np.isfinite(multipliers).all():
            width = np.maximum((yield from self._look_around(point, is_on_root)), band.rounding * is_on_root)
        yield Settled(EvaluatedPoint(self._problems(point.x[None])[0], point.values), width, multipliers)

    def values(self, points: Matrix) -> Refining[Matrix]:
        self.evals += len(points)
        self.work += 0.2 + 0.02 * len(points)
        return np.asarray((yield AskValues(self._problems(points))), np.float64)

    def jacobian(self, point: EvaluatedPoint, wanted: HostMask, relative: bool = False) -> Refining[Matrix]:
        """The Jacobian, of which only the `wanted` columns can be relied on. What is not finite is 0."""
        if self.task.autodiff:
            jacobian = yield from self._autodiff(point)
            differenced = wanted & self._stepped
        else:
            jacobian = np.zeros(self.varying.shape)
            differenced = wanted
        error = 1e3 * self.eps * np.abs(jacobian)
        if differenced.any():
            jacobian[:, differenced], steps = yield from self._differences(
                point, differenced, self._short_steps(point.x, relative)
            )
            jacobian[~np.isfinite(jacobian)] = 0
            terms = np.abs(point.values) + times(np.abs(jacobian), np.abs(point.x))
            error[:, differenced] = self.rounding * (
                terms[:, None] / steps + np.abs(jacobian[:, differenced])
            )
        changed = (np.abs(jacobian - self.first_jacobian) > error) & wanted & ~self.varying
        if changed.any():
            self._note_varying(changed)
        if differenced.any():
            # The survey's long differences are the more exact where a derivative is constant.
            jacobian = np.where(self.varying | np.isnan(self.first_jacobian), jacobian, self.first_jacobian)
        if self.task.exact:
            known = np.where(wanted | (self.task.autodiff & ~self._stepped), jacobian[1:], np.nan)
            self._least_derivatives = np.fmin(
                self._least_derivatives, np.where(known != 0, abs(known), np.nan)
            )
            self._latest = point, known
            self.band = self._within(self.allowance(point))
        return jacobian

    def survey(self, points: list[EvaluatedPoint]) -> Refining[None]:
        """Find the linear rows and variables from a few points far apart, and tighten the bounds by them."""
        free = self.box.free
        self.usual_f = float(np.median([abs(point.f) for point in points]))
        self.usual_c = np.max([np.abs(point.c) for point in points], axis=0)
        first = min(points, key=lambda point: np.abs(point.x).max())  # where rounding is least
        self.central_f = abs(first.f)
        if self.task.autodiff:
            self.first_jacobian = yield from self._autodiff(first)
            yield from self._find_stepped(points[-1])
        else:
            self.first_jacobian = np.zeros(self.varying.shape)
        if (long := free & (self._stepped | (not self.task.autodiff))).any():
            self.first_jacobian[:, long], _ = yield from self._differences(
                first, long, self.scale(first.x) / 4
            )
        self._note_varying(~np.isfinite(self.first_jacobian))
        self.first_jacobian[self.varying] = 0
        for point in points:
            yield from self.jacobian(point, free)
        yield from self._survey_choices(first)

        # A step, or a kink between the points, shows in the values alone.
        terms = [np.abs(p.values) + times(np.abs(self.first_jacobian), np.abs(p.x)) for p in points]
        offsets = [p.values - times(self.first_jacobian, p.x) for p in points]
        error = 16 * self.rounding * np.max(terms, axis=0)
        self.nonlinear_rows |= ~(np.ptp(offsets, axis=0) <= error)
        offset = np.take_along_axis(np.array(offsets), np.argmin(terms, axis=0)[None], 0)[0]
        offset = np.where(np.abs(offset) <= 16 * self.rounding * np.min(terms, axis=0), 0, offset)

        is_linear = ~self.nonlinear_rows[1:]
        limits = self.exact.from_origin(offset[1:]).take(is_linear)
        linear = LinearRows(self.first_jacobian[1:][is_linear], limits)
        # Rows that contradict each other may still be met within the band, so they rule nothing out.
        if (tight := linear.tighten(self.box, self.is_integer)) is not None:
            self.linear = linear
            self.tight = tight
        self._set_units(self._natural_units(first))

    def interactions(self, point: EvaluatedPoint) -> Refining[Matrix]:
        """(D, D): whether moving one variable changes a derivative of another. Each costs a Jacobian."""
        nonlinear = self.nonlinear & self.box.free
        jacobian = yield from self.jacobian(point, nonlinear)
        step = np.where(self.is_integer, 1.0, 0.1 * self.scale(point.x))
        moved = np.where(point.x + step <= self.box.upper, point.x + step, point.x - step)
        noise = 1e-5 * np.abs(jacobian).max(1, keepdims=True)
        linked = np.zeros((len(step), len(step)), bool)
        for i in np.flatnonzero(nonlinear):
            other = yield from self.point(np.where(np.arange(len(step)) == i, moved, point.x))
            linked[i] = (np.abs((yield from self.jacobian(other, nonlinear)) - jacobian) > noise).any(
                0
            ) & nonlinear
            self.work += 0.2
        return linked | linked.T

    def narrowed(self, box: Range) -> Range | None:
        """The box with the integers and the pinned variables that the linear rows imply; None if empty.

        Other implied bounds are left out: they repeat a row, and would make every step degenerate.
        """
        self.work += 0.6
        tight = self.linear.tighten(box, self.is_integer)
        if tight is None:
            return None
        kept = self.is_integer | ~tight.free
        return Range(np.where(kept, tight.lower, box.lower), np.where(kept, tight.upper, box.upper))

    def _band(self, point: EvaluatedPoint) -> bands.Band:
        """The band by the latest derivatives or, far from those, by the least that have been seen."""
        dtype, sizes = self.task.dtype, own_size(point.x, *self.box)
        latest, jacobian = self._latest
        is_known = (np.abs(point.x - latest.x) <= 0.1 * sizes).all() & ~np.isnan(jacobian)
        slopes = np.nan_to_num(np.where(is_known, np.abs(jacobian), self._least_derivatives))
        whole, real = slopes * self.is_integer, slopes * ~self.is_integer
        terms, last_bits = times(real, sizes), times(real, self.eps * np.abs(point.x))
        of_integers = bands.of_whole_numbers(whole.sum(1), times(whole, np.abs(point.x)), dtype)
        band = bands.by_derivatives(point.c, terms, last_bits, self.usual_c, dtype)
        return bands.Band(*(part + of_integers for part in band)).of_equalities(self.task.is_equality)

    def _granted(self, point: EvaluatedPoint) -> Vector:
        """The band that the run has already found for its best point, if this is that point."""
        return self.task.allowance * np.array_equal(point.values, self.task.best.values)

    def _look_around(self, point: EvaluatedPoint, is_on_root: HostMask) -> Refining[Vector]:
        """The bands that random neighbours show. There are enough of them to span the equalities."""
        task, x = self.task, point.x.astype(self.task.dtype)
        sizes = own_size(point.x, *self.box).astype(task.dtype)
        count = _SPARE_NEIGHBOURS + min(task.is_equality.sum(), len(x))
        shares = self.rng.uniform(-1, 1, (count, len(x))) * ~self.is_integer
        near = self.representable(self.box.clip(x + shares * bands.probing_steps(x, sizes)[0]))
        values = yield from self.values(near)
        c = np.where(is_on_root, 0, point.c)
        around = bands.Neighbourhood(x, c, sizes, near, values[:, 1:] + (c - point.c), task.variables)
        return around.band(task.is_equality).width

    def _within(self, allowance: Vector) -> Range:
        return Range(np.where(self.task.is_equality, -allowance, -np.inf), allowance)

    def _autodiff(self, point: EvaluatedPoint) -> Refining[Matrix]:
        jacobian = yield from self._jacobian(point.x)
        if not np.isfinite(jacobian).all():
            # √x and its like have a derivative only off their bound.
            hair = np.where(self._stepped, 0, self.eps**0.6 * self.scale(point.x)) * self.box.free
            jacobian = yield from self._jacobian(
                Range(self.box.lower + hair, self.box.upper - hair).clip(point.x)
            )
            # NaN from a branch that is not taken, as in `nansum`, must not pass for a derivative of zero.
            if (gaps := np.isnan(jacobian).any(0) & self.box.free & ~self._stepped).any():
                differences, _ = yield from self._differences(point, gaps, self._short_steps(point.x, False))
                jacobian[:, gaps] = np.where(np.isnan(jacobian[:, gaps]), differences, jacobian[:, gaps])
            jacobian[~np.isfinite(jacobian)] = 0
        return jacobian

    def _jacobian(self, x: Vector) -> Refining[Matrix]:
        self.evals += len(x)
        return np.array((yield AskJacobian(self._problems(x[None])[0])), np.float64)

    def _short_steps(self, x: Vector, relative: bool) -> Vector:
        scale = self.scale(x, relative)
        size = np.minimum(np.abs(x), scale) + 0.01 * scale
        return np.minimum(difference_step(x, size, self.step**2), scale / 2)

    def _differences(
        self, point: EvaluatedPoint, columns: HostMask, step: Vector
    ) -> Refining[tuple[Matrix, Vector]]:
        """One-sided differences within the bounds, and their lengths. An integer steps to its neighbour."""
        x = point.x
        step = np.where(self.is_integer, 1.0, step)
        moved = self.representable(self.box.clip(np.where(x + step <= self.box.upper, x + step, x - step)))
        index = np.flatnonzero(columns)
        values = yield from self.values(np.where(index[:, None] == np.arange(len(x)), moved, x))
        steps = (moved - x)[index]
        return (values - point.values).T / steps, np.abs(steps)

    def _survey_choices(self, point: EvaluatedPoint) -> Refining[None]:
        """The values in a list follow no rule, so a row is linear in one only if all of them agree."""
        for i, _ in self._choices:
            positions = np.unique(np.linspace(self.box.lower[i], self.box.upper[i], _MOST_CHOICES).round())
            if len(positions) > 2:
                here = np.arange(len(point.x)) == i
                values = yield from self.values(np.where(here, positions[:, None], point.x))
                expected = point.values + (positions - point.x[i])[:, None] * self.first_jacobian[:, i]
                self._note_varying(~np.isclose(values, expected, 1e-9, 0).all(0)[:, None] & here)

    def _find_stepped(self, point: EvaluatedPoint) -> Refining[None]:
        """Find the integers that autodiff cannot follow, such as an index."""
        candidates = self.is_integer & self.box.free & ~self._stepped
        if not candidates.any():
            return
        secants, _ = yield from self._differences(point, candidates, np.ones(len(point.x)))
        nudged = yield from self.point(
            np.where(candidates, point.x + np.where(point.x < self.box.upper, 0.3, -0.3), point.x)
        )
        tangents = yield from self._autodiff(nudged)
        unseen = (tangents == 0) & (self.first_jacobian == 0)
        self._stepped[candidates] = ((np.abs(secants) > 0) & unseen[:, candidates]).any(0)

    def _note_varying(self, changed: Matrix) -> None:
        self.varying |= changed
        self.nonlinear_rows = self.nonlinear_rows | changed.any(1)
        self.nonlinear = self.nonlinear | changed.any(0)

    def _natural_units(self, point: EvaluatedPoint) -> Vector:
        """1, but for a linear variable that must move vastly further before any row feels it."""
        jacobian = np.abs(self.first_jacobian)
        others = np.abs(point.values) + times(jacobian, self.unit * ~self.wide)
        effective = np.where((jacobian > 0) & (others[:, None] > 0), others[:, None] / jacobian, np.inf).min(
            0
        )
        return np.where(
            ~self.nonlinear & ~self.is_integer & (effective > _WIDE) & (effective < np.inf), effective, 1.0
        )

    def _set_units(self, natural: Vector) -> None:
        lower, upper = self.tight
        width = np.where(self.tight.free, upper - lower, np.where(self.box.free, np.inf, 1))
        nearest = least_size(lower, upper)
        self.logarithmic = is_wide(*self.box) & (least_size(*self.box) > 0) & ~self.is_integer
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
            np.where(self.is_integer, np.ceil(lower), lower),
            np.where(self.is_integer, np.floor(upper), upper),
        )

    def representable(self, x: Vector) -> Vector:
        return x.astype(self.task.dtype).astype(np.float64) + 0.0  # no negative zero

    def _problems(self, points: Matrix) -> Matrix:
        points = points.copy()
        for i, values in self._choices:
            points[:, i] = values[points[:, i].astype(int)]
        return points
