"""The folders of a project, listed once and within limits."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from simstudy.errors import InputError
from simstudy.files.discovery.contents import Content, content_of
from simstudy.remarks import note

_DEEPEST, _MOST_FOLDERS = 4, 300
_OF_DATA = r"data|inputs?|input[ _-]?data|boot|bootstrap|initial|lowestoft"
_OF_MODEL = r"conf|config|configuration|cfg|settings|model|run|baserun|src|script|r|sam"
_DATA_FOLDER, _USUAL_FOLDER = (
    re.compile(rf"(sam[ _-]?)?({names})([ _-]?(s|files|sam|\d+))?", re.IGNORECASE)
    for names in (_OF_DATA, f"{_OF_DATA}|{_OF_MODEL}")
)
_OF_SOFTWARE = ("renv", "packrat", "library", "node_modules", "site-packages", "__macosx")


def is_for_data(folder: Path) -> bool:
    return bool(_DATA_FOLDER.fullmatch(folder.name))


def is_usual(folder: Path) -> bool:
    """Whether its name is one under which projects keep data, configurations or fits."""
    return bool(_USUAL_FOLDER.fullmatch(folder.name))


class Tree:
    """A project's folders, by absolute path. `shown` gives a path as `given` was typed."""

    def __init__(self, given: Path) -> None:
        self._is_relative = not given.is_absolute()
        self.given = absolute(given)
        self._listings: dict[Path, tuple[list[Path], list[Path]]] = {}
        self._contents: dict[Path, Content] = {}
        try:
            self._listings[self.given] = _listing(self.given)
        except OSError as error:
            raise InputError(f"{given}: cannot be read as a folder: {error.strerror}") from None

    def shown(self, path: Path) -> Path:
        on_this_drive = path.anchor == Path.cwd().anchor
        return Path(os.path.relpath(path)) if self._is_relative and on_this_drive else path

    def files(self, folder: Path) -> list[Path]:
        return self._listed(folder)[0]

    def content(self, path: Path) -> Content:
        if path not in self._contents:
            self._contents[path] = content_of(path)
        return self._contents[path]

    def folders(self, top: Path, enter: Callable[[Path], bool] = lambda _: True) -> Iterator[Path]:
        """`top` and the folders below it, the nearest first."""
        level, count = [top], 0
        for _ in range(_DEEPEST + 1):
            below: list[Path] = []
            for folder in level:
                if (count := count + 1) > _MOST_FOLDERS:
                    note(f"Only the nearest {_MOST_FOLDERS} folders in {top.name} were searched.")
                    return
                yield folder
                below += filter(enter, self._listed(folder)[1])
            level = sorted(below, key=lambda folder: not is_usual(folder))

    def _listed(self, folder: Path) -> tuple[list[Path], list[Path]]:
        if folder not in self._listings:
            try:
                self._listings[folder] = _listing(folder)
            except OSError as error:
                note(f"{self.shown(folder)} could not be searched: {error.strerror}.")
                self._listings[folder] = [], []
        return self._listings[folder]


def absolute(path: Path) -> Path:
    """Make a path absolute, but keep its links, so that `..` is the folder that the user sees."""
    plain = Path(os.path.normpath(path.absolute()))
    return plain if plain.resolve() == path.resolve() else path.resolve()


def _listing(folder: Path) -> tuple[list[Path], list[Path]]:
    """List the files and folders, except hidden ones, lock files, software and our own output."""
    files, folders = [], []
    with os.scandir(folder) as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            path = folder / entry.name
            if entry.name[0] in ".~":
                continue
            if not os.path.isdir(path):  # noqa: PTH112 (never raises)
                files.append(path)
            elif entry.name.lower() not in _OF_SOFTWARE and not os.path.exists(path / ".simstudy"):  # noqa: PTH110
                folders.append(path)
    return files, folders
