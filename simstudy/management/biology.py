"""The biology of one year, as a projection uses it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simstudy.arrays import ByAge, Floats
from simstudy.protocols.estimate import ESTIMATED_BIOLOGY, estimated_biology
from simstudy.stock.extension import recent_mean
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import BIOLOGY, OF_EACH_FLEET, Stock


@dataclass(frozen=True, eq=False, kw_only=True)
class YearBiology:
    """One year's biology. The last three tables are by fleet and age.

    A fish's `landed_weight` allows for discards.
    """

    m: ByAge
    mature_weight: ByAge
    m_before_spawning: ByAge
    f_before_spawning: Floats
    catch_weight: Floats
    landed_weight: Floats

    @cached_property
    def spawning_weight(self) -> ByAge:
        """The SSB that each fish alive at the start of the year gives, if it is not fished."""
        return self.mature_weight * np.exp(-self.m_before_spawning * self.m)


@dataclass(frozen=True, eq=False)
class BiologyTables:
    """A stock's tables by year. Those of its fleets are by year, fleet and age."""

    years: range
    tables: Mapping[str, Floats]
    fbar_ages: slice
    plus_group: bool

    @staticmethod
    def of(stock: Stock, quantities: Mapping[str, Floats]) -> "BiologyTables":
        """Take the stock's tables or a model's estimates of them, by fleet if F is by fleet."""
        pooled = replace(stock, **estimated_biology(stock.natural_mortality, quantities))
        tables = {name: getattr(pooled, name) for name in BIOLOGY}
        for name in OF_EACH_FLEET:
            table = tables[name][:, None]
            if "fleet_f_at_age" in quantities:
                table = np.where(np.isnan(stock.by_fleet(name)), table, stock.by_fleet(name))
            tables[name] = table
        first, last = stock.configuration.fbar_ages
        fbar_ages = overlap(range(first, last + 1), stock.ages)
        return BiologyTables(stock.years, tables, fbar_ages, stock.configuration.plus_group)

    @staticmethod
    def of_year(stock: Stock, year: int, quantities: Mapping[str, Floats]) -> "BiologyTables":
        """Like `of`, for `quantities` that have a row for that year alone."""
        at, own = stock.years.index(year), ESTIMATED_BIOLOGY.values()
        tables = {name: np.zeros(stock.shape) for name in own if name in quantities}
        for name, table in tables.items():
            table[at] = quantities[name]
        return BiologyTables.of(stock, {**quantities, **tables})

    def means(self, last_year: int, count: int) -> dict[str, Floats]:
        stop = self.years.index(last_year) + 1
        return {name: recent_mean(table[:stop], count) for name, table in self.tables.items()}

    def in_year(self, year: int, otherwise: Mapping[str, Floats] | None = None) -> YearBiology:
        """The year's own values where the tables hold them. A value that none gives is 0."""
        rows = dict(otherwise or dict.fromkeys(self.tables, np.zeros(1)))
        if year in self.years:
            own = ((name, table[year - self.years.start]) for name, table in self.tables.items())
            rows = {name: np.where(np.isnan(row), rows[name], row) for name, row in own}
        rows = {name: np.where(np.isnan(row), 0.0, row) for name, row in rows.items()}
        return YearBiology(
            m=rows["natural_mortality"],
            mature_weight=rows["maturity"] * rows["stock_weight"],
            m_before_spawning=rows["m_before_spawning"],
            f_before_spawning=rows["f_before_spawning"],
            catch_weight=rows["catch_weight"],
            landed_weight=rows["landed_fraction"] * rows["landed_weight"],
        )


def f_by_fleet(quantities: Mapping[str, Floats]) -> Floats:
    """F by year, fleet and age, even for a model with a single fleet."""
    by_fleet = quantities.get("fleet_f_at_age")
    return quantities["f_at_age"][:, None] if by_fleet is None else by_fleet
