"""A report, and its one publisher.

A study, a comparison of runs and an audit each supply a `Report`, which is data: an answer,
sections of findings, tables, and plans of figures. `publish` writes the tables, draws the figures,
and makes one page that needs no other file. All text is escaped there, so no label of a user's can
pass for markup. A page is for sending on, so no absolute path reaches it.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from simstudy.errors import gathered_remarks
from simstudy.reporting.documents import csv_file, without_paths
from simstudy.reporting.drawing import Assistant, drawings
from simstudy.reporting.numbers import counted
from simstudy.stock.statement import statement_rows
from simstudy.store.output import Output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE = "report.html"
_MOST_ROWS, _LETTERS_A_LINE = 400, 145


@dataclass(frozen=True)
class Note:
    text: str


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Command:
    text: str


@dataclass(frozen=True)
class Banner:
    """Sentences that stand out. `see` is the anchor of a section, and the words of a link."""

    sentences: Sequence[str]
    anchor: str = ""
    style: Literal["", "answer", "passed"] = ""
    see: tuple[str, str] | None = None


@dataclass(frozen=True)
class Bullets:
    sentences: Sequence[str]


@dataclass(frozen=True, eq=False)
class Table:
    """One with a `title` can be folded away, and starts so if it is long or `is_folded`.

    The rows at the positions `best` are bold.
    """

    rows: pd.DataFrame
    title: str = ""
    best: Collection[int] = ()
    is_folded: bool = False

    @property
    def is_wide(self) -> bool:
        """Whether it fits a laptop's screen only if its figures may take two lines."""
        columns = (column for _, column in self.rows.head(_MOST_ROWS).items())
        lengths = (max(map(len, map(str, column)), default=0) for column in columns)
        return sum(min(max(length, 6), 22) + 2 for length in lengths) > _LETTERS_A_LINE


@dataclass(frozen=True)
class Statement:
    """Headings, each with its text."""

    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Terms:
    meanings: Mapping[str, str]


@dataclass(frozen=True)
class Figures:
    """The place of the figure with that name, or else of all that have no other place."""

    name: str = ""


Block = str | Note | Heading | Command | Banner | Bullets | Table | Statement | Terms | Figures


@dataclass(frozen=True)
class Section:
    """A section with no block is left out. Its `anchor` follows from its title unless given."""

    title: str
    blocks: Sequence[Any]
    anchor: str = ""


@dataclass(frozen=True)
class Plan:
    """A figure to draw, unless `make` raises `InputError` because there are no such results.

    Its caption says what it shows, and how to read it.
    """

    name: str
    caption: str
    make: Callable[[], Figure]


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a page says, and the files beside it.

    Attributes:
        cautions: They stand above the answer.
        tables: Those to write as CSV, by their paths.
        lead: The page opens with the first of these figures that is drawn, or else with its first.
        files: Further files, by their paths.
        replaces: Patterns of the paths that an earlier report may have written. Any that this one
            does not write is removed, so that it cannot be taken for part of it.
    """

    title: str
    answer: Banner
    sections: Sequence[Section]
    cautions: Sequence[Banner] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    figures: Sequence[Plan] = ()
    lead: Sequence[str] = ()
    files: Mapping[str, str] = field(default_factory=dict)
    replaces: Sequence[str] = ()


@dataclass(frozen=True)
class _Picture:
    name: str
    caption: str
    png: str
    number: int = 0


def warning(sentence: str, anchor: str = "", see: tuple[str, str] | None = None) -> Banner:
    return Banner([f"Warning: {sentence.rstrip('.')}."], anchor, see=see)


def input_cautions(inputs: Mapping[str, Any], work: str) -> Iterator[Banner]:
    """What a reader must know of the stock's `inputs` before relying on the `work`."""
    if (saved := inputs.get("saved_fit")) and not saved["agrees"]:
        sentence = f"this {work} does not rest on the saved assessment. {saved['sentence']}"
        yield warning(sentence, "disagreement")
    if warnings := inputs.get("warnings"):
        sentence = f"Reading the stock gave {counted(len(warnings), 'warning')}."
        yield Banner([sentence], see=("inputs", "what was read"))


def what_was_read(inputs: Mapping[str, Any], otherwise: str) -> Section:
    rows = statement_rows(inputs) if inputs else []
    return Section("What was read", [Statement(rows) if rows else otherwise], "inputs")


def publish(output: Output, report: Report, assistant: Assistant | None = None) -> None:
    with output.lock("report"):
        for path, table in report.tables.items():
            output.publish(path, csv_file(table))
        with gathered_remarks() as remarks:
            pictures = list(_draw(output, report.figures, assistant))
        for path, text in report.files.items():
            output.publish(path, text.encode())
        written = {*report.tables, *(f"figures/{picture.name}" for picture in pictures)}
        _withdraw_others(output, report.replaces, {path.split(".")[0] for path in written})
        page = _page(report, pictures, remarks.warnings)
        output.publish(PAGE, page.encode(errors="replace"))


def _draw(output: Output, plans: Sequence[Plan], assistant: Assistant | None) -> Iterator[_Picture]:
    drawn = drawings([plan.make for plan in plans], assistant)
    for plan, drawing in zip(plans, drawn, strict=True):
        if drawing is None:
            continue
        for suffix, content in drawing.files.items():
            output.publish(f"figures/{plan.name}.{suffix}", content)
        caption = plan.caption
        if drawing.is_logarithmic:
            caption += " Note the logarithmic scale."
        yield _Picture(plan.name, caption, base64.b64encode(drawing.files["png"]).decode())


def _withdraw_others(output: Output, patterns: Sequence[str], stems: Collection[str]) -> None:
    for folder, suffixes in (("tables", (".csv",)), ("figures", (".png", ".pdf"))):
        for path in (f"{folder}/{name}" for name in output.names(folder)):
            stem = path.split(".")[0]
            is_ours = path.endswith(suffixes) and any(fnmatchcase(stem, it) for it in patterns)
            if is_ours and stem not in stems:
                output.withdraw(path)


def _page(report: Report, pictures: Sequence[_Picture], warnings: Sequence[str]) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined
    from markupsafe import Markup

    drawn = [picture.name for picture in pictures]
    lead = next((name for name in report.lead if name in drawn), None)
    pictures = sorted(pictures, key=lambda picture: picture.name != lead)
    pictures = [replace(picture, number=number) for number, picture in enumerate(pictures, 1)]

    everything = (block for section in report.sections for block in section.blocks)
    placed = {block.name for block in everything if isinstance(block, Figures)}

    def filled(section: Section) -> Section:
        blocks: list[Any] = []
        for block in section.blocks:
            if isinstance(block, Figures):
                blocks += [
                    picture
                    for picture in pictures[1:]
                    if block.name == (picture.name if picture.name in placed else "")
                ]
            else:
                blocks.append(block)
        anchor = section.anchor or re.sub(r"\W+", "-", section.title.lower()).strip("-")
        return Section(section.title, blocks, anchor)

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        # What a macro returns is markup, whose texts have been through this already.
        finalize=lambda value: value if isinstance(value, Markup) else without_paths(value),
    )
    return environment.get_template("page.html.jinja").render(
        report=report,
        most_rows=_MOST_ROWS,
        opening=[*report.cautions, *map(warning, warnings), report.answer, *pictures[:1]],
        sections=[section for section in map(filled, report.sections) if section.blocks],
    )
