"""Running statistics over replicates, and the tidy tables that are made of them.

No table needs the whole cube in memory. A batch's values have an axis for each factor, one for the
replicate, and perhaps one more.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, repeat
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.arrays import Floats, Mask
from simstudy.metrics.scoring import sum_over_first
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
        self._totals: dict[str, NDArray[Any]] = {}

    def add(self, scores: Floats, region: Region) -> None:
        """Add a batch's scores, in which NaN is no score."""
        values = np.array(self._by_replicate(scores), float, order="C")
        absent = np.isnan(values)
        np.copyto(values, 0.0, where=absent)
        self._add_to("count", ~absent, region)
        self._add_to("sum", values, region)
        self._add_to("squares", np.square(values, out=values), region)

    def add_events(self, happened: Mask, known: Mask, region: Region) -> None:
        """A quicker `add` for scores of 1 or 0. An event can have happened only where `known`."""
        self._add_to("count", self._by_replicate(known), region)
        self._add_to("events", self._by_replicate(happened), region)

    def _by_replicate(self, values: NDArray[Any]) -> NDArray[Any]:
        at = len(self.layout.factors)
        return values.transpose(at, *range(at), *range(at + 1, values.ndim))

    def _add_to(self, total: str, values: NDArray[Any], region: Region) -> None:
        if total not in self._totals:
            shape = self.groups, *self.layout.cell_shape, *values.shape[len(self.layout.fit_dims) :]
            self._totals[total] = np.zeros(shape, np.uint32 if values.dtype == bool else float)
        cells = tuple(region[dim] for dim in self.layout.factors)
        for offset in range(min(self.groups, len(values))):
            group = (region["replicate"].start + offset) % self.groups
            sums = self._totals[total][group, *cells]
            sums += sum_over_first(values[offset :: self.groups])

    def _by_group(self) -> tuple[Floats, Floats, Floats]:
        """The counts, the sums and the sums of squares."""
        counts = self._totals["count"].astype(float)
        sums, squares, events = (
            self._totals.get(name, np.zeros_like(counts)) for name in ("sum", "squares", "events")
        )
        return counts, sums + events, squares + events

    def _moments(self) -> tuple[NDArray[np.int64], Floats, Floats]:
        n, total, squares = (part.sum(axis=0) for part in self._by_group())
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
        counts, sums, _ = self._by_group()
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
    metrics = [list(group) for _, group in groupby(rows, lambda row: row.labels.get("metric"))]
    at = len(layout.factors)
    kept = [np.stack([(row.statistic.n > 0) | row.due for row in group], at) for group in metrics]
    if not any(is_kept.any() for is_kept in kept):
        return pd.DataFrame(columns=header)

    # A table may have millions of rows, so it is made a column at a time, and is never copied.
    def labelled(labels: pd.Index, along: int, starts: Iterable[int]) -> pd.Series:
        places = [
            start + _positions(is_kept, along) for start, is_kept in zip(starts, kept, strict=False)
        ]
        values = labels.array.take(np.concatenate(places))
        return pd.Series(values, dtype=labels.dtype, copy=False)

    def column(name: str) -> pd.Series:
        if name in layout.factors:
            return labelled(pd.Index(layout.labels[name]), layout.factors.index(name), repeat(0))
        if axis and name == axis[0]:
            return labelled(pd.Index(axis[1], None if name == "year" else object), -1, repeat(0))
        if name in columns:
            labels = pd.Index([row.labels[name] for group in metrics for row in group], object)
            return labelled(labels, at, accumulate(map(len, metrics), initial=0))
        parts = [
            np.stack([getattr(row.statistic, name) for row in group], at)[is_kept]
            for group, is_kept in zip(metrics, kept, strict=True)
        ]
        return pd.Series(np.concatenate(parts), copy=False)

    return pd.DataFrame({name: column(name) for name in header}, copy=False)


def _positions(is_kept: Mask, axis: int) -> NDArray[np.int64]:
    """The position of each kept entry along one axis."""
    positions: NDArray[np.int64] = np.indices(is_kept.shape, sparse=True)[axis]
    return np.broadcast_to(positions, is_kept.shape)[is_kept]
