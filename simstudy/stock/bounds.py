"""A stock's catch bounds beside its reported catch: their units, and how they move with it."""

import numpy as np

from simstudy.errors import InputError
from simstudy.remarks import listed, warn
from simstudy.stock.stock import CatchBounds, Stock

# Misreporting by a factor of 10 is in the literature; kilograms for tonnes are a factor of 1,000.
_SUSPECT, _IMPOSSIBLE = 20, 200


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
