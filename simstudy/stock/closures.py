"""Years without catch: whether the fishery was closed, or its catch is unknown.

`Stock.closed_fleets` reads closures from the data alone, where 0 is no catch and NaN is unknown.
So a user's statement about those years, and SAM's view of them, are each a change to the data.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from simstudy.arrays import Mask, YearMask
from simstudy.errors import InputError, listed, warn
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import in_runs, overlap, span
from simstudy.stock.stock import Stock

ClosedYears = str | int | Iterable[int]
"""Calendar years, or a text such as "1978, 2021-2024", or "none"."""

_RECENT_YEARS = 5
HOW_TO_SAY = "--closed-years, closed_years in a study file, or simstudy.with_closed_years"


def with_closed_years(stock: Stock, years: ClosedYears) -> Stock:
    """Return a copy of the stock that says in which years the fishery was closed.

    In those years, each catch fleet that has no catch was closed. In all other years, the catch of
    such a fleet is unknown, even if the data give it as 0. `fit` follows this statement too.

    Args:
        stock: The stock.
        years: The closed years, as numbers or as a text such as `"1978, 2021-2024"`. With `"none"`
            or an empty list, the catch is unknown in every year that has none.

    Raises:
        InputError: If one of the years has catch in every fleet, or is not a year of the catch.
    """
    chosen = parsed_years(years)
    if outside := [year for year in chosen if year not in stock.catch_years]:
        raise InputError(
            f"closed years: the catch runs from {span(stock.catch_years)}, which does not include "
            f"{listed(outside, 4)}"
        )
    is_chosen = np.isin(stock.years, chosen)
    stated = _with_zero_catch(with_unknown_catch(stock, ~is_chosen), is_chosen)
    if (is_fished := is_chosen & ~stated.closed_fleets.any(axis=1)).any():
        raise InputError(
            f"closed years: the data have catch in {years_text(stock, is_fished)}, so the "
            "fishery was not closed then"
        )
    return replace(stated, closures_are_stated=True)


def parsed_years(years: ClosedYears) -> list[int]:
    if isinstance(years, str) and years.strip().lower() == "none":
        return []
    parts = years if isinstance(years, Iterable) else [years]
    chosen: set[int] = set()
    for part in years.split(",") if isinstance(years, str) else parts:
        found = re.fullmatch(r"\s*(\d{1,4})(?:\.0|\s*[-:]\s*(\d{1,4}))?\s*", str(part))
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise InputError(
                "closed years: expected years such as 1978,2021-2024, or the word none, but "
                f"found {part!r}"
            )
        chosen.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    return sorted(chosen)


def closed_years_key(years: ClosedYears) -> str:
    """Return the years in one spelling, which serves a study file and the command line alike."""
    return ",".join(map(str, parsed_years(years))) or "none"


def with_unknown_catch(stock: Stock, years: YearMask) -> Stock:
    """Return the stock with NaN for the catch of each fleet that has none in one of the `years`."""
    fleets = (_filled(stock, fleet, years, np.nan) for fleet in stock.fleets)
    return stock.with_fleets(list(fleets))


def _with_zero_catch(stock: Stock, years: YearMask) -> Stock:
    by_fleet = zip(stock.fishing_fleets, stock.has_catch_by_fleet.T, strict=True)
    fleets = [_filled(stock, fleet, years & ~has_catch, 0.0) for fleet, has_catch in by_fleet]
    sums = [_filled(stock, summed, years, 0.0) for summed in stock.catch_sums]
    return stock.with_fleets([*fleets, *stock.surveys, *sums])


def _filled(stock: Stock, fleet: Fleet, years: YearMask, value: float) -> Fleet:
    """Return a catch with `value` in those of the `years` in which it has nothing above 0."""
    rows = years[overlap(fleet.years, stock.years)] & ~(fleet.values > 0).any(axis=1)
    if fleet.is_survey or not rows.any():
        return fleet
    return replace(fleet, values=np.where(rows[:, None], value, fleet.values))


def with_closures_of(original: Stock, drawn: Stock) -> Stock:
    """Put the zeros of the `original`'s closures into data that were simulated from its model."""
    if not original.closed_fleets.any():
        return drawn
    fleets = []
    for source, fleet in zip(original.fleets, drawn.fleets, strict=True):
        is_closed = original.closed_rows(source)[:, None]
        fleets.append(replace(fleet, values=np.where(is_closed, source.values, fleet.values)))
    return drawn.with_fleets(fleets)


