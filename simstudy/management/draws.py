"""One projected year: its biology, draws of the stock, and what any level of F makes of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from simstudy.arrays import Floats, Mask
from simstudy.errors import InputError
from simstudy.management import dynamics
from simstudy.protocols.estimate import ESTIMATED_BIOLOGY, estimated_biology
from simstudy.stock.biology import measured, recent_mean
from simstudy.stock.fleet import with_fields
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import BIOLOGY, OF_EACH_FLEET, Stock


@dataclass(frozen=True, eq=False, kw_only=True)
class YearBiology:
    """One year's biology, by age. The last four tables are by fleet and age.

    A fish's `landed_weight` allows for discards, and is NaN if the landings are unknown. If some
    of the biology is random, every table has a last axis of draws.
    """

    m: Floats
    mature_weight: Floats
    m_before_spawning: Floats
    f_before_spawning: Floats
    catch_weight: Floats
    landed_weight: Floats
    landed_fraction: Floats = field(default_factory=lambda: np.ones((1, 1)))

    @cached_property
    def spawning_weight(self) -> Floats:
        return dynamics.spawning_weight(self.mature_weight, self.m_before_spawning * self.m)

    @cached_property
    def by_draw(self) -> "YearBiology":
        """The same tables, with a last axis that broadcasts against draws."""
        if self.m.ndim > 1:
            return self
        names = self.__dataclass_fields__
        return YearBiology(**{name: getattr(self, name)[..., None] for name in names})


@dataclass(frozen=True, eq=False)
class BiologyTables:
    """A stock's tables by year. Those of its fleets are by year, fleet and age."""

    years: range
    tables: Mapping[str, Floats]
    fbar_ages: slice
    plus_group: bool
    is_caught: Mask
    """By age, whether there is catch in any year."""

    @staticmethod
    def of(stock: Stock, quantities: Mapping[str, Floats]) -> "BiologyTables":
        """Take the stock's tables or a model's estimates of them, by fleet if F is by fleet."""
        stock = measured(
            with_fields(stock, **estimated_biology(stock.natural_mortality, quantities))
        )
        tables = {name: getattr(stock, name) for name in BIOLOGY}
        for name in OF_EACH_FLEET:
            table = tables[name][:, None]
            if "fleet_f_at_age" in quantities:
                table = np.where(np.isnan(stock.by_fleet(name)), table, stock.by_fleet(name))
            tables[name] = table
        is_caught = np.asarray((stock.catch_at_age > 0).any(axis=0))
        if (is_unweighed := is_caught & np.isnan(stock.catch_weight).all(axis=0)).any():
            raise InputError(
                f"{stock.name}: age {stock.ages[is_unweighed.argmax()]} is caught, but has no "
                "catch weight above 0 in any year, so no catch can be projected"
            )
        first, last = stock.configuration.fbar_ages
        fbar_ages = overlap(range(first, last + 1), stock.ages)
        plus_group = stock.configuration.plus_group
        return BiologyTables(stock.years, tables, fbar_ages, plus_group, is_caught)

    @staticmethod
    def of_year(stock: Stock, year: int, quantities: Mapping[str, Floats]) -> "BiologyTables":
        """Like `of`, for `quantities` that have a row for that year alone."""
        at, names = stock.years.index(year), ESTIMATED_BIOLOGY.values()
        tables = {name: np.zeros(stock.shape) for name in names if name in quantities}
        for name, table in tables.items():
            table[at] = quantities[name]
        return BiologyTables.of(stock, {**quantities, **tables})

    def means(self, years: range) -> dict[str, Floats]:
        """Average the `years`. A cell that they leave empty takes the nearest year's value."""
        stop, means = self.years.index(years[-1]) + 1, {}
        for name, table in self.tables.items():
            means[name] = mean = recent_mean(table[:stop], len(years))
            if stop < len(table) and np.isnan(mean).any():
                means[name] = np.where(np.isnan(mean), recent_mean(table[stop:][::-1], 1), mean)
        return means

    def in_year(
        self,
        year: int,
        otherwise: Mapping[str, Floats] | None = None,
        drawn: Mapping[str, Floats] | None = None,
    ) -> YearBiology:
        """Return the year's own values where the tables hold them, and else those of `otherwise`.

        The tables in `drawn` have a last axis of draws, and take the place of both.
        """
        rows = dict(otherwise or dict.fromkeys(self.tables, np.full(1, np.nan)))
        if year in self.years:
            for name, table in self.tables.items():
                row = table[year - self.years.start]
                rows[name] = np.where(np.isnan(row), rows[name], row)
        fraction = rows["landed_fraction"]
        landed = dynamics.landed_weight(fraction, rows["landed_weight"])
        rows = {name: np.where(np.isnan(row), 0.0, row) for name, row in rows.items()}
        rows["landed_weight"] = np.where(np.isnan(landed) & ~self.is_caught, 0.0, landed)
        rows["landed_fraction"] = np.where(np.isnan(fraction) & ~self.is_caught, 1.0, fraction)
        if drawn:
            rows = {name: row[..., None] for name, row in rows.items()} | dict(drawn)
        return YearBiology(
            m=rows["natural_mortality"],
            mature_weight=rows["maturity"] * rows["stock_weight"],
            m_before_spawning=rows["m_before_spawning"],
            f_before_spawning=rows["f_before_spawning"],
            catch_weight=rows["catch_weight"],
            landed_weight=rows["landed_weight"],
            landed_fraction=rows["landed_fraction"],
        )


