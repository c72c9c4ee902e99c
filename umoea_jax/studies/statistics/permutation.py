"""Permutation p-values of rank statistics, which hold however many values tie.

Converged runs tie all the time, and the usual normal and chi-squared approximations then give too small a p.
SciPy's exact tests assume no ties, and its permutation test lists every arrangement or samples them. Counting
arrangements by their rank sums is exact at far larger sizes. Ranks are doubled, so that midranks are whole.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

_DRAWS = 19_999
_FEWEST_HITS = 20  # fewer extreme draws than this say little about p
_MOST_UPDATES = 5e7  # of the table of rank sums: about a tenth of a second
_MOST_STATES = 50_000  # of Friedman's rank sums, after one more row
_MOST_COLUMNS = 6  # whose orders are worth listing


def signed_rank_p(differences: Float[np.ndarray, " n"]) -> float:
    """Wilcoxon's two-sided p, exactly: each difference is as likely to have the other sign."""
    ranks = _doubled_ranks(np.abs(differences))
    ranks //= np.gcd.reduce(ranks)
    lesser = min(ranks[differences < 0].sum(), ranks[differences > 0].sum())
    chances = np.zeros(lesser + 1)  # of each sum up to the one observed
    chances[0] = 1
    for rank in ranks:
        chances[rank:] += chances[:-rank]
        chances /= 2
    return min(1.0, 2 * chances.sum())


def rank_sum_p(first: Float[np.ndarray, " m"], second: Float[np.ndarray, " n"]) -> float:
    """Mann and Whitney's two-sided p: twice the smaller tail over all ways to split the values."""
    smaller, larger = sorted((first, second), key=len)
    ranks = _doubled_ranks(np.concatenate([smaller, larger]))
    observed = ranks[: len(smaller)].sum()
    if distribution := _rank_sum_distribution(ranks, len(smaller)):
        sums, chances = distribution
        return min(1.0, 2 * min(chances[sums <= observed].sum(), chances[sums >= observed].sum()))
    approximate = stats.mannwhitneyu(first, second).pvalue
    levels, counts = np.unique(ranks, return_counts=True)
    if len(levels) == len(ranks):  # without ties, SciPy is closer than sampling would be
        return approximate
    taken = np.random.default_rng(0).multivariate_hypergeometric(counts, len(smaller), _DRAWS, method="count")
    sums = taken @ levels
    hits = min(np.sum(sums <= observed), np.sum(sums >= observed))
    return min(1.0, 2 * _sampled_p(hits, approximate / 2))


def friedman_p(scores: Float[np.ndarray, "rows columns"]) -> float:
    """Friedman's p: the chance of rank sums this unequal, if each row's order is arbitrary."""
    ranks = _doubled_ranks(scores)
    observed = np.sum(ranks.sum(axis=0) ** 2)
    if distribution := _friedman_distribution(ranks):
        sums, chances = distribution
        return min(1.0, chances[np.sum(sums**2, axis=1) >= observed].sum())
    generator = np.random.default_rng(0)
    rows = sorted(np.sort(ranks).tolist())  # so that p does not depend on the order of rows or columns
    sums = np.zeros((_DRAWS, ranks.shape[1]), int)
    for row in rows:
        sums += generator.permuted(np.tile(row, (_DRAWS, 1)), axis=1)
    hits = np.sum(np.sum(sums**2, axis=1) >= observed)
    return _sampled_p(hits, stats.friedmanchisquare(*ranks.T).pvalue)


def _doubled_ranks(values: Float[np.ndarray, "... n"]) -> Int[np.ndarray, "... n"]:
    return np.rint(2 * stats.rankdata(values, axis=-1)).astype(np.int64)


def _sampled_p(hits: int, approximate: float) -> float:
    """Sampling cannot tell 1e-5 from 1e-50, and Holm's correction must: there the approximation serves."""
    sampled = (hits + 1) / (_DRAWS + 1)
    return sampled if hits >= _FEWEST_HITS else float(np.clip(approximate, hits / (_DRAWS + 1), sampled))


def _rank_sum_distribution(ranks: Int[np.ndarray, " n"], size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The sums of `size` of the ranks and their chances, or None if counting would take long.

    Only the ranks outside the largest tie are counted, so the more ties, the less work.
    """
    commonest = np.bincount(ranks).argmax()
    others = np.sort(ranks[ranks != commonest])
    if not others.size:
        return np.array([size * commonest]), np.ones(1)
    unit = max(1, np.gcd.reduce(others - others[0]))
    steps = (others - others[0]) // unit
    most = min(size, len(others))
    width = int(steps[-most:].sum()) + 1
    if len(others) * most * width > _MOST_UPDATES:
        return None
    by_count = _subset_sums(steps.tolist(), most, width)
    count = np.arange(most + 1)[:, None]
    sums = unit * np.arange(width) + count * others[0] + (size - count) * commonest
    return sums, by_count * stats.hypergeom.pmf(count, len(ranks), len(others), size)


def _subset_sums(steps: Sequence[int], most: int, width: int) -> Float[np.ndarray, "count sum"]:
    """Row k holds the chance of each sum of k of the steps, drawn without replacement."""
    chances = np.zeros((most + 1, width))
    chances[0, 0] = 1
    for seen, step in enumerate(steps, 1):
        rows = min(seen, most)
        included = np.arange(1, rows + 1)[:, None] / seen  # the chance that k of those seen hold the newest
        with_step = included * chances[:rows, : width - step]
        chances[1 : rows + 1] *= 1 - included
        chances[1 : rows + 1, step:] += with_step
    return chances


def _friedman_distribution(ranks: Int[np.ndarray, "rows columns"]) -> tuple[np.ndarray, np.ndarray] | None:
    """The columns' sorted rank sums and their chances, or None if there are too many."""
    columns = ranks.shape[1]
    if columns > _MOST_COLUMNS:
        return None
    sums = np.zeros((1, columns), int)
    chances = np.ones(1)
    for row in sorted(np.sort(ranks).tolist()):
        orders = np.unique(list(permutations(row)), axis=0)
        if len(sums) * len(orders) > _MOST_STATES:
            return None
        reached = np.sort((sums[:, None] + orders).reshape(-1, columns))
        sums, index = np.unique(reached, axis=0, return_inverse=True)
        chances = np.bincount(index.ravel(), np.repeat(chances, len(orders)) / len(orders))
    return sums, chances
