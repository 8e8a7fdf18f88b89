"""Every fit's score, from which cells are compared replicate by replicate.

Scores have a row for each cell and a column for each replicate, and are NaN where there is none.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from simstudy.arrays import Floats, Mask
from simstudy.factorial.responses import Cells, Estimates
from simstudy.fits.scores import ScoredBatch
from simstudy.fits.tally import Statistic
from simstudy.metrics.scoring import TAIL, at_position, last_present, positive
from simstudy.protocols.estimate import SERIES
from simstudy.store.layout import Layout, Region

_LARGEST = float(np.finfo(np.float32).max)

Summarize = Callable[[Floats], Estimates]


class KeptScores:
    """They take only 4 bytes a fit."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values = np.full(tuple(layout.sizes.values()), np.nan, dtype=np.float32)
        self._by_cell = self.values.reshape(-1, self.values.shape[-1])

    def add(self, scores: Floats, region: Region) -> None:
        within_range = np.clip(scores, -_LARGEST, _LARGEST)
        self.values[tuple(region[dim] for dim in self.layout.fit_dims)] = within_range

    def of_cells(self, cells: Cells) -> Floats:
        return self._by_cell[cells].astype(float)

    def has_score(self, cells: Cells) -> Mask:
        return ~np.isnan(self._by_cell[cells])

    def estimate(self, summarize: Summarize, cells: Cells, among: Mask | None) -> Estimates:
        scores = self.of_cells(cells)
        if among is not None:
            scores[~among] = np.nan
        return summarize(scores)

    def statistic(self, summarize: Summarize) -> Statistic:
        with np.errstate(all="ignore"):
            found = summarize(self._by_cell.astype(float)).reshaped(self.layout.cell_shape)
        return Statistic(found.value, found.mcse, found.n.astype(int))

    def quantiles(self, shares: Sequence[float]) -> Statistic:
        """Return the quantiles along a last axis, with no Monte Carlo standard errors."""
        n = (~np.isnan(self._by_cell)).sum(axis=-1)
        value = _quantiles(self._by_cell.astype(float), n, np.array([shares]))
        value, n = value.reshape(*self.layout.cell_shape, -1), n.reshape(self.layout.cell_shape)
        return Statistic(value, np.nan * value, np.broadcast_to(n[..., None], value.shape))


def mean(scores: Floats) -> Estimates:
    is_absent = np.isnan(scores)
    n = scores.shape[-1] - np.count_nonzero(is_absent, axis=-1)
    deviations = np.where(is_absent, 0.0, scores)
    value = deviations.sum(axis=-1) / n
    deviations -= value[:, None]
    deviations[is_absent] = 0.0
    deviations *= 1 / np.sqrt(np.maximum(n * (n - 1.0), 1))[:, None]
    return Estimates(value, deviations, n)


def median(scores: Floats) -> Estimates:
    """Its error comes from the order statistics on either side.

    A replicate moves a median by the side of it on which it lies, and not by how far.
    """
    n = (~np.isnan(scores)).sum(axis=-1)
    shares = 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(np.maximum(n, 1))[:, None]
    low, value, high = _quantiles(scores, n, shares).T
    sides = mean(np.sign(scores - value[:, None]))
    scale = np.nan_to_num((high - low) / 2 / sides.mcse)
    return Estimates(value, scale[:, None] * sides.deviations, n)


def tail_share(scores: Floats) -> Estimates:
    """The tail's percentage of the sum, with its error from the influence function."""
    n, ranked = (~np.isnan(scores)).sum(axis=-1), np.sort(scores)
    rest = (n - tail_count(n))[:, None]
    total = np.nansum(ranked, axis=-1, keepdims=True)
    in_tail = np.arange(ranked.shape[-1]) >= rest
    share = np.nansum(np.where(in_tail, ranked, 0.0), axis=-1, keepdims=True) / total
    edge = np.where(rest > 0, np.take_along_axis(ranked, np.maximum(rest - 1, 0), -1), 0.0)
    influence = (np.maximum(scores - np.maximum(edge, 0), 0) - share * scores) / total
    deviations = mean(influence).deviations * np.sqrt(n * (n - 1.0))[:, None]
    return Estimates(100 * share[:, 0], 100 * deviations, n)


SUMMARIES: dict[str, Summarize] = {"mean": mean, "median": median, "tail share": tail_share}


def tail_count(replicates: np.ndarray | int) -> np.ndarray:
    return np.maximum(np.round(TAIL * replicates), 1).astype(int)


def _quantiles(scores: Floats, n: np.ndarray, shares: Floats) -> Floats:
    ranked, places = np.sort(scores), shares * np.maximum(n - 1, 0)[:, None]
    below, above = (
        np.take_along_axis(ranked, rounded(places).astype(int), -1)
        for rounded in (np.floor, np.ceil)
    )
    return below + (above - below) * (places % 1)


class LastIntervals:
    """Each fit's log error and its standard error, in the last evaluation year that has both.

    `kept` has the two by the kind of interval and the quantity.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.kept: dict[tuple[str, str], tuple[KeptScores, KeptScores]] = {}

    def add(self, batch: ScoredBatch) -> None:
        for (kind, fits), name in product(batch.intervals.items(), SERIES):
            truth, estimate, log_se = (
                series[name][..., fits.evaluated]
                for series in (fits.truth, fits.estimate, fits.log_se)
            )
            last = last_present(np.where(truth > 0, log_se, np.nan))
            log_se = at_position(log_se, last)
            errors = np.log(at_position(estimate, last) / positive(at_position(truth, last)))
            if np.isnan(errors + log_se).all():
                continue
            if (kind, name) not in self.kept:
                self.kept[kind, name] = KeptScores(self.layout), KeptScores(self.layout)
            for scores, values in zip(self.kept[kind, name], (errors, log_se), strict=True):
                scores.add(values, batch.region)
