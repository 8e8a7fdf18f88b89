"""How a result prints: briefly, as text in a console and as HTML in a notebook.

A class that derives from `Printed` says once what it shows, as a `Brief`:

    def _brief(self):
        return Brief(f"Stock {self.name}", [Facts({"years": "1963 to 2015"}), "A sentence."])

Both forms follow from that. Every text and table is cut to a few lines here, and all text is
escaped here. The HTML sets no colour, so that it suits a light theme and a dark one.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from html import escape
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from simstudy.errors import listed

# A fit has no need of pandas.
if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 12
_MOST_FACTS, _MOST_COLUMNS = 20, 16
_LONGEST_CELL, _LONGEST_TEXT = 100, 1000
_WIDTH = 100
_LEFT = ' style="text-align:left"'


def number(value: float, digits: int = 4) -> str:
    """A value in a terminal: whole if it is large, and else to so many significant digits."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def aligned(rows: Sequence[Sequence[object]], left: int = 1) -> str:
    """Columns of text: the first `left` flush left, and the rest flush right."""
    texts = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    lines = (
        "  ".join(
            (cell.ljust if at < left else cell.rjust)(widths[at]) for at, cell in enumerate(row)
        )
        for row in texts
    )
    return "\n".join(line.rstrip() for line in lines)


def _shown(value: object, longest: int = _LONGEST_CELL) -> str:
    """A value as one line. A long one loses its middle, since labels often differ at their ends."""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return number(float(value))
    text = " ".join(str(value).split())
    half = longest // 2 - 2
    return text if len(text) <= longest else f"{text[:half]}...{text[-half:]}"


def _wrapped(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


@dataclass(frozen=True)
class Facts:
    """Headings, each with a value. A value that is empty is left out with its heading."""

    values: Mapping[str, object]

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            (_shown(heading), _shown(value, _LONGEST_TEXT // 3))
            for heading, value in self.values.items()
            if value != ""
        ]
        if (further := len(rows) - _MOST_FACTS) > 0:
            rows[_MOST_FACTS:] = [("...", f"and {further:,} more")]
        return rows

    def as_text(self) -> str:
        rows = self._rows()
        width = max((len(heading) for heading, _ in rows), default=0) + 2
        return "\n".join(_wrapped(heading.ljust(width) + text, width) for heading, text in rows)

    def as_html(self) -> str:
        return _html_table(
            f"<th{_LEFT}>{escape(heading)}</th><td{_LEFT}>{escape(text)}</td>"
            for heading, text in self._rows()
        )


@dataclass(frozen=True)
class Excerpt:
    """The first rows of a table, whose first `names` columns say which row is which.

    `row_count` is that of the whole table, if it has more than the `rows` that are given.
    """

    header: Sequence[object]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    names: int = 1
    row_count: int = 0

    @staticmethod
    def of(table: pd.DataFrame, caption: str = "", names: int = 1) -> Excerpt:
        first = table.head(MOST_ROWS).astype(object)
        rows = first.where(first.notna(), math.nan).to_numpy().tolist()
        return Excerpt(list(table.columns), rows, caption, names, len(table))

    def _cells(self) -> list[list[str]]:
        rows = (self.header, *self.rows[:MOST_ROWS])
        return [[_shown(cell) for cell in row[:_MOST_COLUMNS]] for row in rows]

    def _omissions(self, columns: int) -> str:
        rows, all_rows = min(len(self.rows), MOST_ROWS), self.row_count or len(self.rows)
        sizes = {"rows": (rows, all_rows), "columns": (columns, len(self.header))}
        cut = [f"{some} of {whole:,} {of}" for of, (some, whole) in sizes.items() if some < whole]
        return f"The table shows {listed(cut)}." if cut else ""

    def as_text(self) -> str:
        cells = self._cells()
        for columns in range(len(cells[0]), -1, -1):
            table = aligned([row[:columns] for row in cells], self.names)
            if columns <= self.names + 1 or max(map(len, table.split("\n"))) <= _WIDTH:
                break
        caption = _wrapped(_shown(self.caption, _LONGEST_TEXT))
        return "\n".join(filter(None, [caption, table, self._omissions(columns)]))

    def as_html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "".join(
                f"<{tag}{_LEFT if at < self.names else ''}>{escape(cell)}</{tag}>"
                for at, cell in enumerate(cells)
            )

        header, *rows = self._cells()
        table = _html_table([row(header, "th"), *(row(cells, "td") for cells in rows)])
        return (
            f'{_paragraph(self.caption)}<div style="overflow-x:auto;white-space:nowrap">{table}'
            f"</div>{_paragraph(self._omissions(len(header)))}"
        )


def _html_table(rows: Iterable[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table style="margin:0.5em 0;text-align:right;table-layout:auto">{body}</table>'


def _paragraph(text: str) -> str:
    words = escape(_shown(text, _LONGEST_TEXT))
    return f'<p style="margin:0.5em 0;max-width:60em">{words}</p>' if words else ""


Part = str | Facts | Excerpt


@dataclass(frozen=True)
class Brief:
    """A title, and under it sentences, facts and tables. An empty sentence is left out."""

    title: str
    parts: Sequence[Part] = ()

    def as_text(self) -> str:
        blocks = (
            _wrapped(_shown(part, _LONGEST_TEXT)) if isinstance(part, str) else part.as_text()
            for part in self.parts
        )
        body = "\n\n".join(filter(None, blocks))
        return f"{_shown(self.title, 2 * _WIDTH)}\n{body}".rstrip()

    def as_html(self) -> str:
        title = escape(_shown(self.title, 2 * _WIDTH))
        body = "".join(
            _paragraph(part) if isinstance(part, str) else part.as_html() for part in self.parts
        )
        # Without these classes, MathJax would read a label between dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><strong>{title}</strong>{body}</div>'


class Printed:
    """Prints as its `_brief`, which by default names each field of a dataclass, with its size."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes a `__repr__` for any class that has none of its own.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _brief(self) -> Brief:
        names = (field.name for field in fields(self))  # type: ignore[arg-type]
        values = {name: _outline(getattr(self, name)) for name in names}
        return Brief(type(self).__name__, [Facts(values)])

    def __repr__(self) -> str:
        return self._brief().as_text()

    def _repr_html_(self) -> str:
        return self._brief().as_html()


def _outline(value: Any) -> object:
    if isinstance(value, str | Real | None):
        return value
    if isinstance(value, range):
        return f"{value.start} to {value.stop - 1}"
    if isinstance(value, Mapping):
        return listed(value)
    if hasattr(value, "shape") and not isinstance(value, Printed):
        return f"array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return listed(map(_outline, value), 6)
    return type(value).__name__
