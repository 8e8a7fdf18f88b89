"""Tables with a header, as spreadsheets and R save them, with any of the usual separators.

A number that could be read in two ways, such as 21.373 between semicolons, is refused.
"""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.errors import Faults, InputError
from simstudy.files.number_rows import commas_are_decimal, parse_number, ungrouped
from simstudy.files.text import read_text

_DELIMITERS = (";", "\t", ",", "|", " ")
_AGE = re.compile(r"(?:x|age_?)?(\d{1,3})[+_]?")
_POINTED_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


@dataclass(frozen=True)
class Row:
    """One row of a table. An empty cell is NaN among the `numbers`."""

    place: str
    texts: dict[str, str]
    numbers: dict[str, float]

    def whole(self, name: str) -> int:
        if not (self.numbers[name].is_integer() and abs(self.numbers[name]) < 1e9):
            raise InputError(f"{self.texts[name]!r} is not a whole number, as {name} must be")
        return int(self.numbers[name])


def read_rows(
    path: Path, numbers: Sequence[str], texts: Sequence[str] = (), optional: Sequence[str] = ()
) -> list[Row]:
    """Read the columns `numbers` and `texts`. Those that are `optional` may be absent."""
    names = [*texts, *numbers]
    header, lines = _split(path, [name for name in names if name not in optional])
    positions = {name: header.index(name) for name in names if name in header}
    last_needed = max(at for name, at in positions.items() if name not in optional)
    columns = [at for name, at in positions.items() if name in numbers]
    used = [cells[at] for _, cells in lines for at in columns if at < len(cells)]
    decimal_commas = commas_are_decimal(used) and not any("." in cell for cell in used)
    rows, faults = [], Faults()
    for place, cells in lines:
        with faults.gathering(place):
            if len(cells) <= last_needed or any(cells[len(header) :]):
                fault = f"{len(cells)} columns, where the header has {len(header)}"
                if len(cells) > len(header):
                    fault += "; a decimal comma needs semicolons between the columns"
                raise InputError(fault)
            row = dict.fromkeys(names, "")
            row |= {name: cells[at] for name, at in positions.items() if at < len(cells)}
            rows.append(Row(place, row, {n: _number(row[n], decimal_commas) for n in numbers}))
    faults.raise_any()
    return rows


def column_names(path: Path, needed: Sequence[str]) -> list[str]:
    """The header that has the `needed` columns, as `read_rows` names them."""
    return _split(path, needed)[0]


def numbered_columns(names: Sequence[str]) -> dict[str, int]:
    """The columns that stand for an age, such as `3`, `3+`, `age 3` or R's `X3`, with that age."""
    matches = (_AGE.fullmatch(name) for name in names)
    return {match[0]: int(match[1]) for match in matches if match}


def _number(cell: str, decimal_commas: bool) -> float:
    if cell.lower() in ("inf", "infinity"):
        return math.inf
    if not cell:
        return math.nan
    cell = ungrouped(cell)
    value = parse_number(cell.replace(",", ".") if decimal_commas else cell)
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
            cells = _cells(line, delimiter, f"{path}, line {start + 1}")
            header = [re.sub(r"[ .-]", "_", cell.lower()) for cell in cells]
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
    """Refuse numbers such as 21.373 between semicolons, where the point may mark thousands."""
    dotted = [(place, cell) for place, cells in rows for cell in cells if "." in cell]
    if dotted and all(_POINTED_THOUSANDS.fullmatch(cell) for _, cell in dotted):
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
