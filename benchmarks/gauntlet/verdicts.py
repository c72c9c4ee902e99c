"""Which differences from the release are more than the seeds' scatter."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import stats

Figures = dict[str, dict[str, list[float]]]  # by trial and by measure, one for each run; more is better

_FALSE_ALARMS = 0.05  # the chance of any, in a whole gauntlet that has not changed
_LEAST_CHANGE = (
    0.01  # in the share of targets: one that the seeds do not scatter is sure, but may be trifling
)
_LEAST_CHANGE_OF_RATE = 0.2  # the ratio to pygmo differs so much from one processor to another
_SHUFFLES = 40_000


class Change(NamedTuple):
    name: str
    measure: str
    before: float
    now: float

    @property
    def verdict(self) -> str:
        return "better" if self.now > self.before else "worse"


def changes(release: Figures, now: Figures) -> list[Change]:
    """Of each trial, of each group and of all, since a small loss on many trials shows only in their mean.

    The test shuffles the two sets of runs within each trial. Bonferroni's correction covers all rows.
    """
    rng = np.random.default_rng(0)
    pooled = defaultdict(list)
    found = []
    for name in filter(release.__contains__, now):
        for measure, runs in now[name].items():
            before = release[name][measure]
            change = Change(name, measure, float(np.mean(before)), float(np.mean(runs)))
            if measure == "rate":
                found += [change] * _rates_differ(before, runs)
                continue
            shuffled = rng.permuted(np.tile(before + runs, (_SHUFFLES, 1)), axis=1)
            chance = shuffled[:, len(before) :].mean(1) - shuffled[:, : len(before)].mean(1)
            for row in (name, f"{name.partition('/')[0]}/all", "all"):
                pooled[row, measure].append((change, chance))
    for (row, measure), parts in pooled.items():
        before, after = np.mean([change[2:] for change, _ in parts], axis=0)
        chance = np.mean([chance for _, chance in parts], axis=0)
        p = np.mean(np.abs(chance) >= abs(after - before) - 1e-12)
        if p < _FALSE_ALARMS / len(pooled) and abs(after - before) >= _LEAST_CHANGE:
            found.append(Change(row, measure, float(before), float(after)))
    return sorted(found)


def _rates_differ(before: list[float], now: list[float]) -> bool:
    is_large = abs(np.log(np.median(now) / np.median(before))) > np.log1p(_LEAST_CHANGE_OF_RATE)
    return bool(is_large and stats.mannwhitneyu(before, now).pvalue < _FALSE_ALARMS)
