"""Every fit's score, for what sums cannot give."""

from collections.abc import Callable, Sequence

import numpy as np

from simstudy.arrays import Floats
from simstudy.fits.tally import Statistic
from simstudy.metrics.scoring import TAIL
from simstudy.store.layout import Layout, Region

_LARGEST = float(np.finfo(np.float32).max)


class KeptScores:
    """A median or a tail needs every value, but they are only 4 bytes a fit."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._values = np.full(tuple(layout.sizes.values()), np.nan, dtype=np.float32)

    def add(self, scores: Floats, region: Region) -> None:
        within_range = np.clip(scores, -_LARGEST, _LARGEST)
        self._values[tuple(region[dim] for dim in self.layout.fit_dims)] = within_range

    def _by_cell(self, function: Callable[[Floats], tuple[float, float]]) -> Statistic:
        n = (~np.isnan(self._values)).sum(axis=-1)
        value, mcse = np.full((2, *n.shape), np.nan)
        for cell in map(tuple, np.argwhere(n)):
            present = self._values[cell][~np.isnan(self._values[cell])]
            value[cell], mcse[cell] = function(present.astype(float))
        return Statistic(value, np.where(n > 1, mcse, np.nan), n)

    def median(self) -> Statistic:
        return self._by_cell(_median)

    def quantiles(self, shares: Sequence[float]) -> Statistic:
        """Return the quantiles along a last axis, with no Monte Carlo standard errors."""
        n = (~np.isnan(self._values)).sum(axis=-1)
        value = np.full((*n.shape, len(shares)), np.nan)
        for cell in map(tuple, np.argwhere(n)):
            value[cell] = np.nanquantile(self._values[cell].astype(float), shares)
        return Statistic(value, np.nan * value, np.broadcast_to(n[..., None], value.shape))

    def tail_share(self) -> Statistic:
        return self._by_cell(_tail_share)


def _median(values: Floats) -> tuple[float, float]:
    """Return the median, and its standard error from the order statistics on either side."""
    low, median, high = np.quantile(values, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values)))
    return median, (high - low) / 2


def _tail_share(values: Floats) -> tuple[float, float]:
    """Return the tail's percentage of the sum, and its standard error by the influence function."""
    rest, tail = np.split(np.sort(values), [-tail_count(len(values))])
    share = tail.sum() / values.sum()
    influence = (np.maximum(values - rest.max(initial=0), 0) - share * values) / values.mean()
    return 100 * share, 100 * influence.std() / np.sqrt(len(values))


def tail_count(replicates: int) -> int:
    return max(round(TAIL * replicates), 1)
