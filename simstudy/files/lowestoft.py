"""Reading Lowestoft (CEFAS) tables and survey files."""

import warnings
from collections import deque
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.errors import Faults, InputError, InputWarning
from simstudy.files.numbers import Line, RowReader, content_lines
from simstudy.files.text import read_text
from simstudy.limits import check_limit
from simstudy.stock.assembly import Table, observed
from simstudy.stock.stock import Fleet, span

# Layout code: whether the values vary by year, and by age.
_LAYOUTS = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}


class _File:
    """The lines of a file that follow its title, taken in order."""

    def __init__(self, path: Path) -> None:
        text = read_text(path)
        if "#' @" in text:
            line = text.count("\n", 0, text.index("#' @")) + 1
            _warn(f"{path}, line {line}: SAM would run this comment as R code; it is ignored here")
        self.path = path
        self.lines = deque(content_lines(path, text))
        if self.lines and not self.lines[0].is_all_numbers:
            self.lines.popleft()
        while self.lines and not self.lines[0].leading_numbers:
            self.lines.popleft()
        self.reader = RowReader(list(self.lines))
        self.last_place = f"{path}, line 1"

    def take(self, what: str) -> Line:
        if not self.lines:
            raise InputError(f"{self.last_place}: the file ends here, before {what}")
        line = self.lines.popleft()
        self.last_place = line.place
        return line

    def labels(self, axis: str) -> range:
        what = f"the first and last of the {axis}"
        line = self.take(what)
        first, last = self.reader.integers(line, 2, what)
        if last < first and (axis == "years" or first >= 0):
            raise InputError(f"{line.place}: the {axis} run backwards, from {first} to {last}")
        check_limit(axis, last - first + 1, line.place)
        return range(first, last + 1)

    def rows(self, years: range, width: int, faults: Faults) -> tuple[ByYearAge, list[str]]:
        """A row for each year, and the rows' places."""
        values = np.full((len(years), width), np.nan)
        read, places = [], []
        for count, year in enumerate(years):
            if not self.lines or not self._row_is_next():
                raise InputError(
                    f"{self.last_place}: the rows end here after {count}, "
                    f"but the years {span(years)} need {len(years)}"
                )
            line = self.take("a row")
            places.append(line.place)
            with faults.gathering():
                read.append(self.reader.row(line, width, f"the values of {year}"))
                values[count] = read[-1][:width]
        if len(read) == len(years):
            labelled = zip(read, years, strict=True)
            if all(len(row) > width and row[0] == year for row, year in labelled):
                raise InputError(f"{places[0]}: the rows start with their year; remove that column")
            _warn_if_ragged(read, places)
        return values, places

    def _row_is_next(self) -> bool:
        """A mistyped row holds some number; a survey's name or a closing remark leads with none."""
        pieces = self.lines[0].pieces
        return bool(self.lines[0].leading_numbers or Line("", " ".join(pieces[1:])).leading_numbers)

    def refuse_surplus(self, line: Line, years: range) -> None:
        raise InputError(f"{line.place}: one row more than the header allows for {span(years)}")


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def _warn_if_ragged(rows: list[list[float]], places: list[str]) -> None:
    lengths = [len(row) for row in rows]
    if max(lengths) > min(lengths):
        _warn(
            f"{places[lengths.index(max(lengths))]}: this row has {max(lengths)} numbers where "
            f"another has {min(lengths)}; the surplus is ignored, so check that none is split"
        )


def read_table(path: Path) -> Table:
    file = _File(path)
    if file.lines and file.lines[0].place.endswith(" 1") and len(file.lines[0].pieces) == 1:
        file.lines.popleft()  # A title that is one number.
    file.take("the line of codes")
    years = file.labels("years")
    header_place = file.last_place
    ages = file.labels("ages")
    if ages.start < 0:
        raise InputError(f"{file.last_place}: the first age is negative")
    layout_line = file.take("the layout code")
    (layout,) = file.reader.integers(layout_line, 1, "the layout code")
    if layout not in _LAYOUTS:
        raise InputError(f"{layout_line.place}: the layout code is {layout}, not 1, 2, 3 or 5")
    by_year, by_age = _LAYOUTS[layout]
    if by_year and not by_age and file.lines and len(file.lines) < len(years):
        _split_into_rows(file, len(years))

    faults = Faults()
    with faults.gathering():
        row_years = years if by_year else years[:1]
        values, places = file.rows(row_years, len(ages) if by_age else 1, faults)
        for line in file.lines:
            if line.is_all_numbers or line.leading_numbers >= max(values.shape[1], 2):
                file.refuse_surplus(line, years)
    faults.raise_any()
    values = np.broadcast_to(values, (len(years), len(ages))).copy()
    places = places if by_year else places * len(years)
    return Table(str(path), years, ages, values, header_place, places)


def _split_into_rows(file: _File, count: int) -> None:
    """Accept one value a year written along a single line."""
    line = file.lines[0]
    if line.leading_numbers >= count:
        values = file.reader.row(line, count, "one value a year")
        file.lines.popleft()
        file.lines.extendleft(Line(line.place, repr(value)) for value in reversed(values))


def read_surveys(path: Path) -> tuple[Fleet, ...]:
    file = _File(path)
    count_line = file.take("the number of surveys")
    (code,) = file.reader.integers(count_line, 1, "100 plus the number of surveys")
    faults = Faults()
    surveys: list[Fleet] = []
    with faults.gathering():
        while any(line.leading_numbers for line in file.lines):
            check_limit("surveys", len(surveys) + 1, file.lines[0].place)
            surveys.append(_read_survey(file, surveys, faults))
    faults.raise_any()
    if not surveys:
        raise InputError(f"{count_line.place}: no survey follows this line")
    # SAM ignores this count, and real files hold such values as 666.
    if 100 < code < 200 and code - 100 != len(surveys):
        _warn(f"{count_line.place}: it declares {code - 100} surveys, but {len(surveys)} follow")
    return tuple(surveys)


def _read_survey(file: _File, earlier: list[Fleet], faults: Faults) -> Fleet:
    name_line = file.take("a survey's name")
    if name_line.is_all_numbers and name_line.leading_numbers > 1:
        if earlier:
            file.refuse_surplus(name_line, earlier[-1].years)
        raise InputError(f"{name_line.place}: expected a survey's name")
    years = file.labels("years")
    what = "two flags and the start and end of the season"
    season_line = file.take(what)
    start, end = file.reader.row(season_line, 4, what)[2:4]
    if not (0 <= start <= 1 and 0 <= end <= 1):
        raise InputError(f"{season_line.place}: the season, {start} to {end}, is not within 0 to 1")
    ages = file.labels("ages")
    is_biomass = ages.start < 0
    rows, _ = file.rows(years, 2 if is_biomass else len(ages) + 1, faults)
    effort = np.where(rows[:, :1] > 0, rows[:, :1], np.nan)
    with np.errstate(over="ignore"):
        index = rows[:, 1:] / effort
    if np.isinf(index).any():
        faults.add(f"{name_line.place}: an effort is so small that the index overflows")
    name = name_line.text.strip('"')
    if name in ("catch", *(each.name for each in earlier)):
        name += f" (survey {len(earlier) + 1})"
    return observed(Fleet(name, years, None if is_biomass else ages, index, (start + end) / 2))
