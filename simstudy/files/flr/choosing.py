"""Which objects make one assessment: a stock, its indices, its configuration and any fit.

Each is taken from the file that a flag names, else from the stock's own file, else from the file of
the other flag, else from an R file beside the stock's. In those last two places, a file with an
`FLStock` of its own belongs to another assessment. So does a neighbour that is named after such a
file, as `cod_idx.RData` is after `cod_stk.RData`.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from simstudy.errors import InputError, listed, nearest, note, unknown, warn
from simstudy.files.flr.indices import INDEX_CLASSES
from simstudy.files.r_objects import R_FILES, Held, found_in, is_r_file, what_is_held
from simstudy.files.rdata import RObject, read_r_file
from simstudy.files.sam.cfg_entries import SUPPORTED
from simstudy.files.sam.discovery import TableFinder, Tree, absolute, is_for_data
from simstudy.files.sam.r_settings import FIT, foremost, lack_of_settings, settings_in
from simstudy.limits import check_limit
from simstudy.waiting import announced

Objects = Mapping[str, RObject]

_MOST_OPENED = 100
# These say what a file or an object is, and not which assessment it belongs to.
_ROLE_WORDS = {
    *("stk", "stck", "stock", "stocks", "flstock", "idx", "ind", "index", "indices", "flindices"),
    *("tun", "tuning", "survey", "surveys", "conf", "config", "cfg", "ctrl", "control", "settings"),
    *("sam", "flsam", "fit"),
}


def _is_stock(value: RObject) -> bool:
    return value.kind != "list" and "".join(value.classes[:1]).startswith("FLStock")


def _is_indices(value: RObject) -> bool:
    if "".join(value.classes[:1]) in ("FLIndices", *INDEX_CLASSES):
        return True
    classes = {"".join(part.classes[:1]) for part in value.value} if value.kind == "list" else set()
    return bool(classes) and classes <= set(INDEX_CLASSES)


@dataclass(frozen=True, eq=False)
class _File:
    path: Path
    objects: Objects

    @cached_property
    def stocks(self) -> list[Held]:
        return found_in(self.path, self.objects, _is_stock)

    @cached_property
    def indices(self) -> list[Held]:
        return found_in(self.path, self.objects, _is_indices)

    @cached_property
    def settings(self) -> list[Held]:
        return settings_in(self.path, self.objects, SUPPORTED)


@dataclass(frozen=True)
class Choice:
    """The objects to read. There are no `indices` or `settings` where a text file gives them.

    `fits` are those of FLSAM that may be of this assessment.
    """

    stock: Held
    indices: list[Held]
    settings: Held | None
    fits: list[Held]


def holds_flr(path: Path, objects: Objects) -> bool:
    file = _File(path, objects)
    return bool(file.stocks or file.indices or any(held.r_class for held in file.settings))


def flr_file_in(folder: Path, wanted: str | None) -> tuple[Path, Objects] | None:
    """The R file with the folder's `FLStock`, unless the folder has Lowestoft files or none."""
    tree = Tree(folder)
    paths = _r_files(tree, tree.given)
    for below in filter(is_for_data, tree.folders(tree.given, is_for_data)):
        paths += _r_files(tree, below) if below != tree.given else []
    if not paths or any(map(TableFinder(tree).holds_data, tree.folders(tree.given))):
        return None
    files = [file for file in _opened(paths) if file.stocks]
    names = _names(wanted)
    files = [file for file in files if any(held.name in names for held in file.stocks)] or files
    if len(files) > 1:
        stocks = [held for file in files for held in file.stocks]
        raise InputError(
            f"{folder}: {_listing(stocks)} could each be the stock; give its file in place of the "
            "folder, or choose one with --object NAME"
        )
    return (files[0].path, files[0].objects) if files else None


def choose(
    path: Path, objects: Objects, surveys: Path | None, config: Path | None, wanted: str | None
) -> Choice:
    """Choose the objects. `surveys`, `config` and `wanted` are what the user has named."""
    chooser = _Chooser(_File(path, objects), _names(wanted))
    of_surveys, of_config = chooser.read(surveys), chooser.read(config)
    indices = chooser.indices(of_surveys, of_config) if of_surveys or not surveys else []
    settings = chooser.settings(of_config, of_surveys) if of_config or not config else None
    choice = Choice(chooser.stock, indices, settings, chooser.fits(settings))
    chooser.refuse_idle_names([choice.stock, *indices, *choice.fits, *filter(None, [settings])])
    return choice


