"""The fleets, ages and years that an option names."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Mask, YearMask
from simstudy.errors import InputError, unknown
from simstudy.stock.fleet import FleetNames
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock

ALL_CATCH = "catch"


def named_fleets(stock: Stock, wanted: FleetNames) -> list[int]:
    """Return the positions among all the stock's fleets, or with none `wanted` the surveys'.

    A fleet is given by its name or by SAM's number from 1, and `catch` stands for all the catch.
    """
    fleets = stock.fleets
    names, numbers = [fleet.name for fleet in fleets], range(1, len(fleets) + 1)
    positions: set[int] = set()
    for name in wanted:
        if name in names:
            positions |= {at for at, known in enumerate(names) if known == name}
        elif name == ALL_CATCH:
            positions |= {at for at, fleet in enumerate(fleets) if not fleet.is_survey}
        elif str(name) in map(str, numbers):
            positions.add(int(name) - 1)
        else:
            fault = unknown("fleet", str(name), {*names, ALL_CATCH})
            raise InputError(f"{fault} (or give the fleet's number, from {span(numbers)})")
    return sorted(positions) or [at for at, fleet in enumerate(fleets) if fleet.is_survey]


def named_surveys(stock: Stock, wanted: FleetNames) -> list[int]:
    """Like `named_fleets`, for an option that takes only surveys."""
    positions = named_fleets(stock, wanted)
    for fleet in (stock.fleets[at] for at in positions):
        if not fleet.is_survey:
            raise InputError(f"{fleet.name!r} is a catch, and not a survey")
    return positions


def age_mask(stock: Stock, ages: Collection[int]) -> Mask:
    """For each of the stock's ages, whether it is among `ages`. None stands for all."""
    for age in ages:
        if age not in stock.ages:
            raise InputError(f"ages: the stock has no age {age}; its ages are {span(stock.ages)}")
    return np.array([not ages or age in ages for age in stock.ages])


WINDOW_OPTIONS = ("last_years", "first_year", "last_year", "ended_years_ago")
EXCLUSIVE = (("first_year", "last_years"), ("last_year", "ended_years_ago"))


@dataclass(frozen=True, kw_only=True)
class Window:
    """A run of years in which something applies, such as misreporting or a catch scale.

    A plug-in that derives from it, as a frozen dataclass, gains the four attributes as options.
    `Window(last_years=5)` is the last five years of the catch.

    Attributes:
        last_years: The length of the window in years, unless `first_year` is given in its place.
        first_year: The first year of the window.
        last_year: The last year of the window.
        ended_years_ago: How many years before the last year of the catch the window ends, unless
            `last_year` is given in its place.
    """

    last_years: int = 10
    first_year: int | None = None
    last_year: int | None = None
    ended_years_ago: int = 0

    exclusive_options = EXCLUSIVE

    def years(self, stock: Stock) -> range:
        """Return the window's calendar years, which stay the same in a retrospective peel.

        Args:
            stock: The stock, or a peel of it.

        Raises:
            InputError: If the window is empty, or does not lie within the years of the catch.
        """
        return self._within(stock, *self._allowed_years(stock))

    def lasting_years(self, stock: Stock) -> range:
        """Like `years`, but with no stated end it lasts through any survey after the last catch."""
        years = self._within(stock, "the stock's years", stock.years)
        is_lasting = self.last_year is None and not self.ended_years_ago
        return range(years.start, stock.years.stop) if is_lasting else years

    def _within(self, stock: Stock, words: str, allowed: range) -> range:
        if self.last_years < 1:
            raise InputError(f"last_years is {self.last_years}; it must be at least 1")
        years = self.years_before(stock.catch.years.stop + stock.peeled)
        allowed = range(allowed.start, allowed.stop + stock.peeled)
        if not years or years.start not in allowed or years[-1] not in allowed:
            raise InputError(f"the window {span(years)} is not within {words}, {span(allowed)}")
        return years

    def years_before(self, catch_stop: int) -> range:
        """Return the years, unchecked, for a catch that ends in the year before `catch_stop`."""
        stop = catch_stop - self.ended_years_ago if self.last_year is None else self.last_year + 1
        return range(stop - self.last_years if self.first_year is None else self.first_year, stop)

    def _allowed_years(self, stock: Stock) -> tuple[str, range]:
        return "the catch years", stock.catch.years

    def mask(self, stock: Stock) -> YearMask:
        """Return an array that says, for each of the stock's years, whether it is in the window.

        Args:
            stock: The stock, or a peel of it.
        """
        return year_mask(self.years(stock), stock.years)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        """Return the options that other options leave without effect, each with the reason."""
        return {}


def year_mask(chosen: range, years: range) -> YearMask:
    mask = np.zeros(len(years), dtype=bool)
    mask[overlap(chosen, years)] = True
    return mask
