"""Errors in reading the age of a fish, as a matrix of the true age by the age that is read."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from simstudy.arrays import ByYearAge, Floats
from simstudy.errors import Faults, InputError
from simstudy.files.beside import named_file
from simstudy.files.csv_rows import column_names, numbered_columns, read_rows
from simstudy.stock.ranges import span

# Published matrices are rounded to two or three decimals.
_ROUNDING = 0.02


@dataclass(frozen=True)
class AgeingMatrix:
    """Each row has the probabilities of the ages that are read, for one true age.

    A file states its `ages`. Rows that are written out are of the stock's ages.
    """

    rows: tuple[tuple[float, ...], ...]
    ages: tuple[int, ...] = ()

    @staticmethod
    def from_option(value: Any) -> "AgeingMatrix":
        if isinstance(value, str | Path):
            return _read(named_file(value))
        value = value.tolist() if hasattr(value, "tolist") else value
        if not (_is_list_of(value, list, tuple) and all(_is_list_of(r, int, float) for r in value)):
            raise InputError(
                f"expected a file's name, or rows of numbers, but found {str(value)[:60]!r}"
            )
        rows, faults = tuple(tuple(map(float, row)) for row in value), Faults()
        for number, row in enumerate(rows, 1):
            with faults.gathering(f"row {number}"):
                _check_row(row, len(rows))
        faults.raise_any()
        return AgeingMatrix(rows)

    def on(self, ages: range) -> Floats:
        if len(self.rows) != len(ages) or self.ages not in ((), tuple(ages)):
            raise InputError(
                f"it needs a row and a column for each of the stock's ages, {span(ages)}"
            )
        matrix = np.array(self.rows)
        return matrix / matrix.sum(axis=1, keepdims=True)


def _is_list_of(value: Any, *kinds: type) -> bool:
    return isinstance(value, list | tuple) and all(type(item) in kinds for item in value)


def _check_row(row: tuple[float, ...], count: int) -> None:
    if len(row) != count:
        raise InputError(f"it has {len(row)} values, but the matrix has {count} rows")
    if not all(0 <= share <= 1 for share in row):
        raise InputError("each value is a probability, and so must lie from 0 to 1")
    if abs(sum(row) - 1) > _ROUNDING + 1e-12:
        raise InputError(
            f"it adds up to {sum(row):.4g}, and not to 1; a row is a true age, and a column is the "
            "age that is read"
        )


def _read(path: Path) -> AgeingMatrix:
    """Read a header of the ages that are read, and rows that each begin with a true age."""
    first, *names = _header(path)
    columns = numbered_columns(names)
    if not columns or len(columns) < len(names):
        raise InputError(f"{path}: after `age`, each column's name must be an age that is read")
    rows, faults = read_rows(path, tuple(columns), (first,)), Faults()
    if len(rows) != len(columns):
        raise InputError(f"{path}: it has {len(rows)} rows, but {len(columns)} ages")
    for row, age in zip(rows, columns.values(), strict=True):
        with faults.gathering(row.place):
            if list(numbered_columns([row.texts[first].lower()]).values()) != [age]:
                raise InputError(f"expected the true age {age}, but found {row.texts[first]!r}")
            _check_row(tuple(row.numbers.values()), len(rows))
    faults.raise_any()
    return AgeingMatrix(tuple(tuple(row.numbers.values()) for row in rows), (*columns.values(),))


def _header(path: Path) -> list[str]:
    """R's `write.csv` leaves the first name empty."""
    for first in ("age", "true_age"):
        try:
            return column_names(path, [first])
        except InputError:
            continue
    try:
        return column_names(path, [""])
    except InputError as error:
        raise InputError(str(error).replace("the columns ", "`age` and the ages")) from None


def normal_readings(cv: float, ages: range) -> Floats:
    """The matrix of readings that are normal about the true age, and rounded to whole years."""
    true = np.array(ages, dtype=float)[:, None]
    edges = np.array([-math.inf, *(age + 0.5 for age in ages[:-1]), math.inf])
    with np.errstate(divide="ignore"):
        return np.diff(ndtr((edges - true) / (cv * true)), axis=1)


def misread(numbers: ByYearAge, matrix: Floats) -> ByYearAge:
    """Spread a fleet's numbers over the ages that are read, and keep each year's total.

    A fish keeps its true age if the fleet does not report, in that year, the age that is read.
    """
    is_reported = ~np.isnan(numbers) & (numbers != 0)
    true = np.where(is_reported, numbers, 0.0)
    return np.where(is_reported, true @ matrix + true * (1 - is_reported @ matrix.T), numbers)
