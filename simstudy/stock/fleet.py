"""A fleet's observations, and the total and the shares of several catch fleets."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from simstudy.arrays import (
    ByAge,
    ByYear,
    ByYearAge,
    ByYearFleetAge,
    Floats,
    Integers,
    Mask,
    YearMask,
)
from simstudy.errors import InputError, unknown
from simstudy.printing import Printed
from simstudy.stock.configuration import Keys
from simstudy.stock.ranges import hull, overlap


@dataclass(frozen=True, eq=False, kw_only=True)
class Tags(Printed):
    """Tag recaptures, with a row for each release and year of recapture.

    `year` and `age` are those of the release. Of the fish that were `scanned`, `recaptured` bore
    one of the `released` tags; NaN is missing. Each `type`, from 1, has its own parameters.
    """

    year: Floats
    age: Floats
    recapture_year: Floats
    scanned: Floats
    released: Floats
    recaptured: Floats
    type: Floats

    @property
    def type_keys(self) -> Keys:
        return tuple(int(kind) - 1 for kind in np.unique(self.type))

    def only(self, rows: Mask) -> "Tags":
        return Tags(**{column.name: getattr(self, column.name)[rows] for column in fields(self)})

    def peel(self, count: int) -> "Tags":
        """Blank the last `count` years of release. The rows stay, to keep the model's shape."""
        last = self.year[~np.isnan(self.recaptured)].max(initial=0)
        return replace(self, recaptured=np.where(self.year > last - count, np.nan, self.recaptured))


Data = TypeVar("Data")


def with_fields(data: Data, **changes: Any) -> Data:
    """Like `dataclasses.replace` for plain data, whose cost would be a tenth of a simulation's."""
    changed = object.__new__(type(data))
    vars(changed).update(vars(data), **changes)
    return changed


class FleetKind(Enum):
    CATCH_AT_AGE = "catch at age"
    INDEX_AT_AGE = "index at age"
    BIOMASS_INDEX = "biomass index"
    SUMMED_CATCH = "summed catch"


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(Printed):
    """How a fleet is sampled, if it gives a total and an age composition in each year.

    The fleet's values are the numbers at age that have both. The total is their sum times the
    `total_weights`, and its log has the standard deviation `total_sd`. The composition is their
    shares times the `share_weights`, as given with the sum `share_total`. Where `total_sd` is NaN
    the values' level is a stand-in, and where `sample_size` is 0 their composition is.

    Each table runs over the fleet's years, and the weights over all the stock's ages. `blocks`
    number each year's selectivity from 0.
    """

    total_sd: ByYear
    sample_size: ByYear
    total_weights: ByYearAge
    share_weights: ByYearAge
    share_total: ByYear
    timing: ByYear
    blocks: Integers

    def rows(self, kept: slice | Integers) -> "Design":
        return Design(**{name: table[kept] for name, table in vars(self).items()})

    def without_years(self, is_lost: YearMask) -> "Design":
        return replace(
            self,
            total_sd=np.where(is_lost, np.nan, self.total_sd),
            sample_size=np.where(is_lost, 0.0, self.sample_size),
        )


