"""The true catch beside the reported one: its bounds, and a fitted catch scale."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Int

from simstudy.arrays import ByYearFleetAge, Floats, YearMask
from simstudy.errors import InputError, listed, warn
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.stock import CatchBounds, Stock

# Misreporting by a factor of 10 is in the literature; kilograms for tonnes are a factor of 1,000.
_SUSPECT, _IMPOSSIBLE = 20, 200
_ROUNDING = 1.1e-8


def configured_scale_keys(stock: Stock) -> Int[np.ndarray, "year age"]:
    """Which of the configuration's catch scales applies in each cell, if any does."""
    settings, keys = stock.configuration, np.full(stock.shape, NO_KEY)
    for year, row in zip(settings.scaled_years, settings.scale_keys, strict=True):
        if year in stock.years:
            keys[stock.years.index(year)] = row
    return keys


def bounds_following(old: Stock, new: Stock) -> dict[str, CatchBounds]:
    """The `old` stock's own bounds rest on its reported catch, and so move with it."""
    counted = np.where(old.closed_years, np.nan, old.counted_catch)
    shift = np.nan_to_num(new.counted_catch / counted, nan=1.0)
    return {n: CatchBounds(b.lower * shift, b.upper * shift) for n, b in old.catch_bounds.items()}


def refuse_other_units(stock: Stock, name: str) -> None:
    if message := _distant(stock, name, _IMPOSSIBLE):
        raise InputError(message)


def warn_of_distant_bounds(stock: Stock) -> None:
    """Warn of catch bounds that lie far from the reported catch.

    Bounds that lie further off still are refused, but only by an estimator that uses them.
    """
    for name in stock.catch_bounds:
        if not _distant(stock, name, _IMPOSSIBLE) and (message := _distant(stock, name, _SUSPECT)):
            warn(message)


def _distant(stock: Stock, name: str, factor: float) -> str:
    bounds, reported = stock.catch_bounds[name], stock.counted_catch
    reported = np.where(reported > 0, reported, np.nan)
    rows = np.flatnonzero((bounds.lower > factor * reported) | (bounds.upper < reported / factor))
    if not len(rows):
        return ""
    files = stock.inputs.files if stock.inputs else {}
    place = files.get(f"catch_bounds {name}".strip(), f"the catch bounds {name}".strip())
    first = rows[0]
    return (
        f"{place}: in {listed((stock.years[at] for at in rows), 4)} the bounds are more than "
        f"{factor} times above or below the reported catch ({bounds.lower[first]:,.6g} to "
        f"{bounds.upper[first]:,.6g} against {reported[first]:,.6g} in {stock.years[first]}); "
        "check their units, which must be those of catch numbers times catch weights"
    )


SCALES = ("scale", "fleet_scale")


def scale_by_fleet(stock: Stock, values: Mapping[str, Floats]) -> ByYearFleetAge:
    """The estimates' catch scale, or 1 where they have none. One row may serve all the fleets."""
    total = values.get("scale", np.ones(stock.shape))[:, None]
    scale = values.get("fleet_scale", total)[: len(stock.years)]
    return np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)


def last_catch_scale(stock: Stock, values: Mapping[str, Floats]) -> tuple[int, Floats] | None:
    """Return the position of the last year with catch, and its catch scale by fleet and age.

    It is None if the estimates take that year's reported catch for the true catch.
    """
    if values.keys().isdisjoint(SCALES):
        return None
    if not len(has_catch := np.flatnonzero((stock.catch_at_age > 0).any(axis=1))):
        return None
    scale = scale_by_fleet(stock, values)[at := int(has_catch[-1])]
    return (at, scale) if np.abs(scale - 1).max() > _ROUNDING else None


def with_true_catch(stock: Stock, values: Mapping[str, Floats]) -> Stock:
    """Return the stock with each fleet's catch multiplied by its catch scale."""
    scale = scale_by_fleet(stock, values)
    scale = np.broadcast_to(scale, (len(scale), len(stock.fishing_fleets), len(stock.ages)))
    # The scales of SAM's configuration do not apply to a summed catch.
    in_sums = np.where(_is_configured(stock)[:, None, None], 1.0, scale)
    return stock.with_fleet_catch_times(scale, in_sums)


def without_fitted_scale(
    stock: Stock, values: Mapping[str, Floats], years: YearMask | bool = True
) -> tuple[Stock, dict[str, Floats]]:
    """Make the catch honest in those `years`. Return the stock, and the scales that are left.

    The configuration's own scales stay, since every estimator of the stock estimates them too.
    """
    scales = {name: values[name] for name in SCALES if name in values}
    if all((scale == 1).all() for scale in scales.values()):
        return stock, scales
    is_undone = years & ~_is_configured(stock)
    if not (scale_by_fleet(stock, scales)[is_undone] != 1).any():
        return stock, scales
    undone = {name: np.where(is_undone, scale.T, 1.0).T for name, scale in scales.items()}
    left: dict[str, Floats] = {name: scale / undone[name] for name, scale in scales.items()}
    return with_true_catch(stock, undone), left


def _is_configured(stock: Stock) -> YearMask:
    return np.isin(stock.years, stock.configuration.scaled_years)
