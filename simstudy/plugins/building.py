"""Building a plug-in from its table in a study file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.plugins.options import Built, build, build_from, convert, option_types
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

_study_folder: ContextVar[Path | None] = ContextVar("study folder", default=None)


@contextmanager
def files_beside(folder: Path) -> Iterator[None]:
    """Within the block, look in `folder` for any plug-in that another's options name."""
    token = _study_folder.set(folder)
    try:
        yield
    finally:
        _study_folder.reset(token)


def plugin_class(kind: Kind, table: StudyTable, folder: Path) -> type:
    key, default = NAMING[kind]
    name = table.get(key, default)
    return name if isinstance(name, type) else load_class(kind, convert(name, str), folder)


def as_table(kind: Kind, value: Any) -> StudyTable:
    """Return a plug-in's table. One with no options may be given by its name alone."""
    return {NAMING[kind][0]: value} if isinstance(value, str | type) else convert(value, dict)


def build_plugin(kind: Kind, table: StudyTable, folder: Path | None = None) -> Any:
    """Build the plug-in that the table names, with the table's options.

    The default `folder` is that of the plug-in being built, or else the working directory.
    """
    folder = folder or _study_folder.get() or Path()
    options = {key: value for key, value in table.items() if key != NAMING[kind][0]}
    with files_beside(folder):
        return build(plugin_class(kind, table, folder), options)


def build_with_shared(
    kind: Kind, table: StudyTable, shared: type[Built], folder: Path
) -> tuple[Any, Built]:
    """Build the plug-in, and the `shared` options that any of its kind takes in its table."""
    of_all = option_types(shared)  # type: ignore[arg-type]
    own = {key: value for key, value in table.items() if key not in of_all}
    known = {NAMING[kind][0], *of_all, *option_types(plugin_class(kind, table, folder))}
    if misspelt := [unknown("option", key, known) for key in own if key not in known]:
        raise InputError(*misspelt)
    options = build_from(shared, table)
    return build_plugin(kind, own, folder), options
