"""Numbers as people and spreadsheets write them, and the rows of them in a file with no header.

Whatever could be read in two ways, such as the comma in 1,234, is refused with its line.
"""

import math
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from simstudy.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MISSING = ("na", "nan", "n/a", "#n/a")
_COMMENT = re.compile(r"#(?!N/A)")
_INNER_COMMA = re.compile(r"\d,\d")
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACED_THOUSANDS = re.compile(r"\d[\u00a0\u202f\u2009]\d{3}(?![\d\u00a0])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u202f\u2009'\u2019])\d{3}(\1\d{3})*([.,]\d+)?")
_PADDING = " \t,;\u00a0"


def parse_number(text: str) -> float | None:
    """The number that `text` spells, NaN for a missing value, or None."""
    if text.lower() in _MISSING:
        return math.nan
    text = text.replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def ungrouped(cell: str) -> str:
    """Turn a cell such as `80 000,5` into `80000.5`. With spaces, a comma must be decimal."""
    match = _GROUPED.fullmatch(cell.strip())
    return match[0].replace(match[1], "").replace(",", ".") if match else cell


def commas_are_decimal(fields: list[str]) -> bool:
    """Whether one of the fields has a comma that cannot be a thousands separator."""
    return any(_INNER_COMMA.search(cell) and not _LIKE_THOUSANDS.fullmatch(cell) for cell in fields)


@dataclass(frozen=True)
class Line:
    """One line that holds more than a comment. `leading_tabs` may stand for empty cells."""

    place: str
    text: str
    leading_tabs: int = 0

    @property
    def tab_cells(self) -> list[str]:
        return [""] * self.leading_tabs + [cell.strip() for cell in self.text.split("\t")]

    @property
    def fields(self) -> list[str]:
        """The text split at blanks and semicolons. Commas may yet be decimal ones."""
        return self.text.replace('"', "").replace(";", " ").split()

    @property
    def pieces(self) -> list[str]:
        return [piece for field in self.fields for piece in field.split(",") if piece]

    @property
    def leading_numbers(self) -> int:
        return len(list(takewhile(lambda piece: parse_number(piece) is not None, self.pieces)))

    @property
    def is_all_numbers(self) -> bool:
        return self.leading_numbers == len(self.pieces)


def content_lines(path: Path, text: str) -> list[Line]:
    lines = []
    for number, raw in enumerate(text.split("\n"), start=1):
        content = _COMMENT.split(raw, maxsplit=1)[0].rstrip(_PADDING).strip()
        if content.strip(_PADDING + '"'):
            leading_tabs = raw[: len(raw) - len(raw.lstrip())].count("\t")
            lines.append(Line(f"{path}, line {number}", content, leading_tabs))
    return lines


class RowReader:
    """Reads the rows of one file, whose other rows settle what a comma means."""

    def __init__(self, lines: list[Line]) -> None:
        fields = [field for line in lines for field in _numeric_fields(line)]
        self._has_points = any("." in field for field in fields)
        self._has_decimal_commas = commas_are_decimal(fields)

    def row(self, line: Line, count: int, what: str) -> list[float]:
        """All the line's leading numbers, of which there must be at least `count`."""
        if _has_grouped_number(line, count):
            raise InputError(
                f"{line.place}: a number has a space in it; write no thousands separators"
            )
        words = self._words(line, count)
        values: list[float] = []
        for word in words:
            value = parse_number(word)
            if value is None:
                break
            values.append(value)
        if len(values) >= count:
            return values
        if len(values) == len(words):
            cause = f"the row is short: it has {len(values)}"
        else:
            word = words[len(values)]
            found = f"{word[:30]!r}, which is not a number" if word else "empty; write NA or -1"
            cause = f"column {len(values) + 1} is {found}"
        raise InputError(f"{line.place}: expected {count} for {what}, but {cause}")

    def integers(self, line: Line, count: int, what: str) -> list[int]:
        values = self.row(line, count, what)[:count]
        if not all(value.is_integer() and abs(value) < 1e9 for value in values):
            raise InputError(f"{line.place}: expected whole numbers for {what}")
        return [int(value) for value in values]

    def _words(self, line: Line, count: int) -> list[str]:
        text = line.text.replace('"', "")
        fields = _numeric_fields(line)
        with_commas = [field for field in fields if _INNER_COMMA.search(field)]
        if with_commas and len(fields) > 1 and not any(field.endswith(",") for field in fields):
            if self._has_points or not self._has_decimal_commas:
                raise _ambiguous_comma(line, with_commas[0])
            text = text.replace(",", ".")
        elif with_commas and line.leading_numbers > count and not self._has_points:
            raise _ambiguous_comma(line, with_commas[0])
        # An empty cell stays, as "", so that later columns cannot slide into its place.
        cells = re.split("[,;]", text)
        return [word for cell in cells for word in cell.split() or [""]]


def _has_grouped_number(line: Line, count: int) -> bool:
    """Whether a space may group thousands, in a row whose cells have separators of their own."""
    if _SPACED_THOUSANDS.search(line.text) and re.search("[ \t;]", line.text):
        return True
    for separator in (";", "\t", ","):
        cells = [cell.strip('" ') for cell in line.text.split(separator)]
        if len(cells) >= max(count, 2):
            return any(ungrouped(cell) != cell for cell in cells[:count])
    return False


def _numeric_fields(line: Line) -> list[str]:
    def is_numeric(field: str) -> bool:
        return parse_number(field.lstrip(",").split(",")[0]) is not None

    return list(takewhile(is_numeric, line.fields))


def _ambiguous_comma(line: Line, field: str) -> InputError:
    return InputError(
        f"{line.place}: the comma in {field[:30]!r} could be a decimal comma or a separator; "
        "write decimals with a point, and no thousands separators"
    )
