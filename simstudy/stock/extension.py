"""A stock's data carried on into the future, and the part of them that is known in a given year."""

from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats
from simstudy.stock.fleet import Fleet
from simstudy.stock.stock import YEARLY_TABLES, CatchBounds, Stock

_RECENT_OBSERVATIONS = 5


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


def interval(fleet: Fleet, stock: Stock) -> int | None:
    """The years between the fleet's last two observations, or None if it has ended.

    It has ended if its next observation was due before the last year of the catch.
    """
    observed = np.flatnonzero((fleet.values > 0).any(axis=1))
    if not len(observed):
        return None
    step = int(observed[-1] - observed[-2]) if len(observed) > 1 and fleet.is_survey else 1
    return step if fleet.years[observed[-1]] + step >= stock.catch_years[-1] else None


def extended(stock: Stock, last_year: int, biology_years: int) -> Stock:
    """Extend the stock to `last_year`, with mean biology and a 1 for each future observation."""
    years = range(stock.years.start, last_year + 1)
    past = stock.catch_years.stop - years.start

    def with_means(table: Floats) -> Floats:
        mean = recent_mean(table[:past], biology_years)
        longer = _lengthened(table, len(years), np.nan)
        longer[past:] = np.where(np.isnan(longer[past:]), mean, longer[past:])
        return longer

    tables = {n: with_means(t) for n in YEARLY_TABLES if (t := getattr(stock, n)) is not None}
    longer = replace(
        stock,
        years=years,
        fleet_tables={name: with_means(table) for name, table in stock.fleet_tables.items()},
        catch_bounds={},
        known=None,
        inputs=None,
        **tables,  # type: ignore[arg-type]
    )
    return longer.with_fleets([_continued(each, stock, years.stop) for each in stock.fleets])


def _lengthened(table: Floats, length: int, later: Floats | float) -> Floats:
    longer = np.empty((length, *table.shape[1:]))
    longer[: len(table)], longer[len(table) :] = table, later
    return longer


def _continued(fleet: Fleet, stock: Stock, stop: int) -> Fleet:
    """Extend a fleet at its own interval, with its recent ages, weights and correlations."""
    if (step := interval(fleet, stock)) is None:
        return fleet
    years, observed = range(fleet.years.start, stop), (fleet.values > 0).any(axis=1)
    recent = np.flatnonzero(observed)[-_RECENT_OBSERVATIONS:]
    later = np.arange(fleet.years.stop, stop)
    is_due = ((later - fleet.years[recent[-1]]) % step == 0) & (later >= stock.catch_years.stop)
    cells = np.where(is_due[:, None] & (fleet.values[recent] > 0).any(axis=0), 1.0, np.nan)
    longer = replace(fleet, years=years, values=_lengthened(fleet.values, len(years), cells))
    if fleet.weights is not None:
        weights = cells * recent_mean(fleet.weights[recent], len(recent))
        longer = replace(longer, weights=_lengthened(fleet.weights, len(years), weights))
    if fleet.correlations is not None:
        last = fleet.correlations[recent[-1]]
        longer = replace(longer, correlations=_lengthened(fleet.correlations, len(years), last))
    return longer


def with_bounds_of(history: Stock, longer: Stock) -> Stock:
    """Extend the `history`'s catch bounds, at their last ratio to the reported catch."""

    def carried_on(bound: Floats) -> Floats:
        past = history.catch_years.stop - history.years.start
        ratio = recent_mean((bound / history.counted_catch)[:past], 1)
        return np.concatenate([bound[:past], ratio * longer.counted_catch[past:]])

    own = history.catch_bounds.items()
    bounds = {name: CatchBounds(carried_on(b.lower), carried_on(b.upper)) for name, b in own}
    return replace(longer, catch_bounds=bounds) if bounds else longer


def as_known(longer: Stock, history: Stock, years_on: int) -> Stock:
    """Return the data known `years_on` years after the `history`'s own assessment.

    Each fleet keeps its lag.
    """
    count = len(history.years) + years_on
    fleets = [
        each.peel(max(len(each.years) - len(own.years) - years_on, 0))
        for each, own in zip(longer.fleets, history.fleets, strict=True)
    ]
    return longer.cut(count).with_fleets(fleets)