def f_by_fleet(quantities: Mapping[str, Floats]) -> Floats:
    """F by year, fleet and age, even for a model with a single fleet."""
    by_fleet = quantities.get("fleet_f_at_age")
    return quantities["f_at_age"][:, None] if by_fleet is None else by_fleet


def last_fished(f_at_age: Floats, rows: slice, count: int) -> np.ndarray:
    """The last `count` of the `rows` that have any fishing. A closed year has no selectivity."""
    positions = np.arange(len(f_at_age))[rows]
    return positions[(f_at_age[rows] > 0).any(axis=1)][-count:]


def years_up_to(years: range, last: int | None, option: str) -> range:
    """Cut the `years` at the year `last`. A negative number counts back from their end."""
    if last is None:
        return years
    year = years[-1] + last if last <= 0 else last
    if year not in years:
        raise InputError(
            f"{option} is {last}, which is not within {span(years)}; give a year, or a negative "
            "number to count back from the last"
        )
    return range(years.start, year + 1)


_FIRST_LEVEL, _MOST_SECANTS = 1e-9, 200

Level = float | Floats
"""The multiple of the draws' pattern of F: one for all, or one for each."""


def median(values: Floats) -> float:
    """NumPy's median, at a third of its cost, of values that are all NaN or have none."""
    middle = (len(values) - 1) // 2
    if len(values) % 2:
        return float(np.partition(values, middle)[middle])
    parted = np.partition(values, middle)
    return float(parted[middle] + parted[middle + 1 :].min()) / 2


