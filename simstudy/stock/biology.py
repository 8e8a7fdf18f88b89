"""A stock's biological tables: which values are measurements, their means, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.arrays import ByYearAge, Floats
from simstudy.errors import InputError, listed
from simstudy.stock.fleet import Fleet, with_fields
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import BIOLOGY, Stock

# A landed fraction is often the ratio of two rounded numbers.
_ROUNDING_OF_FRACTIONS = 0.01
# Landed and caught fish differ in mean weight, but by far less than grams and kilograms do.
_OTHER_UNIT = 30.0


@dataclass(frozen=True, eq=False)
class SourceTable:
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


def refuse_gaps_in_biology(stock: Stock) -> None:
    """Refuse missing biological values, for an estimator that takes the tables as known."""
    for name in sorted(stock.configuration.modelled_tables - {"catch_weight"}):
        if len(rows := np.flatnonzero(np.isnan(getattr(stock, name)).any(axis=1))):
            raise InputError(
                f"{name.replace('_', ' ')} is missing in {listed(rows + stock.years[0], 4)}, and "
                "only the `sam` estimators have a process model for it"
            )


def refuse_impossible_landings(stock: Stock) -> None:
    """Refuse tables from which no landings can follow. Whatever uses landings calls this first.

    Reading does not, because SAM fits such a stock, and real folders hold such tables. A missing
    value is no fault: it leaves the landings unknown.
    """
    if stock.inputs and stock.inputs.undecided:
        raise InputError(*stock.inputs.undecided.values())
    for at, fleet in enumerate(stock.fishing_fleets):
        fraction, weight, caught = (
            stock.by_fleet(name)[:, at]
            for name in ("landed_fraction", "landed_weight", "catch_weight")
        )
        is_comparable = (weight > 0) & (caught > 0) & (fraction > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            is_far = np.abs(np.log(weight / caught)) > np.log(_OTHER_UNIT)
        in_other_unit = (is_far & is_comparable).sum(axis=1) > is_comparable.sum(axis=1) / 2
        checks = (
            (
                "landed_fraction",
                fraction > 1 + _ROUNDING_OF_FRACTIONS,
                "but it must be from 0 to 1; if the table holds landed numbers, divide them by "
                "the catch numbers, and if it holds percentages, by 100",
            ),
            (
                "landed_fraction",
                fraction < -_ROUNDING_OF_FRACTIONS,
                "but it must be from 0 to 1; write NA if it is unknown",
            ),
            ("landed_weight", weight < 0, "which is negative; write NA if it is unknown"),
            (
                "landed_weight",
                is_far & is_comparable & in_other_unit[:, None],
                "which is too far from the catch weight; give both in the same unit",
            ),
        )
        for name, is_faulty, cause in checks:
            for row, column in np.argwhere(is_faulty)[:1]:
                of_fleet = f" of {fleet.name!r}" if stock.catch_fleets else ""
                raise InputError(
                    f"{source_of(stock, name, fleet)}: landings cannot be computed, because the "
                    f"{name.replace('_', ' ')}{of_fleet} in {stock.years[row]} at age "
                    f"{stock.ages[column]} is {stock.by_fleet(name)[row, at, column]:g}, {cause}"
                )


def source_of(stock: Stock, table: str, fleet: Fleet | None = None) -> str:
    if stock.inputs is None:
        return stock.name
    files = stock.inputs.files
    of_fleet = files.get(f"{table} of {fleet.name}") if fleet else None
    return of_fleet or files.get(table) or stock.inputs.source


_WEIGHTS = ("stock_weight", "catch_weight", "landed_weight", "discard_weight")


def measured_weights(weights: Floats) -> Floats:
    """No fish weighs nothing, so a weight of 0 says that none was weighed."""
    return np.where(weights > 0, weights, np.nan)


def measured(stock: Stock) -> Stock:
    """Return the stock with NaN for each placeholder, which must not enter a mean or be resampled.

    Those are the weights of 0, and the landed fraction of a catch of 0.
    """

    def cleared(tables: Mapping[str, Floats], catch: Floats) -> dict[str, Any]:
        weights = {name: measured_weights(tables[name]) for name in _WEIGHTS if name in tables}
        is_empty = (catch == 0) & (catch > 0).any(axis=0)
        fraction = np.where(is_empty, np.nan, tables["landed_fraction"])
        return {**tables, **weights, "landed_fraction": fraction}

    changes = cleared({name: getattr(stock, name) for name in BIOLOGY}, stock.catch_at_age)
    if stock.catch_fleets:
        catches = [fleet.on_axes(stock.years, stock.ages) for fleet in stock.catch_fleets]
        changes["fleet_tables"] = cleared(stock.fleet_tables, np.stack(catches, axis=1))
    return with_fields(stock, **changes)


def recent_mean(table: Floats, count: int) -> Floats:
    """Average the last `count` rows. A cell with no value there takes its latest value, or NaN."""
    recent = table[-count:]
    is_known = ~np.isnan(recent)
    if is_known.all():
        return recent.mean(axis=0)
    back = (~np.isnan(table))[::-1].argmax(axis=0)
    latest = np.take_along_axis(table[::-1], back[None], axis=0)[0]
    known, total = is_known.sum(axis=0), np.where(is_known, recent, 0.0).sum(axis=0)
    return np.where(known > 0, total / np.maximum(known, 1), latest)
