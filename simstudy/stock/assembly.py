"""Joining tables from any source into one checked stock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.arrays import ByYearAge, Mask
from simstudy.errors import Faults, InputError
from simstudy.limits import check_limit
from simstudy.stock.stock import BIOLOGY, Fleet, overlap, span

REQUIRED = ("natural_mortality", "maturity", "stock_weight", "catch_weight")
_DEFAULTS = {"f_before_spawning": 0.0, "m_before_spawning": 0.0, "landed_fraction": 1.0}
_PROPORTIONS = ("maturity", "f_before_spawning", "m_before_spawning")
_OF_THE_CATCH = ("catch_weight", "landed_fraction", "landed_weight", "discard_weight")
_UNUSED_BY_FITS = _OF_THE_CATCH[1:]


@dataclass(frozen=True, eq=False)
class Table:
    """Values over their own years and ages, and where they came from."""

    source: str
    years: range
    ages: range
    values: ByYearAge
    header_place: str = ""
    row_places: Sequence[str] = ()

    def over(self, years: range, ages: range) -> ByYearAge:
        values = np.full((len(years), len(ages)), np.nan)
        values[overlap(self.years, years), overlap(self.ages, ages)] = self.values[
            overlap(years, self.years), overlap(ages, self.ages)
        ]
        return values

    def place_of(self, year: int) -> str:
        return self.row_places[year - self.years.start] if self.row_places else self.source


def observed(fleet: Fleet) -> Fleet:
    """The fleet with its negative values, which mark gaps, as NaN."""
    return replace(fleet, values=np.where(fleet.values < 0, np.nan, fleet.values))


def model_axes(fleets: Sequence[Fleet], source: str) -> tuple[range, range]:
    """The years and the ages, from the first to the last of any fleet."""
    years = _hull([fleet.years for fleet in fleets])
    ages = _hull([fleet.ages for fleet in fleets if fleet.ages is not None])
    check_limit("years", len(years), source)
    check_limit("ages", len(ages), source)
    check_limit("surveys", len(fleets) - 1, source)
    if len(fleets[0].years) < 3 or len(ages) < 2:
        raise InputError(f"{source}: an assessment needs at least 3 years of catch and 2 ages")
    empty = [fleet.name for fleet in fleets if not (fleet.values > 0).any()]
    if empty:
        raise InputError(*(f"{source}: {name!r} has no observation above zero" for name in empty))
    return years, ages


def _hull(ranges: Sequence[range]) -> range:
    return range(min(each.start for each in ranges), max(each.stop for each in ranges))


def biology(tables: Mapping[str, Table], catch: Fleet, years: range, ages: range) -> dict[str, Any]:
    """Each biological table over the model's years and ages, with defaults for those absent."""
    assert catch.ages is not None
    faults = Faults()
    result = {}
    for name in BIOLOGY:
        needed = (catch.years, catch.ages) if name in _OF_THE_CATCH else (years, ages)
        table = tables.get(name)
        if table is None and name in _DEFAULTS:
            table = Table(name, *needed, np.full(tuple(map(len, needed)), _DEFAULTS[name]))
        elif table is None and name in _UNUSED_BY_FITS:
            table = tables.get("catch_weight")
        if table is None:
            continue  # The caller has reported a required table that is absent or unreadable.
        with faults.gathering():
            values = _checked(name, table, *needed)
            result[name] = Table(table.source, *needed, values).over(years, ages)
    faults.raise_any()
    return result


def _checked(name: str, table: Table, years: range, ages: range) -> ByYearAge:
    for axis, given, needed in (("years", table.years, years), ("ages", table.ages, ages)):
        if needed.start < given.start or needed.stop > given.stop:
            raise InputError(
                f"{table.header_place or table.source}: it covers {axis} {span(given)}, "
                f"but the catch and surveys need {span(needed)}"
            )
    values = table.over(years, ages)
    if name in _UNUSED_BY_FITS:
        return values

    def fault(cells: Mask, cause: str) -> list[str]:
        rows = np.flatnonzero(cells.any(axis=1))[:5]
        return [
            f"{table.place_of(years[row])}: {name.replace('_', ' ')} in {years[row]} at age "
            f"{ages[cells[row].argmax()]} is {cause}"
            for row in rows
        ]

    faults = fault(np.isnan(values), "missing") + fault(values < 0, "negative")
    if name in _PROPORTIONS:
        faults += fault(values > 1 + 1e-6, "above 1, but it is a proportion")
    if faults:
        raise InputError(*faults)
    return values