class _Chooser:
    def __init__(self, own: _File, names: list[str]) -> None:
        self.own, self.names = own, names
        self.seen: list[Held] = []
        if not own.stocks:
            raise self._lack_of_stock()
        self.stock = self._one(own.stocks, "the stock")

    def read(self, path: Path | None) -> _File | None:
        """The file that a flag names, unless that is none of R's."""
        if path is None or not is_r_file(path):
            return None
        is_own = absolute(path) == absolute(self.own.path)
        return self.own if is_own else _File(path, read_r_file(path))

    def indices(self, given: _File | None, other: _File | None) -> list[Held]:
        if given and not given.indices:
            raise InputError(
                f"{given.path}: it holds no FLIndices, FLIndex or FLIndexBiomass"
                + what_is_held(given.objects)
            )
        at_hand = (file.indices for file in self._at_hand(given, other) if file.indices)
        candidates = next(at_hand, []) or self._beside(
            lambda file: file.indices, "indices", "--file survey=PATH"
        )
        if not candidates:
            raise InputError(
                f"{self.stock.place}: an assessment needs surveys too, but no FLIndices, FLIndex "
                "or FLIndexBiomass was found for it; give their file with --file survey=PATH"
            )
        return self._named(candidates) or [self._one(candidates, "the indices")]

    def settings(self, given: _File | None, other: _File | None) -> Held | None:
        if given and not given.settings:
            raise lack_of_settings(given.path, given.objects)
        at_hand = (file.settings for file in self._at_hand(given, other) if file.settings)
        candidates = next(at_hand, []) or self._beside(
            lambda file: file.settings, "configuration", "--config FILE, or pass --config defaults"
        )
        if not candidates:
            return None
        return self._one(foremost(self._named(candidates) or candidates), "the configuration")

    def fits(self, settings: Held | None) -> list[Held]:
        """The fit that gave the settings, else those in the stock's file or in one named for it."""
        if settings is None or not settings.r_class:
            return []
        if settings.r_class == FIT:
            return [settings]
        found = [held for held in (*self.own.settings, *self.seen) if held.r_class == FIT]
        if not found:
            namesakes = _opened([path for path in self._neighbours if self._is_namesake(path)])
            beside = (held for file in namesakes if not file.stocks for held in file.settings)
            found = [held for held in beside if held.r_class == FIT]
        found = list({held.place: held for held in found}.values())
        return self._named(found) or found

    def refuse_idle_names(self, taken: Sequence[Held]) -> None:
        for name in self.names:
            if all(held.name != name for held in taken):
                raise self._idle(name)

    def _idle(self, name: str) -> InputError:
        if any(held.name == name for held in (*self.own.indices, *self.own.settings)):
            cause = f"--object names {name}, but --config or --file replaces it"
        else:
            cause = unknown("FLR object", name, {held.name for held in self.seen})
        return InputError(f"{self.own.path}: {cause}")

    def _at_hand(self, given: _File | None, other: _File | None) -> list[_File]:
        """The files to take a part from, the best first. `other` was named for another part."""
        companion = None if other is None or other.stocks else other
        return [file for file in (given, self.own, companion) if file]

    def _named(self, candidates: list[Held]) -> list[Held]:
        self.seen += candidates
        return [held for name in self.names for held in candidates if held.name == name]

    def _one(self, candidates: list[Held], role: str) -> Held:
        candidates = self._named(candidates) or candidates
        if len(candidates) > 1 and len(self.own.stocks) > 1 and role != "the stock":
            subject = _subject(self.stock.name)
            namesakes = [held for held in candidates if _subject(held.name) == subject]
            if len(namesakes) == 1:
                note(f"{namesakes[0].name} is named after {self.stock.name}, and was taken.")
                return namesakes[0]
        if len(candidates) == 1:
            return candidates[0]
        # A name that was meant to settle this may be mistyped.
        known = {held.name for held in (*self.seen, *self.own.indices, *self.own.settings)}
        choices = [held.name for held in candidates]
        meant = (nearest(name, choices, cutoff=0.8) for name in self.names if name not in known)
        example = [name for name in self.names if name in known and name not in choices]
        example.append(next(filter(None, meant), choices[0]))
        raise InputError(
            f"{candidates[0].path}: {listed(choices, 40)} could each be {role}; choose with "
            f"--object, as in --object {','.join(example)}"
        )

    @cached_property
    def _neighbours(self) -> list[Path]:
        """The other R files of the folder, with those named like the stock's file first."""
        with suppress(InputError):
            tree = Tree(self.own.path.parent)
            paths = [path for path in _r_files(tree, tree.given) if path.name != self.own.path.name]
            return sorted(paths, key=lambda path: not self._is_namesake(path))
        return []

    @cached_property
    def _neighbouring_files(self) -> list[_File]:
        return _opened(self._neighbours)

    def _is_namesake(self, path: Path) -> bool:
        return _subject(path.stem) == _subject(self.own.path.stem)

    def _beside(self, of_file: Callable[[_File], list[Held]], role: str, flag: str) -> list[Held]:
        """The candidates in the one neighbouring file that can only be this stock's, if any."""
        others = {_subject(file.path.stem) for file in self._neighbouring_files if file.stocks}
        files = [file for file in self._neighbouring_files if of_file(file) and not file.stocks]
        named = [file for file in files if self._named(of_file(file))]
        namesakes = [file for file in files if self._is_namesake(file.path)]
        unclaimed = [file for file in files if _subject(file.path.stem) not in others]
        candidates = [held for file in named or namesakes or unclaimed for held in of_file(file)]
        if not candidates:
            return []
        paths = {held.path for held in foremost(candidates)}
        is_shared = (
            others and not named and (not namesakes or _subject(self.own.path.stem) in others)
        )
        if len(paths) > 1 or is_shared:
            raise InputError(
                f"{self.stock.place}: its file holds no {role}, and the folder does not make clear "
                f"whether to take {listed(map(_located, foremost(candidates)), 20)}; "
                f"give the file with {flag}"
            )
        note(f"The {role} of {self.stock.name} came from {paths.pop().name}, which lies beside it.")
        return candidates

    def _lack_of_stock(self) -> InputError:
        fault = f"{self.own.path}: it holds no FLStock{what_is_held(self.own.objects)}"
        if self.own.indices:
            fault += ". Give the stock's file, and this one with --file survey=PATH"
        elif any(held.r_class == FIT for held in self.own.settings):
            fault += (
                ". An FLSAM fit keeps its control and its results, but not all of its data, so "
                "give the file with the FLStock and the FLIndices, and this one with --config"
            )
        else:
            fault += ". Give the stock's file, and this one with --config"
        if stocks := [held for file in self._neighbouring_files for held in file.stocks]:
            fault += f". Beside it, there is {_listing(stocks)}"
        return InputError(fault)


