"""A study's tables without the options that are at their defaults.

Studies are compared in this form, so that stating a default changes nothing.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any

from simstudy.closed_loop.procedure import LoopSettings, Procedure
from simstudy.errors import InputError
from simstudy.management.projection import ForecastSettings
from simstudy.plugins.building import (
    NAMING,
    Kind,
    StudyTable,
    as_table,
    only_registered,
    plugin_class,
    registered,
)
from simstudy.plugins.operating_model import LABELLED_PARTS
from simstudy.plugins.options import as_plain, convert, option_defaults, option_types
from simstudy.stock.window import WINDOW_OPTIONS
from simstudy.study.design import SHARED_OPTIONS, canonical
from simstudy.study.study import Study


def whole(value: Any) -> Any:
    """Convert each whole number in the value to an integer."""
    if isinstance(value, Mapping):
        return {key: whole(part) for key, part in value.items()}
    if isinstance(value, list):
        return [whole(part) for part in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def loop_without_defaults(table: StudyTable) -> StudyTable:
    """The table `[closed_loop]`, with only what differs from an empty one."""
    forecast = _without(table.get("forecast", {}), ForecastSettings)
    return _without({**table, "forecast": forecast}, LoopSettings)


class Defaults:
    """Leaves the defaults out of the tables of a resolved study, whose `loop` may be given.

    A cube is data, so the only plug-ins loaded are installed ones, and those that `study` names.
    """

    def __init__(self, loop: StudyTable | None, study: Study | None = None) -> None:
        self._loop, self._study = loop, study
        self._classes: dict[tuple[Kind, str], type] = {}
        for cell in study.design.cells() if study else ():
            self._learn(cell)

    def _learn(self, cell: tuple[int, ...]) -> None:
        assert self._study
        design, folder = self._study.design, self._study.folder
        model = design.table("operating_model", cell)
        truth = as_table("truth", model.get("truth", {}))
        tables: list[tuple[Kind, StudyTable]] = [
            ("estimator", design.table("estimator", cell)),
            ("truth", truth),
            ("pattern", as_table("pattern", model.get("misreporting", {}))),
        ]
        if self._study.loop:
            tables.append(("rule", design.table("management", cell)))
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
        if side == "estimator":
            return self._of_plugin("estimator", table)
        if side == "management":
            return self._of_plugin("rule", {**table, "forecast": self._own_forecast(table)})
        parts = {
            "truth": self._of_truth(table.get("truth", {})),
            "misreporting": self._of_plugin("pattern", table.get("misreporting", {})),
        }
        for key, cls in LABELLED_PARTS.items():
            given = table.get(key, {}).items()
            parts[key] = {label: self._of_table(own, cls) for label, own in given if own}
        return {**table, **parts}

    def _of_truth(self, value: Any) -> StudyTable:
        table = dict(as_table("truth", value))
        if (cls := self._class("truth", table)) and isinstance(table.get("options"), Mapping):
            model = table.get("model", option_defaults(cls).get("model"))
            if estimator := self._class("estimator", {"model": model}):
                table["options"] = _without(table["options"], estimator)
        return self._of_plugin("truth", table)

    def _of_plugin(self, kind: Kind, value: Any) -> StudyTable:
        table, (key, default) = dict(as_table(kind, value)), NAMING[kind]
        classes = [cls for cls in (self._class(kind, table), SHARED_OPTIONS.get(kind)) if cls]
        if table.get(key) == default:
            del table[key]
        return self._of_table(table, *classes)

    def _of_table(self, table: StudyTable, *classes: type) -> StudyTable:
        # In a closed loop, a window whose years are not stated begins with the managed years.
        window = table.keys() & {*WINDOW_OPTIONS} if self._loop is not None else ()
        return {**_without(table, *classes), **{key: whole(table[key]) for key in window}}

    def _own_forecast(self, table: StudyTable) -> StudyTable:
        """A procedure's forecast takes its defaults from `[closed_loop]`."""
        own, shared = dict(table.get("forecast", {})), (self._loop or {}).get("forecast", {})

        def settings(options: StudyTable) -> ForecastSettings:
            procedure = Procedure.of({"forecast": options})
            return procedure.forecast_settings(LoopSettings(forecast=shared))

        with suppress(InputError):
            for key in list(own) if "factor" not in own else ():
                if settings(rest := {k: v for k, v in own.items() if k != key}) == settings(own):
                    own = rest
        return own


def _without(table: StudyTable, *classes: type) -> dict[str, Any]:
    """Leave out the options that are at the default of the first class that has them."""
    kept = {}
    for key, value in table.items():
        if cls := next((cls for cls in classes if key in option_types(cls)), None):
            annotation, defaults = option_types(cls)[key], option_defaults(cls)
            if is_dataclass(annotation) and not hasattr(annotation, "from_option"):
                value = _without(value, annotation) if isinstance(value, Mapping) else value  # type: ignore[arg-type]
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