@dataclass(frozen=True, eq=False)
class Fleet(Printed):
    """Catch numbers or a survey index, over the fleet's own years and ages.

    NaN is missing. A biomass index has no `ages` and one column. `timing` is the share of the
    year that has passed when a survey is taken. `weights` are shaped like the values, and
    `correlations` are year by age by age; both are NaN where none is given. A summed catch is the
    `sum_of` the catch fleets at those positions. A fleet with a `design` was observed as totals and
    age compositions.
    """

    name: str
    years: range
    ages: range | None
    values: ByYearAge
    timing: float = 0.0
    weights: ByYearAge | None = None
    correlations: Floats | None = None
    sum_of: tuple[int, ...] = ()
    kind: FleetKind = field(kw_only=True)
    design: Design | None = field(default=None, kw_only=True)

    @staticmethod
    def survey(
        name: str, years: range, ages: range | None, values: ByYearAge, timing: float = 0.0
    ) -> "Fleet":
        kind = FleetKind.BIOMASS_INDEX if ages is None else FleetKind.INDEX_AT_AGE
        return Fleet(name, years, ages, values, timing, kind=kind)

    @property
    def is_catch(self) -> bool:
        return self.kind is FleetKind.CATCH_AT_AGE

    @property
    def is_survey(self) -> bool:
        return self.kind in (FleetKind.INDEX_AT_AGE, FleetKind.BIOMASS_INDEX)

    @property
    def is_zero(self) -> YearMask:
        """For each of its years, whether it is 0 at every age at which it is ever above 0."""
        if not (is_zero := self.values == 0).any():
            return np.zeros(len(self.years), dtype=bool)
        is_ever_seen = (self.values > 0).any(axis=0)
        return is_zero[:, is_ever_seen].all(axis=1) & is_zero.any(axis=1)

    @property
    def has_stand_in_total(self) -> YearMask:
        if self.design is None:
            return np.zeros(len(self.years), dtype=bool)
        return np.isnan(self.design.total_sd) & (self.values > 0).any(axis=1)

    @property
    def has_stand_in(self) -> YearMask:
        """For each of its years, whether its values rest on an unobserved total or composition."""
        if self.design is None or self.ages is None:
            return self.has_stand_in_total
        is_unaged = (self.design.sample_size == 0) & (self.values > 0).any(axis=1)
        return self.has_stand_in_total | is_unaged

    def totals(self, ages: range) -> ByYear:
        """The values' totals under the design, stand-ins included. The `ages` are the stock's."""
        assert self.design
        weights = self.design.total_weights[:, overlap(self.ages, ages)] if self.ages else 1.0
        total = np.nansum(self.values * weights, axis=1)
        return np.where(np.isnan(self.values).all(axis=1), np.nan, total)

    def without_years(self, is_lost: YearMask) -> "Fleet":
        """Return the fleet with nothing observed in those of its years."""
        values = np.where(is_lost[:, None], np.nan, self.values)
        design = self.design and self.design.without_years(is_lost)
        return with_fields(self, values=values, design=design)

    @property
    def has_given_correlation(self) -> YearMask:
        if self.correlations is None:
            return np.zeros(len(self.years), dtype=bool)
        return ~np.isnan(self.correlations[:, 0, 0])

    def over(self, years: range, table: Floats | None = None) -> ByYearAge:
        """The values, or another of the fleet's tables, in `years`; NaN where it has none."""
        table = self.values if table is None else table
        values = np.full((len(years), *table.shape[1:]), np.nan)
        values[overlap(self.years, years)] = table[overlap(years, self.years)]
        return values

    def marked(self, years: range, own_years: YearMask) -> YearMask:
        """A mask of the fleet's own years, over other `years`."""
        return np.isin(years, np.array(self.years)[own_years])

    def on_axes(self, years: range, ages: range) -> ByYearAge:
        """The values over wider `years` and `ages`; NaN where the fleet has none."""
        assert self.ages is not None
        values = np.full((len(years), len(ages)), np.nan)
        values[:, overlap(self.ages, ages)] = self.over(years)
        return values

    def own_cells(self, table: ByYearAge, years: range, ages: range) -> ByYearAge:
        """The fleet's part of a table over wider `years` and `ages`."""
        assert self.ages is not None
        return table[overlap(self.years, years), overlap(self.ages, ages)]

    def with_values(self, values: ByYearAge) -> "Fleet":
        return with_fields(self, values=values)

    def peel(self, count: int) -> "Fleet":
        return self._with_rows(slice(max(len(self.years) - count, 0)))

    def from_year(self, year: int) -> "Fleet":
        return self._with_rows(slice(max(year - self.years.start, 0), None))

    def _with_rows(self, kept: slice) -> "Fleet":
        return with_fields(
            self,
            years=self.years[kept],
            values=self.values[kept],
            weights=None if self.weights is None else self.weights[kept],
            correlations=None if self.correlations is None else self.correlations[kept],
            design=self.design and self.design.rows(kept),
        )


