"""What lies around a stock's data: configurations, saved fits, scripts and further tables."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path

from simstudy.errors import InputError, listed, nearest, note
from simstudy.files.r_objects import R_FILES
from simstudy.files.sam.contents import (
    STARTING_VALUES,
    SUPPLEMENTS,
    TABLES,
    holds_numbers,
    looks_like_saved_fit,
    name_parts,
    names_uncertainty,
    sets_the_model,
)
from simstudy.files.sam.discovery import TableFinder, absolute, is_for_data, is_usual
from simstudy.files.text import first_text

_MOST_OPENED = 30
_TABLE_FILES = (".dat", ".txt", ".csv", ".tsv")
_SPREADSHEETS = (".xls", ".xlsx", ".xlsm", ".ods")
_OF_SURVEYS = {"survey", "surveys", "index", "indices", "tuning", "cpue"}


class Surroundings:
    """The files around a stock's tables. `data` is their folder, and then its exact copies."""

    def __init__(self, finder: TableFinder, data: Sequence[Path]) -> None:
        self.finder, self.tree, self.data = finder, finder.tree, data
        self.root = self.tree.given
        while is_for_data(self.root):
            self.root = self.root.parent

    def _is_ours(self, folder: Path) -> bool:
        """Whether a folder belongs to this assessment. One with data of its own is another."""
        if any(data.is_relative_to(folder) for data in self.data):
            return True
        return not any(map(self.finder.holds_data, self.tree.folders(folder, is_for_data)))

    @cached_property
    def folders(self) -> list[Path]:
        """The folders to search: all below the given one, and above it only the usual ones."""
        below = self.tree.folders(self.tree.given, self._is_ours)
        around = self.tree.folders(self.root, lambda path: is_usual(path) and self._is_ours(path))
        return list(dict.fromkeys([*self.data, *below, *around]))

    @cached_property
    def files(self) -> list[Path]:
        return [path for folder in self.folders for path in self.tree.files(folder)]

    def _configurations(self, files: Iterable[Path]) -> list[Path]:
        return [
            path
            for path in files
            if self.tree.content(path) == "configuration"
            or (path.suffix.lower() == ".cfg" and path.name != "setup.cfg")
        ]

    @cached_property
    def standard_configurations(self) -> list[Path]:
        given = self.tree.files(self.tree.given)
        return [path for path in given if path.name.lower().endswith("model.cfg")]

    def configuration(self) -> Path | None:
        """The given folder's own model.cfg, or else the only configuration of the project."""
        found = self.standard_configurations or self._configurations(self.files)
        in_sams_form = [path for path in found if self.tree.content(path) == "configuration"]
        found = in_sams_form or found
        if len({(path.name, _entries_text(path)) for path in found}) > 1:
            raise InputError(
                f"{self.tree.shown(self.tree.given)}: {listed(map(self.tree.shown, found), 30)} "
                "could each be the configuration; choose one with --config FILE, "
                "or pass --config defaults for SAM's defaults"
            )
        if found and not self.standard_configurations:
            note(f"{self.tree.shown(found[0])} is the only configuration found, and was taken.")
        return self.tree.shown(found[0]) if found else None

    def saved_fits(self) -> list[Path]:
        files = [path for path in self.files if path.suffix.lower() in R_FILES]
        files.sort(key=lambda path: not re.search("model|fit", path.stem, re.IGNORECASE))
        return [self.tree.shown(p) for p in files[:_MOST_OPENED] if looks_like_saved_fit(p)]

    def unused(self, used: Iterable[Path], configuration: Path | None) -> dict[Path, str]:
        """The files that look like model input and were not read, each with what it seems to be."""
        taken = set(map(absolute, used))
        found = {path: self._kind(path) for path in self._beside_the_data()}
        found |= {p: "an R script that sets the model" for p in self.files if sets_the_model(p)}
        in_use = configuration and _entries_text(configuration)
        for path in self._configurations(self._searched_for_configurations(configuration)):
            if _entries_text(path) != in_use or path.parent == self.data[0]:
                found[path] = "a configuration"
        return {self.tree.shown(p): kind for p, kind in found.items() if kind and p not in taken}

    def _searched_for_configurations(self, configuration: Path | None) -> list[Path]:
        """Return the files to look through, most widely where SAM's defaults would be taken."""
        folders = self.folders
        if configuration is None:
            top = self.root if self.root != self.tree.given else self.root.parent
            is_project = top == self.root

            def enter(folder: Path) -> bool:
                is_near = is_usual(folder) or (is_project and folder.parent == top)
                return is_near and self._is_ours(folder)

            below = self.tree.folders(self.tree.given)
            folders = [*folders, *self.tree.folders(top, enter), *below]
        elif self.standard_configurations:
            folders = [path for path in folders if path == self.tree.given or is_usual(path)]
        return [path for folder in dict.fromkeys(folders) for path in self.tree.files(folder)]

    def _beside_the_data(self) -> list[Path]:
        return [
            path
            for folder in self.folders
            if folder not in self.data[1:]
            and (
                folder in (self.root, self.data[0])
                or is_usual(folder)
                or self.data[0] in folder.parents
            )
            for path in self.tree.files(folder)
        ]

    def _kind(self, path: Path) -> str:
        if path.name == STARTING_VALUES:
            return ""
        content, is_table = self.tree.content(path), path.suffix.lower() in _TABLE_FILES
        parts = set(name_parts(path))
        if content == "tags" or (is_table and parts & {"tag", "tags", "recap", "recaptures"}):
            return (
                "tag recaptures, which are read if the configuration has a row for them, "
                "or with --file tag=PATH"
            )
        meant = nearest(path.stem, (role.short for role in SUPPLEMENTS), cutoff=0.8)
        if meant and path.suffix.lower() in (*_TABLE_FILES, *_SPREADSHEETS):
            name = next(role.file_name for role in SUPPLEMENTS if role.short == meant)
            return f"to be read, it must be {name} and lie beside the data"
        if is_table and (names_uncertainty(path) or (content == "other" and "weights" in parts)):
            return "perhaps variances or weights, which are read from observation-weights.csv"
        if content in ("table", "surveys"):
            return "a Lowestoft table" if content == "table" else "a survey file"
        names = {name for role in TABLES for name in (role.short, *role.aliases[:1])} | {"survey"}
        is_beside = path.parent == self.data[0]
        if is_table and is_beside and parts & names:
            return "named like a table"
        # Elsewhere in a project, tables of numbers are mostly its results.
        folder = path.parent
        if not (is_beside or is_for_data(folder) or _OF_SURVEYS & set(name_parts(folder))):
            return ""
        if path.suffix.lower() in _SPREADSHEETS:
            return "a spreadsheet"
        if holds_numbers(path):
            return (
                "numbers in another layout; an index is read only from the survey file, where a "
                "biomass index has the ages -1 -1"
            )
        return ""


def _entries_text(path: Path) -> str:
    """Return a configuration without its comments, which hold the time when SAM saved it."""
    return " ".join(re.sub("#.*", "", first_text(path, 1_000_000)).split())