def _names(wanted: str | None) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, (wanted or "").split(",")))))


def _subject(name: str) -> tuple[str, ...]:
    """The words of a name that tell one assessment from another: `cod4_stk` has cod and 4."""
    words = re.findall(r"[^\W\d_]+|\d+", name.lower())
    return tuple(word for word in words if word not in _ROLE_WORDS)


def _located(held: Held) -> str:
    return f"{held.name} in {held.path.name}"


def _listing(candidates: Sequence[Held]) -> str:
    return listed(map(_located, candidates), 20)


def _r_files(tree: Tree, folder: Path) -> list[Path]:
    return [tree.shown(path) for path in tree.files(folder) if path.suffix.lower() in R_FILES]


def _opened(paths: Sequence[Path]) -> list[_File]:
    """Read the files that nobody has named, and say which of them had to be passed over."""
    files = []
    if len(paths) > _MOST_OPENED:
        note(f"Only {_MOST_OPENED} of the folder's {len(paths)} R files were searched.")
    for path in paths[:_MOST_OPENED]:
        try:
            if not path.is_file():
                continue
            check_limit("bytes", path.stat().st_size, str(path))
            with announced(f"searching {path.name} for FLR objects"):
                file = _File(path, read_r_file(path))
        except (InputError, OSError) as error:
            warn(f"{error}; so it was not searched for FLR objects, and is read only if named")
            continue
        if file.stocks or file.indices or file.settings:
            files.append(file)
    return files