FleetNames = tuple[int | str, ...]
"""Catch fleets as an option gives them: by name, or by SAM's number from 1. None stands for all."""


def fleet_positions(fleets: Sequence[Fleet], wanted: FleetNames) -> list[int]:
    names, positions = [fleet.name for fleet in fleets], set()
    for name in wanted:
        if name in names:
            positions.add(names.index(str(name)))
        elif str(name) in map(str, range(1, len(names) + 1)):
            positions.add(int(name) - 1)
        else:
            numbers = f"a number from 1 to {len(names)}" if len(names) > 1 else "the number 1"
            raise InputError(f"{unknown('catch fleet', str(name), names)} (or give {numbers})")
    return sorted(positions or range(len(names)))


def total_catch(
    fleets: Sequence[Fleet], sums: Sequence[Fleet], chosen: Collection[int] | None = None
) -> Fleet:
    """Add up the catch of the `chosen` fleets, or of all.

    In the years that a summed catch covers, it takes the place of its fleets.
    """
    years = hull([fleet.years for fleet in (*fleets, *sums)])
    ages = hull([fleet.ages for fleet in (*fleets, *sums) if fleet.ages])
    chosen = range(len(fleets)) if chosen is None else chosen
    is_counted, parts = np.zeros((len(years), len(fleets)), dtype=bool), []
    for summed in (fleet for fleet in sums if set(fleet.sum_of) <= set(chosen)):
        values, members = summed.on_axes(years, ages), list(summed.sum_of)
        is_new = np.asarray((values > 0).any(axis=1) & ~is_counted[:, members].any(axis=1))
        is_counted[:, members] |= is_new[:, None]
        parts.append(np.where(is_new[:, None], values, np.nan))
    for at in chosen:
        parts.append(np.where(is_counted[:, [at]], np.nan, fleets[at].on_axes(years, ages)))
    values = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
    return Fleet("catch", years, ages, values, kind=FleetKind.CATCH_AT_AGE)


def reported_shares(fleets: Sequence[Fleet], years: range, ages: range) -> ByYearFleetAge:
    """Return each fleet's share of the reported catch in numbers.

    Where no fleet reported any, the shares are those of the other years at that age.
    """
    numbers = np.nan_to_num(np.stack([fleet.on_axes(years, ages) for fleet in fleets], axis=1))
    usual = _shares(numbers.sum(axis=0), 1 / len(fleets))
    return _shares(numbers, usual)


def _shares(numbers: Floats, otherwise: ByAge | float) -> Floats:
    total = numbers.sum(axis=-2, keepdims=True)
    return np.where(total > 0, numbers / np.where(total > 0, total, 1), otherwise)


def pooled(tables: Mapping[str, ByYearFleetAge], shares: ByYearFleetAge) -> dict[str, Any]:
    """Each table's mean over the fleets that have a value, weighted by their shares."""
    means = {}
    for name, table in tables.items():
        weights = np.where(np.isnan(table), 0.0, shares + 1e-300)
        with np.errstate(invalid="ignore"):
            means[name] = (weights * np.nan_to_num(table)).sum(axis=1) / weights.sum(axis=1)
    return means


def scaled_sum(
    fleet: Fleet, factors: ByYearFleetAge, shares: ByYearFleetAge, years: range, ages: range
) -> Fleet:
    """Return the summed catch `fleet` with each member's catch multiplied by its factor."""
    in_sum = _shares(shares[:, list(fleet.sum_of)], 1 / len(fleet.sum_of))
    factor = (in_sum * factors[:, list(fleet.sum_of)]).sum(axis=1)
    return replace(fleet, values=fleet.values * fleet.own_cells(factor, years, ages))
