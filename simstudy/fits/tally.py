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
from simstudy.store.layout import Layout, Region

_GROUPS = 20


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
        n, mean, _ = self._moments()
        deviations = self.jackknife(function)
        has_error = (~np.isnan(deviations)).any(axis=0)
        mcse = np.where(has_error, np.sqrt(np.nansum(deviations**2, axis=0)), np.nan)
        return Statistic(function(mean), mcse, n.max(axis=-1))

    def jackknife(self, function: Callable[[Floats], Floats]) -> Floats:
        """Each group's part in the error, along the first axis. The squares sum to its variance."""
        counts, sums, _ = self._sums
        without_group = (sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts)
        values = function(np.where(counts > 0, without_group, np.nan))
        groups = (~np.isnan(values)).sum(axis=0)
        scale = np.sqrt((groups - 1) / np.where(groups > 1, groups, np.nan))
        return scale * (np.nansum(values, axis=0) / groups - values)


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
