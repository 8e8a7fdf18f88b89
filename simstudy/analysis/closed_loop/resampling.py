"""Statistics that pool years and replicates, on the data and on resamples of whole replicates.

Values are by replicate and year, and NaN where there is none. Each result has the statistic of the
data first, then that of each resample.
"""

import numpy as np

from simstudy.arrays import Floats

_RESAMPLES, _SEED = 200, 2019
# In standard errors of a share: no resample's median lies further from the middle than this.
_REACH = 6


class Resamples:
    """Bootstrap resamples that all scenarios share, so that their differences are paired."""

    def __init__(self, replicates: int) -> None:
        shares = np.full(replicates, 1 / replicates)
        drawn = np.random.default_rng(_SEED).multinomial(replicates, shares, _RESAMPLES)
        self.counts = np.vstack([np.ones(replicates), drawn])

    def yearly_mean(self, values: Floats) -> Floats:
        is_known = ~np.isnan(values)
        return self.counts @ np.where(is_known, values, 0.0) / (self.counts @ is_known)

    def mean(self, values: Floats) -> Floats:
        known = (~np.isnan(values)).sum(axis=1)
        return self.counts @ np.nansum(values, axis=1) / (self.counts @ known)

    def median(self, values: Floats) -> Floats:
        is_known = ~np.isnan(values)
        if not is_known.any():
            return np.full(len(self.counts), np.nan)
        order = values[is_known].argsort()
        ranked, owners = values[is_known][order], is_known.nonzero()[0][order]
        per_replicate = is_known.sum(axis=1)
        reach = int(_REACH * 0.5 * np.sqrt((per_replicate**2).sum())) + 1
        near = slice(max(len(ranked) // 2 - reach, 0), len(ranked) // 2 + reach)
        before = self.counts @ np.bincount(owners[: near.start], minlength=len(values))
        passed = before[:, None] + self.counts[:, owners[near]].cumsum(axis=1)
        half = (self.counts @ per_replicate)[:, None] / 2
        lower, upper = (
            ranked[near][np.minimum(each.sum(axis=1), passed.shape[1] - 1)]
            for each in (passed < half, passed <= half)
        )
        return np.where(half[:, 0] > 0, (lower + upper) / 2, np.nan)


def value_and_error(statistic: Floats, replicates: int) -> tuple[float, float]:
    resampled = statistic[1:][np.isfinite(statistic[1:])]
    has_error = replicates > 1 and len(resampled) > 1
    return float(statistic[0]), float(resampled.std(ddof=1)) if has_error else np.nan
