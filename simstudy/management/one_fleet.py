"""A fitted or projected stock as one fleet would have fished it, which is how FLR holds a stock.

The fleets' tables are averaged so that every total stays as it is. With p a fleet's share of F at
an age, which is also its share of the catch:

    F before spawning, catch weight, landed fraction    Σ p × the fleet's value
    landed and discard weights                          the same, with its share of those fish

The reported catch has other shares if only some fleets misreport, and so has tables of its own.
"""

from collections.abc import Mapping

import numpy as np

from simstudy.arrays import ByYearAge, ByYearFleetAge, Floats
from simstudy.errors import InputError
from simstudy.protocols.estimate import estimated_biology
from simstudy.stock.biology import refuse_impossible_landings
from simstudy.stock.stock import Stock


def true_tables(stock: Stock, quantities: Mapping[str, Floats]) -> dict[str, ByYearAge]:
    """The biology with which the `quantities` at age give their SSB, Fbar and total catch."""
    estimated = estimated_biology(stock.natural_mortality, quantities)
    shares, (first, last) = _shares(stock, quantities), stock.configuration.fbar_ages
    ages = np.broadcast_to(np.array(stock.ages), stock.shape)
    return {
        "natural_mortality": estimated["natural_mortality"],
        "maturity": estimated.get("maturity", stock.maturity),
        "stock_weight": estimated.get("stock_weight", stock.stock_weight),
        "f_before_spawning": _mean(_by_fleet(stock, "f_before_spawning", shares), shares),
        "m_before_spawning": stock.m_before_spawning,
        **catch_tables(stock, quantities, shares),
        "is_fbar_age": 1.0 * ((ages >= first) & (ages <= last)),
        "is_plus_group": 1.0 * ((ages == stock.ages[-1]) & stock.configuration.plus_group),
    }


def reported_tables(
    stock: Stock, quantities: Mapping[str, Floats], fleet_scale: ByYearFleetAge
) -> dict[str, ByYearAge]:
    """The share of the catch in numbers that several fleets report, and the tables of that part."""
    reported = _shares(stock, quantities) / fleet_scale
    tables = {"share": reported.sum(axis=1), **catch_tables(stock, quantities, reported)}
    return {f"reported_{name}": table for name, table in tables.items()}


def catch_tables(
    stock: Stock, quantities: Mapping[str, Floats], numbers: ByYearFleetAge
) -> dict[str, ByYearAge]:
    """The weights and the landed fraction of a catch of which each fleet takes those `numbers`."""
    weight, fraction, landed, discarded = (
        _by_fleet(stock, name, numbers)
        for name in ("catch_weight", "landed_fraction", "landed_weight", "discard_weight")
    )
    # In a year that has a total catch, fish without a weight have added nothing to it.
    has_total = np.isfinite(quantities.get("catch", np.full(len(weight), np.nan)))
    weight = np.where(np.isnan(weight) & has_total[:, None, None], 0.0, weight)
    try:
        refuse_impossible_landings(stock)
        fraction = fraction.clip(0, 1)
    except InputError:
        fraction = landed = discarded = np.full(weight.shape, np.nan)
    # A fleet needs no landed fraction at an age that it does not catch.
    landings = np.where(numbers == 0, 0.0, numbers * fraction)
    return {
        "catch_weight": quantities.get("catch_weight_at_age", _mean(weight, numbers)),
        "landed_fraction": _mean(fraction, numbers),
        "landed_weight": _mean(landed, landings),
        "discard_weight": _mean(discarded, numbers - landings),
    }


def _by_fleet(stock: Stock, table: str, like: ByYearFleetAge) -> ByYearFleetAge:
    """A model that fits the total of several fleets has the stock's own means over them."""
    return stock.by_fleet(table) if like.shape[1] > 1 else getattr(stock, table)[:, None]


def _shares(stock: Stock, quantities: Mapping[str, Floats]) -> ByYearFleetAge:
    if (f := quantities.get("fleet_f_at_age")) is None:
        return np.ones(stock.shape)[:, None]
    f = np.nan_to_num(f)
    total = f.sum(axis=1, keepdims=True)
    return np.divide(f, total, out=np.full(f.shape, 1 / f.shape[1]), where=total > 0)


def _mean(table: ByYearFleetAge, weights: ByYearFleetAge) -> ByYearAge:
    """The weighted mean over fleets. Where none has any weight, those with a value count alike."""
    if table.shape[1] == 1:
        return table[:, 0]
    weights = np.where((weights == 0).all(axis=1, keepdims=True), ~np.isnan(table), weights)
    with np.errstate(invalid="ignore"):
        return np.where(weights == 0, 0.0, weights * table).sum(axis=1) / weights.sum(axis=1)
