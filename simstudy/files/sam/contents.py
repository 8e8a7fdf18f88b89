"""Telling from a glance at a file what it holds."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from simstudy.errors import InputError, unknown
from simstudy.files.number_rows import Line, content_lines, parse_number
from simstudy.files.r_objects import R_FILES
from simstudy.files.rdata import unpacked
from simstudy.files.sam.cfg_entries import SUPPORTED
from simstudy.files.text import first_text


@dataclass(frozen=True)
class Role:
    """One kind of table, with its standard `file_name` and the `codes` of its Lowestoft header."""

    name: str
    file_name: str
    aliases: tuple[str, ...] = ()
    codes: tuple[int, ...] = ()

    @property
    def short(self) -> str:
        return self.file_name.partition(".")[0]

    @property
    def words(self) -> str:
        return self.name.replace("_", " ")


# A name that fits several roles has the first: `propmat` is no `propm`, nor `cn_west` a `west`.
TABLES = (
    Role("catch", "cn.dat", ("canum", "caa", "catage"), (2, 25)),
    Role("catch_weight", "cw.dat", ("weca", "wcatch"), (3, 26)),
    Role("maturity", "mo.dat", ("matprop", "propmat", "maturity", "mat"), (6,)),
    Role("natural_mortality", "nm.dat", ("natmor",), (5,)),
    Role("f_before_spawning", "pf.dat", ("fprop", "propf"), (7,)),
    Role("m_before_spawning", "pm.dat", ("mprop", "propm"), (8,)),
    Role("landed_fraction", "lf.dat", ("landfrac",)),
    Role("landed_weight", "lw.dat", ("wela",)),
    Role("discard_weight", "dw.dat", ("wedi",), (23,)),
    Role("stock_weight", "sw.dat", ("west", "wstock"), (4,)),
)
SURVEYS = Role("surveys", "survey.dat", ("fleet", "tun", "tuning", "index", "indices", "cpue"))
# These go by their standard names alone. All but the tags are simstudy's own.
SUPPLEMENTS = (
    Role("survey_weight", "survey-weights.dat"),
    Role("catch_bounds", "catch-bounds.csv"),
    Role("environment", "environment.csv"),
    Role("observation_weights", "observation-weights.csv"),
    Role("observation_correlations", "observation-correlations.csv"),
    Role("observation_covariances", "observation-covariances.csv"),
    Role("fixed_parameters", "fixed-parameters.csv"),
    Role("catch_fleets", "catch-fleets.csv"),
    Role("tags", "tag.dat"),
)
ROLES = {role.name: role for role in (*TABLES, SURVEYS, *SUPPLEMENTS)}
STARTING_VALUES = "starting-values.csv"
"""Only the script that is written for SAM reads this file."""
NEEDED = ("catch", "catch_weight", "stock_weight", "maturity", "natural_mortality", "surveys")
NAMED_BOUNDS = re.compile(r"catch-bounds-([\w-]+)\.csv$", re.IGNORECASE)

_OF_UNCERTAINTY = re.compile(
    r"(var|variance|cv|sd|se|std|cov|covar|covariance|cor|corr|prec|precision)s?(cn|catch|survey)?"
    r"|(cn|catch|survey)(var|cv|sd)"
)


def role_named(name: str) -> Role:
    """Find a table by its name in `Stock`, by SAM's name, or by another usual one."""
    wanted = name.lower().replace("-", "_").partition(".")[0]
    for role in ROLES.values():
        if wanted in (role.name, role.short.replace("-", "_"), *role.aliases):
            return role
    raise InputError(unknown("table", name, (role.short for role in ROLES.values())))


def name_parts(path: Path) -> list[str]:
    """The words of a file's name: `IBTS_q1Cv2.dat` has ibts, q and cv."""
    return re.findall("[a-z]+", re.sub("(?<=[a-z0-9])(?=[A-Z])", " ", path.stem).lower())


def names_uncertainty(path: Path) -> bool:
    return any(map(_OF_UNCERTAINTY.fullmatch, name_parts(path)))


def suggests(path: Path, role: Role) -> bool:
    """Whether the name is one that is usual for the role, perhaps with other words around it."""
    for part in name_parts(path):
        for alias in (role.short, *role.aliases):
            is_long = len(alias) > 3 and alias != "west"
            if part == alias or (is_long and alias in part):
                return True
    return False


def table_role(path: Path) -> Role | None:
    """Guess a table from its file's name, which may join it to the stock's, as in `codcn.txt`."""
    joined = (
        role for role in TABLES if path.stem.lower().endswith((role.short, *role.aliases[:1]))
    )
    return next((role for role in TABLES if suggests(path, role)), next(joined, None))


Content = Literal["table", "surveys", "index", "configuration", "tags", "other"]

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
    text = first_text(path)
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
    lines = content_lines(path, first_text(path))
    counts = [sum(parse_number(piece) is not None for piece in line.pieces) for line in lines]
    rows = [n for n, line in zip(counts, lines, strict=True) if 2 * n >= len(line.pieces)]
    return sum(rows) >= 4 and 2 * len(rows) >= len(lines)


def table_code(path: Path) -> int | None:
    """The code by which a Lowestoft table's header says what it holds."""
    lines = _head(path, first_text(path))
    is_code = len(lines) > 1 and lines[1].leading_numbers == 2 and lines[1].pieces[1].isdecimal()
    return int(lines[1].pieces[1][:9]) if is_code else None


def indexed_names(path: Path) -> list[str]:
    """The files that a Lowestoft index file lists."""
    lines = _head(path, first_text(path))[2:]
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
