"""Building a plug-in from its table in a study file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.files.beside import files_beside, study_folder
from simstudy.plugins.options import Built, build, convert, option_types
from simstudy.plugins.registry import Kind, load_class

StudyTable = Mapping[str, Any]


# For each kind of plug-in: the key that names it in its table, and the default.
NAMING: dict[Kind, tuple[str, str]] = {
    "estimator": ("model", "sam"),
    "truth": ("kind", "fresh-process"),
    "pattern": ("pattern", "none"),
    "likelihood": ("likelihood", "lognormal"),
    "metric": ("metric", ""),
    "rule": ("rule", "ices"),
}


def plugin_class(kind: Kind, table: StudyTable, folder: Path) -> type:
    key, default = NAMING[kind]
    name = table.get(key, default)
    return name if isinstance(name, type) else load_class(kind, convert(name, str), folder)


def as_table(kind: Kind, value: Any) -> StudyTable:
    """Return a plug-in's table. One with no options may be given by its name alone."""
    return {NAMING[kind][0]: value} if isinstance(value, str | type) else convert(value, dict)


def with_option(table: StudyTable, key: str, value: Any) -> dict[str, Any]:
    """Set an option. A dot leads into a table, as in `config.corFlag`, and keeps its other keys."""
    name, dot, inner = key.partition(".")
    if not dot:
        return {**table, key: value}
    outer = table.get(name, {})
    if not isinstance(outer, Mapping) or outer.keys() in ({"factor"}, {"levels"}):
        outer = {"file": outer}
    return {**table, name: {**outer, inner: value}}


def build_plugin(kind: Kind, table: StudyTable, folder: Path | None = None) -> Any:
    """Build the plug-in that the table names, with the table's options.

    The default `folder` is that of the plug-in being built, or else the working directory.
    """
    folder = folder or study_folder()
    options = {key: value for key, value in table.items() if key != NAMING[kind][0]}
    with files_beside(folder):
        return build(plugin_class(kind, table, folder), options)


def build_with_shared(
    kind: Kind, table: StudyTable, shared: type[Built], folder: Path
) -> tuple[Any, Built]:
    """Build the plug-in, and the `shared` options that any of its kind takes in its table.

    A plug-in of a user's own keeps any option that it declares.
    """
    declared = option_types(plugin_class(kind, table, folder))
    of_all = option_types(shared).keys() - declared  # type: ignore[arg-type]
    own = {key: value for key, value in table.items() if key not in of_all}
    known = {NAMING[kind][0], *of_all, *declared}
    if misspelt := [unknown("option", key, known) for key in own if key not in known]:
        raise InputError(*misspelt)
    with files_beside(folder):
        options = build(shared, {key: value for key, value in table.items() if key in of_all})
    return build_plugin(kind, own, folder), options
