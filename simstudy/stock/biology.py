"""Which values of a stock's biological tables are measurements, and their recent means."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.stock.stock import BIOLOGY, Stock

_WEIGHTS = ("stock_weight", "catch_weight", "landed_weight", "discard_weight")


def measured_weights(weights: Floats) -> Floats:
    """No fish weighs nothing, so a weight of 0 says that none was weighed."""
    return np.where(weights > 0, weights, np.nan)


def measured(stock: Stock) -> Stock:
    """Return the stock with NaN for each placeholder, which must not enter a mean or be resampled.

    Those are the weights of 0, and the landed fraction of a catch of 0.
    """

    def cleared(tables: Mapping[str, Floats], catch: Floats) -> dict[str, Any]:
        weights = {name: measured_weights(tables[name]) for name in _WEIGHTS if name in tables}
        is_empty = (catch == 0) & (catch > 0).any(axis=0)
        fraction = np.where(is_empty, np.nan, tables["landed_fraction"])
        return {**tables, **weights, "landed_fraction": fraction}

    changes = cleared({name: getattr(stock, name) for name in BIOLOGY}, stock.catch_at_age)
    if stock.catch_fleets:
        catches = [fleet.on_axes(stock.years, stock.ages) for fleet in stock.catch_fleets]
        changes["fleet_tables"] = cleared(stock.fleet_tables, np.stack(catches, axis=1))
    return replace(stock, **changes)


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
