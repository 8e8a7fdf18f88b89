"""`tag.dat`: SAM's table of tag recaptures, with a row for each release and year of recapture."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import Faults, InputError, note, warn
from simstudy.files.number_rows import Line, RowReader, content_lines
from simstudy.files.text import read_text
from simstudy.limits import check_limit
from simstudy.stock.fleet import Tags
from simstudy.stock.ranges import span

COLUMNS = ("ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r", "Type")
_HEADER = re.compile(
    r"(?i:rel\S* rec\S* \S*class\S* \S*scan\S*) (R r|(?i:rel\S* rec\S*)) (?i:type)"
)


def read_tags(path: Path, years: range, ages: range) -> Tags:
    header, *lines = content_lines(path, read_text(path)) or [Line(f"{path}, line 1", "")]
    names = " ".join(re.findall(r"""[^\s,;"']+""", header.text))
    if not _HEADER.fullmatch(names) or not lines:
        raise InputError(
            f"{header.place}: expected the header {' '.join(COLUMNS)}, "
            "in that order, and rows below it"
        )
    faults, rows, reader = Faults(), [], RowReader(lines)
    for line in lines:
        with faults.gathering():
            rows.append(reader.row(line, len(COLUMNS), "a row of recaptures"))
    faults.raise_any()
    # R's write.table puts a row's name before it.
    has_names = all(len(row) == len(COLUMNS) + 1 for row in rows)
    for line, row in zip(lines, rows, strict=True):
        if len(row) != len(COLUMNS) + has_names:
            faults.add(f"{line.place}: {len(row)} numbers, where the header has {len(COLUMNS)}")
    faults.raise_any()
    table = np.array(rows)[:, int(has_names) :]
    table[:, 2] = table[:, 0] - table[:, 2]
    return checked_tags(table, [line.place for line in lines], years, ages, str(path))


def checked_tags(
    table: Floats,
    places: Sequence[str],
    years: range,
    ages: range,
    source: str,
    *,
    rounds_down: bool = True,
) -> Tags:
    """Check the file's columns, with the age at release in place of the year class."""
    year, recapture_year, age, scanned, released, recaptured, kind = table.T
    if rounds_down and (table[:, 3:5] % 1).any():
        note("As in SAM, the numbers of fish that were scanned and released are rounded down.")
        scanned, released = np.floor(scanned), np.floor(released)
    labels = table[:, [0, 1, 2, 6]]
    faults = Faults()
    for is_faulty, cause in (
        (
            ~((labels % 1 == 0) & (np.abs(labels) < 1e6)).all(axis=1),
            "its years and its type must be whole numbers",
        ),
        (~((scanned >= 0) & (released >= 0)), "the numbers scanned and released must be 0 or more"),
        ((recaptured < 0) | (table[:, 3:6] > 1e15).any(axis=1), "a count is negative or too large"),
        (kind < 1, "tag types are numbered from 1"),
        (age < 0, "the year class is later than the release"),
        (recapture_year < year, "the recapture is earlier than the release"),
        (
            (recaptured > 0) & (np.minimum(scanned, released) <= 0),
            "tags were found, but none were released or no fish were scanned",
        ),
    ):
        for at in np.flatnonzero(is_faulty)[:5]:
            faults.add(f"{places[at]}: {cause}")
    faults.raise_any()
    is_kept = np.isin(year, years) & (age >= ages[0]) & (np.minimum(scanned, released) > 0)
    what = f"released in {span(years)} at age {ages[0]} or more, with fish released and scanned"
    if not (is_kept & (recaptured > 0)).any():
        raise InputError(f"{source}: no recapture is of tags that were {what}")
    if count := int((~is_kept).sum()):
        warn(
            f"{places[is_kept.argmin()]}: this row is left out ({count:,} in all), because the "
            f"model takes only tags that were {what}"
        )
    check_limit("tag types", len(np.unique(kind[is_kept])), source)
    check_limit("tag rows a year", np.unique(year[is_kept], return_counts=True)[1].max(), source)
    return Tags(
        year=year,
        age=age,
        recapture_year=recapture_year,
        scanned=scanned,
        released=released,
        recaptured=recaptured,
        type=kind,
    ).only(is_kept)


def tag_rows(tags: Tags) -> Iterator[Sequence[object]]:
    yield COLUMNS
    columns = tags.year, tags.recapture_year, tags.year - tags.age, tags.scanned, tags.released
    for row in np.column_stack([*columns, tags.recaptured, tags.type]).tolist():
        yield [int(value) if value.is_integer() else value for value in row]
