"""Reading Lowestoft (CEFAS) tables and survey files."""

import re
from collections import Counter, deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.errors import Faults, InputError, listed, warn
from simstudy.files.assembly import observed, survey_name
from simstudy.files.number_rows import Line, RowReader, content_lines
from simstudy.files.text import read_text
from simstudy.limits import check_limit
from simstudy.stock.biology import SourceTable
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import span

# Layout code: whether the values vary by year, and by age.
_LAYOUTS = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}
_R_CODE = re.compile(r"#'[ \t]*@")


class _File:
    """The lines of a file that follow its title, taken in order."""

    def __init__(self, path: Path) -> None:
        text = read_text(path)
        if code := _R_CODE.search(text):
            line = text.count("\n", 0, code.start()) + 1
            warn(
                f"{path}, line {line}: SAM runs this comment as R code, often to set weights. It "
                "is ignored here, so SAM's fit differs; give the saved fit (.RData or .rds) instead"
            )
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

    def block(self, years: range) -> list[Line]:
        """Take a line for each year."""
        lines: list[Line] = []
        while len(lines) < len(years):
            if not self.lines or not self._row_is_next():
                raise InputError(
                    f"{self.last_place}: the rows end here after {len(lines)}, "
                    f"but the years {span(years)} need {len(years)}"
                )
            lines.append(self.take("a row"))
        return lines

    def values(self, lines: list[Line], years: range, width: int) -> ByYearAge:
        faults, rows = Faults(), []
        for line, year in zip(lines, years, strict=True):
            with faults.gathering():
                rows.append(self.reader.row(line, width, f"the values of {year}"))
        if len(lines) > 1 and not rows:
            raise InputError(f"{faults.found[0]}; the other {len(lines) - 1} rows fail too")
        faults.raise_any()
        if all(len(row) > width and row[0] == year for row, year in zip(rows, years, strict=True)):
            raise InputError(
                f"{lines[0].place}: the rows start with their year; remove that column"
            )
        _refuse_empty_tab_cells(lines, rows, width)
        _warn_if_ragged(lines, rows)
        return np.array([row[:width] for row in rows])

    def _row_is_next(self) -> bool:
        """Whether the next line is a row, even a mistyped one, and not a name or a remark."""
        pieces = self.lines[0].pieces
        return bool(self.lines[0].leading_numbers or Line("", " ".join(pieces[1:])).leading_numbers)

    def refuse_surplus(self, line: Line, years: range) -> None:
        raise InputError(f"{line.place}: one row more than the header allows for {span(years)}")


def _refuse_empty_tab_cells(lines: list[Line], rows: list[list[float]], width: int) -> None:
    """Refuse an empty cell between tabs. The other rows tell whether two tabs only align."""
    cells = [line.tab_cells for line in lines]
    empty = [tuple(at for at, cell in enumerate(row[:width]) if not cell) for row in cells]
    shared = set(empty[0]).intersection(*empty)
    is_grid, longest = len(set(map(len, cells))) == 1, max(map(len, rows))
    faults = Faults()
    for line, row, blanks in zip(lines, rows, empty, strict=True):
        if (gaps := set(blanks) - shared) and (is_grid or len(row) < longest):
            faults.add(f"{line.place}: column {min(gaps) + 1} is empty; write NA or -1")
    faults.raise_any()
    if inner := sorted(at for at in shared if any(cells[0][:at])):
        warn(
            f"{lines[0].place}: column {inner[0] + 1} is empty in every row, and is taken for "
            "spacing; if it is an age with no data, write NA or -1 there"
        )


def _warn_if_ragged(lines: list[Line], rows: list[list[float]]) -> None:
    lengths = [len(row) for row in rows]
    usual = Counter(lengths).most_common(1)[0][0]
    for line, length in zip(lines, lengths, strict=True):
        if length != usual:
            warn(
                f"{line.place}: this row has {length} numbers where most have {usual}; the "
                "surplus is ignored, so check that no number is split or left out"
            )
            return


def read_table(path: Path) -> SourceTable:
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
    row_years = years if by_year else years[:1]
    lines, width = file.block(row_years), len(ages) if by_age else 1
    with faults.gathering():
        values = file.values(lines, row_years, width)
    with faults.gathering():
        for line in file.lines:
            if line.is_all_numbers or line.leading_numbers >= max(width, 2):
                file.refuse_surplus(line, years)
    faults.raise_any()
    places = [line.place for line in lines]
    values = np.broadcast_to(values, (len(years), len(ages))).copy()
    places = places if by_year else places * len(years)
    return SourceTable(str(path), years, ages, values, header_place, places)


