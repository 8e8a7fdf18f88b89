"""How a study differs from the one that a cube was made for, and which fits it can keep."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from simstudy.errors import InputError
from simstudy.management.procedure import Practice
from simstudy.plugins.assessment import Assumptions
from simstudy.plugins.building import NAMING, StudyTable, as_table, plugin_class
from simstudy.plugins.operating_model import BoundsOnTruth
from simstudy.plugins.options import as_plain, option_defaults
from simstudy.plugins.registry import Kind
from simstudy.study.design import LOOP_SIDES, Cell, Design, Factor, canonical, sides_of
from simstudy.study.study import Study

OF_THE_STOCK = ("stock", "config", "file", "object")
DESIGN_KEYS = (*LOOP_SIDES.values(), "factors")
_NO_EFFECT_ON_FITS = ("title", "description", "verdict", "periods", "metrics", *OF_THE_STOCK)


def kept_cells(
    study: Study, stored: StudyTable, data_hashes: Mapping[str, str]
) -> dict[Cell, Cell]:
    """For each of the study's cells that the `stored` study has too, its position there.

    The faults of the error say what would change a stored fit, or leave it without a place.
    """
    resolved = study.resolved()
    if sides_of(stored) != sides_of(resolved):
        raise InputError("only one of the two studies has [management.NAME] tables")
    changes = [
        change
        for key in resolved
        if key not in (*_NO_EFFECT_ON_FITS, *DESIGN_KEYS)
        for change in _differences(key, stored.get(key), resolved[key])
    ]
    digests = study.stock.digests().items()
    if parts := [name for name, each in digests if data_hashes.get(name, each) != each]:
        changes.append(f"the stock's data differ in {', '.join(parts)}")
    sources = {cell: cell for cell in study.design.cells()}
    if any(json.dumps(stored.get(key)) != json.dumps(resolved.get(key)) for key in DESIGN_KEYS):
        matching = _Matching(_design_of(stored), _design_of(resolved), _Defaults(study))
        sources = matching.sources()
        changes += dict.fromkeys(matching.losses())
    if changes:
        raise InputError(*changes)
    return sources


def counterparts(study: Study, stored: StudyTable) -> dict[Cell, Cell]:
    """The study's cell for each `stored` one, which `kept_cells` has shown to exist."""
    matching = _Matching(_design_of(stored), _design_of(study.resolved()), _Defaults(study))
    by_key = {key: cell for cell, key in reversed(matching.new_keys.items())}
    return {cell: by_key[key] for cell, key in matching.old_keys.items()}


def position_of(label: object, labels: Sequence[object]) -> int | None:
    """Find a label by its text, or else by its value, so that 1 is found among 1.0 and 1.5."""
    texts = [str(each) for each in labels]
    if str(label) in texts:
        return texts.index(str(label))
    values = [_value_of(text) for text in texts]
    return values.index(value) if (value := _value_of(str(label))) in values else None


def _value_of(label: str) -> str:
    with suppress(ValueError, RecursionError):
        return canonical(_whole(json.loads(label)))
    return label


