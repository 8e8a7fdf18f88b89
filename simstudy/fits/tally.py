"""Running statistics over replicates, and the tidy tables that are made of them.

No table needs the whole cube in memory. A batch's values have an axis for each factor, one for the
replicate, and perhaps one more.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.arrays import Floats, Mask
from simstudy.metrics.scoring import TAIL
from simstudy.store.layout import Layout, Region

_GROUPS = 20
_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class Statistic:
    """For each cell of the design: a value, its Monte Carlo standard error, and its count."""

    value: Floats
    mcse: Floats
    n: NDArray[np.int64]


class Tally:
    """The count, sum and sum of squares of a score in each cell of the design.

    With `grouped`, sums are also kept for groups of replicates, for a jackknife.
    """

    def __init__(self, layout: Layout, grouped: bool = False) -> None:
        self.layout, self.groups = layout, _GROUPS if grouped else 1
        self._sums: Floats = np.zeros(0)

    def add(self, scores: Floats, region: Region) -> None:
        scores = np.moveaxis(scores, len(self.layout.factors), 0)
        if not self._sums.size:
            further = scores.shape[len(self.layout.fit_dims) :]
            self._sums = np.zeros((3, self.groups, *self.layout.cell_shape, *further))
        cells = tuple(region[dim] for dim in self.layout.factors)
        for offset in range(min(self.groups, len(scores))):
            values = scores[offset :: self.groups]
            present = ~np.isnan(values)
            values = np.where(present, values, 0.0)
            sums = self._sums[:, (region["replicate"].start + offset) % self.groups]
            for total, part in zip(sums, (present, values, values**2), strict=True):
                total[cells] += part.sum(axis=0)

    def _moments(self) -> tuple[NDArray[np.int64], Floats, Floats]:
        n, total, squares = self._sums.sum(axis=1)
        mean = total / n
        spread = np.maximum(squares - n * mean**2, 0)
        return n.astype(int), mean, np.sqrt(spread / np.where(n > 1, n - 1, np.nan))

    def mean(self) -> Statistic:
        n, mean, sd = self._moments()
        return Statistic(mean, sd / np.sqrt(n), n)

    def sd(self) -> Statistic:
        n, _, sd = self._moments()
        return Statistic(sd, sd / np.sqrt(2 * (n - 1)), n)

    def of_means(self, function: Callable[[Floats], Floats]) -> Statistic:
        """A function of the means along the last axis, with its error from a jackknife."""
        (counts, sums, _), (n, mean, _) = self._sums, self._moments()
        without_group = (sums.sum(axis=0) - sums) / (n - counts)
        values = function(np.where(counts > 0, without_group, np.nan))
        groups = (~np.isnan(values)).sum(axis=0)
        spread = np.nansum((values - np.nansum(values, axis=0) / groups) ** 2, axis=0)
        variance = spread * (groups - 1) / np.where(groups > 1, groups, np.nan)
        return Statistic(function(mean), np.sqrt(variance), n.max(axis=-1))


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


@dataclass(frozen=True, eq=False)
class Rows:
    """`labels` are by column. A row that is `due` is kept even if it has no value."""

    labels: Mapping[str, str]
    statistic: Statistic
    due: Mask | bool = False


def tidy_table(
    layout: Layout,
    rows: Iterable[Rows],
    columns: Sequence[str],
    axis: tuple[str, Sequence[Any]] | None = None,
) -> pd.DataFrame:
    """Order the rows by metric, then by cell, then as given. `axis` labels a further axis."""
    header = [*layout.factors, *columns, "value", "mcse", "n"]
    parts = [
        _of_metric(layout, list(of_metric), axis)[header]
        for _, of_metric in groupby(rows, lambda row: row.labels.get("metric"))
    ]
    parts = [part for part in parts if len(part)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=header)


def _of_metric(
    layout: Layout, rows: Sequence[Rows], axis: tuple[str, Sequence[Any]] | None
) -> pd.DataFrame:
    at = len(layout.factors)
    is_kept = np.stack([(row.statistic.n > 0) | row.due for row in rows], at)
    positions = is_kept.nonzero()
    table = {
        dim: pd.Index(layout.labels[dim])[places]
        for dim, places in zip(layout.factors, positions, strict=False)
    }
    for column in rows[0].labels:
        table[column] = pd.Index([row.labels[column] for row in rows], object)[positions[at]]
    if axis:
        name, labels = axis
        table[name] = pd.Index(labels, None if name == "year" else object)[positions[-1]]
    for name in ("value", "mcse", "n"):
        table[name] = np.stack([getattr(row.statistic, name) for row in rows], at)[is_kept]
    return pd.DataFrame(
        {name: pd.Series(column, dtype=column.dtype) for name, column in table.items()}
    )