def _split_into_rows(file: _File, count: int) -> None:
    """Accept one value a year written along a single line."""
    line = file.lines[0]
    if line.leading_numbers >= count:
        values = file.reader.row(line, count, "one value a year")
        file.lines.popleft()
        file.lines.extendleft(Line(line.place, repr(value)) for value in reversed(values))


def read_surveys(path: Path) -> dict[Fleet, str]:
    """The surveys, each with the place of its years."""
    file = _File(path)
    count_line = file.take("the number of surveys")
    (code,) = file.reader.integers(count_line, 1, "100 plus the number of surveys")
    faults = Faults()
    blocks: list[_SurveyBlock] = []
    with faults.gathering():
        while any(line.leading_numbers for line in file.lines):
            check_limit("surveys", len(blocks) + 1, file.lines[0].place)
            blocks.append(_survey_block(file, blocks, faults))
    if effortless := [block for block in blocks if block.lacks_effort]:
        faults.add(
            f"{effortless[0].lines[0].place}: every row of "
            f"{listed(repr(block.name) for block in effortless)} is one number short; a survey's "
            "first column is the effort, which is 1 for an index that is already standardized"
        )
    surveys = {}
    for block in blocks:
        with faults.gathering():
            if not block.lacks_effort:
                surveys[_survey(file, block)] = block.years_place
    faults.raise_any()
    if not surveys:
        raise InputError(f"{count_line.place}: no survey follows this line")
    # SAM ignores this count, and real files hold such values as 666.
    if 100 < code < 200 and code - 100 != len(surveys):
        warn(f"{count_line.place}: it declares {code - 100} surveys, but {len(surveys)} follow")
    return surveys


@dataclass(frozen=True)
class _SurveyBlock:
    name: str
    years: range
    years_place: str
    ages: range | None
    ages_place: str
    timing: float
    lines: list[Line]

    @property
    def width(self) -> int:
        """The number of columns: the effort, and then the indices."""
        return 2 if self.ages is None else len(self.ages) + 1

    def has_rows_of(self, count: int) -> bool:
        return all(line.is_all_numbers and len(line.pieces) == count for line in self.lines)

    @property
    def is_biomass_with_ages(self) -> bool:
        is_constant = len({line.pieces[0] for line in self.lines}) == 1
        return self.has_rows_of(2) and (self.width > 3 or (self.width == 3 and is_constant))

    @property
    def lacks_effort(self) -> bool:
        return self.has_rows_of(self.width - 1) and not self.is_biomass_with_ages


def _survey_block(file: _File, earlier: list[_SurveyBlock], faults: Faults) -> _SurveyBlock:
    name_line = file.take("a survey's name")
    if name_line.is_all_numbers and name_line.leading_numbers > 1:
        if earlier:
            file.refuse_surplus(name_line, earlier[-1].years)
        raise InputError(f"{name_line.place}: expected a survey's name")
    name = survey_name(name_line.text.strip('"'), [block.name for block in earlier])
    years, years_place = file.labels("years"), file.last_place
    what = "two flags and the start and end of the season"
    season_line = file.take(what)
    start, end = file.reader.row(season_line, 4, what)[2:4]
    season = f"{season_line.place}: the season of {name!r}, {start:g} to {end:g},"
    if not (0 <= start <= 1 and 0 <= end <= 1):
        faults.add(f"{season} is not within 0 to 1")
    elif end < start:
        faults.add(f"{season} ends before it starts")
    ages, ages_place = file.labels("ages"), file.last_place
    own_ages = None if ages.start < 0 else ages
    return _SurveyBlock(
        name, years, years_place, own_ages, ages_place, (start + end) / 2, file.block(years)
    )


def _survey(file: _File, block: _SurveyBlock) -> Fleet:
    if block.ages and block.is_biomass_with_ages:
        raise InputError(
            f"{block.ages_place}: {block.name!r} has the ages {span(block.ages)}, but only one "
            "index a year; a biomass index has the ages -1 -1"
        )
    rows = file.values(block.lines, block.years, block.width)
    effort = np.where(rows[:, :1] > 0, rows[:, :1], np.nan)
    with np.errstate(over="ignore"):
        index = rows[:, 1:] / effort
    if np.isinf(index).any():
        raise InputError(f"{block.years_place}: an effort is so small that the index overflows")
    return observed(Fleet.survey(block.name, block.years, block.ages, index, block.timing))