def _whole(value: Any) -> Any:
    """Convert each whole number in the value to an integer."""
    if isinstance(value, Mapping):
        return {key: _whole(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_whole(each) for each in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _design_of(resolved: StudyTable) -> Design:
    sides = sides_of(resolved)
    tables = {side: resolved[section] for side, section in sides.items()} | resolved["factors"]
    return Design({name: Factor(tuple(t), tuple(t.values())) for name, t in tables.items()}, sides)


class _Defaults:
    """Leaves out the options that are at their defaults, so that stating one changes nothing.

    A cube is data, so only the plug-ins that the study itself names are loaded.
    """

    def __init__(self, study: Study) -> None:
        self._of: dict[tuple[Kind, str], dict[str, Any]] = {}
        for cell in study.design.cells():
            model = study.design.table("operating_model", cell)
            tables: dict[Kind, StudyTable] = {
                "estimator": study.design.table("estimator", cell),
                "truth": as_table("truth", model.get("truth", {})),
                "pattern": as_table("pattern", model.get("misreporting", {})),
            }
            if study.loop:
                tables["rule"] = study.design.table("management", cell)
            for kind, table in tables.items():
                if (key := self._key(kind, table)) not in self._of:
                    self._of[key] = option_defaults(plugin_class(kind, table, study.folder))

    @staticmethod
    def _key(kind: Kind, table: StudyTable) -> tuple[Kind, str]:
        return kind, canonical(table.get(*NAMING[kind]))

    def left_out(self, side: str, table: StudyTable) -> StudyTable:
        if side == "estimator":
            return _without(self._of_plugin("estimator", table), option_defaults(Assumptions))
        if side == "management":
            return _without(self._of_plugin("rule", table), option_defaults(Practice))
        bounds = table.get("bounds", {}).items()
        return {
            "truth": self._of_plugin("truth", table.get("truth", {})),
            "misreporting": self._of_plugin("pattern", table.get("misreporting", {})),
            "bounds": {n: _without(each, option_defaults(BoundsOnTruth)) for n, each in bounds},
        }

    def _of_plugin(self, kind: Kind, value: Any) -> StudyTable:
        table = as_table(kind, value)
        defaults = self._of.get(self._key(kind, table), {})
        return _without(table, defaults | dict([NAMING[kind]]))


def _without(table: StudyTable, defaults: StudyTable) -> StudyTable:
    def is_default(key: str) -> bool:
        return key in defaults and _whole(as_plain(defaults[key])) == _whole(table[key])

    return {key: _whole(value) for key, value in table.items() if not is_default(key)}


class _Matching:
    """Matches the cells of two designs that give the same plug-ins the same options."""

    def __init__(self, old: Design, new: Design, defaults: _Defaults) -> None:
        self.old, self.new, self.defaults = old, new, defaults
        self.sides, self.count = new.sides, len(new.sides)
        self.shared = [name for name in old.factors if name in new.factors]
        self.moved = {
            name: [position_of(each, new.factors[name].labels) for each in old.factors[name].labels]
            for name in self.shared
        }
        self.old_keys = {cell: self._key(old, cell) for cell in old.cells()}
        self.new_keys = {cell: self._key(new, cell) for cell in new.cells()}

    def _key(self, design: Design, cell: Cell) -> tuple[Any, ...]:
        """Return a cell's tables, then its positions along the shared factors, sides first."""
        tables = (canonical(self.defaults.left_out(s, design.table(s, cell))) for s in self.sides)
        at = dict(zip(design.factors, cell, strict=True))
        places = (self.moved[n][at[n]] if design is self.old else at[n] for n in self.shared)
        return (*tables, *places)

    def sources(self) -> dict[Cell, Cell]:
        """Return the old cell whose fits each new cell keeps.

        A new level of a factor that a cell does not use has the fits of an old level.
        """
        exact = {key: cell for cell, key in reversed(self.old_keys.items())}
        alike = {key[: 2 * self.count]: cell for cell, key in reversed(self.old_keys.items())}
        return {
            cell: exact.get(key, alike[key[: 2 * self.count]])
            for cell, key in self.new_keys.items()
            if key[: 2 * self.count] in alike
        }

    def losses(self) -> Iterator[str]:
        for name, places in self.moved.items():
            for label, place in zip(self.old.factors[name].labels, places, strict=True):
                if place is None:
                    section = self.sides.get(name, f"factors.{name}")
                    yield f"{section}.{label} is in the cube, but no longer in the study"
        kept = set(self.new_keys.values())
        nearest = {key[self.count :]: cell for cell, key in reversed(self.new_keys.items())}
        for cell, key in self.old_keys.items():
            if key not in kept and None not in key:
                yield from self._differences(cell, nearest[key[self.count :]])

    def _differences(self, old: Cell, new: Cell) -> Iterator[str]:
        for at, (side, section) in enumerate(self.sides.items()):
            if self.old_keys[old][at] != self.new_keys[new][at]:
                place = f"{section}.{self.old.factors[side].labels[old[at]]}"
                yield from _differences(place, self.old.table(side, old), self.new.table(side, new))


def _differences(place: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _differences(f"{place}.{key}", old.get(key), new.get(key))
    elif canonical(_whole(old)) != canonical(_whole(new)):
        words = ("absent" if each is None else json.dumps(each) for each in (old, new))
        yield "{} was {}, and is now {}".format(place, *words)
