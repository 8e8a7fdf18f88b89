"""A table of known catch scales, the true over the reported catch, by year, age and fleet."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.arrays import ByYearFleetAge
from simstudy.errors import Faults, InputError, listed, unknown
from simstudy.files.beside import named_file
from simstudy.files.csv_tables import Row, column_names, numbered_columns, read_rows
from simstudy.stock.ranges import span
from simstudy.stock.selection import ALL_CATCH, age_mask
from simstudy.stock.stock import Stock

_COLUMNS = ("year", "age", "fleet", "scale")
# The first is the name that R gives to the column of row names.
_REMARKS = ("", "comment", "note", "notes", "source")

Series = tuple[str, int | None]
"""A fleet and an age. An empty name, or None, stands for all."""


@dataclass(frozen=True, eq=False)
class CatchScales:
    """The scales of each series by year, with the `places` where each series begins in the file.

    They must run without a gap from the table's first year to the last year of the catch, or to
    `last_year`. Everywhere else the catch scale is 1.
    """

    path: Path
    scales: Mapping[Series, Mapping[int, float]]
    places: Mapping[Series, str] = field(repr=False)
    last_year: int | None = None
    _tables: dict[Any, ByYearFleetAge] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def from_option(value: Any) -> "CatchScales":
        table = value if isinstance(value, Mapping) else {"file": value}
        for key in table.keys() - {"file", "last_year"}:
            raise InputError(unknown("key", key, ("file", "last_year")))
        file, last_year = table.get("file"), table.get("last_year")
        if not (isinstance(file, str | Path) and type(last_year) in (int, type(None))):
            raise InputError(
                "expected a file's name, or a table with its `file` and a `last_year`, but found "
                f"{str(value)[:60]!r}"
            )
        return read_catch_scales(named_file(file), last_year)

    def on(self, stock: Stock) -> ByYearFleetAge:
        """Return the scales on the stock's axes. One row serves all fleets if none is named."""
        axes = stock.years, stock.catch_years, stock.ages, *(f.name for f in stock.fishing_fleets)
        if axes not in self._tables:
            self._tables[axes] = table = self._table(stock)
            table.flags.writeable = False
        return self._tables[axes]

    def _table(self, stock: Stock) -> ByYearFleetAge:
        years, faults = self._years(stock), Faults()
        is_by_fleet = any(fleet for fleet, _ in self.scales)
        shape = len(stock.years), len(stock.fishing_fleets) if is_by_fleet else 1, len(stock.ages)
        table, is_given = np.ones(shape), np.zeros(shape[1:], dtype=bool)
        rows = [year - stock.years.start for year in years]
        for (fleet, age), by_year in self.scales.items():
            with faults.gathering(self.places[fleet, age]):
                of_fleet = stock.fleet_mask((fleet,) if fleet else ())[: shape[1], None]
                cells = of_fleet & age_mask(stock, () if age is None else (age,))
                if (is_given & cells).any():
                    raise InputError("an earlier row gives a scale for that fleet and age too")
                is_given |= cells
                if missed := [year for year in years if year not in by_year]:
                    raise InputError(self._gap(missed, fleet, age, stock))
                values = np.array([by_year[year] for year in years])[:, None, None]
                table[rows] = np.where(cells, values, table[rows])
        faults.raise_any()
        return table

    @property
    def _listed_years(self) -> range:
        years = {year for by_year in self.scales.values() for year in by_year}
        return range(min(years), max(years) + 1)

    def _years(self, stock: Stock) -> range:
        caught = stock.catch_years
        stop = caught.stop if self.last_year is None else min(self.last_year + 1, caught.stop)
        return range(max(self._listed_years.start, caught.start), stop)

    def check(self, stock: Stock) -> None:
        """Refuse a table that does not suit the stock with all its years."""
        if not self._years(stock):
            raise InputError(
                f"{self.path}: no scale applies in the years of the catch, "
                f"{span(stock.catch_years)}"
            )
        self.on(stock)

    def _gap(self, missed: list[int], fleet: str, age: int | None, stock: Stock) -> str:
        of = (f" of {fleet!r}" if fleet else "") + ("" if age is None else f" at age {age}")
        fault = f"the scale{of} is missing in {listed(missed, 6)}"
        last = self._listed_years[-1]
        if missed[0] <= last:
            return f"{fault}; write 1 for a year of honest catch"
        return (
            f"{fault}, and the catch runs to {stock.catch_years[-1]}; add those years, or give "
            f"last_year = {last} if the catch is honest after it"
        )


def read_catch_scales(path: Path, last_year: int | None = None) -> CatchScales:
    """Read the columns `year`, perhaps `fleet`, and `scale` with any `age`, or one for each age."""
    try:
        names = column_names(path, ["year", "scale"])
    except InputError:
        names = column_names(path, ["year"])
    by_age = numbered_columns(names)
    # To pass over a misspelt age or fleet would apply its scale to all, or to none.
    for name in (name for name in names if name not in (*_COLUMNS, *_REMARKS, *by_age)):
        raise InputError(f"{path}: {unknown('column', name, (*_COLUMNS, *_REMARKS[1:]))}")
    if ("scale" in names) == bool(by_age) or ("age" in names and by_age):
        raise InputError(
            f"{path}: beside `year`, it needs either a column `scale` or a column for each age"
        )
    scales: dict[Series, dict[int, float]] = {}
    places: dict[Series, str] = {}
    faults = Faults()
    numbers = ("year", *by_age) if by_age else ("year", "scale")
    for row in read_rows(path, numbers, ("age", "fleet"), optional=("age", "fleet")):
        with faults.gathering(row.place):
            year = row.whole("year")
            for series, scale in _scales_in(row, by_age):
                if year in scales.setdefault(series, {}):
                    raise InputError(f"the scale of {year} is given twice")
                scales[series][year] = scale
                places.setdefault(series, row.place)
    faults.raise_any()
    if not scales:
        raise InputError(f"{path}: the table has no rows")
    return CatchScales(path, scales, places, last_year)


def _scales_in(row: Row, by_age: Mapping[str, int]) -> Iterator[tuple[Series, float]]:
    fleet = "" if row.texts["fleet"] in ("NA", ALL_CATCH) else row.texts["fleet"].removesuffix(".0")
    columns: Mapping[str, int | None] = by_age or {"scale": _age(row.texts["age"])}
    for column, age in columns.items():
        if not 0 < row.numbers[column] < math.inf:
            raise InputError(
                f"a catch scale must be a number above zero, but is {row.texts[column]!r}"
            )
        yield (fleet, age), row.numbers[column]


def _age(text: str) -> int | None:
    if text in ("", "NA"):
        return None
    if not (ages := numbered_columns([text.lower().removesuffix(".0")])):
        raise InputError(f"{text[:30]!r} is not an age")
    return next(iter(ages.values()))
