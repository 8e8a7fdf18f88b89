"""A study's tables without the options that are at their defaults.

Studies are compared in this form, so that stating a default changes nothing.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

from simstudy.errors import InputError
from simstudy.options import as_plain, convert, option_defaults, option_types, reads_option
from simstudy.plugins.building import (
    NAMING,
    Kind,
    StudyTable,
    as_table,
    only_registered,
    plugin_class,
    registered,
)
from simstudy.plugins.operating_model import LABELLED_PARTS, Culprits
from simstudy.study.design import Cell, Design, Sides, canonical


def whole(value: Any) -> Any:
    """Convert each whole number in the value to an integer."""
    if isinstance(value, Mapping):
        return {key: whole(part) for key, part in value.items()}
    if isinstance(value, list):
        return [whole(part) for part in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


class Defaults:
    """Leaves the defaults out of a `resolved` study. A kind of study may know of further ones.

    A cube is data, so the only plug-ins loaded are installed ones, and those that it has learnt.
    """

    def __init__(self, sides: Sides, resolved: StudyTable) -> None:
        self.sides, self.resolved = sides, resolved
        self._classes: dict[tuple[Kind, str], type] = {}

    def settings(self) -> dict[str, Any]:
        """The study, with no default among the settings of its kind."""
        return dict(self.resolved)

    def settings_in_full(self) -> dict[str, Any]:
        """The study, with every default among the settings of its kind."""
        return dict(self.resolved)

    def learn(self, design: Design, cell: Cell, folder: Path) -> None:
        """Load the plug-ins that a cell of the user's own study names."""
        model = design.table("operating_model", cell)
        truth = as_table("truth", model.get("truth", {}))
        tables: list[tuple[Kind, StudyTable]] = [
            ("truth", truth),
            ("pattern", as_table("pattern", model.get("misreporting", {}))),
            *((s.plugin, design.table(name, cell)) for name, s in self.sides.items() if s.plugin),
        ]
        if "options" in truth and "model" in truth:
            tables.append(("estimator", truth))
        for kind, table in tables:
            if (key := (kind, canonical(table.get(*NAMING[kind])))) not in self._classes:
                # A truth of a user's own may mean something else by `model`.
                with suppress(InputError):
                    self._classes[key] = plugin_class(kind, table, folder)

    def _class(self, kind: Kind, table: StudyTable) -> type | None:
        name = table.get(*NAMING[kind])
        if isinstance(name, str) and name in registered(kind):
            return registered(kind)[name].load()
        return self._classes.get((kind, canonical(name)))

    def left_out(self, side: str, table: StudyTable) -> StudyTable:
        if plugin := self.sides[side].plugin:
            return self._of_plugin(plugin, table, self.sides[side].shared)
        if side != "operating_model":
            return whole(table)
        parts = {
            "truth": self._of_truth(table.get("truth", {})),
            "misreporting": self._of_plugin("pattern", table.get("misreporting", {}), Culprits),
        }
        for key, cls in LABELLED_PARTS.items():
            given = table.get(key, {}).items()
            parts[key] = {label: self._of_table(part, cls) for label, part in given if part}
        return {**table, **parts}

    def _of_truth(self, value: Any) -> StudyTable:
        table = dict(as_table("truth", value))
        if (cls := self._class("truth", table)) and isinstance(table.get("options"), Mapping):
            model = table.get("model", option_defaults(cls).get("model"))
            if estimator := self._class("estimator", {"model": model}):
                table["options"] = without_defaults(table["options"], estimator)
        return self._of_plugin("truth", table)

    def _of_plugin(self, kind: Kind, value: Any, shared: type | None = None) -> StudyTable:
        table, (key, default) = dict(as_table(kind, value)), NAMING[kind]
        classes = [cls for cls in (self._class(kind, table), shared) if cls]
        if table.get(key) == default:
            del table[key]
        return self._of_table(table, *classes)

    def _of_table(self, table: StudyTable, *classes: type) -> StudyTable:
        return without_defaults(table, *classes)


def without_defaults(table: StudyTable, *classes: type) -> dict[str, Any]:
    """Leave out the options that are at the default of the first class that has them."""
    kept = {}
    for key, value in table.items():
        if cls := next((cls for cls in classes if key in option_types(cls)), None):
            annotation, defaults = option_types(cls)[key], option_defaults(cls)
            if is_dataclass(annotation) and not reads_option(annotation):
                value = without_defaults(value, annotation) if isinstance(value, Mapping) else value  # type: ignore[arg-type]
            if key in defaults and _is_default(value, defaults[key], annotation):
                continue
        kept[key] = whole(value)
    return kept


def _is_default(value: Any, default: Any, annotation: Any) -> bool:
    if whole(as_plain(value)) == whole(as_plain(default)):
        return True
    # Another spelling may give the same, as a likelihood's table and its name alone do.
    with suppress(InputError), only_registered("it is not a default"):
        return is_dataclass(default) and bool(convert(value, annotation) == default)
    return False
