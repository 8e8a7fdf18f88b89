"""Estimated or true quantities with their labels: as tables, as arrays, and as they are printed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.arrays import ByYear, Floats
from simstudy.labelling import Axes, stacked, tidy
from simstudy.printing import Excerpt, number

if TYPE_CHECKING:
    import pandas as pd

Z_95 = NormalDist().inv_cdf(0.975)
WITH_INTERVAL = ("estimate", "log_se", "low", "high")
"""The columns of an estimated quantity. `low` and `high` are its 95% confidence limits."""
DIMENSIONS = {
    "series": ("year",),
    "at_age": ("year", "age"),
    "by_fleet": ("year", "catch_fleet", "age"),
}
"""The tables of quantities, each with the axes of those that it holds."""
_CURVE = "stock_recruit"
_YEARS_SHOWN = 5

Variables = dict[str, tuple[tuple[str, ...], Any]]
"""The variables of an xarray `Dataset`, each with its dimensions."""


@dataclass(frozen=True, eq=False)
class Quantities:
    """Arrays by name, with the standard errors of their logs and the labels of the `axes`.

    An array that ends early, as a retrospective peel's does, is NaN in the later years.
    """

    values: Mapping[str, Floats]
    log_se: Mapping[str, Floats]
    axes: Axes

    def dimensions(self, name: str) -> tuple[str, ...]:
        if name == _CURVE:
            return "year", "curve_parameter"
        return list(DIMENSIONS.values())[np.ndim(self.values[name]) - 1]

    def names(self, table: str) -> list[str]:
        return [name for name in self.values if self.dimensions(name) == DIMENSIONS[table]]

    def with_interval(self, name: str) -> dict[str, Floats]:
        """The columns `WITH_INTERVAL` of one quantity. A series that is absent is NaN."""
        values = self._in_all_years(self.values.get(name, ()))
        log_se = self._in_all_years(self.log_se.get(name, np.full(values.shape, np.nan)))
        with np.errstate(all="ignore"):
            margin = np.exp(Z_95 * log_se)
            columns = values, log_se, values / margin, values * margin
        return dict(zip(WITH_INTERVAL, columns, strict=True))

    def _in_all_years(self, values: Any) -> Floats:
        whole = np.full((len(self.axes["year"]), *np.shape(values)[1:]), np.nan)
        whole[: len(values)] = values
        return whole

    def series(self, names: Sequence[str], column: str) -> Floats:
        """One of the columns `WITH_INTERVAL`, by quantity and year."""
        rows = [self.with_interval(name)[column] for name in names]
        return np.reshape(rows, (len(names), len(self.axes["year"])))

    def table(self, table: str) -> pd.DataFrame:
        axes = {axis: self.axes[axis] for axis in DIMENSIONS[table]}
        parts = [
            tidy(axes, self.with_interval(name)).assign(quantity=name) for name in self.names(table)
        ]
        return stacked(parts, ["quantity", *axes, *WITH_INTERVAL])

    def further_variables(self) -> Variables:
        """Each quantity that is not a series, with its interval if it has standard errors."""
        variables: Variables = {}
        for name in self.values:
            if (dimensions := self.dimensions(name)) != DIMENSIONS["series"]:
                columns = self.with_interval(name)
                variables[name] = dimensions, columns.pop("estimate")
                if name in self.log_se:
                    variables |= {f"{name}_{c}": (dimensions, v) for c, v in columns.items()}
        return variables

    def last_years(self, wanted: Iterable[str], caption: str) -> Excerpt | str:
        """Those of the series that there are, in the last years and with any intervals."""
        years = self.axes["year"]
        series = {
            name: self.with_interval(name)
            for name in wanted
            if np.shape(self.values.get(name, ())) == (len(years),)
        }
        if not series:
            return ""

        def cell(columns: Mapping[str, Floats], at: int) -> str:
            estimate, _, low, high = (column[at] for column in columns.values())
            limits = f" ({number(low, 3)} to {number(high, 3)})" if np.isfinite(high) else ""
            return number(estimate, 3) + limits

        rows = [
            [years[at], *(cell(columns, at) for columns in series.values())]
            for at in range(len(years))[-_YEARS_SHOWN:]
        ]
        if self.log_se.keys() & series:
            caption += ", with 95% confidence intervals"
        return Excerpt(["year", *series], rows, f"{caption}:")


def mean_relative_change(full: ByYear, peels: Iterable[ByYear]) -> float:
    """The mean of (peel − full fit) / full fit in each peel's last year, as in Mohn (1999).

    A peel with no value leaves no rho, and one that ends in a closed year is left out.
    """
    changes = []
    for peel in peels:
        present = np.flatnonzero(~np.isnan(peel))
        if not len(present) or np.isnan(full[last := present[-1]]):
            return np.nan
        if full[last] > 0:
            changes.append(peel[last] / full[last] - 1)
    return float(np.mean(changes)) if changes else np.nan
