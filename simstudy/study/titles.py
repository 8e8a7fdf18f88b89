"""Taking the titles out of a study's tables. A title is for readers, and changes no fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from simstudy.errors import InputError
from simstudy.plugins.building import NAMING, Kind, StudyTable, plugin_class
from simstudy.plugins.options import option_types


def is_titled_value(level: Any) -> bool:
    """Whether a level is written as `{ value = 0.2, title = "..." }`."""
    return isinstance(level, Mapping) and level.keys() == {"value", "title"}


def split_level(level: Any, kind: Kind | None, folder: Path) -> tuple[Any, str]:
    """A level and its title. `kind` is that of the plug-in whose whole table the level is."""
    if is_titled_value(level):
        return level["value"], _checked(level["title"])
    if kind and isinstance(level, Mapping):
        return split_table(level, kind, folder)
    return level, ""


def split_table(table: StudyTable, kind: Kind | None, folder: Path) -> tuple[StudyTable, str]:
    """A table and its title. A plug-in that has an option named `title` keeps it."""
    if "title" not in table or (kind and _has_own_title(table, kind, folder)):
        return table, ""
    return {key: each for key, each in table.items() if key != "title"}, _checked(table["title"])


def by_label(labels: Sequence[object], titles: Sequence[str]) -> dict[str, str]:
    """Return the given titles by label, after checking that no two levels would look the same."""
    shown: dict[str, object] = {}
    for label, title in zip(labels, titles, strict=True):
        if (other := shown.setdefault(title or str(label), label)) != label:
            raise InputError(
                f"{other!r} and {label!r} would both be shown as {title or str(label)!r}; "
                "give each a title of its own"
            )
    return {str(label): title for label, title in zip(labels, titles, strict=True) if title}


def _has_own_title(table: StudyTable, kind: Kind, folder: Path) -> bool:
    key, default = NAMING[kind]
    name = table.get(key, default)
    name = name[0] if isinstance(name, list) and name else name
    return isinstance(name, str | type) and "title" in option_types(
        plugin_class(kind, {key: name}, folder)
    )


def _checked(title: Any) -> str:
    if not isinstance(title, str) or not title.strip() or len(title.splitlines()) > 1:
        raise InputError(f"title: must be visible text on one line, but is {title!r}")
    return " ".join(title.split())
