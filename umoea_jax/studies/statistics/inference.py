"""Tests and confidence intervals on plain numbers, with their edge cases settled."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, stats

from umoea_jax.studies.statistics.permutation import friedman_p, rank_sum_p, signed_rank_p


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 0.5:
        raise ValueError(f"alpha must lie between 0 and 0.5 (0.05 means 95% confidence), not {alpha}")


def median_interval(ordered: np.ndarray, alpha: float) -> tuple[float, float]:
    """The distribution-free interval between two order statistics; unbounded for too few values."""
    positions = stats.quantile_test(np.arange(len(ordered), dtype=float)).confidence_interval(1 - alpha)
    if math.isnan(positions.low):
        return -math.inf, math.inf
    return ordered[int(positions.low)], ordered[int(positions.high)]


def share_interval(count: int, total: int, alpha: float) -> tuple[float, float]:
    """The exact (Clopper–Pearson) interval for a proportion."""
    low, high = stats.binomtest(count, total).proportion_ci(1 - alpha)
    return low, high


def signed_rank(differences: Sequence[float]) -> tuple[float, float, float]:
    """Wilcoxon's rank sums of the negative and positive differences, and the two-sided p. Zeros drop out."""
    nonzero = np.array([value for value in differences if value])
    if not nonzero.size:
        return 0.0, 0.0, 1.0
    ranks = stats.rankdata(np.abs(nonzero))  # finite, even where a difference is not
    return ranks[nonzero < 0].sum(), ranks[nonzero > 0].sum(), signed_rank_p(nonzero)


def rank_sum(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """The chance that one of `ours` is below one of `theirs`, ties counting half, and the two-sided p."""
    their_ranks = stats.rankdata(np.concatenate([ours, theirs]))[len(ours) :]
    wins = their_ranks.sum() - len(theirs) * (len(theirs) + 1) / 2
    return wins / (len(ours) * len(theirs)), rank_sum_p(ours, theirs)


def effect_interval(effect: float, m: int, n: int, alpha: float) -> tuple[float, float]:
    """Newcombe's score interval for `rank_sum`'s effect with samples of m and n.

    Unlike a bootstrap, it keeps its width when one sample beats the other outright, as is common here.
    """
    z = stats.norm.isf(alpha / 2)

    def lower(estimate: float) -> float:
        def excess(a: float) -> float:
            spread = 1 + ((m + n) / 2 - 1) * ((1 - a) / (2 - a) + a / (1 + a))
            return estimate - a - z * math.sqrt(a * (1 - a) * spread / (m * n))

        # An estimate of 1 is itself a root, so stop short of it.
        return optimize.brentq(excess, 0, min(estimate, 1 - 1e-12)) if estimate > 0 else 0.0

    return lower(effect), 1 - lower(1 - effect)


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Holm's step-down adjusted p-values, in the order given."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def friedman(scores: Sequence[Sequence[float]]) -> tuple[np.ndarray, float | None]:
    """Mean ranks of the columns (1 is lowest) and Friedman's p, which a single row does not have."""
    ranks = stats.rankdata(scores, axis=1)
    untied = ranks[np.ptp(ranks, axis=1) > 0]
    if len(ranks) == 1:
        p = None
    elif not untied.size:
        p = 1.0
    elif ranks.shape[1] == 2:  # for two columns Friedman's test is the sign test
        p = stats.binomtest(int(np.count_nonzero(ranks[:, 0] == 1)), len(untied)).pvalue
    else:
        p = friedman_p(untied)
    return ranks.mean(axis=0), p


def nemenyi(algorithms: int, problems: int, alpha: float) -> float:
    """The least difference between two mean ranks that is significant, among all the pairs."""
    q = stats.studentized_range.isf(alpha, algorithms, np.inf) / math.sqrt(2)
    return float(q * math.sqrt(algorithms * (algorithms + 1) / (6 * problems)))