def as_in_sam(stock: Stock) -> Stock:
    """Return the stock as SAM sees it, in which a catch of 0 is missing and nothing is closed."""
    if not stock.closed_fleets.any():
        return stock
    return with_unknown_catch(stock, np.ones(len(stock.years), dtype=bool))


def closures_text(stock: Stock) -> str:
    """Name the closures, as in "in 2021 to 2024", or return "" if there are none."""
    if not stock.closed_fleets.any():
        return ""
    in_catch_years = np.isin(stock.years, stock.catch_years)[:, None]
    return _places_text(stock, stock.closed_fleets & in_catch_years)


def closure_notes(stock: Stock) -> list[str]:
    """Say how the years without catch are taken, for the statement of what was read."""
    place = closures_text(stock)
    if stock.closures_are_stated:
        if not place:
            return ["As stated, no year was closed, so a year without catch has an unknown catch."]
        return [f"As stated, the fishery was closed {place}. Any other missing catch is unknown."]
    if not place:
        return []
    return [
        f"The catch is 0 at all ages {place}. Advice, simulations and audits take that as a "
        "closure, with an F of 0. If that catch is unknown, write NA or give --closed-years."
    ]


def check_closures(stock: Stock) -> None:
    """Tell the user of years that may or may not be closed, and refuse them if they are recent.

    They are taken as unknown. Advice rests on the last years' F, so there that is no safe guess.
    The very last year is an exception, since it is often added only for the surveys' sake.
    """
    if stock.closures_are_stated or not (is_doubtful := _doubtful(stock)).any():
        return
    is_saved = bool(stock.inputs and stock.inputs.saved_fit)
    place = _places_text(stock, is_doubtful)
    cause = f"{stock.inputs.source if stock.inputs else stock.name}: " + (
        f"there is no catch {place}, and a saved fit stores 0 and NA alike"
        if is_saved
        else f"the catch {place} is 0 at some fished ages and NA at the others"
    )
    is_recent = np.isin(stock.years, stock.catch_years[-_RECENT_YEARS:])
    if (is_doubtful.any(axis=1) & is_recent & ~stock.has_catch_by_fleet.any(axis=1))[:-1].any():
        raise InputError(
            f"{cause}, so the fishery may have been closed or its catch may be unknown; give the "
            f"closed years, or the word none, with {HOW_TO_SAY}"
        )
    warn(f"{cause}. That catch is taken as unknown; if it was closed, say so with {HOW_TO_SAY}")


def _doubtful(stock: Stock) -> Mask:
    """By year and catch fleet, where there is no catch and the data do not say why."""
    is_saved = bool(stock.inputs and stock.inputs.saved_fit)
    columns = []
    for fleet in stock.fishing_fleets:
        has_zero = (fleet.values == 0)[:, (fleet.values > 0).any(axis=0)].any(axis=1)
        columns.append(np.isin(stock.years, np.array(fleet.years)[has_zero | is_saved]))
    could_be_closed = _with_zero_catch(stock, np.any(columns, axis=0)).closed_fleets
    return np.stack(columns, axis=1) & could_be_closed & ~stock.closed_fleets


def _places_text(stock: Stock, by_fleet: Mask) -> str:
    whole = np.asarray(by_fleet.all(axis=1))
    parts = [f"in {years_text(stock, whole)}"] if whole.any() else []
    for fleet, years in zip(stock.fishing_fleets, by_fleet.T & ~whole, strict=True):
        if years.any():
            parts.append(f"for {fleet.name!r} in {years_text(stock, years)}")
    return ", and ".join(parts)


def years_text(stock: Stock, mask: YearMask) -> str:
    return in_runs(np.array(stock.years)[mask].tolist())