@dataclass(frozen=True, eq=False)
class Draws:
    """`n` is by age and draw, and the `pattern` of F by fleet, age and draw.

    F is the pattern times a level, so that a year without fishing does not erase the selectivity.
    `scale` is the true over the reported catch, shaped like the pattern, or None if they are equal.
    """

    year: int
    n: Floats
    pattern: Floats
    biology: YearBiology
    fbar_ages: slice
    scale: Floats | None = None

    @cached_property
    def total_pattern(self) -> Floats:
        return self.pattern.sum(axis=0)

    @cached_property
    def pattern_fbar(self) -> Floats:
        return self.total_pattern[self.fbar_ages].mean(axis=0)

    @cached_property
    def median_pattern_fbar(self) -> float:
        return median(self.pattern_fbar)

    @cached_property
    def pattern_full_f(self) -> Floats:
        """The pattern's total F at the age where it is greatest."""
        return self.total_pattern.max(axis=0)

    @cached_property
    def median_landed_fbar(self) -> float:
        """The part of `median_pattern_fbar` that is landed, or NaN if that is unknown."""
        landed = self._weighted(self.biology.by_draw.landed_fraction)
        return median(landed[self.fbar_ages].mean(axis=0))

    @cached_property
    def has_discards(self) -> bool:
        """Whether any fish are discarded, or might be because the landed fraction is unknown."""
        return bool(self._weighted(1 - self.biology.by_draw.landed_fraction).any())

    def level_at(self, fbar: float) -> float:
        """The level of F at which the median Fbar equals `fbar`."""
        return fbar / self.median_pattern_fbar

    def level_at_full_f(self, full_f: float) -> float:
        return full_f / median(self.pattern_full_f)

    def z(self, level: Level) -> Floats:
        return np.maximum(level * self.total_pattern + self.biology.by_draw.m, dynamics.LEAST_Z)

    def _weighted(self, by_fleet: Floats) -> Floats:
        """Add up the fleets' patterns, each times its own table."""
        return np.einsum("fa...,fa...->a...", by_fleet, self.pattern)

    def caught(self, level: Level, weight: Floats) -> Floats:
        """The total of a `weight` that each caught fish has, by fleet, age and draw."""
        weighted_f = level * self._weighted(weight)
        return dynamics.catch_numbers(self.n, weighted_f, self.z(level)).sum(axis=0)

    def catch(self, level: Level, *, landed: bool = False, reported: bool = False) -> Floats:
        """The weight of the true catch, or of the part that is `landed` or `reported`."""
        biology = self.biology.by_draw
        weight = biology.landed_weight if landed else biology.catch_weight
        if reported and self.scale is not None:
            weight = weight / self.scale
        return self.caught(level, weight)

    def ssb(self, level: Level) -> Floats:
        before = level * self._pattern_before_spawning if self.is_fished_before_spawning else 0.0
        return dynamics.ssb(self.n, before, self.biology.by_draw.spawning_weight)

    @cached_property
    def _pattern_before_spawning(self) -> Floats:
        return self._weighted(self.biology.by_draw.f_before_spawning)

    @cached_property
    def is_fished_before_spawning(self) -> bool:
        """Whether this year's F affects this year's SSB."""
        if not self.biology.f_before_spawning.any():
            return False
        return bool((self._pattern_before_spawning * self.biology.by_draw.mature_weight).any())


def next_numbers(n: Floats, z: Floats, plus_group: bool) -> Floats:
    """The survivors, a year older along the first axis, with no recruits."""
    older = dynamics.survivors(n, z, plus_group)
    return np.concatenate([np.zeros_like(older[:1]), older])


def level_where(value: Callable[[float], float], target: float, most: float) -> float | None:
    """The level from 0 to `most` at which a monotone `value` is the target, if there is one."""
    at_zero = value(0.0) - target
    if at_zero == 0:
        return 0.0
    if at_zero * (value(most) - target) > 0:
        return None
    from scipy.optimize import brentq  # Every command would otherwise wait for it.

    return float(brentq(lambda level: value(level) - target, 0.0, most, xtol=1e-300, rtol=1e-12))


def levels_for_catch(draws: Draws, catch: Floats, most: float) -> tuple[Floats, Mask]:
    """Each draw's level of F for its own `catch`, and whether that is out of reach below `most`.

    Catch is concave in F, so secants from below close in on it without overshooting.
    """
    is_capped = draws.catch(most) < catch
    wanted = np.where(is_capped, 0.0, catch)
    level = np.where(wanted > 0, _FIRST_LEVEL, 0.0)
    earlier, earlier_catch = 0 * level, 0 * wanted
    for _ in range(_MOST_SECANTS):
        found = draws.catch(level)
        is_open = (np.abs(found - wanted) > 1e-13 * wanted) & (found != earlier_catch)
        if not is_open.any():
            break
        slopes = np.divide(level - earlier, found - earlier_catch, out=0 * level, where=is_open)
        earlier, earlier_catch, level = level, found, level + slopes * (wanted - found)
    return np.where(is_capped, most, level), is_capped
