"""The end of a noisy run: response surfaces, a race of repeated calls, and fresh calls of the winner."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from umoea_jax.host.protocol import Answers, Asking, Points
from umoea_jax.host.surrogate.archive import Archive, Rows, Vector
from umoea_jax.host.surrogate.step import Region, Subproblem, Tangent

_MOST_FRESH_CALLS = 400
_MOST_STAGES = 8
_MOST_CALLS_A_STAGE = 2000
_MOST_FULL_VARIABLES = 25  # beyond them a surface has no products of two variables
_RUNNERS = 8
_CLEAR = 3.0  # f should vary over a surface's region by so many times the noise


class Surface:
    """Quadratics of the step from a centre, fitted by least squares."""

    def __init__(self, steps: Rows, values: Answers, radius: Vector) -> None:
        free = np.flatnonzero(radius)
        pairs = np.triu_indices(len(free))
        is_full = len(free) <= _MOST_FULL_VARIABLES and len(steps) >= 2 * (1 + len(free) + len(pairs[0]))
        first, second = (free[index] for index in pairs) if is_full else (free, free)
        unit = np.where(radius > 0, radius, 1)
        scaled = steps / unit
        terms = np.column_stack([np.ones(len(steps)), scaled[:, free], scaled[:, first] * scaled[:, second]])
        weights = np.linalg.lstsq(terms, values - values[0])[0]
        fitted = values[0] + terms @ weights
        self.centre = values[0] + weights[0]
        self.misfit = np.sqrt(((values - fitted) ** 2).sum(0) / max(1, len(steps) - terms.shape[1]))
        self.signal = float(fitted[:, 0].std())
        self._gradient = np.zeros((len(radius), values.shape[1]))
        self._gradient[free] = weights[1 : 1 + len(free)] / unit[free, None]
        self._first = first
        self._second = second
        self._products = weights[1 + len(free) :] / (unit[first] * unit[second])[:, None]

    def change(self, step: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n 1+m"]:
        return step @ self._gradient + (step[..., self._first] * step[..., self._second]) @ self._products

    def tangent(self, step: Vector) -> Tangent:
        slopes = self._gradient.copy()
        np.add.at(slopes, self._first, step[self._second, None] * self._products)
        np.add.at(slopes, self._second, step[self._first, None] * self._products)
        return Tangent(self.change(step), slopes)


def settle(archive: Archive, leaders: Points, evals: int, rng: np.random.Generator) -> Asking[None]:
    """Spend `evals` calls on the search's best points. The last calls are the archive's `fresh` ones."""
    if evals < 1:
        return
    cube = archive.cube
    fresh = min(max(evals // 5, 4), _MOST_FRESH_CALLS, evals)
    end = len(archive) + evals - fresh
    crowd = cube.encode(leaders)
    favourites = yield from _follow_surfaces(archive, crowd, 2 * (evals - fresh) // 3, fresh, rng)
    middle = cube.snap(np.median(crowd, axis=0, keepdims=True))
    neighbours = cube.snap(middle + np.concatenate([np.diag(cube.cell), -np.diag(cube.cell)]))
    runners = np.concatenate(
        [cube.decode(np.vstack([*favourites, middle])), leaders, cube.decode(neighbours)]
    )
    runners = runners[np.sort(np.unique(runners, axis=0, return_index=True)[1])]
    room = end - len(archive)
    count = min(max(_RUNNERS, room // 100), max(1, room // 6))
    winner = yield from _race(archive, runners[:count], room, has_favourite=bool(favourites))
    places = yield from archive.call(np.repeat(winner[None], end + fresh - len(archive), axis=0))
    archive.fresh = places[archive.usable[places]]


def _follow_surfaces(
    archive: Archive, crowd: Rows, evals: int, fresh: int, rng: np.random.Generator
) -> Asking[list[Vector]]:
    """Sample a region, go to the best point of its surface, and again. Returns the last such point.

    The region grows until the surface stands clear of the noise, and shrinks if it does not fit.
    """
    cube = archive.cube
    free = ~cube.discrete
    stages = min(_MOST_STAGES, evals // (6 * free.sum() + 8))
    if not (stages and free.any()):
        return []
    count = min(evals // stages, _MOST_CALLS_A_STAGE)
    repeats = max(3, count // 8)
    centre = cube.snap(np.median(crowd, axis=0, keepdims=True))[0]
    spread = crowd.std(0)
    radius = np.where(free, np.clip(3 * np.maximum(spread, spread[free].mean() / 2), 1e-3, 0.25), 0)
    found: list[Vector] = []
    for _ in range(stages):
        region = Region(np.maximum(-radius, -centre), np.minimum(radius, 1 - centre))
        steps = np.concatenate(
            [np.zeros((repeats, cube.dim)), rng.uniform(*region, (count - repeats, cube.dim))]
        )
        places = yield from archive.call(cube.decode(centre + steps))
        same = archive.values[places[:repeats][archive.usable[places[:repeats]]], 0]
        inside = archive.usable & (np.abs(archive.u - centre) <= 1.001 * radius + 1e-7 * cube.cell).all(1)
        if len(same) < 2 or inside.sum() < 3 * free.sum() + 4:
            radius = radius / 2
            continue
        surface = Surface(archive.u[inside] - centre, archive.values[inside], radius)
        problem = Subproblem(surface, archive.rules, radius.max(), cube.dim, None)
        error = np.where(archive.rules.is_band, 0, surface.misfit[archive.rules.column])
        least = 1e-9 * problem.row_scale * radius.max()
        # The mean of the fresh calls must come out inside the limits, so later runners keep further off.
        margins = [share * error + least for share in (4 / np.sqrt(fresh), 1, 4)]
        found = [centre + problem.solve(region, steps[0], margin) for margin in margins]
        has_arrived = (np.abs(found[0] - centre) <= 0.99 * radius).all()
        centre = found[0]
        factor = np.clip(np.sqrt(_CLEAR * surface.misfit[0] / max(surface.signal, 1e-300)), 0.3, 3)
        if surface.misfit[0] > (1 + 2 / np.sqrt(len(same))) * same.std(ddof=1):
            factor = min(factor, 0.5)
        radius = np.minimum(radius * (factor if has_arrived else max(factor, 1)), 0.5)
    return found


def _race(
    archive: Archive, runners: Points, evals: int, has_favourite: bool
) -> Asking[Float[np.ndarray, " D"]]:
    """Successive halving. A favourite, which stands first, must be beaten by more than chance."""
    rules = archive.rules
    alive = np.arange(len(runners))
    draws: list[Answers] = [archive.values[:0]] * len(runners)
    for heats_left in range(int(np.ceil(np.log2(len(runners)))), 0, -1):
        each = evals // heats_left // len(alive)
        if not each:
            break
        evals -= each * len(alive)
        places = yield from archive.call(np.repeat(runners[alive], each, axis=0))
        for runner, own in zip(alive, places.reshape(len(alive), each), strict=True):
            draws[runner] = np.concatenate([draws[runner], archive.values[own[archive.usable[own]]]])
        has_values: Bool[np.ndarray, " n"] = np.array([len(draws[runner]) > 0 for runner in alive])
        if not has_values.any():
            continue
        alive = alive[has_values]
        means = np.array([draws[runner].mean(0) for runner in alive])
        errors = np.array([draws[runner].std(0) / np.sqrt(len(draws[runner])) for runner in alive])
        violation = np.maximum(rules.rows(means) + errors[:, rules.column] * ~rules.is_band, 0).sum(1)
        f = means[:, 0] - 3 * errors[:, 0] * (has_favourite & (alive == 0))
        alive = alive[np.lexsort((f, violation))[: (len(alive) + 1) // 2]]
    return runners[alive[0]]
