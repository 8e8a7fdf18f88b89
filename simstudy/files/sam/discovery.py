"""Which folder holds a stock's data, and which file there is which table."""

import filecmp
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from simstudy.errors import Faults, InputError, listed, note, warn
from simstudy.files.assembly import UNUSED_BY_FITS
from simstudy.files.sam.contents import (
    NAMED_BOUNDS,
    NEEDED,
    ROLES,
    SUPPLEMENTS,
    SURVEYS,
    TABLES,
    Content,
    Role,
    content_of,
    indexed_names,
    names_uncertainty,
    suggests,
    table_code,
    table_role,
)
from simstudy.stock.stock import OF_EACH_FLEET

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


_OF_LANDINGS = ("landed_fraction", "landed_weight")


def _has_standard_name(path: Path, role: Role) -> bool:
    """Whether the file has the role's standard name, in any letter case and after any prefix."""
    return path.name.lower().endswith(role.file_name)


def _are_copies(first: Path, second: Path) -> bool:
    with suppress(OSError):
        return first.name == second.name and filecmp.cmp(first, second, shallow=False)
    return False


class TableFinder:
    """Finds each table's file. `index` is a Lowestoft index file to follow, in place of all.

    A fit needs no table of landings, so a fault in finding one is kept in `undecided`.
    """

    def __init__(self, tree: Tree, index: Path | None = None) -> None:
        self.tree, self.index = tree, index
        self.undecided: dict[str, str] = {}
        self._indexed: dict[Path, dict[str, list[Path]]] = {}

    def candidates(self, folder: Path, role: Role) -> list[Path]:
        """Return the files with the standard name, else those of an index, else look-alikes."""
        files = self.tree.files(folder)
        standard = [path for path in files if _has_standard_name(path, role)]
        if role in SUPPLEMENTS:
            return standard
        standard = [path for path in standard if not names_uncertainty(path)] or standard
        indexed = self.indexed(folder).get(role.name, [])
        first, second = (indexed, standard) if self.index else (standard, indexed)
        return first or second or self._look_alikes(files, role)

    def _look_alikes(self, files: Iterable[Path], role: Role) -> list[Path]:
        wanted = "surveys" if role is SURVEYS else "table"
        free = [
            path
            for path in files
            if not names_uncertainty(path)
            and not any(_has_standard_name(path, other) for other in ROLES.values())
            and self.tree.content(path) == wanted
        ]
        return free if role is SURVEYS else [path for path in free if table_role(path) is role]

    def indexes(self, folder: Path) -> list[Path]:
        if self.index:
            return [self.index] if self.index.parent == folder else []
        return [path for path in self.tree.files(folder) if self.tree.content(path) == "index"]

    def indexed(self, folder: Path) -> dict[str, list[Path]]:
        """By role, the files that the folder's index files list and that exist."""
        if folder not in self._indexed:
            found = self._indexed[folder] = {}
            for index in self.indexes(folder):
                for path in filter(None, (self._listed(index, n) for n in indexed_names(index))):
                    role = self._role_of_listed(path)
                    if role and path not in found.setdefault(role.name, []):
                        found[role.name].append(path)
        return self._indexed[folder]

    def _listed(self, index: Path, name: str) -> Path | None:
        """Find a file that an index lists, often under a Windows folder of another machine."""
        with suppress(OSError, ValueError):
            if (path := absolute(index.parent / name)).is_file():
                return path
        file_name = name.rpartition("/")[2].lower()
        return next((p for p in self.tree.files(index.parent) if p.name.lower() == file_name), None)

    def _role_of_listed(self, path: Path) -> Role | None:
        if self.tree.content(path) == "surveys":
            return SURVEYS
        by_code = (role for role in TABLES if table_code(path) in role.codes)
        by_name = table_role(path) or (SURVEYS if suggests(path, SURVEYS) else None)
        return by_name or next(by_code, None)

    def needed_count(self, folder: Path) -> int:
        return sum(bool(self.candidates(folder, ROLES[name])) for name in NEEDED)

    def holds_data(self, folder: Path) -> bool:
        return bool(self.candidates(folder, ROLES["catch"])) or self.needed_count(folder) >= 3

    def data_folders(self, named: Iterable[Path]) -> list[Path]:
        """The folder with the data, then its exact copies. Files that were `named` settle a tie."""
        given = self.tree.given
        if self.holds_data(given) or self.index:
            return [given]
        every = found = [folder for folder in self.tree.folders(given) if self.holds_data(folder)]
        if not found:
            return [given]
        parents = {absolute(path).parent for path in named}
        for is_better in (
            lambda folder: folder in parents,
            lambda folder: self.needed_count(folder) == len(NEEDED),
            lambda folder: all(map(is_usual, _steps(given, folder))),
        ):
            found = list(filter(is_better, found)) or found
        copies = [folder for folder in every if self._same_data(found[0], folder)]
        if not set(found) <= set(copies):
            raise InputError(
                f"{self.tree.shown(given)}: {listed(map(self.tree.shown, found))} "
                "each hold a stock's data; give one of these folders"
            )
        if others := [self.tree.shown(folder) for folder in every if folder not in copies]:
            warn(
                f"the data in {self.tree.shown(found[0])} were used, not those in {listed(others)}"
            )
        return [found[0], *(folder for folder in copies if folder != found[0])]

    def _same_data(self, first: Path, second: Path) -> bool:
        ours, theirs = (
            [path for role in ROLES.values() for path in self.candidates(folder, role)]
            for folder in (first, second)
        )
        return len(ours) == len(theirs) and all(map(_are_copies, ours, theirs))

    def chosen(self, folder: Path, named: Mapping[str, Path], faults: Faults) -> dict[str, Path]:
        """The file of each table that has one. A `named` file stands, and serves no other table."""
        chosen, taken = dict(named), set(map(absolute, named.values()))
        has_fleets = "catch_fleets" in named or self.candidates(folder, ROLES["catch_fleets"])
        for role in (kind for kind in ROLES.values() if kind.name not in named):
            with faults.gathering(str(self.tree.shown(folder))):
                if has_fleets and role.name in ("catch", *OF_EACH_FLEET):
                    path = self._of_all_fleets(folder, role)
                else:
                    path = self._only(folder, role, taken)
                if path:
                    chosen[role.name] = self.tree.shown(path)
        for path in self.tree.files(folder):
            if match := NAMED_BOUNDS.search(path.name):
                if (key := f"catch_bounds {match[1]}") in chosen:
                    faults.add(
                        f"{path}: {chosen[key].name} holds bounds of the same name; keep one"
                    )
                chosen[key] = self.tree.shown(path)
        for index in self.indexes(folder):
            self._check_listed(index, chosen, faults)
        return chosen

    def _check_listed(self, index: Path, chosen: Mapping[str, Path], faults: Faults) -> None:
        """Refuse to take a default for a table that the index in use lists, and that is absent."""
        paths = {name: self._listed(index, name) for name in indexed_names(index)}
        is_in_use = not set(paths.values()).isdisjoint(map(absolute, chosen.values()))
        for name, path in paths.items():
            role = table_role(Path(name))
            if path or role is None or role.name in chosen:
                continue
            message = f"{self.tree.shown(index)} lists {name}, which does not exist"
            advice = f"; give it with --file {role.short}=PATH, or remove that line"
            if is_in_use and role.name not in UNUSED_BY_FITS:
                faults.add(message + advice)
                continue
            warn(message)
            if is_in_use and role.name in _OF_LANDINGS:
                self.undecided[role.name] = message + advice

    def _of_all_fleets(self, folder: Path, role: Role) -> Path | None:
        """Find the table that all fleets share, by its exact standard name.

        Beside a list of fleets, any other name may be that of one fleet's table.
        """
        files = self.tree.files(folder) if role.name != "catch" else []
        return next((path for path in files if path.name.lower() == role.file_name), None)

    def _only(self, folder: Path, role: Role, taken: set[Path]) -> Path | None:
        found = self.candidates(folder, role)
        if not found and role.name in NEEDED:
            found = self._elsewhere(folder, role)
        found = [path for path in found if path not in taken]
        are_guesses = not any(_has_standard_name(path, role) for path in found)
        names = [p.relative_to(folder) if p.is_relative_to(folder) else p for p in found]
        if len(found) > 1:
            message = (
                f"{listed(names, 30)} could each be {role.file_name} ({role.words}); "
                f"choose one with --file {role.short}=PATH"
            )
            if role.name not in UNUSED_BY_FITS or not are_guesses:
                raise InputError(message)
            if role.name in _OF_LANDINGS:
                self.undecided[role.name] = f"{self.tree.shown(folder)}: {message}"
            return None
        if not found and role.name in NEEDED:
            raise InputError(
                f"{role.file_name} ({role.words}) is missing; if it has another name, "
                f"give it with --file {role.short}=PATH"
            )
        if found and are_guesses:
            is_indexed = found[0] in self.indexed(folder).get(role.name, ())
            why = "is listed in the index file" if is_indexed else "is the only candidate"
            note(f"{names[0]} {why} for {role.file_name} ({role.words}), and was taken.")
        return found[0] if found else None

    def _elsewhere(self, folder: Path, role: Role) -> list[Path]:
        """Look for a needed table in the folders below, or by name if its header is faulty."""
        below = self.tree.folders(folder, lambda path: not self.holds_data(path))
        return [path for subfolder in below for path in self.candidates(subfolder, role)] or [
            path
            for path in self.tree.files(folder)
            if path.stem.lower() in (role.short, *role.aliases[:1])
            and path.suffix.lower() in (".dat", ".txt", ".csv")
        ]


def _steps(top: Path, folder: Path) -> list[Path]:
    """The folders on the way down from `top`, ending with `folder`."""
    return [step for step in (folder, *folder.parents) if top in step.parents]
