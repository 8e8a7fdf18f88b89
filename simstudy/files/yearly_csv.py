"""Reading small CSV tables with a row a year, such as `catch-bounds.csv`."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYear
from simstudy.errors import Faults, InputError
from simstudy.files.csv_rows import read_rows
from simstudy.stock.stock import CatchBounds


def read_catch_bounds(path: Path, years: range) -> CatchBounds:
    (lower, upper), places = _read_columns(path, ("lower", "upper"), years)
    faults = Faults()
    for row, place in places.items():
        if math.isnan(lower[row]) != math.isnan(upper[row]):
            faults.add(f"{place}: one bound is missing; write inf for an open upper bound")
        elif lower[row] <= 0 or math.isinf(lower[row]):
            faults.add(f"{place}: the lower bound must be a number above zero")
        elif upper[row] < lower[row]:
            faults.add(f"{place}: the upper bound is below the lower")
    faults.raise_any()
    return CatchBounds(lower, upper)


def read_environment(path: Path, years: range) -> ByYear:
    (values,), places = _read_columns(path, ("value",), years)
    for row in np.flatnonzero(np.isinf(values)).tolist():
        raise InputError(f"{places[row]}: the value is infinite")
    return values


def _read_columns(
    path: Path, names: Sequence[str], years: range
) -> tuple[list[ByYear], dict[int, str]]:
    """The named columns over `years`, NaN in a year with no row, and each row's place."""
    columns = [np.full(len(years), np.nan) for _ in names]
    seen: dict[int, str] = {}
    faults = Faults()
    for row in read_rows(path, ("year", *names)):
        with faults.gathering(row.place):
            if not row.numbers["year"].is_integer():
                raise InputError(f"{row.texts['year']!r} is not a year")
            if (year := row.whole("year")) in seen:
                raise InputError(f"the year {year} appears twice")
            seen[year] = row.place
            if year in years:
                for column, name in zip(columns, names, strict=True):
                    column[year - years.start] = row.numbers[name]
    faults.raise_any()
    places = {year - years.start: place for year, place in seen.items() if year in years}
    if not places:
        raise InputError(f"{path}: no row falls in the stock's years, {years[0]} to {years[-1]}")
    return columns, places
