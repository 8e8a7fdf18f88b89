"""The numbers of an ASAP3 file, taken in order, each with its line.

The format gives meaning by position alone, so one number too few or too many would move all that
follow into other entries. Where the file has a line for each row, as ASAP's own files do, the lines
and the headings show where that has happened.
"""

import math
import re
from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simstudy.arrays import Floats, Integers, Mask
from simstudy.errors import InputError
from simstudy.files.number_rows import parse_number

CHECK_VALUE = -23456
_SHIFTED = "if that is not what the line means, a number or a row was lost or added above"
_FEWEST_HEADINGS = 40


@dataclass(frozen=True)
class Entry:
    """Some of the file's `values`, and the `lines` on which each stands."""

    path: Path
    what: str
    values: Floats
    lines: Integers

    def __getitem__(self, key: object) -> "Entry":
        values, lines = self.values[key], self.lines[key]  # type: ignore[call-overload]
        return Entry(self.path, self.what, np.asarray(values), np.asarray(lines))

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.lines.flat[0]}"

    @property
    def integers(self) -> Integers:
        return self.values.astype(int)

    def require(self, is_valid: Mask, expected: str) -> "Entry":
        if not np.all(is_valid):
            faulty = self[~np.broadcast_to(is_valid, self.values.shape)]
            raise InputError(
                f"{faulty.place}: ASAP3 has {self.what} here, which must be {expected}, but is "
                f"{faulty.values[0]:.10g}; {_SHIFTED}"
            )
        return self

    def within(self, least: float, most: float = math.inf) -> "Entry":
        expected = f"{least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
        return self.require((least <= self.values) & (self.values <= most), expected)

    def whole(self, least: float = -1e9, most: float = 1e9) -> "Entry":
        return self.require(self.values % 1 == 0, "a whole number").within(least, most)

    def positive(self) -> "Entry":
        return self.require(self.values > 0, "above 0")


class NumberStream:
    """`after` holds the lines that follow the check value."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self._position, self._is_regular = path, 0, False
        self.after: list[str] = []
        self._comments: list[int] = []
        self._starts: list[tuple[int, str]] = []
        values, lines, raw = [], [], text.split("\n")
        for number, line in enumerate(raw, start=1):
            content, mark, _ = line.partition("#")
            words = content.split()
            if mark and not words:
                self._comments.append(number)
            values += [self._number(word, number) for word in words]
            lines += [number] * len(words)
            if words and values[-1] == CHECK_VALUE:
                self.after = raw[number:]
                break
        self._values, self._lines = np.array(values, dtype=float), np.array(lines, dtype=int)
        self._counts = Counter(lines)

    def _number(self, word: str, line: int) -> float:
        value = parse_number(word)
        if value is not None and abs(value) < 1e100:
            return value
        remedy = "start a comment with #"
        if value is not None:
            remedy = "write -999 for a missing observation"
        elif re.search("[,;]", word):
            remedy = "write decimals with a point, and only spaces or tabs between numbers"
        raise InputError(
            f"{self.path}, line {line}: {word[:30]!r} is not a number of an ASAP3 file; {remedy}"
        )

    def expect_rows(self, years: int, ages: int) -> None:
        """Hold the file to a line for each row, if that is how it has most of its tables."""
        lengths = Counter(self._counts.values())
        self._is_regular = min(lengths[ages], lengths[ages + 1]) > years

    def take(self, what: str, *shape: int) -> Entry:
        """The next numbers, however they lie on the lines."""
        start, stop = self._position, self._position + math.prod(shape)
        if stop > len(self._values):
            line = self._lines[-1] if len(self._lines) else 1
            is_whole = len(self._values) and self._values[-1] == CHECK_VALUE
            cause = "numbers are missing above" if is_whole else "it has been cut off"
            raise InputError(
                f"{self.path}, line {line}: this ASAP3 file ends before all of {what}; {cause}"
            )
        self._position = stop
        if 0 < start < stop:
            self._starts.append((start, what))
        values, lines = self._values[start:stop], self._lines[start:stop]
        return Entry(self.path, what, values.reshape(shape), lines.reshape(shape))

    def table(self, what: str, rows: int, width: int) -> Entry:
        """The next rows, each of which fills a line unless the table is written in another way."""
        start, stop = self._position, self._position + rows * width
        lines = self._lines[start:stop]
        if self._is_regular and len(lines) and not self._fills_one_line(start, stop):
            if width > 1:
                self._check_rows(what, lines, width)
            self._check_headings(what, start, stop)
        return self.take(what, rows, width)

    def row(self, what: str, width: int) -> Entry:
        """One row, which may run over several lines but shares none of them."""
        start, entry = self._position, self.take(what, width)
        if self._is_regular and width > 1:
            for edge in (start, self._position):
                if edge < len(self._lines) and self._lines[edge - 1] == self._lines[edge]:
                    raise self._misfit(what, entry.lines[0], width)
        return entry

    def _fills_one_line(self, start: int, stop: int) -> bool:
        lines = self._lines[start:stop]
        return bool(lines[0] == lines[-1] and self._counts[lines[0]] == stop - start)

    def _check_rows(self, what: str, lines: Integers, width: int) -> None:
        for at in range(0, len(lines) - width + 1, width):
            if self._counts[lines[at]] != width or lines[at] != lines[at + width - 1]:
                raise self._misfit(what, lines[at], width)

    def _misfit(self, what: str, line: int, width: int) -> InputError:
        return InputError(
            f"{self.path}, line {line}: ASAP3 has a row of {what} here, with {width} numbers, but "
            f"the line has {self._counts[line]}; {_SHIFTED}"
        )

    def _check_headings(self, what: str, start: int, stop: int) -> None:
        """A comment within a table is a misplaced heading, if one of its ends has none."""
        if len(self._comments) < _FEWEST_HEADINGS or stop >= len(self._lines):
            return
        first = self._comments_above(start)
        is_split = first < self._comments_above(stop - 1)
        if is_split and not (self._has_heading(start) and self._has_heading(stop)):
            raise InputError(
                f"{self.path}, line {self._comments[first]}: this heading falls within {what}, "
                f"which ASAP3 has on the lines {self._lines[start]} to {self._lines[stop - 1]}; "
                "a row was lost or added above it, or else remove the comment"
            )

    def check_headings_of_entries(self) -> None:
        """Where nearly every entry has a heading, one that has none is a number out of place."""
        bare = [(start, what) for start, what in self._starts if not self._has_heading(start)]
        if bare and len(bare) <= len(self._starts) / 10:
            start, what = bare[0]
            raise InputError(
                f"{self.path}, line {self._lines[start]}: ASAP3 has {what} here, but unlike the "
                "file's other entries it has no heading; a line was lost or added, or else put a "
                "comment line above this one"
            )

    def _comments_above(self, position: int) -> int:
        return bisect_right(self._comments, self._lines[position])

    def _has_heading(self, position: int) -> bool:
        return self._comments_above(position - 1) < self._comments_above(position)
