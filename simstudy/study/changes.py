"""How a study differs from the one that a cube was made for, and which fits it can keep."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from simstudy.errors import InputError
from simstudy.plugins.building import StudyTable, kind_of
from simstudy.store.upgrade.studies import differing_data, with_windows_once
from simstudy.study.defaults import whole
from simstudy.study.design import Cell, Design, Factor, Sides, canonical
from simstudy.study.study import Study

OF_THE_STOCK = ("stock", "config", "file", "object", "closed_years")
_NO_EFFECT_ON_FITS = ("title", "description", "periods", *OF_THE_STOCK)


def kept_cells(
    study: Study, stored: StudyTable, data_hashes: Mapping[str, str]
) -> dict[Cell, Cell]:
    """For each of the study's cells that the `stored` study has too, its position there.

    The faults of the error say what would change a stored fit, or leave it without a place.
    """
    resolved, kind = study.resolved(), study.kind
    if (other := kind_of(stored)).name != kind.name:
        raise InputError(f"it is a {other.name}, but this is a {kind.name}")
    of_design = ("factors", *(side.section for side in kind.sides.values()))
    old, new = (kind.defaults(kind.sides, document).settings() for document in (stored, resolved))
    for key in (*_NO_EFFECT_ON_FITS, *kind.keys_of_reports, *of_design):
        new.pop(key, None)
    changes = [change for key in new for change in _differences(key, old.get(key), new[key])]
    if parts := differing_data(study.stock, data_hashes):
        changes.append(f"the stock's data differ in {', '.join(parts)}")
    sources = {cell: cell for cell in study.design.cells()}
    if any(json.dumps(stored.get(key)) != json.dumps(resolved.get(key)) for key in of_design):
        matching = _Matching(stored, study)
        sources = matching.sources()
        changes += dict.fromkeys(matching.losses())
    if changes:
        raise InputError(*changes)
    return sources


def counterparts(study: Study, stored: StudyTable) -> dict[Cell, Cell]:
    """The study's cell for each `stored` one, which `kept_cells` has shown to exist."""
    matching = _Matching(stored, study)
    by_key = {key: cell for cell, key in reversed(matching.new_keys.items())}
    return {cell: by_key[key] for cell, key in matching.old_keys.items()}


def position_of(label: object, labels: Sequence[object]) -> int | None:
    """Find a label by its text, or else by its value, so that 1 is found among 1.0 and 1.5."""
    texts = [str(known) for known in labels]
    if str(label) in texts:
        return texts.index(str(label))
    values = [_value_of(text) for text in texts]
    return values.index(value) if (value := _value_of(str(label))) in values else None


def _value_of(label: str) -> str:
    with suppress(ValueError, RecursionError):
        return canonical(whole(json.loads(label)))
    return label


def stored_design(resolved: StudyTable, sides: Sides) -> Design:
    tables = {name: resolved[side.section] for name, side in sides.items()} | resolved["factors"]
    return Design({name: Factor(tuple(t), tuple(t.values())) for name, t in tables.items()}, sides)


class _Matching:
    """Matches the cells of two designs that give the same plug-ins the same options."""

    def __init__(self, stored: StudyTable, study: Study) -> None:
        resolved, sides = study.resolved(), study.kind.sides
        self.old, self.new = old, new = stored_design(stored, sides), stored_design(resolved, sides)
        self.defaults = study.kind.defaults(sides, resolved)
        for cell in study.design.cells():
            self.defaults.learn(study.design, cell, study.folder)
        self.sides, self.count = {name: side.section for name, side in sides.items()}, len(sides)
        self.shared = [name for name in old.factors if name in new.factors]
        self.moved = {
            name: [
                position_of(label, new.factors[name].labels) for label in old.factors[name].labels
            ]
            for name in self.shared
        }
        self.old_keys = {cell: self._key(old, cell) for cell in old.cells()}
        self.new_keys = {cell: self._key(new, cell) for cell in new.cells()}

    def _key(self, design: Design, cell: Cell) -> tuple[Any, ...]:
        """Return a cell's tables, then its positions along the shared factors, sides first."""
        stated = ((side, with_windows_once(design.table(side, cell))) for side in self.sides)
        tables = (canonical(self.defaults.left_out(side, table)) for side, table in stated)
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
    elif canonical(whole(old)) != canonical(whole(new)):
        words = ("absent" if value is None else json.dumps(value) for value in (old, new))
        yield "{} was {}, and is now {}".format(place, *words)
