"""A fit's tables by year and age."""

from collections.abc import Mapping, Sequence

import pandas as pd

from simstudy.arrays import Floats
from simstudy.management.one_fleet import catch_tables, reported_tables, true_tables
from simstudy.protocols.estimate import AT_AGE, BY_FLEET, ESTIMATED_BIOLOGY, Estimate
from simstudy.stock.fleet import reported_shares
from simstudy.stock.stock import Stock


def tables_at_age(stock: Stock, estimate: Estimate) -> dict[str, pd.DataFrame]:
    """Return `at_age`, and `by_fleet` if the stock has several catch fleets.

    The first holds the biology too, and so all that `read_flstock.R` needs.
    """
    axes: dict[str, Sequence[object]] = {"year": stock.years, "age": stock.ages}
    biology = _biology(stock, estimate.quantities)
    wanted = (*AT_AGE, *ESTIMATED_BIOLOGY.values(), *biology)
    tables = {"at_age": _long({**estimate.quantities, **biology}, wanted, axes)}
    if BY_FLEET[0] in estimate.quantities:
        names = [fleet.name for fleet in stock.catch_fleets]
        axes = {"year": stock.years, "catch_fleet": names, "age": stock.ages}
        tables["by_fleet"] = _long(estimate.quantities, BY_FLEET, axes)
    return tables


def _biology(stock: Stock, quantities: Mapping[str, Floats]) -> dict[str, Floats]:
    """The tables of the fitted catch, and of the reported and the observed where those differ."""
    tables = true_tables(stock, quantities)
    if "fleet_scale" in quantities:
        tables |= reported_tables(stock, quantities, quantities["fleet_scale"])
    observed = {"catch_at_age": stock.catch_at_age}
    if stock.catch_fleets:
        shares = reported_shares(stock.catch_fleets, stock.years, stock.ages)
        observed |= catch_tables(stock, {}, shares) | {"catch_weight": stock.catch_weight}
    elif "catch_weight_at_age" in quantities:
        observed["catch_weight"] = stock.catch_weight
    return tables | {f"observed_{name}": table for name, table in observed.items()}


def _long(
    quantities: Mapping[str, Floats], wanted: Sequence[str], axes: Mapping[str, Sequence[object]]
) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    columns = {name: quantities[name].ravel() for name in wanted if name in quantities}
    return pd.DataFrame(columns, cells).reset_index()
