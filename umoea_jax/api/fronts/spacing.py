"""Where to look next on a front of two or three objectives, and how to cover it evenly.

The objectives are minimised, and scaled so that the known front spans 0 to 1 in each. Between its known
points a front is taken to be a line through them, or a smooth surface over their triangles.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

Places: TypeAlias = Float[np.ndarray, "n objectives"]

TRADE = 1e-4  # a gain in one objective is worth no more than 1/TRADE times as much in another
_SAME = 1e-6
_SAMPLES_PER_POINT = 100
_EVENNESS = 0.2  # the weight of plain distance, beside what a point gives up against a place
_ACROSS = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])  # a front has no folds, seen this way


class Targets(NamedTuple):
    places: Places
    free: Int[np.ndarray, " n"]  # the objective to minimise at each, with the others held to the place's

    def take(self, index: np.ndarray) -> Targets:
        return Targets(self.places[index], self.free[index])


def undominated(f: Places) -> Bool[np.ndarray, " n"]:
    """Without repeats, or points that are ahead by a trifle in one objective and far behind in another."""
    tilted = f + TRADE * f.sum(1, keepdims=True)
    kept = np.zeros(len(f), bool)
    for i in np.argsort(f.sum(1), kind="stable"):
        is_dominated = np.all(tilted[kept] <= tilted[i] + _SAME * TRADE, axis=1).any()
        is_repeat = np.all(np.abs(f[kept] - f[i]) <= _SAME, axis=1).any()
        kept[i] = not (is_dominated or is_repeat)
    return kept


def unexplored(known: Places, tried: Places, count: int) -> Targets:
    """The places that are furthest from every known point and every earlier attempt."""
    cloud = _sampled(known, _facets(known), count + len(known))
    return cloud.take(farthest(cloud.places, np.concatenate([known, tried]), count))


def even(known: Places, tried: Places, count: int) -> Targets:
    """Evenly spread over the pieces of the front. Where an attempt found nothing, there is a break."""
    facets = _facets(known)
    cloud = _sampled(known, facets, len(known))
    # Exploring has left no place further than this from a point or an attempt.
    reach = _distances(cloud.places, np.concatenate([known, tried])).min(1).max()
    if known.shape[1] == 2:
        lengths = np.linalg.norm(known[facets[:, 0]] - known[facets[:, 1]], axis=1)
        return _along_a_line(known, facets, np.where(lengths <= 3 * reach, lengths, np.nan), count)
    missed = tried[_distances(tried, known).min(1) > reach / 2]
    to_a_miss = _distances(cloud.places, missed).min(1, initial=np.inf)
    cloud = cloud.take(_distances(cloud.places, known).min(1) < to_a_miss)
    cloud = Targets(np.concatenate([known, cloud.places]), np.concatenate([known.argmax(1), cloud.free]))
    return cloud.take(_centres(cloud.places, extremes(known), count))


def extremes(known: Places) -> Int[np.ndarray, " m"]:
    """The ends of a line, or the corners of a surface."""
    first = farthest(known, known.mean(0, keepdims=True), 1) if len(known) > 1 else np.zeros(1, int)
    return np.concatenate([first, farthest(known, known[first], known.shape[1] - 1)])


def nearest(known: Places, places: Places, count: int) -> Int[np.ndarray, " m"]:
    """Up to `count` known points: the nearest to each place, and then the furthest from those."""
    chosen = np.unique(_distances(places, known).argmin(1) if len(places) else extremes(known))[:count]
    return np.concatenate([chosen, farthest(known, known[chosen], count - len(chosen))])


def farthest(candidates: Places, taken: Places, count: int) -> Int[np.ndarray, " m"]:
    """Up to `count` candidates, each as far as can be from those before it and those `taken`."""
    gaps = _distances(candidates, taken).min(1)
    chosen: list[int] = []
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return np.array(chosen, int)


def _facets(known: Places) -> Int[np.ndarray, "facets corners"]:
    """Triangles, or lines for two objectives and for a front of three that is only a curve."""
    from scipy.spatial import Delaunay  # slow to import

    if known.shape[1] == 3 and np.linalg.matrix_rank((known - known[0]) @ _ACROSS.T, 1e-4) == 2:
        return Delaunay(known @ _ACROSS.T).simplices
    order = np.argsort(known[:, np.ptp(known, axis=0).argmax()])
    return np.c_[order[:-1], order[1:]]


def _sampled(known: Places, facets: Int[np.ndarray, "facets corners"], points: int) -> Targets:
    """Dense enough to choose so many points from."""
    rng = np.random.default_rng(0)
    edges = known[facets[:, 1:]] - known[facets[:, :1]]
    sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) + 1e-12
    count = _SAMPLES_PER_POINT * min(points, 200)
    which = np.searchsorted(np.cumsum(sizes) / sizes.sum(), (np.arange(count) + 0.5) / count)
    places = np.einsum("nc,nco->no", rng.dirichlet(np.ones(facets.shape[1]), count), known[facets[which]])
    if facets.shape[1] == 3:
        places = _on_the_surface(places, known)
    # The free objective is the one that the facet faces. Near a tie each gets a turn, which finds both
    # edges of a break.
    normals = np.abs(np.linalg.svd(edges)[2][:, -1])[which]
    return Targets(places, np.argmax(normals * rng.uniform(1, 1.5, normals.shape), axis=1))


def _on_the_surface(places: Places, known: Places) -> Places:
    """A wide triangle cuts through a curved front, and an instance aimed at it would land far to one side."""
    from scipy.interpolate import RBFInterpolator

    height = RBFInterpolator(known @ _ACROSS.T, known.mean(1), smoothing=_SAME)
    return places + (height(places @ _ACROSS.T) - places.mean(1))[:, None]


def _along_a_line(
    known: Places, lines: Int[np.ndarray, "lines 2"], lengths: Float[np.ndarray, " lines"], count: int
) -> Targets:
    """At equal steps of length. A break, whose length is NaN, counts as one step."""
    is_break = np.isnan(lengths)
    step = np.nansum(lengths) / max(count - 1 - is_break.sum(), 1) or 1.0
    ends = np.cumsum(np.where(is_break, step, lengths))
    wanted = np.linspace(0, ends[-1], count)
    which = np.minimum(np.searchsorted(ends, wanted), len(ends) - 1)
    left = (ends[which] - wanted) / np.where(is_break, step, lengths)[which]
    left = np.where(is_break[which], np.round(left), left)
    first, second = known[lines[which].T]
    return Targets(second + left[:, None] * (first - second), np.abs(first - second).argmin(1))


def _centres(cloud: Places, fixed: Int[np.ndarray, " m"], count: int) -> Int[np.ndarray, " count"]:
    """k-medoids: each centre but the fixed ones moves to where it best stands in for the places around it."""
    fixed = fixed[:count]
    centres = np.concatenate([fixed, farthest(cloud, cloud[fixed], count - len(fixed))])
    for _ in range(15):
        owners = _shortfalls(cloud[centres], cloud).argmin(0)
        for i in np.unique(owners[owners >= len(fixed)]):
            own = np.flatnonzero(owners == i)
            own = own[:: 1 + len(own) // 300]  # the cost is their number squared
            centres[i] = own[_shortfalls(cloud[own], cloud[own]).sum(1).argmin()]
    return centres


def _shortfalls(offered: Places, wanted: Places) -> Float[np.ndarray, "offered wanted"]:
    """Chiefly by how much a point is worse than the one wanted, as in IGD+ (Ishibuchi and others, 2015)."""
    worse = sum(np.maximum(a[:, None] - b, 0) ** 2 for a, b in zip(offered.T, wanted.T, strict=True))
    return np.sqrt(worse) + _EVENNESS * _distances(offered, wanted)


def _distances(these: Places, those: Places) -> Float[np.ndarray, "these those"]:
    from scipy.spatial.distance import cdist

    return cdist(these, those)
