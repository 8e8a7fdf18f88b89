"""Telling from a glance at a file what it holds."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Literal

from simstudy.errors import InputError
from simstudy.files.model_cfg.features import SUPPORTED
from simstudy.files.numbers import Line, content_lines, parse_number
from simstudy.files.rdata.unpacking import unpacked
from simstudy.files.text import first_text

Content = Literal["table", "surveys", "index", "configuration", "tags", "other"]

R_FILES = (".rdata", ".rds", ".rda")
_TEXT_FILES = ("", ".dat", ".txt", ".csv", ".tsv", ".prn", ".low", ".idx", ".ind", ".tun", ".vpa")
_CONFIGURATION_FILES = (".cfg", ".conf", ".config")
# Programs, documents and logs, which may hold many numbers and still be no input.
_NEVER_DATA = (
    *(".r", ".rmd", ".qmd", ".rnw", ".rout", ".py", ".ipynb", ".c", ".cpp", ".tpl", ".sh", ".bat"),
    *(".md", ".tex", ".bib", ".html", ".xml", ".json", ".toml", ".yaml", ".yml", ".log"),
    *(".pdf", ".ps", ".eps", ".svg", ".rtf"),
)
_ENTRY = re.compile(rf"""^["' \t]*\$({"|".join(SUPPORTED)})\b""", re.MULTILINE)
_FILE_NAME = re.compile(r'"?[^"]*\w\.[A-Za-z]\w{0,3}"?|\*+')
_SETS_THE_MODEL = re.compile(
    rf"\$\s*({'|'.join(SUPPORTED)})\b(\[[^\n]{{0,200}}\])?\s*(<-|=(?!=))"
    r"""|attr\s*\([^\n]{1,200},\s*["'](weight|cov|cor|cov-weight)["']\s*\)[^\n=<]{0,80}(<-|=(?!=))"""
    r"|\$\s*weight\b(\[[^\n]{0,200}\])?\s*<-|sam\.fit\s*\([^\n]{0,200}\bmap\s*="
)


def content_of(path: Path) -> Content:
    if path.suffix.lower() not in (*_TEXT_FILES, *_CONFIGURATION_FILES):
        return "other"
    text = first_text(path, 8192)
    if _ENTRY.search(text):
        return "configuration"
    if re.search("release.*recapture", text.partition("\n")[0], re.IGNORECASE):
        return "tags"
    lines = _head(path, text)
    counts = [line.leading_numbers for line in lines] + [0] * 6
    start = next((at for at, count in enumerate(counts) if count), 0)
    counts = counts[start:] + [0] * start
    if counts[:2] == [1, 0] and counts[2] >= 2 and counts[3] >= 4:
        return "surveys"
    if sum(bool(_FILE_NAME.fullmatch(line.text)) for line in lines) >= 5 and max(counts) <= 1:
        return "index" if len(lines) > 2 and lines[1].leading_numbers else "other"
    return "table" if start <= 3 and _is_table_header(lines[start:]) else "other"


def _head(path: Path, text: str) -> list[Line]:
    return content_lines(path, "\n".join(text.split("\n")[:80]))[:24]


def _is_table_header(lines: list[Line]) -> bool:
    """Whether the lines hold codes, years, ages and a layout, perhaps after a numeric title."""
    for header in (lines[1:4], lines[2:5]):
        counts = [line.leading_numbers for line in header]
        if counts[:2] == [2, 2] and counts[2:] and header[2].pieces[0] in ("1", "2", "3", "5"):
            return True
    return False


def holds_numbers(path: Path) -> bool:
    """Whether a text file begins mostly with rows of numbers, in whatever layout."""
    if path.suffix.lower() in _NEVER_DATA or not os.path.isfile(path):  # noqa: PTH113 (never raises)
        return False
    text = first_text(path, 8192)
    lines = [] if "\0" in text.rstrip("\0") else content_lines(path, text)
    counts = [sum(parse_number(piece) is not None for piece in line.pieces) for line in lines]
    rows = [n for n, line in zip(counts, lines, strict=True) if 2 * n >= len(line.pieces)]
    return sum(rows) >= 4 and 2 * len(rows) >= len(lines)


def table_code(path: Path) -> int | None:
    """The code by which a Lowestoft table's header says what it holds."""
    lines = _head(path, first_text(path, 8192))
    is_code = len(lines) > 1 and lines[1].leading_numbers == 2 and lines[1].pieces[1].isdecimal()
    return int(lines[1].pieces[1][:9]) if is_code else None


def indexed_names(path: Path) -> list[str]:
    """The files that a Lowestoft index file lists."""
    lines = _head(path, first_text(path, 8192))[2:]
    return [line.text.strip('"').replace("\\", "/") for line in lines if "." in line.text]


def looks_like_saved_fit(path: Path) -> bool:
    with suppress(InputError):
        return path.suffix.lower() in R_FILES and b"logssb" in unpacked(path, 1_000_000)
    return False


def sets_the_model(path: Path) -> bool:
    """Whether an R script assigns to SAM's configuration, to weights or to `map`."""
    if path.suffix.lower() not in (".r", ".rmd", ".qmd"):
        return False
    return bool(_SETS_THE_MODEL.search(re.sub("#.*", "", first_text(path, 200_000))))
