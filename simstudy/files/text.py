"""Text files as people and spreadsheets save them: their encoding, their numbers and CSV tables.

Whatever could be read in two ways, such as the comma in 1,234, is refused with its line.
"""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from charset_normalizer import from_bytes

from simstudy.errors import Faults, InputError, warn
from simstudy.limits import check_limit

# The strictest come first, since bytes that they accept are hardly ever anything else.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le"]
_SAVE_AGAIN = "save it as UTF-8 with a byte-order mark (BOM)"
_END_OF_FILE_MARKS = "\x1a\x00"
_LINE_END = re.compile(r"\r\r?\n|\r")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MISSING = ("na", "nan", "n/a", "#n/a")
_COMMENT = re.compile(r"#(?!N/A)")
_INNER_COMMA = re.compile(r"\d,\d")
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACED_THOUSANDS = re.compile(r"\d[\u00a0\u202f\u2009]\d{3}(?![\d\u00a0])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u202f\u2009'\u2019])\d{3}(\1\d{3})*([.,]\d+)?")
_PADDING = " \t,;\u00a0"


def read_text(path: Path, *, guess_code_page: bool = True) -> str:
    """The file's text, with `\\n` line ends.

    A legacy code page is taken as Windows-1252, with a warning. That is safe where only titles
    can hold letters outside ASCII. Without `guess_code_page` it is refused.
    """
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file")
        check_limit("bytes", path.stat().st_size, str(path))
        text, encoding = _decoded(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not encoding:
        raise InputError(f"{path}: it is not text, or its encoding is unclear; {_SAVE_AGAIN}")
    if encoding == "cp1252" and (letter := re.search(r"[^\0-\x7f]", text)):
        line = text.count("\n", 0, letter.start()) + 1
        guess = f"{path}, line {line}: its code page is guessed to be Windows-1252"
        if not guess_code_page:
            raise InputError(f"{guess}; {_SAVE_AGAIN}")
        warn(f"{guess}; that can change the letters of names, but no number")
    return text


def first_text(path: Path, size: int = 8192) -> str:
    """The start of a file, to tell what it is. It is empty if the file cannot be read as text."""
    try:
        with path.open("rb") as file:
            raw = file.read(size)
    except OSError:
        return ""
    # The cut must not split a character, in any of the encodings.
    while len(raw) > size / 2 and raw[-1] > 0x7F:
        raw = raw[:-4]
    return _decoded(raw)[0]


def _decoded(raw: bytes) -> tuple[str, str]:
    """Return the text and its encoding, or two empty strings if the bytes are not text."""
    matches = from_bytes(
        raw,
        cp_isolation=_ENCODINGS,
        threshold=math.inf,  # A table of numbers can fail the default test, which is for prose.
        steps=1,
        chunk_size=2**16,  # In short samples, one unusual name outweighs all the rest.
        preemptive_behaviour=False,  # A comment's `coding: cp1252` outlives a saving as UTF-8.
    )
    for match in sorted(matches, key=lambda match: _ENCODINGS.index(match.encoding)):
        text = _LINE_END.sub("\n", str(match)).lstrip("\ufeff").rstrip(_END_OF_FILE_MARKS)
        # Almost any bytes are valid UTF-16, but such a misreading loses their line ends.
        if "\0" not in text and 2 * text.count("\n") >= max(map(raw.count, b"\r\n")):
            return text, match.encoding
    return "", ""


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
