"""A run of years, as options state it."""

from dataclasses import dataclass

import numpy as np

from simstudy.arrays import YearMask
from simstudy.errors import InputError
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock

WINDOW_OPTIONS = ("last_years", "first_year", "last_year", "ended_years_ago")


@dataclass(frozen=True, kw_only=True)
class Window:
    """A run of years in which something applies, such as misreporting or a catch scale.

    A plug-in that derives from it, as a frozen dataclass, gains the four attributes as options.
    `Window(last_years=5)` is the last five years of the catch.

    Attributes:
        last_years: The length of the window in years. It has no effect if `first_year` is given.
        first_year: The first year of the window.
        last_year: The last year of the window.
        ended_years_ago: How many years before the last year of the catch the window ends. It has no
            effect if `last_year` is given.
    """

    last_years: int = 10
    first_year: int | None = None
    last_year: int | None = None
    ended_years_ago: int = 0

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
        why = "first_year sets the start of the window; to set its end, give last_year"
        idle = {} if self.first_year is None else {"last_years": why}
        if self.last_year is not None:
            idle["ended_years_ago"] = "last_year sets the end of the window"
        return idle


def year_mask(chosen: range, years: range) -> YearMask:
    mask = np.zeros(len(years), dtype=bool)
    mask[overlap(chosen, years)] = True
    return mask
