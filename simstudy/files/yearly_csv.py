"""Reading small CSV tables with a row a year, such as `catch-bounds.csv`."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYear
from simstudy.errors import Faults, InputError
from simstudy.files.numbers import commas_are_decimal, parse_number
from simstudy.files.text import read_text
from simstudy.stock.stock import CatchBounds

_DELIMITERS = (";", "\t", ",", "|", " ")
_LIKE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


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
    header, rows = _split(path, ("year", *names))
    positions = [header.index(name) for name in ("year", *names)]
    used = [cells[at] for _, cells in rows for at in positions if at < len(cells)]
    decimal_commas = commas_are_decimal(used) and not any("." in cell for cell in used)
    columns = [np.full(len(years), np.nan) for _ in names]
    seen: dict[float, str] = {}
    faults = Faults()
    for place, cells in rows:
        with faults.gathering(place):
            if len(cells) <= max(positions) or any(cells[len(header) :]):
                hint = "; a decimal comma needs semicolons between the columns"
                raise InputError(
                    f"{len(cells)} columns, where the header has {len(header)}"
                    + hint * (len(cells) > len(header))
                )
            year, *values = (_number(cells[at], decimal_commas) for at in positions)
            if not year.is_integer():
                raise InputError(f"{cells[positions[0]]!r} is not a year")
            if year in seen:
                raise InputError(f"the year {year:.0f} appears twice")
            seen[year] = place
            if int(year) in years:
                for column, value in zip(columns, values, strict=True):
                    column[int(year) - years.start] = value
    faults.raise_any()
    places = {int(year) - years.start: place for year, place in seen.items() if int(year) in years}
    if not places:
        raise InputError(f"{path}: no row falls in the stock's years, {years[0]} to {years[-1]}")
    return columns, places


def _number(cell: str, decimal_commas: bool) -> float:
    if cell.lower() in ("inf", "infinity"):
        return math.inf
    value = parse_number(cell.replace(",", ".") if decimal_commas else cell or "NA")
    if value is None and not cell:
        return math.nan
    if value is None and "," in cell:
        raise InputError(
            f"the comma in {cell[:30]!r} could be a decimal comma or a thousands separator; "
            "write decimals with a point, and no thousands separators"
        )
    if value is None:
        raise InputError(f"{cell[:30]!r} is not a number")
    return value


def _split(path: Path, names: Sequence[str]) -> tuple[list[str], list[tuple[str, list[str]]]]:
    """The header, below any title, and the rows under it with their places."""
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:20]):
        for delimiter in _DELIMITERS:
            header = [cell.lower() for cell in _cells(line, delimiter, f"{path}, line {start + 1}")]
            if not set(names) <= set(header):
                continue
            if any(header.count(name) > 1 for name in names):
                raise InputError(f"{path}, line {start + 1}: a column's name appears twice")
            while not header[-1]:
                header.pop()
            rows = []
            for number, text in enumerate(lines[start + 1 :], start=start + 2):
                place = f"{path}, line {number}"
                cells = _cells(text, delimiter, place)
                if any(cells) and not text.lstrip().startswith("#"):
                    rows.append((place, cells))
            if delimiter == ";":
                _refuse_thousands_points(rows)
            return header, rows
    raise InputError(f"{path}, line 1: expected a header with the columns {', '.join(names)}")


def _refuse_thousands_points(rows: list[tuple[str, list[str]]]) -> None:
    """Where semicolons separate columns, 21.373 may well be twenty-one thousand."""
    dotted = [(place, cell) for place, cells in rows for cell in cells if "." in cell]
    if dotted and all(_LIKE_THOUSANDS.fullmatch(cell) for _, cell in dotted):
        place, cell = dotted[0]
        raise InputError(
            f"{place}: the point in {cell!r} could be a decimal point or a thousands separator; "
            "remove thousands separators, or separate the columns with commas"
        )


def _cells(line: str, delimiter: str, place: str) -> list[str]:
    text = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{place}: {error}") from None
    return [cell.strip() for cell in cells]
