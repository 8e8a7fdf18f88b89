"""A stock without some surveys, or without what has been emptied, as SAM's `reduce` leaves it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from simstudy.errors import InputError
from simstudy.stock.configuration import NO_KEY, Configuration, FleetConfiguration, Keys
from simstudy.stock.constraints import (
    FLEET_PARAMETERS,
    TAG_PARAMETERS,
    pair_keys,
    parameter_keys,
    renumbered_constraints,
)
from simstudy.stock.fleet import Fleet, Tags
from simstudy.stock.ranges import hull, overlap
from simstudy.stock.stock import Stock


def pruned(stock: Stock) -> Stock:
    """Drop empty surveys and tags, and the keys of years that have no data."""
    stock = _with_counted_tags(stock)
    empty = [at for at, f in enumerate(stock.fleets) if not (f.is_catch or (f.values > 0).any())]
    return _spanned_by_fleets(without_fleets(stock, empty))


def without_fleets(stock: Stock, dropped: Collection[int]) -> Stock:
    """Drop the fleets at those positions, and the keys of years that have no data.

    The other keys are renumbered, as SAM's `leaveout` does. The stock keeps its years.
    """
    settings, fleets = stock.configuration, stock.fleets
    kept = [at for at in range(len(fleets)) if at not in dropped]
    if not any(fleets[at].is_survey for at in kept):
        raise InputError(f"{stock.name}: no survey has an observation left")
    reported = _reported_years(stock.catch)
    scales = zip(settings.scaled_years, settings.scale_keys, strict=True)
    scale_rows = {year: keys for year, keys in scales if year in reported}
    smaller = replace(
        settings,
        fleets=tuple(_in_years(settings.fleets[at], _reported_years(fleets[at])) for at in kept),
        scaled_years=tuple(scale_rows),
        scale_keys=tuple(scale_rows.values()),
    )
    if smaller == settings:
        return stock
    pairs = pair_keys(stock.ages, settings, fleets)
    stock = stock.with_fleets([fleets[at] for at in kept])
    keys = parameter_keys(stock.ages, smaller, stock.fleets)
    keys["sigmaObsParUS"] = tuple(key for at in kept for key in pairs[at])
    return replace(stock, configuration=_renumbered(smaller, keys))


def within_fleets_years(stock: Stock) -> Stock:
    """Drop any first and last years that no fleet reaches, with the tags released in them."""
    years = stock.years[overlap(hull([f.years for f in stock.fleets if f.years]), stock.years)]
    if years == stock.years:
        return stock
    if stock.tags:
        is_within = np.isin(stock.tags.year, years)
        stock = with_tags(stock, stock.tags.only(is_within) if is_within.any() else None)
    return stock.cut(years)


def with_tags(stock: Stock, tags: Tags | None) -> Stock:
    """Return the stock with these tags, or none, and the parameters that their types need."""
    settings, keys = stock.configuration, tags.type_keys if tags else ()
    constraints = tuple(
        constraint
        for constraint in settings.constraints
        if constraint.parameter not in TAG_PARAMETERS
        or {constraint.key, constraint.same_as} <= {None, *keys}
    )
    return replace(
        stock, tags=tags, configuration=replace(settings, tag_keys=keys, constraints=constraints)
    )


def _with_counted_tags(stock: Stock) -> Stock:
    if stock.tags is None:
        return stock
    is_counted = ~np.isnan(stock.tags.recaptured)
    return with_tags(stock, stock.tags.only(is_counted) if is_counted.any() else None)


def _reported_years(fleet: Fleet) -> list[int]:
    return [fleet.years[at] for at in np.flatnonzero(~np.isnan(fleet.values).all(axis=1))]


def _in_years(settings: FleetConfiguration, years: Sequence[int]) -> FleetConfiguration:
    return replace(
        settings, extra_sd_keys=tuple(r for r in settings.extra_sd_keys if r[0] in years)
    )


def _renumbered(settings: Configuration, keys: dict[str, Keys]) -> Configuration:
    """Renumber each parameter's keys from 0 without a gap, as SAM needs them."""
    moved = (*FLEET_PARAMETERS, "logScale", "sigmaObsParUS", "logXtraSd")
    new = {
        name: {key: at if name in moved else key for at, key in enumerate(used)}
        for name, used in keys.items()
    }

    def row(name: str, old: Keys) -> Keys:
        return tuple(new[name].get(key, NO_KEY) for key in old)

    fleets = tuple(
        replace(f, extra_sd_keys=tuple((*r[:2], *row("logXtraSd", r[2:])) for r in f.extra_sd_keys))
        for f in settings.fleets
    )
    for name, setting in FLEET_PARAMETERS.items():
        fleets = tuple(replace(f, **{setting: row(name, getattr(f, setting))}) for f in fleets)  # type: ignore[arg-type]
    return replace(
        settings,
        fleets=fleets,
        scale_keys=tuple(row("logScale", of_year) for of_year in settings.scale_keys),
        constraints=renumbered_constraints(settings.constraints, new),
    )


def _spanned_by_fleets(stock: Stock) -> Stock:
    """Widen the catch to all the stock's ages, if no fleet has the youngest or the oldest.

    The files state no years or ages but those of the fleets.
    """
    ages = {age for fleet in stock.fleets for age in fleet.ages or ()}
    if stock.ages[0] in ages and stock.ages[-1] in ages:
        return stock
    catch, settings = stock.fleets[0], stock.configuration.fleets[0]
    columns = overlap(catch.ages or stock.ages, stock.ages)
    margins = columns.start, len(stock.ages) - columns.stop

    def widened(table: np.ndarray | None) -> np.ndarray | None:
        if table is None:
            return None
        return np.pad(table, [(0, 0), *[margins] * (table.ndim - 1)], constant_values=np.nan)

    for setting in FLEET_PARAMETERS.values():
        keys = (*[NO_KEY] * margins[0], *getattr(settings, setting), *[NO_KEY] * margins[1])
        settings = replace(settings, **{setting: keys})  # type: ignore[arg-type]
    tables = {name: widened(getattr(catch, name)) for name in ("values", "weights", "correlations")}
    fleets = (settings, *stock.configuration.fleets[1:])
    catch = replace(catch, ages=stock.ages, **tables)  # type: ignore[arg-type]
    return replace(
        stock.with_fleets([catch, *stock.fleets[1:]]),
        configuration=replace(stock.configuration, fleets=fleets),
    )
